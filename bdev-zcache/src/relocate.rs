//! `bdev_zcache_move`: takes a volume to another flash, while its bdev stays and its hosts go on.
//!
//! | Step | After a kill, the volume opens whole on |
//! |---|---|
//! | Load the new cache, and clean the volume in a mode that adds no dirty data | The old flash |
//! | Hold new requests back, and clean what is left | The old flash |
//! | Release the volume from the old cache, which records the disk as clean | Either |
//! | Attach it to the new cache, which becomes the disk's holder | The new flash, or the old while the disk is clean |
//! | Let the requests go on, and drop the volume from the old cache | The same |
//!
//! If the new cache refuses the disk, the volume goes back to the old one. If the old flash was removed, and the
//! new bdev holds that same cache, nothing is cleaned: the dirty data is there.
//!
//! Invariant: it locks one seat at a time, and keeps both caches open as their visitor.

use std::sync::atomic::Ordering::SeqCst;

use zcache_engine::{
    AttachError, AttachRequest, CleanError, Handover, MAX_VOLUMES, VolumeReport, VolumeSettings,
};

use crate::attach::{self, Attachment};
use crate::fault::FaultKind;
use crate::gate::Route;
use crate::medium::Medium;

use crate::registry::registry;
use crate::volume::{Home, LiveVolume, Move, Phase};
use crate::{CreateParams, Error, MoveParams, memory_limit, probe, stale};

pub(crate) async fn relocate(params: MoveParams) -> Result<bool, Error> {
    let volume = registry().find(&params.name)?;
    volume.check_serving()?;
    let before = volume.engine().settings();
    let (params, after) = params.split(&volume.frontend.disk.bdev, before.clone())?;
    volume.moving.set(Move::Preparing);
    let outcome = async {
        let volume_bytes = memory_limit::check_volume(&after.options, Some(&before.options)).await?;
        let (to, from) = (volume.visit(&params, volume_bytes).await?, volume.home());
        from.cache.visitors.update(|visitors| visitors + 1);
        let outcome = Relocation { volume: &volume, from: &from, to: &to, before, after, params }.run().await;
        for home in [from, to] {
            let mut seated = home.seat.lock().await;
            home.cache.visitors.update(|visitors| visitors - 1);
            attach::close_if_unused(&mut seated).await;
        }
        outcome
    };
    let outcome = outcome.await;
    volume.moving.set(Move::None);
    volume.destination.take();
    outcome.map(|()| true)
}

impl LiveVolume {
    /// Finds or loads the cache to move to, and keeps it open.
    async fn visit(&self, params: &CreateParams, volume_bytes: u64) -> Result<Home, Error> {
        let flash = probe::find("cache_bdev", &params.cache_bdev)?;
        let refuse = |cause| Err(Error::Unsuitable { key: "cache_bdev", bdev: flash.name.clone(), cause });
        let (name, has_flash) = (self.name(), !self.cache().is_flash_removed());
        if has_flash && flash.name == self.cache().bdev {
            return refuse(format!("volume '{name}' is on it already"));
        }
        if !has_flash && params.format && self.engine().stats().dirty_blocks > 0 {
            return refuse(format!(
                "format could erase the only copy of the dirty data of volume '{name}'; leave it out"
            ));
        }
        probe::check_pair(&probe::find("backing_bdev", &params.backing_bdev)?, &flash)?;
        let seat = registry().seat(&flash.name);
        let mut seated = seat.lock().await;
        let medium = Medium::under(&flash).await?;
        attach::check_media(&flash.name, &medium, None)?;
        self.destination.replace(Some((flash.name.clone(), medium.clone())));
        self.check_staying()?;
        let cache = attach::join_or_load(&mut seated, &flash, medium, params, volume_bytes).await?;
        cache.visitors.update(|visitors| visitors + 1);
        drop(seated);
        Ok(Home { cache, seat })
    }
}

struct Relocation<'a> {
    volume: &'a LiveVolume,
    from: &'a Home,
    to: &'a Home,
    before: VolumeSettings,
    after: VolumeSettings,
    params: CreateParams,
}

