//! Every cache and volume of this process. It belongs to the application thread.
//!
//! Invariant: a cache is opened or closed, and gains or loses a volume, only under the lock of its
//! [`Seat`]. No lock spans two caches, and none is held through the long clean before a delete.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::{Rc, Weak};

use async_spdk::{AppLocal, BdevInfo};

use crate::Error;
use crate::cache::{LiveCache, Seat};
use crate::volume::{LiveVolume, Move};
use crate::wait::until;

#[derive(Default)]
pub(crate) struct Registry {
    /// In the order of their creation.
    volumes: RefCell<Vec<Rc<LiveVolume>>>,
    /// The names of volumes that are being created.
    reserved: RefCell<HashSet<String>>,
    seats: RefCell<HashMap<String, Weak<Seat>>>,
    stopping: Cell<bool>,
}

pub(crate) fn registry() -> &'static Registry {
    static REGISTRY: AppLocal<Registry> = AppLocal::new(Registry::default);
    REGISTRY.get()
}

/// Reserves a volume's name, and makes a shutdown wait, while the volume is being created.
pub(crate) struct Reservation(String);

impl Drop for Reservation {
    fn drop(&mut self) {
        registry().reserved.borrow_mut().remove(&self.0);
    }
}

impl Registry {
    pub(crate) fn reserve(&self, name: &str) -> Result<Reservation, Error> {
        self.check_running()?;
        let in_use = BdevInfo::find(name).is_some() || self.find(name).is_ok();
        if in_use || !self.reserved.borrow_mut().insert(name.to_owned()) {
            return Err(Error::Taken { key: "name", value: name.to_owned() });
        }
        Ok(Reservation(name.to_owned()))
    }

    pub(crate) fn seat(&self, cache_bdev: &str) -> Rc<Seat> {
        let mut seats = self.seats.borrow_mut();
        seats.retain(|_, seat| seat.strong_count() > 0);
        seats.get(cache_bdev).and_then(Weak::upgrade).unwrap_or_else(|| {
            let seat = Rc::new(Seat::default());
            seats.insert(cache_bdev.to_owned(), Rc::downgrade(&seat));
            seat
        })
    }

    /// Lets a bdev that takes the name of a removed flash have a cache of its own. The old cache keeps its seat.
    pub(crate) fn free_name(&self, cache_bdev: &str) {
        self.seats.borrow_mut().remove(cache_bdev);
    }

    pub(crate) fn volumes(&self) -> Vec<Rc<LiveVolume>> {
        self.volumes.borrow().clone()
    }

    /// The cache's volumes, and the moves that keep it open.
    pub(crate) fn users_of(&self, cache: &Rc<LiveCache>) -> usize {
        self.volumes.borrow().iter().filter(|volume| Rc::ptr_eq(&volume.cache(), cache)).count()
            + cache.visitors.get()
    }

    pub(crate) fn find(&self, name: &str) -> Result<Rc<LiveVolume>, Error> {
        let found = self.volumes.borrow().iter().find(|volume| volume.name() == name).cloned();
        found.ok_or_else(|| Error::NoVolume(name.to_owned()))
    }

    pub(crate) fn add(&self, volume: Rc<LiveVolume>) {
        self.volumes.borrow_mut().push(volume);
    }

    pub(crate) fn remove(&self, volume: &Rc<LiveVolume>) {
        self.volumes.borrow_mut().retain(|other| !Rc::ptr_eq(other, volume));
    }

    pub(crate) fn check_running(&self) -> Result<(), Error> {
        if self.stopping.get() { Err(Error::Stopping) } else { Ok(()) }
    }

    /// Refuses further changes, and waits for volumes that are being created, switched or torn down. The bdev layer's
    /// shutdown then finds each volume either fully registered or gone, and unregisters the former.
    pub(crate) async fn stop(&self) {
        self.stopping.set(true);
        let any_leaving = || {
            self.volumes
                .borrow()
                .iter()
                .any(|volume| volume.is_leaving() || volume.moving.get() == Move::Switching)
        };
        until(|| self.reserved.borrow().is_empty() && !any_leaving()).await;
    }
}
