//! The life of volumes: they are attached, given their tasks, and released or removed.

mod attach;
mod detach;
mod direct_use;
mod flusher;
mod holder;
mod partitions;
mod pins;
mod purge;
mod trim;
mod twins;
mod verify;
mod warm;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use attach::AttachRequest;
pub use holder::Handover;
use holder::Holders;

use super::buffer::BufferKeeper;
use super::cleaner::Cleaner;
use super::compactor::Compactor;
use super::context::Context;
use super::mirror::Pair;
use super::prefetch::Prefetcher;
use super::roster::{Attached, Roster, Signals};
use super::zones::Zones;
use crate::basics::address::VolumeId;
use crate::basics::options::VolumeOptions;
use crate::basics::task::Signal;
use crate::device::error::CleanError;
use crate::device::platform::Platform;
use crate::tables::cache::Cache;
use crate::tables::volume::Volume;

/// How long a heartbeat delays its commit for the disks' flushes. If a flush takes longer, that volume's
/// flusher requests a commit itself.
const FLUSH_WAIT_NS: u64 = 100_000_000;

/// The state of a volume's tasks that management requests and the heartbeat use.
struct Tasks<P: Platform> {
    cleaner: Cleaner<P>,
    pair: Option<Rc<Pair<P>>>,
    /// The heartbeat holds back its commit for this volume's flush.
    beat_waits: Cell<bool>,
}

pub(super) struct Volumes<P: Platform> {
    context: Rc<Context<P>>,
    cache: Arc<Cache>,
    zones: Rc<Zones<P>>,
    roster: Rc<Roster<P>>,
    holders: Holders<P>,
    tasks: RefCell<BTreeMap<VolumeId, Rc<Tasks<P>>>>,
}

impl<P: Platform> Volumes<P> {
    pub fn new(context: Rc<Context<P>>, zones: Rc<Zones<P>>, roster: Rc<Roster<P>>) -> Rc<Self> {
        let (cache, holders) =
            (Arc::clone(&context.cache), Holders::new(Rc::clone(&context), Rc::clone(&roster)));
        Rc::new(Self { context, cache, zones, roster, holders, tasks: RefCell::default() })
    }

    fn start_tasks(self: &Rc<Self>, attached: &Rc<Attached<P>>, pair: Option<Rc<Pair<P>>>) {
        let (context, zones, id) = (&self.context, &self.zones, attached.volume().id);
        let cleaner = Cleaner::new(Rc::clone(context), Rc::clone(zones), Rc::clone(attached));
        pair.iter().for_each(Pair::start);
        let tasks = Rc::new(Tasks { cleaner, pair, beat_waits: Cell::new(false) });
        self.holders.forget_failures(id);
        self.roster.insert(Rc::clone(attached));
        self.tasks.borrow_mut().insert(id, Rc::clone(&tasks));
        let (volumes, flushed, for_flusher) = (Rc::clone(self), Rc::clone(attached), Rc::clone(&tasks));
        context.spawn(&attached.tasks, async move {
            volumes.run_flusher(&flushed, &for_flusher.beat_waits).await
        });
        context.spawn(&attached.tasks, async move { tasks.cleaner.run().await });
        context.spawn(&attached.tasks, BufferKeeper::new(Rc::clone(context), Rc::clone(attached)).run());
        self.start_compactor(attached);
        let prefetcher = Prefetcher::new(
            Rc::clone(context),
            Rc::clone(zones),
            Rc::clone(&self.roster),
            Rc::clone(attached),
        );
        context.spawn(&attached.tasks, prefetcher.run());
        let (volumes, trimmed) = (Rc::clone(self), Rc::clone(attached));
        context.spawn(&attached.tasks, async move { volumes.run_trimmer(&trimmed).await });
        let (volumes, pinned) = (Rc::clone(self), Rc::clone(attached));
        context.spawn(&attached.tasks, async move { volumes.run_pinner(&pinned).await });
    }

    fn start_compactor(&self, attached: &Rc<Attached<P>>) {
        let (context, zones, roster) =
            (Rc::clone(&self.context), Rc::clone(&self.zones), Rc::clone(&self.roster));
        self.context
            .spawn(&attached.tasks, Compactor::new(context, zones, roster, Rc::clone(attached)).run());
    }

