//! A volume's write buffer: pages of DRAM in front of the cache, which all threads share.
//!
//! A buffered block is newer than the cache's copy, or the same, so reads look here first. Its page is added,
//! read, changed and removed only under the block's claim, and it is removed only once the cache or the disk
//! has its data. The volume channels report their changes and hits to the keeper. The keeper runs the policy
//! and writes pages out, and only it returns pages to the free list.
#![allow(unsafe_code)]

mod slot;

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use crossbeam_queue::ArrayQueue;
pub(crate) use slot::BufferSlot;

use crate::basics::address::{BLOCK_BYTES, Direction};
use crate::basics::bits::ones;
use crate::basics::memory::Table;
use crate::basics::status::{Flag, Outcome};
use crate::basics::task::in_slices;
use crate::device::format::record::MAX_BLOCKS;
use crate::tables::claims::{Claim, Claimed};

/// A word of the table is `(block << PAGE_BITS | page) + 1`, or 0 if it is empty.
const PAGE_BITS: u32 = 26;
/// The table has as many buckets as the buffer has pages. At that load about one block in 100,000 finds its
/// bucket full, and bypasses the buffer.
const BUCKET_WORDS: usize = 8;
const HIT_QUEUE: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Change {
    Added { block: u64 },
    Dropped { block: u64, page: u32 },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Hit {
    pub block: u64,
    pub write: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoPage {
    /// No page is free until the keeper frees some.
    Exhausted,
    /// The buffer is closing or the block's bucket is full, so the write must bypass the buffer.
    Refused,
}

pub(crate) struct WriteBuffer {
    pages: Table<[AtomicU8; BLOCK_BYTES]>,
    words: Table<[AtomicU64; BUCKET_WORDS]>,
    /// Each page's block, plus one; zero for a page that the table does not show.
    blocks: Table<AtomicU64>,
    /// A dirty bit for each page, and the time at which it was set.
    dirty: Table<AtomicU64>,
    dirtied_ms: Table<AtomicU32>,
    pub free: ArrayQueue<u32>,
    /// Never overflows: a page is added and dropped at most once before the keeper frees it.
    pub changes: ArrayQueue<Change>,
    /// Drops hits when the keeper lags, which only makes the policy less accurate.
    pub hits: ArrayQueue<Hit>,
    /// Whether it takes new blocks.
    pub accepting: Flag,
    /// The pages that the keeper frees at a time. It starts when half as many are left.
    pub round_pages: usize,
}

/// A buffered block, while its claim is held.
pub(crate) struct Page<'a> {
    buffer: &'a WriteBuffer,
    block: u64,
    number: usize,
}

impl WriteBuffer {
    pub async fn new(pages: usize) -> Self {
        let mut buffer = Self {
            pages: Table::new(pages),
            words: Table::new(pages),
            blocks: Table::new(pages),
            dirty: Table::new(pages.div_ceil(64)),
            dirtied_ms: Table::new(pages),
            free: ArrayQueue::new(pages),
            changes: ArrayQueue::new(2 * pages),
            hits: ArrayQueue::new(HIT_QUEUE),
            accepting: Flag::default(),
            round_pages: round_pages(pages),
        };
        in_slices(pages, 512, |slice| {
            buffer.pages.populate(slice.clone());
            buffer.words.populate(slice.clone());
            buffer.blocks.populate(slice.clone());
            buffer.dirtied_ms.populate(slice.clone());
            slice.for_each(|page| _ = buffer.free.push(page as u32));
        })
        .await;
        buffer.accepting.set(true);
        buffer
    }

    pub fn capacity(&self) -> usize {
        self.pages.len()
    }

    /// Whether the keeper should look at it now.
    #[inline]
    pub fn needs_keeper(&self) -> bool {
        self.is_low() || self.hits.len() >= HIT_QUEUE / 4 || self.changes.len() >= HIT_QUEUE / 4
    }

    #[inline]
    pub fn is_low(&self) -> bool {
        self.free.len() <= self.round_pages / 2
    }

    #[inline]
    fn bucket(&self, block: u64) -> &[AtomicU64; BUCKET_WORDS] {
        let hash = (block ^ block >> 17).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &self.words[((u128::from(hash) * self.words.len() as u128) >> 64) as usize]
    }

    #[inline]
    fn find(&self, block: u64) -> Option<(&AtomicU64, usize)> {
        self.bucket(block).iter().find_map(|word| {
            let value = word.load(SeqCst).checked_sub(1).filter(|value| value >> PAGE_BITS == block)?;
            Some((word, value as usize & ((1 << PAGE_BITS) - 1)))
        })
    }

    /// Whether the block has a page. Without the claim, `false` is reliable, but `true` must be checked again
    /// under the claim, since the keeper may remove the page at any time.
    #[inline]
    pub fn contains(&self, block: u64) -> bool {
        self.find(block).is_some()
    }

    #[inline]
    pub fn get<'a>(&'a self, claim: &'a Claim<'_>, block: u64) -> Option<Page<'a>> {
        let (_, number) = self.find(block).filter(|_| claim.covers(block))?;
        Some(Page { buffer: self, block, number })
    }

    /// Gives a page to a block that has none. The caller must write all of it.
    pub fn add<'a>(&'a self, claim: &'a Claim<'_>, block: u64) -> Result<Page<'a>, NoPage> {
        let vacant = |word: &&AtomicU64| word.load(Relaxed) == 0;
        if !self.accepting.get()
            || !claim.covers(block)
            || !self.bucket(block).iter().any(|word| vacant(&word))
        {
            return Err(NoPage::Refused);
        }
        let page = self.free.pop().ok_or(NoPage::Exhausted)?;
        let value = (block << PAGE_BITS | u64::from(page)) + 1;
        let enter = |word: &AtomicU64| word.compare_exchange(0, value, SeqCst, Relaxed).is_ok();
        // The keeper first clears `accepting`, and then removes the buffer once every page is free. So
        // `accepting` must be checked again after taking the page: only then is the keeper sure to wait for
        // this one.
        if !self.accepting.get() || !self.bucket(block).iter().filter(vacant).any(enter) {
            let _ = self.changes.push(Change::Dropped { block, page });
            return Err(NoPage::Refused);
        }
        self.blocks[page as usize].store(block + 1, SeqCst);
        let _ = self.changes.push(Change::Added { block });
        Ok(Page { buffer: self, block, number: page as usize })
    }

    /// Takes a block out of the table, and returns the page that it had.
    pub fn remove(&self, claim: &impl Claimed, block: u64) -> Option<u32> {
        debug_assert!(claim.covers(block));
        let (word, page) = self.find(block)?;
        self.dirty[page / 64].fetch_and(!(1 << (page % 64)), SeqCst);
        self.blocks[page].store(0, SeqCst);
        word.store(0, SeqCst);
        Some(page as u32)
    }

    /// Whether a block has a dirty page. Without the claim, that may change at once.
    pub fn holds_dirty(&self, block: u64) -> bool {
        self.find(block).is_some_and(|(_, page)| self.is_dirty(page))
    }

    /// Drops the page of a block that a discard has covered. If the discard failed, a dirty page is kept.
    pub fn discard(&self, claim: &impl Claimed, block: u64, outcome: Outcome) {
        let keep_dirty = outcome == Outcome::Failed;
        let doomed = self.find(block).is_some_and(|(_, page)| !(keep_dirty && self.is_dirty(page)));
        if doomed && let Some(page) = self.remove(claim, block) {
            let _ = self.changes.push(Change::Dropped { block, page });
        }
    }

    #[inline]
    fn is_dirty(&self, page: usize) -> bool {
        self.dirty[page / 64].load(SeqCst) >> (page % 64) & 1 != 0
    }

    fn block_of(&self, page: usize) -> Option<u64> {
        self.blocks[page].load(SeqCst).checked_sub(1)
    }

    /// The blocks in some of the pages.
    pub fn blocks_in(&self, pages: std::ops::Range<usize>) -> impl Iterator<Item = u64> {
        pages.filter_map(|page| self.block_of(page))
    }

    /// Those of them that have been dirty for `age_ms` or longer. The range starts at a multiple of 64.
    pub fn dirty_blocks_in(
        &self,
        pages: std::ops::Range<usize>,
        now_ns: u64,
        age_ms: u32,
    ) -> impl Iterator<Item = u64> {
        let dirty = pages
            .step_by(64)
            .flat_map(|first| ones(self.dirty[first / 64].load(SeqCst)).map(move |bit| first + bit));
        // Another thread may have stored a time slightly later than `now_ns`.
        let age_of = move |page: usize| {
            milliseconds(now_ns).wrapping_sub(self.dirtied_ms[page].load(Relaxed)).cast_signed().max(0)
        };
        dirty
            .filter(move |&page| age_of(page).cast_unsigned() >= age_ms)
            .filter_map(|page| self.block_of(page))
    }

    pub fn dirty_count(&self) -> u64 {
        self.dirty.iter().map(|word| u64::from(word.load(Relaxed).count_ones())).sum()
    }
}

