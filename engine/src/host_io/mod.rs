//! The paths of a host's requests. A request is cut into pieces of up to 64 blocks, served in turn.

mod around;
mod blocks;
mod buffered;
mod cutoff;
mod discard;
mod fill;
mod flush;
mod hit;
mod miss_cost;
mod modes;
mod partial;
mod payload;
mod piece;
mod read;
mod single;
mod write_back;
mod write_disk;

use std::rc::Rc;
use std::sync::Arc;

use blocks::Blocks;
use cutoff::{Cutoff, Stream};
use discard::{Discard, Steps};
use miss_cost::MissClock;
use modes::{Paths, WritePath};
use piece::{Piece, blocks_of};
pub use read::Lookup;
use single::Route;

use crate::basics::address::{BLOCK_BYTES_U64, Direction, Key};
use crate::basics::counters::VolumeCounters;
use crate::device::error::IoError;
use crate::device::platform::{Device, Extent, HostBuffer, Platform};
use crate::policy::prefetch::Read;
use crate::policy::sizing::Touch;
use crate::staging::{CacheChannel, VolumeIo};
use crate::tables::cache::{Cache, Copies};
use crate::tables::volume::Volume;

/// What [`VolumeChannel::plan_read`] found. It is valid only until the request is answered.
pub struct ReadPlan {
    offset: u64,
    stream: Stream,
    route: Route,
}

/// One I/O thread's entry point for the host requests of one volume.
pub struct VolumeChannel<P: Platform> {
    io: VolumeIo<P>,
    cutoff: Cutoff,
    miss_clock: MissClock,
    discard_steps: Steps,
}

impl<P: Platform> VolumeChannel<P> {
    /// Opens the volume on `channel`'s thread, with that thread's handle to its disk.
    pub fn new(channel: Rc<CacheChannel<P>>, volume: Arc<Volume>, disk: P::Device) -> Self {
        Self::with_mirror(channel, None, volume, disk)
    }

    /// The same for a volume that may have a mirror, with that thread's channel to the mirror's cache.
    ///
    /// # Panics
    /// If the volume was attached with a mirror, and `mirror` is no channel to that.
    pub fn with_mirror(
        channel: Rc<CacheChannel<P>>,
        mirror: Option<Rc<CacheChannel<P>>>,
        volume: Arc<Volume>,
        disk: P::Device,
    ) -> Self {
        Self {
            io: VolumeIo::new(channel, volume, Rc::new(disk)).with_mirror(mirror),
            cutoff: Cutoff::new(),
            miss_clock: MissClock::new(),
            discard_steps: Steps::default(),
        }
    }

    #[inline]
    fn cache(&self) -> &Cache {
        self.io.cache()
    }

    #[inline]
    fn volume(&self) -> &Volume {
        self.io.volume()
    }

    #[inline]
    fn counters(&self) -> &VolumeCounters {
        &self.io.disk.counters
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
        if self.volume().can_address(extent) { Ok(extent) } else { Err(IoError::OutOfRange) }
    }

    /// Notes a request, and finds out whether it continues a stream that is too long to cache.
    #[inline]
    fn stream_of(&self, extent: Extent, direction: Direction) -> Stream {
        match self.volume().sequential_cutoff_bytes() {
            0 => Stream::Cached,
            cutoff_bytes => self.cutoff.classify(extent, direction, cutoff_bytes, &self.volume().streams),
        }
    }

    /// Like [`Self::stream_of`], for a request that the cache cannot serve. It also finds the streams that are
    /// spread over threads, or out of order.
    #[inline]
    fn loose_stream_of(&self, extent: Extent, exact: Stream) -> Stream {
        let cutoff_bytes = self.volume().sequential_cutoff_bytes();
        let is_passed = || {
            cutoff_bytes != 0 && self.cutoff.is_loosely_passed(extent, cutoff_bytes, &self.volume().streams)
        };
        // It must see an exact stream too, or one request out of order would have the stream cached anew.
        if is_passed() || exact == Stream::Bypasses { Stream::Bypasses } else { exact }
    }

    #[inline]
    fn stream_of_write(&self, extent: Extent, path: WritePath) -> Stream {
        let exact = self.stream_of(extent, Direction::Write);
        if matches!(path, WritePath::Flash)
            && self.volume().log.is_log(extent.bytes, self.volume().sequential_cutoff_bytes())
        {
            Stream::Cached
        } else {
            self.loose_stream_of(extent, exact)
        }
    }

    /// Reads from `offset` into `host`.
    #[inline]
    pub async fn read(&self, offset: u64, host: &P::Host) -> Result<(), IoError> {
        self.run_read(&self.plan_read(Extent { offset, bytes: host.bytes() as u64 }), host).await
    }

