//! A volume's life, from the registration of its bdev to the closing of its disk.
//!
//! Invariants: however a volume ends, its bdev goes first, so that its ports are idle. Only a delete
//! removes it from the cache. A shutdown or a lost disk releases it, and its dirty data waits.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use async_spdk::{BdevInfo, Changes, Descriptor, Destruction, Executor, Vbdev, VbdevSpec};
use futures_channel::oneshot;
use futures_util::future::{Either, LocalBoxFuture, select};
use zcache_engine::{Mode, Volume, VolumeOptions};

use crate::cache::LiveCache;
use crate::frontend::Frontend;
use crate::medium::Medium;
use crate::registry::{Seat, registry};
use crate::{Error, MODULE, probe};

/// Ends when the volume's bdev is gone.
pub(crate) type Published = LocalBoxFuture<'static, Option<Destruction>>;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Serving,
    /// Still serving, while a delete cleans it.
    Draining,
    /// Its bdev is going or gone.
    Leaving,
}

/// A delete that waits for the bdev to go.
struct Deletion {
    force: bool,
    reply: oneshot::Sender<Result<(), Error>>,
}

/// An attached volume. It belongs to the application thread.
pub(crate) struct LiveVolume {
    pub frontend: Arc<Frontend>,
    pub cache: Rc<LiveCache>,
    pub medium: Medium,
    pub seat: Rc<Seat>,
    block_bytes: u32,
    disk_can_flush: bool,
    bdev: RefCell<Option<Vbdev>>,
    phase: Cell<Phase>,
    deletion: Cell<Option<Deletion>>,
}

impl LiveVolume {
    pub(crate) fn new(
        frontend: Frontend,
        cache: Rc<LiveCache>,
        seat: Rc<Seat>,
        medium: Medium,
        disk: &BdevInfo,
    ) -> Rc<Self> {
        Rc::new(Self {
            frontend: Arc::new(frontend),
            cache,
            medium,
            seat,
            block_bytes: disk.block_bytes,
            disk_can_flush: probe::flush_reaches_medium(disk),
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

    /// Refuses a change to a volume that is on its way out.
    pub(crate) fn check_serving(&self) -> Result<(), Error> {
        registry().check_running()?;
        if self.phase.get() == Phase::Serving { Ok(()) } else { Err(Error::Leaving(self.name().to_owned())) }
    }

    /// Says so if the volume's mode promises more than its devices can keep.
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

    /// Lists a published volume, and looks after it from now on.
    pub(crate) fn start(self: Rc<Self>, disk: Descriptor, changes: Changes, published: Published) {
        self.warn_of_power_loss();
        registry().add(Rc::clone(&self));
        Executor::current().spawn(self.supervise(disk, changes, published));
    }

    fn withdraw(&self) {
        self.phase.set(Phase::Leaving);
        if let Some(bdev) = self.bdev.take() {
            bdev.unregister();
        }
    }

    /// Removes the volume from its cache. Unless `force` is set, a failure to clean leaves it serving.
    pub(crate) async fn delete(&self, force: bool) -> Result<(), Error> {
        let options = self.frontend.volume.options();
        if !force {
            self.check_serving()?;
            self.drain(options.clone()).await?;
        }
        registry().check_running()?;
        if self.is_leaving() {
            return Err(Error::Leaving(self.name().to_owned()));
        }
        let (reply, outcome) = oneshot::channel();
        self.deletion.set(Some(Deletion { force, reply }));
        self.withdraw();
        outcome
            .await
            .unwrap_or(Err(Error::Stopping))
            .inspect_err(|_| self.frontend.volume.set_options(options))
    }

    /// Cleans the volume while it serves, and lets no new dirty data in unless that fails.
    async fn drain(&self, options: VolumeOptions) -> Result<(), Error> {
        self.phase.set(Phase::Draining);
        let volume = self.engine();
        if options.mode.writes_back() {
            volume.set_options(VolumeOptions { mode: Mode::WriteInvalidate, ..options.clone() });
        }
        let cleaned = self.cache.with_keeper(|keeper| async move { keeper.clean(&volume).await }).await;
        if cleaned.is_err() && !self.is_leaving() {
            self.frontend.volume.set_options(options);
            self.phase.set(Phase::Serving);
        }
        cleaned.map_err(|cause| Error::Clean { volume: self.name().to_owned(), cause })
    }

    /// Takes the volume off its disk, and leaves it recorded in the cache.
    pub(crate) async fn release(&self) {
        let volume = self.engine();
        self.cache.with_keeper(|keeper| async move { keeper.release(&volume).await }).await;
        if let Some(stamp) = self.medium.change_stamp_now().await {
            let volume = self.engine();
            self.cache.with_keeper(move |keeper| async move { keeper.record_stamp(&volume, stamp) }).await;
        }
    }

    fn follow_disk(&self, disk: &Descriptor) {
        if !disk.opener().is_removed() {
            self.frontend.volume.grow(disk.info().size_bytes);
            self.bdev.borrow().iter().for_each(|bdev| bdev.grow(self.frontend.volume.size_bytes()));
        } else if !self.is_leaving() && registry().check_running().is_ok() {
            // During a shutdown the bdev layer unregisters the volume, and must not find that begun.
            let (name, bdev) = (self.name(), &self.frontend.backing_bdev);
            log::warn!(
                "the disk '{bdev}' was removed; the cache keeps the data of volume '{name}' for its return"
            );
            self.withdraw();
        }
    }

    async fn supervise(self: Rc<Self>, disk: Descriptor, mut changes: Changes, mut published: Published) {
        loop {
            let destruction = loop {
                match select(&mut published, pin!(changes.next())).await {
                    Either::Left((destruction, _)) => break destruction,
                    Either::Right(_) => self.follow_disk(&disk),
                }
            };
            self.phase.set(Phase::Leaving);
            let mut seated = self.seat.lock().await;
            let is_last = registry().volumes_on(&self.cache) == 1;
            if is_last {
                self.cache.cores_closed().await;
            }
            let deletion = self.deletion.take();
            let removal = match &deletion {
                Some(deletion) => Some(self.remove(deletion.force).await),
                None => None,
            };
            let removed = removal.as_ref().map(Result::is_ok);
            let reply =
                || deletion.zip(removal).map(|(deletion, removal)| drop(deletion.reply.send(removal)));
            // A delete that fails this late has cost the volume its users, but not its bdev.
            let returns =
                removed == Some(false) && registry().check_running().is_ok() && !disk.opener().is_removed();
            if returns && let Ok(again) = self.publish() {
                published = again;
                reply();
                continue;
            }
            if removed != Some(true) {
                self.release().await;
            }
            if is_last {
                self.cache.close().await;
                *seated = None;
            }
            // Whoever removes the disk or stops the target goes on from here, and finds all of it done.
            disk.close().await;
            registry().remove(&self);
            drop(destruction);
            reply();
            return;
        }
    }

    async fn remove(&self, force: bool) -> Result<(), Error> {
        let volume = self.engine();
        let removed =
            self.cache.with_keeper(move |keeper| async move { keeper.remove(&volume, force).await }).await;
        removed.map_err(|cause| Error::Clean { volume: self.name().to_owned(), cause })
    }
}
