//! `write_budget`: admits fewer fills the more of the last day's budget is spent.
//!
//! Blocks that were never seen before are turned away first, and the most popular ones last.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::{Verdict, mix};
use crate::basics::address::Key;
use crate::basics::options::WearOptions;

/// For new, familiar and popular blocks: the spent share of the budget at which the first are turned away, and
/// the one at which all are.
const RAMPS: [(f64, f64); 3] = [(0.25, 0.6), (0.6, 0.9), (0.9, 1.0)];
/// From this spent share on, dirty blocks are no longer compacted.
const COMPACTION_LIMIT: f64 = 0.75;
/// The day is counted in this many slots, which expire one at a time.
const SLOTS: u64 = 96;
const SLOT_NS: u64 = 86_400_000_000_000 / SLOTS;
const ALL: u32 = 1 << 16;
/// Neighbours are turned away together, so that a request is not left with holes.
const GROUP_BLOCKS: u64 = 16;

/// What the budget allows now. The keeper updates it, and every thread reads it.
#[derive(Default)]
pub(crate) struct Allowance {
    /// For each of [`RAMPS`], the share of [`ALL`] that is turned away.
    refused: [AtomicU32; 3],
    spent_bytes: AtomicU64,
}

impl Allowance {
    pub fn update(&self, spent_bytes: u64, options: &WearOptions) {
        let spent = spent_share(spent_bytes, options);
        for (refused, (first, all)) in self.refused.iter().zip(RAMPS) {
            let share = ((spent - first) / (all - first)).clamp(0.0, 1.0).max(options.random_drop_share);
            let share = (share * f64::from(ALL)) as u32;
            if refused.load(Relaxed) != share {
                refused.store(share, Relaxed);
            }
        }
        self.spent_bytes.store(spent_bytes, Relaxed);
    }

    /// The bytes written to the flash in the last day.
    pub fn spent_bytes(&self) -> u64 {
        self.spent_bytes.load(Relaxed)
    }

    /// Whether any fills are turned away.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.refused[0].load(Relaxed) > 0
    }

    pub fn is_spent(&self) -> bool {
        self.refused[2].load(Relaxed) == ALL
    }

    pub fn allows_compaction(&self, options: &WearOptions) -> bool {
        spent_share(self.spent_bytes(), options) < COMPACTION_LIMIT
    }

    /// Whether a fill gets in. `misses` counts the caller's misses, so that a block's next try is a new draw.
    #[cold]
    pub fn admits(&self, key: Key, verdict: Verdict, was_cached: bool, misses: u64) -> bool {
        let rank =
            if was_cached { 2 } else { usize::from(verdict.frequent) + usize::from(verdict.temperature > 0) };
        let draw = mix(mix(key.bits() / GROUP_BLOCKS) ^ (misses >> 10)) as u32 % ALL;
        draw >= self.refused[rank].load(Relaxed)
    }
}

fn spent_share(spent_bytes: u64, options: &WearOptions) -> f64 {
    if options.write_budget == 0 { 0.0 } else { spent_bytes as f64 / options.write_budget as f64 }
}

/// Turns the flash's total of written bytes into that of the last day.
pub(crate) struct LastDay {
    /// The total at the start of each recent slot.
    starts: [u64; SLOTS as usize + 1],
    slot: u64,
    total_bytes: u64,
}

impl Default for LastDay {
    fn default() -> Self {
        Self { starts: [0; _], slot: 0, total_bytes: 0 }
    }
}

impl LastDay {
    /// The result covers a whole day, and up to one slot more.
    pub fn note(&mut self, now_ns: u64, total_bytes: u64) -> u64 {
        let (slot, at) = (now_ns / SLOT_NS, |slot: u64| (slot % (SLOTS + 1)) as usize);
        for begun in (self.slot + 1).max(slot.saturating_sub(SLOTS))..=slot {
            self.starts[at(begun)] = self.total_bytes;
        }
        (self.slot, self.total_bytes) = (slot, total_bytes);
        total_bytes - self.starts[at(slot + 1)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_count_for_a_day() {
        let mut day = LastDay::default();
        assert_eq!(day.note(500 * SLOT_NS, 7), 7);
        assert_eq!(day.note(550 * SLOT_NS, 10), 10);
        assert_eq!(day.note(596 * SLOT_NS, 10), 10);
        assert_eq!(day.note(597 * SLOT_NS, 10), 3);
        assert_eq!(day.note(9000 * SLOT_NS, 11), 1);
    }

    #[test]
    fn new_blocks_are_turned_away_first() {
        let options = WearOptions { write_budget: 100, ..WearOptions::default() };
        let admitted = |spent_bytes| {
            let allowance = Allowance::default();
            allowance.update(spent_bytes, &options);
            [(false, 0), (true, 0), (true, 1)].map(|(frequent, temperature)| {
                allowance.admits(Key::from_bits(5), Verdict { temperature, frequent }, false, 0)
            })
        };
        assert_eq!(admitted(25), [true; 3]);
        assert_eq!(admitted(60), [false, true, true]);
        assert_eq!(admitted(90), [false, false, true]);
        assert_eq!(admitted(100), [false; 3]);
    }
}
