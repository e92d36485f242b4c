//! Runs a volume's write buffer: creates it, evicts pages by its policy, writes it out, and removes it.

mod write_out;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use write_out::DirtyPage;

use super::context::Context;
use super::roster::Attached;
use crate::basics::address::{BLOCK_BYTES, Key};
use crate::basics::options::VolumeOptions;
use crate::basics::status::Outcome;
use crate::basics::task::{in_slices, yield_now};
use crate::device::platform::Platform;
use crate::policy::buffer::{BufferPolicy, buffer_policy};
use crate::staging::VolumeIo;
use crate::tables::write_buffer::{Change, WriteBuffer};

/// The pages that are claimed and written out at once.
const WRITE_PAGES: usize = 126;
const PAGES_PER_SLICE: usize = 4096;
/// The pause before trying again for blocks that others have claimed.
const BUSY_RETRY_NS: u64 = 20_000;
/// The pause after a write-out that failed.
const FAILURE_RETRY_NS: u64 = 100_000_000;
/// How often a detaching volume tries to write out its buffer before it discards the data.
const LEAVING_TRIES: u32 = 10;
/// How many times the buffer is checked for old dirty pages in each period of `write_buffer_age_ms`.
const AGE_CHECKS: u32 = 10;

/// A buffer that is in use.
struct Running<P: Platform> {
    buffer: Arc<WriteBuffer>,
    policy: Box<dyn BufferPolicy>,
    io: VolumeIo<P>,
    options: VolumeOptions,
    next_age_check_ns: u64,
}

/// Blocks to write out if they are dirty. The value says whether to evict the block from the buffer
/// afterwards.
type Jobs = BTreeMap<u64, bool>;

#[derive(Default)]
struct Leftovers {
    busy: Jobs,
    failed: Jobs,
}

/// The options that cannot change without replacing the buffer, or `None` if `options` ask for no buffer.
fn shape(options: &VolumeOptions) -> Option<impl PartialEq + use<>> {
    let wanted = options.write_buffer_mib > 0 && options.mode.writes_back();
    wanted.then_some((options.write_buffer_mib, options.write_buffer_policy, options.write_buffer_equation))
}

/// The task that runs one volume's write buffer.
pub(super) struct BufferKeeper<P: Platform> {
    context: Rc<Context<P>>,
    attached: Rc<Attached<P>>,
}

impl<P: Platform> BufferKeeper<P> {
    pub fn new(context: Rc<Context<P>>, attached: Rc<Attached<P>>) -> Self {
        Self { context, attached }
    }

    pub async fn run(self) {
        let (shared, mut running) = (&self.attached.volume().buffer, None::<Running<P>>);
        let mut tries_left = LEAVING_TRIES;
        loop {
            let leaving = self.attached.is_leaving();
            let flush = shared.flushes.is_wanted().then(|| shared.flushes.start());
            let mut sound = self.reshape(&mut running).await;
            if let Some(running) = running.as_mut().filter(|_| sound) {
                // Free pages even when a flush is waiting, or a host that flushes continuously would run out
                // of them.
                sound = self.tend(running).await;
                if flush.is_some() {
                    sound = self.write_older_than(running, 0).await;
                }
            }
            if let Some(ticket) = flush {
                shared.flushes.end(ticket, Outcome::succeeded_if(sound));
                self.context.cache.status.announce();
            }
            tries_left -= u32::from(leaving);
            if leaving && (sound || self.attached.gives_up_dirty() || tries_left == 0) {
                break;
            } else if !sound {
                self.context
                    .wait_for(self.context.now_ns() + FAILURE_RETRY_NS, || {
                        self.attached.is_leaving() != leaving
                    })
                    .await;
            } else if running.as_ref().is_some_and(|running| running.buffer.is_low()) {
                yield_now().await;
            } else if !shared.flushes.is_wanted() && !self.attached.is_leaving() {
                self.attached.signals.buffer.wait().await;
            }
        }
        if let Some(lost) = running.map(|running| running.buffer.dirty_count()).filter(|&lost| lost > 0) {
            log::error!(
                "volume '{}': {lost} unflushed blocks of its write buffer are lost",
                self.attached.volume().name()
            );
        }
        shared.install(None);
        shared.flushes.close();
        self.context.cache.status.announce();
    }

