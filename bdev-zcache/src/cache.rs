//! A running cache: its keeper's thread, and a cache channel on each I/O thread.
//!
//! Invariants: the keeper closes after the last cache channel. When the flash is removed, each thread closes its SPDK
//! channel to it at the next poll, and the cache runs on without it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_spdk::{BdevInfo, Executor, IoDevice, Local, Opener, Placement, Ticker, Worker};
use zcache_control::Medium;
use zcache_engine::{Cache, CacheChannel, Keeper, OpenRequest, ZoneStarts};

use crate::Error;
use crate::platform::{Device, Spdk};
use crate::probe::FlashProbe;
use crate::wait::until;

/// How many threads have a channel of one cache.
#[derive(Default)]
pub(crate) struct ChannelCounts {
    open: AtomicUsize,
    /// Those of them that are writing out what they have staged.
    pub closing: AtomicUsize,
}

/// Calls `tick` on every poll, and closes this thread's SPDK channel to the flash once the flash is removed.
fn keep_ticking(executor: &Executor, flash: &Device, tick: impl Fn() -> bool + 'static) -> Ticker {
    let flash = flash.clone();
    executor.every_poll(move || {
        flash.channel.close_if_removed();
        tick()
    })
}

/// An I/O thread's cache channel, with the ticker that polls it. Dropping this closes the cache channel in
/// the background.
pub(crate) struct ThreadChannel {
    channel: Rc<CacheChannel<Spdk>>,
    flash: Device,
    ticker: Option<Ticker>,
    counts: Arc<ChannelCounts>,
}

impl ThreadChannel {
    fn open(
        cache: &Arc<Cache>,
        (flash, placement): (&Opener, &Option<Arc<Placement>>),
        medium: &Medium,
        counts: &Arc<ChannelCounts>,
    ) -> Option<Self> {
        let (executor, mut flash) = (Executor::current(), Device::open(flash, 0)?);
        flash.placement.clone_from(placement);
        let channel = CacheChannel::new(Arc::clone(cache), Spdk::on_this_thread(medium), flash.clone())
            .inspect_err(|error| log::error!("a thread cannot use the cache: {error}"))
            .ok()?;
        counts.open.fetch_add(1, Ordering::AcqRel);
        let ticking = Rc::clone(&channel);
        let ticker = Some(keep_ticking(&executor, &flash, move || ticking.tick()));
        Some(Self { channel, flash, ticker, counts: Arc::clone(counts) })
    }

    pub(crate) fn channel(&self) -> Rc<CacheChannel<Spdk>> {
        Rc::clone(&self.channel)
    }
}

impl Drop for ThreadChannel {
    fn drop(&mut self) {
        let (channel, flash, ticker) = (self.channel(), self.flash.clone(), self.ticker.take());
        let counts = Arc::clone(&self.counts);
        counts.closing.fetch_add(1, Ordering::AcqRel);
        Executor::current().spawn(async move {
            channel.close().await;
            flash.channel.close();
            drop((channel, ticker));
            counts.closing.fetch_sub(1, Ordering::AcqRel);
            counts.open.fetch_sub(1, Ordering::AcqRel);
        });
    }
}

/// The state of a keeper's thread.
struct KeeperThread {
    keeper: Keeper<Spdk>,
    flash: Device,
    ticker: Cell<Option<Ticker>>,
    /// For each mirrored volume, a reference to this thread's channel to its mirror, with that cache's identity.
    mirrors: RefCell<Vec<(u64, Local<ThreadChannel>)>>,
}

impl KeeperThread {
    async fn open(
        bdev: String,
        flash: Opener,
        medium: &Medium,
        probe: FlashProbe,
        request: OpenRequest,
        starts: Option<ZoneStarts>,
    ) -> Result<Self, Error> {
        let executor = Executor::current();
        let (flash, info) = probe.finish(&flash).await?;
        let opened =
            Keeper::open_from(Spdk::on_this_thread(medium), flash.clone(), info, request, starts).await;
        let keeper = opened.map_err(|cause| Error::Open { bdev, cause })?;
        let ticking = keeper.clone();
        let ticker = Cell::new(Some(keep_ticking(&executor, &flash, move || ticking.tick())));
        Ok(Self { keeper, flash, ticker, mirrors: RefCell::default() })
    }
}

