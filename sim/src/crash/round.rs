//! A round of overlapping host requests, during which modes and shares change, cleans start and faults strike.

use std::rc::Rc;

use fastrand::Rng;
use zcache_engine::{Amount, BLOCK_BYTES, Extent, PinnedRange, PrefetchKind, Volume};

use super::error::Error;
use super::file_systems::superblock_write;
use super::hardware::{Zones, pick};
use super::history::History;
use super::load::{Action, Checked};
use super::target::Target;
use crate::device::{Drive, Job};

/// A request, after a pause in nanoseconds.
type Step = (u64, Action);

impl History {
    /// Starts a few hosts, each with a few requests to one of `disks`.
    pub(super) fn start_hosts(&mut self, target: &Target, disks: &[usize]) -> Vec<Job<()>> {
        let read_percent = pick(&mut self.rng, &[10, 40, 40, 70]);
        let mut hosts = Vec::new();
        for _ in 0..pick(&mut self.rng, &[1, 2, 3, 4, 6, 12]) {
            let Some(&disk) = self.rng.choice(disks) else { break };
            let (checked, rng) = (&self.world.disks[disk].checked, &mut self.rng);
            let steps = (0..rng.usize(1..8)).map(|_| {
                let forgery = (rng.u8(..24) == 0).then(|| forgery(&target.rig.flash.lock(), checked, rng));
                let forgery = forgery.or_else(|| (rng.u8(..12) == 0).then(|| superblock_write(checked, rng)));
                let pause_ns =
                    if rng.u8(..3) == 0 { pick(rng, &[30_000, 30_000, 3_000_000, 400_000_000]) } else { 0 };
                (pause_ns, forgery.unwrap_or_else(|| checked.random_action(rng, read_percent)))
            });
            let steps = steps.collect();
            hosts.push(self.start_host(target, disk, steps));
            if target.volume(disk).options().prefetch != PrefetchKind::Off && self.rng.bool() {
                let steps = tour(&self.world.disks[disk].checked, &mut self.rng);
                hosts.push(self.start_host(target, disk, steps));
            }
        }
        hosts
    }

    /// Starts many hosts with long writes, which fill a long zone or many stripes, and leave holes at a crash.
    fn start_flood(&mut self, target: &Target) -> Vec<Job<()>> {
        let Some(disk) = self.rng.choice(target.attached()) else { return Vec::new() };
        let blocks = self.world.disks[disk].checked.extent().bytes / BLOCK_BYTES as u64;
        let write = |rng: &mut Rng| {
            let length = rng.u64(20..=64);
            let [offset, bytes] =
                [rng.u64(..=blocks - length), length].map(|blocks| blocks * BLOCK_BYTES as u64);
            (0, Action::Write { extent: Extent { offset, bytes }, fua: false })
        };
        let mut hosts = Vec::new();
        for _ in 0..pick(&mut self.rng, &[4, 12, 30]) {
            let steps =
                (0..if self.zones == Zones::Striped { 8 } else { 2 }).map(|_| write(&mut self.rng)).collect();
            hosts.push(self.start_host(target, disk, steps));
        }
        hosts
    }

    pub(super) fn round(&mut self, target: &Target) -> Result<(), Error> {
        let (mut hosts, executor) = (self.start_hosts(target, &target.attached()), target.executor());
        if self.zones != Zones::Tiny && self.rng.bool() {
            hosts.extend(self.start_flood(target));
        }
        while !hosts.iter().all(Job::is_done) && self.rng.u8(..3) != 0 {
            for _ in 0..self.rng.u8(..100) {
                executor.step()?;
            }
            self.meddle(target);
        }
        Ok(executor.run_until("a host request", || hosts.iter().all(Job::is_done))?)
    }

    pub(super) fn read_everything(&mut self, target: &Target, disk: usize) -> Result<(), Error> {
        let piece_bytes = pick(&mut self.rng, &[64 << 10, 256 << 10, 1 << 20]);
        self.read_in_pieces(target, disk, piece_bytes)
    }

