//! The history of one machine: lives of the target, each ended by a crash or a stop.
//!
//! The last life has no fault and no crash. It reads everything and removes every volume, after
//! which the disks alone must hold the data.

use std::cell::Cell;
use std::rc::Rc;

use fastrand::Rng;
use strum::VariantArray;
use zcache_engine::{BufferPolicyKind, MissCost, Mode, PrefetchKind, VolumeOptions};

use super::campaign::Tally;
use super::hardware::{pick, random_rig, vary_settings};
use super::load::Checked;
use super::rig::Rig;
use super::target::{Error, Target};
use super::trouble::Trouble;
use crate::device::{Crash, Halt, Job};

const LIVES: usize = 24;
/// About as many steps as a load and the attaches take.
const RECOVERY_STEPS: u64 = 800;

/// Lives are short, so the kind that learns quickest comes most often.
const PREFETCHES: [PrefetchKind; 4] =
    [PrefetchKind::Sequential, PrefetchKind::Sequential, PrefetchKind::Patterns, PrefetchKind::TopN];

/// What the simulation knows about a disk and its volume.
pub(super) struct Known {
    pub checked: Checked,
    /// Whether it was in a mode that makes dirty data, since it was last removed.
    pub may_be_dirty: Cell<bool>,
    /// Whether it has had a write buffer in DRAM, in this life.
    buffered: Cell<bool>,
    modes: Vec<Mode>,
    buffer_sizes_mib: &'static [u32],
}

impl Known {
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
    /// Whether the operator has asked for a clean, in this life.
    pub asked_to_clean: Cell<bool>,
}

impl World {
    /// Whether a request to a volume may fail. A volume without dirty data needs only its disk.
    pub fn excuses(&self, disk: usize) -> bool {
        self.trouble.on_disk(disk) || (self.trouble.on_flash() && self.disks[disk].may_be_dirty.get())
    }
}

pub(super) struct History {
    pub rng: Rng,
    pub world: Rc<World>,
    rig: Rig,
    tally: Tally,
    recovering: bool,
}

pub(super) fn failed(cause: String) -> Error {
    Error::Halt(Halt::Failed(cause))
}

