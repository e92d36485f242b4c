//! Changes which flashes a volume relies on while its hosts go on: when one of two is lost, and when it is to have a
//! mirror again. Each change holds requests back, releases the volume, and attaches it anew.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use zcache_engine::MirrorState::{DroppingHome, HomeLost, MirrorLost, Whole};

use super::{Claim, Control, Order, STALL, Second, Served};
use crate::leave::{Grant, Leave};
use crate::machine::Machine;
use crate::refusal::{Refusal, RefusalKind};

/// The pause before a flash that has failed a volume is tried again doubles between these.
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// When a volume may next try to get a second flash.
#[derive(Default)]
pub(super) struct Retry {
    due: Cell<Duration>,
    pause: Cell<Duration>,
    is_running: Cell<bool>,
    /// Why it has none.
    pub cause: RefCell<Option<String>>,
}

impl Retry {
    /// A flash that is gone will be another when it returns, and is owed no distrust.
    fn put_off(&self, now: Duration, is_gone: bool, cause: String) {
        let is_relapse = !is_gone && now < self.due.get() + LONGEST_PAUSE;
        self.pause.update(|pause| {
            if is_relapse { 2 * pause } else { Duration::ZERO }.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
        });
        self.due.set(now + self.pause.get());
        self.cause.replace(Some(cause));
    }
}

impl<M: Machine> Served<M> {
    /// Whether it should have a mirror, and is attached to none.
    pub(crate) fn lacks_mirror(&self) -> bool {
        self.engine().is_unmirrored() && self.seat().mirror.is_none()
    }

    /// The flash that it has gone on without, and is still attached to.
    pub(super) fn dropped_flash(&self) -> Option<Claim<M>> {
        let (flash, mirror) = (self.flash(), self.mirror()?);
        match self.engine().mirror_state()? {
            HomeLost if mirror.is_sound() => Some(flash),
            MirrorLost if flash.is_sound() => Some(mirror),
            _ => None,
        }
    }

    /// Whether its mirror has taken over from its flash, or is about to.
    pub(super) fn is_failing_over(&self) -> bool {
        let is_bound = matches!(self.engine().mirror_state(), Some(Whole | DroppingHome | HomeLost));
        self.mirror().is_some_and(|it| it.is_sound()) && is_bound && !self.flash().is_sound()
    }

    /// Why a flash that has failed it is not tried again yet, if that is so.
    pub(crate) fn distrust(&self, now: Duration) -> Option<String> {
        self.retry.cause.borrow().clone().filter(|_| now < self.retry.due.get())
    }

    /// The order that it was attached by, with its present settings and without any key.
    pub(super) fn present_order(&self) -> Order {
        let leave = Leave { is_standing: true, ..Leave::default() };
        self.complete(Order { leave, ..self.order() }, &self.settings())
    }
}

impl<M: Machine> Control<M> {
    /// Whether `volume` loses nothing if `flash` goes.
    fn can_do_without(&self, volume: &Served<M>, flash: &Claim<M>) -> bool {
        let answers = |other: Claim<M>| other.is_sound() && other.waited(&self.machine) < STALL / 2;
        match (volume.mirror(), volume.engine().mirror_state()) {
            (Some(mirror), state) if mirror == *flash => {
                !matches!(state, Some(DroppingHome | HomeLost)) && answers(volume.flash())
            }
            (Some(mirror), Some(Whole | DroppingHome | HomeLost)) => answers(mirror),
            _ => volume.engine().stats().dirty_blocks == 0 && !volume.settings().options.mode.writes_back(),
        }
    }

    /// Gives up each flash of mirrored volumes that hangs, unless a volume depends on it.
    pub(super) fn give_up_hung_flashes(self: &Rc<Self>) {
        let hangs = |it: &Claim<M>| it.was_paired.get() && !it.is_gone() && it.waited(&self.machine) >= STALL;
        for flash in self.running_flashes().into_iter().filter(hangs) {
            if self
                .volumes()
                .iter()
                .all(|it| !it.flashes().contains(&flash) || self.can_do_without(it, &flash))
            {
                log::error!("'{}' has not answered for {} s, and is given up", flash.bdev, STALL.as_secs());
                self.machine.give_up(&flash.handle);
                self.ring();
            }
        }
    }

