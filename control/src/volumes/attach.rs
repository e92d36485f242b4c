//! The steps that a create and a move share: gathering the facts for the rules, loading the cache, and attaching the
//! disk to it.

use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;
use zcache_engine::{
    AttachRequest, CacheSettings, DiskInfo, Glance, Handover, Keeper, OpenRequest, VolumeReport,
    VolumeSettings,
};

use super::claims::{Claim, Loaded};
use super::{Control, Order, Seat, taken};
use crate::identity::{DiskFacts, Medium};
use crate::leave::{Grant, Subject};
use crate::machine::{Machine, Role, Route};
use crate::options::{differences, overlay};
use crate::planted::Bug;
use crate::records::{OtherFlash, Records, Tenancy, Tenant, View};
use crate::refusal::{Refusal, RefusalKind};
use crate::rules::{self, Admitted, AttachCase, Content, Entry, InUse, Listed, Load, LoadCase};

/// The namespace of default volume UUIDs. Changing it would change them all.
const UUID_NAMESPACE: Uuid = uuid::uuid!("5d0f6c0e-7a63-4c1b-9e55-2f8a3b7c41d9");

/// A disk and a flash that are to go together. Either is `None` if it is not there yet.
pub(crate) struct Pair<'a, M: Machine> {
    pub order: &'a Order,
    pub flash: Option<&'a Claim<M>>,
    pub disk: Option<(&'a Claim<M>, &'a DiskFacts)>,
    /// The volume is served from another cache, and will be cleaned first.
    pub is_moving: bool,
    /// Read the whole journal even if the state folder says what it holds, to find damage now.
    pub is_thorough: bool,
}

/// What the rules allow.
#[derive(Default)]
pub(crate) struct Verdict {
    load: Load,
    admitted: Admitted,
    /// What the flash held, unless its cache is running.
    found: Option<Glance>,
    view: Arc<View>,
}

impl Verdict {
    /// What the operator's keys act on.
    pub fn uses(&self) -> impl Iterator<Item = &Subject> {
        self.load.uses.iter().chain(&self.admitted.uses)
    }
}

impl Order {
    pub(crate) fn cache_settings(&self, base: CacheSettings) -> Result<CacheSettings, Refusal> {
        overlay(base, &self.options)
    }

    pub(super) fn request(&self, load: &Load) -> Result<OpenRequest, Refusal> {
        let options = self.cache_settings(CacheSettings::default())?.options;
        Ok(OpenRequest { options, format: load.format, salvage: load.salvage, ..OpenRequest::default() })
    }
}

impl<M: Machine> Seat<M> {
    pub(super) fn route(&self) -> Route<'_, M> {
        let Order { is_stand_in, is_scratch, .. } = self.order;
        let (cache, mirror) = (&self.cache.handle, self.mirror.as_ref().map(|it| &it.cache.handle));
        Route { volume: Arc::clone(&self.engine), cache, mirror, is_stand_in, is_scratch }
    }
}

impl<M: Machine> Control<M> {
    pub(crate) async fn view(&self) -> Result<Arc<View>, Refusal> {
        self.machine.records(Records::view).await
    }

    pub(crate) async fn examine_disk(&self, disk: &Claim<M>, order: &Order) -> Result<DiskFacts, Refusal> {
        let examined = disk.examine(order.offset).await?;
        let facts = DiskFacts {
            medium: examined.medium,
            disk_id: order.disk_id.clone(),
            offset: order.offset,
            start_bytes: examined.start_bytes,
            size_bytes: self.machine.condition(&disk.handle).size_bytes.saturating_sub(examined.start_bytes),
            block_bytes: examined.block_bytes,
            starts_like_a_cache: examined.starts_like_a_cache,
        };
        facts.info().check().map_err(|cause| Refusal::from(cause).at(disk.name()))?;
        disk.disk_id.replace(order.disk_id.clone());
        Ok(facts)
    }

