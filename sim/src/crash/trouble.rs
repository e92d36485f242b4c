//! The faults that are injected in a history, and which errors they make acceptable. No fault ever makes
//! wrong data acceptable.

use std::cell::Cell;

use fastrand::Rng;
use strum::VariantArray;
use zcache_engine::{BLOCK_BYTES, ZoneCondition};

use super::hardware::pick;
use super::rig::Rig;
use crate::device::{Drive, Faults};

#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
enum Kind {
    FlashErrors,
    RepeatedAppends,
    FlashTakesNoWrites,
    FlashRemoved,
    DiskErrors,
    DiskRemoved,
    Rot,
    ReadOnlyZone,
    OfflineZone,
    StateFolderErrors,
}

pub(super) struct Trouble {
    rig: Rig,
    kinds: Vec<Kind>,
    /// The kind of permanent damage that the flash has suffered, if any.
    damage: Cell<Option<Kind>>,
    newly_damaged: Cell<bool>,
    /// Whether a zone went offline while it started with a head of the journal.
    lost_a_head: Cell<bool>,
}

impl Trouble {
    /// About half of all histories have no faults, and the others a few kinds each.
    pub fn new(rig: &Rig, rng: &mut Rng) -> Self {
        let mut kinds: Vec<_> =
            (0..pick(rng, &[0, 0, 0, 1, 1, 3])).map(|_| pick(rng, Kind::VARIANTS)).collect();
        let has_real_zones = rig.flash.lock().shape().zoning.is_some_and(|zoning| !zoning.emulated);
        kinds.extend((has_real_zones && rng.u8(..6) == 0).then_some(Kind::RepeatedAppends));
        log::debug!("kinds of fault: {kinds:?}");
        Self {
            rig: rig.clone(),
            kinds,
            damage: Cell::new(None),
            newly_damaged: Cell::new(false),
            lost_a_head: Cell::new(false),
        }
    }

    /// Starts or ends a fault, if this history has any.
    pub fn stir(&self, rng: &mut Rng) {
        let Some(&kind) = rng.choice(&self.kinds) else { return };
        let (mut flash, mut disk) =
            (self.rig.flash.lock(), self.rig.disks[rng.usize(..self.rig.disks.len())].lock());
        let zones = flash.shape().zoning.map_or(0, |zoning| flash.shape().size_bytes / zoning.zone_bytes);
        match kind {
            Kind::FlashErrors => randomise_rates(&mut flash.faults, rng),
            Kind::RepeatedAppends => {
                flash.faults.repeat_rate = pick(rng, &[0.0, 0.03, 0.1, 0.3]);
                // A slow finish lengthens the time for which a zone that got a repeated append stays
                // unsealed.
                flash.faults.finish_delay_ns = pick(rng, &[0, 900_000_000]);
            }
            Kind::StateFolderErrors => self.rig.notes.holders().are_stuck = rng.bool(),
            Kind::DiskErrors => randomise_rates(&mut disk.faults, rng),
            Kind::FlashTakesNoWrites => flash.faults.takes_no_writes = rng.u8(..3) == 0,
            Kind::FlashRemoved => flash.faults.removed |= rng.u8(..4) == 0,
            Kind::DiskRemoved => disk.faults.removed |= rng.u8(..4) == 0,
            // The remaining kinds do permanent damage. The format is designed to survive one such loss, so a
            // history gets at most one.
            _ if self.damage.get().is_some() || rng.u8(..3) != 0 => return,
            Kind::Rot => {
                let offset = pick_victim(&flash, rng);
                log::debug!("rot at byte {offset}");
                flash.rot(offset);
                self.damage.set(Some(kind));
                self.newly_damaged.set(true);
            }
            Kind::ReadOnlyZone | Kind::OfflineZone if zones > 0 => {
                let condition =
                    if kind == Kind::OfflineZone { ZoneCondition::Offline } else { ZoneCondition::ReadOnly };
                let zone = (pick_victim(&flash, rng) / (flash.shape().size_bytes / zones)) as usize;
                log::debug!("zone {zone} is {condition:?}");
                let start = zone as u64 * (flash.shape().size_bytes / zones);
                self.lost_a_head.set(kind == Kind::OfflineZone && flash.peek(start, 8) == b"ZCACHHED");
                flash.break_zone(zone, condition);
                self.damage.set(Some(kind));
                self.newly_damaged.set(kind == Kind::OfflineZone);
            }
            Kind::ReadOnlyZone | Kind::OfflineZone => {}
        }
        log::debug!("{kind:?}: the flash has {:?}, a disk has {:?}", flash.faults, disk.faults);
    }

