//! One thread's write access to a volume: dirty writes to the flash, and changes of the disk.
//!
//! Hosts' requests use it through their `VolumeChannel`. The keeper has its own, for the write buffer and
//! for prefetch.

mod claim_line;
mod dirty;
mod disk_change;
mod disk_queue;
mod partial_copy;
mod throttle;

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use claim_line::ClaimLine;
pub(crate) use dirty::Grouping;
pub(crate) use disk_change::{Leftovers, WritableDisk};

use super::{CacheChannel, EDGE_SETS};
use crate::basics::address::{BLOCK_BYTES_U64, Key};
use crate::basics::bits::BlockMask;
use crate::basics::memory::Buffer;
use crate::device::error::IoError;
use crate::device::platform::Platform;
use crate::tables::cache::Cache;
use crate::tables::claims::{BlockSet, Claim};
use crate::tables::disk::Disk;
use crate::tables::volume::Volume;

pub(crate) struct VolumeIo<P: Platform> {
    pub channel: Rc<CacheChannel<P>>,
    pub disk: Disk<P::Device>,
    /// The sets of the channel's edge buffers, and its late buffers, that this volume holds.
    edge_sets: Cell<usize>,
    late_buffers: Cell<usize>,
    writes_on_disk: Cell<u32>,
    writes_before_commit: Cell<u32>,
    throttled_writers: Cell<u64>,
    claim_line: ClaimLine,
}

impl<P: Platform> VolumeIo<P> {
    pub fn new(channel: Rc<CacheChannel<P>>, volume: Arc<Volume>, device: Rc<P::Device>) -> Self {
        let counters = volume.counters_of(channel.shared.number.into());
        Self {
            channel,
            disk: Disk { device, volume, counters },
            edge_sets: Cell::new(0),
            late_buffers: Cell::new(0),
            writes_on_disk: Cell::new(0),
            writes_before_commit: Cell::new(0),
            throttled_writers: Cell::new(0),
            claim_line: ClaimLine::default(),
        }
    }

    #[inline]
    pub fn cache(&self) -> &Cache {
        &self.channel.cache
    }

    #[inline]
    pub fn volume(&self) -> &Volume {
        &self.disk.volume
    }

    /// Waits for the claim on some blocks. The caller must hold no other.
    #[inline]
    pub fn claim(&self, set: BlockSet) -> impl Future<Output = Claim<'_>> {
        self.channel.parking.claim(self.volume().id, &self.volume().tables.claims, set)
    }

    /// Turns a failed commit into an error, unless the flash is marked stale for this volume, which then
    /// needs no journal.
    pub fn require(&self, committed: bool) -> Result<(), IoError> {
        if committed || self.volume().flash_is_stale.get() { Ok(()) } else { Err(IoError::FlashFailed) }
    }

    /// Those of up to 64 `blocks` that could be cached, and are not.
    pub fn absent(&self, blocks: Range<u64>) -> BlockMask {
        let (volume, first) = (self.volume(), blocks.start);
        let within = first..blocks.end.min(volume.size_bytes() / BLOCK_BYTES_U64);
        let absent = within.filter(|&block| self.cache().index.get(Key::new(volume.id, block)).is_none());
        absent.map(|block| (block - first) as usize).collect()
    }

    /// Waits for three buffers of one block each.
    pub async fn take_edge_set(&self) -> [Buffer; 3] {
        // One volume may hold only two thirds of the buffers, so that a hung disk does not block the others.
        let take = || {
            (self.edge_sets.get() < EDGE_SETS * 2 / 3)
                .then(|| self.channel.edge_buffers.borrow_mut().pop())?
        };
        let set = self.channel.parking.until(take).await;
        self.edge_sets.update(|sets| sets + 1);
        set
    }

    pub fn return_edge_set(&self, set: [Buffer; 3]) {
        self.channel.edge_buffers.borrow_mut().push(set);
        self.edge_sets.update(|sets| sets - 1);
        self.channel.parking.notify();
    }
}
