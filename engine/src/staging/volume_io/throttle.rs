//! Slows writers as dirty data nears its limit.
//!
//! Each block is delayed by the time to clean one, times `p / (1 - p)` for a pressure `p` from 0 to 1. So the
//! delay starts at zero, and at `p = 0.5` writers run at the cleaner's pace.

use std::sync::atomic::Ordering::Relaxed;

use super::VolumeIo;
use crate::basics::status::FULL_PRESSURE;
use crate::device::platform::Platform;
use crate::staging::stage::WRITE_GROUP;
use crate::tables::parking::Until;

const LONGEST_DELAY_NS: u64 = 500_000_000;
/// How long a write waits at the limit for the cleaner, before it goes to the disk itself.
const LIMIT_WAIT_NS: u64 = 50_000_000;
/// The same while compaction is freeing a zone, which takes about a second if the zone is large.
const COMPACTION_WAIT_NS: u64 = 3_000_000_000;
/// The time to clean a block, until the cleaner has measured it.
const ASSUMED_BLOCK_NS: u64 = 200_000;

impl<P: Platform> VolumeIo<P> {
    /// Waits for a write's turn. Returns false if the flash may take no more dirty data.
    #[inline]
    pub async fn admit(&self, blocks: usize) -> bool {
        let (status, cleaning) = (&self.cache().status, &self.volume().cleaning);
        let pressure = status.pressure();
        // Waiting helps only if this volume's own cleaner, or compaction, is making room.
        let is_paced = cleaning.progressing.get();
        if pressure == 0 || !(is_paced || pressure == FULL_PRESSURE && status.conditions.compacting.get()) {
            return pressure < FULL_PRESSURE;
        }
        self.disk.counters.throttled_writes.add(1);
        let now_ns = self.channel.now_ns();
        if pressure < FULL_PRESSURE {
            let block_ns =
                Some(cleaning.block_ns.load(Relaxed)).filter(|&ns| ns > 0).unwrap_or(ASSUMED_BLOCK_NS);
            let cost_ns = block_ns * blocks as u64;
            let delay_ns = cost_ns * u64::from(pressure) / u64::from(FULL_PRESSURE - pressure);
            self.next_write_ns
                .update(|next_ns| (next_ns.max(now_ns) + delay_ns).min(now_ns + LONGEST_DELAY_NS));
            // Writers that woke one by one would each append a record of their own, half of it header. So the
            // wake-up time is rounded down to a period, which releases them in groups. Some go early, but
            // `next_write_ns` keeps their full delay, so the average rate is the same.
            let group =
                self.throttled_writers.replace(self.throttled_writers.get() + 1).min(WRITE_GROUP.into());
            let period_ns = (delay_ns * group).min(LONGEST_DELAY_NS / 2).next_power_of_two();
            self.channel.sleep_until(self.next_write_ns.get() / period_ns * period_ns).await;
            self.throttled_writers.update(|writers| writers - 1);
        }
        let began_ns = self.channel.now_ns();
        loop {
            let pulse = status.pulse();
            let deadline_ns = began_ns
                + if status.conditions.compacting.get() { COMPACTION_WAIT_NS } else { LIMIT_WAIT_NS };
            if status.pressure() < FULL_PRESSURE || self.channel.now_ns() >= deadline_ns {
                return status.pressure() < FULL_PRESSURE;
            }
            self.channel.parking.park(Until::Announced(pulse), deadline_ns).await;
        }
    }
}
