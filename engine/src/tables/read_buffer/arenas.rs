//! The memory into which a disk reads a miss together with its surroundings.
//!
//! The read buffer itself is ordinary memory, which not every device can transfer. An arena is memory that they can,
//! in 64 units, each with a bit that says whether a read has it.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::basics::address::{BLOCK_BYTES, block_bytes};
use crate::basics::bits::mask;
use crate::basics::memory::{Buffer, Window};
use crate::device::platform::{Device, Transfer};

const UNITS: usize = 64;
const MOST_UNIT_BLOCKS: usize = 16;
const MOST_ARENAS: usize = 8;

/// They are added as they are needed, until they are as large as the buffer, or take 32 MiB.
pub(crate) struct Arenas {
    arenas: Box<[OnceLock<(Window, AtomicU64)>]>,
    unit_blocks: usize,
}

/// Units of an arena, until it is dropped.
pub(crate) struct Loan<'a> {
    taken: &'a AtomicU64,
    units: u64,
    /// Absent while the disk has it.
    buffer: Option<Buffer>,
    /// No other loan of the same buffer has this number meanwhile.
    pub number: u16,
}

impl Arenas {
    pub(super) fn new(pages: usize) -> Self {
        let unit_blocks = (pages / UNITS).clamp(1, MOST_UNIT_BLOCKS);
        let count = (pages / (UNITS * unit_blocks)).clamp(1, MOST_ARENAS);
        Self { arenas: (0..count).map(|_| OnceLock::new()).collect(), unit_blocks }
    }

    /// The blocks of all arenas, with those that have not been added yet.
    pub fn most_blocks(&self) -> usize {
        self.arenas.len() * UNITS * self.unit_blocks
    }

    /// What a loan of `blocks` takes.
    pub fn rounded(&self, blocks: usize) -> usize {
        blocks.next_multiple_of(self.unit_blocks)
    }

    pub fn can_grow(&self) -> bool {
        self.arenas.iter().any(|arena| arena.get().is_none())
    }

    /// Adds an arena, if there may be more. Returns false if `allocate` has failed. Only the keeper calls this, so the
    /// `OnceLock` never blocks.
    pub fn grow(&self, allocate: impl FnOnce(usize) -> Option<Buffer>) -> bool {
        let Some(arena) = self.arenas.iter().find(|arena| arena.get().is_none()) else { return true };
        let memory = allocate(UNITS * self.unit_blocks * BLOCK_BYTES);
        memory.is_some_and(|memory| arena.set((memory.window(), AtomicU64::new(0))).is_ok())
    }

    /// Lends at least `blocks`, which must not be 0.
    pub fn lend(&self, blocks: usize) -> Option<Loan<'_>> {
        let count = blocks.div_ceil(self.unit_blocks);
        self.arenas.iter().map_while(OnceLock::get).enumerate().find_map(|(arena, (memory, taken))| {
            let first = (0..(UNITS + 1).saturating_sub(count)).find(|&first| {
                let units = mask(first..first + count);
                taken
                    .fetch_update(Acquire, Relaxed, |held| (held & units == 0).then_some(held | units))
                    .is_ok()
            })?;
            // SAFETY: the bits keep every other thread away from these units until the loan is dropped. The buffer
            // leaves the loan only for a device operation, which the engine never drops before it ends.
            let buffer =
                unsafe { memory.borrow(block_bytes(first * self.unit_blocks, count * self.unit_blocks)) };
            let (units, number) = (mask(first..first + count), (arena * UNITS + first) as u16);
            Some(Loan { taken, units, buffer: Some(buffer), number })
        })
    }
}

impl Loan<'_> {
    /// Reads from a disk, and returns the bytes unless that fails.
    pub async fn read(&mut self, disk: &impl Device, offset: u64, bytes: usize) -> Option<&[u8]> {
        let (buffer, result) = disk.transfer(Transfer::Read, offset, self.buffer.take()?, 0..bytes).await;
        Some(self.buffer.insert(buffer).get(0..bytes)).filter(|_| result.is_ok())
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.taken.fetch_and(!self.units, Release);
    }
}
