//! What every part of the keeper works with: the cache, the flash, the clock, and ways to wait.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;

use crate::basics::task::NEVER;
use crate::device::flash::Flash;
use crate::device::platform::{DeviceError, Platform};
use crate::policy::budget::LastDay;
use crate::staging::CacheChannel;
use crate::tables::cache::Cache;
use crate::tables::claims::{BlockSet, Claim};
use crate::tables::disk::Disk;
use crate::tables::parking::{Parking, Until};
use crate::tables::volume::Volume;

/// How many index buckets a task scans before it yields to the thread's other work.
pub(super) const BUCKETS_AT_ONCE: usize = 256;

/// How far the keeper's shutdown has progressed. Each task exits at a particular stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Running,
    /// Shutdown has begun: no more zones are prepared, but sealing and journal commits continue.
    Draining,
    Stopped,
}

/// Proof that every change before some moment is durable in the journal.
#[derive(Clone, Copy)]
pub(super) struct Committed(());

/// Counts tasks that are waited for together.
#[derive(Default)]
pub(super) struct TaskGroup(Rc<Cell<usize>>);

pub(super) struct Member<P: Platform> {
    context: Rc<Context<P>>,
    running: Rc<Cell<usize>>,
}

impl<P: Platform> Drop for Member<P> {
    fn drop(&mut self) {
        self.running.update(|tasks| tasks - 1);
        self.context.parking.notify();
    }
}

pub(super) struct Context<P: Platform> {
    pub cache: Arc<Cache>,
    pub platform: Rc<P>,
    pub parking: Parking,
    device: Rc<P::Device>,
    /// The cache channel for the keeper's own writes. Created when a volume first needs it.
    channel: OnceCell<Rc<CacheChannel<P>>>,
    stage: Cell<Stage>,
    last_day: RefCell<LastDay>,
}

impl<P: Platform> Context<P> {
    pub fn new(cache: Arc<Cache>, platform: P, flash: P::Device) -> Rc<Self> {
        Rc::new(Self {
            cache,
            platform: Rc::new(platform),
            parking: Parking::new(),
            device: Rc::new(flash),
            channel: OnceCell::new(),
            stage: Cell::new(Stage::Running),
            last_day: RefCell::default(),
        })
    }

    #[inline]
    pub fn now_ns(&self) -> u64 {
        self.platform.now_ns()
    }

    pub fn flash(&self) -> Flash<'_, P::Device> {
        self.cache.flash(&*self.device, &self.cache.keeper_counters)
    }

    /// Counts the flash's latest writes against its budget.
    pub fn count_writes(&self) {
        self.cache.note_spent(self.last_day.borrow_mut().note(self.now_ns(), self.cache.written_bytes()));
    }

    pub fn is_running(&self) -> bool {
        self.stage.get() == Stage::Running
    }

    pub fn is_stopped(&self) -> bool {
        self.stage.get() == Stage::Stopped
    }

    pub fn enter(&self, stage: Stage) {
        debug_assert!(stage > self.stage.get(), "a stop never goes back");
        self.stage.set(stage);
    }

    /// Makes every change so far durable. Returns whether that succeeded.
    pub async fn commit(&self) -> bool {
        self.parking.commit(&self.cache).await
    }

    /// Like [`Self::commit`], for a step that must prove that it came after one.
    pub async fn commit_with_proof(&self) -> Option<Committed> {
        self.commit().await.then_some(Committed(()))
    }

    /// Waits until `done`, which is checked after each notification, or until the deadline.
    pub async fn wait_for(&self, deadline_ns: u64, done: impl Fn() -> bool) {
        while !done() && self.now_ns() < deadline_ns {
            self.parking.park(Until::Notified(self.parking.notifications()), deadline_ns).await;
        }
    }

    /// Flushes a disk, unless every write of a host is flushed already.
    pub async fn flush_host_writes(&self, disk: &Disk<P::Device>) -> Result<(), DeviceError> {
        disk.flush_host_writes(&self.cache, &self.parking).await
    }

    /// Waits for the claim on some blocks. The caller must hold no other.
    pub async fn claim<'a>(&self, volume: &'a Volume, set: BlockSet) -> Claim<'a> {
        self.parking.claim(volume.id, &volume.tables.claims, set).await
    }

    /// Sets stale notes. Each is a durable marker, stored outside the flash, that tells the next attach that
    /// a volume's cached copies are out of date.
    pub async fn set_stale_notes(&self, disk: &str, notes: Vec<Uuid>) -> Result<(), String> {
        for note in notes {
            self.platform.set_stale_note(disk, note).await?;
        }
        Ok(())
    }

    pub async fn clear_stale_notes(&self, notes: Vec<Uuid>) {
        for note in notes {
            self.platform.note_outrun(note, false).await;
        }
    }

    /// Runs a task, and counts it in `group` until it ends.
    pub fn spawn(self: &Rc<Self>, group: &TaskGroup, task: impl Future<Output = ()> + 'static) {
        let member = self.enlist(group);
        self.platform.spawn(Box::pin(async move {
            task.await;
            drop(member);
        }));
    }

    /// Counts the caller in `group`, until the result is dropped.
    pub fn enlist(self: &Rc<Self>, group: &TaskGroup) -> Member<P> {
        group.0.update(|tasks| tasks + 1);
        Member { context: Rc::clone(self), running: Rc::clone(&group.0) }
    }

    /// Waits until every task of the group has ended.
    pub async fn join(&self, group: &TaskGroup) {
        self.parking.until(|| (group.0.get() == 0).then_some(())).await;
    }

    /// The cache channel for the keeper's own writes. `None` if it cannot be allocated.
    pub fn channel(&self) -> Option<Rc<CacheChannel<P>>> {
        if self.channel.get().is_none() {
            let (cache, platform) = (Arc::clone(&self.cache), Rc::clone(&self.platform));
            let channel = CacheChannel::sharing(cache, platform, Rc::clone(&self.device)).ok()?;
            channel.save_a_batch_for_kept_data();
            let _ = self.channel.set(channel);
        }
        self.channel.get().cloned()
    }

    pub async fn close_channel(&self) {
        if let Some(channel) = self.channel.get() {
            channel.close().await;
        }
    }

    /// Wakes the tasks whose wait is over. Returns whether there were any.
    #[inline]
    pub fn tick(&self) -> bool {
        self.parking.tick(&self.cache, || self.now_ns())
            | self.channel.get().is_some_and(|channel| channel.tick())
    }

    pub fn next_deadline_ns(&self) -> Option<u64> {
        let channel_ns = self.channel.get().and_then(|channel| channel.next_deadline_ns()).unwrap_or(NEVER);
        Some(self.parking.next_deadline_ns().min(channel_ns)).filter(|&ns| ns != NEVER)
    }
}