/// The pages to free in one round: about 1/32 of the buffer. If that is a record or more, it is rounded down
/// to one or two whole records.
fn round_pages(pages: usize) -> usize {
    match pages / 32 / MAX_BLOCKS {
        0 => (pages / 32).max(16).min(pages.div_ceil(4)),
        records => records.min(2) * MAX_BLOCKS,
    }
}

fn milliseconds(ns: u64) -> u32 {
    (ns / 1_000_000) as u32
}

impl Page<'_> {
    fn start(&self) -> *mut u8 {
        self.buffer.pages[self.number].as_ptr().cast::<u8>().cast_mut()
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the page belongs to one block, whose claim `self` borrows, so no other thread uses it.
        unsafe { std::slice::from_raw_parts(self.start(), BLOCK_BYTES) }
    }

    /// Changes the page's bytes, which makes it dirty.
    #[inline]
    pub fn write(&mut self, now_ns: u64, change: impl FnOnce(&mut [u8])) {
        // SAFETY: as in `bytes`; the memory is made of atomics, so a shared table may be written, and
        // the holder of a claim has one `Page` of a block at a time.
        change(unsafe { std::slice::from_raw_parts_mut(self.start(), BLOCK_BYTES) });
        if !self.is_dirty() {
            self.buffer.dirtied_ms[self.number].store(milliseconds(now_ns), Relaxed);
            self.buffer.dirty[self.number / 64].fetch_or(1 << (self.number % 64), SeqCst);
        }
    }

    #[inline]
    pub fn is_dirty(&self) -> bool {
        self.buffer.is_dirty(self.number)
    }

    pub fn mark_clean(&self) {
        self.buffer.dirty[self.number / 64].fetch_and(!(1 << (self.number % 64)), SeqCst);
    }

    #[inline]
    pub fn report_hit(&self, direction: Direction) {
        let _ = self.buffer.hits.push(Hit { block: self.block, write: direction == Direction::Write });
    }
}
