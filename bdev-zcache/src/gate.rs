//! Which cache a volume's requests go through, and how that changes while hosts stay connected.
//!
//! Invariant: the route changes only while the gate is closed and no thread has a [`Pass`]. A thread gives up its
//! pass once it has seen the gate closed and its running requests have ended. It holds new requests back, or fails them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use arc_swap::ArcSwap;
use async_spdk::IoDevice;
use zcache_engine::{Cache, Volume};

use crate::cache::{ChannelCounts, ThreadChannel};
use crate::limiter::Limits;
use crate::wait::until;

/// A volume's attachment to a cache.
pub(crate) struct Route {
    pub volume: Arc<Volume>,
    pub cache: Arc<Cache>,
    pub channels: Arc<IoDevice<ThreadChannel>>,
    /// Those of the cache that has its second copy.
    pub mirror_channels: Option<Arc<IoDevice<ThreadChannel>>>,
    pub counts: Arc<ChannelCounts>,
    pub cache_bdev: String,
    /// The cache only stands in for a flash that is missing, and must hold no data.
    pub is_stand_in: bool,
    pub is_scratch: bool,
    /// What was read from the disk before the engine had it.
    pub examined_bytes: u64,
}

pub(crate) struct Gate {
    route: ArcSwap<Route>,
    is_closed: AtomicBool,
    passes: AtomicUsize,
    /// Requests fail at the closed gate, and do not wait.
    pub is_failing: AtomicBool,
    /// The threads that could not open their channels.
    pub short_threads: AtomicUsize,
    pub limits: Limits,
    /// A flush failed on an earlier route, and no host has heard of it.
    pub owes_flush_error: AtomicBool,
}

/// A thread's right to use the route.
pub(crate) struct Pass(Arc<Gate>);

impl Drop for Pass {
    fn drop(&mut self) {
        self.0.passes.fetch_sub(1, SeqCst);
    }
}

impl Gate {
    pub(crate) fn new(route: Route) -> Arc<Self> {
        Arc::new(Self {
            limits: Limits::default(),
            route: ArcSwap::from_pointee(route),
            is_closed: AtomicBool::new(false),
            passes: AtomicUsize::new(0),
            is_failing: AtomicBool::new(false),
            short_threads: AtomicUsize::new(0),
            owes_flush_error: AtomicBool::new(false),
        })
    }

    pub(crate) fn route(&self) -> Arc<Route> {
        self.route.load_full()
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// `None` while the gate is closed.
    pub(crate) fn pass(self: &Arc<Self>) -> Option<Pass> {
        self.passes.fetch_add(1, SeqCst);
        Some(Pass(Arc::clone(self))).filter(|_| !self.is_closed())
    }

    pub(crate) fn set(&self, state: zcache_control::Gate) {
        self.is_failing.store(state == zcache_control::Gate::Failing, SeqCst);
        self.is_closed.store(state != zcache_control::Gate::Open, SeqCst);
    }

    /// Waits until no request is running behind the closed gate.
    pub(crate) async fn drain(&self) {
        until(|| self.passes.load(SeqCst) == 0).await;
    }

    pub(crate) fn reroute(&self, route: Route) {
        self.route.store(Arc::new(route));
    }
}
