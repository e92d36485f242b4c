//! `admission: frequent`: a block must have been seen before, according to a sketch.
//!
//! With that rule alone, a block that is used just twice in quick succession never hits, and that pattern is
//! common in databases. So a sample of new blocks is watched, and while many of them are used again soon, a
//! share of all new blocks is admitted too. A scan brings that share back to zero.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::sketch::Sketch;
use super::{Placement, Verdict, mix, reduce};
use crate::basics::address::Key;
use crate::basics::memory::Table;

const PROBES: usize = 1024;
pub(super) const PROBES_BYTES: usize = PROBES * size_of::<AtomicU32>();
/// A probe watches its block until about `capacity / WATCHES_PER_FILLING` other new blocks have been seen.
const WATCHES_PER_FILLING: u64 = 4;
/// The return rate, which is the share of watched blocks that are used again, is averaged over about this
/// many probes.
const AVERAGED_PROBES: u32 = 128;
const ONE: u32 = 1 << 16;
/// New blocks are admitted from this return rate on. Their share reaches `MOST_SHARE` at twice this rate.
const LEAST_RATE: u32 = ONE / 10;
const MOST_SHARE: u32 = ONE * 2 / 3;
/// Neighbours are let in together, so that a request is not left with holes.
const GROUP_BLOCKS: u64 = 16;

pub(super) struct Frequent {
    sketch: Sketch,
    /// Decides the temperature, unless the sketch does.
    sorter: Option<Box<dyn Placement>>,
    /// The tags of watched blocks, or 0.
    probes: Table<AtomicU32>,
    /// The number of slots that blocks hash to. Those past the table are not watched.
    slots: usize,
    return_rate: CachePadded<AtomicU32>,
}

impl Frequent {
    pub fn new(sorter: Option<Box<dyn Placement>>, capacity_blocks: u64) -> Self {
        Self {
            sketch: Sketch::new(capacity_blocks),
            sorter,
            probes: Table::new(PROBES),
            slots: (capacity_blocks / WATCHES_PER_FILLING).max(1) as usize,
            return_rate: CachePadded::default(),
        }
    }

    fn watch(&self, key: Key, is_new: bool) {
        let hash = mix(key.bits());
        let Some(probe) = self.probes.get(reduce(hash, self.slots)) else { return };
        let (tag, rate) = (hash as u32 | 1, self.return_rate.load(Relaxed));
        if probe.load(Relaxed) == tag {
            probe.store(0, Relaxed);
            self.return_rate.store((rate + ONE / AVERAGED_PROBES).min(ONE), Relaxed);
        } else if is_new {
            probe.store(tag, Relaxed);
            self.return_rate.store(rate - rate / AVERAGED_PROBES, Relaxed);
        }
    }

    fn lets_in_new(&self, key: Key) -> bool {
        let excess = self.return_rate.load(Relaxed).saturating_sub(LEAST_RATE).min(LEAST_RATE);
        (mix(key.bits() / GROUP_BLOCKS) as u32 % ONE) < excess * MOST_SHARE / LEAST_RATE
    }
}

impl Placement for Frequent {
    fn prefetch(&self, key: Key) {
        self.sketch.prefetch(key);
    }

    fn hit(&self, key: Key) {
        self.sketch.hit(key);
        self.watch(key, false);
        self.sorter.iter().for_each(|sorter| sorter.hit(key));
    }

    fn early_hit(&self, key: Key) {
        self.watch(key, false);
        self.sorter.iter().for_each(|sorter| sorter.early_hit(key));
    }

    fn miss(&self, key: Key) -> Verdict {
        let seen = self.sketch.miss(key);
        self.watch(key, !seen.frequent);
        let temperature = self.sorter.as_ref().map_or(seen, |sorter| sorter.miss(key)).temperature;
        Verdict { temperature, frequent: seen.frequent || self.lets_in_new(key) }
    }

    fn temperatures(&self) -> usize {
        self.sorter.as_deref().unwrap_or(&self.sketch).temperatures()
    }

    fn age(&self, missed_blocks: u64) {
        self.sketch.age(missed_blocks);
        self.sorter.iter().for_each(|sorter| sorter.age(missed_blocks));
    }

    fn memory_bytes(&self) -> usize {
        self.sketch.memory_bytes()
            + PROBES_BYTES
            + self.sorter.as_ref().map_or(0, |sorter| sorter.memory_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_blocks_get_in_only_while_they_come_back() {
        let policy = Frequent::new(None, 1 << 16);
        let admitted = |blocks: std::ops::Range<u64>, again: bool| {
            let keys = blocks.map(Key::from_bits);
            keys.filter(|&key| (policy.miss(key).frequent, again.then(|| policy.hit(key))).0).count()
        };
        assert!(admitted(0..5000, false) < 10);
        admitted(5000..10_000, true);
        assert!((2800..3800).contains(&admitted(10_000..15_000, true)));
        admitted(15_000..22_000, false);
        assert!(admitted(22_000..27_000, false) < 100);
    }
}
