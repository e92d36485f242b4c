//! A clock whose hand goes round the blocks in the order of their addresses.
//!
//! A new block starts unreferenced, so one that is written only once leaves when the hand first meets it. The
//! blocks of a sequential run start referenced. Otherwise the hand would evict right behind the writer, and
//! break the run into small writes.

use std::collections::BTreeMap;
use std::ops::Range;

use super::BufferPolicy;

/// How many interleaved sequential runs can be recognised.
const RUNS: usize = 8;

#[derive(Clone, Copy)]
struct Bits {
    referenced: bool,
    dirty: bool,
}

/// A dirty victim takes up to `MOST_BLOCKS - 1` of its successors along, if they are adjacent, dirty
/// and unreferenced.
#[derive(Default)]
pub(super) struct Clock<const MOST_BLOCKS: u64> {
    blocks: BTreeMap<u64, Bits>,
    hand: u64,
    /// The blocks that entered last, the newest first.
    newest: [Option<u64>; RUNS],
}

impl<const MOST_BLOCKS: u64> Clock<MOST_BLOCKS> {
    /// Moves the hand to the next unreferenced block, and clears the references that it passes.
    fn advance(&mut self) -> Option<u64> {
        [self.hand, 0, 0].into_iter().find_map(|from| {
            let mut ahead = self.blocks.range_mut(from..);
            ahead.find_map(|(&block, bits)| (!std::mem::take(&mut bits.referenced)).then_some(block))
        })
    }
}

impl<const MOST_BLOCKS: u64> BufferPolicy for Clock<MOST_BLOCKS> {
    fn insert(&mut self, block: u64, dirty: bool) {
        let previous = block.checked_sub(1).filter(|&previous| self.newest.contains(&Some(previous)));
        previous.into_iter().for_each(|previous| self.hit(previous, false));
        self.blocks.insert(block, Bits { referenced: previous.is_some(), dirty });
        self.newest.rotate_right(1);
        self.newest[0] = Some(block);
    }

    fn hit(&mut self, block: u64, write: bool) {
        if let Some(bits) = self.blocks.get_mut(&block) {
            *bits = Bits { referenced: true, dirty: bits.dirty || write };
        }
    }

    fn cleaned(&mut self, block: u64) {
        if let Some(bits) = self.blocks.get_mut(&block) {
            bits.dirty = false;
        }
    }

    fn remove(&mut self, block: u64) {
        self.blocks.remove(&block);
    }

    fn victim(&mut self) -> Option<Range<u64>> {
        let first = self.advance()?;
        self.hand = first + 1;
        let mut run = first..first + 1;
        if self.blocks.remove(&first)?.dirty {
            for (&block, bits) in self.blocks.range_mut(run.end..first + MOST_BLOCKS) {
                if block != run.end || bits.referenced || !bits.dirty {
                    break;
                }
                bits.dirty = false;
                run.end += 1;
            }
        }
        Some(run)
    }
}
