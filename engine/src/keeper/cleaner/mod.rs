//! Decides when a volume's dirty data is written to its disk.
//!
//! | Reason | Blocks | Pace |
//! |---|---|---|
//! | A request | All | Flat out |
//! | Too many zones are pinned by dirty blocks | Those of the oldest zones | Flat out |
//! | The mode no longer writes back | All | Flat out |
//! | The disk is idle, and writes have paused or waited long | All | A little at a time |

mod batch;
mod collect;
mod pressure;
mod round;

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;

use batch::{Outcome, Tools};
use collect::Scope;

use super::Keeper;
use super::attach::Attached;
use super::state::State;
use crate::address::Key;
use crate::claims::BlockSet;
use crate::error::CleanError;
use crate::platform::Platform;
use crate::volume::{NAMED_FAILURES, Volume};
use crate::wait::{NEVER, Signal};

/// The disk is idle after this long without a host's I/O.
const DISK_IDLE_NS: u64 = 1_000_000_000;
/// Dirty data waits for a pause of the writers this long, so that rewrites cost the disk nothing...
const WRITE_PAUSE_NS: u64 = 5_000_000_000;
/// ...but not for longer than this.
const MOST_PATIENCE_NS: u64 = 30_000_000_000;
/// The least pause after a pass that cleaned nothing.
const PAUSE_NS: u64 = 1_000_000;
/// The wait after a pass in which every block failed.
const RETRY_NS: u64 = 1_000_000_000;
/// A requested clean ends after this many passes, even if writers keep making blocks dirty.
const MOST_PASSES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reason {
    Request,
    Pressure,
    Mode,
    Idle,
}

/// A count, and when it last changed.
#[derive(Clone, Copy)]
struct Activity {
    count: u64,
    at_ns: u64,
}

pub(super) struct Cleaner {
    pub signal: Signal,
    requests: Cell<u64>,
    answered: Cell<u64>,
    /// The last request could not write out the write buffer.
    left_buffered: Cell<bool>,
    disk_traffic: Cell<Activity>,
    writes: Cell<Activity>,
    /// Since when dirty data has waited for a pass.
    waiting_since_ns: Cell<u64>,
    retry_ns: Cell<u64>,
    /// Cleaning under pressure passes over the zones sealed up to here, whose blocks failed.
    stuck_until_seal: Cell<u64>,
}

fn disk_traffic(volume: &Volume) -> u64 {
    volume.sum_of_cores(|counters| &counters.backing_read_bytes) + volume.disk_writes.ended.load(SeqCst)
}

impl Cleaner {
    pub fn new(now_ns: u64) -> Self {
        let activity = Cell::new(Activity { count: 0, at_ns: now_ns });
        Self {
            signal: Signal::default(),
            requests: Cell::new(0),
            answered: Cell::new(0),
            left_buffered: Cell::new(false),
            disk_traffic: activity.clone(),
            writes: activity,
            waiting_since_ns: Cell::new(NEVER),
            retry_ns: Cell::new(0),
            stuck_until_seal: Cell::new(0),
        }
    }

    pub fn note_beat(&self, volume: &Volume, now_ns: u64) {
        let writes = volume.sum_of_cores(|counters| &counters.writes);
        for (activity, count) in [(&self.disk_traffic, disk_traffic(volume)), (&self.writes, writes)] {
            activity
                .update(|seen| if seen.count == count { seen } else { Activity { count, at_ns: now_ns } });
        }
        self.signal.raise();
    }

    fn disk_is_idle(&self, volume: &Volume, now_ns: u64) -> bool {
        let seen = self.disk_traffic.get();
        seen.count == disk_traffic(volume) && now_ns >= seen.at_ns + DISK_IDLE_NS
    }
}

impl<P: Platform> Keeper<P> {
    /// Starts writing all of the volume's dirty data to its disk. Its statistics show the progress.
    pub fn start_clean(&self, volume: &Volume) {
        if let Some(attached) = self.0.find(volume) {
            attached.cleaner.requests.update(|requests| requests + 1);
            volume.cleaning.requested.set(true);
            attached.cleaner.signal.raise();
        }
    }

    /// Like [`Self::start_clean`], and waits. Blocks written meanwhile may be dirty afterwards.
    pub async fn clean(&self, volume: &Volume) -> Result<(), CleanError> {
        let attached = self.0.find(volume).ok_or(CleanError::Detached)?;
        self.start_clean(volume);
        let request = attached.cleaner.requests.get();
        self.0.wait_for(NEVER, || attached.leaving.get() || attached.cleaner.answered.get() >= request).await;
        match volume.cleaning.failed_blocks.load(SeqCst) {
            _ if attached.leaving.get() => Err(CleanError::Detached),
            0 if attached.cleaner.left_buffered.get() => Err(CleanError::Buffer),
            0 => Ok(()),
            blocks => Err(CleanError::Failed { blocks, offsets: volume.failed_offsets() }),
        }
    }
}

