//! One run of a simulated target: the keeper, cache channels and volume channels, wired as the bdev module
//! wires them.
//!
//! Each method steps the executor until its work is done, so any of them can end in the planned
//! crash. Dropping a target kills it.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;
use zcache_engine::{AttachRequest, CacheChannel, Keeper, OpenRequest, Volume, VolumeChannel, VolumeOptions};

use super::error::Error;
use super::rig::Rig;
use crate::device::{Executor, Halt, Host, SimPlatform, Ticker};

const KEEPER_CORE: usize = 0;

impl Ticker for Keeper<SimPlatform> {
    fn tick(&self) -> bool {
        Keeper::tick(self)
    }

    fn next_deadline_ns(&self) -> Option<u64> {
        Keeper::next_deadline_ns(self)
    }
}

impl Ticker for CacheChannel<SimPlatform> {
    fn tick(&self) -> bool {
        CacheChannel::tick(self)
    }

    fn next_deadline_ns(&self) -> Option<u64> {
        CacheChannel::next_deadline_ns(self)
    }
}

struct Attached {
    volume: Arc<Volume>,
    ports: Vec<Rc<VolumeChannel<SimPlatform>>>,
}

struct KillOnDrop(Rc<Executor>);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}

/// A running target. A volume is identified by the index of its disk in the [`Rig`].
pub struct Target {
    process: KillOnDrop,
    /// The machine, with the settings that it had at the start.
    pub rig: Rig,
    /// The cache's keeper.
    pub keeper: Keeper<SimPlatform>,
    cores: Vec<(SimPlatform, Rc<CacheChannel<SimPlatform>>)>,
    platform: SimPlatform,
    volumes: BTreeMap<usize, Attached>,
}

impl Rig {
    /// Starts a process, which opens the cache and has no volume yet.
    pub fn start(&mut self) -> Result<Target, Error> {
        let request = OpenRequest {
            options: self.options.clone(),
            format: self.format,
            salvage: self.salvage,
            cores: self.cores,
            seed: self.rng.u64(..),
            ..OpenRequest::default()
        };
        let platform = self.new_process();
        platform.executor.crash_after(self.crash_after_steps);
        let mut copy = self.clone();
        copy.rng = self.rng.fork();
        Target::start(copy, platform, request)
    }
}

impl Target {
    fn start(rig: Rig, platform: SimPlatform, request: OpenRequest) -> Result<Self, Error> {
        let executor = Rc::clone(&platform.executor);
        let process = KillOnDrop(Rc::clone(&executor));
        let info = rig.flash.lock().flash_info();
        let open = Keeper::open(platform.clone(), platform.open(&rig.flash), info, request);
        let keeper = executor.join("the load", &executor.spawn(KEEPER_CORE, open))??;
        executor.add_ticker(KEEPER_CORE, Rc::new(keeper.clone()));
        let mut cores = Vec::new();
        for number in 1..=rig.cores {
            let platform = SimPlatform { core: number, ..platform.clone() };
            let (cache, flash) = (Arc::clone(keeper.cache()), platform.open(&rig.flash));
            let core = executor.on_core(number, || CacheChannel::new(cache, platform.clone(), flash))?;
            executor.add_ticker(number, core.clone());
            cores.push((platform, core));
        }
        Ok(Self { process, rig, keeper, cores, platform, volumes: BTreeMap::new() })
    }

    /// The process.
    pub fn executor(&self) -> &Rc<Executor> {
        &self.process.0
    }

    /// The name of the volume on the disk at position `disk`.
    pub fn volume_name(disk: usize) -> String {
        format!("volume{disk}")
    }

    /// The disks that are attached.
    pub fn attached(&self) -> Vec<usize> {
        self.volumes.keys().copied().collect()
    }

    /// An attached volume.
    pub fn volume(&self, disk: usize) -> &Arc<Volume> {
        &self.volumes[&disk].volume
    }

    /// An attached volume's volume channel on one of the I/O cores, and that core's platform.
    pub fn port(&self, disk: usize, core: usize) -> (Rc<VolumeChannel<SimPlatform>>, SimPlatform) {
        (Rc::clone(&self.volumes[&disk].ports[core]), self.cores[core].0.clone())
    }

