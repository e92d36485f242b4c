//! One machine's history: the operator's edits, starts and reloads, and the check at the end that all data is there.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;
use zcache_control::options::fields;
use zcache_control::{Refusal, RefusalKind, Reloaded, Storage};
use zcache_engine::{BLOCK_BYTES, Mode};
use zcache_sim::device::{Crash, Halt};

use crate::Tally;
use crate::file::{Entry, File};
use crate::ledger::offset_of;
use crate::outside::MEMORY;
use crate::process::Process;
use crate::world::{Unit, World};

const DISKS: u8 = 3;
const FLASHES: usize = 3;
/// The files of the seeds from this one on give most volumes a mirror.
pub const FIRST_MIRRORED_SEED: u64 = 1_000_000_000_000;
const MODES: [Mode; 7] = [
    Mode::WriteBack,
    Mode::WriteBack,
    Mode::WriteBack,
    Mode::WriteThrough,
    Mode::WriteThrough,
    Mode::WriteOnly,
    Mode::WriteAround,
];

pub struct History {
    pub rng: Rng,
    pub world: Rc<World>,
    pub disks: Vec<Rc<Unit>>,
    pub file: File,
    /// The latest entry of each disk that was ever in the file.
    entries: Vec<Option<Entry>>,
    pub process: Option<Rc<Process>>,
    /// The next process is killed after so many steps.
    doom: Option<u64>,
    /// A call goes on once its device answers, and may then undo what a reload has found to be in order.
    has_open_call: bool,
    has_mirrors: bool,
    names: u32,
}

pub fn failure<T>(cause: impl ToString) -> Result<T, Halt> {
    Err(Halt::Failed(cause.to_string()))
}

impl History {
    pub fn new(seed: u64) -> Self {
        let (mut rng, world) = (Rng::with_seed(seed), Rc::<World>::default());
        let are_alike = rng.u8(..4) == 0;
        let disks: Vec<_> = (0..DISKS).map(|number| Unit::disk(number, rng.u64(..), are_alike)).collect();
        let flashes =
            (0..FLASHES).map(|number| Unit::flash(&format!("flash{number}"), rng.u64(..), Storage::Lasting));
        for unit in disks.iter().cloned().chain(flashes) {
            world.plug(&format!("/{}", unit.name()), &unit, false);
        }
        let file = File {
            caches: vec![("/flash0".to_owned(), Vec::new()), ("/flash1".to_owned(), Vec::new())],
            entries: Vec::new(),
            has_disk_ids: rng.u8(..3) == 0,
            patience: Duration::from_secs(rng.u64(..2) * 15),
        };
        Self {
            rng,
            world,
            disks,
            file,
            entries: vec![None; DISKS.into()],
            process: None,
            doom: None,
            has_open_call: false,
            has_mirrors: seed >= FIRST_MIRRORED_SEED,
            names: 0,
        }
    }

    pub fn run(mut self) -> Result<Tally, String> {
        self.add(0);
        if self.rng.u8(..4) > 0 {
            self.add(1);
        }
        if self.rng.u8(..12) == 0 {
            self.file.caches[0].0 = MEMORY.to_owned();
        }
        if self.rng.u8(..3) == 0 {
            self.add_keys();
        }
        let outcome = self.live();
        self.process = None;
        outcome.map(|()| self.world.tally.take()).map_err(|halt| halt.to_string())
    }

    fn live(&mut self) -> Result<(), Halt> {
        self.settle()?;
        self.use_volumes()?;
        if self.file.caches[0].0 == MEMORY {
            self.call_and_go_on()?;
        }
        for _ in 0..self.rng.u8(1..6) {
            if self.rng.u8(..5) == 0 {
                self.plan_kill();
            }
            self.survive(Self::act)?;
            self.survive(Self::use_volumes)?;
        }
        self.finish()
    }

