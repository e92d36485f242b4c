//! What happens to the two flashes and to the state folder.
//!
//! A flash may fail or be away at any time. It loses its content only while the other has all dirty data, and from then
//! on the other is spared until every volume is mirrored again.

use zcache_engine::MirrorState;

use super::History;
use super::target::Target;
use crate::crash::Error;
use crate::crash::hardware::{Zones, pick, random_flash};
use crate::crash::trouble::randomise_rates;
use crate::device::{Crash, Faults, SharedDrive};

impl History {
    pub(super) fn load(&mut self, target: &mut Target, flash: usize) -> Result<(), Error> {
        target.load(flash, &self.flashes[flash])?;
        self.losses.cache_ids[flash] = target.cache(flash).keeper.cache().id();
        Ok(())
    }

    pub(super) fn note_protection(&mut self, target: &Target) {
        let mirrored = target.volumes.values().filter(|it| it.volume.mirror_stats().mirrored).count();
        if mirrored == self.tenants.len() {
            self.losses.is_spared = [false; 2];
        }
    }

    /// Call it when a flash starts to fail, and after an attach.
    pub(super) fn note_exposure(&self, target: &Target) {
        for (&disk, attached) in target.volumes.iter().filter(|(_, it)| self.losses.fails(it.lead)) {
            self.tenants[disk].is_exposed.update(|was| was || !attached.volume.mirror_stats().mirrored);
        }
    }

    /// Now and then starts or changes a fault.
    pub(super) fn stir(&mut self, target: &Target) {
        self.note_protection(target);
        let flash = self.losses.victim.unwrap_or_else(|| self.rng.usize(..2));
        let Some(cache) = &target.caches[flash] else { return };
        if self.losses.is_spared[flash] || self.losses.victim.is_none() && self.rng.u8(..4) != 0 {
            return;
        }
        if self.losses.victim.replace(flash).is_none() {
            self.tally.failures += 1;
            self.note_exposure(target);
        }
        let faults = &mut self.flashes[flash].lock().faults;
        match self.rng.u8(..6) {
            0 | 1 => faults.removed = true,
            2 => faults.takes_no_writes = self.rng.bool(),
            3 => faults.read_rate = pick(&mut self.rng, &[0.1, 1.0]),
            _ => randomise_rates(faults, &mut self.rng),
        }
        if faults.removed && self.rng.bool() {
            cache.keeper.cache().flash_removed();
        }
        log::debug!("{} ns: flash{flash} has {faults:?}", target.executor.now_ns());
    }

    /// Takes the volumes off a flash that has failed them, perhaps brings it back, and mirrors them again.
    pub(super) fn mend(&mut self, target: &mut Target) -> Result<(), Error> {
        if let Some(flash) = self.losses.victim {
            let returns = self.rng.bool();
            for disk in 0..self.tenants.len() {
                let Some(it) = target.volumes.get(&disk).filter(|it| it.twin.is_some()) else { continue };
                if returns
                    || matches!(
                        it.volume.mirror_state(),
                        Some(MirrorState::HomeLost | MirrorState::MirrorLost)
                    )
                {
                    self.release(target, disk)?;
                    self.serve(target, disk)?;
                }
            }
            if !returns || target.volumes.values().any(|it| it.lead == flash || it.twin.is_some()) {
                return Ok(());
            }
            if target.caches[flash].is_some() {
                target.close(flash)?;
                self.flashes[flash].lock().crash(Crash::PowerLoss);
            }
            self.calm();
            self.replace(flash);
            self.load(target, flash)?;
        }
        for disk in 0..self.tenants.len() {
            if !target.volumes.contains_key(&disk) {
                self.serve(target, disk)?;
            }
            self.protect(target, disk)?;
        }
        Ok(())
    }

    fn calm(&mut self) {
        self.flashes.iter().for_each(|flash| flash.lock().faults = Faults::default());
        (self.losses.victim, self.losses.is_away) = (None, false);
    }

    /// Whether the state folder says that every volume can do without this flash.
    fn is_redundant(&self, flash: usize) -> bool {
        let (holders, standbys) = (self.rig.notes.holders(), self.rig.notes.standbys());
        let other = self.losses.cache_ids[1 - flash];
        let is_safe = |disk: &SharedDrive| {
            holders.by_disk.get(disk.name()).is_some_and(|it| it.cache_id == other)
                || standbys.get(disk.name()).is_some_and(|it| it.cache_id == other)
        };
        !self.losses.is_spared[flash] && self.rig.disks.iter().all(is_safe)
    }

    /// Now and then puts a blank flash, or an older image, in the place of one that is not loaded.
    fn replace(&mut self, flash: usize) {
        if self.is_redundant(flash) && self.rng.bool() {
            let blank = SharedDrive::new("blank", random_flash(&mut self.rng, Zones::Tiny), self.rng.u64(..));
            let is_blank = self.rng.bool();
            log::debug!("flash{flash} is replaced; blank: {is_blank}");
            *self.flashes[flash].lock() =
                if is_blank { blank.lock().clone() } else { self.losses.images[flash].clone() };
            self.losses.is_spared[1 - flash] = true;
            self.losses.has_replaced = true;
            self.tally.replacements += 1;
        }
    }

    pub(super) fn use_downtime(&mut self, has_trouble: bool) {
        self.calm();
        let (flash, is_whole) = (self.rng.usize(..2), self.is_redundant(0) && self.is_redundant(1));
        let may_lose_folder = is_whole && !self.losses.has_replaced && self.rig.notes.lock().is_empty();
        match self.rng.u8(..10) {
            _ if !has_trouble => return,
            0 if !self.losses.is_spared[flash] => {
                log::debug!("flash{flash} is away");
                (self.losses.victim, self.losses.is_away) = (Some(flash), true);
                self.tally.absences += 1;
            }
            1 | 2 => self.replace(flash),
            // An image must be older than the latest start that served every volume from both flashes.
            3 | 4 if is_whole => {
                self.losses.images[flash] = self.flashes[flash].lock().clone();
                self.losses.is_spared = [true; 2];
                return;
            }
            _ => {}
        }
        if may_lose_folder && self.rng.u8(..6) == 0 {
            log::debug!("the state folder is emptied");
            self.rig.notes = Default::default();
            self.losses.is_spared = [true; 2];
            self.tally.empty_folders += 1;
        }
    }
}