    /// Compares a device with all others that are claimed. Returns whether one of them has its identity. Of two that
    /// are the same, one that is in service is not refused.
    fn check_distinct(&self, device: &Claim<M>, medium: &Medium) -> Result<bool, Refusal> {
        let (mut has_twin, disk_id) = (false, device.disk_id.borrow());
        let is_in_service =
            device.loaded().is_some() || self.volumes.borrow().iter().any(|it| it.disk == *device);
        for other in self.devices.borrow().iter().filter(|&other| !device.is(other)) {
            let is_there = !self.machine.condition(&other.handle).is_gone;
            if let Some(examined) = other.examined.borrow().as_ref().filter(|_| is_there) {
                let their_id = other.disk_id.borrow();
                let ours = InUse { bdev: &device.bdev, medium, disk_id: disk_id.as_deref() };
                let theirs =
                    InUse { bdev: &other.bdev, medium: &examined.medium, disk_id: their_id.as_deref() };
                if !is_in_service && (!Bug::LoadSecondNode.is_planted() || device.role == Role::Disk) {
                    rules::check_distinct(ours, theirs).map_err(|refusal| refusal.at(device.name()))?;
                }
                has_twin |= examined.medium.name() == medium.name();
            }
        }
        Ok(has_twin)
    }

    /// Applies the rules to a pair, and writes nothing.
    pub(crate) async fn judge(&self, pair: &Pair<'_, M>) -> Result<Verdict, Refusal> {
        let _opening = match pair.flash {
            Some(flash) => Some(flash.opening.lock().await),
            None => None,
        };
        self.decide(pair).await
    }

    /// The caller holds the flash's `opening`.
    async fn decide(&self, pair: &Pair<'_, M>) -> Result<Verdict, Refusal> {
        let (order, mut verdict) = (pair.order, Verdict::default());
        let (mut medium, mut cache, mut volumes, mut attached) = (None, None, Vec::new(), 0);
        if let Some(flash) = pair.flash {
            let examined = medium.insert(flash.examine(None).await?.medium);
            self.check_distinct(flash, examined)?;
            if let Some((disk, facts)) = pair.disk {
                self.machine.check_pair(&disk.handle, &flash.handle)?;
                let mode = overlay(VolumeSettings::default(), &order.options)?.options.mode;
                if !order.is_stand_in {
                    rules::check_storage(examined.storage, facts.medium.storage, mode, order.is_scratch)
                        .map_err(|refusal| refusal.at(flash.name()))?;
                }
            }
            if let Some(running) = flash.loaded() {
                (cache, volumes) = (Some(Glance::of(&running.shared)), self.listing(&running).await);
                attached = self.volumes.borrow().iter().filter(|it| it.seat().flash == *flash).count();
                verdict.view = self.view().await?;
            } else {
                let content;
                (content, verdict.view) = self.read_flash(flash, pair).await?;
                verdict.found = content.glance();
                verdict.load = self
                    .decide_load(pair, examined, &content, &verdict.view)
                    .map_err(|it| it.at(flash.name()))?;
                if !verdict.load.format {
                    (cache, volumes) = (verdict.found, content.volumes());
                }
            }
        } else {
            verdict.view = self.view().await?;
        }
        let Some((disk, facts)) = pair.disk else { return Ok(verdict) };
        let view = &*verdict.view;
        let listed: Vec<_> = volumes
            .into_iter()
            .map(|Entry { volume, note, pairing }| Listed { volume, is_stale: view.is_noted(note), pairing })
            .collect();
        let case = AttachCase {
            name: &order.name,
            disk: facts,
            flash: medium.as_ref(),
            cache,
            load: &verdict.load,
            listed: &listed,
            attached,
            view,
            has_twin: self.check_distinct(disk, &facts.medium)?,
            is_moving: pair.is_moving,
            leave: &order.leave,
        };
        // A move cleans the volume first, and so vouches for the disk.
        let vouched = if order.is_stand_in && !pair.is_moving {
            rules::vouch_for(view, facts, &order.name)
        } else {
            Ok(())
        };
        verdict.admitted = vouched.and_then(|()| rules::admit(&case)).map_err(|it| it.at(disk.name()))?;
        match verdict.admitted.uuid.zip(order.uuid) {
            Some((recorded, given)) if recorded != given => {
                Err(RefusalKind::Parameter.because(format_args!(
                    "the cache knows volume '{}' by the uuid {recorded}; give that one, or none",
                    order.name
                )))
            }
            _ => Ok(verdict),
        }
    }