impl History {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let rig = random_rig(&mut rng);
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
            disks.push(Known {
                checked: Checked::new(disk, tag),
                may_be_dirty: Cell::new(false),
                buffered: Cell::new(false),
                modes,
                // The rig makes four pages of each MiB, so that they fill.
                buffer_sizes_mib: if rng.u8(..4) == 0 { &[0, 1, 1, 2, 2, 5, 20] } else { &[0] },
            });
        }
        let world = Rc::new(World {
            disks,
            trouble: Trouble::new(&rig, &mut rng),
            requests: Cell::new(0),
            asked_to_clean: Cell::new(false),
        });
        Self { rng, world, rig, tally: Tally::default(), recovering: false }
    }

    pub fn run(mut self) -> Result<Tally, String> {
        for life in 0..=LIVES {
            let is_last = life == LIVES;
            vary_settings(&mut self.rig, &mut self.rng);
            let crashes_early = !is_last && self.rng.u8(..4) == 0;
            self.rig.crash_after_steps =
                if crashes_early { self.rng.u64(..RECOVERY_STEPS) } else { u64::MAX };
            log::debug!(
                "life {life}: {} cores, {:?}, {:?}",
                self.rig.cores,
                self.rig.schedule,
                self.rig.options
            );
            let ending = self.live(is_last);
            let crash = pick(&mut self.rng, &[Crash::Kill, Crash::PowerLoss]);
            log::debug!("life {life} ends with {ending:?}, then {crash:?}");
            match ending {
                Ok(()) => self.tally.stops += 1,
                Err(Error::Halt(Halt::Crashed)) => {
                    self.tally.crashes += 1;
                    self.tally.power_losses += u64::from(crash == Crash::PowerLoss);
                    self.tally.crashes_in_recovery += u64::from(self.recovering);
                }
                Err(Error::Open(_)) if self.world.trouble.on_flash() => {}
                Err(error) => return Err(format!("in life {life}, {error}")),
            }
            // A known limit, which is left out: the operator rescues dirty data from a flash that cannot
            // flush, and power fails before that ends. An unflushed block may then read old, and later new.
            if self.world.asked_to_clean.take() && self.rig.flash.lock().traffic.last_flush_failed {
                self.rig.flash.lock().drain_cache();
            }
            self.rig.crash(crash);
            self.tally.faults += self.world.trouble.calm();
            if life + 1 < LIVES && self.rng.u8(..6) == 0 {
                self.world.trouble.stir(&mut self.rng);
            }
            let damaged = self.world.trouble.take_new_damage();
            for known in &self.world.disks {
                if known.buffered.take() || damaged {
                    known.checked.lose_unflushed();
                }
                known.checked.crash(crash);
            }
        }
        Ok(Tally { requests: self.world.requests.get(), ..self.tally })
    }

    fn live(&mut self, is_last: bool) -> Result<(), Error> {
        self.recovering = true;
        let mut target = self.rig.start()?;
        for disk in 0..self.world.disks.len() {
            if is_last || self.rng.u8(..8) != 0 {
                self.attach(&mut target, disk)?;
            }
        }
        self.recovering = false;
        let result = if is_last { self.wind_up(&mut target) } else { self.work(&mut target) };
        self.tally.evicted_zones += target.keeper.cache().stats().evicted_zones;
        let attached = target.attached();
        self.tally.hit_blocks +=
            attached.iter().map(|disk| target.volume(*disk).stats().read_hit_blocks).sum::<u64>();
        for stats in attached.iter().map(|disk| target.volume(*disk).stats()) {
            self.tally.lost_buffer_blocks +=
                if result.is_err() { stats.write_buffer_dirty_blocks } else { 0 };
            self.tally.prefetched_blocks += stats.prefetched_blocks;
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
        target.executor().crash_after(self.rng.u64(..most_steps));
        while self.rng.u8(..16) != 0 {
            let disk = self.rng.usize(..self.world.disks.len());
            let others: Vec<usize> = target.attached().into_iter().filter(|other| *other != disk).collect();
            let bystanders =
                if self.rng.u8(..3) == 0 { self.start_hosts(target, &others) } else { Vec::new() };
            match self.rng.u8(..24) {
                _ if !target.attached().contains(&disk) && self.rng.u8(..4) == 0 => {
                    self.attach(target, disk)?
                }
                _ if !target.attached().contains(&disk) => self.round(target)?,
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

    fn attach(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        let known = &self.world.disks[disk];
        let could_be_dirty = known.may_be_dirty.get();
        match target.attach(disk, known.random_options(&mut self.rng)) {
            Err(Error::Attach(_)) if self.world.trouble.on_flash() || self.world.trouble.on_disk(disk) => {
                return Ok(());
            }
            result => result?,
        }
        let dirty_blocks = target.volume(disk).stats().dirty_blocks;
        self.tally.recovered_dirty_blocks += dirty_blocks;
        if dirty_blocks > 0 && !could_be_dirty {
            return Err(failed(format!(
                "disk{disk} came back with {dirty_blocks} dirty blocks that it never had"
            )));
        }
        Ok(())
    }

    fn release(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        target.release(disk)?;
        let known = &self.world.disks[disk];
        if !self.world.excuses(disk) {
            known.checked.flushed();
        } else if known.buffered.get() {
            known.checked.lose_unflushed();
        }
        Ok(())
    }

    fn clean(&mut self, target: &Target, disk: usize) -> Result<(), Error> {
        self.world.asked_to_clean.set(true);
        match target.clean(disk) {
            Err(Error::Clean(_)) if self.world.excuses(disk) => Ok(()),
            Err(error) => Err(error),
            Ok(()) => self.world.disks[disk]
                .checked
                .check_disk()
                .map_err(|cause| failed(format!("after a clean, {cause}"))),
        }
    }

    fn remove(&mut self, target: &mut Target, disk: usize) -> Result<(), Error> {
        self.world.asked_to_clean.set(true);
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
}
