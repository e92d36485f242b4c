//! Copies dirty blocks from the flash to the disk, a bufferful at a time.
//!
//! The writes go out in address order, with adjacent blocks merged. Each block stays claimed until its write
//! has completed, so that it cannot land on top of a newer write. A transfer that fails is repeated block by
//! block.

use std::iter::Peekable;
use std::sync::atomic::Ordering::Acquire;

use crate::background::context::Context;
use crate::background::roster::Attached;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, Place, block_bytes};
use crate::basics::cpu::crc32c;
use crate::basics::memory::Buffer;
use crate::device::platform::{Device, Extent, Platform, Transfer};
use crate::tables::claims::Claim;
use crate::tables::index::Location;
use crate::tables::superblocks::{SECTOR_BYTES, Sector};

const ROUND_BLOCKS: usize = 128;
pub(super) const ROUND_BYTES: usize = ROUND_BLOCKS * BLOCK_BYTES;
/// The longest write to the disk.
const RUN_BLOCKS: usize = 64;

struct Picked<'a> {
    key: Key,
    place: Place,
    claim: Option<Claim<'a>>,
    /// No step of copying this block has failed so far.
    sound: bool,
}

/// The results of rounds since the last flush of the disk.
pub(super) struct Round<'a, P: Platform> {
    context: &'a Context<P>,
    attached: &'a Attached<P>,
    pub written: Vec<(Key, Place)>,
    pub failed: Vec<(Key, Place)>,
    pub skipped: u64,
    /// The last block that was skipped because someone else had its claim.
    pub busy: Option<Key>,
}

impl<'a, P: Platform> Round<'a, P> {
    pub fn new(context: &'a Context<P>, attached: &'a Attached<P>) -> Self {
        Self { context, attached, written: Vec::new(), failed: Vec::new(), skipped: 0, busy: None }
    }

    /// Copies the next blocks, up to `most_runs` runs of adjacent ones. Returns the number of runs.
    pub async fn clean(
        &mut self,
        blocks: &mut Peekable<impl Iterator<Item = (Key, Place)>>,
        buffer: &mut Buffer,
        most_runs: usize,
    ) -> usize {
        let mut next: Vec<(Key, Place)> = Vec::with_capacity(ROUND_BLOCKS);
        let mut runs = 0;
        while let Some(&(key, _)) = blocks.peek().filter(|_| next.len() < ROUND_BLOCKS) {
            let adjoins = next.last().is_some_and(|(last, _)| last.plus(1) == key);
            if !adjoins && runs == most_runs {
                break;
            }
            runs += usize::from(!adjoins);
            self.context.cache.index.prefetch(key);
            next.extend(blocks.next());
        }
        let again = self.copy(next, buffer, RUN_BLOCKS).await;
        let failed = self.copy(again, buffer, 1).await;
        self.failed.extend(failed);
        runs
    }

    /// Copies blocks in transfers of up to `longest`. Returns those that failed.
    async fn copy(
        &mut self,
        blocks: Vec<(Key, Place)>,
        buffer: &mut Buffer,
        longest: usize,
    ) -> Vec<(Key, Place)> {
        let cache = &self.context.cache;
        let claim = |&(key, place): &(Key, Place)| {
            let Some(claim) = cache.try_claim(key) else {
                self.busy = Some(key);
                return None;
            };
            let current = cache.index.get(key)?.location == Location::Flash { place, dirty: true };
            current.then_some(Picked { key, place, claim: Some(claim), sound: true })
        };
        let mut picked: Vec<Picked<'a>> = blocks.iter().filter_map(claim).collect();
        self.skipped += (blocks.len() - picked.len()) as u64;
        self.read(&mut picked, buffer, longest).await;
        self.expect_superblocks(&mut picked, buffer).await;
        self.write(&mut picked, buffer, longest).await;
        let (written, failed): (Vec<_>, Vec<_>) = picked.iter().partition(|block| block.sound);
        self.written.extend(written.iter().map(|block| (block.key, block.place)));
        failed.iter().map(|block| (block.key, block.place)).collect()
    }

