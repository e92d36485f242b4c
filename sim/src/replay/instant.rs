//! A platform whose devices hold no data and complete at once, with its tasks on one thread.

use std::cell::{RefCell, RefMut};
use std::future::{Ready, ready};
use std::ops::Range;
use std::rc::Rc;

use uuid::Uuid;
use zcache_engine::{Buffer, Command, Device, DeviceError, Platform, Task, Transfer};
use zcache_hdd::Kind;

use super::seek::Arm;
use crate::dataless::{NoData, Thread, ZoneMetadata};

#[derive(Default)]
struct Zone {
    written_bytes: u64,
    metadata: ZoneMetadata,
}

/// A disk, or a zoned flash that keeps only its write pointers and its metadata.
#[derive(Clone, Default)]
pub(super) struct Null {
    zone_bytes: u64,
    zones: Rc<[RefCell<Zone>]>,
    /// For a disk: the model that adds up its busy time, and whether this handle serves host requests.
    arm: Option<(Rc<Arm>, bool)>,
}

impl Null {
    pub fn zoned(zones: u64, zone_bytes: u64) -> Self {
        Self { zone_bytes, zones: (0..zones).map(|_| RefCell::default()).collect(), arm: None }
    }

    pub fn disk(arm: &Rc<Arm>, for_host: bool) -> Self {
        Self { arm: Some((Rc::clone(arm), for_host)), ..Self::default() }
    }

    fn time(&self, kind: Kind, offset: u64, bytes: usize) {
        if let Some((arm, for_host)) = &self.arm {
            arm.serve(kind, offset..offset + bytes as u64, *for_host);
        }
    }

    fn zone(&self, offset: u64) -> RefMut<'_, Zone> {
        self.zones[(offset / self.zone_bytes) as usize].borrow_mut()
    }
}

impl Device for Null {
    type Host = NoData;
    type Op = Ready<Result<(), DeviceError>>;
    type BufferOp = Ready<(Buffer, Result<u64, DeviceError>)>;

    fn read_host(&self, offset: u64, _: &NoData, range: Range<usize>) -> Self::Op {
        self.time(Kind::Read, offset, range.len());
        ready(Ok(()))
    }

    fn write_host(&self, offset: u64, _: &NoData, range: Range<usize>) -> Self::Op {
        self.time(Kind::Write, offset, range.len());
        ready(Ok(()))
    }

    fn transfer(
        &self,
        kind: Transfer,
        offset: u64,
        mut buffer: Buffer,
        range: Range<usize>,
    ) -> Self::BufferOp {
        if self.arm.is_some() {
            self.time(if kind == Transfer::Read { Kind::Read } else { Kind::Write }, offset, range.len());
            return ready((buffer, Ok(offset)));
        }
        let mut zone = self.zone(offset);
        if kind == Transfer::Read {
            zone.metadata.read(offset % self.zone_bytes, buffer.get_mut(range));
            return ready((buffer, Ok(offset)));
        }
        let (start, blocks) = (zone.written_bytes, buffer.get(range));
        zone.written_bytes += blocks.len() as u64;
        // The cache is never loaded again.
        if !ZoneMetadata::is_journal(blocks) {
            zone.metadata.append(start, blocks);
        }
        let fits = zone.written_bytes <= self.zone_bytes;
        ready((buffer, if fits { Ok(offset + start) } else { Err(DeviceError::Failed) }))
    }

    fn command(&self, command: Command) -> Self::Op {
        match command {
            Command::ResetZone(offset) => *self.zone(offset) = Zone::default(),
            Command::FinishZone(offset) => self.zone(offset).written_bytes = self.zone_bytes,
            Command::Flush => self.time(Kind::Flush, 0, 0),
            Command::Unmap(_) | Command::WriteZeroes(_) => {}
        }
        ready(Ok(()))
    }

    fn is_known_to_seek(&self) -> bool {
        self.arm.is_some()
    }
}

#[derive(Clone, Default)]
pub(super) struct Instant(pub Rc<Thread>);

impl Platform for Instant {
    type Host = NoData;
    type Device = Null;

    fn now_ns(&self) -> u64 {
        self.0.now_ns.get()
    }

    fn spawn(&self, task: Task) {
        self.0.spawn(task);
    }

    fn allocate(&self, bytes: usize) -> Option<Buffer> {
        Some(Buffer::on_heap(bytes))
    }

    fn note_outrun(&self, _: Uuid, _: bool) -> Task {
        Box::pin(ready(()))
    }
}
