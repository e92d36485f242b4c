//! A drive's queue and write cache: in which order it works, and when it answers. It holds no data.

use std::ops::Range;

use crate::mechanics::Arm;

/// The unanswered requests among which the drive picks the quickest.
const QUEUE_DEPTH: usize = 32;
/// The write cache holds this many runs of neighbouring writes, and this many bytes.
const CACHED_RUNS: usize = 64;
const CACHED_BYTES: u64 = 32 << 20;
/// A request that has waited this long is next.
const PATIENCE_NS: u64 = 1_500_000_000;

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Is answered once the arm has done it.
    Read,
    /// Is answered as soon as the write cache has room for it.
    Write,
    /// Waits for every earlier write, and holds up all later work.
    Flush,
}

struct Job<T> {
    kind: Kind,
    range: Range<u64>,
    arrived_ns: u64,
    /// `None` for a write that the cache has taken.
    answer: Option<T>,
    /// When it ends, if the arm is at work on it.
    end_ns: Option<u64>,
}

/// `T` stands for the answer to a request.
pub struct Drive<T> {
    arm: Arm,
    /// In the order of arrival.
    jobs: Vec<Job<T>>,
    has_just_written: bool,
    busy_ns: u64,
    /// The answers that are due, for the caller to take.
    pub answers: Vec<T>,
}

impl<T> Drive<T> {
    /// An idle drive that reads ahead of its latest read only.
    pub fn new(size_bytes: u64) -> Self {
        Self::with_segments(size_bytes, 1)
    }

    /// An idle drive that keeps what it has read ahead in so many places.
    pub fn with_segments(size_bytes: u64, segments: usize) -> Self {
        let arm = Arm::new(size_bytes, segments);
        Self { arm, jobs: Vec::new(), has_just_written: false, busy_ns: 0, answers: Vec::new() }
    }

    /// How long it has worked, with the transfer that is under way.
    pub fn busy_ns(&self) -> u64 {
        self.busy_ns
    }

    /// Adds a request for a range of bytes.
    pub fn submit(&mut self, kind: Kind, range: Range<u64>, answer: T, now_ns: u64) {
        self.advance(now_ns);
        self.jobs.push(Job { kind, range, arrived_ns: now_ns, answer: Some(answer), end_ns: None });
        self.go_on(now_ns);
    }

    /// When the transfer that is under way ends.
    pub fn next_end_ns(&self) -> Option<u64> {
        self.jobs.iter().find_map(|job| job.end_ns)
    }

    /// Does the work up to `now_ns`. A caller that comes late delays the answers, but not the arm.
    pub fn advance(&mut self, now_ns: u64) {
        while let Some(end_ns) = self.next_end_ns().filter(|&end_ns| end_ns <= now_ns) {
            let ended = self.jobs.extract_if(.., |job| job.end_ns.is_some());
            self.answers.extend(ended.filter_map(|job| job.answer));
            self.go_on(end_ns);
        }
    }

    fn go_on(&mut self, now_ns: u64) {
        self.cache_writes();
        let first_write = self.jobs.iter().position(|job| job.kind == Kind::Write).unwrap_or(self.jobs.len());
        let flushes = self.jobs.extract_if(..first_write, |job| job.kind == Kind::Flush);
        self.answers.extend(flushes.filter_map(|job| job.answer));
        if self.next_end_ns().is_none()
            && let Some(next) = self.pick(now_ns)
        {
            let job = &mut self.jobs[next];
            let end_ns = self.arm.transfer(&job.range, job.kind == Kind::Read, now_ns);
            (job.end_ns, self.busy_ns) = (Some(end_ns), self.busy_ns + end_ns - now_ns);
            self.has_just_written = job.kind == Kind::Write;
        }
    }

