//! The life of each volume, whether the file or an RPC asked for it.
//!
//! Invariants:
//! - A device is written only after it has been compared with every other, open or on record.
//! - A volume leaves a cache, and its bdev goes, only while none of its requests is running.
//! - A cache is loaded for as long as someone has a [`Claim`] on its flash.
//! - Only the load of one cache, and a change of one volume's options, take a lock.

mod attach;
mod claims;
mod create;
mod end;
mod health;
mod mirror;
mod recent_errors;
mod regroup;
mod relocate;
mod settings;
mod shares;
mod stop;
mod waiting;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::lock::Mutex;
use uuid::Uuid;
use zcache_engine::{Keeper, VolumeSettings};

pub(crate) use self::attach::Pair;
pub(crate) use self::claims::Claim;
use self::claims::{Device, Loaded};
pub(crate) use self::health::absent_dirty;
use self::mirror::Mirror;
pub(crate) use self::mirror::{Second, dispute};
use self::recent_errors::RecentErrors;
use self::regroup::Retry;
pub(crate) use self::settings::Source;
pub(crate) use self::shares::Claimant;
pub(crate) use self::waiting::{STALL, no_answer};
use crate::fault::Fault;
use crate::identity::DiskFacts;
use crate::leave::Leave;
use crate::machine::Machine;
use crate::options::{Offset, Options};
use crate::records::Home;
use crate::refusal::{Refusal, RefusalKind};

/// What a create or a move asks for.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Order {
    /// The volume's name, and its bdev's.
    pub name: String,
    /// The bdev of the flash.
    pub flash: String,
    /// The bdev of the disk. A move ignores this, and the other fields that describe the disk.
    pub disk: String,
    /// Where the volume starts on the disk.
    pub offset: Option<Offset>,
    /// The operator's name for the disk.
    pub disk_id: Option<String>,
    /// The UUID that hosts must see.
    pub uuid: Option<Uuid>,
    /// The options of the volume and of its cache that are given.
    pub options: Options,
    /// What may be given up.
    pub leave: Leave,
    /// The flash only stands in for one that is missing.
    pub is_stand_in: bool,
    /// The volume's data need not outlast the target.
    pub is_scratch: bool,
    /// How the config file names the flash.
    pub(crate) home: Option<Home>,
    /// The volume's place in every list; by default the last.
    pub(crate) rank: Option<u64>,
    /// The flash of its mirror, unless that is missing.
    pub(crate) second: Option<Second>,
}

impl Order {
    fn is_of_file(&self) -> bool {
        self.rank.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Serving,
    /// It serves in a mode that adds no dirty data, while a delete or a move cleans it.
    Cleaning,
    /// Its gate is closed, and it may be attached to no cache. Its end must wait.
    Switching,
    /// Its bdev is going, or has gone.
    Leaving,
}

/// Why a volume is to end.
enum Ending {
    Delete {
        force: bool,
        reply: oneshot::Sender<Result<(), Refusal>>,
    },
    Lost(Fault),
    /// The process is about to exit without SPDK's shutdown.
    Exit,
}

/// A volume's attachment to a cache.
struct Seat<M: Machine> {
    flash: Claim<M>,
    cache: Rc<Loaded<M>>,
    engine: Arc<zcache_engine::Volume>,
    /// The order that it was attached by.
    order: Order,
    mirror: Option<Mirror<M>>,
}

/// A volume that is served.
pub struct Served<M: Machine> {
    name: String,
    rank: u64,
    /// What its hosts talk to.
    pub front: Rc<M::Front>,
    disk: Claim<M>,
    facts: DiskFacts,
    seat: RefCell<Rc<Seat<M>>>,
    state: Cell<State>,
    is_moving: Cell<bool>,
    pub(crate) has_local_outlet: Cell<bool>,
    ending: RefCell<Option<Ending>>,
    /// Held from reading the settings until their change is stored, so that no call undoes another.
    changing: Mutex<()>,
    disk_errors: RecentErrors,
    checksum_errors: RecentErrors,
    retry: Retry,
}

impl<M: Machine> Served<M> {
    fn seat(&self) -> Rc<Seat<M>> {
        Rc::clone(&self.seat.borrow())
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The volume, as its cache has it.
    pub fn engine(&self) -> Arc<zcache_engine::Volume> {
        Arc::clone(&self.seat().engine)
    }

    /// Its cache.
    pub fn cache(&self) -> Arc<zcache_engine::Cache> {
        Arc::clone(&self.seat().cache.shared)
    }

    /// Whether it is moving to another flash.
    pub fn is_moving(&self) -> bool {
        self.is_moving.get()
    }

    /// Whether its flash was removed.
    pub fn has_lost_flash(&self) -> bool {
        self.seat().flash.is_gone()
    }

    pub(crate) fn flash(&self) -> Claim<M> {
        self.seat().flash.clone()
    }

    pub(crate) fn mirror(&self) -> Option<Claim<M>> {
        self.seat().mirror.as_ref().map(|mirror| mirror.flash.clone())
    }

    /// Its flash, and its mirror's.
    pub(crate) fn flashes(&self) -> Vec<Claim<M>> {
        [self.flash()].into_iter().chain(self.mirror()).collect()
    }

    fn bdevs(&self) -> Vec<String> {
        self.flashes().iter().chain([&self.disk]).map(|device| device.bdev.clone()).collect()
    }

    pub(crate) fn disk(&self) -> &Claim<M> {
        &self.disk
    }

    pub(crate) fn order(&self) -> Order {
        self.seat().order.clone()
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.state.get() == State::Leaving || self.ending.borrow().is_some()
    }

    fn settings(&self) -> VolumeSettings {
        self.engine().settings()
    }

    /// Runs `work` on the thread of its cache's keeper.
    pub async fn with_keeper<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        work: impl FnOnce(Keeper<M::Platform>, Arc<zcache_engine::Volume>) -> F + Send + 'static,
    ) -> T {
        let seat = self.seat();
        let engine = Arc::clone(&seat.engine);
        seat.flash.machine().keeper(&seat.cache.handle, move |keeper| work(keeper, engine)).await
    }
}

/// Every volume and cache of one process.
pub struct Control<M: Machine> {
    /// What it observes and acts through.
    pub machine: M,
    /// In the order of their ranks.
    volumes: RefCell<Vec<Rc<Served<M>>>>,
    /// Every bdev that is claimed, or is being given up.
    devices: RefCell<Vec<Rc<Device<M>>>>,
    /// The names of the volumes that are being created.
    reserved: RefCell<BTreeSet<String>>,
    /// Of the volumes that have lost their disks, by their names.
    last_settings: RefCell<BTreeMap<String, VolumeSettings>>,
    ranks: Cell<u64>,
    is_stopping: Cell<bool>,
    /// The tasks that wait for the bell, and whether one rings it by the clock.
    waiters: Cell<usize>,
    is_ticking: Cell<bool>,
    health: health::Watch,
}

impl<M: Machine> Control<M> {
    /// A control plane without volumes.
    pub fn new(machine: M) -> Rc<Self> {
        Rc::new(Self {
            machine,
            volumes: RefCell::default(),
            devices: RefCell::default(),
            reserved: RefCell::default(),
            last_settings: RefCell::default(),
            ranks: Cell::new(0),
            is_stopping: Cell::new(false),
            waiters: Cell::new(0),
            is_ticking: Cell::new(false),
            health: health::Watch::default(),
        })
    }

