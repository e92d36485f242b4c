//! Takes a volume to another flash, while its bdev stays and its hosts go on.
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

use std::rc::Rc;

use zcache_engine::{AttachError, CleanError, MirrorState, VolumeSettings};

use super::{Claim, Control, Order, Pair, Served, State};
use crate::fault::FaultKind;
use crate::identity::DiskFacts;
use crate::leave::Grant;
use crate::machine::{Gate, Machine, Role};
use crate::options::{fields, overlay};
use crate::refusal::{Refusal, RefusalKind};

impl<M: Machine> Served<M> {
    /// Its disk, at the size that it has grown to.
    pub(crate) fn facts(&self) -> DiskFacts {
        DiskFacts { size_bytes: self.engine().size_bytes(), ..self.facts.clone() }
    }

    /// Whether `flash` is the one that it has lost, or the mirror that it has lost with that.
    pub(crate) async fn returns_to(&self, flash: &Claim<M>) -> bool {
        let seat = self.seat();
        let mirror = seat.mirror.iter().filter(|it| it.flash.is_gone()).map(|it| &it.cache);
        let lost: Vec<_> = mirror.chain([&seat.cache]).map(|cache| cache.shared.id()).collect();
        seat.flash.is_gone() && flash.glance().await.is_ok_and(|it| lost.contains(&it.cache_id))
    }

    /// `order`, with these settings and with what never changes of the volume.
    pub(super) fn complete(&self, mut order: Order, settings: &VolumeSettings) -> Order {
        order.options.extend(fields(settings));
        Order {
            uuid: Some(self.engine().uuid()),
            is_scratch: order.is_scratch || self.order().is_scratch,
            ..order
        }
    }
}

impl<M: Machine> Control<M> {
    /// Cleans the order's volume and moves it to the order's flash. It keeps the options that are not given.
    pub async fn relocate(self: &Rc<Self>, order: Order) -> Result<(), Refusal> {
        let volume = self.find(&order.name)?;
        let to = self.machine.resolve(&order.flash).unwrap_or_default();
        let bdevs = [volume.bdevs(), vec![to]].concat();
        self.call(&bdevs, async move |this| this.carry(&volume, order, || false).await).await
    }

    /// Like [`Self::relocate`], and waits for as long as that takes. The volume stays if it `gives_up` in time.
    pub(crate) async fn carry(
        self: &Rc<Self>,
        volume: &Served<M>,
        order: Order,
        gives_up: impl Fn() -> bool,
    ) -> Result<(), Refusal> {
        let changing = volume.changing.lock().await;
        self.check_serving(volume)?;
        if volume.is_failing_over() {
            return Err(
                RefusalKind::Moving.because(format_args!("volume '{}' is moving to its mirror", volume.name))
            );
        }
        volume.is_moving.set(true);
        drop(changing);
        let moved = self.prepare_and_switch(volume, order, gives_up).await;
        volume.is_moving.set(false);
        self.ring();
        moved
    }

    async fn prepare_and_switch(
        self: &Rc<Self>,
        volume: &Served<M>,
        order: Order,
        gives_up: impl Fn() -> bool,
    ) -> Result<(), Refusal> {
        let (from, before, name) = (volume.seat(), volume.settings(), &volume.name);
        let after = overlay(before.clone(), &order.options)?;
        let (order, to) =
            (volume.complete(order.clone(), &after), self.claim(Role::Flash, &order.flash).await?);
        let order = if order.is_of_file() { order } else { order.with_named_mirror() };
        let refuse = |cause: String| Err(RefusalKind::Unsuitable.because(cause).at(to.name()));
        if to == from.flash {
            return refuse(format!("volume '{name}' is on it already"));
        }
        let may_format = order.leave.format != Grant::Nothing;
        if may_format
            && !order.leave.is_standing
            && from.flash.is_gone()
            && from.engine.stats().dirty_blocks > 0
        {
            return refuse(format!(
                "format could erase the only copy of the dirty data of volume '{name}'; leave it out"
            ));
        }
        let volume_bytes = self.machine.check_memory(&after.options, Some(&before.options)).await?;
        let (is_return, facts) = (volume.returns_to(&to).await, volume.facts());
        if let dirty_blocks @ 1.. = from.engine.stats().dirty_blocks
            && from.flash.is_gone()
            && !is_return
        {
            return Err(RefusalKind::NotCleaned.because(format_args!(
                "cannot move volume '{name}': {dirty_blocks} dirty blocks could not be written to the disk, since they \
                 are only on the flash that was removed, and '{}' is not that flash",
                to.bdev
            )));
        }
        self.check_newcomer(&order, &to, &after.controls, facts.size_bytes).await?;
        let disk = Some((&volume.disk, &facts));
        let pair = Pair { order: &order, flash: Some(&to), disk, is_moving: !is_return, is_thorough: false };
        let cache = self.open(&to, &pair, volume_bytes).await?;
        let is_return = is_return && volume.returns_to(&to).await;
        let second = match self.open_second(&order, (&volume.disk, &facts)).await {
            Err(refusal) if refusal.kind == RefusalKind::Parameter => return Err(refusal),
            opened => opened.unwrap_or_default(),
        };
        if !is_return {
            // A volume cannot go back to a flash that has failed, so every refusal that can be foreseen comes first.
            self.make_room(&cache, &pair).await?;
            if cache.shared.stats().flash_failed {
                return Err(Refusal::from(AttachError::FlashFailed).at(to.name()));
            }
            let stays = |refusal: Refusal| refusal.at(format_args!("cannot move volume '{name}'"));
            self.machine.records(|records| records.files.probe()).await.map_err(stays)?;
            log::info!("moving volume '{name}' from '{}' to '{}'", from.flash.bdev, to.bdev);
            self.clean_for_leaving(volume, &gives_up, false).await.map_err(stays)?;
        }
        self.check_staying(volume)?;

        let switched = self.switch(volume, order, (&to, second.as_ref()), !is_return, &before).await;
        if volume.flash() != to {
            let cause = format!("it cannot take volume '{name}', which goes on from its mirror");
            return switched.and(Err(RefusalKind::DeviceFailed.because(cause).at(to.name())));
        }
        log::info!("volume '{name}' has moved from '{}' to '{}'", from.flash.bdev, to.bdev);
        self.warn_of_power_loss(volume);
        if !is_return && !self.is_stopping() && !from.flash.is_gone() {
            let name = name.clone();
            self.machine.keeper(&from.cache.handle, |keeper| async move { keeper.forget(&name).await }).await;
        }
        switched
    }

