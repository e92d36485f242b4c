//! What the engine needs from its surroundings: devices, a clock, tasks and memory.
//!
//! The target implements these traits on SPDK, and the simulators on models. A value of each trait belongs to
//! one thread. The engine wakes a task only from the thread that runs it, and never drops a device operation
//! before it ends.

use std::future::Future;
use std::ops::Range;
use std::pin::Pin;

use uuid::Uuid;

use crate::basics::memory::Buffer;

/// A future that stays on one thread.
pub type Task = Pin<Box<dyn Future<Output = ()>>>;

/// The services that the engine needs on one thread.
pub trait Platform: 'static {
    /// The memory of a host's request.
    type Host: HostBuffer;
    /// This thread's handle to the flash or to a disk.
    type Device: Device<Host = Self::Host>;

    /// A monotonic clock, the same on every thread.
    fn now_ns(&self) -> u64;

    /// A clock that goes on across restarts, in microseconds. It may be wrong.
    fn calendar_us(&self) -> u64 {
        self.now_ns() / 1000
    }

    /// Runs `task` on this thread, starting after the caller returns. Never called for each I/O.
    fn spawn(&self, task: Task);

    /// Memory that devices can transfer, aligned to 4 KiB. Never called for each I/O.
    fn allocate(&self, bytes: usize) -> Option<Buffer>;

    /// Durably sets or clears a stale note, somewhere other than the flash. The note says that a disk was
    /// written while the flash could not record it. The platform reports it as [`DiskInfo::outran_cache`] at
    /// the next attach.
    fn note_outrun(&self, note: Uuid, outrun: bool) -> Task;

    /// Sets a stale note for the disk of this [`DiskInfo::identity`]. While that fails, the disk is not written. A
    /// platform that can tell of a failure implements this, and [`Self::note_outrun`] then only clears notes.
    fn set_stale_note(&self, _disk: &str, note: Uuid) -> Stored<()> {
        let noted = self.note_outrun(note, true);
        Box::pin(async {
            noted.await;
            Ok(())
        })
    }

    /// Looks up which cache had the disk of this [`DiskInfo::identity`] last. The record is kept somewhere
    /// other than the flash. A platform that keeps none cannot notice that a flash was replaced.
    fn read_holder(&self, _disk: &str) -> Stored<Option<Holder>> {
        Box::pin(async { Ok(None) })
    }

    /// Durably replaces that record.
    fn write_holder(&self, _disk: &str, _holder: Holder) -> Stored<()> {
        Box::pin(async { Ok(()) })
    }

    /// Looks up which mirror that record allows to take the disk over. [`Self::write_holder`] must clear that when it
    /// names another cache.
    fn read_standby(&self, _disk: &str) -> Stored<Option<Standby>> {
        Box::pin(async { Ok(None) })
    }

    /// Like [`Self::write_holder`], and replaces the standby in the same step. Without it no volume is mirrored.
    fn write_standby(&self, disk: &str, holder: Holder, standby: Option<Standby>) -> Stored<()> {
        match standby {
            Some(_) => Box::pin(async { Err("this platform keeps no record of mirrors".to_owned()) }),
            None => self.write_holder(disk, holder),
        }
    }

    /// Runs `work` on a thread that serves no I/O, beside this one. A load uses such threads to fill the index.
    /// The platform may drop it instead, and the load is then slower.
    fn spawn_thread(&self, _work: Box<dyn FnOnce() + Send>) {}

    /// Whether the machine has `bytes` to spare for a read buffer, without which a cache works too.
    fn can_spare(&self, _bytes: u64) -> Pin<Box<dyn Future<Output = bool>>> {
        Box::pin(std::future::ready(true))
    }

    /// The sizes that a simulation wants scaled down. Other platforms keep the default.
    fn halvings(&self) -> Halvings {
        Halvings::default()
    }
}

/// An access to the state folder. Its error is a message that names the file and the cause.
pub type Stored<T> = Pin<Box<dyn Future<Output = Result<T, String>>>>;

/// The cache that had a disk last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    /// The cache's random identity.
    pub cache_id: u64,
    /// Whether that cache may have data that the disk lacks.
    pub may_be_dirty: bool,
}

/// The mirror that has all of the dirty data of a disk's holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Standby {
    /// The mirror cache's identity.
    pub cache_id: u64,
    /// An image of its flash with a lower [`crate::Pairing::epoch`] is out of date.
    pub epoch: u64,
}

impl Standby {
    /// That cache, from this epoch on.
    pub const fn new(cache_id: u64, epoch: u64) -> Self {
        Self { cache_id, epoch }
    }
}

/// The memory of a host's request, which may be scattered.
pub trait HostBuffer: 'static {
    /// The request's length.
    fn bytes(&self) -> usize;

    /// Calls `visit` with each contiguous piece of `range`, in order. A simulation without data need not call
    /// it, if checksums are not verified.
    fn pieces(&self, range: Range<usize>, visit: impl FnMut(&[u8]));

    /// Like [`Self::pieces`], for writing.
    fn pieces_mut(&self, range: Range<usize>, visit: impl FnMut(&mut [u8]));

    /// The request is about to fail because the only copy of a block has a wrong checksum, which no retry mends.
    fn note_damage(&self) {}
}

