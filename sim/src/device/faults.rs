//! The faults that a drive can be told to show.

use std::ops::Range;

use fastrand::Rng;

use super::request::{Operation, Request};

/// What goes wrong on a drive. Rates are the chance for each operation, from 0 to 1.
///
/// A write, append, reset or finish that fails may still have taken effect, wholly or in part.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// Reads fail.
    pub read_rate: f32,
    /// Writes, appends and zeroing fail.
    pub write_rate: f32,
    /// Flushes fail, and make nothing durable.
    pub flush_rate: f32,
    /// Zone resets and unmaps fail.
    pub reset_rate: f32,
    /// Zone finishes fail.
    pub finish_rate: f32,
    /// Appends report an address outside their zone.
    pub bad_address_rate: f32,
    /// Appends are sent a second time, as SPDK's NVMe bdev does after an error: mostly to zone 0. The first
    /// try may have landed, wholly or in part. This does not apply to emulated zones.
    pub repeat_rate: f32,
    /// What a finish takes on top of its usual time.
    pub finish_delay_ns: u64,
    /// Everything but a read fails, and changes nothing.
    pub takes_no_writes: bool,
    /// Writes that touch this range of bytes always fail.
    pub unwritable: Option<Range<u64>>,
    /// Reads that touch this range of bytes always fail.
    pub unreadable: Option<Range<u64>>,
    /// Zones whose reset or finish always fails, by the offset at which they start.
    pub stuck_zones: Vec<u64>,
    /// The drive is gone.
    pub removed: bool,
}

/// What becomes of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Succeeds,
    /// It takes effect, but reports a wrong address.
    Misreports,
    /// It takes effect, perhaps in part, and reports an error.
    FailsLate,
    /// It reports an error and changes nothing.
    Fails,
}

impl Faults {
    pub(super) fn fate(&self, request: Request, rng: &mut Rng) -> Fate {
        let touches = |bad: &Option<Range<u64>>| {
            bad.as_ref()
                .is_some_and(|bad| bad.start < request.offset + request.bytes && request.offset < bad.end)
        };
        let stuck = self.stuck_zones.contains(&request.offset);
        let (certain, rate) = match request.operation {
            Operation::Read => (touches(&self.unreadable), self.read_rate),
            Operation::Write | Operation::WriteZeroes => (touches(&self.unwritable), self.write_rate),
            Operation::Append => (false, self.write_rate),
            Operation::Flush => (false, self.flush_rate),
            Operation::Unmap | Operation::Reset => (stuck, self.reset_rate),
            Operation::Finish => (stuck, self.finish_rate),
        };
        let mut strikes = |rate: f32| rate > 0.0 && rng.f32() < rate;
        if certain || self.removed || (self.takes_no_writes && request.operation != Operation::Read) {
            Fate::Fails
        } else if strikes(rate) {
            if strikes(0.5) { Fate::FailsLate } else { Fate::Fails }
        } else if request.operation == Operation::Append && strikes(self.bad_address_rate) {
            Fate::Misreports
        } else {
            Fate::Succeeds
        }
    }
}