    fn act(&mut self) -> Result<(), Halt> {
        match self.rng.u8(..24) {
            0..=6 => self.edit_and_apply(),
            7..=9 => self.restart(),
            10 => self.call_and_go_on(),
            11 => {
                self.settle()?;
                self.add_keys();
                self.settle()
            }
            12 => self.pause(),
            _ => self.make_trouble(),
        }
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        self.rng.choice(choices).cloned()
    }

    fn plan_kill(&mut self) {
        if self.rng.u8(..4) == 0 {
            self.world.folder.lock().changes_left = Some(self.rng.u32(1..4));
        } else {
            let steps = self.rng.u64(..=[30, 300, 1500][self.rng.clone().usize(..3)]);
            match &self.process {
                Some(process) if self.rng.u8(..4) > 0 => process.executor.crash_after(steps),
                _ => self.doom = Some(steps),
            }
        }
    }

    /// Does `work`, which a kill may cut short.
    pub fn survive(&mut self, work: impl FnOnce(&mut Self) -> Result<(), Halt>) -> Result<(), Halt> {
        match work(self) {
            Err(Halt::Crashed) => self.kill(),
            outcome => outcome?,
        }
        Ok(())
    }

    pub fn spare_process(&mut self) {
        (self.doom, self.world.folder.lock().changes_left) = (None, None);
        self.process.iter().for_each(|process| process.executor.crash_after(u64::MAX));
    }

    pub fn kill(&mut self) {
        self.world.count("kill");
        self.end_process();
        self.world.folder.lock().changes_left = None;
        if self.rng.u8(..3) == 0 {
            log::debug!("== the power fails");
            self.world.units().iter().for_each(|unit| unit.drive.lock().crash(Crash::PowerLoss));
        }
    }

    fn end_process(&mut self) {
        self.process = None;
        for unit in self.world.units() {
            unit.requests.set(0);
            unit.users.set(0);
            unit.drive.lock().crash(Crash::Kill);
        }
    }

    pub fn stop(&mut self) -> Result<(), Halt> {
        self.process.iter().try_for_each(|process| process.stop())?;
        self.end_process();
        Ok(())
    }

    pub fn restart(&mut self) -> Result<(), Halt> {
        if self.rng.bool() {
            self.kill();
        }
        self.stop()?;
        self.apply(false).map(drop)
    }

    pub fn pause(&mut self) -> Result<(), Halt> {
        let duration = Duration::from_secs(self.pick(&[5, 5, 30]).unwrap_or_default());
        self.process.iter().try_for_each(|process| process.wait(duration, || false).map(drop))
    }

    /// Has a host work on each volume, and mostly waits for them.
    pub fn use_volumes(&mut self) -> Result<(), Halt> {
        let Some(process) = self.process.clone() else { return Ok(()) };
        let idle = process.fronts().into_iter().filter(|front| !front.has_host.replace(true));
        let hosts: Vec<_> =
            idle.map(|front| process.executor.spawn(0, front.work(self.rng.fork()))).collect();
        let patience =
            Duration::from_micros(if self.rng.u8(..4) == 0 { self.rng.u64(..9000) } else { 900_000 });
        process.wait(patience, || hosts.iter().all(|host| host.is_done())).map(drop)
    }

    pub fn new_name(&mut self) -> String {
        self.names += 1;
        format!("volume{}", self.names)
    }

    pub fn add(&mut self, disk: usize) {
        let known = self.entries[disk].as_ref().map(|entry| entry.name.clone());
        let name = known.unwrap_or_else(|| self.new_name());
        let is_free = |number: &u32| self.file.entries.iter().all(|entry| entry.number != *number);
        self.file.entries.push(Entry {
            name,
            disk,
            path: self.world.path_of(&self.disks[disk]),
            cache: usize::from(self.rng.u8(..4) == 0),
            mode: MODES[self.rng.usize(..MODES.len())],
            has_buffer: self.rng.u8(..5) == 0,
            has_mirror: self.has_mirrors && self.rng.u8(..5) > 0,
            number: (1..).find(is_free).unwrap_or_default(),
            keys: Vec::new(),
        });
    }

