//! One run of a target with two caches. Each keeper has a core to itself, with a channel to the other cache.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;
use zcache_engine::{
    AttachRequest, CacheChannel, DiskInfo, Handover, Keeper, OpenRequest, Volume, VolumeChannel,
    VolumeSettings,
};

use crate::crash::{self, Error, Rig};
use crate::device::{Executor, Halt, SharedDrive, SimPlatform, Ticker};

const KEEPER_CORES: [usize; 2] = [0, 100];

/// Polls a part of a cache until that is closed.
struct WhileOpen(Rc<Cell<bool>>, Rc<dyn Ticker>);

impl Ticker for WhileOpen {
    fn tick(&self) -> bool {
        self.0.get() && self.1.tick()
    }

    fn next_deadline_ns(&self) -> Option<u64> {
        self.1.next_deadline_ns().filter(|_| self.0.get())
    }
}

pub(super) struct Loaded {
    pub keeper: Keeper<SimPlatform>,
    /// By their cores.
    channels: BTreeMap<usize, Rc<CacheChannel<SimPlatform>>>,
    is_open: Rc<Cell<bool>>,
}

pub(super) struct Attached {
    /// The flash that it is served from.
    pub lead: usize,
    pub volume: Arc<Volume>,
    pub twin: Option<Arc<Volume>>,
    pub ports: Vec<(SimPlatform, Rc<VolumeChannel<SimPlatform>>)>,
}

pub(super) struct Target {
    pub executor: Rc<Executor>,
    pub caches: [Option<Loaded>; 2],
    /// By the positions of their disks.
    pub volumes: BTreeMap<usize, Attached>,
    platform: SimPlatform,
    rig: Rig,
}

impl Drop for Target {
    fn drop(&mut self) {
        self.executor.kill();
    }
}

impl Target {
    pub fn new(rig: &mut Rig) -> Self {
        let (platform, mut copy) = (rig.new_process(), rig.clone());
        platform.executor.crash_after(rig.crash_after_steps);
        copy.rng = rig.rng.fork();
        let executor = Rc::clone(&platform.executor);
        Self { executor, caches: [None, None], volumes: BTreeMap::new(), platform, rig: copy }
    }

    fn core(&self, core: usize) -> SimPlatform {
        SimPlatform { core, ..self.platform.clone() }
    }

    pub fn cache(&self, flash: usize) -> &Loaded {
        self.caches[flash].as_ref().expect("the cache is loaded")
    }

    pub fn load(&mut self, flash: usize, drive: &SharedDrive) -> Result<(), Error> {
        let (options, cores, seed) = (self.rig.options.clone(), self.rig.cores, self.rig.rng.u64(..));
        let (request, executor) =
            (OpenRequest { options, cores, seed, ..OpenRequest::default() }, &self.executor);
        let (platform, info, is_open) =
            (self.core(KEEPER_CORES[flash]), drive.lock().flash_info(), Rc::new(Cell::new(true)));
        let open = Keeper::open(platform.clone(), platform.open(drive), info, request);
        let keeper = executor.join("the load", &executor.spawn(platform.core, open))??;
        let poll = |core, ticker| executor.add_ticker(core, Rc::new(WhileOpen(Rc::clone(&is_open), ticker)));
        poll(platform.core, Rc::new(keeper.clone()) as Rc<dyn Ticker>);
        let mut channels = BTreeMap::new();
        for core in (1..=cores).chain([KEEPER_CORES[1 - flash]]) {
            let (platform, cache) = (self.core(core), Arc::clone(keeper.cache()));
            let channel = executor
                .on_core(core, || CacheChannel::new(cache, platform.clone(), platform.open(drive)))?;
            poll(core, channel.clone());
            channels.insert(core, channel);
        }
        self.caches[flash] = Some(Loaded { keeper, channels, is_open });
        Ok(())
    }

    /// Closes a cache that no volume uses.
    pub fn close(&mut self, flash: usize) -> Result<(), Halt> {
        for (&core, channel) in &self.cache(flash).channels {
            let channel = Rc::clone(channel);
            self.executor
                .join("a core's close", &self.executor.spawn(core, async move { channel.close().await }))?;
        }
        self.on_keeper(flash, "the close", async |keeper| keeper.close().await)?;
        self.caches[flash].take().inspect(|closed| closed.is_open.set(false));
        Ok(())
    }

