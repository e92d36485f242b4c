//! Indexes the bulk of a cache's blocks, with many reads in flight and on every core.
//!
//! It takes only the easy cases: a window whose summary is whole, and a key that has one copy and finds room with
//! at most one move. The rest it hands back between rounds, when no other thread touches the index. A block may wait in the
//! [`Bins`] for many rounds.
//!
//! Invariants:
//! - Between rounds no job is queued or running, and every buffer is back.
//! - After the last round no block is left in a bin.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::bins::Bins;
use super::copies::{Candidate, Trust};
use super::sequences::Window;
use crate::basics::address::{FlashBlock, Place, block_bytes};
use crate::basics::memory::Buffer;
use crate::basics::status::Flag;
use crate::basics::task::yield_now;
use crate::device::error::OpenError;
use crate::device::flash::Flash;
use crate::device::format::summary::{self, SLOTS_PER_BLOCK};
use crate::device::platform::{Device, Platform};
use crate::tables::block_states::BlockState;
use crate::tables::cache::Cache;
use crate::tables::index::Stretches;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, locate_summary};
use crate::tables::zone_counts::Count;

/// A further thread is started for each so many blocks of the cache, up to one for each other core.
const BLOCKS_PER_THREAD: u64 = 1 << 17;
const MOST_THREADS: usize = 16;
/// The windows that are being read or indexed, for each thread.
const WINDOWS_PER_THREAD: usize = 16;
/// A round ends once it has left this many blocks and windows over.
const MOST_LEFTOVERS: usize = 1 << 15;
/// The pause of a thread that finds no work.
const PAUSE: Duration = Duration::from_micros(50);

/// The sequence numbers of a window whose summary is whole.
pub(super) struct Listed {
    /// The lowest and the highest of its dirty blocks, if it has any.
    pub dirty_sequences: Option<(u64, u64)>,
    pub highest_sequence: u64,
}

/// What a round hands back.
#[derive(Default)]
pub(super) struct Round {
    /// The windows that it has read. `None` for one that must be listed the slow way.
    pub windows: Vec<(Window, Option<Listed>)>,
    /// The blocks that have a rival or found no room. They are of these windows, or of earlier ones.
    pub leftovers: Vec<Candidate>,
}

/// A window, and the buffer for its part of the summary.
struct Summary {
    window: Window,
    buffer: Buffer,
    was_read: bool,
}

/// Any thread's piece of work: a summary to list, or without one, a bin to index.
#[derive(Default)]
struct Job {
    summary: Option<Summary>,
    listed: Option<Listed>,
    leftovers: Vec<Candidate>,
}

/// What the threads share.
struct Work {
    cache: Arc<Cache>,
    trust: Trust,
    /// Each of the two queues has room for as many jobs as there are buffers.
    jobs: ArrayQueue<Job>,
    results: ArrayQueue<Job>,
    /// A set for each thread, which takes one out for the length of a job. Once the windows have run out, each set
    /// is emptied and dropped.
    bins: ArrayQueue<Bins>,
    is_over: Flag,
}

pub(super) struct Bulk {
    work: Arc<Work>,
    buffers: Vec<Buffer>,
}

impl Drop for Bulk {
    fn drop(&mut self) {
        self.work.is_over.set(true);
    }
}

impl Bulk {
    pub fn new(
        cache: &Arc<Cache>,
        trust: Trust,
        platform: &impl Platform,
        cores: usize,
    ) -> Result<Self, OpenError> {
        let threads =
            cores.min((cache.geometry.capacity_blocks() / BLOCKS_PER_THREAD) as usize).clamp(1, MOST_THREADS);
        let windows = threads * WINDOWS_PER_THREAD;
        let mut memory = platform.allocate(windows * SUMMARY_READER_BYTES).ok_or(OpenError::Buffers)?;
        let work = Arc::new(Work {
            cache: Arc::clone(cache),
            trust,
            jobs: ArrayQueue::new(windows),
            results: ArrayQueue::new(windows),
            bins: ArrayQueue::new(threads),
            is_over: Flag::default(),
        });
        let stretches = Arc::new(Stretches::new(&cache.index));
        (0..threads)
            .for_each(|_| _ = work.bins.push(Bins::new(&cache.geometry, Arc::clone(&stretches), threads)));
        for _ in 1..threads {
            let work = Arc::clone(&work);
            platform.spawn_thread(Box::new(move || work.run_until_over()));
        }
        Ok(Self { work, buffers: (0..windows).map(|_| memory.take_front(SUMMARY_READER_BYTES)).collect() })
    }

    /// Lists the next of `windows`. Returns `None` once they have run out, and every block has left the bins.
    pub async fn round<D: Device>(
        &mut self,
        flash: Flash<'_, D>,
        windows: &mut impl Iterator<Item = Window>,
    ) -> Option<Round> {
        let mut round = Round::default();
        self.list_windows(flash, windows, &mut round).await;
        if round.windows.is_empty() {
            self.empty_bins(&mut round).await;
        }
        debug_assert!(self.work.jobs.is_empty() && self.work.results.is_empty(), "a job outlived its round");
        debug_assert_eq!(self.buffers.len(), self.work.jobs.capacity(), "a window was dropped");
        let is_last = round.windows.is_empty() && round.leftovers.is_empty();
        debug_assert!(!is_last || self.work.bins.is_empty(), "blocks are left in the bins");
        (!is_last).then_some(round)
    }

