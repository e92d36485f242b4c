//! Compares a volume's clean copies with its disk, and drops those that differ.
//!
//! It walks the regions of the disk that have copies, in address order and with one read in flight, so hosts
//! keep most of the disk's time. The copies are not read: the disk's data is compared with their checksums in
//! memory. Each group of blocks is claimed from its lookup until its outdated copies are durably gone, so no
//! write can come between.
//!
//! Both copies of a mirrored volume's dirty blocks are read and checked too.

mod regions;

use std::rc::Rc;

use arrayvec::ArrayVec;

use super::Volumes;
use crate::background::mirror::{Depth, Matcher};
use crate::background::roster::Attached;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, block_bytes};
use crate::basics::bits::BlockMask;
use crate::basics::cpu::crc32c;
use crate::basics::memory::Buffer;
use crate::basics::task::yield_now;
use crate::device::platform::{Device, Platform, Transfer};
use crate::tables::cache::Copies;
use crate::tables::claims::{BlockSet, Claim};
use crate::tables::volume::Volume;

const GROUP_BLOCKS: usize = 64;
/// How many groups are processed before yielding to the thread's other work.
const GROUPS_AT_ONCE: u64 = 8;
/// The pause before asking again for a buffer.
const RETRY_NS: u64 = 1_000_000_000;

/// Clean copies in address order, each with its checksum.
type Checksums = ArrayVec<(Key, u32), GROUP_BLOCKS>;

impl<P: Platform> Volumes<P> {
    pub fn start_verify(self: &Rc<Self>, volume: &Volume) {
        let Some(attached) = self.roster.find(volume).filter(|_| !volume.verifying.get()) else { return };
        volume.verifying.set(true);
        volume.drop_all_guesses();
        let (volumes, verified) = (Rc::clone(self), Rc::clone(&attached));
        self.context.spawn(&attached.tasks, async move {
            volumes.verify(&verified).await;
            if let Some(mut matcher) = Matcher::new(&volumes.context, &verified, Depth::Data) {
                matcher.pass(|| false).await;
            }
            verified.volume().verifying.set(false);
        });
    }

    async fn verify(&self, attached: &Attached<P>) {
        let (volume, mut buffer) = (attached.volume(), None);
        let end = volume.size_bytes() / BLOCK_BYTES_U64;
        let regions = self.find_clean_regions(attached, end, GROUP_BLOCKS as u64).await;
        let firsts =
            regions.marked().flat_map(|blocks| (blocks.start..blocks.end.min(end)).step_by(GROUP_BLOCKS));
        for (groups, first) in (1u64..).zip(firsts) {
            while buffer.is_none() && !attached.is_leaving() {
                buffer = self.context.platform.allocate(GROUP_BLOCKS * BLOCK_BYTES);
                self.context
                    .wait_for(self.context.now_ns() + RETRY_NS, || buffer.is_some() || attached.is_leaving())
                    .await;
            }
            let Some(buffer) = buffer.as_mut().filter(|_| !attached.is_leaving()) else { return };
            let blocks = GROUP_BLOCKS.min((end - first) as usize);
            let claim =
                self.context.claim(volume, BlockSet { first, mask: BlockMask::range(0..blocks) }).await;
            let copies = self.clean_copies(Key::new(volume.id, first), blocks);
            if !copies.is_empty() {
                self.verify_group(attached, &claim, &copies, buffer).await;
            }
            drop(claim);
            if groups.is_multiple_of(GROUPS_AT_ONCE) {
                yield_now().await;
            }
        }
    }

    /// The clean copies on the flash among `blocks` blocks from `first`. Staged copies are left out, since
    /// they were only just read from the disk.
    fn clean_copies(&self, first: Key, blocks: usize) -> Checksums {
        let keys = || (0..blocks).map(|at| first.plus(at));
        keys().for_each(|key| self.cache.index.prefetch(key));
        keys().filter_map(|key| self.cache.clean_checksum(key).map(|checksum| (key, checksum))).collect()
    }

    async fn verify_group(
        &self,
        attached: &Attached<P>,
        claim: &Claim<'_>,
        copies: &[(Key, u32)],
        buffer: &mut Buffer,
    ) {
        let counters = &attached.disk.counters;
        let dropped_before = counters.verify_dropped_blocks.get();
        if !self.compare(attached, claim, copies, buffer).await {
            for copy in copies.chunks(1) {
                if !self.compare(attached, claim, copy, buffer).await {
                    counters.verify_unreadable_blocks.add(1);
                }
            }
        }
        // Commit before the claim is released: the next writer will find no copy in the index and write the
        // disk without a commit, so the journal must not list one either. If this commit fails,
        // `journal_behind` makes every writer wait for the next.
        if counters.verify_dropped_blocks.get() != dropped_before {
            self.context.commit().await;
        }
    }

    /// Reads the disk range that spans `copies`, and drops the copies that differ from it. Returns false if
    /// the read failed.
    async fn compare(
        &self,
        attached: &Attached<P>,
        claim: &Claim<'_>,
        copies: &[(Key, u32)],
        buffer: &mut Buffer,
    ) -> bool {
        let (Some(&(first, _)), Some(&(last, _))) = (copies.first(), copies.last()) else { return true };
        let (disk, position) = (&attached.disk, |key: Key| (key.block() - first.block()) as usize);
        let bytes = (position(last) + 1) * BLOCK_BYTES;
        let busy = disk.busy(1);
        let (part, result) = disk
            .device
            .transfer(Transfer::Read, first.disk_offset(), buffer.take_front(bytes), 0..bytes)
            .await;
        drop(busy);
        let was_read = disk.was_read(result, bytes).is_ok();
        for &(key, checksum) in copies.iter().filter(|_| was_read) {
            disk.counters.verified_blocks.add(1);
            if crc32c(part.get(block_bytes(position(key), 1))) != checksum {
                self.cache.drop_copy(claim, key, Copies::Clean);
                disk.counters.verify_dropped_blocks.add(1);
            }
        }
        drop(part);
        buffer.reclaim();
        was_read
    }
}