    /// The part of a read that needs no device. Planning several reads in a row overlaps their CPU cache
    /// misses.
    #[inline(always)]
    pub fn plan_read(&self, extent: Extent) -> ReadPlan {
        if self.check(extent).is_err() {
            return ReadPlan { offset: extent.offset, stream: Stream::Cached, route: Route::General };
        }
        let (paths, stream) = (Paths::of(self.volume().mode()), self.stream_of(extent, Direction::Read));
        self.counters().reads.add(1);
        if self.volume().feed.on.get() {
            self.report_read(extent);
        }
        self.counters().read_blocks.add(blocks_of(extent));
        let caches = paths.fills_misses && stream != Stream::Bypasses;
        self.sample(extent, if caches { Touch::Read } else { Touch::ReadPast });
        let route = match self.plain_block(extent) {
            Some(key) if paths.reads == Copies::All => {
                self.route_single(key, paths.fills_misses && stream == Stream::Cached)
            }
            _ => Route::General,
        };
        if matches!(route, Route::Miss(_)) && self.loose_stream_of(extent, stream) == Stream::Bypasses {
            return ReadPlan { offset: extent.offset, stream: Stream::Bypasses, route: Route::General };
        }
        ReadPlan { offset: extent.offset, stream, route }
    }

    /// Reads into `host`, for which this volume channel has made `plan`.
    #[inline]
    pub async fn run_read(&self, plan: &ReadPlan, host: &P::Host) -> Result<(), IoError> {
        self.serve_read(plan, host).await.map(drop)
    }

    /// Like [`Self::run_read`], and says whether the read hit.
    #[inline]
    pub async fn serve_read(&self, plan: &ReadPlan, host: &P::Host) -> Result<Lookup, IoError> {
        match &plan.route {
            Route::Hit(hit) if self.read_hit(hit, host).await => return Ok(Lookup::Hit),
            &Route::Miss(key) => {
                if let Some(result) = self.read_miss(key, host).await {
                    return result.map(|()| Lookup::Miss);
                }
            }
            _ => {}
        }
        let extent = self.check(Extent { offset: plan.offset, bytes: host.bytes() as u64 })?;
        let (paths, mut lookup, mut disk_blocks) = (Paths::of(self.volume().mode()), Lookup::Hit, 0);
        for piece in Piece::cut(self.volume(), extent) {
            let mut blocks = Blocks::new(&self.io, piece, Some(host));
            if !piece.partial().is_empty() {
                blocks.take_edge_buffers().await;
            }
            lookup = lookup.max(self.read_piece(&mut blocks, paths, plan.stream).await?);
            disk_blocks += blocks.disk_blocks;
        }
        self.counters().reads_from_disk.add(disk_blocks.min(1));
        Ok(lookup)
    }

    /// Writes `host` at `offset`. With `fua`, the data survives power loss once this returns.
    #[inline]
    pub async fn write(&self, offset: u64, host: &P::Host, fua: bool) -> Result<(), IoError> {
        let extent = self.check(Extent { offset, bytes: host.bytes() as u64 })?;
        let paths = Paths::of(self.volume().mode());
        let stream = self.stream_of_write(extent, paths.write);
        self.counters().writes.add(1);
        self.counters().write_blocks.add(blocks_of(extent));
        self.sample(extent, if stream == Stream::Bypasses { Touch::WritePast } else { paths.write.touch() });
        if matches!(paths.write, WritePath::Flash)
            && stream == Stream::Cached
            && !fua
            && let Some(key) = self.plain_block(extent)
            && let Some(result) = self.write_back_single(key, host).await
        {
            return result;
        }
        let mut disk_blocks = 0;
        for piece in Piece::cut(self.volume(), extent) {
            let mut blocks = Blocks::new(&self.io, piece, Some(host));
            if !piece.partial().is_empty() {
                blocks.take_edge_buffers().await;
            }
            match paths.write {
                WritePath::Flash => self.write_back(&mut blocks, stream).await?,
                WritePath::Disk(refill) => self.write_through(&mut blocks, refill, stream).await?,
            }
            disk_blocks += blocks.disk_blocks;
        }
        self.counters().writes_to_disk.add(disk_blocks.min(1));
        if fua { self.flush().await } else { Ok(()) }
    }

    /// Deallocates a range in the cache, and on the disk if that can. It then reads as the disk has it.
    pub async fn unmap(&self, extent: Extent) -> Result<(), IoError> {
        let kind = if self.io.disk.device.can_unmap() { Discard::Unmap } else { Discard::Forget };
        self.discard(self.check(extent)?, kind).await
    }

    /// Zeroes a range.
    pub async fn write_zeroes(&self, extent: Extent) -> Result<(), IoError> {
        self.discard(self.check(extent)?, Discard::WriteZeroes).await
    }

    /// Shows a request to the estimate of the hit ratio at other sizes.
    #[inline]
    fn sample(&self, extent: Extent, touch: Touch) {
        let first = Key::new(self.volume().id, 0).bits() + extent.offset / BLOCK_BYTES_U64;
        if self.cache().samples.take(first..first + blocks_of(extent), touch) {
            self.cache().status.attention.set(true);
        }
    }

    /// Reports a read to the keeper's prefetcher.
    #[cold]
    fn report_read(&self, extent: Extent) {
        for piece in Piece::cut(self.volume(), extent) {
            let first = piece.first.block();
            let cached = piece.all() - self.io.absent(first..first + piece.blocks as u64);
            self.volume().feed.push(Read { extent: piece.extent(), cached });
        }
        self.cache().status.attention.set(true);
    }
}
