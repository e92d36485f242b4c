//! The paths of a host's requests. A request is cut into pieces of up to 64 blocks, served in turn.

mod blocks;
mod buffered;
mod cutoff;
mod discard;
mod hit;
mod miss_cost;
mod modes;
mod piece;
mod read;
mod read_ahead;
mod single;
mod streams;
mod throttle;
mod write_back;
mod write_disk;
mod write_out;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use blocks::Blocks;
use cutoff::Cutoff;
use miss_cost::MissClock;
use modes::{Paths, WritePath};
use piece::{Piece, blocks_of};
use single::Route;
pub(crate) use streams::Streams;

use crate::address::{BLOCK_BYTES_U64, Key};
use crate::cache::Cache;
use crate::claims::{BlockSet, Claim};
use crate::core::Core;
use crate::disk::Disk;
use crate::error::IoError;
use crate::platform::{Command, Extent, HostBuffer, Platform};
use crate::volume::Volume;

/// What [`Port::plan_read`] found. It holds only until the request is answered.
pub struct ReadPlan {
    offset: u64,
    bypass: bool,
    route: Route,
}

/// One I/O thread's way into a volume.
pub struct Port<P: Platform> {
    core: Rc<Core<P>>,
    disk: Disk<P::Device>,
    cutoff: Cutoff,
    miss_clock: MissClock,
    /// The pairs of the core's edge buffers that this volume holds.
    edge_pairs: Cell<usize>,
    writes_on_disk: Cell<u32>,
    writes_before_commit: Cell<u32>,
    /// When the throttle lets the next write go.
    next_write_ns: Cell<u64>,
    throttled_writers: Cell<u64>,
}

impl<P: Platform> Port<P> {
    /// Opens the volume on `core`'s thread, with that thread's handle to its disk.
    pub fn new(core: Rc<Core<P>>, volume: Arc<Volume>, disk: P::Device) -> Self {
        Self::sharing(core, volume, Rc::new(disk))
    }

    /// Like [`Self::new`], beside a keeper that has the same handle.
    pub(crate) fn sharing(core: Rc<Core<P>>, volume: Arc<Volume>, disk: Rc<P::Device>) -> Self {
        let counters = volume.counters_of(core.shared.number.into());
        Self {
            core,
            disk: Disk { device: disk, volume, counters },
            cutoff: Cutoff::new(),
            miss_clock: MissClock::new(),
            edge_pairs: Cell::new(0),
            writes_on_disk: Cell::new(0),
            writes_before_commit: Cell::new(0),
            next_write_ns: Cell::new(0),
            throttled_writers: Cell::new(0),
        }
    }

    #[inline]
    fn cache(&self) -> &Cache {
        &self.core.cache
    }

    #[inline]
    fn volume(&self) -> &Volume {
        &self.disk.volume
    }

    /// Starts loading the part of the index that a read at `offset` needs.
    #[inline]
    pub fn prefetch(&self, offset: u64) {
        if offset < self.volume().size_bytes() {
            self.cache().index.prefetch(Key::new(self.volume().id, offset / BLOCK_BYTES_U64));
        }
    }

    /// Like [`Self::prefetch`], for a write.
    #[inline]
    pub fn prefetch_for_write(&self, offset: u64) {
        self.prefetch(offset);
        self.volume().tables.claims.prefetch(offset / BLOCK_BYTES_U64);
    }

    #[inline]
    fn check(&self, extent: Extent) -> Result<Extent, IoError> {
        let aligned = (extent.offset | extent.bytes) & (self.volume().block_bytes - 1) == 0;
        let within =
            extent.offset.checked_add(extent.bytes).is_some_and(|end| end <= self.volume().size_bytes());
        if aligned && within { Ok(extent) } else { Err(IoError::OutOfRange) }
    }

    /// Whether a request continues a stream that is too long to cache.
    #[inline]
    fn bypasses(&self, extent: Extent, is_read: bool) -> bool {
        let cutoff_bytes = self.volume().sequential_cutoff_bytes();
        cutoff_bytes != 0 && self.cutoff.is_passed(extent, is_read, cutoff_bytes)
    }

    /// Reads from `offset` into `host`.
    #[inline]
    pub async fn read(&self, offset: u64, host: &P::Host) -> Result<(), IoError> {
        self.run_read(&self.plan_read(Extent { offset, bytes: host.bytes() as u64 }), host).await
    }

