//! The state of every block of the flash: what the journal makes durable.
//!
//! A word holds two bits for each of 24 blocks, tagged with the low 16 bits of their zone's generation. An
//! update names its generation, so it has no effect once the zone has been evicted. Within a generation
//! `Dead` is final, in whatever order the updates arrive. Each change flags its line for the next commit of
//! the journal.

use std::ops::Range;

use crate::basics::address::{FlashBlock, Place, ZoneId};
use crate::basics::bits::ones;
use crate::basics::cpu::prefetch;
use crate::basics::sync::{AtomicU64, Release, SeqCst, Words, write_before_read};
use crate::device::format::line::{
    LINE_BLOCKS, LINE_WORDS, Line, STATES, TAG_SHIFT, WORD_BLOCKS, state_bits,
};
use crate::device::geometry::Geometry;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BlockState {
    /// A header, a hole, or a block whose append has not completed.
    Unknown = 0,
    Dirty = 1,
    Clean = 2,
    Dead = 3,
}

impl BlockState {
    #[inline]
    fn in_low_bits(bits: u64) -> Self {
        match bits & 3 {
            0 => Self::Unknown,
            1 => Self::Dirty,
            2 => Self::Clean,
            _ => Self::Dead,
        }
    }

    pub fn is_live(self) -> bool {
        matches!(self, Self::Dirty | Self::Clean)
    }
}

pub(crate) struct BlockStates {
    words: Words,
    zone_lines: usize,
    /// A bit for each line that changed.
    changed: Words,
    /// A bit for each word of `changed` that may be non-zero.
    changed_groups: Words,
}

fn tag(generation: u32) -> u64 {
    u64::from(generation) << TAG_SHIFT
}

/// Sets a bit. It writes only if the bit is clear, so that cores do not contend for the cache line.
#[inline]
fn flag(words: &[AtomicU64], bit: usize) {
    write_before_read();
    let (word, mask) = (&words[bit / 64], 1 << (bit % 64));
    if word.load(SeqCst) & mask == 0 {
        word.fetch_or(mask, SeqCst);
    }
}

/// Clears a word of flags, and lists those that were set.
fn take_flags(words: &[AtomicU64], word: usize) -> impl Iterator<Item = usize> + use<> {
    let flags = if words[word].load(SeqCst) == 0 { 0 } else { words[word].swap(0, SeqCst) };
    write_before_read();
    ones(flags).map(move |bit| word * 64 + bit)
}

impl BlockStates {
    pub fn lines_for(geometry: &Geometry) -> usize {
        geometry.zones as usize * (geometry.data_blocks as usize).div_ceil(LINE_BLOCKS)
    }

    pub fn memory_bytes(geometry: &Geometry) -> u64 {
        let lines = Self::lines_for(geometry) as u64;
        lines * LINE_WORDS as u64 * 8 + lines.div_ceil(8)
    }

    pub fn new(geometry: &Geometry) -> Self {
        let lines = Self::lines_for(geometry);
        Self {
            words: Words::new(lines * LINE_WORDS),
            zone_lines: lines / geometry.zones as usize,
            changed: Words::new(lines.div_ceil(64)),
            changed_groups: Words::new(lines.div_ceil(64 * 64)),
        }
    }

    pub fn words_mut(&mut self) -> &mut Words {
        &mut self.words
    }

    /// The block's word, and its number within the word.
    #[inline]
    fn locate(&self, block: FlashBlock) -> (usize, usize) {
        let offset = block.offset as usize;
        (block.zone.index() * self.zone_lines * LINE_WORDS + offset / WORD_BLOCKS, offset % WORD_BLOCKS)
    }

    #[inline]
    pub fn prefetch(&self, block: FlashBlock) {
        prefetch(&self.words[self.locate(block).0]);
    }

    #[inline]
    fn update(&self, word: usize, generation: u32, change: impl Fn(u64) -> u64) {
        let changed = |old: u64| (old & !STATES == tag(generation)).then(|| change(old));
        if self.words[word].fetch_update(SeqCst, SeqCst, changed).is_ok() {
            flag(&self.changed, word / LINE_WORDS);
            flag(&self.changed_groups, word / LINE_WORDS / 64);
        }
    }

    /// ORs `state` into the states of `count` blocks, so dead blocks stay dead. The caller may give `Dirty`
    /// or `Clean` only to blocks that have had neither, since the two together read as `Dead`.
    #[inline]
    pub fn mark(&self, first: Place, count: usize, state: BlockState) {
        let mut done = 0;
        while done < count {
            let (word, at) = self.locate(first.block.plus(done));
            let blocks = (count - done).min(WORD_BLOCKS - at);
            let bits = state_bits(state as u8, at, blocks);
            self.update(word, first.generation, |old| old | bits);
            done += blocks;
        }
    }

    /// Turns a dirty block clean. The caller holds its claim.
    pub fn mark_cleaned(&self, place: Place) {
        let (word, at) = self.locate(place.block);
        self.update(word, place.generation, |old| old ^ 3 << (2 * at));
    }