    /// The volumes that are served.
    pub fn volumes(&self) -> Vec<Rc<Served<M>>> {
        self.volumes.borrow().clone()
    }

    /// The volume of this name.
    pub fn find(&self, name: &str) -> Result<Rc<Served<M>>, Refusal> {
        self.volumes.borrow().iter().find(|volume| volume.name == name).cloned().ok_or_else(|| {
            RefusalKind::Missing
                .because(format_args!("there is no zcache volume '{name}'; bdev_zcache_get_stats lists them"))
        })
    }

    /// The same, unless it is being deleted or moved, or the target is stopping.
    pub fn find_serving(&self, name: &str) -> Result<Rc<Served<M>>, Refusal> {
        let volume = self.find(name)?;
        self.check_serving(&volume).map(|()| volume)
    }

    /// Lets go of everything, which refers to this in its turn. It is for a simulation that has killed its process.
    #[cfg(feature = "planted-bugs")]
    pub fn dissolve(&self) {
        drop((self.volumes.take(), self.devices.take()));
    }

    /// Whether a stop has begun.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.get()
    }

    pub(crate) fn last_settings(&self, name: &str) -> Option<VolumeSettings> {
        self.last_settings.borrow().get(name).cloned()
    }

    pub(crate) fn next_rank(&self) -> u64 {
        self.ranks.replace(self.ranks.get() + 1)
    }

    pub(crate) fn check_running(&self) -> Result<(), Refusal> {
        if self.is_stopping() { Err(Refusal::stopping()) } else { Ok(()) }
    }

    /// Fails once the volume or the target has begun to end.
    fn check_staying(&self, volume: &Served<M>) -> Result<(), Refusal> {
        self.check_running()?;
        if volume.is_leaving() { Err(being_deleted(volume)) } else { Ok(()) }
    }

    fn check_serving(&self, volume: &Served<M>) -> Result<(), Refusal> {
        self.check_staying(volume)?;
        if volume.is_moving() {
            Err(RefusalKind::Moving.because(format_args!(
                "volume '{}' is moving off '{}' or changing its mirror; try again once that is done",
                volume.name,
                volume.flash().bdev
            )))
        } else if volume.state.get() == State::Serving {
            Ok(())
        } else {
            Err(being_deleted(volume))
        }
    }

    fn enter(&self, volume: &Served<M>, state: State) {
        volume.state.set(state);
        self.ring();
    }
}

fn taken(key: &str, value: &str) -> Refusal {
    RefusalKind::Taken.because(format_args!("the {key} '{value}' is in use by another bdev; choose another"))
}

fn being_deleted<M: Machine>(volume: &Served<M>) -> Refusal {
    RefusalKind::Busy.because(format_args!("volume '{}' is being deleted", volume.name))
}