/// A cache that is loaded. It belongs to the application thread.
pub struct LiveCache {
    /// The flash's name.
    pub(crate) bdev: String,
    pub(crate) shared: Arc<Cache>,
    pub(crate) channels: Arc<IoDevice<ThreadChannel>>,
    pub(crate) counts: Arc<ChannelCounts>,
    keeper: Worker<KeeperThread>,
}

impl LiveCache {
    /// Loads or formats the cache on a flash that is claimed.
    pub(crate) async fn open(
        flash: &BdevInfo,
        opener: &Opener,
        medium: Medium,
        request: OpenRequest,
        starts: Option<ZoneStarts>,
    ) -> Result<Self, Error> {
        let (name, probe) = (format!("zcache_{}", flash.name), FlashProbe::new(flash)?);
        let (bdev, for_keeper) = (flash.name.clone(), (opener.clone(), medium.clone()));
        let open = || async move {
            KeeperThread::open(bdev, for_keeper.0, &for_keeper.1, probe, request, starts).await
        };
        let keeper =
            Worker::start(&name, open).await.ok_or_else(|| Error::Resources("a thread".to_owned()))??;
        let found = keeper.call(|thread| async move {
            (Arc::clone(thread.keeper.cache()), thread.flash.placement.clone())
        });
        let (shared, placement) = found.await;
        if let Some(Placement { identifiers, unit_bytes, .. }) = placement.as_deref() {
            let (handles, unit) = (identifiers.len(), zcache_text::size::format(*unit_bytes));
            log::info!(
                "'{}' is written through {handles} placement handles, into reclaim units of {unit}",
                flash.name
            );
        }
        let counts = Arc::<ChannelCounts>::default();
        let (cache, opener, counted) = (Arc::clone(&shared), opener.clone(), Arc::clone(&counts));
        let channels = IoDevice::new(&name, move || {
            ThreadChannel::open(&cache, (&opener, &placement), &medium, &counted)
        });
        Ok(Self { bdev: flash.name.clone(), shared, channels: Arc::new(channels), counts, keeper })
    }

    /// Runs `work` on the keeper's thread.
    pub(crate) async fn with_keeper<T, F>(&self, work: impl FnOnce(Keeper<Spdk>) -> F + Send + 'static) -> T
    where
        T: Send + 'static,
        F: Future<Output = T> + 'static,
    {
        self.keeper.call(|thread| work(thread.keeper.clone())).await
    }

    /// The same, with that thread's channel to `mirror`. `None` if that cannot be opened.
    pub(crate) async fn with_channel_to<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        mirror: &Self,
        work: impl FnOnce(Keeper<Spdk>, Rc<CacheChannel<Spdk>>) -> F + Send + 'static,
    ) -> Option<T> {
        let (id, channels) = (mirror.shared.id(), Arc::clone(&mirror.channels));
        let done = self.keeper.call(move |thread| async move {
            let local = channels.local()?;
            let channel = local.channel();
            thread.mirrors.borrow_mut().push((id, local));
            Some(work(thread.keeper.clone(), channel).await)
        });
        done.await
    }

    /// Gives up one reference to that channel. The last closes it, which must end before the keeper's thread does.
    pub(crate) async fn drop_channel_to(&self, mirror: &Self) {
        let id = mirror.shared.id();
        let dropped = self.keeper.call(move |thread| async move {
            let at = thread.mirrors.borrow().iter().position(|(other, _)| *other == id);
            drop(at.map(|at| thread.mirrors.borrow_mut().remove(at)));
            // SPDK destroys a channel in a message to its thread.
            async_spdk::sleep(Duration::from_millis(1)).await;
        });
        dropped.await;
        until(|| mirror.counts.closing.load(Ordering::Acquire) == 0).await;
    }

    /// Closes the cache, which must have no volume left.
    pub(crate) async fn close(&self) {
        until(|| self.counts.open.load(Ordering::Acquire) == 0).await;
        let closing = self.keeper.call(|thread| async move {
            thread.keeper.close().await;
            thread.flash.channel.close();
            drop(thread.ticker.take());
        });
        closing.await;
    }
}