impl Relocation<'_> {
    async fn run(&self) -> Result<(), Error> {
        let volume = self.volume;
        volume.check_staying()?;
        let is_return = self.from.cache.shared.id() == self.to.cache.shared.id();
        self.check_flash(is_return)?;
        if !is_return {
            self.make_room().await?;
            volume.check_staying()?;
            volume.drain(self.before.options.clone()).await.map_err(|cause| self.not_cleaned(cause))?;
            volume.check_staying()?;
            volume.phase.set(Phase::Serving);
        }

        volume.moving.set(Move::Switching);
        volume.frontend.gate.close().await;
        let switched = self.switch(is_return).await;
        volume.moving.set(Move::Preparing);
        switched?;

        log::info!(
            "volume '{}' has moved from '{}' to '{}'",
            volume.name(),
            self.from.cache.bdev,
            self.to.cache.bdev
        );
        volume.warn_of_power_loss();
        volume.apply_limits(&self.before.controls, &self.after.controls).await?;
        if !is_return && registry().check_running().is_ok() {
            let (_seated, name) = (self.from.seat.lock().await, volume.name().to_owned());
            self.from.cache.with_keeper(|keeper| async move { keeper.forget(&name).await }).await;
        }
        Ok(())
    }

    fn not_cleaned(&self, cause: CleanError) -> Error {
        let cause = match cause {
            CleanError::Failed { blocks, offsets } => format!(
                "{blocks} dirty blocks could not be written to the disk, the first at bytes {offsets:?}"
            ),
            other => other.to_string(),
        };
        Error::System {
            action: format!("move volume '{}'", self.volume.name()),
            cause: std::io::Error::other(cause),
        }
    }

    fn refusal(&self, cause: &str) -> Error {
        Error::Unsuitable { key: "cache_bdev", bdev: self.to.cache.bdev.clone(), cause: cause.to_owned() }
    }

    fn check_flash(&self, is_return: bool) -> Result<(), Error> {
        let stores_nothing = self.to.cache.medium.identity.starts_with("null ");
        let is_lasting = !self.volume.frontend.disk.medium.is_volatile;
        if is_return && !self.from.cache.is_flash_removed() {
            Err(self.refusal("it holds a copy of the volume's running cache; set format to true to erase it"))
        } else if stores_nothing && is_lasting {
            Err(self.refusal("it is a null device, which would serve garbage for this disk's data"))
        } else {
            Ok(())
        }
    }

    /// Drops what the new cache has of the volume from an earlier time. The attach would do that too, but it
    /// takes long for a large cache, and the hosts would have to wait.
    ///
    /// It also makes the refusals that can be foreseen, since a volume cannot go back to a flash that has failed.
    async fn make_room(&self) -> Result<(), Error> {
        let (name, disk, cache) = (self.volume.name(), self.volume.frontend.disk.identity(), &self.to.cache);
        let _seated = self.to.seat.lock().await;
        let mut volumes = registry().users_of(cache) - cache.visitors.get();
        for recorded in cache.with_keeper(|keeper| async move { keeper.absent_volumes() }).await {
            if recorded.disk == disk {
                self.check_outdated(&recorded).await?;
                cache.with_keeper(|keeper| async move { keeper.forget(&recorded.name).await }).await;
            } else if recorded.name == name {
                return Err(self.refusal(&format!(
                    "its cache holds a volume '{name}' for another disk, '{}'; format it, or forget that volume",
                    recorded.disk
                )));
            } else {
                volumes += 1;
            }
        }
        match (volumes < MAX_VOLUMES, cache.shared.stats().flash_failed) {
            (false, _) => Err(self.refusal(&AttachError::Full.to_string())),
            (_, true) => Err(self.refusal(&AttachError::FlashFailed.to_string())),
            _ => Ok(()),
        }
    }

    /// Dirty data from an earlier time is given up only on the operator's word, or if a note says that the disk
    /// has it.
    async fn check_outdated(&self, recorded: &VolumeReport) -> Result<(), Error> {
        if recorded.dirty_blocks == 0 || self.params.handover()? == Handover::AbandonDirty {
            return Ok(());
        }
        let (name, disk) = (recorded.name.clone(), recorded.disk.clone());
        match self.to.cache.with_keeper(|keeper| async move { keeper.recorded_note(&name, &disk) }).await {
            Some(note) if stale::is_noted(note).await? => Ok(()),
            _ => Err(self.refusal(&format!(
                "it holds {} dirty blocks of this disk from an earlier time, which are out of date; set \
                 abandon_dirty to true to drop them",
                recorded.dirty_blocks
            ))),
        }
    }

    /// Runs while the gate is closed, and opens it.
    async fn switch(&self, is_return: bool) -> Result<(), Error> {
        let (volume, gate, old) =
            (self.volume, &self.volume.frontend.gate, self.volume.frontend.gate.route());
        if !is_return && let Err(cause) = self.clean_the_rest().await {
            old.volume.set_options(self.before.options.clone());
            gate.open(None);
            return Err(self.not_cleaned(cause));
        }
        // A flash that was removed may have lost the writes since the last flush, and takes no write buffer.
        let stats = old.volume.stats();
        let may_lose_writes = stats.dirty_blocks + stats.write_buffer_dirty_blocks > 0;
        let seated = self.from.seat.lock().await;
        volume.release_from_cache().await;
        drop(seated);
        if old.volume.take_unreported_flush_failure() || may_lose_writes {
            gate.owes_flush_error.store(true, SeqCst);
        }

        let Err(refusal) = self.enter(self.to, &self.after, self.params.handover()?, false).await else {
            return Ok(());
        };
        if let Err(error) = self.enter(self.from, &self.before, Handover::KeepDirty, old.is_stand_in).await {
            gate.is_broken.store(true, SeqCst);
            gate.open(None);
            volume.lose(FaultKind::NotAttached, format!("no cache takes it: {refusal}; {error}"));
        }
        Err(refusal)
    }

    async fn clean_the_rest(&self) -> Result<(), CleanError> {
        let volume = self.volume.engine();
        self.from.cache.with_keeper(|keeper| async move { keeper.clean(&volume).await }).await?;
        let stats = self.volume.engine().stats();
        match stats.dirty_blocks {
            0 => Ok(()),
            blocks => Err(CleanError::Failed { blocks, offsets: stats.clean_failed_offsets }),
        }
    }

    /// Attaches the released volume to a cache, and opens the gate on it.
    async fn enter(
        &self,
        home: &Home,
        settings: &VolumeSettings,
        handover: Handover,
        is_stand_in: bool,
    ) -> Result<(), Error> {
        let (volume, old) = (self.volume, self.volume.engine());
        let (name, options) = (volume.name().to_owned(), settings.options.clone());
        let attachment = Attachment {
            disk: &volume.frontend.disk,
            size_bytes: old.size_bytes(),
            stamp: None,
            request: AttachRequest { name, uuid: old.uuid(), options, accept_disk: false },
            needs_uuid: true,
            controls: settings.controls.clone(),
            handover,
        };
        let _seated = home.seat.lock().await;
        let attached = attachment.attach_to(&home.cache).await?;
        // The disk may have grown meanwhile.
        attached.grow(old.size_bytes());
        volume.settle(home.clone());
        volume.frontend.gate.open(Some(Route::new(attached, &home.cache, is_stand_in)));
        Ok(())
    }
}
