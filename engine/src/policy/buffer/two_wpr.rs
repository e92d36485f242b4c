//! 2WPR, with the write weights of Lee and Kwon, 2021. `docs/write-buffer.md` gives our reading.
//!
//! Blocks enter a main list. When that overflows, the one of its six oldest that has the lowest weight moves
//! to a victim list, which clean blocks leave first. A hit brings a block back to the front of the main list.

use std::collections::BTreeMap;
use std::ops::Range;

use arrayvec::ArrayVec;

use super::recency::{CleanFirst, Recency};
use super::{BufferPolicy, alone};

const MAIN_PERCENT: usize = 70;
const WINDOW: usize = 6;

#[derive(Clone, Copy, Default)]
struct History {
    references: u32,
    writes: u32,
    /// Time is counted in references to the buffer.
    last_time: u64,
    dirty: bool,
}

pub(super) struct TwoWpr {
    equation: u8,
    main_blocks: usize,
    main: Recency<()>,
    victims: CleanFirst,
    histories: BTreeMap<u64, History>,
    time: u64,
}

impl TwoWpr {
    pub fn new(blocks: usize, equation: u8) -> Self {
        let (main, victims, histories) = Default::default();
        Self {
            equation,
            main_blocks: (blocks * MAIN_PERCENT / 100).max(1),
            main,
            victims,
            histories,
            time: 0,
        }
    }

    /// How likely the block is to be written again. `mean` is the mean count of references in the window.
    fn weight(&self, block: u64, mean: f64) -> f64 {
        let history = self.histories.get(&block).copied().unwrap_or_default();
        let neighbour_time =
            self.histories.range(..block).next_back().map_or(self.time, |(_, before)| before.last_time);
        let (references, writes) = (f64::from(history.references), f64::from(history.writes));
        let distance = neighbour_time.abs_diff(history.last_time) as f64;
        // The exponents of equations 5, 6 and 7.
        let [temporal, spatial, write] =
            [-(1.0 + mean) / (1.0 + references), -(1.0 + distance / 2.0), -(1.0 + mean) / (1.0 + writes)];
        match self.equation {
            8 => temporal.exp() + spatial.exp() + write.exp(),
            // Its logarithm, which ranks the same and does not overflow.
            11 => temporal - spatial + write,
            _ => references / mean * distance * (writes / mean),
        }
    }

    /// Moves the window's block with the lowest weight to the victim list.
    fn demote(&mut self) -> Option<()> {
        let window: ArrayVec<u64, WINDOW> = self.main.oldest_first().take(WINDOW).collect();
        let references = window
            .iter()
            .filter_map(|block| self.histories.get(block))
            .map(|history| f64::from(history.references));
        let mean = references.sum::<f64>() / window.len() as f64;
        let (_, lightest) = window
            .iter()
            .map(|&block| (self.weight(block, mean), block))
            .min_by(|a, b| a.0.total_cmp(&b.0))?;
        self.main.remove(lightest);
        self.victims.push(lightest, self.histories.get(&lightest)?.dirty);
        Some(())
    }
}

impl BufferPolicy for TwoWpr {
    fn insert(&mut self, block: u64, dirty: bool) {
        self.histories.insert(block, History::default());
        self.hit(block, dirty);
    }

    fn hit(&mut self, block: u64, write: bool) {
        let Some(history) = self.histories.get_mut(&block) else { return };
        self.time += 1;
        *history = History {
            references: history.references.saturating_add(1),
            writes: history.writes.saturating_add(write.into()),
            last_time: self.time,
            dirty: history.dirty || write,
        };
        self.victims.remove(block);
        self.main.push(block, ());
        if self.main.len() > self.main_blocks {
            self.demote();
        }
    }

    fn cleaned(&mut self, block: u64) {
        self.histories.entry(block).and_modify(|history| history.dirty = false);
        self.victims.cleaned(block);
    }

    fn remove(&mut self, block: u64) {
        self.histories.remove(&block);
        self.main.remove(block);
        self.victims.remove(block);
    }

    fn victim(&mut self) -> Option<Range<u64>> {
        let block = self.victims.pop().or_else(|| self.demote().and_then(|()| self.victims.pop()))?;
        self.histories.remove(&block);
        Some(alone(block))
    }
}
