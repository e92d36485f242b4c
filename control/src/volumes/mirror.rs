//! Attaches a volume that has two flashes: to the one with its current data, and with the other as its mirror.
//!
//! The volume is served if either can be used. Which one leads is decided by [`Lead::of`], once both caches are loaded.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use zcache_engine::{CacheSettings, DiskInfo, Lead, PairRole, Standing, Volume, VolumeSettings};

use super::claims::Loaded;
use super::{Claim, Control, Order, Pair, Seat};
use crate::identity::DiskFacts;
use crate::leave::{Grant, Leave, Subject};
use crate::machine::{Machine, Role};
use crate::options::{Options, fields, overlay};
use crate::records::{Home, OtherFlash, Record, Tenancy};
use crate::refusal::RefusalKind::{DeviceFailed, NoMemory, Outdated};
use crate::refusal::{Refusal, RefusalKind};
use crate::rules::{self, Entry, Load};

pub(super) const OPTION: &str = "mirror";

/// The flash of a volume's mirror, and how to load its cache.
#[derive(Clone, Debug)]
pub(crate) struct Second {
    pub flash: String,
    pub options: Options,
    pub leave: Leave,
    pub home: Option<Home>,
}

/// A volume's attachment to its mirror.
pub(super) struct Mirror<M: Machine> {
    pub flash: Claim<M>,
    pub cache: Rc<Loaded<M>>,
    pub twin: Arc<Volume>,
    /// The keeper of the volume's own cache has a channel to this one.
    pub has_channel: Cell<bool>,
}

impl Order {
    /// The same for a call, whose option names the mirror's bdev. If that cache is not running, it gets the options of
    /// the volume's own.
    pub(super) fn with_named_mirror(self) -> Self {
        let name = self.options.get(OPTION).and_then(|name| name.as_str());
        let second = name.filter(|name| !name.is_empty()).map(|flash| Second {
            flash: flash.to_owned(),
            options: self.options.clone(),
            leave: Leave { is_standing: true, ..Leave::default() },
            home: None,
        });
        Self { second: second.filter(|_| !self.is_stand_in), ..self }
    }

    /// The order that serves the volume from its mirror alone.
    pub(crate) fn on_mirror(&self) -> Option<Self> {
        let Second { flash, options: of_cache, leave, home } = self.second.clone()?;
        let (mut options, cache_keys) = (self.options.clone(), fields(&CacheSettings::default()));
        options.retain(|key, _| !cache_keys.contains_key(key));
        options.extend(of_cache.into_iter().filter(|(key, _)| cache_keys.contains_key(key)));
        if !self.is_of_file() {
            options.insert(OPTION.to_owned(), self.flash.clone().into());
        }
        let leave =
            Leave { accept_disk: self.leave.accept_disk.clone(), abandon_dirty: Grant::Nothing, ..leave };
        Some(Self { flash, options, leave, home, second: None, ..self.clone() })
    }
}

impl<M: Machine> Claim<M> {
    /// Whether its cache is running, and takes writes.
    pub(super) fn is_sound(&self) -> bool {
        !self.is_gone() && self.loaded().is_some_and(|cache| !cache.shared.stats().flash_failed)
    }
}

impl<M: Machine> Control<M> {
    /// Loads the cache on a flash, whatever it has of the volume.
    pub(super) async fn open_for_any_disk(&self, flash: &Claim<M>, order: &Order) -> Result<(), Refusal> {
        let pair = Pair { order, flash: Some(flash), disk: None, is_moving: false, is_thorough: false };
        self.open(flash, &pair, 0).await.map(drop)
    }

    /// Claims the flash of the order's mirror, if it has one, and loads its cache.
    pub(super) async fn open_second(
        self: &Rc<Self>,
        order: &Order,
        (disk, facts): (&Claim<M>, &DiskFacts),
    ) -> Result<Option<Claim<M>>, Refusal> {
        let Some(there) = order.on_mirror() else { return Ok(None) };
        let open = async {
            let flash = self.claim(Role::Flash, &there.flash).await?;
            if self.machine.resolve(&order.flash).as_ref() == Some(&flash.bdev) {
                let cause = format!("'{}' is the volume's own flash; name another", flash.bdev);
                return Err(RefusalKind::Parameter.because(cause));
            }
            self.machine.check_pair(&disk.handle, &flash.handle)?;
            let mode = overlay(VolumeSettings::default(), &order.options)?.options.mode;
            rules::check_storage(
                flash.examine(None).await?.medium.storage,
                facts.medium.storage,
                mode,
                order.is_scratch,
            )?;
            self.open_for_any_disk(&flash, &there).await.map(|()| Some(flash))
        };
        open.await.map_err(|refusal| refusal.at(OPTION))
    }

