//! Runs a volume's prefetch: learns from its reads, and fetches guesses, one at a time, while nothing
//! else is on its disk.

use std::collections::VecDeque;
use std::ops::Range;

use super::attach::Attached;
use super::state::State;
use crate::address::BLOCK_BYTES;
use crate::io::Port;
use crate::memory::Buffer;
use crate::options::{PrefetchKind, VolumeOptions};
use crate::platform::Platform;
use crate::prefetch::{Fates, Guess, Judge, Predictor, REGION_BLOCKS, predictor};
use crate::volume::Volume;
use crate::wait::yield_now;

/// The reads that are taken in between two turns of the thread's other work.
const READS_AT_ONCE: usize = 32;
/// Only the last few of a backlog of reads are guessed from.
const FRESH_READS: usize = 4;
const MOST_PENDING: usize = 128;
/// Guesses are given up this long after the last was made.
const PATIENCE_NS: u64 = 250_000_000;
/// The pause before looking again at a busy disk.
const BUSY_RETRY_NS: u64 = 100_000;
const SWEPT_AT_ONCE: u64 = 256;

struct Prefetcher<'a, P: Platform> {
    volume: &'a Volume,
    port: Port<P>,
    predictor: Box<dyn Predictor>,
    judge: Judge,
    /// The most urgent first.
    pending: VecDeque<Guess>,
    give_up_ns: u64,
    /// The latest fetch, until the reads that came during it have been taken in.
    arriving: Range<u64>,
}

/// The settings that a predictor is made from.
fn shape(options: &VolumeOptions) -> (PrefetchKind, u8, u32) {
    (options.prefetch, options.prefetch_levels, options.prefetch_threshold)
}

impl<P: Platform> State<P> {
    pub(super) async fn run_prefetcher(&self, attached: &Attached<P>) {
        let volume = attached.volume();
        while !attached.leaving.get() {
            let options = volume.options();
            if let Some((prefetcher, buffer)) = self.prefetcher(attached, &options) {
                self.plan_classes();
                volume.feed.open();
                let goes_on = || !attached.leaving.get() && shape(&volume.options()) == shape(&options);
                self.prefetch_while(attached, prefetcher, buffer, goes_on).await;
                volume.feed.on.set(false);
            } else {
                attached.prefetcher.wait().await;
            }
        }
    }

    /// `None` if prefetch is off, or there is no memory for it just now.
    fn prefetcher<'a>(
        &self,
        attached: &'a Attached<P>,
        options: &VolumeOptions,
    ) -> Option<(Prefetcher<'a, P>, Buffer)> {
        let geometry = &self.cache.geometry;
        let share_blocks = self.prefetch_share_zones() as u64 * u64::from(geometry.data_blocks);
        let prefetcher = Prefetcher {
            predictor: predictor(options, geometry.capacity_blocks(), share_blocks)?,
            volume: attached.volume(),
            port: self.port(attached)?,
            judge: Judge::default(),
            pending: VecDeque::new(),
            give_up_ns: 0,
            arriving: 0..0,
        };
        Some((prefetcher, self.platform.allocate(REGION_BLOCKS as usize * BLOCK_BYTES)?))
    }

    async fn prefetch_while(
        &self,
        attached: &Attached<P>,
        mut prefetcher: Prefetcher<'_, P>,
        mut buffer: Buffer,
        goes_on: impl Fn() -> bool,
    ) {
        let volume = attached.volume();
        while goes_on() {
            let has_more = prefetcher.catch_up(self.now_ns());
            if self.now_ns() >= prefetcher.give_up_ns || !prefetcher.port.fills_misses() {
                prefetcher.pending.clear();
            }
            if has_more {
                yield_now().await;
            } else if prefetcher.pending.is_empty() {
                attached.prefetcher.wait().await;
            } else if volume.disk_depth() > 0 || self.is_over_prefetch_share() {
                self.wait_for(self.now_ns() + BUSY_RETRY_NS, || attached.leaving.get()).await;
            } else {
                buffer = prefetcher.fetch_next(buffer).await;
                yield_now().await;
            }
        }
    }
}

impl<P: Platform> Prefetcher<'_, P> {
    fn count(&self, fates: Fates) {
        self.volume.keeper_counters.prefetch_used_blocks.add(fates.used);
        self.volume.keeper_counters.prefetch_wasted_blocks.add(fates.wasted);
    }

    /// Takes in some of the reported reads. Returns whether more such work waits.
    fn catch_up(&mut self, now_ns: u64) -> bool {
        let feed = &self.volume.feed;
        for read in std::iter::from_fn(|| feed.pop()).take(READS_AT_ONCE) {
            let fates = self.judge.note(&read, &self.arriving);
            self.count(fates);
            self.predictor.note(&read);
            self.pending.retain(|guess| guess.blocks != read.blocks());
            if feed.backlog() < FRESH_READS {
                self.guess(now_ns);
            }
        }
        if feed.backlog() > 0 {
            return true;
        }
        self.arriving = 0..0;
        let swept = self.judge.sweep(SWEPT_AT_ONCE, |block| self.port.absent(block..block + 1) == 0);
        let has_more = swept.wasted == SWEPT_AT_ONCE;
        self.count(swept);
        has_more
    }

    fn guess(&mut self, now_ns: u64) {
        for guess in self.predictor.guesses().into_iter().rev() {
            let absent = self.port.absent(guess.blocks.clone());
            if absent != 0 && self.judge.allows(guess.basis) {
                self.pending.retain(|other| other.blocks.end != guess.blocks.end);
                self.pending.push_front(guess);
                self.give_up_ns = now_ns + PATIENCE_NS;
            } else {
                self.judge.bet(guess.blocks.start, absent, guess.basis);
            }
        }
        self.pending.truncate(MOST_PENDING);
    }

    async fn fetch_next(&mut self, buffer: Buffer) -> Buffer {
        let Some(Guess { blocks, basis }) = self.pending.pop_front() else { return buffer };
        if !self.judge.allows(basis) {
            self.judge.bet(blocks.start, self.port.absent(blocks), basis);
            return buffer;
        }
        let (buffer, staged) = self.port.fetch(blocks.clone(), buffer).await;
        self.volume.keeper_counters.prefetched_blocks.add(staged.count_ones().into());
        let fates = self.judge.fetch(blocks.start, staged, basis);
        self.count(fates);
        self.arriving = blocks;
        buffer
    }
}
