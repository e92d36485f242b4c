//! Waiting by polling.

use async_spdk::yield_now;

/// Checks `condition` on every poll until it holds. For short waits off the I/O path.
pub(crate) async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        yield_now().await;
    }
}
