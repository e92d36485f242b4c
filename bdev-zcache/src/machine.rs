//! The control plane's [`Machine`], on SPDK. Everything here only forwards, and runs on the application thread.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use async_spdk::{AppLocal, BdevInfo, Executor};
use event_listener::Event;
use uuid::Uuid;
use zcache_control::fault::Outages;
use zcache_control::{
    Condition, Control, DiskFacts, Examined, Gate, Machine, Records, Refusal, RefusalKind, Role, Route,
};
use zcache_engine::{
    Cache, CacheChannel, CacheSize, Glance, Keeper, OpenError, OpenRequest, Survey, Task, VolumeControls,
    VolumeOptions, ZoneStarts,
};

use crate::cache::LiveCache;
use crate::claimed::Claimed;
use crate::front::Front;
use crate::platform::{Device, Spdk};
use crate::random::random;
use crate::{Offset, fault, gate, memory_limit, probe, records, wait};

/// This process.
pub struct Target {
    began: Instant,
    /// Whether SPDK's shutdown has come as far as the bdevs.
    pub is_shutting_down: Cell<bool>,
}

/// The control plane of this process.
///
/// # Panics
/// Unless called on the application thread.
pub fn control() -> &'static Rc<Control<Target>> {
    static CONTROL: AppLocal<Rc<Control<Target>>> =
        AppLocal::new(|| Control::new(Target { began: Instant::now(), is_shutting_down: Cell::new(false) }));
    CONTROL.get()
}

fn completed(request: OpenRequest, memory_limit_bytes: u64) -> OpenRequest {
    OpenRequest { cores: async_spdk::core_count(), seed: random(), memory_limit_bytes, ..request }
}

fn route_of(Route { volume, cache, mirror, is_stand_in, is_scratch }: Route<Target>) -> gate::Route {
    gate::Route {
        volume,
        cache: Arc::clone(&cache.shared),
        channels: Arc::clone(&cache.channels),
        mirror_channels: mirror.map(|mirror| Arc::clone(&mirror.channels)),
        counts: Arc::clone(&cache.counts),
        cache_bdev: cache.bdev.clone(),
        is_stand_in,
        is_scratch,
        examined_bytes: 0,
    }
}

impl Machine for Target {
    type Platform = Spdk;
    type Device = Rc<Claimed>;
    type Cache = LiveCache;
    type Front = Front;

    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    async fn sleep(&self, duration: Duration) {
        async_spdk::sleep(duration).await;
    }

    fn spawn(&self, task: Task) {
        Executor::current().spawn(task);
    }

    fn bell(&self) -> &Event {
        &wait::BELL
    }

    fn random_uuid(&self) -> Uuid {
        uuid::Builder::from_random_bytes(Uuid::from_u64_pair(random(), random()).into_bytes()).into_uuid()
    }

    fn outages<T>(&self, work: impl FnOnce(&mut Outages) -> T) -> T {
        work(&mut fault::outages())
    }

