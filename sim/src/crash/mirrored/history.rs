//! The lives of one machine with two flashes. In the last, nothing fails: every volume must get its mirror back, and
//! after a clean the disks alone must hold the data.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;
use strum::VariantArray;
use zcache_engine::{Extent, Mode};

use super::MirrorTally;
use super::losses::Losses;
use super::target::Target;
use crate::crash::hardware::{Machine, Zones, pick, random_flash, random_machine, vary_settings};
use crate::crash::history::{Known, failed};
use crate::crash::{Action, Checked, Error, Rig, file_systems};
use crate::device::{Crash, Halt, Job, SharedDrive};

const LIVES: usize = 24;
/// About as many steps as two loads and the attaches take.
const RECOVERY_STEPS: u64 = 2500;

pub(super) struct Tenant {
    pub known: Known,
    /// In this life, it has depended on a flash that fails.
    pub is_exposed: Cell<bool>,
    pub requests: Cell<u64>,
}

pub(in crate::crash) struct History {
    pub(super) rng: Rng,
    pub(super) rig: Rig,
    pub(super) flashes: [SharedDrive; 2],
    pub(super) tenants: Vec<Rc<Tenant>>,
    pub(super) losses: Losses,
    pub(super) tally: MirrorTally,
}

impl History {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let Machine { rig, regions, .. } = random_machine(&mut rng);
        let flashes =
            [rig.flash.clone(), SharedDrive::new("flash1", random_flash(&mut rng, Zones::Tiny), rng.u64(..))];
        flashes.iter().chain(&rig.disks).for_each(|it| log::debug!("{}: {:?}", it.name(), it.lock().shape()));
        let mut tenants = Vec::new();
        for (tag, disk) in (0..).zip(&rig.disks) {
            let modes = vec![
                Mode::WriteBack,
                if rng.bool() { Mode::WriteBack } else { pick(&mut rng, Mode::VARIANTS) },
            ];
            let known =
                Known::new(Checked::in_regions(disk, tag, &regions[usize::from(tag)]), modes, &mut rng);
            tenants.push(Rc::new(Tenant { known, is_exposed: Cell::new(false), requests: Cell::new(0) }));
        }
        Self { losses: Losses::new(&flashes), rng, rig, flashes, tenants, tally: MirrorTally::default() }
    }

    pub fn run(mut self) -> Result<MirrorTally, String> {
        for life in 0..=LIVES {
            vary_settings(&mut self.rig, &mut self.rng);
            let crashes_early = life < LIVES && self.rng.u8(..4) == 0;
            self.rig.crash_after_steps =
                if crashes_early { self.rng.u64(..RECOVERY_STEPS) } else { u64::MAX };
            log::debug!("life {life}: {} cores, {:?}", self.rig.cores, self.rig.schedule);
            let mut target = Target::new(&mut self.rig);
            match self.live(&mut target, life == LIVES) {
                Ok(()) => {}
                Err(Error::Halt(Halt::Crashed)) => self.tally.crashes += 1,
                Err(_) if self.losses.needs_operator => break,
                Err(error) => return Err(format!("in life {life}, {error}")),
            }
            target
                .volumes
                .values()
                .for_each(|it| self.tally.repaired_blocks += it.volume.mirror_stats().repaired_blocks);
            drop(target);
            let crash = pick(&mut self.rng, &[Crash::Kill, Crash::PowerLoss]);
            log::debug!("life {life} ends with {crash:?}");
            self.flashes.iter().chain(&self.rig.disks).for_each(|drive| drive.lock().crash(crash));
            for Tenant { known, is_exposed, .. } in self.tenants.iter().map(|tenant| &**tenant) {
                if known.buffered.take() | is_exposed.take() {
                    known.checked.lose_unflushed();
                }
                known.checked.crash(crash);
            }
            self.use_downtime(life + 1 < LIVES);
        }
        Ok(MirrorTally { requests: self.tenants.iter().map(|it| it.requests.get()).sum(), ..self.tally })
    }

    fn live(&mut self, target: &mut Target, is_last: bool) -> Result<(), Error> {
        for flash in (0..2).filter(|&flash| !self.losses.is_away(flash)).collect::<Vec<_>>() {
            self.load(target, flash)?;
        }
        (0..self.tenants.len()).try_for_each(|disk| self.serve(target, disk))?;
        if is_last { self.wind_up(target) } else { self.work(target) }?;
        while let Some(&disk) = target.volumes.keys().next() {
            self.release(target, disk)?;
        }
        for flash in (0..2).filter(|&flash| target.caches[flash].is_some()).collect::<Vec<_>>() {
            target.close(flash)?;
        }
        Ok(target
            .executor
            .run_until("a task that outlived the close", || target.executor.live_tasks() == 0)?)
    }

    fn work(&mut self, target: &mut Target) -> Result<(), Error> {
        let most_steps = pick(&mut self.rng, &[300, 1000, 1000, 3000, 3000, 10_000]);
        target.executor.crash_after(self.rng.u64(..most_steps));
        while self.rng.u8(..20) != 0 {
            let Some(&disk) = self.rng.choice(target.volumes.keys()) else { break };
            self.note_protection(target);
            match self.rng.u8(..24) {
                0 => {
                    self.release(target, disk)?;
                    self.serve(target, disk)?;
                }
                1 => drop(self.clean(target, disk)?),
                2 | 3 => target.executor.run_for(pick(&mut self.rng, &[1, 30, 300, 1500]) * 1_000_000)?,
                4..7 => self.read_everything(target, disk)?,
                7..11 => self.mend(target)?,
                _ => self.round(target)?,
            }
        }
        Ok(())
    }

    fn wind_up(&mut self, target: &mut Target) -> Result<(), Error> {
        for disk in 0..self.tenants.len() {
            self.read_everything(target, disk)?;
            self.protect(target, disk)?;
            let volume = Arc::clone(&target.volumes[&disk].volume);
            target.executor.run_until("the filling of a mirror", || volume.mirror_stats().mirrored)?;
            self.clean(target, disk)?;
            target
                .executor
                .run_until("the emptying of a mirror", || volume.mirror_stats().mirrored_blocks == 0)?;
        }
        Ok(())
    }

    /// Returns whether the disk now has all of the volume's data.
    pub(super) fn clean(&self, target: &Target, disk: usize) -> Result<bool, Error> {
        let (lead, volume) = (target.volumes[&disk].lead, Arc::clone(&target.volumes[&disk].volume));
        let tenant = &self.tenants[disk];
        // A clean off a flash that fails is a rescue, which the simulation of one flash covers.
        if tenant.is_exposed.get() {
            return Ok(false);
        }
        target.on_keeper(lead, "a clean", async move |keeper| keeper.clean(&volume).await)??;
        tenant.known.checked.check_disk().map_err(|cause| failed(format!("after a clean, {cause}")))?;
        Ok(target.volumes[&disk].volume.stats().dirty_blocks == 0)
    }

    /// Overlapping requests, during which options change and flashes fail.
    fn round(&mut self, target: &Target) -> Result<(), Error> {
        let (read_percent, mut hosts) = (pick(&mut self.rng, &[10, 10, 40, 70]), Vec::new());
        for _ in 0..pick(&mut self.rng, &[1, 2, 3, 4, 6, 12]) {
            let Some(&disk) = self.rng.choice(target.volumes.keys()) else { break };
            let (checked, rng) = (&self.tenants[disk].known.checked, &mut self.rng);
            let action = |_| match rng.u8(..16) {
                0 => file_systems::superblock_write(checked, rng),
                _ => checked.random_action(rng, read_percent),
            };
            let actions = (0..hosts.len() % 7 + 2).map(action).collect();
            hosts.push(self.start_host(target, disk, actions));
        }
        while !hosts.iter().all(Job::is_done) && self.rng.u8(..3) != 0 {
            (0..self.rng.u8(..150)).try_for_each(|_| target.executor.step())?;
            let Some((&disk, attached)) = self.rng.choice(&target.volumes) else { break };
            match self.rng.u8(..10) {
                0 | 1 => attached.volume.set_options(self.tenants[disk].known.random_options(&mut self.rng)),
                2 => target.cache(attached.lead).keeper.start_verify(&attached.volume),
                _ => self.stir(target),
            }
        }
        Ok(target.executor.run_until("a host request", || hosts.iter().all(Job::is_done))?)
    }

    pub(super) fn read_everything(&mut self, target: &Target, disk: usize) -> Result<(), Error> {
        const PIECE_BYTES: u64 = 256 << 10;
        for Extent { offset, bytes } in self.tenants[disk].known.checked.regions() {
            let read = |at| Action::Read(Extent { offset: offset + at, bytes: PIECE_BYTES.min(bytes - at) });
            let host =
                self.start_host(target, disk, (0..bytes).step_by(PIECE_BYTES as usize).map(read).collect());
            target.executor.join("a read of the whole volume", &host)?;
        }
        Ok(())
    }

    pub(super) fn start_host(&mut self, target: &Target, disk: usize, actions: Vec<Action>) -> Job<()> {
        let (ports, tenant) = (&target.volumes[&disk].ports, Rc::clone(&self.tenants[disk]));
        let (platform, port) = ports[self.rng.usize(..ports.len())].clone();
        let piece_bytes = pick(&mut self.rng, &[usize::MAX, usize::MAX, 4096, 1001]);
        target.executor.spawn(platform.core, async move {
            for action in actions {
                let result = tenant.known.checked.run(&platform, &port, action, piece_bytes).await;
                tenant.requests.update(|requests| requests + 1);
                if let (Err(error), false) = (result, tenant.is_exposed.get()) {
                    platform.executor.fail(format!("a request to disk{disk} failed without cause: {error}"));
                }
            }
        })
    }
}