    /// Whether [`Self::regroup_by_itself`] has work. The supervisor looks for the mirrors of the file's volumes.
    pub(super) fn must_regroup(&self, volume: &Served<M>) -> bool {
        let is_due = || {
            let order = &volume.seat().order;
            !order.is_of_file() && !order.is_stand_in && volume.distrust(self.machine.now()).is_none()
        };
        !volume.retry.is_running.get()
            && self.check_serving(volume).is_ok()
            && (volume.dropped_flash().is_some() || volume.lacks_mirror() && is_due())
    }

    /// Lets go of a flash that the volume has gone on without, or looks for the bdev of its mirror.
    pub(super) fn regroup_by_itself(self: &Rc<Self>, volume: Rc<Served<M>>) {
        volume.retry.is_running.set(true);
        self.spawn(async move |this| {
            let outcome = match volume.dropped_flash() {
                Some(lost) => this.let_go(&volume, &lost).await,
                None => {
                    this.set_mirror(
                        &volume,
                        volume.present_order().with_named_mirror().second,
                        Grant::Nothing,
                    )
                    .await
                }
            };
            if let Err(Refusal { kind, message }) = outcome {
                volume.retry.put_off(
                    this.machine.now(),
                    kind == RefusalKind::Missing || kind.is_busy(),
                    message,
                );
            }
            volume.retry.is_running.set(false);
            drop(volume);
            this.ring();
        });
    }

    async fn let_go(self: &Rc<Self>, volume: &Served<M>, lost: &Claim<M>) -> Result<(), Refusal> {
        let is_removed = lost.is_gone() && !lost.is_given_up();
        let cause = format!("'{}' {}", lost.bdev, if is_removed { "was removed" } else { "has failed" });
        volume.retry.put_off(self.machine.now(), is_removed, cause);
        let mirror = volume.mirror().filter(|mirror| mirror != lost);
        self.regroup(volume, mirror.zip(volume.order().second)).await
    }

    /// Gives a volume this mirror, or none.
    pub(crate) async fn set_mirror(
        self: &Rc<Self>,
        volume: &Served<M>,
        second: Option<Second>,
        abandon_dirty: Grant,
    ) -> Result<(), Refusal> {
        let mut order = Order { second: second.clone(), ..volume.present_order() };
        order.leave.abandon_dirty = abandon_dirty;
        let flash = self.open_second(&order, (&volume.disk, &volume.facts())).await?;
        // A volume cannot go back to a cache that has failed.
        if let Some(failed) = flash.iter().chain([&volume.flash()]).find(|it| !it.is_sound()) {
            return Err(RefusalKind::DeviceFailed.because("it has failed").at(failed.name()));
        }
        if let Some(flash) = flash.as_ref().filter(|it| !volume.flashes().contains(it))
            && self.rival(&order, flash, &volume.facts()).await.is_some()
        {
            self.settle_dispute(&order, flash).await?;
        }
        self.regroup(volume, flash.clone().zip(second)).await?;
        match flash.filter(|_| volume.mirror().is_none()) {
            Some(flash) if volume.flash() != flash => {
                let cause = flash.trouble.take().unwrap_or_else(|| "memory is short".to_owned());
                Err(RefusalKind::Unsuitable
                    .because(format_args!("'{}' cannot be its mirror: {cause}", flash.bdev)))
            }
            _ => Ok(()),
        }
    }

    async fn regroup(
        self: &Rc<Self>,
        volume: &Served<M>,
        mirror: Option<(Claim<M>, Second)>,
    ) -> Result<(), Refusal> {
        let changing = volume.changing.lock().await;
        self.check_serving(volume)?;
        volume.is_moving.set(true);
        drop(changing);
        let ((flash, second), from) = (mirror.unzip(), volume.seat());
        let order = Order { second, ..volume.present_order() };
        let switched =
            self.switch(volume, order, (&from.flash, flash.as_ref()), false, &volume.settings()).await;
        volume.is_moving.set(false);
        self.ring();
        switched
    }
}