    pub fn on_keeper<T: 'static>(
        &self,
        flash: usize,
        what: &str,
        work: impl AsyncFnOnce(Keeper<SimPlatform>) -> T + 'static,
    ) -> Result<T, Halt> {
        log::debug!("{} ns: {what} on flash{flash}", self.executor.now_ns());
        let keeper = self.cache(flash).keeper.clone();
        self.executor.join(what, &self.executor.spawn(KEEPER_CORES[flash], async move { work(keeper).await }))
    }

    /// What a cache is told of a disk.
    pub fn disk_info(&self, disk: usize, flash: usize) -> DiskInfo {
        let info = self.rig.disk_info(disk);
        let note = self.cache(flash).keeper.recorded_note(&crash::Target::volume_name(disk), &info.identity);
        let outran_cache = note.is_some_and(|note| self.rig.notes.lock().contains(&note));
        DiskInfo { outran_cache, change_stamp: None, ..info }
    }

    /// Attaches a disk to the cache on `lead`, with the other as its mirror if it `is_mirrored`.
    pub fn attach(
        &mut self,
        disk: usize,
        lead: usize,
        is_mirrored: bool,
        settings: VolumeSettings,
    ) -> Result<(), Error> {
        let (name, drive, mut mirror) = (crash::Target::volume_name(disk), &self.rig.disks[disk], None);
        if is_mirrored {
            let (info, name) = (self.disk_info(disk, 1 - lead), name.clone());
            let device = self.core(KEEPER_CORES[1 - lead]).open(drive);
            let offer = async move |keeper: Keeper<_>| keeper.open_mirror(device, &info, &name);
            let offer = self.on_keeper(1 - lead, "an offer", offer)??;
            mirror = Some((offer, Rc::clone(&self.cache(1 - lead).channels[&KEEPER_CORES[lead]])));
        }
        let twin = mirror.as_ref().map(|(mirror, _)| Arc::clone(mirror.twin()));
        let (VolumeSettings { options, controls, .. }, uuid) = (settings, Uuid::from_u128(1 + disk as u128));
        let request = AttachRequest { name, uuid, options, accept_disk: false };
        let (info, device) = (self.disk_info(disk, lead), self.core(KEEPER_CORES[lead]).open(drive));
        let attached = self.on_keeper(lead, "an attach", async move |keeper| match mirror {
            Some(mirror) => keeper.attach_mirrored(device, info, request, Handover::KeepDirty, mirror).await,
            None => keeper.attach_with(device, info, request, Handover::KeepDirty).await,
        })?;
        if attached.is_err() {
            self.release_on(1 - lead, twin.clone())?;
        }
        let volume = attached?;
        volume.set_controls(controls);
        let port = |core| {
            let (platform, channel) =
                (self.core(core), |flash| Rc::clone(&self.cache(flash).channels[&core]));
            let mirror = is_mirrored.then(|| channel(1 - lead));
            let port =
                VolumeChannel::with_mirror(channel(lead), mirror, Arc::clone(&volume), platform.open(drive));
            (platform, Rc::new(port))
        };
        let ports = (1..=self.rig.cores).map(port).collect();
        self.volumes.insert(disk, Attached { lead, volume, twin, ports });
        Ok(())
    }

    fn release_on(&self, flash: usize, volume: Option<Arc<Volume>>) -> Result<(), Halt> {
        let Some(volume) = volume else { return Ok(()) };
        self.on_keeper(flash, "a release", async move |keeper| keeper.release(&volume).await)
    }

    /// Detaches both halves of a volume, which stay recorded.
    pub fn release(&mut self, disk: usize) -> Result<Arc<Volume>, Halt> {
        let Attached { lead, volume, twin, .. } = self.volumes.remove(&disk).expect("it is attached");
        self.release_on(lead, Some(Arc::clone(&volume)))?;
        self.release_on(1 - lead, twin).map(|()| volume)
    }

    /// Drops a volume that is not attached from a cache.
    pub fn forget(&self, disk: usize, flash: usize) -> Result<bool, Halt> {
        let name = crash::Target::volume_name(disk);
        self.on_keeper(flash, "a forget", async move |keeper| keeper.forget(&name).await)
    }
}
