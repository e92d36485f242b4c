//! A line of block states. Each word holds two bits for each of 24 blocks in its low 48 bits, and the low 16
//! bits of their zone's generation in the rest.

use arrayvec::ArrayVec;

pub(crate) const LINE_WORDS: usize = 8;
pub(crate) const WORD_BLOCKS: usize = 24;
pub(crate) const LINE_BLOCKS: usize = LINE_WORDS * WORD_BLOCKS;
pub(crate) const TAG_SHIFT: u32 = 48;
/// The bits of a word that hold states.
pub(crate) const STATES: u64 = (1 << TAG_SHIFT) - 1;
/// The low bit of each block's pair.
const LOW_BITS: u64 = STATES / 3;
/// With more runs than this, a line would be no shorter as [`Runs`].
const MOST_RUNS: usize = 60;
const LONGEST_RUN: u8 = 64;

/// The bits of a word in which `blocks` blocks, from its block `first` on, have `state`.
#[inline]
pub(crate) fn state_bits(state: u8, first: usize, blocks: usize) -> u64 {
    (LOW_BITS * u64::from(state)) >> (2 * (WORD_BLOCKS - blocks)) << (2 * first)
}

/// The states of 192 blocks, as the journal stores them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Line {
    pub number: u32,
    pub words: [u64; LINE_WORDS],
}

impl Line {
    pub fn is_blank(&self) -> bool {
        self.words.iter().all(|word| word & STATES == 0)
    }
}

/// A line whose words are all of one generation, as runs of blocks that have the same state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Runs {
    pub number: u32,
    pub generation: u16,
    /// Each is the state times 64, plus the number of blocks less one.
    pub runs: ArrayVec<u8, MOST_RUNS>,
}

impl Runs {
    /// `None` if the line has too many runs, or words of several generations.
    pub fn of(line: &Line) -> Option<Self> {
        let (generation, mut runs) = (line.words[0] >> TAG_SHIFT, ArrayVec::new());
        for mut word in line.words {
            (word >> TAG_SHIFT == generation).then_some(())?;
            let mut left = WORD_BLOCKS as u8;
            while left > 0 {
                let state = (word & 3) as u8;
                let blocks = left.min((word ^ state_bits(state, 0, WORD_BLOCKS)).trailing_zeros() as u8 / 2);
                match runs.last_mut() {
                    Some(run) if *run / LONGEST_RUN == state && *run % LONGEST_RUN + blocks < LONGEST_RUN => {
                        *run += blocks;
                    }
                    _ => runs.try_push(state * LONGEST_RUN + (blocks - 1)).ok()?,
                }
                (word, left) = (word >> (2 * blocks), left - blocks);
            }
        }
        Some(Self { number: line.number, generation: generation as u16, runs })
    }

    /// `None` if the runs do not add up to a line.
    pub fn line(&self) -> Option<Line> {
        let (mut words, mut done) = ([u64::from(self.generation) << TAG_SHIFT; LINE_WORDS], 0);
        for run in &self.runs {
            let end = done + usize::from(run % LONGEST_RUN) + 1;
            while done < end {
                let blocks = (end - done).min(WORD_BLOCKS - done % WORD_BLOCKS);
                *words.get_mut(done / WORD_BLOCKS)? |=
                    state_bits(run / LONGEST_RUN, done % WORD_BLOCKS, blocks);
                done += blocks;
            }
        }
        (done == LINE_BLOCKS).then_some(Line { number: self.number, words })
    }
}
