//! Compares a volume's clean copies with its disk, and drops those that differ.
//!
//! It walks the disk in address order with one read in flight, so hosts keep most of the disk's time. The
//! flash is not read: the checksums in memory stand for the copies. Each group of blocks is claimed from
//! its lookup until its outdated copies are durably gone, so no write can come between.

use std::sync::atomic::Ordering::Acquire;

use arrayvec::ArrayVec;

use super::Keeper;
use super::attach::Attached;
use super::state::State;
use crate::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, block_bytes};
use crate::bits::mask;
use crate::claims::BlockSet;
use crate::cpu::crc32c;
use crate::index::Location;
use crate::memory::Buffer;
use crate::platform::{Device, Platform, Transfer};
use crate::volume::Volume;
use crate::wait::yield_now;

const GROUP_BLOCKS: usize = 64;
/// The groups that are looked up between two turns of the thread's other work.
const GROUPS_AT_ONCE: u64 = 8;
/// The pause before asking again for a buffer.
const RETRY_NS: u64 = 1_000_000_000;

/// Clean copies in address order, each with its checksum.
type Copies = ArrayVec<(Key, u32), GROUP_BLOCKS>;

impl<P: Platform> Keeper<P> {
    /// Starts comparing the volume's clean copies with its disk, unless that is under way. Its statistics
    /// show the progress.
    pub fn start_verify(&self, volume: &Volume) {
        let Some(attached) = self.0.find(volume).filter(|_| !volume.verifying.get()) else { return };
        volume.verifying.set(true);
        self.0.spawn(&attached.tasks.clone(), async move |state| {
            state.verify(&attached).await;
            attached.volume().verifying.set(false);
        });
    }
}

impl<P: Platform> State<P> {
    async fn verify(&self, attached: &Attached<P>) {
        let (volume, mut buffer) = (attached.volume(), None);
        let end = volume.size_bytes() / BLOCK_BYTES_U64;
        for (groups, first) in (1u64..).zip((0..end).step_by(GROUP_BLOCKS)) {
            while buffer.is_none() && !attached.leaving.get() {
                buffer = self.platform.allocate(GROUP_BLOCKS * BLOCK_BYTES);
                self.wait_for(self.now_ns() + RETRY_NS, || buffer.is_some() || attached.leaving.get()).await;
            }
            let Some(buffer) = buffer.as_mut().filter(|_| !attached.leaving.get()) else { return };
            let blocks = GROUP_BLOCKS.min((end - first) as usize);
            let claim = self.claim(volume, BlockSet { first, mask: mask(0..blocks) }).await;
            let copies = self.clean_copies(Key::new(volume.id, first), blocks);
            if !copies.is_empty() {
                self.verify_group(attached, &copies, buffer).await;
            }
            drop(claim);
            if groups.is_multiple_of(GROUPS_AT_ONCE) {
                yield_now().await;
            }
        }
    }

    /// A staged copy is left out, as it came from the disk only just now.
    fn clean_copies(&self, first: Key, blocks: usize) -> Copies {
        let keys = || (0..blocks).map(|at| first.plus(at));
        keys().for_each(|key| self.cache.index.prefetch(key));
        keys().filter_map(|key| self.clean_checksum(key).map(|checksum| (key, checksum))).collect()
    }

    /// The checksum of the key's copy, if that is clean and on the flash.
    pub(super) fn clean_checksum(&self, key: Key) -> Option<u32> {
        let Location::Flash { place, dirty: false } = self.cache.index.get(key)?.location else {
            return None;
        };
        let checksum = self.cache.checksum(place.block).load(Acquire);
        (self.cache.index.generation(place.block.zone) == place.generation).then_some(checksum)
    }

    async fn verify_group(&self, attached: &Attached<P>, copies: &[(Key, u32)], buffer: &mut Buffer) {
        let counters = &attached.disk.counters;
        let dropped_before = counters.verify_dropped_blocks.get();
        if !self.compare(attached, copies, buffer).await {
            for copy in copies.chunks(1) {
                if !self.compare(attached, copy, buffer).await {
                    counters.verify_unreadable_blocks.add(1);
                }
            }
        }
        // The next writer will see no copy, so the journal must not have one either. If the commit fails,
        // every writer waits for the next.
        if counters.verify_dropped_blocks.get() != dropped_before {
            self.commit().await;
        }
    }

    /// Reads from the first of the copies to the last, and drops those that differ. Returns false if the
    /// read failed.
    async fn compare(&self, attached: &Attached<P>, copies: &[(Key, u32)], buffer: &mut Buffer) -> bool {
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
                self.cache.drop_copy(key, |_| true);
                disk.counters.verify_dropped_blocks.add(1);
            }
        }
        drop(part);
        buffer.reclaim();
        was_read
    }
}
