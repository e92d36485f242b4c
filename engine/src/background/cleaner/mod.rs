//! Decides when a volume's dirty data is written to its disk.
//!
//! | Reason | Blocks | Pace |
//! |---|---|---|
//! | A request | All, from the start of the disk | Flat out |
//! | [Pressure](crate::policy::pressure) orders it | Those of the oldest zones, or a sweep | Flat out |
//! | The mode no longer writes back, or the mirror is lost | A sweep | Flat out |
//! | Dirty data has waited for `clean_after_s` | A sweep | In the disk's spare time |
//!
//! Even flat out, the cleaner takes turns with the hosts that use a slow disk.

mod batch;
mod collect;
mod oldest;
mod pace;
mod regions;
mod round;
mod sweep;
mod turns;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use batch::{Outcome, Tools};
use pace::Pace;
use sweep::Sweep;

use super::context::Context;
use super::roster::Attached;
use super::zones::Zones;

use crate::basics::options::CleanAfter;
use crate::basics::task::NEVER;
use crate::device::error::CleanError;
use crate::device::platform::Platform;
use crate::tables::cache::Cache;
use crate::tables::claims::BlockSet;
use crate::tables::link::Link;
use crate::tables::volume::{NAMED_FAILURES, Volume};

/// Hosts count as writing, and as reading from the disk, for this long after they last did.
const ACTIVE_NS: u64 = 1_000_000_000;
/// The disk counts as shared with hosts for this long after they last used it.
const SHARED_NS: u64 = 10_000_000_000;
/// Spare cleaning waits until host writes have paused this long, so that a block which is rewritten repeatedly
/// goes to the disk only once.
const WRITE_PAUSE_NS: u64 = 5_000_000_000;
/// Once dirty data has waited this long, spare cleaning no longer waits for host writes to pause.
const MOST_PATIENCE_NS: u64 = 30_000_000_000;
/// The minimum pause after a pass that cleaned nothing.
const PAUSE_NS: u64 = 1_000_000;
/// The wait after a pass in which every block failed.
const RETRY_NS: u64 = 1_000_000_000;
/// A requested clean ends after this many passes, even if writers keep making blocks dirty.
const MOST_PASSES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reason {
    Request,
    Pressure,
    Backlog,
    Mode,
    Spare,
}

/// A count, and when it last changed.
#[derive(Clone, Copy)]
struct Activity {
    count: u64,
    at_ns: u64,
}

/// One volume's cleaner.
pub(super) struct Cleaner<P: Platform> {
    context: Rc<Context<P>>,
    cache: Arc<Cache>,
    zones: Rc<Zones<P>>,
    attached: Rc<Attached<P>>,
    requests: Cell<u64>,
    answered: Cell<u64>,
    /// The last requested clean could not write out the write buffer.
    left_buffered: Cell<bool>,
    disk_traffic: Cell<Activity>,
    disk_reads: Cell<Activity>,
    writes: Cell<Activity>,
    pace: Pace,
    /// Until when spare cleaning pauses.
    rest_until_ns: Cell<u64>,
    /// Since when dirty data has waited for a pass.
    waiting_since_ns: Cell<u64>,
    retry_ns: Cell<u64>,
    /// Cleaning under pressure skips the zones up to this position in the sealing order, because some of
    /// their blocks could not be cleaned. It returns to them when no later zone is left.
    stuck_until_seal: Cell<u64>,
}

impl<P: Platform> Cleaner<P> {
    pub fn new(context: Rc<Context<P>>, zones: Rc<Zones<P>>, attached: Rc<Attached<P>>) -> Self {
        let (activity, never) =
            (Activity { count: 0, at_ns: context.now_ns() }, Activity { count: 0, at_ns: 0 });
        Self {
            cache: Arc::clone(&context.cache),
            context,
            zones,
            attached,
            requests: Cell::new(0),
            answered: Cell::new(0),
            left_buffered: Cell::new(false),
            disk_traffic: Cell::new(never),
            disk_reads: Cell::new(never),
            writes: Cell::new(activity),
            pace: Pace::new(),
            rest_until_ns: Cell::new(0),
            waiting_since_ns: Cell::new(NEVER),
            retry_ns: Cell::new(0),
            stuck_until_seal: Cell::new(0),
        }
    }

    /// Samples the volume's I/O counters to detect idleness, and wakes the cleaner. Called on each heartbeat.
    pub fn note_beat(&self) {
        self.note_traffic();
        let reads = self.disk_reads.get();
        self.attached
            .volume()
            .has_readers
            .set(reads.count > 0 && self.context.now_ns() < reads.at_ns + ACTIVE_NS);
        self.attached.signals.cleaner.raise();
    }

