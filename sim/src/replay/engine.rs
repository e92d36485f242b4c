//! The real engine as a model: one thread, one request at a time, and devices that complete at once.

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use uuid::Uuid;
use zcache_engine::{
    AttachRequest, BLOCK_BYTES, Cache, CacheChannel, CacheOptions, DiskInfo, Extent, FlashInfo, Keeper,
    MAX_DISK_BYTES, MissCost, OpenRequest, SizingPoint, Volume, VolumeChannel, VolumeControls, VolumeId,
    VolumeOptions, WearOptions, ZoneCondition, ZoneReport, ZonedInfo,
};
use zcache_hdd::Kind;

use super::instant::{Instant, Null};
use super::seek::Arm;
use super::{Flash, Model, Outcome, Setup};
use crate::dataless::{NoData, Thread};
use crate::trace::{Op, Request, SECTOR_BYTES};

/// The virtual time of a request: short, so that records fill before they time out.
const REQUEST_NS: u64 = 200;
/// How far the clock jumps while a request waits and nothing else can run.
const WAIT_NS: u64 = 100_000;
const HANG_NS: u64 = 600_000_000_000;
/// As on common drives.
const ACTIVE_ZONES: u32 = 14;
/// Bounds the background work between two requests, since a task may wake itself for ever.
const MOST_ROUNDS: usize = 64;
const MOST_ZONES: u64 = 1 << 24;

pub(super) struct Engine {
    platform: Instant,
    keeper: Keeper<Instant>,
    channel: Rc<CacheChannel<Instant>>,
    volume_options: VolumeOptions,
    /// The memory that further write buffers may take.
    spare_bytes: u64,
    volumes: Vec<(Arc<Volume>, VolumeChannel<Instant>)>,
    setup: Setup,
    /// One for each volume.
    arms: Vec<Rc<Arm>>,
    attach_read_bytes: u64,
}

/// Polls `future` to its end, with `tick` and the thread's tasks in between.
fn drive<T>(thread: &Thread, tick: impl Fn() -> bool, future: impl Future<Output = T>) -> Result<T, String> {
    let mut future = pin!(future);
    let hang_ns = thread.now_ns.get() + HANG_NS;
    while thread.now_ns.get() < hang_ns {
        if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return Ok(result);
        }
        let busy = tick() | thread.poll_tasks();
        thread.now_ns.update(|now_ns| now_ns + if busy { REQUEST_NS } else { WAIT_NS });
    }
    Err("the engine made no progress".into())
}

fn flash_info(flash: Flash) -> FlashInfo {
    let zone_bytes = flash.zone_blocks * BLOCK_BYTES as u64;
    let zones = vec![
        ZoneReport { capacity_bytes: zone_bytes, condition: ZoneCondition::Empty };
        flash.zones as usize
    ];
    FlashInfo {
        block_bytes: BLOCK_BYTES as u32,
        size_bytes: flash.bytes(),
        can_flush: true,
        can_unmap: false,
        max_write_bytes: None,
        zoned: Some(ZonedInfo { zone_bytes, max_active_zones: Some(ACTIVE_ZONES), zones }),
    }
}

impl Engine {
    pub fn open(
        flash: Flash,
        cache: &CacheOptions,
        volume: &VolumeOptions,
        setup: &Setup,
        memory_bytes: u64,
    ) -> Result<Self, String> {
        if flash.zones > MOST_ZONES {
            return Err(format!("a cache has at most {MOST_ZONES} zones"));
        }
        let platform = Instant::default();
        let device = Null::zoned(flash.zones, flash.zone_blocks * BLOCK_BYTES as u64);
        let options = CacheOptions { verify_checksums: false, ..cache.clone() };
        let request =
            OpenRequest { options, format: true, memory_limit_bytes: memory_bytes, ..Default::default() };
        let opening = Keeper::open(platform.clone(), device.clone(), flash_info(flash), request);
        let keeper = drive(&platform.0, || true, opening)?.map_err(|error| error.to_string())?;
        let channel = CacheChannel::new(Arc::clone(keeper.cache()), platform.clone(), device)
            .map_err(|error| error.to_string())?;
        let mut wear = WearOptions::default();
        wear.read_buffer_mib = setup.read_buffer_mib;
        keeper.cache().set_wear_options(wear);
        let spare_bytes = memory_bytes.saturating_sub(keeper.cache().stats().metadata_memory_bytes);
        Ok(Self {
            platform,
            keeper,
            channel,
            volume_options: volume.clone(),
            spare_bytes,
            volumes: Vec::new(),
            setup: setup.clone(),
            arms: Vec::new(),
            attach_read_bytes: 0,
        })
    }

    pub fn cache(&self) -> &Cache {
        self.keeper.cache()
    }

    pub fn sizing(&self) -> Vec<SizingPoint> {
        self.keeper.sizing()
    }

    fn tick(&self) -> bool {
        self.channel.tick() | self.keeper.tick()
    }