    pub(super) fn read_in_pieces(
        &mut self,
        target: &Target,
        disk: usize,
        piece_bytes: u64,
    ) -> Result<(), Error> {
        for Extent { offset, bytes } in self.world.disks[disk].checked.regions() {
            let read =
                |at| (0, Action::Read(Extent { offset: offset + at, bytes: piece_bytes.min(bytes - at) }));
            // Read in batches, because the executor would report a single long wait for a slow disk as a
            // hang.
            for steps in (0..bytes).step_by(piece_bytes as usize).map(read).collect::<Vec<_>>().chunks(64) {
                let host = self.start_host(target, disk, steps.to_vec());
                target.executor().join("a read of the whole volume", &host)?;
            }
        }
        Ok(())
    }

    fn start_host(&mut self, target: &Target, disk: usize, steps: Vec<Step>) -> Job<()> {
        let (port, platform) = target.port(disk, self.rng.usize(..target.rig.cores));
        let piece_bytes = pick(&mut self.rng, &[usize::MAX, usize::MAX, 8192, 4096, 1536, 1001]);
        let world = Rc::clone(&self.world);
        target.executor().spawn(platform.core, async move {
            for (pause_ns, action) in steps {
                platform.executor.sleep(pause_ns).await;
                let result = world.disks[disk].checked.run(&platform, &port, action, piece_bytes).await;
                world.requests.set(world.requests.get() + 1);
                if let Err(error) = result
                    && !world.excuses(disk)
                {
                    platform.executor.fail(format!("a request to disk{disk} failed without cause: {error}"));
                }
            }
        })
    }

    fn meddle(&mut self, target: &Target) {
        let Some(disk) = self.rng.choice(target.attached()) else { return };
        match self.rng.u8(..10) {
            9 => set_random_share(target.volume(disk), &mut self.rng),
            8 if self.rng.u8(..4) == 0 => self.grow_disk(Some(target), disk),
            8 => target.keeper.start_verify(target.volume(disk)),
            0 => {
                self.world.disks[disk].asked_to_clean.set(true);
                target.keeper.start_clean(target.volume(disk));
            }
            1 | 2 => target.volume(disk).set_options(self.world.disks[disk].random_options(&mut self.rng)),
            3 if self.world.trouble.flash_is_removed() => target.keeper.cache().flash_removed(),
            _ => self.world.trouble.stir(&mut self.rng),
        }
    }
}

/// A minimum, a maximum and a pin near the start of the disk, where hosts write most. They need not fit.
fn set_random_share(volume: &Volume, rng: &mut Rng) {
    let mut controls = volume.settings().controls;
    controls.cache_min = Amount::Share(pick(rng, &[0, 0, 500, 2000]));
    controls.cache_max = Amount::Share(pick(rng, &[0, 0, 100, 2500]));
    let pin = PinnedRange::new(rng.u64(..64 << 10), pick(rng, &[16 << 10, 128 << 10]));
    controls.pinned = rng.bool().then_some(pin).into_iter().collect();
    volume.set_controls(controls);
}

/// Reads at a fixed stride, which prefetch can predict, with pauses in which the disk is idle for prefetch.
/// They start near the beginning of the disk, where other hosts write most.
fn tour(checked: &Checked, rng: &mut Rng) -> Vec<Step> {
    let bytes = BLOCK_BYTES as u64;
    let (stride, pause_ns) = (pick(rng, &[1, 1, 3]), pick(rng, &[30_000, 3_000_000]));
    let blocks =
        (pick(rng, &[0, 0, 12])..checked.extent().bytes / bytes).step_by(stride).take(rng.usize(2..10));
    blocks.map(|block| (pause_ns, Action::Read(Extent { offset: block * bytes, bytes }))).collect()
}

/// A host write of bytes copied from the start of a zone of the flash. A zone begins with metadata, so the
/// data holds real headers, which the engine must not mistake for its own.
fn forgery(flash: &Drive, checked: &Checked, rng: &mut Rng) -> Action {
    let block_bytes = BLOCK_BYTES as u64;
    let zone_bytes = flash.shape().zoning.map_or(64 << 10, |zoning| zoning.zone_bytes);
    let source = rng.u64(..flash.shape().size_bytes / zone_bytes) * zone_bytes + rng.u64(..3) * block_bytes;
    let blocks = rng.u64(1..=4);
    let offset = rng.u64(..=checked.extent().bytes / block_bytes - blocks) * block_bytes;
    Action::WriteBytes(offset, flash.peek(source, (blocks * block_bytes) as usize))
}
