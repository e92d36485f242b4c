//! The time that a hard disk works for a trace, by the model of the emulated disk. The requests come one at a time.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use zcache_hdd::{Drive, Kind};

/// The distance of a full seek.
const STROKE_BYTES: u64 = 2 << 40;
/// The time between an answer and a host's next request, in which the drive reads ahead.
const PAUSE_NS: u64 = 300_000;

/// One disk, on a clock of its own.
pub(super) struct Arm {
    drive: RefCell<Drive<()>>,
    now_ns: Cell<u64>,
    /// The time that it has worked while a host's request waited.
    pub demand_ns: Cell<u64>,
}

impl Default for Arm {
    fn default() -> Self {
        Self { drive: RefCell::new(Drive::new(STROKE_BYTES)), now_ns: Cell::new(0), demand_ns: Cell::new(0) }
    }
}

impl Arm {
    /// Sends a request, and lets the time pass until it is answered.
    pub fn serve(&self, kind: Kind, range: Range<u64>, for_host: bool) {
        let drive = &mut *self.drive.borrow_mut();
        let (before_ns, mut now_ns) = (drive.busy_ns(), self.now_ns.get() + PAUSE_NS);
        drive.submit(kind, range, (), now_ns);
        while drive.answers.pop().is_none()
            && let Some(end_ns) = drive.next_end_ns()
        {
            now_ns = end_ns;
            drive.advance(now_ns);
        }
        self.now_ns.set(now_ns);
        self.demand_ns.update(|ns| ns + if for_host { drive.busy_ns() - before_ns } else { 0 });
    }

    pub fn busy_ns(&self) -> u64 {
        self.drive.borrow().busy_ns()
    }

    /// Starts the count anew.
    pub fn reset(&self) {
        *self.drive.borrow_mut() = Drive::new(STROKE_BYTES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_jump_seeks() {
        let arm = Arm::default();
        arm.serve(Kind::Read, 0..260_000, true);
        arm.serve(Kind::Read, 260_000..520_000, true);
        assert_eq!([arm.demand_ns.get(), arm.busy_ns()], [2_000_000; 2]);
        arm.serve(Kind::Read, STROKE_BYTES / 4..STROKE_BYTES / 4 + 4096, false);
        assert!(arm.demand_ns.get() == 2_000_000 && (10..19).contains(&(arm.busy_ns() / 1_000_000)));
    }
}