    async fn list_windows<D: Device>(
        &mut self,
        flash: Flash<'_, D>,
        windows: &mut impl Iterator<Item = Window>,
        round: &mut Round,
    ) {
        let (mut reads, mut queued, mut scratch) = (FuturesUnordered::new(), 0, Vec::new());
        loop {
            queued -= self.collect(round);
            while round.leftovers.len() + round.windows.len() < MOST_LEFTOVERS
                && !self.buffers.is_empty()
                && let Some(window) = windows.next()
            {
                reads.extend(self.buffers.pop().map(|buffer| read(flash, window, buffer)));
            }
            let mut arrived =
                if queued == 0 { reads.next().await } else { reads.next().now_or_never().flatten() };
            while arrived.is_some() {
                queued +=
                    usize::from(self.work.jobs.push(Job { summary: arrived, ..Job::default() }).is_ok());
                arrived = reads.next().now_or_never().flatten();
            }
            if queued == 0 {
                return;
            }
            self.work.run_one(&mut scratch);
            yield_now().await;
        }
    }

    /// Ends when no set of bins is left, or there are too many leftovers.
    async fn empty_bins(&mut self, round: &mut Round) {
        let mut queued = 0;
        loop {
            queued -= self.collect(round);
            while queued < 2 * self.work.bins.capacity()
                && round.leftovers.len() < MOST_LEFTOVERS
                && !self.work.bins.is_empty()
            {
                queued += usize::from(self.work.jobs.push(Job::default()).is_ok());
            }
            if queued == 0 {
                return;
            }
            self.work.run_one(&mut Vec::new());
            yield_now().await;
        }
    }

    /// Takes in the jobs that have ended, and returns how many they are.
    fn collect(&mut self, round: &mut Round) -> usize {
        let results = std::iter::from_fn(|| self.work.results.pop());
        results.fold(0, |count, job| {
            round.leftovers.extend(job.leftovers);
            if let Some(Summary { window, buffer, .. }) = job.summary {
                self.buffers.push(buffer);
                round.windows.push((window, job.listed));
            }
            count + 1
        })
    }
}

async fn read<D: Device>(flash: Flash<'_, D>, window: Window, buffer: Buffer) -> Summary {
    let Some(summary_offset) = window.summary_offset else {
        return Summary { window, buffer, was_read: false };
    };
    let (first, bytes) = locate_summary(window.zone, &window.offsets, summary_offset);
    let (buffer, result) = flash.read(first, buffer, 0..bytes).await;
    Summary { window, buffer, was_read: result.is_ok() }
}

impl Work {
    fn run_until_over(&self) {
        let mut scratch = Vec::new();
        while !self.is_over.get() {
            if !self.run_one(&mut scratch) {
                std::thread::sleep(PAUSE);
            }
        }
    }

    /// Returns false if no job is waiting.
    fn run_one(&self, live: &mut Vec<Candidate>) -> bool {
        let Some(mut job) = self.jobs.pop() else { return false };
        // A summary that finds no bins is listed the slow way.
        if let Some(mut bins) = self.bins.pop() {
            if let Some(summary) = &job.summary
                && self.list(summary, live).is_some()
            {
                job.listed = Some(self.admit(live));
                bins.add(&self.cache, live, &mut job.leftovers);
            }
            if job.summary.is_some() || bins.index_next(&self.cache, &mut job.leftovers) {
                let _ = self.bins.push(bins);
            }
        }
        self.results.push(job).is_ok()
    }

    /// Puts the window's live blocks in `live`. Fails unless the summary lists them all.
    fn list(&self, part: &Summary, live: &mut Vec<Candidate>) -> Option<()> {
        part.was_read.then_some(())?;
        let (cache, Window { zone, offsets, .. }) = (&self.cache, part.window.clone());
        let generation = cache.index.generation(zone);
        live.clear();
        for (at, start) in offsets.clone().step_by(SLOTS_PER_BLOCK).enumerate() {
            let (block, number) = (part.buffer.get(block_bytes(at, 1)), start / SLOTS_PER_BLOCK as u32);
            let listings = summary::listings(block, cache.salt(zone, generation), number)?;
            let states = cache.block_states.states_from(FlashBlock { zone, offset: start });
            for ((offset, listing), state) in (start..offsets.end).zip(listings).zip(states) {
                let place = Place { block: FlashBlock { zone, offset }, generation };
                if state.is_live() {
                    live.push(Candidate { place, listing: listing?, dirty: state == BlockState::Dirty });
                }
            }
        }
        Some(())
    }

    /// Takes the blocks that cannot survive out of `live`, and enters the others in every table but the index.
    fn admit(&self, live: &mut Vec<Candidate>) -> Listed {
        let (cache, mut listed) = (&self.cache, Listed { dirty_sequences: None, highest_sequence: 0 });
        live.retain(|candidate| {
            let sequence = candidate.listing.sequence;
            listed.highest_sequence = listed.highest_sequence.max(sequence);
            if candidate.dirty {
                let (lowest, highest) = listed.dirty_sequences.unwrap_or((sequence, sequence));
                listed.dirty_sequences = Some((lowest.min(sequence), highest.max(sequence)));
            }
            let survives = self.trust.accepts(candidate);
            if survives {
                cache.describe(candidate.place.block, candidate.info());
            } else {
                cache.block_states.mark(candidate.place, 1, BlockState::Dead);
            }
            survives
        });
        for run in
            live.chunk_by(|a, b| (a.listing.key.volume(), a.dirty) == (b.listing.key.volume(), b.dirty))
        {
            let Candidate { place, listing, dirty } = run[0];
            cache.count(listing.key.volume(), place, Count::of(run.len(), dirty));
            if dirty {
                cache.note_dirty(listing.key.volume(), run.iter().map(|each| each.listing.key));
            }
        }
        listed
    }
}
