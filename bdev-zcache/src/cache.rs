//! A running cache: its flash, its keeper's thread, and a cache channel on each I/O thread.
//!
//! Invariants: the keeper closes after the last cache channel, and the flash after the keeper. When the flash
//! is removed, each thread closes its SPDK channel to it at the next poll, and the cache runs on without it.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_spdk::{Changes, Descriptor, Executor, IoDevice, NonBlocking, Opener, Ticker, Worker, blocking};
use futures_util::lock::Mutex;
use zcache_engine::{Cache, CacheChannel, CacheOptions, CacheSettings, Keeper, OpenError, OpenRequest};

use crate::fault::{self, RecentErrors};
use crate::medium::Medium;
use crate::platform::{Device, Spdk};
use crate::probe::FlashProbe;
use crate::wait::until;
use crate::{CreateParams, Error, holders, memory_limit, probe};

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
    open_channels: Arc<AtomicUsize>,
}

impl ThreadChannel {
    fn open(
        cache: &Arc<Cache>,
        flash: &Opener,
        medium: &Medium,
        open_channels: &Arc<AtomicUsize>,
    ) -> Option<Self> {
        let (executor, flash) = (Executor::current(), Device::open(flash, 0)?);
        let channel = CacheChannel::new(Arc::clone(cache), Spdk::on_this_thread(medium), flash.clone())
            .inspect_err(|error| log::error!("a thread cannot use the cache: {error}"))
            .ok()?;
        open_channels.fetch_add(1, Ordering::AcqRel);
        let ticking = Rc::clone(&channel);
        let ticker = Some(keep_ticking(&executor, &flash, move || ticking.tick()));
        Some(Self { channel, flash, ticker, open_channels: Arc::clone(open_channels) })
    }

    pub(crate) fn channel(&self) -> Rc<CacheChannel<Spdk>> {
        Rc::clone(&self.channel)
    }
}

impl Drop for ThreadChannel {
    fn drop(&mut self) {
        let (channel, flash, ticker) = (self.channel(), self.flash.clone(), self.ticker.take());
        let open_channels = Arc::clone(&self.open_channels);
        Executor::current().spawn(async move {
            channel.close().await;
            flash.channel.close();
            drop((channel, ticker));
            open_channels.fetch_sub(1, Ordering::AcqRel);
        });
    }
}

/// The state of a keeper's thread.
struct KeeperThread {
    keeper: Keeper<Spdk>,
    flash: Device,
    ticker: Cell<Option<Ticker>>,
}

impl KeeperThread {
    async fn open(
        bdev: String,
        flash: Opener,
        medium: &Medium,
        probe: FlashProbe,
        request: OpenRequest,
    ) -> Result<Self, Error> {
        let executor = Executor::current();
        let (flash, info) = probe.finish(&flash).await?;
        let opened = Keeper::open(Spdk::on_this_thread(medium), flash.clone(), info, request).await;
        let keeper = opened.map_err(|cause| Error::Open { bdev, cause })?;
        let ticking = keeper.clone();
        let ticker = Cell::new(Some(keep_ticking(&executor, &flash, move || ticking.tick())));
        Ok(Self { keeper, flash, ticker })
    }
}

/// Holds the cache that is loaded from one flash, if any. Its lock serialises opening and closing that cache,
/// and adding and removing its volumes.
pub(crate) type Seat = Mutex<Option<Rc<LiveCache>>>;

/// A cache that is loaded. It belongs to the application thread.
pub(crate) struct LiveCache {
    /// The flash's name.
    pub bdev: String,
    pub medium: Medium,
    pub shared: Arc<Cache>,
    pub channels: Arc<IoDevice<ThreadChannel>>,
    open_channels: Arc<AtomicUsize>,
    keeper: Worker<KeeperThread>,
    opener: Opener,
    /// The flash's descriptor; `None` once the flash is removed or the cache is closed.
    flash: Cell<Option<Descriptor>>,
    /// It holds the flash's file open, so it goes when the descriptor does.
    pub non_blocking: RefCell<Option<NonBlocking>>,
    /// The volumes that are moving to it or from it, and keep it open meanwhile.
    pub visitors: Cell<usize>,
    pub errors: RecentErrors,
}