    /// Holds requests back, and attaches the volume to `to` instead: a flash, and that of a mirror.
    pub(super) async fn switch(
        self: &Rc<Self>,
        volume: &Served<M>,
        order: Order,
        to: (&Claim<M>, Option<&Claim<M>>),
        cleans: bool,
        before: &VolumeSettings,
    ) -> Result<(), Refusal> {
        let from = volume.seat();
        self.enter(volume, State::Switching);
        self.machine.set_gate(&volume.front, Gate::Holding);
        let switched = self.switch_behind_gate(volume, order, to, cleans, before).await;
        self.machine.set_gate(&volume.front, if volume.is_leaving() { Gate::Failing } else { Gate::Open });
        self.machine.limit(&volume.front, &volume.settings().controls);
        self.enter(volume, State::Serving);
        if from.mirror.is_some() || to.1.is_some() {
            self.tidy_up();
        }
        switched
    }

    async fn switch_behind_gate(
        &self,
        volume: &Served<M>,
        order: Order,
        to: (&Claim<M>, Option<&Claim<M>>),
        cleans: bool,
        before: &VolumeSettings,
    ) -> Result<(), Refusal> {
        let from = volume.seat();
        self.machine.drain(&volume.front).await;
        if cleans && let Err(cause) = self.clean_the_rest(volume).await {
            from.engine.set_options(before.options.clone());
            return Err(super::end::not_cleaned(&cause, false)
                .at(format_args!("cannot move volume '{}'", volume.name)));
        }
        let stats = from.engine.stats();
        self.leave_seat(&from).await;
        // A flash that was removed may have lost the writes since the last flush, and takes no write buffer.
        let has_taken_over = from.engine.mirror_state() == Some(MirrorState::HomeLost);
        let last =
            from.mirror.as_ref().filter(|_| has_taken_over).map_or(&from.flash, |mirror| &mirror.flash);
        let may_lose_writes = stats.dirty_blocks + stats.write_buffer_dirty_blocks > 0 && !last.is_sound();
        if from.engine.take_unreported_flush_failure() || may_lose_writes {
            self.machine.owe_flush_error(&volume.front);
        }

        let Err(refusal) = self.settle(volume, order, to).await else { return Ok(()) };
        let back = volume.complete(volume.present_order(), before);
        if let Err(error) = self.settle(volume, back, (&from.flash, volume.mirror().as_ref())).await {
            self.lose(volume, FaultKind::NotAttached, format!("no cache takes it: {refusal}; {error}"));
        }
        Err(refusal)
    }

    async fn clean_the_rest(&self, volume: &Served<M>) -> Result<(), CleanError> {
        volume.with_keeper(|keeper, engine| async move { keeper.clean(&engine).await }).await?;
        let stats = volume.engine().stats();
        match stats.dirty_blocks {
            0 => Ok(()),
            blocks => Err(CleanError::Failed { blocks, offsets: stats.clean_failed_offsets }),
        }
    }

    /// Attaches the released volume to a cache, and sends its requests there.
    async fn settle(
        &self,
        volume: &Served<M>,
        mut order: Order,
        (flash, second): (&Claim<M>, Option<&Claim<M>>),
    ) -> Result<(), Refusal> {
        order.leave.format = Grant::Nothing;
        let seat =
            self.attach_either(order, (Ok(flash), second), (&volume.disk, &volume.facts()), false).await?;
        self.machine.reroute(&volume.front, seat.route());
        volume.seat.replace(Rc::new(seat));
        Ok(())
    }
}