    pub fn state(&self, block: FlashBlock) -> BlockState {
        let (word, at) = self.locate(block);
        BlockState::in_low_bits(self.words[word].load(SeqCst) >> (2 * at))
    }

    /// The states of the blocks from `first` on. The caller must stop at the end of the zone.
    #[inline]
    pub fn states_from(&self, first: FlashBlock) -> impl Iterator<Item = BlockState> {
        let (word, at) = self.locate(first);
        let (mut bits, mut left) = (self.words[word].load(SeqCst) >> (2 * at), WORD_BLOCKS - at);
        let mut later_words = self.words[word + 1..].iter();
        std::iter::from_fn(move || {
            if left == 0 {
                (bits, left) = (later_words.next()?.load(SeqCst), WORD_BLOCKS);
            }
            let state = BlockState::in_low_bits(bits);
            (bits, left) = (bits >> 2, left - 1);
            Some(state)
        })
    }

    /// The offset just past the last block of `offsets` whose state is not `Unknown`, or the start of
    /// `offsets` if there is none.
    pub fn end_of_states(&self, zone: ZoneId, offsets: Range<u32>) -> u32 {
        let has_state = |&offset: &u32| self.state(FlashBlock { zone, offset }) != BlockState::Unknown;
        offsets.clone().rfind(has_state).map_or(offsets.start, |last| last + 1)
    }

    pub fn lines_of(&self, zone: ZoneId) -> Range<usize> {
        zone.index() * self.zone_lines..(zone.index() + 1) * self.zone_lines
    }

    pub fn zone_of(&self, line: usize) -> ZoneId {
        ZoneId((line / self.zone_lines) as u32)
    }

    /// Makes every block of the zone unknown, in a new generation.
    pub fn renew(&self, zone: ZoneId, generation: u32) {
        let lines = self.lines_of(zone);
        for word in &self.words[lines.start * LINE_WORDS..lines.end * LINE_WORDS] {
            word.store(tag(generation), Release);
        }
    }

    pub fn line(&self, number: usize) -> Line {
        let words = std::array::from_fn(|at| self.words[number * LINE_WORDS + at].load(SeqCst));
        Line { number: number as u32, words }
    }

    /// Restores a line from the journal, skipping its words of another generation.
    pub fn restore(&self, line: &Line, generation: u32) {
        let words = self.words[line.number as usize * LINE_WORDS..].iter().zip(line.words);
        words
            .filter(|(_, saved)| saved & !STATES == tag(generation))
            .for_each(|(word, saved)| word.store(saved, SeqCst));
    }

    /// The lines that changed since the last call, in order. The iterator clears their flags as it goes, so
    /// the caller must read each line after it is yielded, or a change could be lost.
    pub fn take_changed(&self) -> impl Iterator<Item = usize> {
        write_before_read();
        let groups = (0..self.changed_groups.len()).flat_map(|word| take_flags(&self.changed_groups, word));
        groups.flat_map(|group| take_flags(&self.changed, group))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(zone: u32, offset: u32, generation: u32) -> Place {
        Place { block: FlashBlock { zone: ZoneId(zone), offset }, generation }
    }

    #[cfg(not(loom))]
    #[test]
    fn dead_is_final_and_old_generations_change_nothing() {
        let block_states = BlockStates::new(&Geometry::for_test(16, 4 << 20, 4 << 20));
        block_states.renew(ZoneId(3), 7);
        block_states.mark(place(3, 191, 7), 1, BlockState::Dead);
        block_states.mark(place(3, 170, 7), 63, BlockState::Dirty);
        block_states.mark_cleaned(place(3, 192, 7));
        block_states.mark(place(3, 193, 6), 1, BlockState::Dead);
        let states =
            [169, 170, 191, 192, 193, 232, 233].map(|offset| block_states.state(place(3, offset, 7).block));
        use BlockState::*;
        assert_eq!(states, [Unknown, Dirty, Dead, Clean, Dirty, Dirty, Unknown]);
        let in_a_row: Vec<_> = block_states.states_from(place(3, 169, 7).block).take(65).collect();
        assert_eq!([0, 1, 22, 23, 24, 63, 64].map(|at| in_a_row[at]), states);
        assert_eq!(block_states.take_changed().collect::<Vec<_>>(), [18, 19]);
        assert_eq!(block_states.take_changed().count(), 0);
    }

    #[cfg(loom)]
    #[test]
    fn loom_the_journal_misses_no_change() {
        use loom::sync::Arc;
        let geometry = Geometry::for_test(16, 64 << 10, 64 << 10);
        loom::model(move || {
            let block_states = Arc::new(BlockStates::new(&geometry));
            block_states.mark(place(0, 1, 0), 1, BlockState::Clean);
            let theirs = Arc::clone(&block_states);
            let writer = loom::thread::spawn(move || theirs.mark(place(0, 1, 0), 1, BlockState::Dead));
            let commit = || block_states.take_changed().map(|line| block_states.line(line)).last();
            let during = commit();
            writer.join().unwrap();
            assert_eq!(commit().or(during), Some(block_states.line(0)));
        });
    }
}