    /// Reads as little of a flash as the rules need. At a usual start the record says which volume it has for the
    /// disk, and the load is then the only pass through the journal.
    async fn read_flash(
        &self,
        flash: &Claim<M>,
        pair: &Pair<'_, M>,
    ) -> Result<(Rc<Content>, Arc<View>), Refusal> {
        let (content, view, order) = (flash.content(None).await, self.view().await?, pair.order);
        let record = pair.disk.and_then(|(_, facts)| Some((view.of_disk(facts).ok()??.record, facts)));
        let is_expected = |glance: Glance| match record {
            Some((record, facts)) => {
                record.holder_for(Some(glance)) == glance.cache_id
                    && (record.volume_name(), &record.disk) == (&order.name, &facts.identity())
            }
            None => pair.disk.is_none(),
        };
        let needs_volumes = match &order.leave.format {
            Grant::Nothing => {
                pair.is_thorough
                    || order.leave.salvage != Grant::Nothing
                    || !content.glance().is_none_or(is_expected)
            }
            _ => order.leave.is_standing,
        };
        if !needs_volumes {
            return Ok((content, view));
        }
        Ok((flash.content(Some(order.request(&Load::default())?)).await, self.view().await?))
    }

    fn decide_load(
        &self,
        pair: &Pair<M>,
        medium: &Medium,
        content: &Content,
        view: &View,
    ) -> Result<Load, Refusal> {
        let devices = self.devices.borrow();
        let is_it =
            |cache: Rc<Loaded<M>>| content.glance().is_some_and(|it| it.cache_id == cache.shared.id());
        let mut running = devices.iter().filter(|it| it.loaded().is_some_and(is_it));
        let is_awaited = running.clone().any(|it| self.machine.condition(&it.handle).is_gone);
        let twin = running.find(|it| !self.machine.condition(&it.handle).is_gone);
        let twin = twin.and_then(|twin| Some((&*twin.bdev, twin.examined.borrow().clone()?.medium)));
        rules::decide_load(&LoadCase {
            medium,
            content,
            view,
            twin: twin.as_ref().map(|(bdev, medium)| (*bdev, medium)),
            is_awaited,
            disk_is_like_a_cache: pair.disk.is_some_and(|(_, facts)| facts.starts_like_a_cache),
            leave: &pair.order.leave,
        })
    }

    /// The volumes that a running cache has on record and that are not attached.
    pub(super) async fn listing(&self, cache: &Loaded<M>) -> Vec<Entry> {
        let listing = self.machine.keeper(&cache.handle, |keeper| async move {
            let entry = |volume: VolumeReport| {
                let note = keeper.recorded_note(&volume.name, &volume.disk)?;
                Some(Entry { pairing: keeper.standing(&volume.disk).pairing, volume, note })
            };
            keeper.absent_volumes().into_iter().filter_map(entry).collect()
        });
        listing.await
    }

    /// Applies the rules, and loads the flash's cache unless it is running. It must leave `volume_bytes` of memory.
    pub(super) async fn open(
        &self,
        flash: &Claim<M>,
        pair: &Pair<'_, M>,
        volume_bytes: u64,
    ) -> Result<Rc<Loaded<M>>, Refusal> {
        let _opening = flash.opening.lock().await;
        if let Some(running) = flash.loaded() {
            check_joinable(&running, pair.order).map_err(|refusal| refusal.at(flash.name()))?;
        }
        let Verdict { load, found, .. } = self.decide(pair).await?;
        if let Some(running) = flash.loaded() {
            return Ok(running);
        }
        let (request, epoch) =
            (pair.order.request(&load)?, found.filter(|_| !load.format).map(|it| it.epoch));
        // The load raises the epoch, after which nothing would tell an older image from the flash itself.
        let prepared = self.machine.records(move |records| {
            records
                .update(|it| load.erases(it.record), |it| (it.may_be_dirty, it.standby) = (false, None))?;
            records.update(|it| load.erases_standby(it.record), |record| record.standby = None)?;
            records.update(|_| true, |record| record.cache_id = record.holder_for(found))
        });
        prepared.await?;
        self.check_running()?;
        flash.forget_content();
        let loaded = flash.loading(self.machine.load(&flash.handle, request, volume_bytes)).await;
        let (handle, shared) = loaded.map_err(|refusal| refusal.at(flash.name()))?;
        let epoch = epoch.map_or(1, |known| known.map_or(0, |epoch| epoch + 1));
        let cache = Rc::new(Loaded { handle, shared, epoch, errors: Default::default() });
        flash.cache.replace(Some(Rc::clone(&cache)));
        cache.shared.set_wear_options(pair.order.cache_settings(CacheSettings::default())?.wear);
        self.drop_outdated_halves(&cache).await;
        Ok(cache)
    }

