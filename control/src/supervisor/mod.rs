//! Keeps a running target in line with its config file: at the start, at a reload, and when a device returns.
//!
//! A file is first admitted, which writes to no device. Then each of its volumes gets there by itself. Only admissions
//! go one at a time.

mod actions;
mod admission;
mod changes;
mod look;
mod memory;
mod mirrors;
mod outside;
mod plan;
mod pool;
mod reach;
mod reload;
mod shares;
mod step;
mod tenant;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::lock::Mutex;

use self::memory::Keys;
pub use self::memory::{has_used_keys, was_served};
pub use self::outside::{Export, Presence, Site};
pub use self::plan::{Outlet, Plan, Spec, Wanted, WantedCache};
use self::pool::{Opened, Pool};
use self::reach::Errand;
pub use self::reload::Reloaded;
use self::tenant::{Generation, Tenant};
use crate::fault::{Fault, FaultKind};
use crate::machine::Machine;
use crate::refusal::Refusal;
use crate::volumes::{Control, STALL};

/// How often a missing device is looked for.
const LOOK: Duration = Duration::from_secs(2);
/// How long a device that was served before may take to open, before a start or a reload goes on without it.
const PROBE_PATIENCE: Duration = Duration::from_secs(5);

/// The volumes of the config file.
pub struct Supervisor<M: Machine, S, X> {
    control: Rc<Control<M>>,
    pool: Rc<Pool<M, S>>,
    /// How hosts reach the volumes.
    pub export: X,
    tenants: RefCell<Vec<Rc<Tenant<M>>>>,
    /// The flash that each cache's address has led to, by the cache's name.
    homes: RefCell<BTreeMap<String, Rc<Opened>>>,
    /// The looks at the flashes of mirrored volumes that are under way, by their addresses.
    probes: RefCell<BTreeMap<String, Rc<Errand>>>,
    generation: Cell<Generation>,
    /// The latest config whose exports are open to hosts.
    opened: Cell<Generation>,
    admitting: Mutex<()>,
    file: RefCell<String>,
    keys: RefCell<Keys>,
    /// What the state folder has of them.
    saved_keys: RefCell<Keys>,
    /// What the exports have left undone at the latest reload, and what they are still trying.
    unapplied: RefCell<Option<Fault>>,
    pending: RefCell<Vec<Fault>>,
    shortages: RefCell<Vec<Fault>>,
    published: RefCell<Vec<Fault>>,
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    /// A supervisor without a config. Its tasks end once the control plane stops.
    pub fn new(control: &Rc<Control<M>>, site: S, export: X) -> Rc<Self> {
        let this = Rc::new(Self {
            control: Rc::clone(control),
            pool: Pool::new(control, site),
            export,
            tenants: RefCell::default(),
            homes: RefCell::default(),
            probes: RefCell::default(),
            generation: Cell::new(0),
            opened: Cell::new(0),
            admitting: Mutex::default(),
            file: RefCell::default(),
            keys: RefCell::default(),
            saved_keys: RefCell::default(),
            unapplied: RefCell::default(),
            pending: RefCell::default(),
            shortages: RefCell::default(),
            published: RefCell::default(),
        });
        this.repeat(LOOK / 4, async |this| {
            this.homes.borrow_mut().retain(|_, home| this.is_in_use(home));
            this.pool.sweep();
            this.publish();
        });
        this.repeat(LOOK, async |this| {
            this.shortages.replace(this.pool.site.shortages().await);
            if !this.pending.borrow().is_empty() && this.opened.get() == this.generation.get() {
                this.pending.replace(this.export.open().await);
            }
            // A failure shows as a fault of the state folder.
            let _ = this.save_keys().await;
        });
        this
    }

    fn repeat(self: &Rc<Self>, period: Duration, work: impl AsyncFn(&Rc<Self>) + 'static) {
        let this = Rc::clone(self);
        self.control.spawn(async move |control| {
            loop {
                control.pause(period, || control.is_stopping()).await;
                if control.is_stopping() {
                    return;
                }
                work(&this).await;
            }
        });
    }

    fn tenant(&self, name: &str) -> Option<Rc<Tenant<M>>> {
        self.tenants.borrow().iter().find(|tenant| tenant.wanted.borrow().name == name).cloned()
    }

    /// A lasting flash that nothing uses is looked for anew, since its address may lead elsewhere by now.
    fn is_in_use(&self, home: &Opened) -> bool {
        self.pool.is_alive(home) && (!home.spec.is_lasting || self.control.holds(&home.bdev))
    }

    fn home_of(&self, cache: &WantedCache) -> Option<Rc<Opened>> {
        let is_it = |it: &Spec| (&it.address, &it.variant) == (&cache.flash.address, &cache.flash.variant);
        self.homes.borrow().get(&cache.name).filter(|home| is_it(&home.spec) && self.is_in_use(home)).cloned()
    }

    fn note_home(&self, cache: &WantedCache, opened: &Rc<Opened>) {
        let is_current = |it: &Rc<Tenant<M>>| {
            it.is_wanted.get() && it.wanted().halves().any(|half| std::ptr::eq(&*half.cache, cache))
        };
        if self.tenants.borrow().iter().any(is_current) {
            self.homes.borrow_mut().insert(cache.name.clone(), Rc::clone(opened));
        }
    }

    async fn save_keys(&self) -> Result<(), Refusal> {
        let (keys, file) = (self.keys.borrow().clone(), self.file.borrow().clone());
        if keys != *self.saved_keys.borrow() {
            let saved = self.control.machine.records(move |records| keys.save(records, &file).map(|()| keys));
            self.saved_keys.replace(saved.await?);
        }
        Ok(())
    }

    /// What keeps the target from being as its file wants it.
    pub fn faults(&self) -> Vec<Fault> {
        let mut faults = Vec::new();
        for tenant in self.tenants.borrow().iter() {
            // A volume that is not served has been without its device for longer than its task has waited.
            let is_served = self.control.find(&tenant.name()).is_ok();
            match self.stall_of(tenant, if is_served { STALL } else { PROBE_PATIENCE }) {
                Some(stall) => faults.push(stall),
                None => faults.extend(tenant.faults.borrow().iter().cloned()),
            }
        }
        faults.extend(self.unapplied.borrow().clone());
        faults.extend(self.export.faults());
        faults.extend([&self.pending, &self.shortages].into_iter().flat_map(|it| it.borrow().clone()));
        faults
    }

    /// Lets `zcache status` see the faults, and logs the new ones.
    fn publish(&self) {
        let faults = self.faults();
        let before = self.published.replace(faults.clone());
        for fault in faults.iter().filter(|fault| !before.contains(fault)) {
            let is_grave = matches!(fault.kind, FaultKind::DiskStalled | FaultKind::FlashStalled);
            log::log!(if is_grave { log::Level::Error } else { log::Level::Warn }, "{fault}");
        }
        self.control.machine.outages(|outages| outages.reported = faults);
    }
}
