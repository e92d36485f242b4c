//! Which flash each volume is served from, decided as the control plane does.

use std::sync::Arc;

use zcache_engine::MirrorState::{DroppingHome, HomeLost};
use zcache_engine::{
    AttachError, HandoverError, Lead, MirrorState, PairRole, Standing, UnmirroredMode, VolumeSettings,
};

use super::History;
use super::target::Target;
use crate::crash::Error;
use crate::crash::hardware::pick;
use crate::crash::history::failed;

impl History {
    fn attach(
        &mut self,
        target: &mut Target,
        disk: usize,
        lead: usize,
        is_mirrored: bool,
    ) -> Result<(), Error> {
        let mut settings = VolumeSettings::default();
        settings.options = self.tenants[disk].known.random_options(&mut self.rng);
        settings.controls.mirror = Some("the other".to_owned());
        settings.controls.unmirrored_mode =
            pick(&mut self.rng, &[UnmirroredMode::WriteThrough, UnmirroredMode::WriteBack]);
        log::debug!(
            "disk{disk} goes on flash{lead}, mirrored: {is_mirrored}, {:?}",
            settings.controls.unmirrored_mode
        );
        let attached = target.attach(disk, lead, is_mirrored, settings);
        log::debug!("{attached:?}");
        self.note_exposure(target);
        attached
    }

    fn standing(&self, target: &Target, disk: usize, flash: usize) -> Option<Standing> {
        let keeper = &target.caches[flash].as_ref()?.keeper;
        let is_stale = target.disk_info(disk, flash).outran_cache;
        Some(if is_stale {
            Standing::new(keeper.cache().id())
        } else {
            keeper.standing(self.rig.disks[disk].name())
        })
    }

    /// Attaches a volume to the flash that has its data. It stays away only if no such flash is there and sound.
    pub(super) fn serve(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        let (home, name) = (disk % 2, self.rig.disks[disk].name().to_owned());
        let holder = self.rig.notes.holders().by_disk.get(&name).copied();
        let standby = self.rig.notes.standbys().get(&name).copied();
        let standings = [0, 1].map(|flash| self.standing(target, disk, flash));
        let ours = standings[home].filter(|_| !self.losses.fails(home) || self.losses.fails(1 - home));
        let lead = standings[1 - home].map_or(Lead::Home, |theirs| Lead::of(ours, theirs, holder, standby));
        log::debug!("disk{disk}: {lead:?}, by {standings:?}, {holder:?} and {standby:?}");
        let lead = match lead {
            Lead::Home => home,
            Lead::Mirror => 1 - home,
            _ => {
                // Without a record, nothing tells that an image which has served alone is out of date.
                let has_served_alone =
                    |it: &Standing| it.pairing.is_some_and(|it| it.role == PairRole::Alone);
                self.losses.needs_operator =
                    self.losses.has_replaced && standings.iter().flatten().any(has_served_alone);
                return Err(failed(format!("the flashes of disk{disk} disagree")));
            }
        };
        let is_there = |flash: usize| standings[flash].is_some();
        let is_sound =
            |flash: usize| standings[flash].filter(|_| !self.losses.fails(flash)).map(|it| it.cache_id);
        let is_named =
            |id| holder.is_some_and(|it| it.cache_id == id) || standby.is_some_and(|it| it.cache_id == id);
        let mut must_serve =
            (0..2).filter_map(is_sound).any(is_named) || (0..2).all(|flash| is_sound(flash).is_some());
        let is_mirrored = lead == home && is_sound(1 - home).is_some();
        let mut served = Err(failed(format!("disk{disk} is not served")));
        if is_there(lead) {
            served = self.attach(target, disk, lead, is_mirrored);
        }
        if let (Err(Error::Attach(AttachError::Unsuitable(_))), true) = (&served, is_mirrored) {
            served = self.attach(target, disk, lead, false);
        }
        if let (Err(Error::Attach(AttachError::FlashFailed)), false) = (&served, is_mirrored) {
            // A flash that is to serve alone may fail after it has dismissed its standby, as at any later time.
            must_serve &= !self.losses.fails(lead)
                || standby.is_none()
                || self.rig.notes.standbys().contains_key(&name);
        }
        if let Err(
            Error::Handover(HandoverError::Superseded { .. }) | Error::Attach(AttachError::FlashFailed),
        ) = served
            && is_there(1 - lead)
        {
            served = self.attach(target, disk, 1 - lead, false);
        }
        match served {
            Ok(())
                if lead != home
                    && holder
                        .is_none_or(|it| standings[lead].is_some_and(|by| by.cache_id != it.cache_id)) =>
            {
                self.tally.take_overs += 1;
                self.tally.rescued_blocks += target.volumes[&disk].volume.stats().dirty_blocks;
            }
            Ok(()) => {}
            Err(Error::Attach(_) | Error::Handover(_)) if !must_serve => {}
            Err(_) if !must_serve && !is_there(lead) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub(super) fn release(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        let (volume, tenant) = (target.release(disk)?, &self.tenants[disk]);
        self.tally.repaired_blocks += volume.mirror_stats().repaired_blocks;
        if tenant.is_exposed.get() {
            tenant.known.checked.lose_unflushed();
        } else if volume.take_unreported_flush_failure() {
            return Err(failed(format!("disk{disk} owes its hosts an error")));
        } else {
            tenant.known.checked.flushed();
        }
        if volume.mirror_state() == Some(HomeLost) {
            self.tally.take_overs += 1;
            self.tally.rescued_blocks += volume.mirror_stats().mirrored_blocks;
        }
        Ok(())
    }

    /// Gives a volume that lacks a flash both again, if they are sound: in its usual roles after a clean, or else with
    /// the flash that it is on as the lead.
    pub(super) fn protect(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        let Some(attached) = target.volumes.get(&disk) else { return Ok(()) };
        let (mut lead, state) = (attached.lead, attached.volume.mirror_state());
        if matches!(state, Some(MirrorState::Filling | MirrorState::Whole))
            || (0..2).any(|flash| self.losses.fails(flash) || target.caches[flash].is_none())
        {
            return Ok(());
        }
        // A sound home is lost too if its journal finds no free zone for a moment.
        let (volume, has_home) =
            (Arc::clone(&attached.volume), !matches!(state, Some(DroppingHome | HomeLost)));
        let goes_home = lead != disk % 2 && has_home && self.rng.bool() && self.clean(target, disk)?;
        self.release(target, disk)?;
        lead ^= usize::from(volume.mirror_state() == Some(HomeLost));
        if goes_home || self.rng.bool() {
            target.forget(disk, 1 - lead)?;
        }
        lead ^= usize::from(goes_home);
        match self.attach(target, disk, lead, true) {
            // The other flash has served alone, in this past or in that of an older image.
            Err(Error::Attach(AttachError::Unsuitable(_))) if target.forget(disk, 1 - lead)? => {
                self.attach(target, disk, lead, true)
            }
            attached => attached,
        }
    }
}
