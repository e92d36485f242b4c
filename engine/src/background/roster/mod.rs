//! Which volumes a cache has: those that are attached, and the records of all of them.
//!
//! It does no I/O. `volumes` changes it, and the other parts of the keeper look things up in it.

mod attached;
mod catalog;
mod costs;
mod guarantees;

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

pub(super) use attached::{Attached, Departure, Signals};
use catalog::Catalog;
pub(super) use guarantees::Guarantee;

use crate::basics::address::VolumeId;
use crate::device::format::frame::Fact;
use crate::device::pairing::Standing;
use crate::device::platform::Platform;
use crate::recovery::Recorded;
use crate::tables::cache::Cache;
use crate::tables::volume::Volume;

/// What a write of the journal holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Portion {
    /// What has changed since the last write.
    Changes,
    /// Everything, for a checkpoint.
    All,
}

pub(super) struct Roster<P: Platform> {
    cache: Arc<Cache>,
    catalog: RefCell<Catalog>,
    attached: RefCell<BTreeMap<VolumeId, Rc<Attached<P>>>>,
    /// The number of miss cost levels in use. With fewer than two, costs are ignored.
    cost_levels: Cell<usize>,
}

impl<P: Platform> Roster<P> {
    pub fn new(cache: Arc<Cache>, recorded: BTreeMap<VolumeId, Recorded>, seed: u64) -> Rc<Self> {
        let catalog = RefCell::new(Catalog::new(recorded, seed));
        Rc::new(Self { cache, catalog, attached: RefCell::default(), cost_levels: Cell::new(1) })
    }

    pub fn catalog(&self) -> Ref<'_, Catalog> {
        self.catalog.borrow()
    }

    pub fn catalog_mut(&self) -> RefMut<'_, Catalog> {
        self.catalog.borrow_mut()
    }

    /// A snapshot of the attached volumes, which a task can iterate over across an `await`.
    pub fn volumes(&self) -> Vec<Rc<Attached<P>>> {
        self.attached.borrow().values().cloned().collect()
    }

    pub fn for_each(&self, visit: impl FnMut(&Attached<P>)) {
        self.attached.borrow().values().map(Rc::as_ref).for_each(visit);
    }

    pub fn get(&self, id: VolumeId) -> Option<Rc<Attached<P>>> {
        self.attached.borrow().get(&id).cloned()
    }

    pub fn is_attached(&self, id: VolumeId) -> bool {
        self.attached.borrow().contains_key(&id)
    }

    /// The attachment that this `Volume` object belongs to, unless it is being detached or already is. A
    /// later attachment with the same volume number does not match.
    pub fn find(&self, volume: &Volume) -> Option<Rc<Attached<P>>> {
        self.get(volume.id)
            .filter(|attached| std::ptr::eq(attached.volume(), volume) && !attached.is_leaving())
    }

    /// What the cache has of the volume with this number.
    pub fn standing(&self, id: Option<VolumeId>) -> Standing {
        let (catalog, nothing) = (self.catalog(), Standing::new(self.cache.id));
        let of = |id| Some(nothing.with(self.cache.volume_count(id).dirty, catalog.get(id)?.pairing));
        id.and_then(of).unwrap_or(nothing)
    }

    pub fn insert(&self, attached: Rc<Attached<P>>) {
        let before = self.attached.borrow_mut().insert(attached.volume().id, attached);
        assert!(before.is_none(), "two disks were attached to one volume");
    }

    pub fn remove(&self, id: VolumeId) {
        self.attached.borrow_mut().remove(&id);
    }

    /// The facts about volumes for the next write of the journal.
    pub fn take_facts(&self, portion: Portion) -> Vec<Fact> {
        let mut catalog = self.catalog_mut();
        self.for_each(|attached| {
            if let Some(superblocks) = attached.volume().take_changed_superblocks() {
                catalog.set_superblocks(attached.volume().id, superblocks);
            }
        });
        catalog.take_facts(portion)
    }
}
