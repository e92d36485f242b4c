//! One I/O thread's share of a cache: its staging buffers, and the tasks that append them.

mod append;
mod completions;
mod group_commit;
mod stage;
mod volume_io;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use completions::{WriteCompletion, WriteCompletions};
use group_commit::GroupCommit;
pub(crate) use stage::FILL_WAIT_NS;
use stage::Staging;
pub(crate) use volume_io::{Grouping, Leftovers, MirrorCommit, VolumeIo, WritableDisk};

use crate::basics::address::BLOCK_BYTES;
use crate::basics::memory::Buffer;
use crate::basics::status::Ticket;
use crate::basics::task::NEVER;
use crate::device::error::ChannelError;
use crate::device::flash::Flash;
use crate::device::platform::Platform;
use crate::tables::cache::Cache;
use crate::tables::channels::ChannelShared;
use crate::tables::classes::Class;
use crate::tables::parking::Parking;

/// How many requests of one cache channel can work on partial blocks at once.
const EDGE_SETS: usize = 48;
const LATE_BUFFERS: usize = 8;
/// The most writers that a commit waits for. Shared by this many, its two blocks add less than a tenth to
/// what they write.
const COMMIT_GROUP: u32 = 24;

/// One I/O thread's share of a cache.
pub struct CacheChannel<P: Platform> {
    pub(crate) cache: Arc<Cache>,
    platform: Rc<P>,
    device: Rc<P::Device>,
    pub(crate) shared: Arc<ChannelShared>,
    pub(crate) parking: Parking,
    staging: Staging,
    completions: WriteCompletions,
    /// Whole blocks for the two ends of requests that cover them only in part.
    edge_buffers: RefCell<Vec<[Buffer; 3]>>,
    /// Blocks for requests that already hold a claim. A holder never waits for another claim.
    late_buffers: RefCell<Vec<Buffer>>,
    /// The writers that wait for a commit which has not been requested yet.
    commit_group: RefCell<(Ticket, GroupCommit)>,
    closing: Cell<bool>,
    appenders: Cell<usize>,
}

impl<P: Platform> CacheChannel<P> {
    /// Joins the cache, with this thread's handle to its flash.
    pub fn new(cache: Arc<Cache>, platform: P, flash: P::Device) -> Result<Rc<Self>, ChannelError> {
        Self::sharing(cache, Rc::new(platform), Rc::new(flash))
    }

    /// Like [`Self::new`], for a channel that shares its platform and flash handles with the keeper.
    pub(crate) fn sharing(
        cache: Arc<Cache>,
        platform: Rc<P>,
        flash: Rc<P::Device>,
    ) -> Result<Rc<Self>, ChannelError> {
        let mut edges =
            platform.allocate((EDGE_SETS * 3 + LATE_BUFFERS) * BLOCK_BYTES).ok_or(ChannelError::Buffers)?;
        let edge_buffers = (0..EDGE_SETS).map(|_| [(); 3].map(|()| edges.take_front(BLOCK_BYTES))).collect();
        let shared = cache.channels.join(&cache.geometry, |bytes| platform.allocate(bytes))?;
        let batches = shared.batches();
        let core = Rc::new(Self {
            staging: Staging::new(&shared),
            commit_group: RefCell::new((cache.status.ticket(), GroupCommit::new(COMMIT_GROUP))),
            cache,
            platform,
            device: flash,
            shared,
            parking: Parking::new(),
            completions: WriteCompletions::new(batches),
            edge_buffers: RefCell::new(edge_buffers),
            late_buffers: RefCell::new((0..LATE_BUFFERS).map(|_| edges.take_front(BLOCK_BYTES)).collect()),
            closing: Cell::new(false),
            appenders: Cell::new(batches),
        });
        for batch in 0..batches {
            core.platform.spawn(Box::pin(Rc::clone(&core).run_appender(batch)));
        }
        Ok(core)
    }

    /// Sends the batches that are due and wakes the tasks whose wait is over. Call it on every poll,
    /// after the tasks have run. Returns whether it did anything.
    #[inline]
    pub fn tick(&self) -> bool {
        let now_ns = || self.now_ns();
        let (ticket, group) = &mut *self.commit_group.borrow_mut();
        let commits = group.is_due(now_ns);
        if commits {
            group.sent();
            self.cache.status.request_commit(*ticket);
        }
        commits | self.staging.send_due(now_ns) | self.parking.tick(&self.cache, now_ns)
    }

    /// When [`Self::tick`] next has work, if nothing else happens before.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        let commit_ns = self.commit_group.borrow().1.deadline_ns();
        Some(commit_ns.min(self.staging.deadline_ns()).min(self.parking.next_deadline_ns()))
            .filter(|&ns| ns != NEVER)
    }

    /// Writes out what is staged and leaves the cache. No request may be running.
    pub async fn close(&self) {
        if self.closing.replace(true) {
            return;
        }
        (0..Class::COUNT).for_each(|class| self.staging.send(class));
        self.staging.batches.iter().for_each(|batch| batch.signal.raise());
        self.parking.until(|| (self.appenders.get() == 0).then_some(())).await;
        for buffer in self.staging.batches.iter().filter_map(|batch| batch.content.borrow_mut().buffer.take())
        {
            let _ = self.shared.idle_buffers.push(buffer);
        }
        self.cache.channels.leave(&self.shared);
    }

    #[inline]
    pub(crate) fn now_ns(&self) -> u64 {
        self.platform.now_ns()
    }

    #[inline]
    pub(crate) fn flash(&self) -> Flash<'_, P::Device> {
        self.cache.flash(&*self.device, &self.shared.flash_counters)
    }

    pub(crate) async fn sleep_until(&self, deadline_ns: u64) {
        self.parking.sleep_until(deadline_ns, || self.now_ns()).await;
    }

    /// Waits for the ticket's commit, which is requested once enough writers share it.
    pub(crate) async fn commit_together(&self, ticket: Ticket) -> bool {
        if let Some(succeeded) = self.cache.status.outcome(ticket) {
            return succeeded;
        }
        {
            let (latest, group) = &mut *self.commit_group.borrow_mut();
            if ticket > *latest {
                // The earlier ticket's commit has started, so its writers need no request.
                group.forget();
                *latest = ticket;
            }
            group.join();
        }
        self.parking.committed(&self.cache, ticket).await
    }
}
