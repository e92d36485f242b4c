//! Copies dirty blocks from the flash to the disk, a bufferful at a time.
//!
//! The writes go out in address order, with neighbours merged. Each block stays claimed until its write has
//! ended, so that the write cannot overtake a newer one. A transfer that fails is repeated block by block.

use std::ops::Range;

use crate::background::context::Context;
use crate::background::copies::{self, ClaimedCopy, Passed};
use crate::background::roster::Attached;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, Place, block_bytes};
use crate::basics::memory::Buffer;
use crate::device::format::partial::{Sectors, unpack};
use crate::device::format::record::CopyKind;
use crate::device::platform::{Device, Extent, Platform, Transfer};
use crate::staging::VolumeIo;
use crate::tables::superblocks::{SECTOR_BYTES, Sector};

pub(super) const ROUND_BLOCKS: usize = 128;
pub(super) const ROUND_BYTES: usize = ROUND_BLOCKS * BLOCK_BYTES;
/// The longest write to the disk.
const RUN_BLOCKS: usize = 64;

/// Bytes of the buffer that go to the disk in one write.
struct Run {
    bytes: Range<usize>,
    disk_offset: u64,
}

impl Run {
    fn extent(&self) -> Extent {
        Extent { offset: self.disk_offset, bytes: self.bytes.len() as u64 }
    }

    /// The positions of the copies that it has bytes of.
    fn copies(&self) -> Range<usize> {
        self.bytes.start / BLOCK_BYTES..self.bytes.end.div_ceil(BLOCK_BYTES)
    }
}

/// The results of the rounds since blocks were last marked clean.
pub(super) struct Rounds<'a, P: Platform> {
    context: &'a Context<P>,
    attached: &'a Attached<P>,
    pub written: Vec<(Key, Place)>,
    pub failed: Vec<(Key, Place)>,
    pub skipped: u64,
    /// The last block that was skipped because someone else had its claim.
    pub busy: Option<Key>,
    /// The time spent waiting for the disk.
    pub disk_ns: u64,
}

impl<'a, P: Platform> Rounds<'a, P> {
    pub fn new(context: &'a Context<P>, attached: &'a Attached<P>) -> Self {
        Self {
            context,
            attached,
            written: Vec::new(),
            failed: Vec::new(),
            skipped: 0,
            busy: None,
            disk_ns: 0,
        }
    }

    /// Copies up to [`ROUND_BLOCKS`] blocks.
    pub async fn clean(&mut self, blocks: &[(Key, Place)], buffer: &mut Buffer) {
        blocks.iter().for_each(|&(key, _)| self.context.cache.index.prefetch(key));
        let again = self.copy(blocks, buffer, RUN_BLOCKS).await;
        let failed = self.copy(&again, buffer, 1).await;
        self.failed.extend(failed);
    }

    /// Copies blocks in transfers of up to `longest`. Returns those that failed.
    async fn copy(
        &mut self,
        blocks: &[(Key, Place)],
        buffer: &mut Buffer,
        longest: usize,
    ) -> Vec<(Key, Place)> {
        let claim = |&(key, place): &(Key, Place)| {
            let copy = ClaimedCopy::claim(&self.context.cache, key, place, true);
            self.busy = matches!(copy, Err(Passed::Busy)).then_some(key).or(self.busy);
            copy.ok()
        };
        let mut copies: Vec<ClaimedCopy<'a>> = blocks.iter().filter_map(claim).collect();
        self.skipped += (blocks.len() - copies.len()) as u64;
        let wrong_checksums = copies::read(self.context, &mut copies, buffer, longest).await;
        self.attached.disk.counters.checksum_errors.add(if longest == 1 { wrong_checksums } else { 0 });
        let io = self.attached.pair_io.get().filter(|_| longest == 1);
        copies::complete_from_mirror(io, &mut copies, buffer).await;
        let mut runs = Vec::new();
        for run in lay_out(&copies, buffer, longest) {
            // The flash may name a block that the disk lacks, or sectors that are smaller than the disk's.
            if self.attached.volume().can_address(run.extent()) && self.expect_superblocks(&run, buffer).await
            {
                runs.push(run);
            } else {
                copies[run.copies()].iter_mut().for_each(|copy| copy.is_sound = false);
            }
        }
        self.write(&mut copies, runs, buffer).await;
        let (written, failed): (Vec<_>, Vec<_>) = copies.iter().partition(|copy| copy.is_sound);
        self.written.extend(written.iter().map(|copy| (copy.key, copy.place)));
        failed.iter().map(|copy| (copy.key, copy.place)).collect()
    }