    /// Drains and removes a buffer that no longer matches the options, and creates the one that they ask for.
    /// Returns false if the old buffer was not written out, and so stays.
    async fn reshape(&self, running: &mut Option<Running<P>>) -> bool {
        let (volume, options) = (self.attached.volume(), self.attached.volume().options());
        let wanted = shape(&options).filter(|_| !self.attached.is_leaving());
        if let Some(old) =
            running.as_mut().filter(|old| shape(&old.options) != wanted || !old.buffer.accepting.get())
        {
            if self.attached.gives_up_dirty() || !self.drain(old).await {
                return false;
            }
            *running = None;
            volume.buffer.install(None);
        }
        if let Some(running) = running {
            if running.options != options {
                (running.options, running.next_age_check_ns) = (options, 0);
            }
        } else if wanted.is_some()
            && let Some(io) = self.attached.io(&self.context)
        {
            let (name, mib, age_ms) = (volume.name(), options.write_buffer_mib, options.write_buffer_age_ms);
            log::warn!(
                "volume '{name}' has a volatile write buffer: a crash or kill of the target loses up to {mib} MiB of \
                 acknowledged writes from about the last {age_ms} ms, unless the host flushed them or set FUA"
            );
            let pages = mib as usize
                * (((1 << 20) / BLOCK_BYTES) >> self.context.cache.options.write_buffer_halvings.min(8));
            let buffer = Arc::new(WriteBuffer::new(pages).await);
            let policy = buffer_policy(&options, buffer.capacity() - buffer.round_pages);
            volume.buffer.install(Some(Arc::clone(&buffer)));
            *running = Some(Running { buffer, policy, io, options, next_age_check_ns: 0 });
        }
        true
    }

    async fn drain(&self, running: &mut Running<P>) -> bool {
        let buffer = Arc::clone(&running.buffer);
        buffer.accepting.set(false);
        // Repeat until every page is free: a writer that saw `accepting` still set may be adding a page.
        loop {
            running.catch_up();
            if buffer.free.is_full() {
                return true;
            }
            let mut jobs = Jobs::new();
            in_slices(buffer.capacity(), PAGES_PER_SLICE, |pages| {
                jobs.extend(buffer.blocks_in(pages).map(|block| (block, true)))
            })
            .await;
            if !self.write_all(running, jobs).await {
                return false;
            }
            yield_now().await;
        }
    }

    /// Frees pages if few are left, and writes out those that have been dirty for too long.
    async fn tend(&self, running: &mut Running<P>) -> bool {
        running.catch_up();
        let sound = !running.buffer.is_low() || self.free_pages(running).await;
        if self.context.now_ns() < running.next_age_check_ns {
            return sound;
        }
        let age_ms = running.options.write_buffer_age_ms;
        let period_ms = age_ms / AGE_CHECKS;
        running.next_age_check_ns = self.context.now_ns() + u64::from(period_ms) * 1_000_000;
        self.write_older_than(running, age_ms - period_ms).await && sound
    }

    async fn free_pages(&self, running: &mut Running<P>) -> bool {
        let (mut jobs, mut starts) = (Jobs::new(), Vec::new());
        while jobs.len() < running.buffer.round_pages
            && let Some(run) = running.policy.victim()
        {
            starts.extend((jobs.insert(run.start, true).is_none()).then_some(run.start));
            jobs.extend(run.skip(1).map(|block| (block, false)));
        }
        starts.sort_unstable();
        let (all, left) = (jobs.len(), self.write_pages(running, jobs, &starts).await);
        for (&block, _) in left.busy.iter().chain(&left.failed) {
            running.policy.insert(block, true);
            running.policy.hit(block, true);
        }
        if left.busy.len() == all {
            self.context.wait_for(self.context.now_ns() + BUSY_RETRY_NS, || false).await;
        }
        left.failed.is_empty()
    }

