//! One thread's write access to a volume: dirty writes to the flash, and changes of the disk.
//!
//! Hosts' requests use it through their `VolumeChannel`. The keeper has its own, for the write buffer and
//! for prefetch.

mod claim_line;
mod dirty;
mod dirty_copy;
mod disk_change;
mod disk_queue;
mod mirrored;
mod partial_copy;
mod throttle;

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use claim_line::ClaimLine;
pub(crate) use dirty::Grouping;
pub(crate) use disk_change::{Leftovers, WritableDisk};
pub(crate) use mirrored::MirrorCommit;

use super::{CacheChannel, EDGE_SETS};
use crate::basics::address::{BLOCK_BYTES_U64, Key};
use crate::basics::bits::BlockMask;
use crate::basics::memory::Buffer;
use crate::device::error::IoError;
use crate::device::platform::Platform;
use crate::tables::cache::Cache;
use crate::tables::claims::{BlockSet, Claim, WideClaim};
use crate::tables::disk::Disk;
use crate::tables::link::Side;
use crate::tables::volume::Volume;

const WIDE_RETRY_NS: u64 = 50_000;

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
    /// The same access to the volume's twin.
    twin: Option<Box<Self>>,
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
            twin: None,
        }
    }

    /// The same for a volume that may have a mirror, with this thread's channel to that cache.
    pub fn with_mirror(mut self, mirror: Option<Rc<CacheChannel<P>>>) -> Self {
        self.twin = self.volume().twin.as_ref().map(|twin| {
            let channel = mirror.filter(|channel| Arc::ptr_eq(&channel.cache, &twin.cache));
            let channel = channel.expect("a mirrored volume is opened with a channel to its mirror");
            Box::new(Self::new(channel, Arc::clone(&twin.volume), Rc::clone(&self.disk.device)))
        });
        self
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

    /// Turns a failed commit into an error, unless the volume can go on without its flash.
    pub async fn require(&self, committed: bool) -> Result<(), IoError> {
        let goes_on = committed || self.volume().has_left_flash() || self.do_without(Side::Home).await;
        if goes_on { Ok(()) } else { Err(IoError::FlashFailed) }
    }

    /// Waits until a range of any length is claimed.
    pub async fn claim_wide(&self, blocks: Range<u64>) -> WideClaim<'_> {
        let pause = || self.channel.sleep_until(self.channel.now_ns() + WIDE_RETRY_NS);
        let mut claim = loop {
            match self.volume().tables.claims.try_wide(blocks.clone()) {
                Some(claim) => break claim,
                None => pause().await,
            }
        };
        while !claim.is_exclusive() {
            pause().await;
        }
        claim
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