    /// Puts on record the superblocks within a run. Returns whether the run may be written.
    async fn expect_superblocks(&self, run: &Run, buffer: &Buffer) -> bool {
        let (disk, twin) = (&self.attached.disk, self.attached.twin());
        let mut caches = std::iter::once(&*self.context.cache).chain(twin.map(VolumeIo::cache));
        if disk.volume.superblocks.within(run.extent()).next().is_none() {
            return true;
        }
        let content = |offset: u64, sector: &mut Sector| {
            let start = run.bytes.start + (offset - run.disk_offset) as usize;
            sector.copy_from_slice(buffer.get(start..start + SECTOR_BYTES));
        };
        match disk.expect_superblocks(run.extent(), content).await {
            Ok(false) if !caches.any(|cache| cache.status.conditions.journal_behind.get()) => true,
            // A requested clean goes on without the commit, to rescue dirty data from a flash that takes no
            // more writes.
            Ok(_) => self.attached.commit(self.context).await || disk.volume.cleaning.requested.get(),
            Err(_) => false,
        }
    }

    async fn write(&mut self, copies: &mut [ClaimedCopy<'a>], runs: Vec<Run>, buffer: &mut Buffer) {
        let (disk, began_ns, mut taken_bytes) = (&self.attached.disk, self.context.now_ns(), 0);
        let start = |run: Run| {
            let part = buffer.take_front(run.bytes.end - taken_bytes);
            let within = run.bytes.start - taken_bytes..part.bytes();
            taken_bytes = run.bytes.end;
            (disk.device.transfer(Transfer::Write, run.disk_offset, part, within), run)
        };
        let writes: Vec<_> = runs.into_iter().map(start).collect();
        disk.volume.reach.note_write();
        let (_busy, mut released) = (disk.busy(writes.len() as u64), 0);
        for (write, run) in writes {
            // The last copy of the run before may have more sectors in this one.
            copies[released..run.copies().start].iter_mut().for_each(|copy| copy.claim.release());
            released = run.copies().start;
            let (_, result) = write.await;
            let first = run.disk_offset / BLOCK_BYTES_U64;
            disk.volume.drop_guesses(first..first + run.copies().len() as u64);
            if disk.was_written(result, run.bytes.len()).is_ok() {
                disk.volume.superblocks.note_written(run.extent());
            } else {
                copies[run.copies()].iter_mut().for_each(|copy| copy.is_sound = false);
            }
        }
        self.disk_ns += self.context.now_ns() - began_ns;
        buffer.reclaim();
    }
}

/// Unpacks the partial ones of the copies in `buffer`, and merges what is contiguous on the disk into runs of up
/// to `longest` blocks.
fn lay_out(copies: &[ClaimedCopy<'_>], buffer: &mut Buffer, longest: usize) -> Vec<Run> {
    let mut runs = Vec::<Run>::new();
    for (at, copy) in copies.iter().enumerate().filter(|(_, copy)| copy.is_sound) {
        let block = block_bytes(at, 1);
        let is_partial = copy.info.kind == CopyKind::Partial;
        let sectors = if is_partial { unpack(buffer.get_mut(block.clone())) } else { Sectors::ALL };
        for part in sectors.runs() {
            let bytes = block.start + part.start..block.start + part.end;
            let disk_offset = copy.key.disk_offset() + part.start as u64;
            match runs.last_mut() {
                Some(run)
                    if run.bytes.end == bytes.start
                        && run.disk_offset + run.bytes.len() as u64 == disk_offset
                        && run.copies().len() < longest =>
                {
                    run.bytes.end = bytes.end;
                }
                _ => runs.push(Run { bytes, disk_offset }),
            }
        }
    }
    runs
}
