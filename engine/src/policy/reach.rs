//! Learns how far to read around a volume's misses.
//!
//! The latest reads of the disk are watched. Around each lie rings, ahead and behind, each reaching twice as far as the
//! one before. A later miss of the flash touches a ring of the nearest watched read, whether it was guessed or not. So
//! each ring has a known chance of saving a seek, even while nothing is guessed, and a read takes in the rings that pay.
//!
//! Threads update this without excluding each other. A lost update only makes a guess worse.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};

use super::{mix, reduce};

const WATCHED_READS: usize = 256;
/// How far each ring reaches, in blocks, and the chance of a touch at which it pays, in percent. That is more than its
/// transfer costs, since a guess also takes the room of an older one.
const RINGS: [(u64, i32); 7] = [(4, 5), (8, 5), (16, 9), (32, 14), (64, 23), (128, 38), (256, 62)];
const MOST_BLOCKS: u64 = RINGS[RINGS.len() - 1].0;
/// The counts are halved after this many reads.
const REMEMBERED_READS: u16 = 256;
/// The chances start as if so many reads had been in vain.
const ASSUMED_READS: i32 = 4;
/// A miss may skip this many blocks, and still continue a stream.
const GAP_BLOCKS: u64 = 4;
const LONG_STREAM_BLOCKS: u32 = 256;
/// A drive caches a write, and moves the head for it at some time during the next so many reads.
const DISTURBED_READS: u8 = 32;
/// No guesses are made in a region of this size in which one has failed.
const BAD_REGION_BLOCKS: u64 = 1024;
const BAD_REGIONS: usize = 64;

/// The kinds of misses, which are learned apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Kind {
    #[default]
    Isolated,
    Nearby,
    ShortStream,
    LongStream,
}

/// What is known of a miss of the flash.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sighting {
    kind: Kind,
    /// The length of the stream that it continues.
    stream_blocks: u32,
    /// Whether the head has left that stream.
    is_interrupted: bool,
}

/// The time, as the read buffer counts it, and how long a guess stays there.
#[derive(Clone, Copy)]
pub(crate) struct Time {
    pub now: u32,
    pub lifetime: u32,
}

#[derive(Default)]
struct Watched {
    /// Where its stream has got to, and that stream's length.
    front: AtomicU64,
    stream_blocks: AtomicU32,
    kind: AtomicU8,
    /// A bit for each ring ahead, and then for each behind.
    touched: AtomicU16,
}

#[derive(Default)]
struct Chances {
    reads: AtomicU16,
    touches: [[AtomicU16; RINGS.len()]; 2],
}

pub(crate) struct Reach {
    /// Apart from the rest, so that a search reads little: the blocks that each read needed, as the first and their
    /// count in the low byte, and when it was made.
    spans: [(AtomicU64, AtomicU32); WATCHED_READS],
    watched: [Watched; WATCHED_READS],
    latest: AtomicUsize,
    /// For how many more reads the latest write may take the head away.
    disturbed_reads: AtomicU8,
    chances: [Chances; 4],
    /// The number of a region, plus one.
    bad_regions: [AtomicU64; BAD_REGIONS],
}

impl Reach {
    pub fn new() -> Self {
        Self {
            spans: std::array::from_fn(|_| Default::default()),
            watched: std::array::from_fn(|_| Watched::default()),
            latest: AtomicUsize::new(0),
            disturbed_reads: AtomicU8::new(0),
            chances: Default::default(),
            bad_regions: std::array::from_fn(|_| AtomicU64::new(0)),
        }
    }

    /// The watched read that lies nearest to `missed`: its number, whether it lies behind it, and how far it would
    /// have had to reach.
    fn nearest(&self, missed: &Range<u64>, time: Time) -> Option<(usize, bool, u64)> {
        let measure = |(at, (span, made)): (usize, &(AtomicU64, AtomicU32))| {
            let (span, age) = (span.load(Relaxed), time.now.wrapping_sub(made.load(Relaxed)));
            let (start, end) = (span >> u8::BITS, (span >> u8::BITS) + u64::from(span as u8));
            let is_ahead = missed.end > end;
            let distance = if is_ahead { missed.end - end } else { start.saturating_sub(missed.start) };
            (start < end && age <= time.lifetime).then_some((at, is_ahead, distance))
        };
        self.spans.iter().enumerate().filter_map(measure).min_by_key(|&(_, _, distance)| distance)
    }

    /// Takes in that the flash lacks some of up to 64 blocks.
    pub fn note_miss(&self, missed: Range<u64>, time: Time) -> Sighting {
        let Some((at, is_ahead, distance)) = self.nearest(&missed, time) else { return Sighting::default() };
        let read = &self.watched[at];
        // The drive itself reads ahead of its latest read, so a guess would have saved no seek there.
        let is_under_head = at == self.latest.load(Relaxed) && self.disturbed_reads.load(Relaxed) == 0;
        let saves_a_seek = distance > 0 && !(is_ahead && is_under_head);
        if let Some(ring) = RINGS.iter().position(|&(blocks, _)| distance <= blocks).filter(|_| saves_a_seek)
        {
            let side = usize::from(!is_ahead);
            let bit = 1 << (side * RINGS.len() + ring);
            if read.touched.fetch_or(bit, Relaxed) & bit == 0 {
                let touches = &self.chances[usize::from(read.kind.load(Relaxed))].touches[side][ring];
                touches.store(touches.load(Relaxed).saturating_add(1), Relaxed);
            }
        }
        let (front, stream_blocks) = (read.front.load(Relaxed), read.stream_blocks.load(Relaxed));
        if missed.end > front && (front.saturating_sub(1)..=front + GAP_BLOCKS).contains(&missed.start) {
            read.front.store(missed.end, Relaxed);
            read.stream_blocks.store(stream_blocks.saturating_add((missed.end - front) as u32), Relaxed);
            let kind = if stream_blocks < LONG_STREAM_BLOCKS { Kind::ShortStream } else { Kind::LongStream };
            return Sighting { kind, stream_blocks, is_interrupted: !is_under_head };
        }
        Sighting {
            kind: if distance <= MOST_BLOCKS { Kind::Nearby } else { Kind::Isolated },
            ..Sighting::default()
        }
    }

