//! A platform whose devices hold no data and complete at once, with its tasks on one thread.

use std::cell::Cell;
use std::future::{Ready, ready};
use std::ops::Range;
use std::rc::Rc;

use uuid::Uuid;
use zcache_engine::{Buffer, Command, Device, DeviceError, Platform, Task, Transfer};

use super::seek::Arm;
use crate::dataless::{NoData, Thread};

/// A disk, or a zoned flash that keeps only its write pointers.
#[derive(Clone, Default)]
pub(super) struct Null {
    zone_bytes: u64,
    written_bytes: Rc<[Cell<u64>]>,
    /// For a disk: the model that adds up its busy time, and whether this handle serves host requests.
    arm: Option<(Rc<Arm>, bool)>,
}

impl Null {
    pub fn zoned(zones: u64, zone_bytes: u64) -> Self {
        Self { zone_bytes, written_bytes: (0..zones).map(|_| Cell::new(0)).collect(), arm: None }
    }

    pub fn disk(arm: &Rc<Arm>, for_host: bool) -> Self {
        Self { arm: Some((Rc::clone(arm), for_host)), ..Self::default() }
    }

    fn time(&self, offset: u64, range: &Range<usize>) {
        if let Some((arm, for_host)) = &self.arm {
            arm.transfer(offset, range.len() as u64, *for_host);
        }
    }

    fn zone(&self, offset: u64) -> &Cell<u64> {
        &self.written_bytes[(offset / self.zone_bytes) as usize]
    }
}

impl Device for Null {
    type Host = NoData;
    type Op = Ready<Result<(), DeviceError>>;
    type BufferOp = Ready<(Buffer, Result<u64, DeviceError>)>;

    fn read_host(&self, offset: u64, _: &NoData, range: Range<usize>) -> Self::Op {
        self.time(offset, &range);
        ready(Ok(()))
    }

    fn write_host(&self, offset: u64, _: &NoData, range: Range<usize>) -> Self::Op {
        self.time(offset, &range);
        ready(Ok(()))
    }

    fn transfer(&self, kind: Transfer, offset: u64, buffer: Buffer, range: Range<usize>) -> Self::BufferOp {
        if kind != Transfer::Append {
            self.time(offset, &range);
            return ready((buffer, Ok(offset)));
        }
        let zone = self.zone(offset);
        let start = zone.replace(zone.get() + range.len() as u64);
        ready((
            buffer,
            if zone.get() <= self.zone_bytes { Ok(offset + start) } else { Err(DeviceError::Failed) },
        ))
    }

    fn command(&self, command: Command) -> Self::Op {
        match command {
            Command::ResetZone(offset) => self.zone(offset).set(0),
            Command::FinishZone(offset) => self.zone(offset).set(self.zone_bytes),
            Command::Flush | Command::Unmap(_) | Command::WriteZeroes(_) => {}
        }
        ready(Ok(()))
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
