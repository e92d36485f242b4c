//! The control plane's [`Machine`], wired as the bdev module wires it. It fails the history at any misuse.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use event_listener::Event;
use fastrand::Rng;
use uuid::Uuid;
use zcache_control::fault::Outages;
use zcache_control::options::Offset;
use zcache_control::{
    Condition, DiskFacts, Examined, Gate, Machine, Records, Refusal, RefusalKind, Role, Route,
};
use zcache_engine::{
    BLOCK_BYTES, Cache, CacheChannel, CacheSize, Device, FlashInfo, Glance, Keeper, OpenError, OpenRequest,
    Platform, Survey, Task, Transfer, VolumeChannel, VolumeControls, VolumeOptions, ZoneStarts,
    starts_like_a_cache,
};
use zcache_sim::device::Ticker;

use crate::devices::{Bdev, Channel, Core, Kernel};
use crate::hosts::Front;

pub struct Running {
    pub flash: Rc<Bdev>,
    pub keeper: Keeper<Core>,
    channel: Rc<CacheChannel<Core>>,
    /// The uses of its channel by other keepers.
    guests: Cell<usize>,
}

#[derive(Default)]
pub struct Caches(pub RefCell<Vec<Rc<Running>>>);

impl Ticker for Caches {
    fn tick(&self) -> bool {
        self.0.borrow().iter().fold(false, |woke, cache| cache.keeper.tick() | cache.channel.tick() | woke)
    }

    fn next_deadline_ns(&self) -> Option<u64> {
        let caches = self.0.borrow();
        caches
            .iter()
            .flat_map(|it| [it.keeper.next_deadline_ns(), it.channel.next_deadline_ns()])
            .flatten()
            .min()
    }
}

pub struct Computer {
    pub kernel: Rc<Kernel>,
    pub caches: Rc<Caches>,
    /// The volumes' bdevs, by their names.
    pub fronts: RefCell<BTreeMap<String, Rc<Front>>>,
    pub rng: RefCell<Rng>,
    pub outages: RefCell<Outages>,
    /// The control plane's clock runs so many times as fast as the engine's, and its sleeps end as much later.
    pub haste: u32,
}

impl Computer {
    fn parts(&self, flash: &Rc<Bdev>) -> (Core, Channel, FlashInfo) {
        let core = Core { kernel: Rc::clone(&self.kernel), flash: flash.unit.medium.clone() };
        (core, Channel::open(&self.kernel, flash), flash.unit.drive.lock().flash_info())
    }

    fn completed(&self, mut request: OpenRequest) -> OpenRequest {
        (request.seed, request.options.write_buffer_halvings) = (self.rng.borrow_mut().u64(..), 6);
        (request.options.chunk_kib, request.options.sampler_kib) = (16, 1);
        request
    }

    /// Counts a user of a unit, which must be the only one.
    fn occupy(&self, bdev: &Bdev) {
        if !bdev.is_gone() && bdev.unit.users.replace(1) > 0 {
            self.kernel.fail(format!("{} is used twice", bdev.unit.name()));
        }
    }

    fn vacate(&self, bdev: &Bdev) {
        if !bdev.is_gone() {
            bdev.unit.users.set(0);
        }
    }

    /// Tells the caches whose flashes have gone.
    pub fn notice_removals(&self) {
        self.caches
            .0
            .borrow()
            .iter()
            .filter(|it| it.flash.takes_no_requests())
            .for_each(|it| it.keeper.cache().flash_removed());
        self.kernel.ring();
    }
}

impl Machine for Computer {
    type Platform = Core;
    type Device = Rc<Bdev>;
    type Cache = Rc<Running>;
    type Front = Rc<Front>;

    fn now(&self) -> Duration {
        Duration::from_nanos(self.kernel.platform.now_ns()) * self.haste
    }

    async fn sleep(&self, duration: Duration) {
        self.kernel.platform.executor.sleep(duration.as_nanos() as u64).await;
    }

    fn spawn(&self, task: Task) {
        self.kernel.platform.spawn(task);
    }

    fn bell(&self) -> &Event {
        &self.kernel.bell
    }

    fn random_uuid(&self) -> Uuid {
        Uuid::from_u128(self.rng.borrow_mut().u128(..))
    }

    fn outages<T>(&self, work: impl FnOnce(&mut Outages) -> T) -> T {
        work(&mut self.outages.borrow_mut())
    }