    /// Takes in that the disk must be read for `needed`, and returns how many blocks are worth reading ahead of those,
    /// and behind.
    pub fn note_read(&self, needed: Range<u64>, sighting: Sighting, time: Time) -> [u64; 2] {
        let (at, blocks) = ((self.latest.load(Relaxed) + 1) % WATCHED_READS, needed.end - needed.start);
        self.latest.store(at, Relaxed);
        self.disturbed_reads.store(self.disturbed_reads.load(Relaxed).saturating_sub(1), Relaxed);
        let ((span, made), read) = (&self.spans[at], &self.watched[at]);
        span.store(needed.start << u8::BITS | blocks, Relaxed);
        made.store(time.now, Relaxed);
        read.front.store(needed.end, Relaxed);
        read.stream_blocks.store(sighting.stream_blocks.saturating_add(blocks as u32), Relaxed);
        read.kind.store(sighting.kind as u8, Relaxed);
        read.touched.store(0, Relaxed);

        let Chances { reads, touches } = &self.chances[sighting.kind as usize];
        let count = reads.load(Relaxed);
        let mut reach = touches.each_ref().map(|touches| best_reach(touches, count));
        // The rings would take hundreds of reads to learn this after a stream that had the disk to itself.
        if sighting.is_interrupted && sighting.kind == Kind::LongStream {
            reach[0] = MOST_BLOCKS;
        }
        reads.store(count + 1, Relaxed);
        if count + 1 >= REMEMBERED_READS {
            touches.iter().flatten().chain([reads]).for_each(|it| it.store(it.load(Relaxed) / 2, Relaxed));
        }
        reach
    }

    /// Takes in that a write goes to the disk.
    pub fn note_write(&self) {
        self.disturbed_reads.store(DISTURBED_READS, Relaxed);
    }

    /// The entries for the regions in which `blocks` begin and end, each with the value that marks it as bad.
    fn regions(&self, blocks: &Range<u64>) -> [(&AtomicU64, u64); 2] {
        let regions = [blocks.start, blocks.end - 1].map(|block| block / BAD_REGION_BLOCKS + 1);
        regions.map(|region| (&self.bad_regions[reduce(mix(region), BAD_REGIONS)], region))
    }

    /// A drive can take seconds over a bad sector, so one that no host asks for should be met only once.
    pub fn note_failure(&self, blocks: &Range<u64>) {
        self.regions(blocks).into_iter().for_each(|(entry, region)| entry.store(region, Relaxed));
    }

    pub fn has_failed_near(&self, blocks: &Range<u64>) -> bool {
        self.regions(blocks).into_iter().any(|(entry, region)| entry.load(Relaxed) == region)
    }
}

/// The reach on one side at which the rings together gain most.
fn best_reach(touches: &[AtomicU16; RINGS.len()], reads: u16) -> u64 {
    let (mut gain, mut best) = (0, (0, 0));
    for (touches, (blocks, percent)) in touches.iter().zip(RINGS) {
        gain += 100 * i32::from(touches.load(Relaxed)) - percent * (i32::from(reads) + ASSUMED_READS);
        best = if gain > best.0 { (gain, blocks) } else { best };
    }
    best.1
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIME: Time = Time { now: 0, lifetime: 1 };

    /// The reach for the last of some misses, if nothing is ever guessed.
    fn reach_after(reach: &Reach, misses: impl Iterator<Item = Range<u64>>) -> [u64; 2] {
        let read = |miss: Range<u64>| reach.note_read(miss.clone(), reach.note_miss(miss, TIME), TIME);
        misses.map(read).fold([0; 2], |_, last| last)
    }

    #[test]
    fn it_reaches_as_far_as_later_misses_fall_and_stops_when_they_scatter() {
        let (reach, mut random) = (Reach::new(), fastrand::Rng::with_seed(1));
        let mut scattered = std::iter::repeat_with(|| random.u64(1000..1 << 32));
        let pairs = scattered.by_ref().take(300).flat_map(|block| [block, block - 12]);
        assert_eq!(reach_after(&reach, pairs.chain([500]).map(|block| block..block + 1)), [0, 16]);
        assert_eq!(reach_after(&reach, scattered.take(400).map(|block| block..block + 1)), [0, 0]);
    }

    #[test]
    fn a_stream_is_read_ahead_only_if_it_shares_the_disk() {
        for (streams, is_read_ahead) in [(1, false), (4, true)] {
            let starts = (0..400).map(|at| ((at % streams) << 20) + at / streams * 16);
            let [ahead, behind] = reach_after(&Reach::new(), starts.map(|start| start..start + 16));
            assert_eq!((ahead >= 16, behind), (is_read_ahead, 0));
        }
    }
}
