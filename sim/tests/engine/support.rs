//! Shorthands for the tests. Places and lengths are in blocks, and the volume is the first one.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use zcache_engine::planted::{Bug, plant};
use zcache_engine::{
    Compaction, Extent, Mode, ReadAround, VolumeControls, VolumeOptions, VolumeStats, WearOptions, ZoneState,
};
use zcache_sim::crash::{Action, Checked, Error, Rig, Target};
use zcache_sim::device::{Crash, Job, Request, Shape};

pub const BLOCK: u64 = 4096;
pub const MIB: u64 = 1 << 20;
pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1_000_000_000;

/// 32 zones of 512 KiB.
pub fn zns() -> Shape {
    Shape::zns(32, MIB / 2)
}

/// Each kind of flash, at the size of [`zns`].
pub fn every_flash() -> [Shape; 3] {
    [zns(), Shape::emulated_zones(32, MIB / 2), Shape::ssd(16 * MIB)]
}

/// A machine with one disk of 64 MiB.
pub fn rig(flash: Shape) -> Rig {
    Rig::new(1, flash, [Shape::disk(4096, 64 * MIB)])
}

pub fn options(mode: Mode) -> VolumeOptions {
    VolumeOptions { mode, sequential_cutoff_kib: 0, ..VolumeOptions::default() }
}

pub fn try_start(rig: &mut Rig, mode: Mode) -> Result<Target, Error> {
    let mut target = rig.start()?;
    target.attach(0, options(mode))?;
    Ok(target)
}

pub fn start(rig: &mut Rig, mode: Mode) -> Target {
    try_start(rig, mode).unwrap()
}

pub fn turn_off_compaction(target: &Target) {
    let mut wear = WearOptions::default();
    wear.compaction = Compaction::Off;
    target.keeper.cache().set_wear_options(wear);
}

pub fn turn_off_read_around(target: &Target, disk: usize) {
    let mut controls = VolumeControls::default();
    controls.read_around = ReadAround::Off;
    target.volume(disk).set_controls(controls);
}

/// The operations that the first disk is given while `work` runs.
pub fn disk_log(rig: &Rig, work: impl FnOnce()) -> Vec<Request> {
    rig.disks[0].lock().traffic.log = Some(Vec::new());
    work();
    rig.disks[0].lock().traffic.log.take().unwrap()
}

pub fn crash(target: Target, crash: Crash) {
    let rig = target.rig.clone();
    drop(target);
    rig.crash(crash);
}

pub fn stop(target: Target) {
    let rig = target.rig.clone();
    target.stop().unwrap();
    rig.crash(Crash::Kill);
}

/// The message of a call that must be refused.
pub fn refusal<T>(result: Result<T, Error>) -> String {
    match result {
        Ok(_) => panic!("it was not refused"),
        Err(Error::Halt(halt)) => panic!("{halt}"),
        Err(error) => error.to_string(),
    }
}

/// How many of 48 seeds `is_right` fails for, with the bug and without it.
pub fn failures(bug: Bug, is_right: impl Fn(u64) -> bool) -> [usize; 2] {
    [Some(bug), None].map(|bug| {
        plant(bug);
        (0..48).filter(|&seed| !is_right(seed)).count()
    })
}

pub fn pause(target: &Target, duration_ns: u64) {
    target.executor().run_for(duration_ns).unwrap();
}

pub fn stats(target: &Target) -> VolumeStats {
    target.volume(0).stats()
}

pub fn zones_in(target: &Target, state: ZoneState) -> Vec<usize> {
    target.keeper.zones().iter().filter(|zone| zone.state == state).map(|zone| zone.zone as usize).collect()
}

pub fn extent(blocks: Range<u64>) -> Extent {
    Extent { offset: blocks.start * BLOCK, bytes: (blocks.end - blocks.start) * BLOCK }
}

pub fn extent_of(block: u64) -> Extent {
    extent(block..block + 1)
}

/// Bytes that differ for each block and version. Version 0 is the blank disk.
pub fn data(blocks: Range<u64>, version: u64) -> Vec<u8> {
    let word = |block: u64| if version == 0 { 0 } else { 0xDA7A << 48 | version << 32 | block };
    blocks.flat_map(|block| word(block).to_le_bytes().repeat(512)).collect()
}

/// Cuts a range into requests of 64 KiB.
fn requests(blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    blocks.clone().step_by(16).map(move |first| first..blocks.end.min(first + 16))
}

pub fn write(target: &Target, blocks: Range<u64>, version: u64) {
    for blocks in requests(blocks) {
        target.write(0, 0, blocks.start * BLOCK, &data(blocks, version)).unwrap();
    }
}

/// Asserts what the blocks hold, and returns how many of them were hits.
#[track_caller]
pub fn read(target: &Target, blocks: Range<u64>, version: u64) -> u64 {
    let hits_before = stats(target).read_hit_blocks;
    for blocks in requests(blocks) {
        let Extent { offset, bytes } = extent(blocks.clone());
        let found = target.read(0, 0, offset, bytes as usize).unwrap();
        assert!(found == data(blocks.clone(), version), "blocks {blocks:?} are not version {version}");
    }
    stats(target).read_hit_blocks - hits_before
}