    fn add_keys(&mut self) {
        for (_, keys) in &mut self.file.caches {
            *keys = ["format", "salvage"].into_iter().filter(|_| self.rng.bool()).collect();
        }
        for entry in &mut self.file.entries {
            entry.keys = ["accept_disk", "abandon_dirty"].into_iter().filter(|_| self.rng.bool()).collect();
        }
    }

    /// The disks that have left the file.
    pub fn left_out(&self) -> Vec<usize> {
        let has_left = |disk: &usize| self.file.entries.iter().all(|entry| entry.disk != *disk);
        self.entries.iter().flatten().map(|entry| entry.disk).filter(has_left).collect()
    }

    pub fn unused_disk(&self) -> Option<usize> {
        (0..self.disks.len()).find(|&disk| self.file.entries.iter().all(|entry| entry.disk != disk))
    }

    /// Gives a cache a flash that the file does not name.
    pub fn change_flash(&mut self, cache: usize) {
        let paths = (0..FLASHES).map(|number| format!("/flash{number}"));
        let free = paths.into_iter().find(|path| self.file.caches.iter().all(|(used, _)| used != path));
        self.file.caches[cache].0 = free.filter(|_| self.rng.u8(..6) > 0).unwrap_or(MEMORY.to_owned());
    }

    fn edit(&mut self) {
        let (at, name) = (self.rng.usize(..self.file.entries.len()), self.new_name());
        match (self.rng.u8(..12), self.unused_disk()) {
            (0 | 1, Some(disk)) => self.add(disk),
            (0..=2, _) if self.file.entries.len() > 1 => drop(self.file.entries.remove(at)),
            (3, _) => (self.file.entries[at].name, self.file.entries[at].keys) = (name, Vec::new()),
            (4, _) => self.file.entries[at].mode = MODES[self.rng.usize(..MODES.len())],
            (5, _) => self.file.entries.iter_mut().for_each(|entry| entry.number = entry.number % 4 + 1),
            (8 | 9, _) if self.has_mirrors => self.file.entries[at].has_mirror ^= true,
            (6 | 7, _) => self.file.entries[at].cache ^= 1,
            _ => self.change_flash(self.file.entries[at].cache),
        }
        // A key that returns to the file is a new one.
        for (cache, (_, keys)) in self.file.caches.iter_mut().enumerate() {
            keys.retain(|_| self.file.entries.iter().any(|entry| entry.cache == cache));
        }
    }

    /// The operator takes an edit back if it is refused.
    pub fn edit_and_apply(&mut self) -> Result<(), Halt> {
        let before = self.file.clone();
        self.edit();
        if self.rng.u8(..4) == 0 {
            self.stop()?;
        }
        let waits = self.rng.bool();
        if self.apply(waits)?.is_err() {
            self.file = before;
            self.file.remove_keys();
        }
        Ok(())
    }

    fn call_and_go_on(&mut self) -> Result<(), Halt> {
        self.call()?;
        self.use_volumes()?;
        if self.rng.bool() { self.restart() } else { Ok(()) }
    }

    /// An RPC that changes a volume.
    fn call(&mut self) -> Result<(), Halt> {
        let (Some(process), Some(Entry { name, .. })) =
            (self.process.clone(), self.pick(&self.file.entries.clone()))
        else {
            return Ok(());
        };
        let (control, mode) =
            (Rc::clone(&process.control), self.pick(&MODES).filter(|_| self.rng.u8(..3) > 0));
        log::debug!("== a call for '{name}': {mode:?}");
        let call = async move {
            match mode {
                Some(mode) => control.set_options(&name, fields(&json!({"mode": mode}))).await,
                None => control.delete(&name, false).await,
            }
        };
        match process.run("a call", call)? {
            Ok(()) => self.world.count("call"),
            Err(refusal) => self.has_open_call |= refusal.kind == RefusalKind::Stalled,
        }
        Ok(())
    }

