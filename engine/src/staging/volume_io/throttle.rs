//! Holds a volume's requests to the pace and the room that the keeper has given it.

use std::sync::atomic::Ordering::SeqCst;

use super::VolumeIo;
use crate::device::platform::Platform;
use crate::policy::pressure::{CLEANER_WAIT_NS, LONGEST_DELAY_NS, Pace};
use crate::staging::stage::WRITE_GROUP;
use crate::tables::parking::Until;

impl<P: Platform> VolumeIo<P> {
    /// Counts blocks that are about to be cached against `cache_max`. Returns false if the volume has no room.
    #[inline]
    pub fn take_room(&self, blocks: u64) -> bool {
        let share = &self.volume().share;
        share.most_blocks().is_none() || {
            let allowed = share.allowed_blocks.fetch_sub(blocks as i64, SeqCst);
            if self.cache().needs_recount(allowed - blocks as i64) {
                self.cache().status.attention.set(true);
            }
            allowed > 0
        }
    }

    /// Whether the volume may add dirty data without a wait.
    #[inline]
    pub fn admits_at_once(&self, blocks: u64) -> bool {
        self.paces().all(|pace| pace == Pace::Free) && self.take_room(blocks)
    }

    /// The pace that each of the volume's flashes allows.
    #[inline]
    pub fn paces(&self) -> impl Iterator<Item = Pace> {
        std::iter::once(self).chain(self.twin()).map(|half| half.volume().share.pace())
    }

    /// Waits for a write's turn. Returns false if a flash may take no more of the volume's dirty data.
    #[inline]
    pub async fn admit(&self, blocks: usize) -> bool {
        if self.admits_at_once(blocks as u64) {
            return true;
        }
        for half in std::iter::once(self).chain(self.twin()) {
            if !half.admit_here(blocks).await {
                return false;
            }
        }
        true
    }

    /// The same for this half of the volume alone.
    pub async fn admit_here(&self, blocks: usize) -> bool {
        let (status, share) = (&self.cache().status, &self.volume().share);
        let mut has_waited = match share.pace() {
            Pace::Slowed { block_ns } => self.await_turn(block_ns * blocks as u64).await,
            _ => false,
        };
        let began_ns = self.channel.now_ns();
        let is_admitted = loop {
            let pulse = status.pulse();
            let wait_ns = match share.pace() {
                Pace::Stopped { wait_ns } => wait_ns,
                _ if self.take_room(blocks as u64) => break true,
                _ => CLEANER_WAIT_NS,
            };
            has_waited = true;
            if self.channel.now_ns() >= began_ns + wait_ns {
                break false;
            }
            self.channel.parking.park(Until::Announced(pulse), began_ns + wait_ns).await;
        };
        self.disk.counters.throttled_writes.add(has_waited.into());
        is_admitted
    }

    /// Takes a turn of `turn_ns`, and waits until it begins. Returns whether it had to wait.
    async fn await_turn(&self, turn_ns: u64) -> bool {
        let now_ns = self.channel.now_ns();
        let after = |next_ns: u64| Some((next_ns.max(now_ns) + turn_ns).min(now_ns + LONGEST_DELAY_NS));
        let (Ok(start_ns) | Err(start_ns)) =
            self.volume().share.next_write_ns.fetch_update(SeqCst, SeqCst, after);
        if start_ns <= now_ns {
            return false;
        }
        // Writers that woke one by one would each append a record of their own, half of it header. So the
        // wake-up time is rounded down to a period, which releases them in groups. Some go early, but
        // `next_write_ns` keeps their full turn, so the average rate is the same.
        let group = self.throttled_writers.replace(self.throttled_writers.get() + 1).min(WRITE_GROUP.into());
        let period_ns = (turn_ns * group).min(LONGEST_DELAY_NS / 2).next_power_of_two();
        self.channel.sleep_until(start_ns / period_ns * period_ns).await;
        self.throttled_writers.update(|writers| writers - 1);
        true
    }
}
