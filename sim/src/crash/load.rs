//! Host requests, each checked against the oracle.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use zcache_engine::{BLOCK_BYTES, Extent, IoError, Port};

use super::oracle::{Oracle, Outcome};
use crate::device::{Crash, Host, SharedDrive, SimPlatform};

/// What a host asks of a volume.
#[derive(Clone, Debug)]
pub enum Action {
    /// A read.
    Read(Extent),
    /// A write of bytes that name their disk, their sector and the write.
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

/// A disk and the legal values of the volume on it. Clones share them, also between threads.
#[derive(Clone)]
pub struct Checked {
    disk: SharedDrive,
    tag: u8,
    sector_bytes: u64,
    size_bytes: u64,
    oracle: Arc<Mutex<Oracle>>,
}

impl Checked {
    /// Fills `disk` with bytes that name their place. `tag` tells it from other disks.
    pub fn new(disk: &SharedDrive, tag: u8) -> Self {
        let mut drive = disk.lock();
        let (sector_bytes, size_bytes) = (u64::from(drive.shape().block_bytes), drive.shape().size_bytes);
        let data = pattern(tag, sector_bytes, Extent { offset: 0, bytes: size_bytes }, 0);
        drive.poke(0, &data);
        let oracle = Arc::new(Mutex::new(Oracle::new(sector_bytes as usize, &data)));
        Self { disk: disk.clone(), tag, sector_bytes, size_bytes, oracle }
    }

    fn oracle(&self) -> MutexGuard<'_, Oracle> {
        self.oracle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The whole disk.
    pub fn extent(&self) -> Extent {
        Extent { offset: 0, bytes: self.size_bytes }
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
        let span_bytes =
            self.size_bytes.min([4 * block_bytes, 24 * block_bytes, u64::MAX, u64::MAX][rng.usize(..4)]);
        let offset = if rng.u8(..32) == 0 { self.size_bytes - 1 } else { rng.u64(..span_bytes) };
        let offset = offset / unit_bytes * unit_bytes;
        Extent {
            offset,
            bytes: (rng.u64(1..=most_bytes / unit_bytes) * unit_bytes).min(self.size_bytes - offset),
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
        port: &Port<SimPlatform>,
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
        let data = self.disk.lock().peek(0, self.size_bytes as usize);
        let mut oracle = self.oracle();
        let began = oracle.begin_read();
        oracle.end_read(began, 0, &data).map_err(|cause| format!("{} on its own: {cause}", self.disk.name()))
    }

    /// Writes the disk directly and durably, while no volume is on it.
    pub fn write_directly(&self, extent: Extent) {
        let mut oracle = self.oracle();
        let data = pattern(self.tag, self.sector_bytes, extent, oracle.tick());
        let began = oracle.begin_write(extent.offset, &data);
        self.disk.lock().poke(extent.offset, &data);
        oracle.end_write(began, extent.offset, data.len(), Outcome::Durable);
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