    async fn records<T: Send + 'static>(&self, work: impl FnOnce(&mut Records) -> T + Send + 'static) -> T {
        self.kernel.on_record(work).await
    }

    async fn check_memory(&self, _: &VolumeOptions, _: Option<&VolumeOptions>) -> Result<u64, Refusal> {
        Ok(0)
    }

    fn resolve(&self, bdev: &str) -> Option<String> {
        let is_there = self.kernel.bdevs.borrow().get(bdev).is_some_and(|it| !it.is_gone());
        (is_there || self.fronts.borrow().contains_key(bdev)).then(|| bdev.to_owned())
    }

    fn claim(&self, _: Role, bdev: &str) -> Result<Rc<Bdev>, Refusal> {
        let found = self.kernel.bdevs.borrow().get(bdev).filter(|it| !it.is_gone()).cloned();
        let found = found.ok_or_else(|| RefusalKind::Missing.because("there is no such bdev"))?;
        if found.is_claimed.replace(true) {
            self.kernel.fail(format!("'{bdev}' is claimed twice"));
        }
        Ok(found)
    }

    async fn examine(&self, device: &Rc<Bdev>, _: Option<Offset>) -> Result<Examined, Refusal> {
        let (core, channel, _) = self.parts(device);
        let buffer = core.allocate(BLOCK_BYTES).expect("the simulation has memory");
        let (buffer, _) = channel.transfer(Transfer::Read, 0, buffer, 0..BLOCK_BYTES).await;
        if device.is_gone() {
            return Err(RefusalKind::Missing.because("it was removed"));
        }
        Ok(Examined {
            medium: core.flash,
            block_bytes: BLOCK_BYTES as u32,
            start_bytes: 0,
            can_flush: true,
            starts_like_a_cache: starts_like_a_cache(buffer.get(0..BLOCK_BYTES)),
        })
    }

    fn check_pair(&self, _: &Rc<Bdev>, _: &Rc<Bdev>) -> Result<(), Refusal> {
        Ok(())
    }

    fn condition(&self, device: &Rc<Bdev>) -> Condition {
        let waited_ns =
            device.waiting_ns.get().map_or(0, |since_ns| self.kernel.platform.now_ns() - since_ns);
        let size_bytes = device.unit.drive.lock().shape().size_bytes;
        Condition {
            is_gone: device.takes_no_requests(),
            is_given_up: device.is_given_up.get(),
            waited: Duration::from_nanos(waited_ns) * self.haste,
            size_bytes,
            degraded_array: None,
        }
    }

    fn describe(&self, device: &Rc<Bdev>) -> String {
        device.name.clone()
    }

    fn last_error(&self, _: &Rc<Bdev>) -> String {
        String::new()
    }

    async fn stamp(&self, _: &Rc<Bdev>) -> Option<u64> {
        None
    }

    fn comparable_stamp(&self, _: &Rc<Bdev>, _: u64, _: bool) -> Option<u64> {
        None
    }

    fn prepare_to_give_up(&self, _: &Rc<Bdev>) {}

    fn give_up(&self, flash: &Rc<Bdev>) {
        self.kernel.world.count("hung flash given up");
        flash.is_given_up.set(true);
        self.notice_removals();
    }

    async fn free(&self, device: &Rc<Bdev>) {
        self.kernel.platform.executor.sleep(10_000).await;
        if device.is_given_up.get() {
            self.kernel.until(|| !device.unit.hangs.get() || device.is_gone()).await;
            device.is_given_up.set(false);
            device.waiting_ns.set(None);
        }
        device.starts.take();
        device.is_claimed.set(false);
        self.kernel.ring();
    }

    async fn glance(&self, flash: &Rc<Bdev>) -> Result<Glance, Refusal> {
        let (core, channel, info) = self.parts(flash);
        let starts = ZoneStarts::read(&core, &channel, &info).await?;
        let glance = starts.glance();
        flash.starts.set(Some(starts).filter(|_| matches!(glance, Ok(_) | Err(OpenError::Blank))));
        Ok(glance?)
    }

    async fn cache_size(&self, flash: &Rc<Bdev>) -> Result<CacheSize, Refusal> {
        Ok(CacheSize::of(&self.parts(flash).2)?)
    }

    async fn survey(&self, flash: &Rc<Bdev>, request: OpenRequest) -> Result<Survey, Refusal> {
        let (core, channel, info) = self.parts(flash);
        Ok(zcache_engine::survey(&core, &channel, &info, self.completed(request)).await?)
    }

    async fn load(
        &self,
        flash: &Rc<Bdev>,
        request: OpenRequest,
        _: u64,
    ) -> Result<(Rc<Running>, Arc<Cache>), Refusal> {
        self.occupy(flash);
        flash.unit.is_half_erased.update(|it| it || request.format);
        let (core, channel, info) = self.parts(flash);
        let opened = Keeper::open_from(
            core.clone(),
            channel.clone(),
            info,
            self.completed(request),
            flash.starts.take(),
        )
        .await;
        let keeper = opened.inspect_err(|_| self.vacate(flash))?;
        flash.unit.is_half_erased.set(false);
        let shared = Arc::clone(keeper.cache());
        let channel = CacheChannel::new(Arc::clone(&shared), core, channel).expect("it is the only one");
        let running = Rc::new(Running { flash: Rc::clone(flash), keeper, channel, guests: Cell::new(0) });
        self.caches.0.borrow_mut().push(Rc::clone(&running));
        self.notice_removals();
        Ok((running, shared))
    }

    async fn keeper<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        cache: &Rc<Running>,
        work: impl FnOnce(Keeper<Core>) -> F + Send + 'static,
    ) -> T {
        let ((reply, result), task) = (futures_channel::oneshot::channel(), work(cache.keeper.clone()));
        self.spawn(Box::pin(async { drop(reply.send(task.await)) }));
        result.await.expect("no task is dropped while the process runs")
    }

    async fn keeper_with<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        cache: &Rc<Running>,
        other: &Rc<Running>,
        work: impl FnOnce(Keeper<Core>, Rc<CacheChannel<Core>>) -> F + Send + 'static,
    ) -> Result<T, Refusal> {
        let channel = send_wrapper::SendWrapper::new(Rc::clone(&other.channel));
        other.guests.update(|guests| guests + 1);
        Ok(self.keeper(cache, |keeper| work(keeper, channel.take())).await)
    }

    async fn part(&self, _: &Rc<Running>, other: &Rc<Running>) {
        other.guests.update(|guests| guests - 1);
    }

    fn opener(
        &self,
        disk: &Rc<Bdev>,
        _: &DiskFacts,
    ) -> impl FnOnce() -> Result<Channel, Refusal> + Send + 'static {
        let channel = send_wrapper::SendWrapper::new(Channel::open(&self.kernel, disk));
        || Ok(channel.take())
    }

    async fn close(&self, cache: &Rc<Running>) {
        if cache.guests.get() > 0 {
            self.kernel.fail(format!("'{}' closes under another cache's keeper", cache.flash.name));
        }
        cache.channel.close().await;
        cache.keeper.close().await;
        self.caches.0.borrow_mut().retain(|other| !Rc::ptr_eq(other, cache));
        self.vacate(&cache.flash);
    }

    fn front(&self, disk: &Rc<Bdev>, _: &DiskFacts, route: Route<Self>) -> Rc<Front> {
        if disk.unit.ledger.is_none() {
            self.kernel.fail(format!("{} is served as a disk", disk.unit.name()));
        }
        let front = Rc::new(Front {
            kernel: Rc::clone(&self.kernel),
            name: route.volume.name().to_owned(),
            disk: Rc::clone(disk),
            route: RefCell::default(),
            gate: Cell::new(Gate::Open),
            is_running: Cell::new(false),
            is_published: Cell::new(false),
            is_finished: Cell::new(false),
            has_host: Cell::new(false),
            owes_flush_error: Cell::new(false),
        });
        self.reroute(&front, route);
        front
    }

    fn publish(&self, front: &Rc<Front>) -> Result<(), Refusal> {
        self.occupy(&front.disk);
        front.disk.unit.ledger.iter().for_each(|ledger| ledger.flush(false));
        front.is_published.set(true);
        front.is_finished.set(false);
        self.fronts.borrow_mut().insert(front.name.clone(), Rc::clone(front));
        Ok(())
    }

    fn is_published(&self, front: &Rc<Front>) -> bool {
        front.is_published.get()
    }

    fn shortage(&self, _: &Rc<Front>) -> Option<String> {
        None
    }

    fn set_gate(&self, front: &Rc<Front>, gate: Gate) {
        front.gate.set(gate);
        self.kernel.ring();
    }

    async fn drain(&self, front: &Rc<Front>) {
        self.kernel.until(|| !front.is_running.get()).await;
    }

    fn reroute(&self, front: &Rc<Front>, Route { volume, cache, mirror, is_stand_in, .. }: Route<Self>) {
        let (mirror, disk) =
            (mirror.map(|it| Rc::clone(&it.channel)), Channel::open(&self.kernel, &front.disk));
        let port = VolumeChannel::with_mirror(Rc::clone(&cache.channel), mirror, volume, disk);
        if front.route.replace(Some((Rc::new(port), Rc::clone(&cache.flash)))).is_some() {
            self.kernel.world.count("move");
        }
        if is_stand_in {
            self.kernel.world.count("stand-in");
        }
        if front.is_running.get() {
            self.kernel.fail(format!("'{}' changes its cache under a request", front.name));
        }
    }

    fn owe_flush_error(&self, front: &Rc<Front>) {
        front.owes_flush_error.set(true);
    }

    fn limit(&self, _: &Rc<Front>, _: &VolumeControls) {}

    async fn resize(&self, _: &Rc<Front>, _: u64) {}

    async fn withdraw(&self, front: &Rc<Front>) {
        if front.is_running.get() {
            self.kernel.fail(format!("'{}' is withdrawn under a request", front.name));
        }
        self.kernel.platform.executor.sleep(50_000).await;
        front.is_published.set(false);
        self.fronts.borrow_mut().remove(&front.name);
        self.vacate(&front.disk);
        self.kernel.ring();
    }

    fn finish(&self, front: &Rc<Front>) {
        front.is_finished.set(true);
        self.kernel.ring();
    }
}
