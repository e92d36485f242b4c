//! What the operator does to volumes and drives, and what the oracle learns from it.

use zcache_engine::{AttachError, Handover, HandoverError, VolumeStats};

use super::error::Error;
use super::file_systems::mount_and_edit;
use super::hardware::{Zones, pick, random_flash};
use super::history::{History, failed};
use super::target::Target;
use crate::device::SharedDrive;

impl History {
    /// Attaches a disk. A refusal is accepted only if docs/failures.md lists it for what has happened in this
    /// history. The operator then applies the remedy given there: always with `insist`, and otherwise now and
    /// then.
    pub(super) fn attach(&mut self, target: &mut Target, disk: usize, insist: bool) -> Result<(), Error> {
        let world = std::rc::Rc::clone(&self.world);
        let known = &world.disks[disk];
        let could_be_dirty = known.may_be_dirty.get();
        let rescued = known.rescued.get() || known.asked_to_clean.get() && world.trouble.flash_has_failed();
        let (options, mut gives_up) = (known.random_options(&mut self.rng), false);
        (target.rig.accept_disk, target.rig.handover) = (false, Handover::KeepDirty);
        while let Err(refusal) = target.attach(disk, options.clone()) {
            match refusal {
                Error::Attach(AttachError::FlashFailed) if world.trouble.flash_has_failed() && !insist => {
                    return Ok(());
                }
                Error::Attach(AttachError::Unsuitable(_))
                    if world.trouble.on_disk(disk) && could_be_dirty =>
                {
                    return Ok(());
                }
                Error::Handover(HandoverError::StateFolder(_)) if target.rig.notes.holders().are_stuck => {
                    return Ok(());
                }
                Error::Attach(AttachError::Changed { .. }) if rescued && !target.rig.accept_disk => {
                    target.rig.accept_disk = true;
                    continue;
                }
                Error::Handover(HandoverError::DirtyElsewhere { .. })
                    if self.changed_flash && (could_be_dirty || world.trouble.has_state_folder_errors()) =>
                {
                    gives_up = could_be_dirty;
                }
                Error::Handover(HandoverError::Superseded { .. }) if self.changed_flash => {}
                refusal => return Err(refusal),
            }
            self.tally.handover_refusals += 1;
            if target.rig.handover == Handover::AbandonDirty {
                return Err(failed(format!("disk{disk} was refused although its dirty data was given up")));
            }
            if !insist && self.rng.u8(..3) != 0 {
                return Ok(());
            }
            target.rig.handover = Handover::AbandonDirty;
            if gives_up {
                known.checked.begin_giving_up();
            }
        }
        known.rescued.set(false);
        if gives_up {
            self.tally.give_ups += 1;
            known.checked.end_giving_up();
        }
        let VolumeStats { cached_blocks, dirty_blocks, .. } = target.volume(disk).stats();
        if known.was_mounted.take() && cached_blocks > 0 {
            return Err(failed(format!("disk{disk} kept {cached_blocks} copies although it was mounted")));
        }
        self.tally.recovered_dirty_blocks += dirty_blocks;
        if dirty_blocks > 0 && !could_be_dirty {
            return Err(failed(format!(
                "disk{disk} came back with {dirty_blocks} dirty blocks that it never had"
            )));
        }
        Ok(())
    }

    pub(super) fn release(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        target.release(disk)?;
        let known = &self.world.disks[disk];
        if !self.world.excuses(disk) {
            known.checked.flushed();
        } else if known.buffered.get() {
            known.checked.lose_unflushed();
        }
        Ok(())
    }

    pub(super) fn clean(&mut self, target: &Target, disk: usize) -> Result<(), Error> {
        self.world.disks[disk].asked_to_clean.set(true);
        match target.clean(disk) {
            Err(Error::Clean(_)) if self.world.excuses(disk) => Ok(()),
            Err(error) => Err(error),
            Ok(()) => self.world.disks[disk]
                .checked
                .check_disk()
                .map_err(|cause| failed(format!("after a clean, {cause}"))),
        }
    }

