//! What goes wrong with devices, paths and the state folder.

use std::rc::Rc;
use std::time::Duration;

use zcache_control::{RefusalKind, Storage};
use zcache_sim::device::{Crash, Halt};

use crate::file::Entry;
use crate::history::{History, failure};
use crate::world::{Space, Unit};

const SECOND_NODE: &str = "/second";

impl History {
    pub fn make_trouble(&mut self) -> Result<(), Halt> {
        let units = self.named_units();
        let unit = self.pick(&units).expect("the file has a volume");
        match self.rng.u8(..24) {
            0..=5 => self.pull(&unit),
            6..=8 => self.mend()?,
            9 | 10 => {
                self.world.count("hang");
                log::debug!("== {} hangs", unit.name());
                unit.hangs.set(true);
                unit.hangs_at_open.set(self.rng.u8(..4) == 0);
            }
            11 | 12 => {
                self.world.count("folder without room");
                self.world.folder.lock().space = if self.rng.bool() { Space::Full } else { Space::ReadOnly };
            }
            13..=15 => self.blink(&unit)?,
            16..=18 => self.swap_paths()?,
            19 => self.double_path()?,
            20 => self.reuse_path()?,
            21 => self.lose_flash()?,
            _ => self.restore_image()?,
        }
        Ok(())
    }

    /// The units that the file names.
    fn named_units(&self) -> Vec<Rc<Unit>> {
        let paths = self.file.entries.iter().flat_map(|entry| [&entry.path, self.file.flash_of(entry)]);
        let mirrors = self
            .file
            .entries
            .iter()
            .filter_map(|entry| Some(&*self.file.caches[self.file.mirror_of(entry)?].0));
        paths.chain(mirrors).filter_map(|path| self.world.unit_at(path)).collect()
    }

    fn named_flash(&mut self) -> Option<Rc<Unit>> {
        let flashes: Vec<_> = self.named_units().into_iter().filter(|unit| unit.ledger.is_none()).collect();
        self.pick(&flashes)
    }

    fn pull(&mut self, unit: &Unit) {
        self.world.count("removal");
        log::debug!("== {} goes", unit.name());
        unit.life.update(|life| life + 1);
        unit.is_away.set(true);
        unit.hangs.set(false);
        unit.users.set(0);
        unit.drive.lock().faults.removed = true;
        self.process.iter().for_each(|process| process.machine().notice_removals());
    }

    /// Brings every device back, perhaps without its unflushed writes, and gives the state folder room.
    pub fn mend(&mut self) -> Result<(), Halt> {
        log::debug!("== all is mended");
        self.world.folder.lock().space = Space::Enough;
        for unit in self.world.units() {
            unit.hangs.set(false);
            if unit.is_away.get() {
                let has_ended = || unit.requests.get() == 0;
                self.process
                    .iter()
                    .try_for_each(|process| process.executor.run_until("a request", has_ended))?;
                let mut drive = unit.drive.lock();
                drive.crash(if self.rng.bool() { Crash::PowerLoss } else { Crash::Kill });
                drive.faults.removed = false;
                unit.is_away.set(false);
            }
        }
        self.process.iter().for_each(|process| process.machine().kernel.ring());
        Ok(())
    }

    /// A device goes for a moment, perhaps while volumes move.
    fn blink(&mut self, unit: &Unit) -> Result<(), Halt> {
        if let Some(process) = self.process.clone().filter(|_| self.rng.bool()) {
            self.change_flash(self.file.entries[0].cache);
            drop(self.apply(false)?);
            process.wait(Duration::from_micros(self.rng.u64(..60_000)), || false)?;
        } else if let Some(process) = self.process.clone().filter(|_| self.rng.bool()) {
            if let Some(front) = self.pick(&process.fronts()).filter(|front| !front.has_host.replace(true)) {
                let warming = process.executor.spawn(0, front.warm());
                process.wait(Duration::from_secs(20), || warming.is_done())?;
            }
            if unit.ledger.is_some() {
                self.use_volumes()?;
            } else {
                self.world.folder.lock().space = Space::ReadOnly;
            }
        }
        self.pull(unit);
        self.use_volumes()?;
        self.mend()?;
        self.pause()
    }