pub fn disk_holds(rig: &Rig, blocks: Range<u64>, version: u64) -> bool {
    let Extent { offset, bytes } = extent(blocks.clone());
    rig.disks[0].lock().peek(offset, bytes as usize) == data(blocks, version)
}

/// The offsets of the flash's blocks whose bytes are `wanted`.
pub fn find_on_flash(rig: &Rig, wanted: impl Fn(&[u8]) -> bool) -> Vec<u64> {
    let flash = rig.flash.lock();
    (0..flash.shape().size_bytes).step_by(4096).filter(|offset| wanted(&flash.peek(*offset, 4096))).collect()
}

/// Flips a bit in every copy of a block.
pub fn rot_block(rig: &Rig, block: u64, version: u64) {
    let bytes = data(block..block + 1, version);
    let copies = find_on_flash(rig, |found| found == bytes);
    assert!(!copies.is_empty(), "block {block} is not on the flash");
    copies.into_iter().for_each(|offset| rig.flash.lock().rot(offset + 1000));
}

/// Requests in flight on every core, each of which must succeed and pass the oracle.
pub struct Load {
    hosts: Vec<Job<()>>,
    left: Rc<Cell<u64>>,
    latencies_ns: Rc<RefCell<Vec<u64>>>,
}

impl Load {
    pub fn start(
        target: &Target,
        checked: &Checked,
        depth: usize,
        requests: u64,
        next: impl FnMut(&mut Rng) -> Action + 'static,
    ) -> Self {
        let (left, latencies_ns) = (Rc::new(Cell::new(requests)), Rc::<RefCell<Vec<u64>>>::default());
        let next = Rc::new(RefCell::new(next));
        let host = |number: usize| {
            let (port, platform) = target.port(0, number % target.rig.cores);
            let (checked, left, next, latencies_ns) =
                (checked.clone(), left.clone(), next.clone(), latencies_ns.clone());
            let mut rng = Rng::with_seed(target.executor().steps() + number as u64);
            target.executor().spawn(platform.core, async move {
                while left.get() > 0 {
                    left.set(left.get() - 1);
                    let (action, began_ns) = (next.borrow_mut()(&mut rng), platform.executor.now_ns());
                    checked
                        .run(&platform, &port, action, [usize::MAX, 4096, 1001][number % 3])
                        .await
                        .unwrap();
                    latencies_ns.borrow_mut().push(platform.executor.now_ns() - began_ns);
                }
            })
        };
        Self { hosts: (0..depth).map(host).collect(), left, latencies_ns }
    }

    /// Reads, writes and everything else, at any alignment.
    pub fn mixed(target: &Target, checked: &Checked, depth: usize, requests: u64) -> Self {
        let source = checked.clone();
        Self::start(target, checked, depth, requests, move |rng| source.random_action(rng, 50))
    }

    /// Writes of single random blocks.
    pub fn random_writes(
        target: &Target,
        checked: &Checked,
        depth: usize,
        requests: u64,
        blocks: Range<u64>,
    ) -> Self {
        Self::start(target, checked, depth, requests, move |rng| {
            let block = rng.u64(blocks.clone());
            Action::Write { extent: extent(block..block + 1), fua: false }
        })
    }

    pub fn completed(&self) -> usize {
        self.latencies_ns.borrow().len()
    }

    /// Waits for every request, and returns their latencies in the order in which they ended.
    pub fn finish(self, target: &Target) -> Vec<u64> {
        target.executor().run_until("the load", || self.hosts.iter().all(Job::is_done)).unwrap();
        self.latencies_ns.take()
    }

    /// Waits only for the requests in flight.
    pub fn cancel(self, target: &Target) -> Vec<u64> {
        self.left.set(0);
        self.finish(target)
    }
}

/// Reads the whole volume, removes it, and checks the bare disk.
pub fn verify_and_remove(mut target: Target, checked: &Checked) {
    let size_bytes = checked.extent().bytes;
    let mut offsets = (0..size_bytes).step_by(MIB as usize);
    let next = move |_: &mut Rng| {
        let offset = offsets.next().unwrap();
        Action::Read(Extent { offset, bytes: MIB.min(size_bytes - offset) })
    };
    Load::start(&target, checked, 2, size_bytes.div_ceil(MIB), next).finish(&target);
    target.remove(0, false).unwrap();
    checked.check_disk().unwrap();
    stop(target);
}

/// Mixed load on a disk larger than the flash, across a kill, down to the bare disk.
pub fn exercise(rig: &mut Rig, mode: Mode, requests: u64) {
    let checked = Checked::new(&rig.disks[0], 0);
    let depth = 4 * rig.cores;
    let target = start(rig, mode);
    Load::mixed(&target, &checked, depth, requests).finish(&target);
    assert!(
        target.keeper.cache().stats().evicted_zones > 0 || mode == Mode::PassThrough,
        "{mode}: too little load"
    );
    assert!(stats(&target).read_hit_blocks > 0 || mode == Mode::PassThrough);
    crash(target, Crash::Kill);
    checked.crash(Crash::Kill);
    verify_and_remove(start(rig, mode), &checked);
}