/// A block device. Offsets and lengths are in bytes, and multiples of the device's block size.
///
/// An operation starts when its method is called, so several can be in flight before the first is awaited. If
/// the device's queue is full, the implementation must wait for room and not report an error.
pub trait Device: 'static {
    /// The memory of a host's request.
    type Host: HostBuffer;
    /// An operation that yields only success or failure.
    type Op: Future<Output = Result<(), DeviceError>> + Unpin;
    /// An operation that gives its buffer back, with the offset that it transferred at.
    type BufferOp: Future<Output = (Buffer, Result<u64, DeviceError>)> + Unpin;

    /// Reads into `range` of a host's memory.
    fn read_host(&self, offset: u64, host: &Self::Host, range: Range<usize>) -> Self::Op;

    /// Writes `range` of a host's memory.
    fn write_host(&self, offset: u64, host: &Self::Host, range: Range<usize>) -> Self::Op;

    /// Transfers `range` of `buffer`. A write or an append leaves the buffer's bytes untouched.
    fn transfer(&self, kind: Transfer, offset: u64, buffer: Buffer, range: Range<usize>) -> Self::BufferOp;

    /// Runs a command that carries no data.
    fn command(&self, command: Command) -> Self::Op;

    /// Whether it is a disk that is known to seek. Otherwise the engine measures that.
    fn is_known_to_seek(&self) -> bool {
        false
    }

    /// Whether it is a disk that takes [`Command::Unmap`]. Otherwise a host's unmap only drops the cache's copies.
    fn can_unmap(&self) -> bool {
        true
    }

    /// The reclaim units of a flash with Flexible Data Placement.
    fn reclaim_units(&self) -> Option<ReclaimUnits> {
        None
    }

    /// Like a [`Transfer::Write`], into the reclaim unit that a placement handle points to.
    fn write_placed(&self, _handle: u8, offset: u64, buffer: Buffer, range: Range<usize>) -> Self::BufferOp {
        self.transfer(Transfer::Write, offset, buffer, range)
    }

    /// Points a placement handle to an empty reclaim unit. It is only a hint, so it cannot fail.
    fn renew_unit(&self, _handle: u8) -> Task {
        Box::pin(async {})
    }
}

/// What an SSD with Flexible Data Placement (FDP) erases at once, and how many of those it can fill at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReclaimUnits {
    /// The size of each.
    pub unit_bytes: u64,
    /// The number of placement handles, which count from 0. Each points to one unit.
    pub handles: u8,
}

impl ReclaimUnits {
    /// Units of this size, behind so many handles.
    pub const fn new(unit_bytes: u64, handles: u8) -> Self {
        Self { unit_bytes, handles }
    }
}

/// The direction of a [`Device::transfer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// From the device.
    Read,
    /// To the device. Never sent to a zoned one.
    Write,
    /// To the zone that starts at the offset; the device picks the place. The layers below may repeat it,
    /// so whatever its result, copies of it may have landed in this zone or in any other.
    Append,
}

/// A device command without data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Makes every write that has completed durable. Succeeds on a device that cannot flush.
    Flush,
    /// Deallocates a range.
    Unmap(Extent),
    /// Zeroes a range.
    WriteZeroes(Extent),
    /// Empties the zone that starts at this offset.
    ResetZone(u64),
    /// Makes the zone that starts at this offset full, so that it is no longer active.
    FinishZone(u64),
}

/// How often some sizes are halved, so that a simulation with tiny drives reaches their limits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Halvings {
    /// The room in the index, up to 3 times.
    pub index: u8,
    /// The cleaner's batches, up to 12 times.
    pub cleaner_batch: u8,
    /// The part of a checkpoint that one commit writes, up to 10 times.
    pub checkpoint_step: u8,
}

/// A range of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Its first byte.
    pub offset: u64,
    /// Its length.
    pub bytes: u64,
}

/// Why a device operation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeviceError {
    /// The device reported an error.
    #[error("the device reported an error")]
    Failed,
    /// The device is gone, and every later operation fails too.
    #[error("the device was removed")]
    Removed,
}

/// What a cache device says about itself.
#[derive(Clone, Debug)]
pub struct FlashInfo {
    /// 512 or 4096.
    pub block_bytes: u32,
    /// The whole address space.
    pub size_bytes: u64,
    /// Whether a flush reaches the medium.
    pub can_flush: bool,
    /// Whether it takes [`Command::Unmap`].
    pub can_unmap: bool,
    /// The longest append, or the longest write of an ordinary device; `None` if not stated.
    pub max_write_bytes: Option<u64>,
    /// `None` for an ordinary device, on which the engine lays zones of its own.
    pub zoned: Option<ZonedInfo>,
}

/// The zones of a zoned device.
#[derive(Clone, Debug)]
pub struct ZonedInfo {
    /// The distance between the starts of two zones.
    pub zone_bytes: u64,
    /// The lower of the open and the active limit; `None` if there is neither.
    pub max_active_zones: Option<u32>,
    /// A report of every zone, in address order.
    pub zones: Vec<ZoneReport>,
}

/// One zone, as the device reports it.
#[derive(Clone, Copy, Debug)]
pub struct ZoneReport {
    /// How much of the zone can be written.
    pub capacity_bytes: u64,
    /// Its state.
    pub condition: ZoneCondition,
}

/// The state of a zone, as the device reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneCondition {
    /// Nothing is written.
    Empty,
    /// Open or closed.
    Active {
        /// The write pointer, from the zone's start.
        written_bytes: u64,
    },
    /// It takes no more writes. It may have been finished early.
    Full,
    /// It can only be read.
    ReadOnly,
    /// It cannot be used at all; also stands for a conventional zone.
    Offline,
}

/// What is known about a disk.
#[derive(Clone, Debug)]
pub struct DiskInfo {
    /// 512 or 4096.
    pub block_bytes: u32,
    /// Its size, which need not be a multiple of 4 KiB.
    pub size_bytes: u64,
    /// Tells this disk from every other, across reboots and renames. Shown in refusals.
    pub identity: String,
    /// A value that changes whenever the disk is written, where one exists.
    pub change_stamp: Option<u64>,
    /// Whether the flash is stale for this disk: the note that [`crate::Keeper::recorded_note`] names is set.
    pub outran_cache: bool,
}