    /// Applies the rules to a running cache, and drops from it the copies that the disk has outdated. That takes long
    /// in a large cache, so a move does it while its hosts still go on.
    pub(super) async fn make_room(&self, cache: &Loaded<M>, pair: &Pair<'_, M>) -> Result<Verdict, Refusal> {
        let verdict = self.judge(pair).await?;
        for name in verdict.admitted.drops.clone() {
            log::warn!(
                "the disk of volume '{name}' has gone on without this cache; its cached blocks are dropped"
            );
            self.machine.keeper(&cache.handle, |keeper| async move { keeper.forget(&name).await }).await;
        }
        Ok(verdict)
    }

    /// Attaches a disk to the running cache on `flash`, and to that on `second` if it can be the mirror. The disk's change stamp counts only if it `was_unattended`.
    pub(super) async fn attach(
        &self,
        order: Order,
        (flash, second): (&Claim<M>, Option<&Claim<M>>),
        (disk, facts): (&Claim<M>, &DiskFacts),
        was_unattended: bool,
    ) -> Result<Seat<M>, Refusal> {
        let cache = flash.loaded().ok_or_else(Refusal::stopping)?;
        let pair = Pair {
            order: &order,
            flash: Some(flash),
            disk: Some((disk, facts)),
            is_moving: false,
            is_thorough: false,
        };
        let verdict = self.make_room(&cache, &pair).await?;
        let (name, identity) = (order.name.clone(), facts.identity());
        let uuid = verdict
            .admitted
            .uuid
            .or(order.uuid)
            .unwrap_or_else(|| self.default_uuid(&name, facts, &verdict.view));
        if was_unattended && self.machine.resolve(&uuid.to_string()).is_some() {
            return Err(taken("uuid", &uuid.to_string()));
        }
        let VolumeSettings { options, controls, .. } = overlay(VolumeSettings::default(), &order.options)?;
        let other = match second {
            Some(second) => OtherFlash::There(second.examine(None).await?.medium.identity),
            None if controls.mirror.is_some() => OtherFlash::Away,
            None => OtherFlash::Unwanted,
        };
        let tenancy = Tenancy {
            other,
            disk: facts.clone(),
            volume: Tenant { name: name.clone(), uuid },
            flash: flash.examine(None).await?.medium,
            cache_id: cache.shared.id(),
            epoch: cache.epoch,
            home: order.home.clone(),
        };
        for flash in second.into_iter().flat_map(|second| [flash, second]) {
            flash.was_paired.set(true);
            self.machine.prepare_to_give_up(&flash.handle);
        }
        let (mirror, offer) = self.offer_mirror(&order, second, disk, &tenancy).await.unzip();
        self.machine.records(|records| records.introduce(tenancy)).await;

        let former = verdict.admitted.former_identity.clone().unwrap_or_else(|| identity.clone());
        let looked_up = (name.clone(), former.clone());
        let recorded = self.machine.keeper(&cache.handle, |keeper| async move {
            let ((name, disk), absent) = (looked_up, keeper.absent_volumes());
            let is_dirty =
                absent.iter().any(|it| (it.disk == disk || it.name == name) && it.dirty_blocks > 0);
            (keeper.recorded_note(&name, &disk), keeper.recorded_stamp(&name, &disk), is_dirty)
        });
        let (note, stamp, is_dirty) = recorded.await;
        let stamp = stamp.filter(|_| was_unattended);
        let info = DiskInfo {
            outran_cache: note.is_some_and(|note| verdict.view.is_noted(note)),
            change_stamp: stamp
                .and_then(|stamp| self.machine.comparable_stamp(&disk.handle, stamp, is_dirty)),
            ..facts.info()
        };
        let accept_disk = verdict.uses().any(|it| matches!(it, Subject::Disk(_)));
        let abandons = verdict.uses().any(|it| matches!(it, Subject::Unreachable(_)));
        let handover = if abandons { Handover::AbandonDirty } else { Handover::KeepDirty };
        let (request, open) =
            (AttachRequest { name, uuid, options, accept_disk }, self.machine.opener(&disk.handle, facts));
        let attach = move |keeper: Keeper<M::Platform>, channel: Option<_>| async move {
            let device = open()?;
            keeper.rename_disk(&former, &identity);
            let attached = match offer.zip(channel) {
                Some(mirror) => keeper.attach_mirrored(device, info, request, handover, mirror).await,
                None => keeper.attach_with(device, info, request, handover).await,
            };
            let engine = attached.inspect_err(|_| keeper.rename_disk(&identity, &former))?;
            engine.set_controls(controls);
            Ok::<_, Refusal>(engine)
        };
        let attached = match &mirror {
            Some(mirror) => {
                let attach = |keeper, channel| attach(keeper, Some(channel));
                let attached = self.machine.keeper_with(&cache.handle, &mirror.cache.handle, attach).await;
                mirror.has_channel.set(attached.is_ok());
                attached.flatten()
            }
            None => self.machine.keeper(&cache.handle, |keeper| attach(keeper, None)).await,
        };
        if let (Err(_), Some(mirror)) = (&attached, &mirror) {
            self.release_twin(&cache, mirror).await;
        }
        let engine = attached.map_err(|refusal| refusal.at(disk.name()))?;
        let supersedes = verdict.admitted.supersedes;
        if !supersedes.is_empty() {
            let retire = move |records: &mut Records| {
                records.update(|it| supersedes.iter().any(|file| file == it.file), |it| it.is_detached = true)
            };
            // A record that stays can only cause a refusal.
            let _ = self.machine.records(retire).await;
        }
        Ok(Seat { flash: flash.clone(), cache, engine, order, mirror })
    }

