//! What the control plane needs from the process that it runs in. An implementation observes and acts, and decides
//! nothing.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use event_listener::Event;
use uuid::Uuid;
use zcache_engine::{
    Cache, CacheChannel, CacheSize, Glance, Keeper, OpenRequest, Platform, Survey, Task, Volume,
    VolumeControls, VolumeOptions,
};

use crate::fault::Outages;
use crate::identity::{DiskFacts, Medium};
use crate::options::Offset;
use crate::records::Records;
use crate::refusal::Refusal;

/// What a device is used as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It holds a cache.
    Flash,
    /// It is cached.
    Disk,
}

impl Role {
    /// How a message names a bdev in this role.
    pub fn name(self, bdev: &str) -> String {
        format!("{} '{bdev}'", if self == Self::Flash { "cache_bdev" } else { "backing_bdev" })
    }
}

/// How a device is now.
#[derive(Clone, Debug, Default)]
pub struct Condition {
    /// It was removed or given up. If it returns, it must be claimed anew.
    pub is_gone: bool,
    /// It was given up. The bdev is still there, and may still have requests.
    pub is_given_up: bool,
    /// How long its oldest request has waited.
    pub waited: Duration,
    /// Its size.
    pub size_bytes: u64,
    /// The name of an array that it is on, and that lacks a member.
    pub degraded_array: Option<String>,
}

/// What a device says of itself.
#[derive(Clone, Debug)]
pub struct Examined {
    /// What it is.
    pub medium: Medium,
    /// The size of a logical block.
    pub block_bytes: u32,
    /// Where a volume starts on it.
    pub start_bytes: u64,
    /// Whether a flush reaches its medium.
    pub can_flush: bool,
    /// Whether the first block of a disk is like that of a flash.
    pub starts_like_a_cache: bool,
}

/// What becomes of a volume's new requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    /// They are served.
    Open,
    /// They wait.
    Holding,
    /// They fail, and so do those that were waiting.
    Failing,
}

/// A volume's attachment to a cache.
pub struct Route<'a, M: Machine> {
    /// The volume, as that cache has it.
    pub volume: Arc<Volume>,
    /// The cache.
    pub cache: &'a M::Cache,
    /// The cache that has its second copy.
    pub mirror: Option<&'a M::Cache>,
    /// The cache only stands in for a flash that is missing, and must hold no data.
    pub is_stand_in: bool,
    /// The operator has said that the volume's data need not outlast the target.
    pub is_scratch: bool,
}