    async fn read(&self, picked: &mut [Picked<'a>], buffer: &mut Buffer, longest: usize) {
        let (cache, flash) = (&self.context.cache, self.context.flash());
        let extents = picked
            .chunk_by_mut(|a, b| a.place.plus(1) == b.place)
            .flat_map(|extent| extent.chunks_mut(longest));
        let start = |extent: &[Picked<'a>], buffer: &mut Buffer| {
            let bytes = extent.len() * BLOCK_BYTES;
            flash.read(extent[0].place.block, buffer.take_front(bytes), 0..bytes)
        };
        for (read, extent) in extents.map(|extent| (start(extent, buffer), extent)).collect::<Vec<_>>() {
            let (part, result) = read.await;
            for (at, block) in extent.iter_mut().enumerate() {
                let checksum = cache.checksum(block.place.block).load(Acquire);
                let wrong = result.is_ok()
                    && cache.options.verify_checksums
                    && crc32c(part.get(block_bytes(at, 1))) != checksum;
                self.attached.disk.counters.checksum_errors.add((wrong && longest == 1).into());
                block.sound = result.is_ok() && !wrong;
            }
        }
        buffer.reclaim();
    }

    /// Journals the fingerprints of any watched superblocks among the blocks, before they are written to the
    /// disk. `buffer` holds the blocks' data in the order of `picked`.
    async fn expect_superblocks(&self, picked: &mut [Picked<'a>], buffer: &Buffer) {
        let (disk, cache) = (&self.attached.disk, &self.context.cache);
        for (at, block) in picked.iter_mut().enumerate().filter(|(_, block)| block.sound) {
            let extent = Extent { offset: block.key.disk_offset(), bytes: BLOCK_BYTES_U64 };
            if disk.volume.superblocks.within(extent).next().is_none() {
                continue;
            }
            let content = |offset: u64, sector: &mut Sector| {
                let start = at * BLOCK_BYTES + (offset - extent.offset) as usize;
                sector.copy_from_slice(buffer.get(start..start + SECTOR_BYTES));
            };
            block.sound = match disk.expect_superblocks(extent, content).await {
                Ok(false) if !cache.status.conditions.journal_behind.get() => true,
                // A requested clean goes on even if the commit fails, so that it can rescue dirty data from a
                // flash that can no longer be written.
                Ok(_) => self.context.commit().await || disk.volume.cleaning.requested.get(),
                Err(_) => false,
            };
        }
    }

    async fn write(&self, picked: &mut [Picked<'a>], buffer: &mut Buffer, longest: usize) {
        let disk = &self.attached.disk;
        let adjoin = |a: &Picked<'a>, b: &Picked<'a>| a.key.plus(1) == b.key && a.sound == b.sound;
        let mut writes = Vec::new();
        for run in picked.chunk_by_mut(adjoin).flat_map(|run| run.chunks_mut(longest)) {
            let bytes = run.len() * BLOCK_BYTES;
            let part = buffer.take_front(bytes);
            if run[0].sound {
                writes.push((
                    disk.device.transfer(Transfer::Write, run[0].key.disk_offset(), part, 0..bytes),
                    run,
                ));
            }
        }
        let _busy = disk.busy(writes.len() as u64);
        for (write, run) in writes {
            let bytes = run.len() * BLOCK_BYTES;
            let sound = disk.was_written(write.await.1, bytes).is_ok();
            if sound {
                let extent = Extent { offset: run[0].key.disk_offset(), bytes: bytes as u64 };
                disk.volume.superblocks.note_written(extent);
            }
            run.iter_mut().for_each(|block| (block.sound, block.claim) = (sound, None));
        }
        buffer.reclaim();
    }
}