    /// The UUID of a volume that its cache does not know. Only an identity that no other machine can have is fit to
    /// derive one from.
    fn default_uuid(&self, name: &str, disk: &DiskFacts, view: &View) -> Uuid {
        let record = view.of_disk(disk).ok().flatten().map(|it| it.record);
        let record = record.filter(|it| !it.is_detached || !disk.is_unique());
        match record.and_then(|it| it.volume.as_ref()).filter(|volume| volume.name == name) {
            Some(volume) => volume.uuid,
            None if disk.is_unique() => {
                Uuid::new_v5(&UUID_NAMESPACE, format!("{name}\0{}", disk.former_identity()).as_bytes())
            }
            None => self.machine.random_uuid(),
        }
    }
}

/// Refuses to add a volume to a running cache, if the order asks for a format or for other options than it has. The
/// file's are for the cache as a whole, and have acted when it was loaded.
fn check_joinable<M: Machine>(cache: &Loaded<M>, order: &Order) -> Result<(), Refusal> {
    let running = cache.shared.settings();
    let cause = match differences(&running, &order.cache_settings(running.clone())?).first() {
        _ if order.leave.is_standing => return Ok(()),
        _ if order.leave.format != Grant::Nothing => {
            "its cache is running; leave out format to add a volume, or delete its volumes first".to_owned()
        }
        Some((key, value, _)) => {
            format!("its cache is running with {key} {value}; give the same value, or leave {key} out")
        }
        None => return Ok(()),
    };
    Err(RefusalKind::Unsuitable.because(cause))
}
