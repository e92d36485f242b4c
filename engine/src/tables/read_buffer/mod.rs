//! A cache's read buffer: blocks that were read from a disk on a guess, in memory that all threads share.
//!
//! A guess is a copy of the disk, and is used only in place of a read of the disk. So it needs no claim, and one rule
//! keeps it right: whoever changes the disk drops the guesses of those blocks once the change has ended, and before it
//! releases their claims. A page is reserved *before* its read starts, so that also finds a guess that is on its way.
#![allow(unsafe_code)]

mod arenas;
mod slot;

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicU8, AtomicU32};

use arenas::Arenas;
pub(crate) use arenas::Loan;
pub(crate) use slot::ReadBufferSlot;

use crate::basics::address::{BLOCK_BYTES, Key};
use crate::basics::memory::Table;
use crate::basics::sync::{Relaxed, SeqCst, Words, write_before_read};
use crate::basics::task::yield_now;
use crate::policy::{mix, reduce};

/// A block can be in any of this many pages.
const WAYS: usize = if cfg!(loom) { 1 } else { 16 };
/// Neighbours within so many blocks take neighbouring sets of pages, so that a long read spreads evenly.
const RUN_BLOCKS: u64 = 1024;
const STATE_BITS: u32 = 3;

/// What a page holds. Only its owner moves it out of `Loading`, `Copying` and `Dropped`, except that anyone may drop it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
enum State {
    Empty,
    /// A host has read it, so it is the first to make room.
    Used,
    Unused,
    Loading,
    Copying,
    /// Its block was changed while it had an owner.
    Dropped,
}

/// A page's state, its block, and the number of the read that is loading it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Word(u64);

impl Word {
    const EMPTY: Self = Self(0);

    fn new(state: State, key: Key, loader: u16) -> Self {
        Self((u64::from(loader) << Key::BITS | key.bits()) << STATE_BITS | state as u64)
    }

    fn state(self) -> State {
        State::from_repr((self.0 % (1 << STATE_BITS)) as u8).unwrap_or(State::Empty)
    }

    fn key(self) -> Key {
        Key::from_bits(self.0 >> STATE_BITS)
    }

    fn with(self, state: State) -> Self {
        Self(self.0 >> STATE_BITS << STATE_BITS | state as u64)
    }

    fn is_owned(self) -> bool {
        self.state() as u8 >= State::Loading as u8
    }
}

/// What the buffer had of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Guess {
    Absent,
    /// A read of the disk is bringing it.
    Loading,
    /// It was copied. `is_first` says that no host had used it up before.
    Copied {
        is_first: bool,
    },
}

const PAGES_AT_ONCE: usize = 512;

pub(crate) struct ReadBuffer {
    pages: Table<[AtomicU8; BLOCK_BYTES]>,
    words: Words,
    /// When each page was reserved, by the clock of the [`ReadBufferSlot`].
    reserved_at: Table<AtomicU32>,
    pub arenas: Arenas,
}

impl ReadBuffer {
    /// The pages that a buffer gets of `bytes`.
    pub fn pages_for(bytes: u64) -> usize {
        bytes as usize / BLOCK_BYTES / WAYS * WAYS
    }

    /// `pages` must come from [`Self::pages_for`], and not be 0.
    pub fn new(pages: usize) -> Self {
        let (words, reserved_at) = (Words::new(pages), Table::new(pages));
        Self { pages: Table::new(pages), words, reserved_at, arenas: Arenas::new(pages) }
    }

