//! An attached volume and its bdev. `lifecycle` decides when they end.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use async_spdk::{Descriptor, Destruction, NonBlocking, Vbdev, VbdevSpec};
use futures_channel::oneshot;
use futures_util::future::LocalBoxFuture;
use futures_util::lock::Mutex;
use zcache_engine::{Volume, VolumeControls};

use crate::cache::{LiveCache, Seat};
use crate::disk::Disk;
use crate::fault::RecentErrors;
use crate::frontend::Frontend;
use crate::gate::{Gate, Route};
use crate::medium::Medium;
use crate::{Error, MODULE};

/// A future that completes when the volume's bdev has been unregistered.
pub(crate) type Published = LocalBoxFuture<'static, Option<Destruction>>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    Serving,
    /// Still serving, while a delete or a move cleans it.
    Draining,
    /// Its bdev is being unregistered, or has been.
    Leaving,
}

/// A delete that waits for the bdev to be unregistered.
pub(crate) struct Deletion {
    pub force: bool,
    pub reply: oneshot::Sender<Result<(), Error>>,
}

/// How far a move to another flash has come.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Move {
    None,
    /// The volume is attached to a cache, and may end as usual.
    Preparing,
    /// It may be attached to none, so its end must wait.
    Switching,
}

/// A cache, and the lock under which it gains and loses volumes.
#[derive(Clone)]
pub(crate) struct Home {
    pub cache: Rc<LiveCache>,
    pub seat: Rc<Seat>,
}

/// An attached volume. It belongs to the application thread.
pub(crate) struct LiveVolume {
    name: String,
    pub frontend: Arc<Frontend>,
    home: RefCell<Home>,
    pub non_blocking: Option<NonBlocking>,
    bdev: RefCell<Option<Vbdev>>,
    pub phase: Cell<Phase>,
    pub moving: Cell<Move>,
    /// The flash that it is moving to.
    pub destination: RefCell<Option<(String, Medium)>>,
    pub deletion: Cell<Option<Deletion>>,
    /// Held from reading the settings until their change is stored, so that no call undoes another.
    pub changing_settings: Mutex<()>,
    pub disk_errors: RecentErrors,
    pub checksum_errors: RecentErrors,
}

impl LiveVolume {
    pub(crate) fn new(route: Route, disk: Disk, home: Home, non_blocking: Option<NonBlocking>) -> Rc<Self> {
        Rc::new(Self {
            name: route.volume.name().to_owned(),
            frontend: Arc::new(Frontend { gate: Gate::new(route), disk, latencies: Default::default() }),
            home: RefCell::new(home),
            non_blocking,
            bdev: RefCell::default(),
            phase: Cell::new(Phase::Serving),
            moving: Cell::new(Move::None),
            destination: RefCell::default(),
            deletion: Cell::default(),
            changing_settings: Mutex::default(),
            disk_errors: RecentErrors::default(),
            checksum_errors: RecentErrors::default(),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn engine(&self) -> Arc<Volume> {
        Arc::clone(&self.frontend.gate.route().volume)
    }

    pub(crate) fn home(&self) -> Home {
        self.home.borrow().clone()
    }

    pub(crate) fn cache(&self) -> Rc<LiveCache> {
        self.home().cache
    }

    /// Notes that the volume has moved.
    pub(crate) fn settle(&self, home: Home) {
        self.home.replace(home);
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.phase.get() == Phase::Leaving
    }

    /// Logs a warning if the volume writes back but its flash or disk cannot flush, since writes may then be
    /// lost in a power loss.
    pub(crate) fn warn_of_power_loss(&self) {
        let (name, mode, cache) = (self.name(), self.engine().options().mode, self.cache());
        let devices = [
            ("flash", &cache.bdev, cache.shared.stats().flash_can_flush),
            ("disk", &self.frontend.disk.bdev, self.frontend.disk.can_flush),
        ];
        for (role, bdev, _) in devices.iter().filter(|(_, _, can_flush)| mode.writes_back() && !can_flush) {
            log::warn!(
                "volume '{name}' is {mode}, but its {role} '{bdev}' cannot flush: writes survive a killed target, \
                 but may not survive power loss (an NVMe bdev needs enable_flush in bdev_nvme_set_options)"
            );
        }
    }

    /// Registers the volume's bdev.
    pub(crate) fn publish(&self) -> Result<Published, Error> {
        let spec = VbdevSpec {
            module: *MODULE,
            name: self.name(),
            product: c"zcache volume",
            uuid: self.engine().uuid(),
            block_bytes: self.frontend.disk.block_bytes,
            size_bytes: self.engine().size_bytes(),
        };
        let (bdev, gone) =
            Vbdev::register(&spec, Arc::clone(&self.frontend)).map_err(|cause| Error::System {
                action: format!("register the bdev '{}' with the uuid {}", spec.name, spec.uuid),
                cause,
            })?;
        self.bdev.replace(Some(bdev));
        self.phase.set(Phase::Serving);
        Ok(Box::pin(gone))
    }

    /// Gives SPDK's QoS the limits of `after`, if they differ from those of `before`.
    pub(crate) async fn apply_limits(
        &self,
        before: &VolumeControls,
        after: &VolumeControls,
    ) -> Result<(), Error> {
        let limits = |controls: &VolumeControls| (controls.iops_limit, controls.bandwidth_limit_mib);
        let bdev = self.bdev.borrow().clone();
        let Some(bdev) = bdev.filter(|_| limits(before) != limits(after)) else { return Ok(()) };
        let limited = bdev.limit(after.iops_limit, after.bandwidth_limit_mib).await;
        limited.map_err(|cause| Error::System { action: format!("limit volume '{}'", self.name), cause })
    }

    /// Gives the volume's limits to a bdev that was just registered.
    pub(crate) async fn restore_limits(&self) {
        if let Err(error) =
            self.apply_limits(&VolumeControls::default(), &self.engine().settings().controls).await
        {
            log::error!("{error}");
        }
    }

    /// Extends the volume and its bdev to a disk that has grown.
    pub(crate) fn grow(&self, disk: &Descriptor) {
        self.engine().grow(disk.info().size_bytes.saturating_sub(self.frontend.disk.start_bytes));
        self.bdev.borrow().iter().for_each(|bdev| bdev.grow(self.engine().size_bytes()));
    }

    /// Starts to unregister the bdev.
    pub(crate) fn withdraw(&self) {
        self.phase.set(Phase::Leaving);
        if let Some(bdev) = self.bdev.take() {
            bdev.unregister();
        }
    }

    /// Detaches the volume from its disk, but leaves it recorded in the cache.
    pub(crate) async fn release_from_cache(&self) {
        let volume = self.engine();
        self.cache().with_keeper(|keeper| async move { keeper.release(&volume).await }).await;
    }

    /// Like [`Self::release_from_cache`], and records the disk's change stamp for the next attach.
    pub(crate) async fn release(&self) {
        self.release_from_cache().await;
        if let Some(stamp) = self.frontend.disk.medium.change_stamp_now().await {
            let volume = self.engine();
            self.cache().with_keeper(move |keeper| async move { keeper.record_stamp(&volume, stamp) }).await;
        }
    }
}
