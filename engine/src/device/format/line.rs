//! A line of block states. Each word holds two bits for each of 24 blocks in its low 48 bits, and the low 16
//! bits of their zone's generation in the rest.

pub(crate) const LINE_WORDS: usize = 8;
pub(crate) const TAG_SHIFT: u32 = 48;
/// The bits of a word that hold states.
pub(crate) const STATES: u64 = (1 << TAG_SHIFT) - 1;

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
