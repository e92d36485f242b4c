//! Decides how long writers wait for each other, so that they share one header or one commit.
//!
//! Waiting helps only if more writers are coming, and a target cannot see a host's queue depth. So the size
//! of a group is learnt: it is doubled now and then as a trial, and shrinks when a wait times out. A host
//! with one write in flight soon waits only once in several hundred writes.

use crate::basics::task::NEVER;

/// A group is sent once no writer has joined for this long.
const GAP_NS: u64 = 250_000;
const LONGEST_NS: u64 = 4_000_000;
/// Bounds on `patience`: the number of groups between two trials of a larger size.
const LEAST_PATIENCE: u32 = 4;
const MOST_PATIENCE: u32 = 512;

pub(super) struct GroupCommit {
    largest: u32,
    wanted: u32,
    /// Whether `wanted` was just raised, and has not been met yet.
    trying: bool,
    patience: u32,
    groups_to_next_try: u32,
    count: u32,
    /// The value of `count` when `deadline_ns` was last computed.
    timed_count: u32,
    first_ns: u64,
    deadline_ns: u64,
}

impl GroupCommit {
    pub fn new(largest: u32) -> Self {
        Self {
            largest,
            wanted: 1,
            trying: false,
            patience: LEAST_PATIENCE,
            groups_to_next_try: 0,
            count: 0,
            timed_count: 0,
            first_ns: 0,
            deadline_ns: NEVER,
        }
    }

    #[inline]
    pub fn join(&mut self) {
        self.count += 1;
    }

    pub fn deadline_ns(&self) -> u64 {
        if self.count == self.timed_count { self.deadline_ns } else { 0 }
    }

    /// Whether the group should go now. If so, the caller sends it and calls [`Self::sent`].
    #[inline]
    pub fn is_due(&mut self, now_ns: impl Fn() -> u64) -> bool {
        if self.count == 0 || self.count >= self.wanted {
            return self.count > 0;
        }
        let now_ns = now_ns();
        if self.timed_count == 0 {
            self.first_ns = now_ns;
        }
        if self.timed_count != self.count {
            self.timed_count = self.count;
            self.deadline_ns = (now_ns + GAP_NS).min(self.first_ns + LONGEST_NS);
        }
        now_ns >= self.deadline_ns
    }

    /// Adjusts the wanted size to the size of the group that was just sent, and starts a new group.
    pub fn sent(&mut self) {
        let tried = std::mem::take(&mut self.trying);
        if self.count < self.wanted {
            self.wanted = self.count.max(if tried { self.wanted / 2 } else { self.wanted * 3 / 4 }).max(1);
            self.patience = if tried { MOST_PATIENCE.min(self.patience * 2) } else { self.patience };
            self.groups_to_next_try = self.patience;
        } else if self.groups_to_next_try == 0 || self.count >= 2 * self.wanted {
            self.patience = if tried { LEAST_PATIENCE } else { self.patience };
            self.trying = self.wanted < self.largest;
            self.wanted = (2 * self.wanted).min(self.largest);
        } else {
            self.groups_to_next_try -= 1;
        }
        self.forget();
    }

    /// Ends the group without learning from it.
    pub fn forget(&mut self) {
        (self.count, self.timed_count, self.deadline_ns) = (0, 0, NEVER);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    /// Counts the groups, and the waits that timed out, for a host that sends a write every 10 us with up to
    /// `depth` in flight.
    fn run(group_commit: &mut GroupCommit, depth: u32, writes: u32) -> (u32, u32) {
        let (mut groups, mut vain, mut sent) = (0, 0, 0);
        for now_ns in (0..).step_by(10_000) {
            if group_commit.count < depth {
                group_commit.join();
                sent += 1;
            }
            if group_commit.is_due(|| now_ns) {
                groups += 1;
                vain += u32::from(group_commit.count < group_commit.wanted);
                group_commit.sent();
                if sent >= writes {
                    break;
                }
            }
        }
        (groups, vain)
    }

    #[test]
    fn follows_the_depth_of_the_host() {
        let mut group_commit = GroupCommit::new(16);
        assert!(run(&mut group_commit, 32, 16_000).0 < 1010);
        let (groups, vain) = run(&mut group_commit, 1, 16_000);
        assert_eq!(groups, 16_000);
        assert!(vain < 60, "{vain}");
        assert!(run(&mut group_commit, 32, 16_000).0 < 1600);
    }
}
