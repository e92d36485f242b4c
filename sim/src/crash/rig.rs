//! A simulated machine: all that outlives a crash.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use fastrand::Rng;
use zcache_engine::{CacheOptions, DiskInfo, Halvings, Handover, Report, inspect};

use super::error::Error;

use crate::device::{Crash, Executor, Schedule, Shape, SharedDrive, SimPlatform, StateFolder};

/// A flash, its disks, and the settings with which the next [`super::Target`] starts on them.
#[derive(Clone)]
pub struct Rig {
    /// The cache device.
    pub flash: SharedDrive,
    /// The disks. The volume named after position `n` is attached to the disk at that position.
    pub disks: Vec<SharedDrive>,
    /// The state folder.
    pub notes: StateFolder,
    /// The cache's settings.
    pub options: CacheOptions,
    /// How much smaller than usual the index, the cleaner's batches and the steps of a checkpoint are.
    pub halvings: Halvings,
    /// Whether to format the flash.
    pub format: bool,
    /// Whether to load a damaged cache although dirty data is lost.
    pub salvage: bool,
    /// Whether the operator vouches for the disks.
    pub accept_disk: bool,
    /// Whether to keep or abandon dirty data that is stranded by a change of flash.
    pub handover: Handover,
    /// Whether disks have a change stamp, as files do.
    pub has_stamps: bool,
    /// The cores that do I/O. The keeper has one more to itself.
    pub cores: usize,
    /// How tasks are interleaved.
    pub schedule: Schedule,
    /// The steps after which the next target crashes.
    pub crash_after_steps: u64,
    /// The source of every choice.
    pub rng: Rng,
    clock_ns: Arc<AtomicU64>,
}

impl Rig {
    /// Blank drives and default settings, with two cores.
    pub fn new(seed: u64, flash: Shape, disks: impl IntoIterator<Item = Shape>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let disk = |(index, shape)| SharedDrive::new(&format!("disk{index}"), shape, rng.u64(..));
        Self {
            disks: disks.into_iter().enumerate().map(disk).collect(),
            flash: SharedDrive::new("flash", flash, rng.u64(..)),
            notes: StateFolder::default(),
            options: CacheOptions::default(),
            halvings: Halvings::default(),
            format: false,
            salvage: false,
            accept_disk: false,
            handover: Handover::KeepDirty,
            has_stamps: false,
            cores: 2,
            schedule: Schedule::Orderly,
            crash_after_steps: u64::MAX,
            rng,
            clock_ns: Arc::default(),
        }
    }

    /// Creates a process without tasks, and returns the platform of its core 0.
    pub fn new_process(&mut self) -> SimPlatform {
        let executor = Executor::new(self.rng.u64(..), self.schedule, Arc::clone(&self.clock_ns));
        executor.halvings.set(self.halvings);
        SimPlatform { executor, core: 0, notes: self.notes.clone() }
    }

    /// Applies a crash to the drives. Call it after the target was dropped.
    pub fn crash(&self, crash: Crash) {
        self.disks.iter().chain([&self.flash]).for_each(|drive| drive.lock().crash(crash));
    }

    /// The offline report on the flash.
    pub fn inspect(&mut self) -> Result<Report, Error> {
        let platform = self.new_process();
        let (executor, flash) = (platform.executor.clone(), platform.open(&self.flash));
        let info = self.flash.lock().flash_info();
        let job = executor.spawn(0, async move { inspect(&platform, &flash, info).await });
        let report = executor.join("the inspection", &job);
        executor.kill();
        Ok(report??)
    }

    pub(super) fn disk_info(&self, disk: usize) -> DiskInfo {
        let drive = self.disks[disk].lock();
        DiskInfo {
            block_bytes: drive.shape().block_bytes,
            size_bytes: drive.shape().size_bytes,
            identity: self.disks[disk].name().to_owned(),
            change_stamp: self.has_stamps.then_some(drive.traffic.changes - drive.traffic.flushes),
            outran_cache: false,
        }
    }
}