    /// What a flash has of a disk; `None` if it holds no cache that can be used. It writes nothing.
    pub(super) async fn standing(
        &self,
        flash: &Claim<M>,
        order: &Order,
        disk: &DiskFacts,
    ) -> Option<Standing> {
        let opening = flash.opening.lock().await;
        let (cache_id, entries) = match flash.loaded() {
            Some(cache) => (flash.is_sound().then(|| cache.shared.id())?, self.listing(&cache).await),
            None => {
                let content = flash.content(Some(order.request(&Load::default()).ok()?)).await;
                (content.glance()?.cache_id, content.volumes())
            }
        };
        drop(opening);
        let (view, nothing) = (self.view().await.ok()?, Standing::new(cache_id));
        let entry = entries.iter().find(|it| it.volume.disk == disk.identity() && !view.is_noted(it.note));
        Some(entry.map_or(nothing, |it| nothing.with(it.volume.dirty_blocks, it.pairing)))
    }

    /// Which flash has the volume's current data. `flash` is `None` if that one cannot be used.
    pub(crate) async fn lead(
        &self,
        order: &Order,
        (flash, second): (Option<&Claim<M>>, &Claim<M>),
        disk: &DiskFacts,
    ) -> Result<Lead, Refusal> {
        let theirs = self.standing(second, &order.on_mirror().unwrap_or_default(), disk).await;
        let Some(theirs) = theirs else { return Ok(Lead::Home) };
        let ours = match flash {
            Some(flash) => self.standing(flash, order, disk).await,
            None => None,
        };
        let view = self.view().await?;
        let record = view.of_disk(disk)?.map(|it| it.record);
        Ok(Lead::of(ours, theirs, record.map(|it| it.holder()), record.and_then(|it| it.standby())))
    }

    /// Attaches a disk to the running caches of its flashes, as far as they can be used.
    pub(super) async fn attach_either(
        &self,
        order: Order,
        (flash, second): (Result<&Claim<M>, Refusal>, Option<&Claim<M>>),
        disk: (&Claim<M>, &DiskFacts),
        was_unattended: bool,
    ) -> Result<Seat<M>, Refusal> {
        let Some((second, there)) = second.zip(order.on_mirror()) else {
            return self.attach(order, (flash?, None), disk, was_unattended).await;
        };
        let lead = async |flash| self.lead(&order, (flash, second), disk.1).await;
        let cause = match (lead(flash.as_ref().ok().copied()).await?, &flash) {
            (Lead::Mirror, Ok(_)) => "its own flash lacks its latest data".to_owned(),
            (Lead::Mirror, Err(refusal)) => refusal.message.clone(),
            (_, Err(refusal)) => return Err(refusal.clone()),
            (found, &Ok(flash)) => {
                let drops_rival = order.leave.abandon_dirty != Grant::Nothing
                    && self.rival(&order, second, disk.1).await.is_some_and(|it| order.leave.covers(&it));
                if found != Lead::Home || drops_rival {
                    self.settle_dispute(&order, second).await?;
                }
                match self.attach(order.clone(), (flash, Some(second)), disk, was_unattended).await {
                    Err(Refusal { kind: DeviceFailed | Outdated, message })
                        if lead(None).await? == Lead::Mirror =>
                    {
                        message
                    }
                    Err(Refusal { kind: NoMemory, .. }) => {
                        return self.attach(order, (flash, None), disk, was_unattended).await;
                    }
                    attached => return attached,
                }
            }
        };
        let seat = self.attach(there, (second, None), disk, was_unattended).await?;
        log::warn!("volume '{}' is served from its mirror '{}': {cause}", order.name, second.bdev);
        Ok(seat)
    }

    /// What `abandon_dirty` must cover before a flash can be the mirror, because it has dirty data of its own.
    pub(crate) async fn rival(&self, order: &Order, second: &Claim<M>, disk: &DiskFacts) -> Option<Subject> {
        let Standing { cache_id, dirty_blocks, pairing, .. } =
            self.standing(second, &order.on_mirror()?, disk).await?;
        (dirty_blocks? > 0 && pairing.is_none_or(|it| it.role == PairRole::Alone))
            .then_some(Subject::Outdated(cache_id))
    }