    /// The part of a read that needs no device. Planning several in a row overlaps their waits for memory.
    #[inline(always)]
    pub fn plan_read(&self, extent: Extent) -> ReadPlan {
        if self.check(extent).is_err() {
            return ReadPlan { offset: extent.offset, bypass: false, route: Route::General };
        }
        let (paths, bypass) = (Paths::of(self.volume().mode()), self.bypasses(extent, true));
        self.disk.counters.reads.add(1);
        if self.volume().feed.on.get() {
            self.report_read(extent);
        }
        self.disk.counters.read_blocks.add(blocks_of(extent));
        let route = match self.plain_block(extent) {
            Some(key) if paths.reads_clean => self.route_single(key, paths.fills_misses && !bypass),
            _ => Route::General,
        };
        ReadPlan { offset: extent.offset, bypass, route }
    }

    /// Reads into `host`, for which this port has made `plan`.
    #[inline]
    pub async fn run_read(&self, plan: &ReadPlan, host: &P::Host) -> Result<(), IoError> {
        match &plan.route {
            Route::Hit(hit) if self.read_hit(hit, host).await => return Ok(()),
            &Route::Miss(key) => {
                if let Some(result) = self.read_miss(key, host).await {
                    return result;
                }
            }
            _ => {}
        }
        let extent = self.check(Extent { offset: plan.offset, bytes: host.bytes() as u64 })?;
        let paths = Paths::of(self.volume().mode());
        for piece in Piece::cut(self.volume(), extent) {
            let mut blocks = Blocks::new(self, piece, Some(host));
            if piece.partial() != 0 {
                blocks.take_edge_buffers().await;
            }
            self.read_piece(&mut blocks, paths, plan.bypass).await?;
        }
        Ok(())
    }

    /// Writes `host` at `offset`. With `fua`, the data survives power loss once this returns.
    #[inline]
    pub async fn write(&self, offset: u64, host: &P::Host, fua: bool) -> Result<(), IoError> {
        let extent = self.check(Extent { offset, bytes: host.bytes() as u64 })?;
        let (paths, bypass) = (Paths::of(self.volume().mode()), self.bypasses(extent, false));
        self.disk.counters.writes.add(1);
        self.disk.counters.write_blocks.add(blocks_of(extent));
        if matches!(paths.write, WritePath::Flash)
            && !(bypass || fua)
            && let Some(key) = self.plain_block(extent)
            && let Some(result) = self.write_back_single(key, host).await
        {
            return result;
        }
        for piece in Piece::cut(self.volume(), extent) {
            let mut blocks = Blocks::new(self, piece, Some(host));
            if piece.partial() != 0 {
                blocks.take_edge_buffers().await;
            }
            match paths.write {
                WritePath::Flash => self.write_back(&mut blocks, bypass).await?,
                WritePath::Disk(refill) => self.write_through(&mut blocks, refill, bypass).await?,
            }
        }
        if fua { self.flush().await } else { Ok(()) }
    }

    /// Makes every write that has been acknowledged survive power loss.
    pub async fn flush(&self) -> Result<(), IoError> {
        if self.volume().buffer.in_use.get() {
            self.flush_buffer().await?;
        }
        // The commit flushes the flash, and tells the journal which blocks a load must find.
        let ticket = self.cache().status.ticket();
        let concerns_flash = self.volume().wrote_back.get() && !self.volume().outrun.get();
        if concerns_flash {
            self.cache().status.request_commit(ticket);
        }
        self.disk.flush_host_writes().await?;
        if concerns_flash {
            self.require(self.core.parking.committed(self.cache(), ticket).await)
        } else {
            Ok(())
        }
    }

    /// Deallocates a range, on the disk and in the cache.
    pub async fn unmap(&self, extent: Extent) -> Result<(), IoError> {
        self.discard(self.check(extent)?, Command::Unmap).await
    }

    /// Zeroes a range.
    pub async fn write_zeroes(&self, extent: Extent) -> Result<(), IoError> {
        self.discard(self.check(extent)?, Command::WriteZeroes).await
    }

    /// A request outlives a failed commit only if the volume has been set free of its cache.
    fn require(&self, committed: bool) -> Result<(), IoError> {
        if committed || self.volume().outrun.get() { Ok(()) } else { Err(IoError::FlashFailed) }
    }

    #[inline]
    fn claim(&self, set: BlockSet) -> impl Future<Output = Claim<'_>> {
        self.core.parking.claim(self.volume().id, &self.volume().tables.claims, set)
    }
}
