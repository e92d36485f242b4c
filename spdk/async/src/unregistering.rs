//! Counts the bdevs of ours that are being unregistered.
//!
//! At a shutdown the bdev layer unregisters every bdev that is left, and corrupts its list if it meets one whose
//! removal has begun. So its sweep waits for the removals under way, and no other begins afterwards.

use std::cell::Cell;
use std::time::Duration;

use crate::{AppLocal, sleep};

const POLL_PERIOD: Duration = Duration::from_millis(1);

#[derive(Default)]
struct State {
    under_way: Cell<usize>,
    is_closed: Cell<bool>,
}

static STATE: AppLocal<State> = AppLocal::new(State::default);

/// One removal, from its start until the bdev has left SPDK's list.
pub(crate) struct Unregistering(());

impl Unregistering {
    /// `None` once the removal must be left to the bdev layer's sweep.
    pub fn begin() -> Option<Self> {
        let state = STATE.get();
        (!state.is_closed.get()).then(|| {
            state.under_way.update(|count| count + 1);
            Self(())
        })
    }
}

impl Drop for Unregistering {
    fn drop(&mut self) {
        STATE.get().under_way.update(|count| count - 1);
    }
}

/// Returns at a moment when no removal is under way.
pub(crate) async fn until_none() {
    while STATE.get().under_way.get() > 0 {
        sleep(POLL_PERIOD).await;
    }
}

/// Waits for the removals under way, and leaves all later ones to the bdev layer's sweep.
pub(crate) async fn close() {
    until_none().await;
    STATE.get().is_closed.set(true);
}
