//! What outlasts the process: the drives, the paths that lead to them, and the state folder.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use zcache_control::{Folder, Location, Medium, Storage};
use zcache_sim::device::{Latency, Shape, SharedDrive};

use crate::Tally;
use crate::ledger::Ledger;

/// A disk is as large as a flash, so that one can be mistaken for the other.
const ZONES: u64 = 16;
const ZONE_BYTES: u64 = 64 << 10;

/// A flash or a disk.
pub struct Unit {
    pub drive: SharedDrive,
    pub medium: Medium,
    /// What hosts have written to it. Only a disk has one.
    pub ledger: Option<Ledger>,
    /// It rises when the unit goes, which ends its bdevs.
    pub life: Cell<u32>,
    pub is_away: Cell<bool>,
    /// Its requests wait, and sometimes so does whoever opens it.
    pub hangs: Cell<bool>,
    pub hangs_at_open: Cell<bool>,
    /// A format has begun, and not ended.
    pub is_half_erased: Cell<bool>,
    pub requests: Cell<usize>,
    /// The caches that run on it, or the volumes that are served from it.
    pub users: Cell<usize>,
}

impl Unit {
    fn new(name: &str, shape: Shape, seed: u64, storage: Storage) -> Self {
        let (identity, location) = (format!("wwid {name}"), Location { root: name.to_owned(), bytes: 0..1 });
        Self {
            drive: SharedDrive::new(name, shape, seed),
            medium: Medium { former_identity: identity.clone(), identity, location, storage },
            ledger: None,
            life: Cell::new(0),
            is_away: Cell::new(false),
            hangs: Cell::new(false),
            hangs_at_open: Cell::new(false),
            is_half_erased: Cell::new(false),
            requests: Cell::new(0),
            users: Cell::new(0),
        }
    }

    pub fn flash(name: &str, seed: u64, storage: Storage) -> Rc<Self> {
        Rc::new(Self::new(name, Shape::ssd(ZONES * ZONE_BYTES), seed, storage))
    }

    /// Earlier releases took all disks that `are_alike` for one.
    pub fn disk(number: u8, seed: u64, are_alike: bool) -> Rc<Self> {
        let latency = Latency { mean_ns: 300_000, write_kib_ns: 0 };
        let shape = Shape { latency, ..Shape::disk(4096, ZONES * ZONE_BYTES) };
        let mut this = Self::new(&format!("disk{number}"), shape, seed, Storage::Lasting);
        this.ledger = Some(Ledger::new(number, &this.drive));
        if are_alike {
            this.medium.former_identity = "file inode 12 born 1".to_owned();
        }
        Rc::new(this)
    }

    pub fn name(&self) -> &str {
        self.drive.name()
    }

    pub fn ledger(&self) -> &Ledger {
        self.ledger.as_ref().expect("it is a disk")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Space {
    #[default]
    Enough,
    Full,
    ReadOnly,
}

#[derive(Default)]
pub struct Files {
    /// Each with the number of the write that made it.
    texts: BTreeMap<String, (String, u64)>,
    writes: u64,
    pub space: Space,
    /// The process is to be killed after so many more changes, and makes no further one.
    pub changes_left: Option<u32>,
}

/// The state folder. Clones share it.
#[derive(Clone, Default)]
pub struct StateFolder(Arc<Mutex<Files>>);

impl StateFolder {
    pub fn lock(&self) -> MutexGuard<'_, Files> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, needs_room: bool) -> io::Result<MutexGuard<'_, Files>> {
        let mut files = self.lock();
        match (files.space, files.changes_left) {
            (Space::ReadOnly, _) | (_, Some(0)) => return Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            (Space::Full, _) if needs_room => return Err(io::ErrorKind::StorageFull.into()),
            (_, left) => (files.changes_left, files.writes) = (left.map(|left| left - 1), files.writes + 1),
        }
        Ok(files)
    }
}

impl Folder for StateFolder {
    fn path(&self) -> String {
        "state".to_owned()
    }

    fn list(&self, is_meant: fn(&str) -> bool) -> io::Result<Vec<(String, u64)>> {
        Ok(self
            .lock()
            .texts
            .iter()
            .filter(|(file, _)| is_meant(file))
            .map(|(file, (_, write))| (file.clone(), *write))
            .collect())
    }

    fn read(&self, file: &str) -> io::Result<Option<String>> {
        Ok(self.lock().texts.get(file).map(|(text, _)| text.clone()))
    }

    fn replace(&mut self, file: &str, text: &str) -> io::Result<()> {
        let files = &mut *self.change(true)?;
        files.texts.insert(file.to_owned(), (text.to_owned(), files.writes));
        Ok(())
    }

    fn remove(&mut self, file: &str) -> io::Result<()> {
        self.change(false).map(|mut files| drop(files.texts.remove(file)))
    }
}

/// Where a path leads. A unit can have a second node, as a file can have two loop devices.
#[derive(Clone)]
pub struct Node {
    pub unit: Rc<Unit>,
    pub is_second: bool,
}

#[derive(Default)]
pub struct World {
    pub paths: RefCell<BTreeMap<String, Node>>,
    pub folder: StateFolder,
    pub tally: RefCell<Tally>,
}

impl World {
    pub fn count(&self, event: &str) {
        log::debug!("== {event}");
        *self.tally.borrow_mut().entry(event.to_owned()).or_default() += 1;
    }

    pub fn plug(&self, path: &str, unit: &Rc<Unit>, is_second: bool) {
        self.paths.borrow_mut().insert(path.to_owned(), Node { unit: Rc::clone(unit), is_second });
    }

    pub fn unit_at(&self, path: &str) -> Option<Rc<Unit>> {
        self.paths.borrow().get(path).map(|node| Rc::clone(&node.unit))
    }

    pub fn path_of(&self, unit: &Rc<Unit>) -> String {
        let paths = self.paths.borrow();
        let found = paths.iter().find(|(_, node)| Rc::ptr_eq(&node.unit, unit) && !node.is_second);
        found.expect("every unit has a path").0.clone()
    }

    pub fn swap(&self, one: &Rc<Unit>, other: &Rc<Unit>) {
        let (first, second) = (self.path_of(one), self.path_of(other));
        log::debug!("== {first} and {second} swap");
        self.plug(&first, other, false);
        self.plug(&second, one, false);
    }

    pub fn units(&self) -> Vec<Rc<Unit>> {
        self.paths
            .borrow()
            .values()
            .filter(|node| !node.is_second)
            .map(|node| Rc::clone(&node.unit))
            .collect()
    }
}