    /// Runs `work` on the keeper's core, to its end.
    pub fn on_keeper<T: 'static>(
        &self,
        what: &str,
        work: impl AsyncFnOnce(Keeper<SimPlatform>) -> T + 'static,
    ) -> Result<T, Halt> {
        log::debug!("{} ns: {what}", self.executor().now_ns());
        let keeper = self.keeper.clone();
        self.executor().join(what, &self.executor().spawn(KEEPER_CORE, async move { work(keeper).await }))
    }

    /// Attaches a disk.
    pub fn attach(&mut self, disk: usize, options: VolumeOptions) -> Result<(), Error> {
        let (name, mut info) = (Self::volume_name(disk), self.rig.disk_info(disk));
        let (uuid, note) =
            (Uuid::from_u128(self.rig.rng.u128(..)), self.keeper.recorded_note(&name, &info.identity));
        info.outran_cache = note.is_some_and(|note| self.rig.notes.lock().contains(&note));
        let request = AttachRequest { name, uuid, options, accept_disk: self.rig.accept_disk };
        let drive = &self.rig.disks[disk];
        let (handle, handover) = (self.platform.open(drive), self.rig.handover);
        let volume = self.on_keeper("an attach", async move |keeper| {
            keeper.attach_with(handle, info, request, handover).await
        })??;
        let port = |(platform, core): &(SimPlatform, _)| {
            Rc::new(VolumeChannel::new(Rc::clone(core), Arc::clone(&volume), platform.open(drive)))
        };
        let ports = self.cores.iter().map(port).collect();
        self.volumes.insert(disk, Attached { volume, ports });
        Ok(())
    }

    /// Writes a volume's dirty data to its disk.
    pub fn clean(&self, disk: usize) -> Result<(), Error> {
        let volume = Arc::clone(self.volume(disk));
        Ok(self.on_keeper("a clean", async move |keeper| keeper.clean(&volume).await)??)
    }

    /// Detaches a volume, which stays recorded.
    pub fn release(&mut self, disk: usize) -> Result<(), Error> {
        let volume = Arc::clone(self.volume(disk));
        let rig = self.rig.clone();
        self.on_keeper("a release", async move |keeper| {
            keeper.release(&volume).await;
            if let Some(stamp) = rig.disk_info(disk).change_stamp {
                keeper.record_stamp(&volume, stamp);
            }
        })?;
        self.volumes.remove(&disk);
        Ok(())
    }

    /// Deletes a volume.
    pub fn remove(&mut self, disk: usize, force: bool) -> Result<(), Error> {
        let volume = Arc::clone(self.volume(disk));
        self.on_keeper("a removal", async move |keeper| keeper.remove(&volume, force).await)??;
        self.volumes.remove(&disk);
        Ok(())
    }

    /// Drops a volume that is not attached from the cache. Returns whether there was one.
    pub fn forget(&self, disk: usize) -> Result<bool, Error> {
        Ok(self.on_keeper("a forget", async move |keeper| keeper.forget(&Self::volume_name(disk)).await)?)
    }

    /// Compares a volume's clean copies with its disk.
    pub fn verify(&self, disk: usize) -> Result<(), Error> {
        self.keeper.start_verify(self.volume(disk));
        Ok(self.executor().run_until("a verify", || !self.volume(disk).background_stats().verifying)?)
    }

    /// Stops cleanly, and checks that no task is left.
    pub fn stop(mut self) -> Result<(), Error> {
        let executor = Rc::clone(self.executor());
        for (platform, core) in std::mem::take(&mut self.cores) {
            executor
                .join("a core's close", &executor.spawn(platform.core, async move { core.close().await }))?;
            executor.remove_tickers(platform.core);
        }
        for disk in self.attached() {
            self.release(disk)?;
        }
        self.on_keeper("the close", async |keeper| keeper.close().await)?;
        executor.remove_tickers(KEEPER_CORE);
        Ok(executor.run_until("a task that outlived the close", || executor.live_tasks() == 0)?)
    }

    /// Reads, on one of the I/O cores.
    pub fn read(&self, disk: usize, core: usize, offset: u64, bytes: usize) -> Result<Vec<u8>, Error> {
        let (port, SimPlatform { core, .. }) = self.port(disk, core);
        let host = Host::new(vec![0xEE; bytes]);
        let read = async move { port.read(offset, &host).await.map(|()| host.data().to_vec()) };
        Ok(self.executor().join("a read", &self.executor().spawn(core, read))??)
    }

    /// Writes, on one of the I/O cores.
    pub fn write(&self, disk: usize, core: usize, offset: u64, data: &[u8]) -> Result<(), Error> {
        let (port, SimPlatform { core, .. }) = self.port(disk, core);
        let host = Host::new(data.to_vec());
        let write = async move { port.write(offset, &host, false).await };
        Ok(self.executor().join("a write", &self.executor().spawn(core, write))??)
    }

    /// Flushes a volume.
    pub fn flush(&self, disk: usize) -> Result<(), Error> {
        let (port, SimPlatform { core, .. }) = self.port(disk, 0);
        Ok(self
            .executor()
            .join("a flush", &self.executor().spawn(core, async move { port.flush().await }))??)
    }
}