    async fn records<T: Send + 'static>(&self, work: impl FnOnce(&mut Records) -> T + Send + 'static) -> T {
        match records::in_state_folder(work).await {
            Ok(done) => done,
            // The process has no thread for the folder, which the log has said. That is like a folder that hangs.
            Err(_) => std::future::pending().await,
        }
    }

    async fn check_memory(&self, new: &VolumeOptions, old: Option<&VolumeOptions>) -> Result<u64, Refusal> {
        memory_limit::check_volume(new, old).await
    }

    fn resolve(&self, bdev: &str) -> Option<String> {
        BdevInfo::name_of(bdev)
    }

    fn claim(&self, role: Role, bdev: &str) -> Result<Rc<Claimed>, Refusal> {
        Claimed::new(role, bdev)
    }

    async fn examine(&self, device: &Rc<Claimed>, offset: Option<Offset>) -> Result<Examined, Refusal> {
        device.examine(offset).await
    }

    fn check_pair(&self, disk: &Rc<Claimed>, flash: &Rc<Claimed>) -> Result<(), Refusal> {
        Ok(probe::check_pair(&disk.info, &flash.info)?)
    }

    fn condition(&self, device: &Rc<Claimed>) -> Condition {
        device.condition()
    }

    fn describe(&self, device: &Rc<Claimed>) -> String {
        device.describe()
    }

    fn last_error(&self, device: &Rc<Claimed>) -> String {
        device.last_error()
    }

    async fn stamp(&self, disk: &Rc<Claimed>) -> Option<u64> {
        disk.stamp_now().await
    }

    fn comparable_stamp(&self, disk: &Rc<Claimed>, recorded: u64, has_dirty_data: bool) -> Option<u64> {
        disk.stamp()?.comparable_with(recorded, has_dirty_data)
    }

    fn prepare_to_give_up(&self, flash: &Rc<Claimed>) {
        flash.prepare_to_give_up();
    }

    fn give_up(&self, flash: &Rc<Claimed>) {
        flash.give_up();
    }

    async fn free(&self, device: &Rc<Claimed>) {
        device.free().await;
    }

    async fn glance(&self, flash: &Rc<Claimed>) -> Result<Glance, Refusal> {
        let (platform, device, info) = flash.read_as_flash().await?;
        let starts = ZoneStarts::read(&platform, &device, &info).await?;
        let glance = starts.glance();
        flash.starts.set(Some(starts).filter(|_| matches!(glance, Ok(_) | Err(OpenError::Blank))));
        Ok(glance?)
    }

    async fn cache_size(&self, flash: &Rc<Claimed>) -> Result<CacheSize, Refusal> {
        Ok(CacheSize::of(&flash.read_as_flash().await?.2)?)
    }

    async fn survey(&self, flash: &Rc<Claimed>, request: OpenRequest) -> Result<Survey, Refusal> {
        let (platform, device, info) = flash.read_as_flash().await?;
        let request = completed(request, memory_limit::available_bytes().await);
        Ok(zcache_engine::survey(&platform, &device, &info, request).await?)
    }

    async fn load(
        &self,
        flash: &Rc<Claimed>,
        request: OpenRequest,
        volume_bytes: u64,
    ) -> Result<(LiveCache, Arc<Cache>), Refusal> {
        let (medium, available_bytes) = (flash.medium().await?, memory_limit::available_bytes().await);
        let request = completed(request, available_bytes.saturating_sub(volume_bytes));
        let cache = LiveCache::open(&flash.info, &flash.opener, medium, request, flash.starts.take()).await;
        let cache = cache.map_err(|error| memory_limit::explain(error, volume_bytes, available_bytes))?;
        let shared = Arc::clone(&cache.shared);
        flash.note_cache(&shared);
        Ok((cache, shared))
    }

    async fn keeper<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        cache: &LiveCache,
        work: impl FnOnce(Keeper<Spdk>) -> F + Send + 'static,
    ) -> T {
        cache.with_keeper(work).await
    }

    async fn keeper_with<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        cache: &LiveCache,
        other: &LiveCache,
        work: impl FnOnce(Keeper<Spdk>, Rc<CacheChannel<Spdk>>) -> F + Send + 'static,
    ) -> Result<T, Refusal> {
        let no_channel =
            || RefusalKind::NoMemory.because(probe::NO_CHANNEL).at(Role::Flash.name(&other.bdev));
        cache.with_channel_to(other, work).await.ok_or_else(no_channel)
    }

    async fn part(&self, cache: &LiveCache, other: &LiveCache) {
        cache.drop_channel_to(other).await;
    }

    fn opener(
        &self,
        disk: &Rc<Claimed>,
        facts: &DiskFacts,
    ) -> impl FnOnce() -> Result<Device, Refusal> + Send + 'static {
        disk.follow_record(facts);
        let (opener, start_bytes) = (disk.opener.clone(), facts.start_bytes);
        move || Device::open(&opener, start_bytes).ok_or_else(|| probe::no_channel(&opener))
    }

    async fn close(&self, cache: &LiveCache) {
        cache.close().await;
    }

    fn front(&self, disk: &Rc<Claimed>, facts: &DiskFacts, route: Route<Self>) -> Front {
        Front::new(
            disk.serve_as(facts),
            gate::Route { examined_bytes: disk.read_bytes.take(), ..route_of(route) },
        )
    }

    fn publish(&self, front: &Front) -> Result<(), Refusal> {
        Ok(front.publish()?)
    }

    fn is_published(&self, front: &Front) -> bool {
        front.is_published()
    }

    fn shortage(&self, front: &Front) -> Option<String> {
        (front.gate().short_threads.load(SeqCst) > 0)
            .then(|| format!("a core cannot serve it: {}", probe::NO_CHANNEL))
    }

    fn set_gate(&self, front: &Front, gate: Gate) {
        front.gate().set(gate);
    }

    async fn drain(&self, front: &Front) {
        front.gate().drain().await;
    }

    fn reroute(&self, front: &Front, route: Route<Self>) {
        front.gate().reroute(route_of(route));
    }

    fn owe_flush_error(&self, front: &Front) {
        front.gate().owes_flush_error.store(true, SeqCst);
    }

    fn limit(&self, front: &Front, controls: &VolumeControls) {
        front.gate().limits.set(controls.iops_limit, controls.bandwidth_limit_mib);
    }

    async fn resize(&self, front: &Front, size_bytes: u64) {
        front.resize(size_bytes).await;
    }

    async fn withdraw(&self, front: &Front) {
        front.withdraw().await;
    }

    fn finish(&self, front: &Front) {
        front.finish();
    }
}
