//! Host requests, each checked against the oracle.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use zcache_engine::{BLOCK_BYTES, Extent, IoError, VolumeChannel};

use super::oracle::{Oracle, Outcome};
use crate::device::{Crash, Host, SharedDrive, SimPlatform};

/// What a host asks of a volume.
#[derive(Clone, Debug)]
pub enum Action {
    /// A read.
    Read(Extent),
    /// A write of a pattern that identifies the disk, the sector and the request.
    Write {
        /// Where.
        extent: Extent,
        /// Whether it must be durable when it ends.
        fua: bool,
    },
    /// A write of these bytes at this offset.
    WriteBytes(u64, Vec<u8>),
    /// An unmap.
    Unmap(Extent),
    /// A write of zeroes.
    WriteZeroes(Extent),
    /// A flush.
    Flush,
}

/// A disk, and the oracle of the values that its volume may return. Clones share both, also between threads.
#[derive(Clone)]
pub struct Checked {
    disk: SharedDrive,
    tag: u8,
    sector_bytes: u64,
    oracle: Arc<Mutex<Oracle>>,
}

impl Checked {
    /// Fills `disk` with a pattern that identifies each sector. `tag` distinguishes it from other disks.
    pub fn new(disk: &SharedDrive, tag: u8) -> Self {
        let size_bytes = disk.lock().shape().size_bytes;
        Self::in_regions(disk, tag, &[Extent { offset: 0, bytes: size_bytes }])
    }

    /// Like [`Self::new`], for a large disk of which hosts use only some regions. The first starts at 0.
    pub fn in_regions(disk: &SharedDrive, tag: u8, regions: &[Extent]) -> Self {
        let mut drive = disk.lock();
        let sector_bytes = u64::from(drive.shape().block_bytes);
        let mut oracle = Oracle::new(sector_bytes as usize, &[]);
        for &region in regions {
            let data = pattern(tag, sector_bytes, region, 0);
            drive.poke(region.offset, &data);
            oracle.add(region.offset, &data);
        }
        Self { disk: disk.clone(), tag, sector_bytes, oracle: Arc::new(Mutex::new(oracle)) }
    }

    fn oracle(&self) -> MutexGuard<'_, Oracle> {
        self.oracle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The whole disk, or its first region.
    pub fn extent(&self) -> Extent {
        self.regions()[0]
    }

    /// The parts of the disk that hosts use.
    pub fn regions(&self) -> Vec<Extent> {
        self.oracle().extents()
    }

    /// Makes the disk longer by some sectors of zeroes, and returns its new size.
    pub fn grow(&self, sectors: u64) -> u64 {
        let (before_bytes, added_bytes) = (self.disk.lock().shape().size_bytes, sectors * self.sector_bytes);
        self.disk.lock().grow(before_bytes + added_bytes);
        self.oracle().add(before_bytes, &vec![0; added_bytes as usize]);
        before_bytes + added_bytes
    }

    /// A random range. Many fall on the same few blocks, so that requests overlap.
    pub fn random_extent(&self, rng: &mut Rng) -> Extent {
        let block_bytes = BLOCK_BYTES as u64;
        let unit_bytes = if rng.u8(..3) == 0 { self.sector_bytes } else { block_bytes };
        let most_bytes = match rng.u8(..64) {
            0 => 80 * block_bytes,
            1..8 => 12 * block_bytes,
            8..32 => 3 * block_bytes,
            _ => block_bytes,
        };
        let regions = self.regions();
        let Extent { offset: start, bytes: size_bytes } = regions[rng.usize(..regions.len())];
        let span_bytes =
            size_bytes.min([4 * block_bytes, 24 * block_bytes, u64::MAX, u64::MAX][rng.usize(..4)]);
        let offset = if rng.u8(..32) == 0 { size_bytes - 1 } else { rng.u64(..span_bytes) };
        let offset = offset / unit_bytes * unit_bytes;
        Extent {
            offset: start + offset,
            bytes: (rng.u64(1..=most_bytes / unit_bytes) * unit_bytes).min(size_bytes - offset),
        }
    }

    /// A random request, which is a read in `read_percent` of cases.
    pub fn random_action(&self, rng: &mut Rng, read_percent: u8) -> Action {
        let extent = self.random_extent(rng);
        match rng.u8(..32) {
            _ if rng.u8(..100) < read_percent => Action::Read(extent),
            0 => Action::Unmap(extent),
            1 => Action::WriteZeroes(extent),
            2..6 => Action::Flush,
            choice => Action::Write { extent, fua: choice < 10 },
        }
    }