    /// Takes its memory from the kernel now, a little at a time. Returns false once it `is_wanted` no more.
    pub async fn populate(&mut self, is_wanted: impl Fn() -> bool) -> bool {
        for start in (0..self.pages()).step_by(PAGES_AT_ONCE) {
            let slice = start..self.pages().min(start + PAGES_AT_ONCE);
            self.pages.populate(slice.clone());
            self.words.populate(slice.clone());
            self.reserved_at.populate(slice);
            yield_now().await;
            if !is_wanted() {
                return false;
            }
        }
        true
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    fn set_of(&self, key: Key) -> Range<usize> {
        let sets = self.pages() / WAYS;
        let set = (reduce(mix(key.bits() / RUN_BLOCKS), sets) + (key.bits() % RUN_BLOCKS) as usize) % sets;
        set * WAYS..(set + 1) * WAYS
    }

    fn word(&self, page: usize) -> Word {
        Word(self.words[page].load(SeqCst))
    }

    fn change(&self, page: usize, from: Word, to: Word) -> bool {
        self.words[page].compare_exchange(from.0, to.0, SeqCst, Relaxed).is_ok()
    }

    /// Ends the ownership of a page, which becomes empty if it was dropped meanwhile.
    fn release(&self, page: usize, from: Word, to: Word) {
        if !self.change(page, from, to) {
            self.words[page].store(Word::EMPTY.0, SeqCst);
        }
    }

    fn find(&self, key: Key) -> Option<(usize, Word)> {
        let mut words = self.set_of(key).map(|page| (page, self.word(page)));
        words.find(|(_, word)| word.key() == key && !matches!(word.state(), State::Empty | State::Dropped))
    }

    /// Whether it has the block, or is about to.
    pub fn has(&self, key: Key) -> bool {
        self.find(key).is_some()
    }

    /// Calls `copy` with the block, if it is there. Unless it `is_used_up`, it keeps its place as if it were unread.
    pub fn read(&self, key: Key, is_used_up: bool, copy: impl FnOnce(&[u8])) -> Guess {
        let Some((page, word)) = self.find(key) else { return Guess::Absent };
        if word.state() == State::Loading {
            return Guess::Loading;
        }
        if word.is_owned() || !self.change(page, word, word.with(State::Copying)) {
            return Guess::Absent;
        }
        // SAFETY: this thread owns the page until it releases it below, and only an owner writes a page.
        copy(unsafe { std::slice::from_raw_parts(self.pages[page].as_ptr().cast(), BLOCK_BYTES) });
        self.release(page, word.with(State::Copying), if is_used_up { word.with(State::Used) } else { word });
        Guess::Copied { is_first: is_used_up && word.state() == State::Unused }
    }

    /// Reserves a page for a block that the read numbered `loader` is about to fetch. No other read in flight may
    /// have that number. Returns false if there is no room.
    pub fn reserve(&self, key: Key, loader: u16, now: u32) -> bool {
        let age = |page: usize| now.wrapping_sub(self.reserved_at[page].load(Relaxed)) as i32;
        let free = self.set_of(key).map(|page| (page, self.word(page))).filter(|(_, word)| !word.is_owned());
        let victim = free.min_by_key(|&(page, word)| (word.state() as u8, std::cmp::Reverse(age(page))));
        let taken =
            victim.filter(|&(page, word)| self.change(page, word, Word::new(State::Loading, key, loader)));
        write_before_read();
        taken.inspect(|&(page, _)| self.reserved_at[page].store(now, Relaxed)).is_some()
    }

    /// Ends the reservation of a block by `loader`, if it has one. `block` is `None` if the read has failed.
    pub fn settle(&self, key: Key, loader: u16, block: Option<&[u8]>) {
        let loading = Word::new(State::Loading, key, loader);
        let is_own = |&page: &usize| [loading, loading.with(State::Dropped)].contains(&self.word(page));
        let Some(page) = self.set_of(key).find(is_own) else { return };
        if let Some(block) = block {
            let start = self.pages[page].as_ptr().cast::<u8>().cast_mut();
            // SAFETY: the word names this loader, which owns the page until it releases it below. The page consists
            // of atomics, so it may be written through a shared reference.
            unsafe { std::slice::from_raw_parts_mut(start, BLOCK_BYTES) }.copy_from_slice(block);
        }
        self.release(page, loading, block.map_or(Word::EMPTY, |_| Word::new(State::Unused, key, 0)));
    }

    /// Drops the guesses of some blocks of one volume. It looks each block up, unless a scan is less work.
    pub fn drop_range(&self, keys: RangeInclusive<Key>) {
        write_before_read();
        let drop_page = |page: usize| {
            let dropped = |bits| {
                let word = Some(Word(bits)).filter(|&it| it != Word::EMPTY && keys.contains(&it.key()))?;
                Some(if word.is_owned() { word.with(State::Dropped) } else { Word::EMPTY }.0)
            };
            _ = self.words[page].fetch_update(SeqCst, SeqCst, dropped);
        };
        let (first, last) = (keys.start().bits(), keys.end().bits());
        if last - first < (self.pages() / WAYS) as u64 {
            (first..=last).flat_map(|bits| self.set_of(Key::from_bits(bits))).for_each(drop_page);
        } else {
            (0..self.pages()).for_each(drop_page);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_byte(buffer: &ReadBuffer, key: Key) -> Option<u8> {
        let mut found = None;
        buffer.read(key, true, |block| found = Some(block[0]));
        found
    }

    #[cfg(not(loom))]
    #[test]
    fn a_dropped_read_does_not_fill_the_page_of_a_later_one() {
        let (buffer, key) = (ReadBuffer::new(64), Key::from_bits(0));
        assert!(buffer.reserve(key, 1, 0));
        buffer.drop_range(key..=key);
        assert!(!buffer.has(key) && buffer.reserve(key, 2, 0));
        buffer.settle(key, 1, Some(&[1; BLOCK_BYTES]));
        assert_eq!(buffer.read(key, true, |_| ()), Guess::Loading);
        buffer.settle(key, 2, Some(&[2; BLOCK_BYTES]));
        assert_eq!(first_byte(&buffer, key), Some(2));
    }

    #[cfg(not(loom))]
    #[test]
    fn used_guesses_make_room_first_and_then_the_oldest() {
        let buffer = ReadBuffer::new(WAYS);
        let add = |block: u32| {
            assert!(buffer.reserve(Key::from_bits(block.into()), 0, block));
            buffer.settle(Key::from_bits(block.into()), 0, Some(&[0; BLOCK_BYTES]));
        };
        let absent = || Vec::from_iter((0..18).filter(|&block| !buffer.has(Key::from_bits(block))));
        (0..16).for_each(add);
        first_byte(&buffer, Key::from_bits(7));
        (16..18).for_each(add);
        assert_eq!(absent(), [0, 7]);
        buffer.drop_range(Key::from_bits(15)..=Key::from_bits(16));
        assert_eq!(absent(), [0, 7, 15, 16]);
    }

    #[cfg(loom)]
    #[test]
    fn loom_no_guess_outlives_a_write_of_its_block() {
        use loom::sync::Arc;
        loom::model(|| {
            let (shared, key) =
                (Arc::new((ReadBuffer::new(1), crate::basics::sync::AtomicU32::new(1))), Key::from_bits(5));
            let theirs = Arc::clone(&shared);
            let loader = loom::thread::spawn(move || {
                let (buffer, disk) = &*theirs;
                assert!(buffer.reserve(key, 1, 0));
                buffer.settle(key, 1, Some(&[disk.load(SeqCst) as u8; BLOCK_BYTES]));
                first_byte(buffer, key);
            });
            shared.1.store(2, SeqCst);
            shared.0.drop_range(key..=key);
            assert_ne!(first_byte(&shared.0, key), Some(1));
            loader.join().unwrap();
            assert_ne!(first_byte(&shared.0, key), Some(1));
        });
    }
}
