//! A cache on the simulated flash, with one channel.

use std::error::Error;
use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;
use zcache_engine::{
    AttachRequest, CacheChannel, CacheOptions, DiskInfo, Keeper, OpenRequest, Platform, Volume,
    VolumeChannel, VolumeOptions,
};

use crate::devices::{Handle, Machine};

pub type Fallible<T> = Result<T, Box<dyn Error>>;

pub type Attached = (Arc<Volume>, Rc<VolumeChannel<Handle>>);

pub struct Rig {
    pub flash: Handle,
    pub keeper: Keeper<Handle>,
    pub channel: Rc<CacheChannel<Handle>>,
}

impl Rig {
    /// Loads the machine's cache with the help of `cores`, or makes one if its flash is blank.
    pub fn open(machine: &Rc<Machine>, cores: usize) -> Fallible<Self> {
        let flash = Handle { machine: Rc::clone(machine), disk: None };
        let options = CacheOptions { verify_checksums: false, ..CacheOptions::default() };
        let request = OpenRequest { options, cores, ..OpenRequest::default() };
        let keeper = machine
            .drive(|| false, Keeper::open(flash.clone(), flash.clone(), machine.flash_info(), request))?;
        let channel = CacheChannel::new(Arc::clone(keeper.cache()), flash.clone(), flash.clone())?;
        Ok(Self { flash, keeper, channel })
    }

    pub fn run<T>(&self, future: impl Future<Output = T>) -> T {
        self.flash.machine.drive(|| self.channel.tick() | self.keeper.tick(), future)
    }

    /// Runs the tasks until `is_done`.
    pub fn run_until(&self, is_done: impl Fn() -> bool) {
        self.run(std::future::poll_fn(|_| {
            if is_done() { std::task::Poll::Ready(()) } else { std::task::Poll::Pending }
        }));
    }

    /// Has each of `hosts` repeat `request` while that returns true.
    pub fn run_hosts(&self, hosts: u64, request: impl AsyncFn() -> bool + 'static) {
        let request = Rc::new(request);
        for _ in 0..hosts {
            let request = Rc::clone(&request);
            self.flash.spawn(Box::pin(async move { while request().await {} }));
        }
        self.run_until(|| Rc::strong_count(&request) == 1);
    }

    pub fn now_ns(&self) -> u64 {
        self.flash.now_ns()
    }

    /// Attaches a volume on the machine's first hard disk, which several may share.
    pub fn attach(&self, name: &str, size_bytes: u64, options: VolumeOptions) -> Fallible<Attached> {
        self.attach_on(0, name, size_bytes, options)
    }

    pub fn attach_on(
        &self,
        disk: usize,
        name: &str,
        size_bytes: u64,
        options: VolumeOptions,
    ) -> Fallible<Attached> {
        let disk = Handle { disk: Some(disk), ..self.flash.clone() };
        let info = DiskInfo {
            block_bytes: 512,
            size_bytes,
            identity: name.into(),
            change_stamp: None,
            outran_cache: false,
        };
        let request = AttachRequest { name: name.into(), uuid: Uuid::max(), options, accept_disk: false };
        let volume = self.run(self.keeper.attach(disk.clone(), info, request))?;
        let channel = VolumeChannel::new(Rc::clone(&self.channel), Arc::clone(&volume), disk);
        Ok((volume, Rc::new(channel)))
    }
}
