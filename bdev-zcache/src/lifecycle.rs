//! The lifecycle of a volume in the registry: it grows with its disk, and ends on a delete, a shutdown or the
//! removal of the disk.
//!
//! Invariants: however a volume ends, its bdev is unregistered first, so that its volume channels are idle.
//! Only a delete removes it from the cache. A shutdown or a removed disk only releases it: it stays recorded
//! in the cache, and its dirty data stays on the flash.

use std::pin::pin;
use std::rc::Rc;

use async_spdk::{Changes, Descriptor, Executor};
use futures_channel::oneshot;
use futures_util::future::{Either, join, select};
use zcache_engine::{CleanError, Mode, VolumeOptions};

use crate::Error;
use crate::fault::{self, Fault, FaultKind};
use crate::registry::registry;
use crate::volume::{Deletion, Home, LiveVolume, Move, Phase, Published};
use crate::wait::until;

impl LiveVolume {
    /// Refuses a change to a volume that is being deleted, released or moved, and any change during a shutdown.
    pub(crate) fn check_serving(&self) -> Result<(), Error> {
        registry().check_running()?;
        if self.moving.get() != Move::None {
            let cause = format!("volume '{}' is moving off it; try again once that is done", self.name());
            Err(Error::Unsuitable { key: "cache_bdev", bdev: self.cache().bdev.clone(), cause })
        } else if self.phase.get() != Phase::Serving {
            Err(Error::Leaving(self.name().to_owned()))
        } else {
            Ok(())
        }
    }

    /// Fails once the volume or the target has begun to end.
    pub(crate) fn check_staying(&self) -> Result<(), Error> {
        registry().check_running()?;
        if self.is_leaving() { Err(Error::Leaving(self.name().to_owned())) } else { Ok(()) }
    }

    /// Adds a volume whose bdev is registered to the registry, and spawns the task that supervises it.
    pub(crate) fn start(self: Rc<Self>, disk: Descriptor, changes: Changes, published: Published) {
        self.warn_of_power_loss();
        registry().add(Rc::clone(&self));
        fault::take_lost(self.name());
        Executor::current().spawn(self.supervise(disk, changes, published));
    }

    /// Removes the volume from its cache. Unless `force` is set, a failure to clean leaves it serving.
    pub(crate) async fn delete(&self, force: bool) -> Result<(), Error> {
        let options = self.engine().options();
        if !force {
            self.check_serving()?;
            self.drain(options.clone())
                .await
                .map_err(|cause| Error::Clean { volume: self.name().to_owned(), cause })?;
        }
        self.check_staying()?;
        let (reply, outcome) = oneshot::channel();
        self.deletion.set(Some(Deletion { force, reply }));
        self.withdraw();
        outcome.await.unwrap_or(Err(Error::Stopping)).inspect_err(|_| self.engine().set_options(options))
    }

    /// Cleans the volume while it still serves I/O. A mode that writes back is first switched to
    /// write-invalidate, so that no new dirty data arrives. If cleaning fails, the mode is restored.
    pub(crate) async fn drain(&self, options: VolumeOptions) -> Result<(), CleanError> {
        self.phase.set(Phase::Draining);
        let volume = self.engine();
        if options.mode.writes_back() {
            volume.set_options(VolumeOptions { mode: Mode::WriteInvalidate, ..options.clone() });
        }
        let cleaned = self.cache().with_keeper(|keeper| async move { keeper.clean(&volume).await }).await;
        if cleaned.is_err() && !self.is_leaving() {
            self.engine().set_options(options);
            self.phase.set(Phase::Serving);
        }
        cleaned
    }

    /// Ends a volume that can no longer be served, and leaves a fault in its place.
    pub(crate) fn lose(&self, kind: FaultKind, cause: String) {
        // Skipped during a shutdown: the bdev layer then unregisters the volume itself, and must not find an
        // unregistration already in progress.
        if self.check_staying().is_ok() {
            let (disk, cache) = (&self.frontend.disk, self.cache());
            let device = disk.medium.name_with(&disk.bdev);
            log::warn!("volume '{}' is down: {device}: {cause}", self.name());
            fault::note_lost(Fault::new(kind, &cache.bdev, device, cause).of_volume(self.name()).down());
            self.withdraw();
        }
    }

    /// Follows the disk, for ever.
    async fn follow_disk(&self, disk: &Descriptor, changes: &mut Changes) {
        loop {
            changes.next().await;
            if self.frontend.disk.is_removed() {
                let cause = "the disk was removed; the cache keeps the volume's data for its return";
                self.lose(FaultKind::DiskMissing, cause.to_owned());
            } else {
                self.grow(disk);
            }
        }
    }

    async fn supervise(self: Rc<Self>, disk: Descriptor, mut changes: Changes, mut published: Published) {
        loop {
            let destruction = {
                let watching = pin!(join(self.follow_disk(&disk, &mut changes), self.watch()));
                match select(&mut published, watching).await {
                    Either::Left((destruction, _)) => destruction,
                    Either::Right(_) => None,
                }
            };
            self.phase.set(Phase::Leaving);
            until(|| self.moving.get() != Move::Switching).await;

            let Home { cache, seat } = self.home();
            let mut seated = seat.lock().await;
            let is_last = registry().users_of(&cache) == 1;
            if is_last {
                cache.channels_closed().await;
            }
            let deletion = self.deletion.take();
            let removal = match &deletion {
                Some(deletion) => Some(self.remove(deletion.force).await),
                None => None,
            };
            let removed = removal.as_ref().map(Result::is_ok);
            let reply =
                || deletion.zip(removal).map(|(deletion, removal)| drop(deletion.reply.send(removal)));
            // If the delete failed after the bdev was unregistered, register the bdev again. Its users have
            // already closed it, and must reopen it.
            let returns =
                removed == Some(false) && registry().check_running().is_ok() && !disk.opener().is_removed();
            if returns && let Ok(again) = self.publish() {
                published = again;
                self.restore_limits().await;
                reply();
                continue;
            }
            if removed != Some(true) {
                self.release().await;
            }
            if is_last {
                cache.close().await;
                *seated = None;
            }
            // Closing the disk and dropping `destruction` let a pending disk removal or shutdown continue, so
            // they come after the volume and the cache are dealt with.
            disk.close().await;
            registry().remove(&self);
            drop(seated);
            until(|| self.moving.get() == Move::None).await;
            drop(destruction);
            fault::note_change();
            reply();
            return;
        }
    }

    async fn remove(&self, force: bool) -> Result<(), Error> {
        let volume = self.engine();
        let removed =
            self.cache().with_keeper(move |keeper| async move { keeper.remove(&volume, force).await }).await;
        removed.map_err(|cause| Error::Clean { volume: self.name().to_owned(), cause })
    }
}