    /// Starts or reloads with the file. Returns its refusal, or what failed of it if the operator `waits` to hear that.
    pub fn apply(&mut self, waits: bool) -> Result<Result<Vec<Refusal>, Refusal>, Halt> {
        log::debug!(
            "== {} with {:?}",
            if self.process.is_some() { "a reload" } else { "a start" },
            self.file
        );
        self.file.entries.iter().for_each(|entry| self.entries[entry.disk] = Some(entry.clone()));
        let outcome = match self.process.clone() {
            Some(process) => self.reload(&process, waits)?,
            None => {
                let process =
                    Rc::clone(self.process.insert(Rc::new(Process::new(&self.world, &mut self.rng))));
                self.doom.take().into_iter().for_each(|steps| process.executor.crash_after(steps));
                let started = process.start(&self.file)?;
                drop(process);
                if started.is_err() {
                    self.stop()?;
                }
                started.map(|()| Vec::new())
            }
        };
        for refusal in outcome.as_deref().unwrap_or_else(std::slice::from_ref) {
            log::debug!("== {refusal}");
            self.world.count(&format!("refusal: {:?}", refusal.kind));
        }
        Ok(outcome)
    }

    fn reload(&mut self, process: &Process, waits: bool) -> Result<Result<Vec<Refusal>, Refusal>, Halt> {
        if self.rng.u8(..16) == 0 {
            drop(process.begin_reload(&self.file, true)?);
        }
        let strands = self.strands_data(process);
        let begun = match process.begin_reload(&self.file, false)? {
            Ok(begun) => begun,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if strands
            && self.strands_data(process)
            && begun.failures.iter().all(|it| it.kind != RefusalKind::NotCleaned)
        {
            return failure("a reload leaves dirty data on a flash, and does not say so");
        }
        let finishing = process.finish_reload(begun);
        let finished =
            if waits { process.executor.join("a reload", &finishing)? } else { Ok(Reloaded::default()) };
        Ok(finished.map(|reloaded| reloaded.failures))
    }

    /// Whether the file drops a flash that serves a volume, and has dirty data of another whose disk is away.
    fn strands_data(&self, process: &Process) -> bool {
        let (caches, fronts) = (process.machine().caches.0.borrow(), process.fronts());
        let is_away = |name: &String| {
            process.control.find(name).is_err()
                && self.file.entries.iter().any(|it| it.name == *name && self.disks[it.disk].is_away.get())
        };
        caches.iter().filter(|cache| !cache.flash.is_gone()).any(|cache| {
            let is_it = |unit: &Rc<Unit>| Rc::ptr_eq(unit, &cache.flash.unit);
            fronts.iter().filter_map(|front| front.flash()).any(|flash| Rc::ptr_eq(&flash, &cache.flash))
                && !self
                    .file
                    .entries
                    .iter()
                    .flat_map(|it| self.file.mirror_of(it).into_iter().chain([it.cache]))
                    .filter_map(|cache| self.world.unit_at(&self.file.caches[cache].0))
                    .any(|it| is_it(&it))
                && cache
                    .keeper
                    .absent_volumes()
                    .iter()
                    .any(|absent| absent.dirty_blocks > 0 && is_away(&absent.name))
        })
    }

    /// Whether exactly the file's volumes are exported, each from the devices that the operator means.
    fn is_as_wanted(&self) -> bool {
        let Some(process) = &self.process else { return false };
        let is_served = |entry: &Entry| {
            let (front, path) = (process.supervisor.export.at(entry.number)?, self.file.flash_of(entry));
            let flash = front.flash().filter(|flash| !flash.is_gone())?;
            let is_home = match self.world.unit_at(path) {
                Some(unit) => Rc::ptr_eq(&unit, &flash.unit),
                None => flash.unit.medium.storage != Storage::Lasting,
            };
            let has_disk = Rc::ptr_eq(&front.disk.unit, &self.disks[entry.disk]) && !front.disk.is_gone();
            let is_mirrored = process.control.find(&entry.name).ok()?.engine().mirror_stats().mirrored;
            let is_protected = is_mirrored == self.file.mirror_of(entry).is_some();
            (front.name == entry.name && has_disk && is_home && is_protected).then_some(())
        };
        process.fronts().len() == self.file.entries.len()
            && self.file.entries.iter().all(|it| is_served(it).is_some())
    }

    /// Ends all trouble. The file must then be served, once the operator has followed the advice of the refusals that
    /// are listed here. None of it gives up data that a host may ask for.
    pub fn settle(&mut self) -> Result<(), Halt> {
        self.spare_process();
        self.mend()?;
        if std::mem::take(&mut self.has_open_call) {
            self.pause()?;
        }
        let mut last = None;
        for _ in 0..8 {
            let refusals = self.apply(true)?.unwrap_or_else(|refusal| vec![refusal]);
            if refusals.is_empty() && self.is_as_wanted() {
                return Ok(());
            }
            let has_keys = self.file.entries.iter().any(|entry| !entry.keys.is_empty());
            // Data that is left on a flash may only follow from another refusal.
            match refusals.iter().map(|refusal| refusal.kind).find(|&kind| kind != RefusalKind::NotCleaned) {
                Some(RefusalKind::WouldErase) => {
                    self.file.caches.iter_mut().for_each(|(_, keys)| keys.clear())
                }
                Some(RefusalKind::DirtyElsewhere)
                    if refusals[0].message.contains("given for something else") =>
                {
                    let with_keys = self.file.clone();
                    self.file.remove_keys();
                    drop(self.apply(true)?);
                    self.file = with_keys;
                }
                Some(RefusalKind::Outdated) if has_keys => self.file.remove_keys(),
                Some(RefusalKind::Outdated) => {
                    self.file.entries.iter_mut().for_each(|it| it.keys.push("abandon_dirty"))
                }
                Some(RefusalKind::Damaged | RefusalKind::Foreign) => {
                    for (path, keys) in &mut self.file.caches {
                        let is_half_erased =
                            self.world.unit_at(path).is_some_and(|it| it.is_half_erased.get());
                        *keys = Vec::from_iter((is_half_erased && keys.is_empty()).then_some("format"));
                    }
                }
                Some(RefusalKind::Parameter) => {
                    self.file.entries.iter_mut().for_each(|it| it.mode = Mode::WriteThrough)
                }
                // The target may not have noticed yet that the trouble is over.
                _ => self.pause()?,
            }
            last = refusals.into_iter().next();
        }
        failure(format_args!("the file is not served, although nothing is wrong: {last:?}"))
    }

    /// Reads every disk that was ever served, through its volume and then directly.
    fn finish(&mut self) -> Result<(), Halt> {
        self.settle()?;
        if !self.left_out().is_empty() {
            self.left_out().into_iter().for_each(|disk| self.add(disk));
            self.settle()?;
        }
        let (process, mut seen) = (self.process.clone().expect("it has settled"), Vec::new());
        for front in process.fronts() {
            process.executor.run_until("a host", || !front.has_host.get())?;
            let (disk, name) = (Rc::clone(&front.disk.unit), front.name.clone());
            let read = async move { front.read().await };
            seen.push((
                disk,
                process.run("a read", read)?.map_or_else(|| failure(format!("'{name}' fails a read")), Ok)?,
            ));
        }
        self.file.entries.clear();
        self.settle()?;
        for (disk, data) in seen {
            let mut blocks =
                data.chunks(BLOCK_BYTES).enumerate().filter(|(block, _)| !disk.ledger().is_in_doubt(*block));
            if blocks.any(|(block, data)| disk.drive.lock().peek(offset_of(block), BLOCK_BYTES) != data) {
                return failure(format_args!("{} differs from its volume, after a detach", disk.name()));
            }
        }
        self.stop()
    }
}