    fn note_traffic(&self) {
        let (volume, now_ns) = (self.attached.volume(), self.context.now_ns());
        let reads = volume.sum_of_channels(|counters| &counters.backing_read_bytes);
        let traffic = reads + volume.sum_of_channels(|counters| &counters.backing_write_bytes);
        let writes = volume.sum_of_channels(|counters| &counters.writes);
        for (activity, count) in
            [(&self.disk_traffic, traffic), (&self.disk_reads, reads), (&self.writes, writes)]
        {
            activity
                .update(|seen| if seen.count == count { seen } else { Activity { count, at_ns: now_ns } });
        }
        if volume.sum_of_channels(|counters| &counters.disk_depth) > 0 {
            self.disk_traffic.update(|seen| Activity { at_ns: now_ns, ..seen });
        }
    }

    fn disk_is_shared(&self) -> bool {
        let seen_ns = self.disk_traffic.get().at_ns;
        seen_ns > 0 && self.context.now_ns() < seen_ns + SHARED_NS
    }

    fn hosts_write(&self) -> bool {
        self.context.now_ns() < self.writes.get().at_ns + ACTIVE_NS
    }

    /// Starts writing all of the volume's dirty data to its disk.
    pub fn start_clean(&self) {
        self.requests.update(|requests| requests + 1);
        self.attached.volume().cleaning.requested.set(true);
        self.attached.signals.cleaner.raise();
    }

    /// Like [`Self::start_clean`], and waits.
    pub async fn clean(&self) -> Result<(), CleanError> {
        self.start_clean();
        let (request, volume) = (self.requests.get(), self.attached.volume());
        self.context.wait_for(NEVER, || self.attached.is_leaving() || self.answered.get() >= request).await;
        match volume.cleaning.failed_blocks.load(SeqCst) {
            _ if self.attached.is_leaving() => Err(CleanError::Detached),
            0 if self.left_buffered.get() => Err(CleanError::Buffer),
            0 => Ok(()),
            blocks => Err(CleanError::Failed { blocks, offsets: volume.failed_offsets() }),
        }
    }

    /// Cleans whenever there is a reason, until the volume leaves.
    pub async fn run(&self) {
        let volume = self.attached.volume();
        // An idle volume holds no buffers.
        let (mut tools, mut sweep) = (None, Sweep::default());
        while !self.attached.is_leaving() {
            let Some(reason) = self.reason_to_clean() else {
                tools.take_if(|_| !self.hosts_write());
                if volume.dirty_blocks() == 0 {
                    sweep = Sweep::default();
                }
                self.attached.signals.cleaner.wait().await;
                continue;
            };
            tools = tools.or_else(|| Tools::new(&self.context));
            let Some(tools) = &mut tools else {
                self.context.wait_for(self.context.now_ns() + RETRY_NS, || self.attached.is_leaving()).await;
                continue;
            };
            let outcome = match reason {
                Reason::Request => self.clean_on_request(tools).await,
                Reason::Pressure => self.clean_oldest_zones(tools).await,
                Reason::Backlog | Reason::Mode | Reason::Spare => self.sweep(&mut sweep, tools, reason).await,
            };
            if outcome.cleaned == 0 && reason != Reason::Request {
                // A pass can raise the cleaner's own signal, so without this pause, passes that clean nothing
                // could repeat in a busy loop.
                let requests = self.requests.get();
                self.context
                    .wait_for(self.context.now_ns() + PAUSE_NS, || {
                        self.attached.is_leaving() || self.requests.get() > requests
                    })
                    .await;
            }
            if outcome.cleaned == 0 && (outcome.skipped == 0 || outcome.failed > 0) {
                self.retry_ns.set(if outcome.failed > 0 { self.context.now_ns() + RETRY_NS } else { 0 });
                if reason != Reason::Request {
                    self.attached.signals.cleaner.wait().await;
                }
            }
        }
        volume.cleaning.requested.set(false);
    }