    /// Carries out `action` on the calling core. Wrong data fails the process.
    pub async fn run(
        &self,
        platform: &SimPlatform,
        port: &VolumeChannel<SimPlatform>,
        action: Action,
        piece_bytes: usize,
    ) -> Result<(), IoError> {
        let zeros = |extent: Extent| vec![0; extent.bytes as usize];
        let number = self.oracle().tick();
        let note = |event: std::fmt::Arguments| {
            let (now_ns, core, disk) = (platform.executor.now_ns(), platform.core, self.disk.name());
            log::debug!("{now_ns} ns: core {core}, {disk}, request {number:x}: {event}");
        };
        match &action {
            Action::WriteBytes(offset, data) => {
                note(format_args!("write of {} given bytes at {offset}", data.len()))
            }
            action => note(format_args!("{action:?}")),
        }
        let (offset, data, outcome) = match &action {
            Action::Read(extent) => {
                let host = Host::scattered(vec![0xEE; extent.bytes as usize], piece_bytes);
                let began = self.oracle().begin_read();
                port.prefetch(extent.offset);
                let result = port.read(extent.offset, &host).await;
                note(format_args!("{result:?}"));
                let data = &host.data()[..if result.is_ok() { extent.bytes as usize } else { 0 }];
                if let Err(cause) = self.oracle().end_read(began, extent.offset, data) {
                    platform.executor.fail(format!("a read of the volume on {}: {cause}", self.disk.name()));
                }
                return result;
            }
            Action::Flush => {
                let result = port.flush().await;
                note(format_args!("{result:?}"));
                return result.map(|()| self.oracle().end_flush(number));
            }
            Action::Write { extent, fua } => {
                let outcome = if *fua { Outcome::Durable } else { Outcome::Acknowledged };
                (extent.offset, pattern(self.tag, self.sector_bytes, *extent, number), outcome)
            }
            Action::WriteBytes(offset, data) => (*offset, data.clone(), Outcome::Acknowledged),
            Action::Unmap(extent) => (extent.offset, zeros(*extent), Outcome::Advised),
            Action::WriteZeroes(extent) => (extent.offset, zeros(*extent), Outcome::Acknowledged),
        };
        let (began, bytes) = (self.oracle().begin_write(offset, &data), data.len());
        let blocks =
            offset.next_multiple_of(BLOCK_BYTES as u64)..(offset + bytes as u64) & !(BLOCK_BYTES as u64 - 1);
        if outcome == Outcome::Advised && !self.disk.lock().shape().can_unmap && !blocks.is_empty() {
            self.oracle().revive_past(began, blocks.start, (blocks.end - blocks.start) as usize);
        }
        let host = Host::scattered(data, piece_bytes);
        let result = match action {
            Action::Unmap(extent) => port.unmap(extent).await,
            Action::WriteZeroes(extent) => port.write_zeroes(extent).await,
            _ => port.write(offset, &host, outcome == Outcome::Durable).await,
        };
        note(format_args!("{result:?}"));
        // The host reuses its memory as soon as the request has ended.
        host.data_mut().fill(0xDD);
        self.oracle().end_write(began, offset, bytes, if result.is_ok() { outcome } else { Outcome::Failed });
        result
    }

    /// Checks that the disk alone holds the volume's data.
    pub fn check_disk(&self) -> Result<(), String> {
        self.regions().into_iter().try_for_each(|Extent { offset, bytes }| {
            let data = self.disk.lock().peek(offset, bytes as usize);
            let mut oracle = self.oracle();
            let began = oracle.begin_read();
            oracle
                .end_read(began, offset, &data)
                .map_err(|cause| format!("{} on its own: {cause}", self.disk.name()))
        })
    }

    /// Writes the disk directly and durably, while no volume is on it.
    pub fn write_directly(&self, extent: Extent) {
        let request = self.oracle().tick();
        self.write_bytes_directly(extent.offset, &pattern(self.tag, self.sector_bytes, extent, request));
    }

    /// Like [`Self::write_directly`], with these bytes.
    pub fn write_bytes_directly(&self, offset: u64, data: &[u8]) {
        self.disk.lock().poke(offset, data);
        self.note_write(offset, data, Outcome::Durable);
    }

    fn note_write(&self, offset: u64, data: &[u8], outcome: Outcome) {
        let mut oracle = self.oracle();
        let began = oracle.begin_write(offset, data);
        oracle.end_write(began, offset, data.len(), outcome);
    }

    fn note_disk(&self, outcome: Outcome) {
        self.disk.lock().drain_cache();
        for Extent { offset, bytes } in self.regions() {
            let data = self.disk.lock().peek(offset, bytes as usize);
            self.note_write(offset, &data, outcome);
        }
    }

    /// Notes that the operator starts to give up the dirty data, so that reads may now return the disk's data
    /// too.
    pub fn begin_giving_up(&self) {
        self.note_disk(Outcome::Advised);
    }

    /// Notes that the dirty data is given up: the volume holds what the disk does, and nothing else.
    pub fn end_giving_up(&self) {
        self.note_disk(Outcome::Durable);
    }

    /// Runs `work`, whose reads may return older data, as after a salvage. That data then becomes the
    /// expected data. Returns the number of blocks that went back to older data.
    pub fn salvage<E>(&self, work: impl FnOnce() -> Result<(), E>) -> Result<u64, E> {
        self.disk.lock().drain_cache();
        self.oracle().salvaged_blocks = Some(BTreeSet::new());
        let result = work();
        let blocks = self.oracle().salvaged_blocks.take().map_or(0, |blocks| blocks.len() as u64);
        result.map(|()| blocks)
    }

    /// Notes that all that was acknowledged is durable.
    pub fn flushed(&self) {
        let mut oracle = self.oracle();
        let now = oracle.tick();
        oracle.end_flush(now);
    }

    /// Notes that what was not flushed may be lost, as it is with a write buffer.
    pub fn lose_unflushed(&self) {
        self.oracle().lose_unflushed();
    }

    /// Notes the end of a process.
    pub fn crash(&self, crash: Crash) {
        self.oracle().crash(crash == Crash::PowerLoss);
    }
}

/// Each sector repeats one word: the disk's tag, the sector's number and the request's number.
fn pattern(tag: u8, sector_bytes: u64, extent: Extent, request: u64) -> Vec<u8> {
    let mut data = vec![0; extent.bytes as usize];
    for (sector, bytes) in (extent.offset / sector_bytes..).zip(data.chunks_mut(sector_bytes as usize)) {
        let word = (0xA0 + u64::from(tag)) << 56 | sector << 32 | request;
        bytes.as_chunks_mut().0.fill(word.to_le_bytes());
    }
    data
}
