//! Runs a volume's prefetch: learns from its reads and fetches the predicted blocks (guesses), one request at
//! a time, while the disk has no other I/O in flight.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use super::context::Context;
use super::fetch::fetch;
use super::roster::{Attached, Roster};
use super::zones::Zones;
use crate::basics::address::BLOCK_BYTES;
use crate::basics::memory::Buffer;
use crate::basics::options::{PrefetchKind, VolumeOptions};
use crate::basics::task::yield_now;
use crate::device::platform::Platform;
use crate::policy::prefetch::{Fates, Guess, Judge, Predictor, REGION_BLOCKS, predictor};
use crate::staging::VolumeIo;
use crate::tables::classes::Class;
use crate::tables::volume::Volume;

/// How many reported host reads are processed before yielding to the thread's other work.
const READS_AT_ONCE: usize = 32;
/// When reported reads have queued up, only this many of the most recent produce guesses.
const FRESH_READS: usize = 4;
const MOST_PENDING: usize = 128;
/// Pending guesses are discarded this long after the latest one was queued.
const PATIENCE_NS: u64 = 250_000_000;
/// The pause before looking again at a busy disk.
const BUSY_RETRY_NS: u64 = 100_000;
const SWEPT_AT_ONCE: u64 = 256;

/// The state of prefetch, kept until the volume's prefetch options change.
struct Session<'a, P: Platform> {
    volume: &'a Volume,
    io: VolumeIo<P>,
    predictor: Box<dyn Predictor>,
    judge: Judge,
    /// The most urgent first.
    pending: VecDeque<Guess>,
    give_up_ns: u64,
    /// The blocks of the latest fetch. Cleared once the host reads that arrived during it have been
    /// processed.
    arriving: Range<u64>,
}

/// The settings that a predictor is made from.
fn shape(options: &VolumeOptions) -> (PrefetchKind, u8, u32) {
    (options.prefetch, options.prefetch_levels, options.prefetch_threshold)
}

/// The task that runs one volume's prefetch.
pub(super) struct Prefetcher<P: Platform> {
    context: Rc<Context<P>>,
    zones: Rc<Zones<P>>,
    roster: Rc<Roster<P>>,
    attached: Rc<Attached<P>>,
}

impl<P: Platform> Prefetcher<P> {
    pub fn new(
        context: Rc<Context<P>>,
        zones: Rc<Zones<P>>,
        roster: Rc<Roster<P>>,
        attached: Rc<Attached<P>>,
    ) -> Self {
        Self { context, zones, roster, attached }
    }

    pub async fn run(self) {
        let volume = self.attached.volume();
        while !self.attached.is_leaving() {
            let options = volume.options();
            if let Some((session, buffer)) = self.session(&options) {
                self.roster.plan_classes();
                volume.feed.open();
                volume
                    .tables
                    .prefetch_bytes
                    .store(session.predictor.memory_bytes() + Judge::MEMORY_BYTES, Relaxed);
                let goes_on = || !self.attached.is_leaving() && shape(&volume.options()) == shape(&options);
                self.prefetch_while(session, buffer, goes_on).await;
                volume.feed.on.set(false);
                volume.tables.prefetch_bytes.store(0, Relaxed);
            } else {
                self.attached.signals.prefetcher.wait().await;
            }
        }
    }

    /// `None` if prefetch is off, or there is no memory for it just now.
    fn session(&self, options: &VolumeOptions) -> Option<(Session<'_, P>, Buffer)> {
        let geometry = &self.context.cache.geometry;
        let share_blocks = self.zones.prefetch_share_zones() as u64 * u64::from(geometry.data_blocks);
        let session = Session {
            predictor: predictor(options, geometry.capacity_blocks(), share_blocks)?,
            volume: self.attached.volume(),
            io: self.attached.io(&self.context)?,
            judge: Judge::default(),
            pending: VecDeque::new(),
            give_up_ns: 0,
            arriving: 0..0,
        };
        Some((session, self.context.platform.allocate(REGION_BLOCKS as usize * BLOCK_BYTES)?))
    }

    async fn prefetch_while(
        &self,
        mut session: Session<'_, P>,
        mut buffer: Buffer,
        goes_on: impl Fn() -> bool,
    ) {
        let volume = self.attached.volume();
        while goes_on() {
            let has_more = session.catch_up(self.context.now_ns());
            if self.context.now_ns() >= session.give_up_ns
                || !volume.mode().fills_misses()
                || self.context.cache.is_failed()
                || self.context.cache.allowance.is_tight()
            {
                session.pending.clear();
            }
            if has_more {
                yield_now().await;
            } else if session.pending.is_empty() {
                self.attached.signals.prefetcher.wait().await;
            } else if volume.disk_depth() > 0 || self.zones.is_over_prefetch_share() {
                self.context
                    .wait_for(self.context.now_ns() + BUSY_RETRY_NS, || self.attached.is_leaving())
                    .await;
            } else {
                buffer = session.fetch_next(buffer).await;
                yield_now().await;
            }
        }
    }
}

impl<P: Platform> Session<'_, P> {
    fn count(&self, fates: Fates) {
        self.volume.keeper_counters.prefetch_used_blocks.add(fates.used);
        self.volume.keeper_counters.prefetch_wasted_blocks.add(fates.wasted);
    }

    /// Processes some of the host reads that the volume channels have reported. Returns whether more work is
    /// waiting.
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
        let swept = self.judge.sweep(SWEPT_AT_ONCE, |block| self.io.absent(block..block + 1).is_empty());
        let has_more = swept.wasted == SWEPT_AT_ONCE;
        self.count(swept);
        has_more
    }

    fn guess(&mut self, now_ns: u64) {
        for guess in self.predictor.guesses().into_iter().rev() {
            let absent = self.io.absent(guess.blocks.clone());
            if !absent.is_empty() && self.judge.allows(guess.basis) {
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
            self.judge.bet(blocks.start, self.io.absent(blocks), basis);
            return buffer;
        }
        let (buffer, staged) = fetch(&self.io, blocks.clone(), Class::Prefetched, buffer).await;
        self.volume.keeper_counters.prefetched_blocks.add(staged.count());
        let fates = self.judge.fetch(blocks.start, staged, basis);
        self.count(fates);
        self.arriving = blocks;
        buffer
    }
}