/// The devices, the caches and the bdevs of one process. Any call that touches a device may never return.
#[allow(async_fn_in_trait, reason = "every future stays on the control plane's thread")]
pub trait Machine: Sized + 'static {
    /// What the engine runs on.
    type Platform: Platform;
    /// A bdev that nothing else may write.
    type Device;
    /// A cache that is loaded.
    type Cache;
    /// What the hosts of a volume talk to.
    type Front;

    /// A monotonic clock.
    fn now(&self) -> Duration;
    /// Lets the calling task sleep.
    async fn sleep(&self, duration: Duration);
    /// Runs a task on the control plane's thread.
    fn spawn(&self, task: Task);
    /// It wakes every waiting task. The machine rings it when a device has gone or grown.
    fn bell(&self) -> &Event;
    /// A UUID that no other has.
    fn random_uuid(&self) -> Uuid;
    /// Looks at the faults that are on record.
    fn outages<T>(&self, work: impl FnOnce(&mut Outages) -> T) -> T;
    /// Runs `work` where it may block. It runs to its end even if the caller gives up.
    async fn records<T: Send + 'static>(&self, work: impl FnOnce(&mut Records) -> T + Send + 'static) -> T;
    /// Refuses options whose memory is not available, beyond that of the ones they replace. Returns what they add.
    async fn check_memory(&self, new: &VolumeOptions, old: Option<&VolumeOptions>) -> Result<u64, Refusal>;

    /// The proper name of the bdev that has this name, alias or UUID.
    fn resolve(&self, bdev: &str) -> Option<String>;
    /// Takes a bdev for a role. It sends the device nothing.
    fn claim(&self, role: Role, bdev: &str) -> Result<Self::Device, Refusal>;
    /// Reads what a device is from its open descriptor.
    async fn examine(&self, device: &Self::Device, offset: Option<Offset>) -> Result<Examined, Refusal>;
    /// Refuses a disk that depends on the flash.
    fn check_pair(&self, disk: &Self::Device, flash: &Self::Device) -> Result<(), Refusal>;
    /// How a device is now.
    fn condition(&self, device: &Self::Device) -> Condition;
    /// How a fault names a device.
    fn describe(&self, device: &Self::Device) -> String;
    /// Why its latest request that failed did so.
    fn last_error(&self, device: &Self::Device) -> String;
    /// The disk's change stamp now, to record at a release.
    async fn stamp(&self, disk: &Self::Device) -> Option<u64>;
    /// The stamp that the disk had when it was examined, unless a difference from `recorded` would mean nothing.
    fn comparable_stamp(&self, disk: &Self::Device, recorded: u64, has_dirty_data: bool) -> Option<u64>;
    /// Makes sure that no later request to a flash outlasts [`Self::give_up`] for long. That may cost speed.
    fn prepare_to_give_up(&self, flash: &Self::Device);
    /// Treats a flash as removed, and fails its requests. The device may still carry them out, until it is freed.
    fn give_up(&self, flash: &Self::Device);
    /// Lets go of a bdev, once the device has no request.
    async fn free(&self, device: &Self::Device);

    /// Reads which cache a flash holds.
    async fn glance(&self, flash: &Self::Device) -> Result<Glance, Refusal>;
    /// What a cache on a flash would hold.
    async fn cache_size(&self, flash: &Self::Device) -> Result<CacheSize, Refusal>;
    /// Reads the volumes of a cache that is not loaded.
    async fn survey(&self, flash: &Self::Device, request: OpenRequest) -> Result<Survey, Refusal>;
    /// Loads or formats a cache, which must leave `volume_bytes` of memory. The machine fills in the request's
    /// `cores`, `seed` and `memory_limit_bytes`.
    async fn load(
        &self,
        flash: &Self::Device,
        request: OpenRequest,
        volume_bytes: u64,
    ) -> Result<(Self::Cache, Arc<Cache>), Refusal>;
    /// Runs `work` on the thread of a cache's keeper. It runs to its end even if the caller gives up.
    async fn keeper<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        cache: &Self::Cache,
        work: impl FnOnce(Keeper<Self::Platform>) -> F + Send + 'static,
    ) -> T;
    /// Like [`Self::keeper`], with that thread's channel to another cache. The channel stays open until each call that
    /// has succeeded is matched by one of [`Self::part`].
    async fn keeper_with<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        cache: &Self::Cache,
        other: &Self::Cache,
        work: impl FnOnce(Keeper<Self::Platform>, Rc<CacheChannel<Self::Platform>>) -> F + Send + 'static,
    ) -> Result<T, Refusal>;
    /// Gives up such a channel.
    async fn part(&self, cache: &Self::Cache, other: &Self::Cache);
    /// What opens a disk on the thread that calls it.
    fn opener(
        &self,
        disk: &Self::Device,
        facts: &DiskFacts,
    ) -> impl FnOnce() -> Result<<Self::Platform as Platform>::Device, Refusal> + Send + 'static;
    /// Closes a cache that has no volume left.
    async fn close(&self, cache: &Self::Cache);

    /// Makes the front of a volume. No host sees it yet.
    fn front(&self, disk: &Self::Device, facts: &DiskFacts, route: Route<Self>) -> Self::Front;
    /// Registers the volume's bdev.
    fn publish(&self, front: &Self::Front) -> Result<(), Refusal>;
    /// Whether the bdev is registered. A shutdown unregisters it, and then waits for [`Self::finish`].
    fn is_published(&self, front: &Self::Front) -> bool;
    /// Why a thread cannot serve the volume, if one cannot.
    fn shortage(&self, front: &Self::Front) -> Option<String>;
    /// Says what becomes of new requests.
    fn set_gate(&self, front: &Self::Front, gate: Gate);
    /// Waits until no request is running. The gate must not be open.
    async fn drain(&self, front: &Self::Front);
    /// Sends the requests of a drained volume through another cache from now on.
    fn reroute(&self, front: &Self::Front, route: Route<Self>);
    /// Makes the hosts' next flush fail.
    fn owe_flush_error(&self, front: &Self::Front);
    /// Gives the bdev the limits of `controls`.
    fn limit(&self, front: &Self::Front, controls: &VolumeControls);
    /// Tells the bdev's users of a larger size.
    async fn resize(&self, front: &Self::Front, size_bytes: u64);
    /// Takes the bdev of a drained volume from its users, and waits until it is unregistered.
    async fn withdraw(&self, front: &Self::Front);
    /// Lets whoever waits for the end of the bdev go on.
    fn finish(&self, front: &Self::Front);
}
