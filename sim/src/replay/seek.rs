//! A model of a hard disk's service time: a seek, half a rotation, and the transfer. A request that starts
//! where the last one ended takes only the transfer. There is no queue, so nothing is reordered.

use std::cell::Cell;

const SHORTEST_SEEK_NS: f64 = 1e6;
/// What a seek over [`STROKE_BYTES`] or more adds. Shorter seeks scale with the square root of their
/// distance.
const STROKE_NS: f64 = 15e6;
const STROKE_BYTES: f64 = 1e12;
/// At 7200 turns a minute.
const HALF_TURN_NS: f64 = 60e9 / 7200.0 / 2.0;
const BYTES_PER_NS: f64 = 0.15;

/// One disk, with the time that it has worked.
#[derive(Default)]
pub(super) struct Arm {
    offset: Cell<u64>,
    pub busy_ns: Cell<u64>,
    /// The part of that which was for a host's requests.
    pub demand_ns: Cell<u64>,
}

impl Arm {
    pub fn transfer(&self, offset: u64, bytes: u64, for_host: bool) {
        let distance = self.offset.replace(offset + bytes).abs_diff(offset) as f64;
        let seek_ns = SHORTEST_SEEK_NS + STROKE_NS * (distance / STROKE_BYTES).min(1.0).sqrt() + HALF_TURN_NS;
        let takes_ns = (if distance > 0.0 { seek_ns } else { 0.0 } + bytes as f64 / BYTES_PER_NS) as u64;
        self.busy_ns.update(|ns| ns + takes_ns);
        self.demand_ns.update(|ns| ns + if for_host { takes_ns } else { 0 });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_jump_seeks() {
        let arm = Arm::default();
        arm.transfer(0, 150_000, true);
        arm.transfer(150_000, 150_000, true);
        arm.transfer(250_000_300_000, 150_000, false);
        assert_eq!([arm.demand_ns.get() / 1000, arm.busy_ns.get() / 1000], [2000, 2000 + 8500 + 4166 + 1000]);
    }
}
