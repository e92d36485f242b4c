//! The history of one machine: a series of lives. A life is one run of the target, which ends in a crash or a
//! clean stop.
//!
//! The last life has no fault and no crash. It reads everything and removes every volume, after which the
//! disks alone must hold the data. If its load is refused, it is tried again, so that every history ends with
//! this check.

use std::cell::Cell;
use std::rc::Rc;

use fastrand::Rng;
use strum::VariantArray;
use zcache_engine::{
    BufferPolicyKind, Compaction, MissCost, Mode, PrefetchKind, VolumeOptions, WearOptions, ZoneState,
};

use super::error::Error;
use super::hardware::{Machine, Zones, pick, random_machine, vary_settings};
use super::load::Checked;
use super::rig::Rig;
use super::tally::Tally;
use super::target::Target;
use super::trouble::Trouble;
use crate::device::{Crash, Drive, Halt, Job};

const LIVES: usize = 24;
/// The attempts at the last life: one for each remedy of a refused load (salvage and format), and one that
/// must succeed.
const LAST_LIVES: usize = 3;
/// A zone with more blocks than this needs more than one block for its summary.
const SHORT_ZONE_BLOCKS: u32 = 339;
/// About as many steps as a load and the attaches take.
const RECOVERY_STEPS: u64 = 800;

/// The prefetch kinds to pick from. Lives are short, so the kind that learns quickest is listed twice.
const PREFETCHES: [PrefetchKind; 4] =
    [PrefetchKind::Sequential, PrefetchKind::Sequential, PrefetchKind::Patterns, PrefetchKind::TopN];

/// What the simulation knows about a disk and its volume.
pub(super) struct Known {
    pub checked: Checked,
    /// Whether it was in a mode that makes dirty data, since it was last removed.
    pub may_be_dirty: Cell<bool>,
    /// Whether it has had a write buffer in DRAM, in this life.
    pub buffered: Cell<bool>,
    /// Whether the disk was mounted without the cache since the volume was last attached.
    pub was_mounted: Cell<bool>,
    /// Whether the operator has asked for a clean of it, in this life.
    pub asked_to_clean: Cell<bool>,
    /// Whether its dirty data may have been written to the disk while the journal could not record that, since
    /// the volume was last attached.
    pub rescued: Cell<bool>,
    pub first_size_bytes: u64,
    modes: Vec<Mode>,
    buffer_sizes_mib: &'static [u32],
}

impl Known {
    pub fn new(checked: Checked, modes: Vec<Mode>, rng: &mut Rng) -> Self {
        Self {
            may_be_dirty: Cell::new(false),
            buffered: Cell::new(false),
            was_mounted: Cell::new(false),
            asked_to_clean: Cell::new(false),
            rescued: Cell::new(false),
            first_size_bytes: checked.extent().bytes,
            checked,
            modes,
            // The rig scales write buffers down to four pages for each MiB, so that they fill up.
            buffer_sizes_mib: if rng.u8(..4) == 0 { &[0, 1, 1, 2, 2, 5, 20] } else { &[0] },
        }
    }

    pub fn random_options(&self, rng: &mut Rng) -> VolumeOptions {
        let mode = pick(rng, &self.modes);
        self.may_be_dirty.set(self.may_be_dirty.get() || mode.writes_back());
        let options = VolumeOptions {
            mode,
            sequential_cutoff_kib: pick(rng, &[0, 0, 4096, 16]),
            miss_cost: if rng.bool() {
                MissCost::Measured
            } else {
                MissCost::Set(pick(rng, &[1.0, 3.0, 50.0]))
            },
            prefetch: if rng.bool() { PrefetchKind::Off } else { pick(rng, &PREFETCHES) },
            prefetch_levels: pick(rng, &[1, 2, 2]),
            prefetch_threshold: pick(rng, &[1, 2]),
            write_buffer_mib: pick(rng, self.buffer_sizes_mib),
            write_buffer_policy: pick(rng, BufferPolicyKind::VARIANTS),
            write_buffer_age_ms: pick(rng, &[100, 10_000]),
            ..VolumeOptions::default()
        };
        self.buffered.set(self.buffered.get() || (options.write_buffer_mib > 0 && mode.writes_back()));
        log::debug!("{options:?}");
        options
    }
}

/// What the tasks of a life share.
pub(super) struct World {
    pub disks: Vec<Known>,
    pub trouble: Trouble,
    pub requests: Cell<u64>,
}

impl World {
    /// Whether an injected fault allows a request to this volume to fail. A fault of the flash does so only
    /// if the volume may have dirty data; otherwise the volume must keep working from its disk.
    pub fn excuses(&self, disk: usize) -> bool {
        self.trouble.on_disk(disk) || (self.trouble.on_flash() && self.disks[disk].may_be_dirty.get())
    }
}