    fn drive<T, E: ToString>(&self, future: impl Future<Output = Result<T, E>>) -> Result<T, String> {
        drive(&self.platform.0, || self.tick(), future)?.map_err(|error| error.to_string())
    }

    /// Lets `duration_ns` pass, and the background work catch up.
    fn settle(&self, duration_ns: u64) {
        self.platform.0.now_ns.update(|now_ns| now_ns + duration_ns);
        for _ in 0..MOST_ROUNDS {
            if !(self.tick() | self.platform.0.poll_tasks()) {
                break;
            }
        }
    }

    fn attach(&mut self) -> Result<(), String> {
        let name = format!("disk{}", self.volumes.len());
        let mib = self.volume_options.write_buffer_mib;
        self.spare_bytes = (self.spare_bytes.checked_sub(u64::from(mib) << 20)).ok_or_else(|| {
            format!("there is too little memory for a write buffer of {mib} MiB for each disk")
        })?;
        let info = DiskInfo {
            block_bytes: SECTOR_BYTES as u32,
            size_bytes: MAX_DISK_BYTES,
            identity: name.clone(),
            change_stamp: None,
            outran_cache: false,
        };
        let uuid = Uuid::from_u128(self.volumes.len() as u128 + 1);
        let (mut options, arm) = (self.volume_options.clone(), Rc::<Arm>::default());
        // These disks take no time, so the engine cannot measure their miss cost. Give it the configured cost
        // instead.
        if options.miss_cost == MissCost::Measured {
            options.miss_cost = MissCost::Set(self.setup.costs.of(VolumeId(self.volumes.len() as u8)));
        }
        let request = AttachRequest { name, uuid, options, accept_disk: false };
        let volume = self.drive(self.keeper.attach(Null::disk(&arm, false), info, request))?;
        // What an attach reads is no part of the trace.
        self.attach_read_bytes += volume.stats().backing_read_bytes;
        arm.reset();
        let mut controls = VolumeControls::default();
        controls.read_around = self.setup.read_around;
        volume.set_controls(controls);
        let volume_channel =
            VolumeChannel::new(Rc::clone(&self.channel), Arc::clone(&volume), Null::disk(&arm, true));
        self.arms.push(arm);
        self.volumes.push((volume, volume_channel));
        self.settle(REQUEST_NS);
        Ok(())
    }
}

impl Model for Engine {
    fn apply(&mut self, request: Request) -> Result<(), String> {
        let Request { op, volume, offset, bytes } = request;
        while self.volumes.len() <= usize::from(volume.0) {
            self.attach()?;
        }
        let (volume_channel, host) = (&self.volumes[usize::from(volume.0)].1, NoData(bytes as usize));
        match op {
            Op::Read => self.drive(volume_channel.read(offset, &host)),
            Op::Write => self.drive(volume_channel.write(offset, &host, false)),
            Op::Unmap => self.drive(volume_channel.unmap(Extent { offset, bytes })),
            Op::Flush => self.drive(volume_channel.flush()),
        }?;
        self.settle(REQUEST_NS);
        Ok(())
    }

    fn prefetch(&self, request: Request) {
        if let Some((_, volume_channel)) = self.volumes.get(usize::from(request.volume.0)) {
            volume_channel.prefetch(request.offset);
        }
    }

    fn outcome(&self) -> Outcome {
        let cache = self.keeper.cache().stats();
        let (flash_write_bytes, flash_payload_bytes) = (cache.flash_write_bytes, cache.flash_payload_bytes);
        let mut outcome = Outcome { flash_write_bytes, flash_payload_bytes, ..Outcome::default() };
        for (id, ((volume, _), arm)) in (0..=u8::MAX).zip(self.volumes.iter().zip(&self.arms)) {
            let stats = volume.stats();
            outcome.missed_cost +=
                (stats.read_blocks - stats.read_hit_blocks) as f64 * self.setup.costs.of(VolumeId(id));
            outcome.disk_busy_ns += arm.busy_ns();
            outcome.disk_demand_ns += arm.demand_ns.get();
            outcome.prefetched_blocks += stats.prefetched_blocks;
            outcome.prefetch_used_blocks += stats.prefetch_used_blocks;
            outcome.read_blocks += stats.read_blocks;
            outcome.read_hit_blocks += stats.read_hit_blocks;
            outcome.backing_read_bytes += stats.backing_read_bytes;
            outcome.backing_write_bytes += stats.backing_write_bytes;
            outcome.buffer.add(&stats);
        }
        outcome.backing_read_bytes -= self.attach_read_bytes;
        outcome
    }

    /// Dirty data is cleaned, so that the disk traffic of all modes can be compared.
    fn finish(&mut self) -> Result<(), String> {
        self.volumes.iter().try_for_each(|(volume, _)| self.drive(self.keeper.clean(volume)))?;
        self.arms.iter().for_each(|arm| arm.serve(Kind::Flush, 0..0, true));
        drive(&self.platform.0, || self.tick(), self.channel.close())
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.platform.0.stop();
    }
}
