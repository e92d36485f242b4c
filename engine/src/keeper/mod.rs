//! A cache's background work, as tasks on one thread: the journal, the life of zones, and cleaning.
//!
//! The tasks share a [`State`] without locks, and never keep a borrow of it across an `await`.

mod attach;
mod book;
mod buffer;
mod catalog;
mod cleaner;
mod commit;
mod costs;
mod detach;
mod direct_use;
mod evict;
mod heartbeat;
mod holder;
mod journal;
mod partitions;
mod prefetch;
mod prefetch_share;
mod reserve;
mod seal;
mod start;
mod state;
mod supply;
mod unmap;
mod verify;

use std::rc::Rc;
use std::sync::Arc;

pub use attach::AttachRequest;
pub(crate) use book::ZONE_MEMORY_BYTES;
pub use holder::Handover;
use state::State;

use crate::cache::Cache;
use crate::error::OpenError;
use crate::options::CacheOptions;
use crate::platform::{FlashInfo, Platform};
use crate::stats::ZoneStats;
use crate::wait::NEVER;

/// How to open a cache.
#[derive(Clone, Debug)]
pub struct OpenRequest {
    /// Its settings.
    pub options: CacheOptions,
    /// Erase whatever the device holds.
    pub format: bool,
    /// Load a damaged cache even if that gives up dirty blocks.
    pub salvage: bool,
    /// The cores that will do I/O, which get zones of their own where the device allows.
    pub cores: usize,
    /// Random, and different at every open. A new cache takes it as its identity.
    pub seed: u64,
    /// The most memory that the tables may take.
    pub memory_limit_bytes: u64,
}

impl Default for OpenRequest {
    fn default() -> Self {
        Self {
            options: CacheOptions::default(),
            format: false,
            salvage: false,
            cores: 1,
            seed: 0,
            memory_limit_bytes: u64::MAX,
        }
    }
}

/// The handle to a cache's background work. It stays on the thread that opened the cache.
pub struct Keeper<P: Platform>(Rc<State<P>>);

impl<P: Platform> Clone for Keeper<P> {
    fn clone(&self) -> Self {
        Self(Rc::clone(&self.0))
    }
}

impl<P: Platform> Keeper<P> {
    /// Loads the cache on `flash`, or formats a blank device. Any other content is refused unchanged.
    pub async fn open(
        platform: P,
        flash: P::Device,
        info: FlashInfo,
        request: OpenRequest,
    ) -> Result<Self, OpenError> {
        State::start(platform, flash, &info, &request).await.map(Self)
    }

    /// What the cores share.
    pub fn cache(&self) -> &Arc<Cache> {
        &self.0.cache
    }

    /// Wakes the tasks that have work. Call it on every poll. Returns whether it woke any.
    #[inline]
    pub fn tick(&self) -> bool {
        let state = &*self.0;
        let called = state.cache.status.attention.take();
        if called {
            state.attend();
        }
        called
            | state.parking.tick(&state.cache, || state.now_ns())
            | state.core.get().is_some_and(|core| core.tick())
    }

    /// When [`Self::tick`] next has work, if nothing else happens before.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        let core_ns = self.0.core.get().and_then(|core| core.next_deadline_ns()).unwrap_or(NEVER);
        Some(self.0.parking.next_deadline_ns().min(core_ns)).filter(|&ns| ns != NEVER)
    }

    /// The state of every zone.
    pub fn zones(&self) -> Vec<ZoneStats> {
        let book = self.0.book.borrow();
        self.0.cache.geometry.zone_ids().map(|zone| book.describe(&self.0.cache, zone)).collect()
    }

    /// Seals the open zones and ends the tasks. Every core must be closed, and every volume detached.
    pub async fn close(&self) {
        self.0.stop().await;
    }
}
