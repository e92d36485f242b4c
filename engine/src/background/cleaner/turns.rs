//! Shares a slow disk between the cleaner and the hosts.
//!
//! A disk that alternates between a sweep and random reads seeks twice for each request, and both crawl. So
//! while hosts use the disk, the cleaner works in short turns. Each ends with a flush, which leaves the disk's
//! write cache empty for the reads that have waited.

use std::sync::atomic::Ordering::SeqCst;

use super::round::{ROUND_BLOCKS, Rounds};
use super::{Cleaner, Reason};
use crate::basics::address::{Key, Place};
use crate::basics::memory::Buffer;
use crate::basics::planted::Bug;
use crate::device::platform::Platform;
use crate::policy::pressure;

/// A turn on a disk that hosts use, and the longest that their reads wait for one that runs late.
const SHARED_TURN_NS: u64 = 55_000_000;
const LONGEST_SHARED_TURN_NS: u64 = 80_000_000;
/// The same in spare time, when the cleaning is not urgent.
const SPARE_TURN_NS: u64 = 30_000_000;
/// A turn on a disk that the cleaner has to itself.
const LONG_TURN_NS: u64 = 1_000_000_000;
/// What one round should take. A host that rewrites one of its blocks may wait so long.
const ROUND_NS: u64 = 100_000_000;
/// How long the hosts keep the disk between two turns: while someone waits for the cleaner, and otherwise.
const SHORT_GAP_NS: u64 = 20_000_000;
const LONG_GAP_NS: u64 = 3 * SHARED_TURN_NS;
/// The disk has spare time once no host has used it for this long.
const SPARE_AFTER_NS: u64 = 20_000_000;
const POLL_NS: u64 = 1_000_000;

impl<P: Platform> Cleaner<P> {
    fn hosts_are_on_disk(&self) -> bool {
        self.attached.volume().sum_of_channels(|counters| &counters.disk_depth) > 0
    }

    fn takes_turns(&self, reason: Reason) -> bool {
        reason == Reason::Spare || self.pace.is_slow() != Some(false)
    }

    /// Lets the hosts' requests go first. Returns whether `reason` still holds afterwards.
    pub(super) async fn give_way(&self, reason: Reason) -> bool {
        let began_ns = self.context.now_ns();
        while self.still_holds(reason) {
            let now_ns = self.context.now_ns();
            self.note_traffic();
            let can_wait =
                reason == Reason::Backlog && self.attached.orders.get().pace == pressure::Pace::Free;
            let gap_ns = if can_wait { LONG_GAP_NS } else { SHORT_GAP_NS };
            let wake_ns = match reason {
                Reason::Spare => {
                    (self.disk_traffic.get().at_ns + SPARE_AFTER_NS).max(self.rest_until_ns.get())
                }
                _ if self.takes_turns(reason) => {
                    (self.disk_traffic.get().at_ns + POLL_NS).min(began_ns + gap_ns)
                }
                _ => 0,
            };
            if now_ns >= wake_ns {
                return true;
            }
            self.context.wait_for(wake_ns, || !self.still_holds(reason)).await;
        }
        false
    }

    /// Writes the first of `blocks` and takes them off the list. Returns whether the disk has flushed them.
    pub(super) async fn take_turn(
        &self,
        rounds: &mut Rounds<'_, P>,
        blocks: &mut &[(Key, Place)],
        buffer: &mut Buffer,
        reason: Reason,
    ) -> bool {
        let (volume, began_ns) = (self.attached.volume(), self.context.now_ns());
        let is_shared = self.takes_turns(reason) && self.disk_is_shared();
        let turn_ns = match (self.pace.is_slow(), reason) {
            (None, _) => SPARE_TURN_NS,
            (_, Reason::Spare) if is_shared || self.hosts_write() => SPARE_TURN_NS,
            _ if is_shared => SHARED_TURN_NS,
            _ => LONG_TURN_NS,
        };
        if is_shared && reason != Reason::Spare {
            volume.cleaner_turn_ns.store(began_ns + LONGEST_SHARED_TURN_NS, SeqCst);
        }
        let (written_before, disk_ns_before, mut expected_ns) = (rounds.written.len(), rounds.disk_ns, 0);
        loop {
            let time_ns = ROUND_NS.min(turn_ns - expected_ns);
            let (count, round_ns) = self.pace.fit(&blocks[..blocks.len().min(ROUND_BLOCKS)], time_ns);
            let round;
            (round, *blocks) = blocks.split_at(count);
            rounds.clean(round, buffer).await;
            expected_ns += round_ns;
            let is_cut_short = count < ROUND_BLOCKS && time_ns < ROUND_NS;
            let is_over = expected_ns.max(self.context.now_ns() - began_ns) >= turn_ns || is_cut_short;
            let is_in_the_way = !is_shared && self.takes_turns(reason) && self.hosts_are_on_disk();
            if blocks.is_empty() || is_over || is_in_the_way || !self.still_holds(reason) {
                break;
            }
        }
        let (written, flush_ns) = ((rounds.written.len() - written_before) as u64, self.context.now_ns());
        let is_flushed =
            written == 0 || Bug::DropCleanerFlush.is_planted() || self.attached.disk.flush().await.is_ok();
        let now_ns = self.context.now_ns();
        if volume.cleaner_turn_ns.swap(0, SeqCst) != 0 {
            self.cache.status.announce();
        }
        if written > 0 && is_flushed {
            self.pace.learn(written, expected_ns, rounds.disk_ns - disk_ns_before + now_ns - flush_ns);
            self.attached.is_slow.set(self.pace.is_slow());
        }
        // Much of what is cleaned while hosts write is soon dirty again, so it gets only a quarter of the time.
        self.rest_until_ns.set(if self.hosts_write() { now_ns + 3 * (now_ns - began_ns) } else { 0 });
        is_flushed
    }
}