    pub(super) fn remove(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        self.world.disks[disk].asked_to_clean.set(true);
        match target.remove(disk, false) {
            Err(Error::Clean(_)) if self.world.excuses(disk) || self.world.trouble.on_flash() => {
                return Ok(());
            }
            result => result?,
        }
        let known = &self.world.disks[disk];
        known.checked.check_disk().map_err(|cause| failed(format!("after a removal, {cause}")))?;
        known.may_be_dirty.set(false);
        if self.rng.bool() {
            known.checked.write_directly(known.checked.random_extent(&mut self.rng));
        }
        Ok(())
    }

    pub(super) fn remove_by_force(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        let known = &self.world.disks[disk];
        known.checked.begin_giving_up();
        target.remove(disk, true)?;
        known.checked.end_giving_up();
        known.may_be_dirty.set(false);
        self.tally.give_ups += 1;
        Ok(())
    }

    pub(super) fn forget(&mut self, target: &Target, disk: usize) -> Result<(), Error> {
        let known = &self.world.disks[disk];
        known.checked.begin_giving_up();
        // After a change of flash, the dirty data may be on the other one.
        if target.forget(disk)? && !self.changed_flash {
            known.checked.end_giving_up();
            known.may_be_dirty.set(false);
            self.tally.give_ups += 1;
        }
        Ok(())
    }

    /// Grows a disk. With a `target`, the volume that is attached to the disk grows too.
    pub(super) fn grow_disk(&mut self, target: Option<&Target>, disk: usize) {
        let size_bytes = self.world.disks[disk].checked.grow(self.rng.u64(1..10));
        log::debug!("disk{disk} grows to {size_bytes} bytes");
        target.inspect(|target| target.volume(disk).grow(size_bytes));
        self.tally.growths += 1;
    }

    /// Does something to the drives while no target runs.
    pub(super) fn use_downtime(&mut self) {
        let disk = self.rng.usize(..self.world.disks.len());
        match self.rng.u8(..32) {
            0 => self.grow_disk(None, disk),
            1 => self.grow_flash(),
            // Only if disks never fail: the engine cannot watch the superblocks of a disk that has errors
            // while it is being attached, and so could miss the mount.
            2..5 if !self.world.disks[disk].may_be_dirty.get() && self.world.trouble.spares_disks() => {
                log::debug!("disk{disk} is mounted");
                let known = &self.world.disks[disk];
                mount_and_edit(&known.checked, known.first_size_bytes, &mut self.rng);
                known.was_mounted.set(true);
                self.tally.direct_mounts += 1;
            }
            24.. if self.swaps_flashes => self.change_flash(),
            _ => {}
        }
    }

    /// Grows an ordinary flash, unless that could change the size of the zones that zcache lays out on it.
    fn grow_flash(&mut self) {
        let mut flash = self.rig.flash.lock();
        let before_bytes = flash.shape().size_bytes;
        let size_bytes = before_bytes + pick(&mut self.rng, &[4 << 10, 64 << 10, 256 << 10]);
        if flash.shape().zoning.is_none() && size_bytes.ilog2() == before_bytes.ilog2() {
            log::debug!("the flash grows to {size_bytes} bytes");
            flash.grow(size_bytes);
            self.tally.growths += 1;
        }
    }

    /// Swaps the flash for the one that was set aside at the last swap, or for a blank one.
    fn change_flash(&mut self) {
        let other = self.shelved_flash.take().filter(|_| self.rng.u8(..8) != 0).unwrap_or_else(|| {
            let shape = random_flash(&mut self.rng, Zones::Tiny);
            log::debug!("a blank flash: {shape:?}");
            SharedDrive::new("flash", shape, self.rng.u64(..)).lock().clone()
        });
        log::debug!("the flash is changed");
        self.shelved_flash = Some(std::mem::replace(&mut *self.rig.flash.lock(), other));
        self.changed_flash = true;
        self.tally.flash_changes += 1;
    }
}