    /// Ends every fault that can end, and returns how many operations failed since the last call.
    pub fn calm(&self) -> u64 {
        self.rig.notes.holders().are_stuck = false;
        let drives = self.rig.disks.iter().chain([&self.rig.flash]);
        drives
            .map(|drive| {
                let mut drive = drive.lock();
                drive.faults = Faults::default();
                std::mem::take(&mut drive.traffic.faults)
            })
            .sum()
    }

    /// Whether bytes of the flash were destroyed since the last call. A load cannot tell a destroyed
    /// record that was never flushed from a torn one, so such writes may be lost as if by a power loss.
    pub fn take_new_damage(&self) -> bool {
        self.newly_damaged.take()
    }

    pub fn flash_is_removed(&self) -> bool {
        self.rig.flash.lock().faults.removed
    }

    /// Whether the flash was removed, or an operation on it has failed, in this life.
    pub fn flash_has_failed(&self) -> bool {
        self.flash_is_removed() || self.rig.flash.lock().traffic.faults > 0
    }

    /// Whether the flash has failed in this life, or is permanently damaged.
    pub fn on_flash(&self) -> bool {
        self.damage.get().is_some() || self.flash_has_failed()
    }

    /// Whether the header of a dirty record may be gone.
    pub fn may_have_lost_a_header(&self) -> bool {
        matches!(self.damage.get(), Some(Kind::Rot | Kind::OfflineZone))
    }

    /// Whether both copies of a part of the journal may be gone.
    pub fn may_have_lost_the_journal(&self) -> bool {
        self.lost_a_head.get()
    }

    pub fn has_offline_zone(&self) -> bool {
        self.damage.get() == Some(Kind::OfflineZone)
    }

    /// Whether writes to the state folder can fail, so that a disk's record may still say "may be dirty"
    /// after the disk was cleaned.
    pub fn has_state_folder_errors(&self) -> bool {
        self.kinds.contains(&Kind::StateFolderErrors)
    }

    /// Whether the disks of this history never fail.
    pub fn spares_disks(&self) -> bool {
        !self.kinds.iter().any(|kind| matches!(kind, Kind::DiskErrors | Kind::DiskRemoved))
    }

    /// Whether an operation on this disk has failed in this life.
    pub fn on_disk(&self, disk: usize) -> bool {
        self.rig.disks[disk].lock().traffic.faults > 0
    }
}

/// The offset of a byte of the flash to damage; in half of all cases, a byte of metadata.
fn pick_victim(flash: &Drive, rng: &mut Rng) -> u64 {
    let size_bytes = flash.shape().size_bytes;
    let metadata: Vec<u64> =
        (0..size_bytes).step_by(BLOCK_BYTES).filter(|offset| flash.peek(*offset, 5) == b"ZCACH").collect();
    match rng.choice(metadata) {
        Some(offset) if rng.bool() => offset + rng.u64(..64),
        _ => rng.u64(..size_bytes),
    }
}

pub(super) fn randomise_rates(faults: &mut Faults, rng: &mut Rng) {
    let level = pick(rng, &[0.0, 0.01, 0.05, 0.3]);
    let Faults { read_rate, write_rate, flush_rate, reset_rate, finish_rate, bad_address_rate, .. } = faults;
    for rate in [read_rate, write_rate, flush_rate, reset_rate, finish_rate, bad_address_rate] {
        *rate = if rng.u8(..3) == 0 { level } else { 0.0 };
    }
}
