//! Whether a device is failing now.

use std::cell::Cell;
use std::time::Duration;

/// A device counts as failing for this long after an error.
const RECENT: Duration = Duration::from_secs(10);

/// Tells from a count of errors whether they are a thing of the past.
#[derive(Default)]
pub(crate) struct RecentErrors {
    count: Cell<u64>,
    last: Cell<Option<Duration>>,
}

impl RecentErrors {
    /// Call it about once a second. Returns whether the count has risen lately.
    pub(super) fn note(&self, count: u64, now: Duration) -> bool {
        if count > self.count.replace(count) {
            self.last.set(Some(now));
        }
        self.last.get().is_some_and(|last| now < last + RECENT)
    }
}