    fn reason_to_clean(&self) -> Option<Reason> {
        let (volume, now_ns) = (self.attached.volume(), self.context.now_ns());
        if self.requests.get() > self.answered.get() {
            return Some(Reason::Request);
        }
        if !volume.wrote_back.get() || self.cache.is_failed() || now_ns < self.retry_ns.get() {
            return None;
        }
        if self.must_free_a_zone() {
            return Some(Reason::Pressure);
        }
        if self.has_backlog() {
            return Some(Reason::Backlog);
        }
        if volume.dirty_blocks() == 0 {
            self.waiting_since_ns.set(NEVER);
            volume.cleaning.failed_blocks.store(0, SeqCst);
            self.attached.cleaner_fails.set(false);
            return None;
        }
        self.waiting_since_ns.update(|since_ns| since_ns.min(now_ns));
        if self.may_stay_dirty() { self.is_due().then_some(Reason::Spare) } else { Some(Reason::Mode) }
    }

    fn may_stay_dirty(&self) -> bool {
        self.attached.volume().mode().writes_back() && !self.attached.volume().is_unmirrored()
    }

    /// Whether dirty data has waited long enough for spare cleaning.
    fn is_due(&self) -> bool {
        let since_ns = self.waiting_since_ns.get();
        self.context.now_ns()
            >= match self.attached.volume().controls().clean_after_s {
                CleanAfter::Auto => {
                    (self.writes.get().at_ns + WRITE_PAUSE_NS).min(since_ns.saturating_add(MOST_PATIENCE_NS))
                }
                CleanAfter::Seconds(seconds) => since_ns.saturating_add(u64::from(seconds) * 1_000_000_000),
            }
    }

    fn must_free_a_zone(&self) -> bool {
        self.attached.orders.get().cleans_oldest && self.has_a_dirty_zone()
    }

    fn has_backlog(&self) -> bool {
        let is_mirror_short = |link: &Link| link.wants_cleaning.get() && self.attached.twin().is_some();
        self.attached.orders.get().sweeps || self.attached.volume().link().is_some_and(is_mirror_short)
    }

    /// Whether a pass that began for `reason` should go on.
    fn still_holds(&self, reason: Reason) -> bool {
        let requested = self.requests.get() > self.answered.get();
        !self.attached.is_leaving()
            && match reason {
                Reason::Request => true,
                _ if requested => false,
                Reason::Pressure => true,
                Reason::Backlog => self.has_backlog() && !self.must_free_a_zone(),
                Reason::Mode => !self.may_stay_dirty(),
                Reason::Spare => {
                    // A pass goes on when hosts resume their writes, but not when the operator lengthens the wait.
                    let volume = self.attached.volume();
                    self.may_stay_dirty()
                        && (volume.controls().clean_after_s == CleanAfter::Auto || self.is_due())
                        && !self.has_backlog()
                        && !self.must_free_a_zone()
                }
            }
    }

    async fn clean_on_request(&self, tools: &mut Tools<'_, P::Device>) -> Outcome {
        let (request, volume) = (self.requests.get(), self.attached.volume());
        let mut outcome = Outcome::default();
        let buffered =
            volume.buffer.in_use.get() && !volume.buffer.flush(&self.cache, &self.context.parking).await;
        self.left_buffered.set(buffered);
        for passes_left in (0..MOST_PASSES).rev() {
            if volume.dirty_blocks() <= outcome.failed || self.attached.is_leaving() {
                break;
            }
            // It takes two, since compaction may still be moving blocks during the first.
            self.attached.keeps_dirty_in_place.set(passes_left < 2);
            // Wait for a block that the last pass found claimed. A claim can last as long as a slow disk
            // request, and the limited passes must not all be spent skipping that block.
            if let Some(key) = outcome.busy {
                drop(self.context.claim(volume, BlockSet::one(key.block())).await);
            }
            outcome = self.sweep(&mut Sweep::default(), tools, Reason::Request).await;
        }
        self.attached.keeps_dirty_in_place.set(false);
        report_failures(volume, &outcome);
        // Commit before answering, so that a crash cannot turn blocks dirty again after the operator was told
        // that they are clean.
        self.attached.commit(&self.context).await;
        self.answered.set(request);
        volume.cleaning.requested.set(self.requests.get() > request);
        self.context.parking.notify();
        outcome
    }
}

fn report_failures(volume: &Volume, outcome: &Outcome) {
    for (named, key) in
        volume.cleaning.failed_offsets.iter().zip(outcome.first_failed.iter().take(NAMED_FAILURES))
    {
        named.store(key.disk_offset(), SeqCst);
    }
    let before = volume.cleaning.failed_blocks.swap(outcome.failed, SeqCst);
    if let Some(first) = outcome.first_failed.first().filter(|_| before != outcome.failed) {
        let (name, offset) = (volume.name(), first.disk_offset());
        log::error!(
            "volume '{name}': {} dirty blocks cannot be cleaned, the first at byte {offset}",
            outcome.failed
        );
    }
}
