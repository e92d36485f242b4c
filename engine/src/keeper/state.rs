//! What the keeper's tasks share, and how they start and stop.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use super::attach::Attached;
use super::book::Book;
use super::catalog::Catalog;
use super::evict::Ranking;
use super::seal::SEALERS;
use super::unmap::UnmapBudget;
use crate::address::{VolumeId, ZoneId};
use crate::cache::Cache;
use crate::claims::{BlockSet, Claim};
use crate::core::Core;
use crate::flash::Flash;
use crate::format::frame::Fact;
use crate::io::Port;
use crate::platform::Platform;
use crate::volume::Volume;
use crate::wait::{Parking, Signal, Until};

/// How far a stop has come. Each task ends at its own stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Running,
    /// No zone is prepared any more.
    Draining,
    Stopped,
}

pub(super) struct State<P: Platform> {
    pub cache: Arc<Cache>,
    pub platform: Rc<P>,
    pub device: Rc<P::Device>,
    /// For the keeper's own writes to the cache. Made when a volume first needs it.
    pub core: OnceCell<Rc<Core<P>>>,
    pub parking: Parking,
    pub book: RefCell<Book>,
    pub ranking: RefCell<Ranking>,
    /// The levels of cost. With fewer than two, costs are ignored.
    pub cost_levels: Cell<usize>,
    /// The zones that were opened for prefetched data, oldest first. Some may be gone.
    pub prefetch_zones: RefCell<Vec<ZoneId>>,
    pub catalog: RefCell<Catalog>,
    pub attached: RefCell<BTreeMap<VolumeId, Rc<Attached<P>>>>,
    pub committer: Signal,
    pub supplier: Signal,
    pub registrar: Signal,
    pub sealers: [Signal; SEALERS],
    /// The misses that the placement has been aged for.
    pub aged_blocks: Cell<u64>,
    pub unmap_budget: UnmapBudget,
    pub stage: Cell<Stage>,
    /// The tasks that end when the cache drains, and those that end when it stops.
    pub early_tasks: Rc<Cell<usize>>,
    pub late_tasks: Rc<Cell<usize>>,
}

impl<P: Platform> State<P> {
    #[inline]
    pub fn now_ns(&self) -> u64 {
        self.platform.now_ns()
    }

    pub fn flash(&self) -> Flash<'_, P::Device> {
        self.cache.flash(&*self.device, &self.cache.keeper_counters)
    }

    pub fn is_running(&self) -> bool {
        self.stage.get() == Stage::Running
    }

    /// Makes every change so far durable. Returns whether that succeeded.
    pub async fn commit(&self) -> bool {
        self.parking.commit(&self.cache).await
    }

    /// Waits until `done`, which is checked after each notification, or until the deadline.
    pub async fn wait_for(&self, deadline_ns: u64, done: impl Fn() -> bool) {
        while !done() && self.now_ns() < deadline_ns {
            self.parking.park(Until::Notified(self.parking.notifications()), deadline_ns).await;
        }
    }

    /// Runs a task, and counts it in `running` until it ends.
    pub fn spawn(self: &Rc<Self>, running: &Rc<Cell<usize>>, task: impl AsyncFnOnce(&Self) + 'static) {
        let (state, running) = (Rc::clone(self), Rc::clone(running));
        running.update(|tasks| tasks + 1);
        self.platform.spawn(Box::pin(async move {
            task(&state).await;
            running.update(|tasks| tasks - 1);
            state.parking.notify();
        }));
    }

    pub fn volumes(&self) -> Vec<Rc<Attached<P>>> {
        self.attached.borrow().values().cloned().collect()
    }

    /// The facts about volumes that the journal lacks, or all that a checkpoint needs.
    pub fn take_volume_facts(&self, all: bool) -> Vec<Fact> {
        let mut catalog = self.catalog.borrow_mut();
        for (&id, attached) in self.attached.borrow().iter() {
            if let Some(superblocks) = attached.volume().superblocks.take_changed() {
                catalog.set_superblocks(id, superblocks);
            }
        }
        catalog.take_facts(all)
    }

    /// Waits for the claim on some blocks. The caller must hold no other.
    pub async fn claim<'a>(&self, volume: &'a Volume, set: BlockSet) -> Claim<'a> {
        self.parking.claim(volume.id, &volume.tables.claims, set).await
    }

    /// A way into the volume for the keeper's own tasks, unless there is no memory for one.
    pub fn port(&self, attached: &Attached<P>) -> Option<Port<P>> {
        if self.core.get().is_none() {
            let core =
                Core::sharing(Arc::clone(&self.cache), Rc::clone(&self.platform), Rc::clone(&self.device));
            let _ = self.core.set(core.ok()?);
        }
        Some(Port::sharing(
            Rc::clone(self.core.get()?),
            Arc::clone(&attached.disk.volume),
            Rc::clone(&attached.disk.device),
        ))
    }

    /// Answers a core's call.
    pub fn attend(&self) {
        if self.cache.status.commit_is_wanted() {
            self.committer.raise();
        }
        self.watch_open_zones();
        self.supplier.raise();
        for attached in self.attached.borrow().values() {
            if attached.volume().buffer.in_use.get() || attached.volume().buffer.flushes.is_wanted() {
                attached.bufferer.raise();
            }
            if attached.volume().dirty_notices.is_wanted() {
                self.registrar.raise();
            }
            if attached.volume().feed.backlog() > 0 {
                attached.prefetcher.raise();
            }
        }
    }

    pub async fn stop(&self) {
        if !self.is_running() {
            return;
        }
        if let Some(core) = self.core.get() {
            core.close().await;
        }
        self.stage.set(Stage::Draining);
        self.supplier.raise();
        self.parking.notify();
        self.parking.until(|| (self.early_tasks.get() == 0).then_some(())).await;
        self.book.borrow_mut().withdraw_unused(&self.cache);
        self.cache.open_zones.close_all();
        self.watch_open_zones();
        self.parking.until(|| self.book.borrow().all_sealed().then_some(())).await;
        self.commit().await;
        self.stage.set(Stage::Stopped);
        self.sealers.iter().chain([&self.committer, &self.registrar]).for_each(Signal::raise);
        self.parking.until(|| (self.late_tasks.get() == 0).then_some(())).await;
    }
}
