//! Counts the requests that one file has in flight, through all channels.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

const SHORTEST_PAUSE: Duration = Duration::from_micros(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Load {
    requests: AtomicUsize,
    /// Those of them that are neither reads nor writes.
    commands: AtomicUsize,
}

impl Load {
    pub fn add(&self, is_transfer: bool) {
        self.requests.fetch_add(1, Relaxed);
        if !is_transfer {
            self.commands.fetch_add(1, Relaxed);
        }
    }

    pub fn remove(&self, is_transfer: bool) {
        if !is_transfer {
            self.commands.fetch_sub(1, Relaxed);
        }
        self.requests.fetch_sub(1, Relaxed);
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Relaxed)
    }

    /// Sleeps until the kernel has fewer than `most` transfers. `unsubmitted` counts those that it has yet to get.
    ///
    /// The kernel would wait for room itself, but a process cannot end while one of its threads does that.
    pub fn wait_for_room(&self, most: usize, unsubmitted: impl Fn() -> usize) {
        let mut pause = SHORTEST_PAUSE;
        while self.requests().saturating_sub(self.commands.load(Relaxed) + unsubmitted()) >= most {
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}