impl LiveCache {
    /// Claims the flash, and loads or formats its cache. On failure the flash is unclaimed again.
    /// The cache must leave `volume_bytes` of memory for its first volume's write buffer and prefetch.
    /// `on_removal` gets the name of a flash that is being removed, before another bdev can take it.
    pub(crate) async fn open(
        bdev: &str,
        medium: Medium,
        params: &CreateParams,
        volume_bytes: u64,
        on_removal: fn(&str),
    ) -> Result<Rc<Self>, Error> {
        let wear = params.cache_settings(CacheSettings::default())?.wear;
        let (flash, changes) = probe::claim("cache_bdev", bdev)?;
        let non_blocking = probe::keep_from_blocking(&flash.info()).await;
        let keeper = match Self::start_keeper(bdev, &flash, medium.clone(), params, volume_bytes).await {
            Ok(keeper) => keeper,
            Err(error) => {
                flash.close().await;
                return Err(error);
            }
        };
        if params.format {
            let flash = medium.identity.clone();
            if let Err(error) = blocking::run(move || holders::note_formatted(&flash)).await {
                log::warn!("the state folder cannot record that '{bdev}' was formatted: {error}");
            }
        }
        let shared = keeper.call(|thread| async move { Arc::clone(thread.keeper.cache()) }).await;
        shared.set_wear_options(wear);
        let (opener, open_channels) = (flash.opener().clone(), Arc::new(AtomicUsize::new(0)));
        let for_channels = (Arc::clone(&shared), opener.clone(), medium.clone(), Arc::clone(&open_channels));
        let open_channel =
            move || ThreadChannel::open(&for_channels.0, &for_channels.1, &for_channels.2, &for_channels.3);
        let cache = Rc::new(Self {
            bdev: bdev.to_owned(),
            medium,
            shared,
            channels: Arc::new(IoDevice::new(&format!("zcache_{bdev}"), open_channel)),
            open_channels,
            keeper,
            opener,
            flash: Cell::new(Some(flash)),
            non_blocking: RefCell::new(non_blocking),
            visitors: Cell::new(0),
            errors: RecentErrors::default(),
        });
        Executor::current().spawn(Rc::clone(&cache).watch_flash(changes, on_removal));
        Ok(cache)
    }

    async fn start_keeper(
        bdev: &str,
        flash: &Descriptor,
        medium: Medium,
        params: &CreateParams,
        volume_bytes: u64,
    ) -> Result<Worker<KeeperThread>, Error> {
        let probe = FlashProbe::new(flash)?;
        let available_bytes = memory_limit::available_bytes().await;
        let request = OpenRequest {
            options: params.cache_options(CacheOptions::default())?,
            format: params.format,
            salvage: params.salvage,
            cores: async_spdk::core_count(),
            // A random seed: `RandomState` takes its hash keys from the kernel's random numbers.
            seed: RandomState::new().hash_one(bdev),
            memory_limit_bytes: available_bytes.saturating_sub(volume_bytes),
        };
        let (name, opener) = (bdev.to_owned(), flash.opener().clone());
        let started = Worker::start(&format!("zcache_{bdev}"), || async move {
            KeeperThread::open(name, opener, &medium, probe, request).await
        })
        .await;
        match started.unwrap_or_else(|| Err(Error::Resources("a thread".to_owned()))) {
            Err(Error::Open { bdev, cause: OpenError::Memory { needed_bytes, .. } }) => {
                Err(memory_limit::load_refusal(bdev, needed_bytes, volume_bytes, available_bytes))
            }
            started => started,
        }
    }

    async fn watch_flash(self: Rc<Self>, mut changes: Changes, on_removal: fn(&str)) {
        while changes.next().await {
            if self.is_flash_removed() {
                log::error!("the flash '{}' was removed; only volumes without dirty data go on", self.bdev);
                self.shared.flash_removed();
                on_removal(&self.bdev);
                fault::note_change();
                drop((self.flash.take(), self.non_blocking.take()));
                return;
            }
        }
    }

    pub(crate) fn is_flash_removed(&self) -> bool {
        self.opener.is_removed()
    }

    /// Runs `work` on the keeper's thread.
    pub(crate) async fn with_keeper<T, F>(&self, work: impl FnOnce(Keeper<Spdk>) -> F + Send + 'static) -> T
    where
        T: Send + 'static,
        F: Future<Output = T> + 'static,
    {
        self.keeper.call(|thread| work(thread.keeper.clone())).await
    }

    /// Waits until every cache channel has written out what it staged and has closed. The bdevs of all the
    /// cache's volumes must be unregistered first, since their users keep the cache channels open.
    pub(crate) async fn channels_closed(&self) {
        until(|| self.open_channels.load(Ordering::Acquire) == 0).await;
    }

    /// Closes the cache, which must have no volume left, and releases the claim on the flash bdev.
    pub(crate) async fn close(&self) {
        self.channels_closed().await;
        let closing = self.keeper.call(|thread| async move {
            thread.keeper.close().await;
            thread.flash.channel.close();
            drop(thread.ticker.take());
        });
        closing.await;
        if let Some(flash) = self.flash.take() {
            flash.close().await;
        }
        self.non_blocking.take();
    }
}