pub(super) struct History {
    pub rng: Rng,
    pub world: Rc<World>,
    pub rig: Rig,
    pub tally: Tally,
    pub zones: Zones,
    pub swaps_flashes: bool,
    pub shelved_flash: Option<Drive>,
    /// Whether a disk may have been held by another cache than the present one.
    pub changed_flash: bool,
    pub needs_salvage: bool,
    recovering: bool,
}

pub(super) fn failed(cause: String) -> Error {
    Error::Halt(Halt::Failed(cause))
}

impl History {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let Machine { rig, regions, zones } = random_machine(&mut rng);
        log::debug!("flash: {:?}", rig.flash.lock().shape());
        let mut disks = Vec::new();
        for (tag, disk) in (0..).zip(&rig.disks) {
            let modes = match rng.u8(..6) {
                0 => vec![Mode::WriteThrough],
                1 | 2 => vec![Mode::WriteBack],
                3 => vec![Mode::WriteBack, pick(&mut rng, Mode::VARIANTS)],
                4 => vec![Mode::WriteThrough, pick(&mut rng, Mode::VARIANTS)],
                _ => Mode::VARIANTS.to_vec(),
            };
            log::debug!("{}: {:?}, in {modes:?}", disk.name(), disk.lock().shape());
            let checked = Checked::in_regions(disk, tag, &regions[usize::from(tag)]);
            disks.push(Known::new(checked, modes, &mut rng));
        }
        let world = Rc::new(World { disks, trouble: Trouble::new(&rig, &mut rng), requests: Cell::new(0) });
        Self {
            swaps_flashes: rng.u8(..6) == 0,
            rng,
            world,
            rig,
            tally: Tally::default(),
            zones,
            shelved_flash: None,
            changed_flash: false,

            needs_salvage: false,
            recovering: false,
        }
    }

    pub fn run(mut self) -> Result<Tally, String> {
        for life in 0..LIVES + LAST_LIVES {
            match self.run_life(life) {
                Ok(true) if life >= LIVES => {
                    return Ok(Tally { requests: self.world.requests.get(), ..self.tally });
                }
                Ok(_) => {}
                Err(error) => return Err(format!("in life {life}, {error}")),
            }
        }
        Err("the cache never loaded again".into())
    }

    /// Runs one life and the downtime after it. Returns whether the life ended with a clean stop.
    fn run_life(&mut self, life: usize) -> Result<bool, Error> {
        let is_last = life >= LIVES;
        // A flash that has lost its only journal looks blank, and becomes another cache.
        self.changed_flash |= self.world.trouble.may_have_lost_the_journal();
        vary_settings(&mut self.rig, &mut self.rng);
        let crashes_early = !is_last && self.rng.u8(..4) == 0;
        self.rig.crash_after_steps = if crashes_early { self.rng.u64(..RECOVERY_STEPS) } else { u64::MAX };
        log::debug!("life {life}: {} cores, {:?}, {:?}", self.rig.cores, self.rig.schedule, self.rig.options);
        let ending = self.live(is_last);
        let (stopped, crash) = (ending.is_ok(), pick(&mut self.rng, &[Crash::Kill, Crash::PowerLoss]));
        log::debug!("life {life} ends with {ending:?}, then {crash:?}");
        match ending {
            Ok(()) => self.tally.stops += 1,
            Err(Error::Halt(Halt::Crashed)) => {
                self.tally.crashes += 1;
                self.tally.power_losses += u64::from(crash == Crash::PowerLoss);
                self.tally.striped_crashes += u64::from(self.zones == Zones::Striped);
                self.tally.crashes_in_recovery += u64::from(self.recovering);
            }
            Err(Error::Open(refusal)) => self.answer_refusal(refusal)?,
            Err(error) => return Err(error),
        }
        self.suffer(crash);
        if std::mem::take(&mut self.needs_salvage) {
            self.salvage()?;
        }
        if life + 1 < LIVES && !self.rig.format {
            self.use_downtime();
            if self.rng.u8(..6) == 0 {
                self.world.trouble.stir(&mut self.rng);
            }
            if self.world.trouble.take_new_damage() {
                self.world.disks.iter().for_each(|known| known.checked.lose_unflushed());
            }
        }
        Ok(stopped)
    }

    /// Applies the crash that ends a life to the drives and the oracle, and clears the injected faults.
    fn suffer(&mut self, crash: Crash) {
        let mut rescued = false;
        for known in &self.world.disks {
            if known.asked_to_clean.take() && self.world.trouble.flash_has_failed() {
                known.rescued.set(true);
                rescued = true;
            }
        }
        // Avoids a known limitation by making the flash's writes durable: if the operator cleans dirty data
        // off a flash whose flushes fail, and power is lost before that ends, an unflushed block may first
        // read as its old data and later as its new data.
        if rescued && self.rig.flash.lock().traffic.last_flush_failed {
            self.rig.flash.lock().drain_cache();
        }
        self.rig.crash(crash);
        self.tally.repeated_appends += std::mem::take(&mut self.rig.flash.lock().traffic.repeats);
        self.tally.faults += self.world.trouble.calm();
        let damaged = self.world.trouble.take_new_damage();
        for known in &self.world.disks {
            if known.buffered.take() || damaged {
                known.checked.lose_unflushed();
            }
            known.checked.crash(crash);
        }
    }

    fn live(&mut self, is_last: bool) -> Result<(), Error> {
        self.recovering = true;
        let mut target = self.rig.start()?;
        self.rig.format = false;
        let mut wear = WearOptions::default();
        wear.compaction = if self.rng.u8(..8) == 0 { Compaction::Off } else { Compaction::Auto };
        wear.read_buffer_mib = (self.tally.crashes % 4 == 3).then_some(1);
        target.keeper.cache().set_wear_options(wear);
        if self.zones == Zones::Long {
            let zones = target.keeper.zones().into_iter().filter(|zone| zone.state == ZoneState::Full);
            self.tally.long_zones +=
                zones.filter(|zone| zone.written_blocks > SHORT_ZONE_BLOCKS).count() as u64;
        }
        for disk in 0..self.world.disks.len() {
            if is_last || self.rng.u8(..8) != 0 {
                self.attach(&mut target, disk, is_last)?;
            }
        }
        self.recovering = false;
        let result = if is_last { self.wind_up(&mut target) } else { self.work(&mut target) };
        self.tally.evicted_zones += target.keeper.cache().stats().evicted_zones;
        let attached = target.attached();
        self.tally.hit_blocks +=
            attached.iter().map(|disk| target.volume(*disk).stats().read_hit_blocks).sum::<u64>();
        for volume in attached.iter().map(|disk| target.volume(*disk)) {
            let (stats, background) = (volume.stats(), volume.background_stats());
            self.tally.lost_buffer_blocks +=
                if result.is_err() { stats.write_buffer_dirty_blocks } else { 0 };
            self.tally.prefetched_blocks += stats.prefetched_blocks;
            self.tally.compacted_blocks += background.compacted_blocks;
            if self.zones == Zones::Striped {
                self.tally.striped_compacted_blocks += background.compacted_blocks;
            }
            self.tally.verified_blocks += background.verified_blocks;
            if let blocks @ 1.. = background.verify_dropped_blocks {
                return Err(failed(format!(
                    "a verify found {blocks} clean copies that differ from the disk"
                )));
            }
            self.tally.buffer_written_blocks += stats.write_buffer_written_blocks;
            self.tally.buffer_evicted_blocks += stats.write_buffer_evicted_blocks;
        }
        result?;
        target.stop()?;
        for disk in attached.into_iter().filter(|disk| !self.world.excuses(*disk)) {
            self.world.disks[disk].checked.flushed();
        }
        Ok(())
    }

    fn work(&mut self, target: &mut Target) -> Result<(), Error> {
        let most_steps = pick(&mut self.rng, &[100, 300, 300, 1000, 1000, 1000, 2000, 6000]);
        let factor = match self.zones {
            Zones::Tiny => 1,
            Zones::Long => 3,
            Zones::Striped => 12,
        };
        target.executor().crash_after(self.rng.u64(..most_steps * factor));
        while self.rng.u8(..16) != 0 {
            let disk = self.rng.usize(..self.world.disks.len());
            let others: Vec<usize> = target.attached().into_iter().filter(|other| *other != disk).collect();
            let bystanders =
                if self.rng.u8(..3) == 0 { self.start_hosts(target, &others) } else { Vec::new() };
            match self.rng.u8(..24) {
                _ if !target.attached().contains(&disk) && self.rng.u8(..4) == 0 => {
                    self.attach(target, disk, false)?
                }
                0 | 1 if !target.attached().contains(&disk) => self.forget(target, disk)?,
                _ if !target.attached().contains(&disk) => self.round(target)?,
                0 if self.rng.u8(..3) == 0 => self.remove_by_force(target, disk)?,
                0 => self.remove(target, disk)?,
                1 => self.release(target, disk)?,
                2 | 3 => self.clean(target, disk)?,
                4 | 5 => target.executor().run_for(pick(&mut self.rng, &[1, 30, 300, 1500]) * 1_000_000)?,
                6..9 => self.read_everything(target, disk)?,
                _ => self.round(target)?,
            }
            target.executor().run_until("a host request", || bystanders.iter().all(Job::is_done))?;
        }
        Ok(())
    }

    fn wind_up(&mut self, target: &mut Target) -> Result<(), Error> {
        for disk in target.attached() {
            self.read_everything(target, disk)?;
            self.remove(target, disk)?;
        }
        Ok(())
    }
}
