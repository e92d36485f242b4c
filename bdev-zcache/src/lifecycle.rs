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
use futures_util::future::{Either, select};
use zcache_engine::{Mode, VolumeOptions};

use crate::Error;
use crate::registry::registry;
use crate::volume::{Deletion, LiveVolume, Phase, Published};

impl LiveVolume {
    /// Refuses a change to a volume that is being deleted or released, and any change during a shutdown.
    pub(crate) fn check_serving(&self) -> Result<(), Error> {
        registry().check_running()?;
        if self.phase.get() == Phase::Serving { Ok(()) } else { Err(Error::Leaving(self.name().to_owned())) }
    }

    /// Adds a volume whose bdev is registered to the registry, and spawns the task that supervises it.
    pub(crate) fn start(self: Rc<Self>, disk: Descriptor, changes: Changes, published: Published) {
        self.warn_of_power_loss();
        registry().add(Rc::clone(&self));
        Executor::current().spawn(self.supervise(disk, changes, published));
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

    /// Cleans the volume while it still serves I/O. A mode that writes back is first switched to
    /// write-invalidate, so that no new dirty data arrives. If cleaning fails, the mode is restored.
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

    fn follow_disk(&self, disk: &Descriptor) {
        if !disk.opener().is_removed() {
            self.grow(disk);
        } else if !self.is_leaving() && registry().check_running().is_ok() {
            // Skipped during a shutdown: the bdev layer then unregisters the volume itself, and must not find
            // an unregistration already in progress.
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
                self.cache.channels_closed().await;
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
            // Closing the disk and dropping `destruction` let a pending disk removal or shutdown continue, so
            // they come after the volume and the cache are dealt with.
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