    /// Two devices have each other's paths for a while.
    fn swap_paths(&mut self) -> Result<(), Halt> {
        self.settle()?;
        self.use_volumes()?;
        let units = self.named_units();
        let (Some(one), Some(other)) = (self.pick(&units), self.pick(&units)) else { return Ok(()) };
        self.world.count("swap");
        self.world.swap(&one, &other);
        match self.rng.u8(..6) {
            0 => drop(self.apply(true)?),
            1 => self.blink_together(&one, &other)?,
            _ => self.restart()?,
        }
        self.use_volumes()?;
        self.stop()?;
        self.world.swap(&one, &other);
        self.settle()
    }

    fn blink_together(&mut self, one: &Unit, other: &Unit) -> Result<(), Halt> {
        self.pull(one);
        self.pull(other);
        self.mend()?;
        self.pause()
    }

    /// A reload names a device that is in use by its second node.
    fn double_path(&mut self) -> Result<(), Halt> {
        self.settle()?;
        let (units, before) = (self.named_units(), self.file.clone());
        let (Some(unit), Some(disk)) = (self.pick(&units), self.unused_disk()) else { return Ok(()) };
        self.world.count("second node");
        self.world.plug(SECOND_NODE, &unit, true);
        self.add(disk);
        let entry = self.file.entries.last_mut().expect("it was added");
        if unit.ledger.is_some() {
            entry.path = SECOND_NODE.to_owned();
        } else {
            entry.cache = self.file.caches.len();
            self.file
                .caches
                .push((SECOND_NODE.to_owned(), if self.rng.bool() { vec!["format"] } else { Vec::new() }));
        }
        let outcome = self.apply(true)?;
        self.file = before;
        if outcome.is_ok() { failure("a reload has accepted a second node") } else { Ok(()) }
    }

    /// A path comes to lead to another disk, and the operator gives it to a new volume.
    fn reuse_path(&mut self) -> Result<(), Halt> {
        self.settle()?;
        let Some(disk) = self.unused_disk() else { return Ok(()) };
        self.world.count("reused path");
        let old = self.file.entries.remove(0);
        self.world.swap(&self.disks[old.disk], &self.disks[disk]);
        self.add(disk);
        self.file.remove_keys();
        self.settle()
    }

    /// A flash dies, and the operator puts a new one in its place and gives up what it held.
    fn lose_flash(&mut self) -> Result<(), Halt> {
        self.file.remove_keys();
        self.settle()?;
        let Some(flash) = self.named_flash().filter(|_| self.left_out().is_empty()) else { return Ok(()) };
        self.world.count("dead flash");
        self.pull(&flash);
        if self.file.entries.iter().any(|entry| entry.has_mirror) && self.rng.bool() {
            self.use_volumes()?;
        }
        self.kill();
        let (path, name) = (self.world.path_of(&flash), format!("spare{}", self.rng.u32(..)));
        self.world.plug(&path, &Unit::flash(&name, self.rng.u64(..), Storage::Lasting), false);
        if let Err(refusal) = self.apply(true)? {
            if refusal.kind != RefusalKind::DirtyElsewhere {
                return failure(format_args!("a new flash is refused for another reason: {refusal}"));
            }
            let file = self.file.clone();
            let has_no_other =
                |entry: &&mut Entry| file.flash_of(entry) == path && file.mirror_of(entry).is_none();
            for entry in self.file.entries.iter_mut().filter(has_no_other) {
                entry.keys.push("abandon_dirty");
                self.disks[entry.disk].ledger().give_up();
            }
        }
        self.settle()
    }

    /// A flash comes back as an image from before the last start. If that is refused, the flash itself returns.
    fn restore_image(&mut self) -> Result<(), Halt> {
        self.file.remove_keys();
        self.settle()?;
        self.use_volumes()?;
        let Some(flash) = self.named_flash() else { return Ok(()) };
        self.world.count("older image");
        self.stop()?;
        let image = flash.drive.lock().clone();
        self.settle()?;
        self.use_volumes()?;
        self.stop()?;
        let (changes, current) = (image.traffic.changes, std::mem::replace(&mut *flash.drive.lock(), image));
        drop(self.apply(true)?);
        if flash.drive.lock().traffic.changes == changes {
            self.stop()?;
            *flash.drive.lock() = current;
        }
        self.settle()
    }
}