    async fn write_older_than(&self, running: &mut Running<P>, age_ms: u32) -> bool {
        let (buffer, now_ns, mut jobs) = (&running.buffer, self.context.now_ns(), Jobs::new());
        let collect =
            |pages| jobs.extend(buffer.dirty_blocks_in(pages, now_ns, age_ms).map(|block| (block, false)));
        in_slices(buffer.capacity(), PAGES_PER_SLICE, collect).await;
        running.catch_up();
        self.write_all(running, jobs).await
    }

    /// Does every job, waiting for the blocks that are claimed. Returns false if one failed.
    async fn write_all(&self, running: &mut Running<P>, mut jobs: Jobs) -> bool {
        let mut sound = true;
        loop {
            let left = self.write_pages(running, jobs, &[]).await;
            sound &= left.failed.is_empty();
            jobs = left.busy;
            if jobs.is_empty() {
                return sound;
            }
            self.context.wait_for(self.context.now_ns() + BUSY_RETRY_NS, || false).await;
        }
    }

    /// Does the jobs whose blocks can be claimed. In the statistics, adjacent blocks count as one write,
    /// unless the later block is in `starts`: the sorted first blocks of the runs that the policy chose.
    async fn write_pages(&self, running: &mut Running<P>, jobs: Jobs, starts: &[u64]) -> Leftovers {
        let Running { buffer, policy, io, .. } = running;
        let (volume, counters) = (self.attached.volume().id, &self.attached.disk.counters);
        let (mut left, mut last_written) = (Leftovers::default(), None);
        for jobs in Vec::from_iter(jobs).chunks(WRITE_PAGES) {
            let dirty_blocks = jobs.iter().filter(|(block, _)| buffer.holds_dirty(*block)).count();
            let destination = write_out::admit(io, dirty_blocks).await;
            let mut claimed = Vec::with_capacity(jobs.len());
            for &(block, leaves) in jobs {
                match self.context.cache.try_claim(Key::new(volume, block)) {
                    Some(claim) => claimed.push((block, leaves, claim)),
                    None => _ = left.busy.insert(block, leaves),
                }
            }
            let pages: Vec<_> = claimed
                .iter()
                .filter_map(|(block, leaves, claim)| {
                    Some((*block, *leaves, claim, buffer.get(claim, *block)?))
                })
                .collect();
            let dirty = pages.iter().filter(|(.., page)| page.is_dirty());
            let dirty: Vec<_> = dirty
                .map(|&(block, _, claim, ref page)| DirtyPage {
                    claim,
                    key: Key::new(volume, block),
                    bytes: page.bytes(),
                })
                .collect();
            let mut written = write_out::write(io, &dirty, destination).await.into_iter();
            for &(block, leaves, claim, ref page) in &pages {
                if page.is_dirty() {
                    if written.next() != Some(Outcome::Succeeded) {
                        left.failed.insert(block, leaves);
                        continue;
                    }
                    let joins = last_written.replace(block).is_some_and(|last| last + 1 == block)
                        && starts.binary_search(&block).is_err();
                    counters.buffer_writes.add((!joins).into());
                    counters.buffer_written_blocks.add(1);
                    page.mark_clean();
                    policy.cleaned(block);
                }
                if leaves && let Some(page) = buffer.remove(claim, block) {
                    // Apply the queued events first, so that none about this page is left when it is reused.
                    catch_up(buffer, policy.as_mut());
                    policy.remove(block);
                    let _ = buffer.free.push(page);
                    counters.buffer_evicted_blocks.add(buffer.accepting.get().into());
                }
            }
            self.context.cache.status.announce();
        }
        left
    }
}

impl<P: Platform> Running<P> {
    fn catch_up(&mut self) {
        catch_up(&self.buffer, self.policy.as_mut());
    }
}

/// Passes the changes and hits that the volume channels have queued on to the policy.
fn catch_up(buffer: &WriteBuffer, policy: &mut dyn BufferPolicy) {
    for change in std::iter::from_fn(|| buffer.changes.pop()) {
        match change {
            Change::Added { block } => policy.insert(block, true),
            Change::Dropped { block, page } => {
                policy.remove(block);
                let _ = buffer.free.push(page);
            }
        }
    }
    for hit in std::iter::from_fn(|| buffer.hits.pop()).take(buffer.hits.capacity()) {
        policy.hit(hit.block, hit.write);
    }
}