    /// Drops what the mirror has of a volume that both flashes have served alone, if the operator allows that.
    pub(super) async fn settle_dispute(&self, order: &Order, second: &Claim<M>) -> Result<(), Refusal> {
        let (cache, name) = (second.loaded().ok_or_else(Refusal::stopping)?, order.name.clone());
        order.leave.spend(Subject::Outdated(cache.shared.id()), &mut Vec::new(), dispute(second))?;
        self.machine.keeper(&cache.handle, |keeper| async move { keeper.forget(&name).await }).await;
        Ok(())
    }

    /// Has the cache on `second` make the volume's twin. If it cannot, the volume goes on alone.
    pub(super) async fn offer_mirror(
        &self,
        order: &Order,
        second: Option<&Claim<M>>,
        disk: &Claim<M>,
        own: &Tenancy,
    ) -> Option<(Mirror<M>, zcache_engine::Mirror)> {
        let (flash, home) = (second?, order.second.as_ref()?.home.clone());
        let offer = async {
            let (cache, view) = (flash.loaded().ok_or_else(Refusal::stopping)?, self.view().await?);
            let (cache_id, medium) = (cache.shared.id(), flash.examine(None).await?.medium);
            let other = OtherFlash::There(own.flash.identity.clone());
            let tenancy = Tenancy { flash: medium, cache_id, epoch: cache.epoch, home, other, ..own.clone() };
            self.machine.records(|records| records.introduce(tenancy)).await;
            let (name, info, open) =
                (order.name.clone(), own.disk.info(), self.machine.opener(&disk.handle, &own.disk));
            let offer = self.machine.keeper(&cache.handle, move |keeper| async move {
                let outran_cache =
                    keeper.recorded_note(&name, &info.identity).is_some_and(|it| view.is_noted(it));
                Ok::<_, Refusal>(keeper.open_mirror(open()?, &DiskInfo { outran_cache, ..info }, &name)?)
            });
            let offer = offer.await?;
            let (twin, has_channel) = (Arc::clone(offer.twin()), Cell::new(false));
            Ok::<_, Refusal>((Mirror { flash: flash.clone(), cache, twin, has_channel }, offer))
        };
        let offer = offer.await;
        flash.trouble.replace(offer.as_ref().err().map(|refusal| refusal.message.clone()));
        offer.ok()
    }

    /// Call it once the volume has left `cache`.
    pub(super) async fn release_twin(&self, cache: &Loaded<M>, mirror: &Mirror<M>) {
        if mirror.has_channel.take() {
            self.machine.part(&cache.handle, &mirror.cache.handle).await;
        }
        let twin = Arc::clone(&mirror.twin);
        self.machine.keeper(&mirror.cache.handle, |keeper| async move { keeper.release(&twin).await }).await;
    }

    /// Drops from a cache its halves of mirrored volumes that have gone on without it.
    pub(super) async fn drop_outdated_halves(&self, cache: &Loaded<M>) {
        for Entry { volume, pairing, .. } in self.listing(cache).await {
            let Some(pairing) = pairing.filter(|_| !cache.shared.stats().flash_failed) else { continue };
            let Ok(view) = self.view().await else { return };
            let mut records = view.all().map(|it| it.record).filter(|it| it.disk == volume.disk).peekable();
            let is_outdated = |it: &Record| {
                it.cache_id != cache.shared.id()
                    && (it.is_inherited
                        || pairing.is_dispensable(cache.shared.id(), Some(it.holder()), it.standby()))
            };
            if records.peek().is_some() && records.all(is_outdated) {
                let forget = self.machine.keeper(&cache.handle, move |keeper| async move {
                    keeper.standing(&volume.disk).pairing == Some(pairing)
                        && keeper.forget(&volume.name).await
                });
                forget.await;
            }
        }
    }

    /// Does that in every cache, once a volume has changed its flashes. A flash that hangs keeps no one waiting.
    pub(super) fn tidy_up(self: &Rc<Self>) {
        for flash in self.running_flashes().into_iter().filter(|it| it.is_sound() && !self.is_stopping()) {
            self.spawn(async move |this| {
                if let Some(cache) = flash.loaded() {
                    this.drop_outdated_halves(&cache).await;
                }
            });
        }
    }
}

/// The refusal for [`Lead::Disputed`], and for a [rival](Control::rival).
pub(crate) fn dispute<M: Machine>(second: &Claim<M>) -> Refusal {
    RefusalKind::Outdated.because(format_args!(
        "its mirror '{}' holds dirty data that its own flash lacks, and nothing tells which is newer; bring the state \
         folder back if it was lost, make the mirror its own flash, or set abandon_dirty to true to drop the mirror's \
         data",
        second.bdev
    ))
}
