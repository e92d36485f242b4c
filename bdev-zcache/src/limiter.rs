//! Holds a volume to `iops_limit` and `bandwidth_limit_mib`.
//!
//! The volume's time is handed out in turns, one for each request. A host's queue books a turn only for its oldest
//! request, and books the next when that turn has come. So all queues of all threads are served in turn, however deep
//! they are, and a limit of one request in a second works like any other.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use async_spdk::dead_queues::HostQueue;

const SECOND_NS: u64 = 1_000_000_000;
/// Time that was not used may be made up for this long afterwards, so that late polls do not lower the rate.
const CREDIT_NS: u64 = 10_000_000;

/// What all threads share.
#[derive(Default)]
pub(crate) struct Limits {
    requests_per_s: AtomicU64,
    bytes_per_s: AtomicU64,
    /// Rises with each change of the limits, which cancels the turns that are booked.
    changes: AtomicUsize,
    /// When the last turn ends, in sixteenths of a nanosecond, since a turn may be very short.
    booked_until: AtomicU64,
}

impl Limits {
    const TICKS_PER_NS: u64 = 16;

    /// 0 lifts a limit.
    pub fn set(&self, requests: u32, mib: u32) {
        let new = (requests.into(), u64::from(mib) << 20);
        if (self.requests_per_s.swap(new.0, SeqCst), self.bytes_per_s.swap(new.1, SeqCst)) != new {
            self.booked_until.store(0, SeqCst);
            self.changes.fetch_add(1, SeqCst);
        }
    }

    #[inline]
    pub fn are_set(&self) -> bool {
        self.requests_per_s.load(Relaxed) | self.bytes_per_s.load(Relaxed) != 0
    }

    /// Books a turn that is long enough for both limits, and returns when it starts.
    fn book(&self, bytes: u64, now_ns: u64) -> u64 {
        let time = |amount: u64, limit: &AtomicU64| {
            amount
                .saturating_mul(SECOND_NS * Self::TICKS_PER_NS)
                .checked_div(limit.load(Relaxed))
                .unwrap_or(0)
        };
        let turn = time(1, &self.requests_per_s).max(time(bytes, &self.bytes_per_s));
        let earliest = now_ns.saturating_sub(CREDIT_NS).saturating_mul(Self::TICKS_PER_NS);
        let book = |until: u64| Some(until.max(earliest).saturating_add(turn));
        let (Ok(start) | Err(start)) = self.booked_until.fetch_update(SeqCst, SeqCst, book);
        start / Self::TICKS_PER_NS
    }
}

/// One thread's requests that wait for their turns, each with its bytes.
pub(crate) struct Line<T, Q = HostQueue> {
    queues: BTreeMap<Q, VecDeque<(T, u64)>>,
    /// When the turn of each of those queues starts, the earliest first.
    turns: VecDeque<(u64, Q)>,
    requests: usize,
    changes: usize,
}

impl<T, Q: Copy + Ord> Line<T, Q> {
    pub fn new() -> Self {
        Self { queues: BTreeMap::new(), turns: VecDeque::new(), requests: 0, changes: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.requests
    }

    pub fn len_of(&self, queue: Q) -> usize {
        self.queues.get(&queue).map_or(0, VecDeque::len)
    }

    /// Returns the request if it need not wait.
    pub fn join(&mut self, limits: &Limits, queue: Q, (request, bytes): (T, u64), now_ns: u64) -> Option<T> {
        if self.requests == 0 {
            self.changes = limits.changes.load(SeqCst);
        }
        if !self.queues.contains_key(&queue) {
            match limits.book(bytes, now_ns) {
                start_ns if start_ns <= now_ns => return Some(request),
                start_ns => self.turns.push_back((start_ns, queue)),
            }
        }
        self.queues.entry(queue).or_default().push_back((request, bytes));
        self.requests += 1;
        None
    }

    /// A request whose turn has come.
    pub fn next(&mut self, limits: &Limits, now_ns: u64) -> Option<T> {
        let changes = limits.changes.load(SeqCst);
        if std::mem::replace(&mut self.changes, changes) != changes {
            for (start_ns, queue) in &mut self.turns {
                let oldest = self.queues.get(queue).and_then(VecDeque::front);
                *start_ns = limits.book(oldest.map_or(0, |(_, bytes)| *bytes), now_ns);
            }
        }
        let (_, queue) = self.turns.pop_front_if(|(start_ns, _)| *start_ns <= now_ns)?;
        let waiting = self.queues.get_mut(&queue)?;
        let (request, _) = waiting.pop_front()?;
        match waiting.front() {
            Some((_, bytes)) => self.turns.push_back((limits.book(*bytes, now_ns), queue)),
            None => drop(self.queues.remove(&queue)),
        }
        self.requests -= 1;
        Some(request)
    }

    /// Takes out all requests of some queues.
    pub fn take(&mut self, is_meant: impl Fn(Q) -> bool) -> Vec<T> {
        self.turns.retain(|&(_, queue)| !is_meant(queue));
        let taken = self.queues.extract_if(.., |&queue, _| is_meant(queue));
        let taken: Vec<T> = taken.flat_map(|(_, waiting)| waiting).map(|(request, _)| request).collect();
        self.requests -= taken.len();
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests that each queue gets in a minute. A queue is given by its thread and its depth.
    fn served<const N: usize>(limits: &Limits, bytes: u64, queues: [(usize, usize); N]) -> [usize; N] {
        let (mut lines, mut counts) = ([Line::new(), Line::new()], [0; N]);
        let mut idle: Vec<usize> = (0..N).flat_map(|queue| [queue].repeat(queues[queue].1)).collect();
        for now_ns in (SECOND_NS..61 * SECOND_NS).step_by(1_000_000) {
            let join = |queue: usize| lines[queues[queue].0].join(limits, queue, (queue, bytes), now_ns);
            idle = idle.into_iter().filter_map(join).collect();
            for line in &mut lines {
                idle.extend(std::iter::from_fn(|| line.next(limits, now_ns)));
            }
            idle.iter().for_each(|&queue| counts[queue] += 1);
        }
        counts
    }

    #[test]
    fn queues_of_any_depth_on_any_thread_share_a_limit_evenly() {
        for (requests, mib, bytes, each) in [(1, 0, 4096, 20), (150, 0, 4096, 3000), (150, 3, 1 << 17, 480)] {
            let limits = Limits::default();
            limits.set(requests, mib);
            let counts = served(&limits, bytes, [(0, 128), (0, 1), (1, 4)]);
            assert!(counts.iter().all(|count| count.abs_diff(each) <= 2), "{requests}, {mib}: {counts:?}");
        }
    }

    #[test]
    fn a_new_limit_and_a_dead_queue_end_the_wait() {
        let (limits, mut line) = (Limits::default(), Line::new());
        limits.set(1, 0);
        let passed = [0, 0, 1, 1, 2].map(|queue| line.join(&limits, queue, (queue, 512), SECOND_NS));
        assert_eq!((passed, line.next(&limits, SECOND_NS)), ([Some(0), None, None, None, None], None));
        assert_eq!(line.take(|queue| queue == 1), [1, 1]);
        limits.set(0, 0);
        assert_eq!([(); 3].map(|()| line.next(&limits, SECOND_NS)), [Some(0), Some(2), None]);
        assert_eq!(line.len(), 0);
    }
}
