//! Indexes the bulk of a cache's blocks, with many reads in flight and on every core.
//!
//! It takes only the easy cases: a window whose summary is whole, and a key that has one copy and finds room at
//! once. The rest it hands back between rounds, when no other thread touches the index.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::copies::{Candidate, Trust};
use super::sequences::Window;
use crate::basics::address::{BLOCK_BYTES, FlashBlock, Place, block_bytes};
use crate::basics::memory::Buffer;
use crate::basics::status::Flag;
use crate::basics::task::yield_now;
use crate::device::error::OpenError;
use crate::device::flash::Flash;
use crate::device::format::summary::{self, SLOTS_PER_BLOCK};
use crate::device::platform::{Device, Platform};
use crate::tables::block_states::BlockState;
use crate::tables::cache::Cache;
use crate::tables::summary_reader::SUMMARY_READER_BYTES;
use crate::tables::zone_counts::Count;

/// A further thread is started for each so many blocks of the cache, up to one for each other core.
const BLOCKS_PER_THREAD: u64 = 1 << 17;
const MOST_THREADS: usize = 16;
/// The windows that are being read or indexed, for each thread.
const WINDOWS_PER_THREAD: usize = 8;
/// A round ends once it has left this many blocks over.
const MOST_LEFTOVERS: usize = 1 << 15;
const PREFETCH_DISTANCE: usize = 12;
/// The pause of a thread that finds no work.
const PAUSE: Duration = Duration::from_micros(50);

/// What became of a window whose summary is whole.
pub(super) struct Indexed {
    /// The lowest and the highest sequence number of its dirty blocks, if it has any.
    pub dirty_sequences: Option<(u64, u64)>,
    pub highest_sequence: u64,
    /// The blocks that have a rival or found no room.
    pub leftovers: Vec<Candidate>,
}

/// A window, and the buffer for its part of the summary.
struct Job {
    window: Window,
    buffer: Buffer,
    was_read: bool,
}

/// What the threads share.
struct Work {
    cache: Arc<Cache>,
    trust: Trust,
    /// Each of the two queues has room for every buffer.
    jobs: ArrayQueue<Job>,
    results: ArrayQueue<(Job, Option<Indexed>)>,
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
        let (jobs, results) = (ArrayQueue::new(windows), ArrayQueue::new(windows));
        let work =
            Arc::new(Work { cache: Arc::clone(cache), trust, jobs, results, is_over: Flag::default() });
        for _ in 1..threads {
            let work = Arc::clone(&work);
            platform.spawn_thread(Box::new(move || work.run_until_over()));
        }
        Ok(Self { work, buffers: (0..windows).map(|_| memory.take_front(SUMMARY_READER_BYTES)).collect() })
    }

    /// Indexes the next of `windows`, and returns each with its outcome: `None` if it must be listed the slow way.
    /// Returns nothing once they have run out.
    pub async fn round<D: Device>(
        &mut self,
        flash: Flash<'_, D>,
        windows: &mut impl Iterator<Item = Window>,
    ) -> Vec<(Window, Option<Indexed>)> {
        let (work, mut reads, mut outcomes) = (&*self.work, FuturesUnordered::new(), Vec::new());
        let (mut leftovers, mut queued, mut scratch) = (0, 0, Vec::new());
        loop {
            while let Some((job, indexed)) = work.results.pop() {
                queued -= 1;
                leftovers += 1 + indexed.as_ref().map_or(0, |indexed| indexed.leftovers.len());
                self.buffers.push(job.buffer);
                outcomes.push((job.window, indexed));
            }
            while leftovers < MOST_LEFTOVERS
                && !self.buffers.is_empty()
                && let Some(window) = windows.next()
            {
                reads.extend(self.buffers.pop().map(|buffer| read(flash, window, buffer)));
            }
            let mut arrived =
                if queued == 0 { reads.next().await } else { reads.next().now_or_never().flatten() };
            while let Some(job) = arrived {
                queued += usize::from(work.jobs.push(job).is_ok());
                arrived = reads.next().now_or_never().flatten();
            }
            if queued == 0 {
                return outcomes;
            }
            work.run_one(&mut scratch);
            yield_now().await;
        }
    }
}

async fn read<D: Device>(flash: Flash<'_, D>, window: Window, buffer: Buffer) -> Job {
    let Some(summary_offset) = window.summary_offset else { return Job { window, buffer, was_read: false } };
    let first = FlashBlock {
        zone: window.zone,
        offset: summary_offset + window.offsets.start / SLOTS_PER_BLOCK as u32,
    };
    let bytes = summary::blocks_for(window.offsets.len() as u32) as usize * BLOCK_BYTES;
    let (buffer, result) = flash.read(first, buffer, 0..bytes).await;
    Job { window, buffer, was_read: result.is_ok() }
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
        let Some(job) = self.jobs.pop() else { return false };
        let indexed = self.list(&job, live).map(|()| self.index(live));
        self.results.push((job, indexed)).is_ok()
    }

    /// Puts the window's live blocks in `live`. Fails unless the summary lists them all.
    fn list(&self, job: &Job, live: &mut Vec<Candidate>) -> Option<()> {
        job.was_read.then_some(())?;
        let (cache, Window { zone, offsets, .. }) = (&self.cache, job.window.clone());
        let generation = cache.index.generation(zone);
        live.clear();
        for (at, start) in offsets.clone().step_by(SLOTS_PER_BLOCK).enumerate() {
            let (mut listings, number) = ([None; SLOTS_PER_BLOCK], start / SLOTS_PER_BLOCK as u32);
            let block = job.buffer.get(block_bytes(at, 1));
            summary::decode(block, cache.salt(zone, generation), number, &mut listings).then_some(())?;
            for (offset, listing) in (start..offsets.end).zip(listings) {
                let place = Place { block: FlashBlock { zone, offset }, generation };
                let state = cache.block_states.state(place.block);
                if state.is_live() {
                    live.push(Candidate { place, listing: listing?, dirty: state == BlockState::Dirty });
                }
            }
        }
        Some(())
    }

    fn index(&self, live: &[Candidate]) -> Indexed {
        let (cache, mut leftovers, mut ahead) = (&self.cache, Vec::new(), live.iter());
        let mut prefetch = || ahead.next().inspect(|candidate| cache.index.prefetch(candidate.listing.key));
        (0..PREFETCH_DISTANCE).for_each(|_| _ = prefetch());
        for run in live.chunk_by(|a, b| a.listing.key.volume() == b.listing.key.volume()) {
            let (volume, mut count) = (run[0].listing.key.volume(), Count::default());
            for candidate in run {
                prefetch();
                if !self.trust.accepts(candidate) {
                    cache.block_states.mark(candidate.place, 1, BlockState::Dead);
                } else if cache.index.insert_if_sole(candidate.listing.key, candidate.location()) {
                    cache.describe(candidate.place.block, candidate.info());
                    count.cached += 1;
                    count.dirty += u64::from(candidate.dirty);
                } else {
                    leftovers.push(*candidate);
                }
            }
            cache.count(volume, run[0].place, count);
            cache.note_dirty(volume, run.iter().filter(|each| each.dirty).map(|each| each.listing.key));
        }
        let dirty = live.iter().filter(|each| each.dirty).map(|each| each.listing.sequence);
        Indexed {
            dirty_sequences: dirty.clone().min().zip(dirty.max()),
            highest_sequence: live.iter().map(|each| each.listing.sequence).max().unwrap_or(0),
            leftovers,
        }
    }
}
