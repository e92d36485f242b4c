//! An attached volume and its bdev. `lifecycle` decides when they end.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use async_spdk::{BdevInfo, Descriptor, Destruction, NonBlocking, Vbdev, VbdevSpec};
use futures_channel::oneshot;
use futures_util::future::LocalBoxFuture;
use zcache_engine::Volume;

use crate::cache::{LiveCache, Seat};
use crate::frontend::Frontend;
use crate::medium::Medium;
use crate::{Error, MODULE, probe};

/// A future that completes when the volume's bdev has been unregistered.
pub(crate) type Published = LocalBoxFuture<'static, Option<Destruction>>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    Serving,
    /// Still serving, while a delete cleans it.
    Draining,
    /// Its bdev is being unregistered, or has been.
    Leaving,
}

/// A delete that waits for the bdev to be unregistered.
pub(crate) struct Deletion {
    pub force: bool,
    pub reply: oneshot::Sender<Result<(), Error>>,
}

/// An attached volume. It belongs to the application thread.
pub(crate) struct LiveVolume {
    pub frontend: Arc<Frontend>,
    pub cache: Rc<LiveCache>,
    pub medium: Medium,
    pub seat: Rc<Seat>,
    block_bytes: u32,
    disk_can_flush: bool,
    _non_blocking: Option<NonBlocking>,
    bdev: RefCell<Option<Vbdev>>,
    pub phase: Cell<Phase>,
    pub deletion: Cell<Option<Deletion>>,
}

impl LiveVolume {
    pub(crate) fn new(
        frontend: Frontend,
        cache: Rc<LiveCache>,
        seat: Rc<Seat>,
        medium: Medium,
        disk: &BdevInfo,
        non_blocking: Option<NonBlocking>,
    ) -> Rc<Self> {
        Rc::new(Self {
            frontend: Arc::new(frontend),
            cache,
            medium,
            seat,
            block_bytes: disk.block_bytes,
            disk_can_flush: probe::flush_reaches_medium(disk),
            _non_blocking: non_blocking,
            bdev: RefCell::default(),
            phase: Cell::new(Phase::Serving),
            deletion: Cell::default(),
        })
    }

    pub(crate) fn name(&self) -> &str {
        self.frontend.volume.name()
    }

    pub(crate) fn engine(&self) -> Arc<Volume> {
        Arc::clone(&self.frontend.volume)
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.phase.get() == Phase::Leaving
    }

    /// Logs a warning if the volume writes back but its flash or disk cannot flush, since writes may then be
    /// lost in a power loss.
    pub(crate) fn warn_of_power_loss(&self) {
        let (name, mode) = (self.name(), self.frontend.volume.options().mode);
        let devices = [
            ("flash", &self.cache.bdev, self.cache.shared.stats().flash_can_flush),
            ("disk", &self.frontend.backing_bdev, self.disk_can_flush),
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
            uuid: self.frontend.volume.uuid(),
            block_bytes: self.block_bytes,
            size_bytes: self.frontend.volume.size_bytes(),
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

    /// Extends the volume and its bdev to a disk that has grown.
    pub(crate) fn grow(&self, disk: &Descriptor) {
        self.frontend.volume.grow(disk.info().size_bytes);
        self.bdev.borrow().iter().for_each(|bdev| bdev.grow(self.frontend.volume.size_bytes()));
    }

    /// Starts to unregister the bdev.
    pub(crate) fn withdraw(&self) {
        self.phase.set(Phase::Leaving);
        if let Some(bdev) = self.bdev.take() {
            bdev.unregister();
        }
    }

    /// Detaches the volume from its disk but leaves it recorded in the cache, and records the disk's change
    /// stamp for the next attach.
    pub(crate) async fn release(&self) {
        let volume = self.engine();
        self.cache.with_keeper(|keeper| async move { keeper.release(&volume).await }).await;
        if let Some(stamp) = self.medium.change_stamp_now().await {
            let volume = self.engine();
            self.cache.with_keeper(move |keeper| async move { keeper.record_stamp(&volume, stamp) }).await;
        }
    }
}
