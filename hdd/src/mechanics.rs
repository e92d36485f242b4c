//! How long a 7,200 rpm drive takes to reach and transfer a range. Times are in nanoseconds.

use std::ops::Range;

const TURN_NS: u64 = 60_000_000_000 / 7200;
/// 200 MB/s.
const BYTE_NS: u64 = 5;
const TRACK_BYTES: u64 = TURN_NS / BYTE_NS;
/// A seek takes the first, plus the second times the root of its share of the disk.
const SETTLE_NS: u64 = 700_000;
const STROKE_NS: f64 = 14_600_000.0;
const READ_AHEAD_BYTES: u64 = 1 << 20;

/// The head, and what it has read ahead.
pub struct Arm {
    size_bytes: u64,
    position: u64,
    buffered: Range<u64>,
    /// When its last transfer ended.
    free_ns: u64,
}

impl Arm {
    pub fn new(size_bytes: u64) -> Self {
        Self { size_bytes, position: 0, buffered: 0..0, free_ns: 0 }
    }

    /// The time from `now_ns` until the first byte of `range` is under the head.
    pub fn reach_ns(&self, range: &Range<u64>, is_read: bool, now_ns: u64) -> u64 {
        let is_buffered = is_read && self.buffered.start <= range.start && range.end <= self.buffered.end;
        if is_buffered || range.start == self.position {
            return 0;
        }
        let seek_ns = match range.start.abs_diff(self.position) {
            ..TRACK_BYTES => 0,
            distance => SETTLE_NS + (STROKE_NS * (distance as f64 / self.size_bytes as f64).sqrt()) as u64,
        };
        let (wanted_angle, angle) = (range.start * BYTE_NS % TURN_NS, (now_ns + seek_ns) % TURN_NS);
        seek_ns + (wanted_angle + TURN_NS - angle) % TURN_NS
    }

    /// Transfers `range`, beginning at `now_ns`, and returns when that ends.
    pub fn transfer(&mut self, range: &Range<u64>, is_read: bool, now_ns: u64) -> u64 {
        let reach_ns = self.reach_ns(range, is_read, now_ns);
        // A drive without work goes on reading.
        let ahead_ns = if is_read && reach_ns == 0 {
            (now_ns - self.free_ns).min(READ_AHEAD_BYTES * BYTE_NS)
        } else {
            0
        };
        self.free_ns = now_ns + reach_ns + ((range.end - range.start) * BYTE_NS).saturating_sub(ahead_ns);
        self.buffered = if is_read { range.start..range.end + READ_AHEAD_BYTES } else { 0..0 };
        self.position = range.end;
        self.free_ns
    }
}
