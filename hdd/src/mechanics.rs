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
    /// The segments of the drive's memory, each with what it holds. The head is at the first, and the one that was
    /// used longest ago is the last.
    segments: Vec<Range<u64>>,
    /// When its last transfer ended.
    free_ns: u64,
}

impl Arm {
    pub fn new(size_bytes: u64, segments: usize) -> Self {
        Self { size_bytes, position: 0, segments: vec![0..0; segments.max(1)], free_ns: 0 }
    }

    fn segment_with(&self, range: &Range<u64>, is_read: bool) -> Option<usize> {
        self.segments.iter().position(|it| is_read && it.start <= range.start && range.end <= it.end)
    }

    /// The time from `now_ns` until the first byte of `range` is under the head.
    pub fn reach_ns(&self, range: &Range<u64>, is_read: bool, now_ns: u64) -> u64 {
        if self.segment_with(range, is_read).is_some() || range.start == self.position {
            return 0;
        }
        let seek_ns = match range.start.abs_diff(self.position) {
            ..TRACK_BYTES => 0,
            distance => {
                SETTLE_NS + (STROKE_NS * (distance as f64 / self.size_bytes as f64).min(1.0).sqrt()) as u64
            }
        };
        let (wanted_angle, angle) = (range.start * BYTE_NS % TURN_NS, (now_ns + seek_ns) % TURN_NS);
        seek_ns + (wanted_angle + TURN_NS - angle) % TURN_NS
    }

    /// Transfers `range`, beginning at `now_ns`, and returns when that ends.
    pub fn transfer(&mut self, range: &Range<u64>, is_read: bool, now_ns: u64) -> u64 {
        let (reach_ns, bytes_ns) =
            (self.reach_ns(range, is_read, now_ns), (range.end - range.start) * BYTE_NS);
        if let Some(segment @ 1..) = self.segment_with(range, is_read) {
            // The head has left this segment, so it does not grow. Its transfer is charged only now.
            self.segments[1..=segment].rotate_right(1);
            self.free_ns = now_ns + bytes_ns;
            return self.free_ns;
        }
        // A drive without work goes on reading.
        let ahead_ns = if is_read && reach_ns == 0 {
            (now_ns - self.free_ns).min(READ_AHEAD_BYTES * BYTE_NS)
        } else {
            0
        };
        self.free_ns = now_ns + reach_ns + bytes_ns.saturating_sub(ahead_ns);
        if reach_ns > 0 && !self.segments[0].is_empty() {
            self.segments.rotate_right(1);
        }
        self.segments[0] = if is_read { range.start..range.end + READ_AHEAD_BYTES } else { 0..0 };
        self.position = range.end;
        self.free_ns
    }
}
