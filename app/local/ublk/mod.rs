//! ublk: serves a volume as a block device of this machine.

mod abi;
pub mod device;
pub mod driver;
mod queue;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use async_spdk::blocking;
use bdev_zcache::internal::control;
use futures_util::future::select;

use self::device::{Device, Owner};
use self::queue::{KernelQueue, Shared};
use super::lanes::Lanes;
use super::link::Link;
use crate::config::Ublk;

pub struct Server {
    device: Arc<Device>,
    shared: Arc<Shared>,
    lanes: Lanes<KernelQueue>,
    link: Arc<Link>,
}

impl Server {
    /// It stops waiting for the volume's disk once the export `is_over`.
    pub async fn start(
        ublk: Ublk,
        owner: Owner,
        link: &Arc<Link>,
        is_over: impl Fn() -> bool,
    ) -> Result<Self> {
        let (lanes, opened) = (Lanes::start(link).await?, Arc::clone(link));
        let queues = lanes.count() as u16;
        let (device, file) =
            blocking::run_apart(move || Ok(Device::open(&ublk, owner, &opened, queues))).await??;
        let shared = Arc::new(Shared { file, depth: device.info.depth, is_aborted: AtomicBool::new(false) });
        let this = Self { device: Arc::new(device), shared, lanes, link: Arc::clone(link) };
        let started = async {
            // The kernel reads a new device's partition table, and Linux 6.12 deadlocks if the target ends meanwhile.
            // So the disk must first show that it answers.
            if !this.device.is_recovered {
                select(pin!(this.lanes.read_ends()), pin!(control().until(&is_over))).await;
                ensure!(!is_over(), "it is no longer wanted");
            }
            for index in 0..this.device.info.queues {
                let shared = Arc::clone(&this.shared);
                let added = this.lanes.add(index, move |lane| KernelQueue::new(lane, shared, index));
                added.await.context("cannot start a queue")?;
            }
            this.on_device(Device::start).await
        };
        if let Err(error) = started.await {
            let is_new = !this.device.is_recovered;
            this.end(is_new).await;
            return Err(error);
        }
        this.announce_size().await;
        Ok(this)
    }

    async fn on_device<T: Send + 'static>(&self, work: fn(&Device) -> Result<T>) -> Result<T> {
        let device = Arc::clone(&self.device);
        blocking::run_apart(move || Ok(work(&device))).await?
    }

    pub async fn drain(&self) {
        self.lanes.drain().await;
    }

    /// The device cannot grow, so the operator is told.
    pub async fn announce_size(&self) {
        let shown = self.on_device(|device| Ok(device.size_bytes())).await.ok().flatten();
        if shown.is_some_and(|bytes| bytes < self.link.size_bytes()) {
            log::warn!(
                "volume '{}' is larger than its ublk device; to use the rest, unmount it, and reload once without \
                 its entry in `ublk`",
                self.link.volume
            );
        }
    }

    /// Whether another program has stopped the device.
    pub fn is_lost(&self) -> bool {
        self.shared.is_aborted.load(Ordering::Relaxed)
    }

    /// Unless it `is_for_good`, the device stays, and its requests wait for the next target.
    pub async fn end(self, is_for_good: bool) {
        let stopped = if is_for_good { self.on_device(Device::stop).await } else { Ok(()) };
        let held = self.link.hold();
        let is_left = !is_for_good && control().is_stopping();
        for index in 0..self.device.info.queues {
            self.lanes.remove(index, move |queue| is_left.then(|| queue.end_with_process())).await;
        }
        let Self { device, shared, link, .. } = self;
        drop(held);
        let close = move || {
            drop(shared);
            stopped.and_then(|()| if is_for_good { device.delete() } else { Ok(()) })
        };
        if let Ok(Err(error)) = blocking::run_apart(|| Ok(close())).await {
            log::error!("volume '{}': cannot delete its ublk device: {error:#}", link.volume);
        }
    }
}
