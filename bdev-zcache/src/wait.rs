//! Waiting for what happens on SPDK's threads. It is not for the I/O path.

use std::time::Duration;

use async_spdk::{sleep, yield_now};
use event_listener::Event;

/// Wakes the control plane's tasks.
pub(crate) static BELL: Event = Event::new();

pub(crate) fn ring() {
    BELL.notify(usize::MAX);
}

/// Checks `condition` until it holds: on every poll at first, and then less often, since a device may hang.
pub(crate) async fn until(condition: impl Fn() -> bool) {
    let mut polls = 0..1000;
    while !condition() {
        match polls.next() {
            Some(_) => yield_now().await,
            None => sleep(Duration::from_millis(1)).await,
        }
    }
}