impl<P: Platform> State<P> {
    pub(super) async fn run_cleaner(&self, attached: &Attached<P>) {
        let (cleaner, volume) = (&attached.cleaner, attached.volume());
        // An idle volume holds no buffers.
        let mut tools = None;
        while !attached.leaving.get() {
            let Some(reason) = self.reason_to_clean(attached) else {
                if !self.is_under_pressure() || volume.cleaning.failed_blocks.load(SeqCst) > 0 {
                    volume.cleaning.progressing.set(false);
                }
                tools.take_if(|_| self.now_ns() >= cleaner.writes.get().at_ns + DISK_IDLE_NS);
                cleaner.signal.wait().await;
                continue;
            };
            tools = tools.or_else(|| Tools::new(self));
            let Some(tools) = &mut tools else {
                self.wait_for(self.now_ns() + RETRY_NS, || attached.leaving.get()).await;
                continue;
            };
            let outcome = match reason {
                Reason::Request => self.clean_on_request(attached, tools).await,
                Reason::Pressure => self.clean_oldest_zones(attached, tools).await,
                Reason::Mode | Reason::Idle => self.clean_all(attached, tools, reason).await,
            };
            if outcome.cleaned == 0 && reason != Reason::Request {
                // A pass raises the cleaner's own signal, so without this it could follow itself for ever.
                let requests = cleaner.requests.get();
                self.wait_for(self.now_ns() + PAUSE_NS, || {
                    attached.leaving.get() || cleaner.requests.get() > requests
                })
                .await;
            }
            if outcome.cleaned == 0 && (outcome.skipped == 0 || outcome.failed > 0) {
                volume.cleaning.progressing.set(false);
                cleaner.retry_ns.set(if outcome.failed > 0 { self.now_ns() + RETRY_NS } else { 0 });
                if reason != Reason::Request {
                    cleaner.signal.wait().await;
                }
            }
        }
        volume.cleaning.requested.set(false);
        volume.cleaning.progressing.set(false);
    }

    fn reason_to_clean(&self, attached: &Attached<P>) -> Option<Reason> {
        let (cleaner, volume, now_ns) = (&attached.cleaner, attached.volume(), self.now_ns());
        if cleaner.requests.get() > cleaner.answered.get() {
            return Some(Reason::Request);
        }
        if !volume.wrote_back.get() || self.cache.is_failed() || now_ns < cleaner.retry_ns.get() {
            return None;
        }
        if self.is_under_pressure() && self.pins_a_zone(attached) {
            return Some(Reason::Pressure);
        }
        if volume.dirty_blocks() == 0 {
            cleaner.waiting_since_ns.set(NEVER);
            volume.cleaning.failed_blocks.store(0, SeqCst);
            return None;
        }
        cleaner.waiting_since_ns.update(|since_ns| since_ns.min(now_ns));
        let due_ns = (cleaner.writes.get().at_ns + WRITE_PAUSE_NS)
            .min(cleaner.waiting_since_ns.get() + MOST_PATIENCE_NS);
        let idle = now_ns >= due_ns && cleaner.disk_is_idle(volume, now_ns);
        if volume.mode().writes_back() { idle.then_some(Reason::Idle) } else { Some(Reason::Mode) }
    }

    /// Whether a pass that began for `reason` should go on.
    fn still_holds(&self, attached: &Attached<P>, reason: Reason) -> bool {
        let cleaner = &attached.cleaner;
        let requested = cleaner.requests.get() > cleaner.answered.get();
        !attached.leaving.get()
            && match reason {
                Reason::Request => true,
                Reason::Pressure => !requested,
                Reason::Mode => !requested && !attached.volume().mode().writes_back(),
                Reason::Idle => {
                    let pressed = self.is_under_pressure() && self.pins_a_zone(attached);
                    !requested && !pressed && cleaner.disk_is_idle(attached.volume(), self.now_ns())
                }
            }
    }

    async fn clean_on_request(&self, attached: &Attached<P>, tools: &mut Tools<'_, P::Device>) -> Outcome {
        let (request, volume) = (attached.cleaner.requests.get(), attached.volume());
        let mut outcome = Outcome::default();
        let buffered = volume.buffer.in_use.get() && self.flush_buffer(volume).await.is_err();
        attached.cleaner.left_buffered.set(buffered);
        for _ in 0..MOST_PASSES {
            if volume.dirty_blocks() <= outcome.failed || attached.leaving.get() {
                break;
            }
            // A claim can be held for as long as the disk takes, and the passes must not be used up meanwhile.
            if let Some(key) = outcome.busy {
                drop(self.claim(volume, BlockSet::one(key.block())).await);
            }
            outcome = self.clean_all(attached, tools, Reason::Request).await;
        }
        report_failures(volume, &outcome);
        // The journal must not bring back as dirty what the operator was told is clean.
        self.commit().await;
        attached.cleaner.answered.set(request);
        volume.cleaning.requested.set(attached.cleaner.requests.get() > request);
        self.parking.notify();
        outcome
    }

    /// One pass over the disk, from its first block to its last.
    async fn clean_all(
        &self,
        attached: &Attached<P>,
        tools: &mut Tools<'_, P::Device>,
        reason: Reason,
    ) -> Outcome {
        let mut outcome = Outcome::default();
        let mut from = Some(Key::new(attached.volume().id, 0));
        while let Some(first) = from.filter(|_| self.still_holds(attached, reason)) {
            let (blocks, rest) = self.scan_for_dirty(Scope { first, zones: None }).await;
            self.clean_batch(attached, tools, blocks, reason, &mut outcome).await;
            from = rest;
        }
        if self.still_holds(attached, reason) {
            attached.cleaner.waiting_since_ns.set(NEVER);
            report_failures(attached.volume(), &outcome);
        }
        self.observe_all().await;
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