    /// Removes an attached volume from the roster, after its tasks have ended.
    fn strike_off(&self, id: VolumeId) {
        self.tasks.borrow_mut().remove(&id);
        self.roster.remove(id);
    }

    fn tasks_of(&self, volume: &Volume) -> Option<Rc<Tasks<P>>> {
        self.roster.find(volume).and_then(|_| self.tasks.borrow().get(&volume.id).cloned())
    }

    /// Records in the state folder which disks may have dirty data in this cache, until the keeper has
    /// stopped.
    pub async fn run_holders(self: Rc<Self>) {
        self.holders.run().await;
    }

    pub fn wake_holders(&self) {
        self.holders.wanted.raise();
    }

    /// Wakes the tasks for which a channel has left work.
    pub fn attend(&self) {
        self.roster.for_each(|attached| {
            let volume = attached.volume();
            if volume.buffer.in_use.get() || volume.buffer.flushes.is_wanted() {
                attached.signals.buffer.raise();
            }
            if volume.dirty_notices.is_wanted() {
                self.wake_holders();
            }
            if volume.share.most_blocks().is_some()
                && self.cache.needs_recount(volume.share.allowed_blocks.load(Relaxed))
            {
                attached.signals.trimmer.raise();
            }
            if volume.link().is_some_and(|link| link.verdicts.is_wanted())
                || volume
                    .link_to_home
                    .as_ref()
                    .is_some_and(|it| it.entries.is_wanted() || it.has_cleaned.get())
            {
                attached.signals.pair.raise();
            }
            if volume.link().is_some_and(|link| link.wants_cleaning.get()) {
                attached.signals.cleaner.raise();
            }
            if volume.feed.backlog() > 0 {
                attached.signals.prefetcher.raise();
            }
        });
    }

    /// Wakes every volume's tasks, and waits up to [`FLUSH_WAIT_NS`] for the disks' flushes.
    pub async fn beat(&self) {
        let mut beating = Vec::new();
        self.roster.for_each(|attached| {
            attached.signals.pair.raise();
            attached.signals.compactor.raise();
            let Some(tasks) = self.tasks.borrow().get(&attached.volume().id).cloned() else { return };
            tasks.beat_waits.set(true);
            attached.signals.flusher.raise();
            attached.signals.buffer.raise();
            attached.signals.prefetcher.raise();
            attached.signals.trimmer.raise();
            attached.signals.pinner.raise();
            tasks.cleaner.note_beat();
            beating.push(tasks);
        });
        let all_flushed = || beating.iter().all(|tasks| !tasks.beat_waits.get());
        self.context.wait_for(self.context.now_ns() + FLUSH_WAIT_NS, all_flushed).await;
        beating.iter().for_each(|tasks| tasks.beat_waits.set(false));
    }

    pub async fn set_options(&self, volume: &Volume, options: VolumeOptions) -> Result<(), CleanError> {
        self.roster.find(volume).ok_or(CleanError::Detached)?;
        volume.set_options(options);
        self.follow_options(volume).await
    }

    pub async fn follow_options(&self, volume: &Volume) -> Result<(), CleanError> {
        let attached = self.roster.find(volume).ok_or(CleanError::Detached)?;
        self.roster.plan_classes();
        self.zones.update_pressure();
        self.zones.wake_supplier();
        let Signals { prefetcher, trimmer, pinner, .. } = &attached.signals;
        [prefetcher, trimmer, pinner].into_iter().for_each(Signal::raise);
        if volume.buffer.flush(&self.cache, &self.context.parking).await {
            Ok(())
        } else {
            Err(CleanError::Buffer)
        }
    }

    pub fn start_clean(&self, volume: &Volume) {
        if let Some(tasks) = self.tasks_of(volume) {
            tasks.cleaner.start_clean();
        }
    }

    pub async fn clean(&self, volume: &Volume) -> Result<(), CleanError> {
        self.tasks_of(volume).ok_or(CleanError::Detached)?.cleaner.clean().await
    }
}