    fn cache_writes(&mut self) {
        let (mut runs, mut bytes, mut run_end) = (0, 0, None);
        for write in self.jobs.iter_mut().filter(|job| job.kind == Kind::Write) {
            runs += usize::from(run_end.replace(write.range.end) != Some(write.range.start));
            bytes += write.range.end - write.range.start;
            if runs > CACHED_RUNS || bytes > CACHED_BYTES {
                return;
            }
            self.answers.extend(write.answer.take());
        }
    }

    /// The quickest job. Reads get at least every second turn.
    fn pick(&self, now_ns: u64) -> Option<usize> {
        if now_ns > self.jobs.first()?.arrived_ns + PATIENCE_NS {
            return Some(0);
        }
        let quickest = |only: Option<Kind>| {
            let mut queued = 0;
            let jobs = self.jobs.iter().enumerate().take_while(|(_, job)| job.kind != Kind::Flush);
            let known =
                jobs.filter(|(_, job)| only.is_none_or(|kind| job.kind == kind)).filter(|(_, job)| {
                    queued += usize::from(job.answer.is_some());
                    job.answer.is_none() || queued <= QUEUE_DEPTH
                });
            known
                .min_by_key(|(_, job)| self.arm.reach_ns(&job.range, job.kind == Kind::Read, now_ns))
                .map(|(at, _)| at)
        };
        self.has_just_written.then(|| quickest(Some(Kind::Read))).flatten().or_else(|| quickest(None))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE_BYTES: u64 = 2 << 40;
    const SECOND_NS: u64 = 1_000_000_000;

    fn scattered(number: u64) -> Range<u64> {
        let mixed = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let start = (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) % SIZE_BYTES / 4096 * 4096;
        start..start + 4096
    }

    /// The answers in each second, to a host that keeps `depth` requests in flight.
    fn rate(kind: Kind, depth: u64, range: impl Fn(u64) -> Range<u64>) -> u64 {
        let (mut drive, mut sent, mut now_ns) = (Drive::new(SIZE_BYTES), 0, 0);
        while now_ns < 20 * SECOND_NS {
            while sent < depth + drive.answers.len() as u64 {
                drive.submit(kind, range(sent), (), now_ns);
                sent += 1;
            }
            now_ns = drive.next_end_ns().unwrap();
            drive.advance(now_ns);
        }
        drive.answers.len() as u64 / 20
    }

    #[test]
    fn it_has_the_rates_of_a_hard_disk() {
        assert!((70..90).contains(&rate(Kind::Read, 1, scattered)));
        assert!((170..210).contains(&rate(Kind::Read, 32, scattered)));
        assert!(
            (195..205).contains(&rate(Kind::Write, 1, |number| number * 1_000_000..(number + 1) * 1_000_000))
        );
    }

    #[test]
    fn streams_that_take_turns_seek_seldom_if_each_has_a_segment() {
        let busy_ms = |segments| {
            let mut drive = Drive::with_segments(SIZE_BYTES, segments);
            for number in 0..1024 {
                let start = scattered(number % 4).start + number / 4 * 65_536;
                drive.submit(Kind::Read, start..start + 65_536, (), number * SECOND_NS);
            }
            drive.busy_ns() / 1_000_000
        };
        assert!((8000..16_000).contains(&busy_ms(1)) && (900..1400).contains(&busy_ms(8)));
    }

    #[test]
    fn a_flush_waits_for_cached_writes_and_holds_up_a_read() {
        let mut drive = Drive::new(SIZE_BYTES);
        (0..64).for_each(|number| drive.submit(Kind::Write, scattered(number), Kind::Write, 0));
        drive.submit(Kind::Flush, 0..0, Kind::Flush, 0);
        drive.submit(Kind::Read, 0..4096, Kind::Read, 0);
        drive.advance(SECOND_NS / 5);
        assert_eq!(std::mem::take(&mut drive.answers), [Kind::Write; 64]);
        drive.advance(SECOND_NS);
        assert_eq!(drive.answers, [Kind::Flush, Kind::Read]);
    }
}
