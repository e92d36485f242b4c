//! One record for each disk says where its current data may be: which cache had it last, how to reach that cache's
//! flash, whether the flash may hold dirty data, and which flashes have missed writes to the disk.
//!
//! A record is written before the action that needs it, and a failure to write it stops that action.
//!
//! Earlier releases spread this over `.disk`, `.home` and `.outrun` files. Those are read where they lie, and
//! removed once the record has taken their place.

mod files;
mod record;
mod testament;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Deserialize;
use uuid::Uuid;
use zcache_engine::{Holder, Standby};

pub(crate) use self::files::Files;
pub use self::files::Folder;
use self::record::{EXTENSION, StandbyCache, VERSION};
pub(crate) use self::record::{Home, Record, Tenant};
pub use self::testament::Testament;
use self::view::files_of;
pub(crate) use self::view::{Filed, View};
use crate::identity::{DiskFacts, Medium, Storage};
use crate::planted::Bug;
use crate::refusal::{Refusal, RefusalKind};

const LOOSE_NOTE: &str = ".outrun";
/// A flash needs two notes at most. Those of earlier flashes only spare the operator a refusal.
const MOST_NOTES: usize = 16;

/// A disk that is attached to a cache, or about to be.
#[derive(Clone)]
pub(crate) struct Tenancy {
    pub disk: DiskFacts,
    pub volume: Tenant,
    pub flash: Medium,
    pub cache_id: u64,
    pub epoch: u64,
    pub home: Option<Home>,
    pub other: OtherFlash,
}

/// The second flash of a volume.
#[derive(Clone)]
pub(crate) enum OtherFlash {
    Unwanted,
    Away,
    /// With its identity.
    There(String),
}

/// The `.home` file of an earlier release: the flash that a volume was on, and during a move the next.
#[derive(Default, Deserialize)]
pub(crate) struct FormerHomes {
    pub flashes: Vec<Home>,
}

impl FormerHomes {
    pub fn file(volume: &str, disk_address: &str) -> String {
        Files::name(&format!("{volume}\0{disk_address}"), "home")
    }
}

/// The state folder, as the control plane and the engine use it.
pub struct Records {
    pub(crate) files: Files,
    /// It differs in each run of the process.
    run: String,
    view: Arc<View>,
    /// For each file in the view, the number that its listing had when it was read.
    listed: BTreeMap<String, u64>,
    /// The records of disks in memory, which do not outlast the process either.
    unfiled: BTreeSet<String>,
    /// By the identities of the flash and of the disk.
    tenancies: BTreeMap<(String, String), Tenancy>,
    /// What each file said before this process gave its disk to the present flash.
    originals: BTreeMap<String, Option<Record>>,
    /// What this process has written to each file last, or else has tried to.
    written: BTreeMap<String, Record>,
}

impl Records {
    /// `run` must differ in each run of the process.
    pub fn new(folder: Box<dyn Folder>, run: String) -> Self {
        Self {
            view: Arc::new(View { folder: folder.path(), ..View::default() }),
            files: Files::new(folder),
            run,
            listed: BTreeMap::new(),
            unfiled: BTreeSet::new(),
            tenancies: BTreeMap::new(),
            originals: BTreeMap::new(),
            written: BTreeMap::new(),
        }
    }

    /// The records as they are now.
    pub(crate) fn view(&mut self) -> Result<Arc<View>, Refusal> {
        let is_meant = |file: &str| file.ends_with(EXTENSION) || file.ends_with(LOOSE_NOTE);
        let listing = BTreeMap::from_iter(self.files.folder.list(is_meant).map_err(|cause| {
            RefusalKind::StateFolder.because(format_args!("cannot list {}: {cause}", self.view.folder))
        })?);
        if listing != self.listed || self.view.records.values().any(Result::is_err) {
            let view = Arc::make_mut(&mut self.view);
            view.loose_notes =
                listing.keys().filter_map(|file| file.strip_suffix(LOOSE_NOTE)?.parse().ok()).collect();
            view.records.retain(|file, record| {
                self.unfiled.contains(file) || record.is_ok() && listing.get(file) == self.listed.get(file)
            });
            for file in listing.keys().filter(|file| file.ends_with(EXTENSION)) {
                if !view.records.contains_key(file)
                    && let Some(text) = self.files.folder.read(file).transpose()
                {
                    let mut record =
                        text.map_err(|cause| cause.to_string()).and_then(|it| Record::parse(&it));
                    if let Ok(record) = &mut record {
                        record.may_be_dirty &= record.flash_run.as_ref().is_none_or(|run| *run == self.run);
                    }
                    view.records.insert(file.clone(), record.map(Arc::new));
                }
            }
            self.listed = listing;
        }
        Ok(Arc::clone(&self.view))
    }

    fn store(&mut self, file: &str, record: Record) -> Result<(), Refusal> {
        let (record, view) = (Record { version: VERSION, ..record }, Arc::make_mut(&mut self.view));
        if self.unfiled.contains(file) {
            view.records.insert(file.to_owned(), Ok(Arc::new(record)));
            return Ok(());
        }
        view.records.remove(file);
        self.listed.remove(file);
        self.files.store(file, &record)?;
        self.written.insert(file.to_owned(), record);
        Ok(())
    }

    /// Writes the records of disks that are in use, if they are missing. A failure shows as the folder's
    /// trouble.
    pub(crate) fn restore(&mut self, disks: &[DiskFacts]) {
        for [file, _] in disks.iter().map(|disk| files_of(&disk.medium, disk.disk_id.as_deref())) {
            if !self.unfiled.contains(&file)
                && matches!(self.files.folder.read(&file), Ok(None))
                && let Some(record) = self.written.get(&file).cloned()
                && self.store(&file, record).is_ok()
            {
                log::warn!(
                    "{} was missing while its disk is served, and is written now",
                    self.view.path(&file)
                );
            }
        }
    }

    /// Changes the records that `pick` finds.
    pub(crate) fn update(
        &mut self,
        pick: impl Fn(Filed) -> bool,
        change: impl Fn(&mut Record),
    ) -> Result<(), Refusal> {
        for Filed { file, record } in self.view()?.all().filter(|&it| pick(it)) {
            let mut changed = record.clone();
            change(&mut changed);
            if changed != *record {
                self.store(file, changed)?;
            }
        }
        Ok(())
    }

    /// Says what is behind the identity by which the engine asks for a disk. Call it before the attach.
    pub(crate) fn introduce(&mut self, tenancy: Tenancy) {
        if tenancy.disk.medium.storage != Storage::Lasting {
            let [file, _] = files_of(&tenancy.disk.medium, tenancy.disk.disk_id.as_deref());
            self.unfiled.insert(file);
        }
        self.tenancies.insert((tenancy.flash.identity.clone(), tenancy.disk.identity()), tenancy);
    }

    fn tenancy(&self, disk: &str, flash: &Medium) -> Option<&Tenancy> {
        self.tenancies.get(&(flash.identity.clone(), disk.to_owned()))
    }

    /// The name of the file that has a disk's record now, and that record.
    fn find(&mut self, disk: &str, flash: &Medium) -> Result<Option<(String, Record)>, Refusal> {
        let view = self.view()?;
        let found = match self.tenancy(disk, flash) {
            Some(tenancy) => view.of_disk(&tenancy.disk)?,
            None => view.of_absent(disk, flash)?,
        };
        Ok(found.map(|it| (it.file.to_owned(), it.record.clone())))
    }

    /// Applies `change` to the record of a disk of the cache on `flash`. If the disk is attached, the record is made
    /// or brought up to this version first.
    fn write(&mut self, disk: &str, flash: &Medium, change: impl FnOnce(&mut Record)) -> Result<(), Refusal> {
        let found = self.find(disk, flash)?;
        let Some(Tenancy { disk, volume, flash, cache_id, epoch, home, other }) =
            self.tenancy(disk, flash).cloned()
        else {
            let Some((file, mut record)) = found else { return Ok(()) };
            change(&mut record);
            return self.store(&file, record);
        };
        let ([file, _], (old_file, old)) = (files_of(&disk.medium, disk.disk_id.as_deref()), found.unzip());
        let mut record = old.clone().unwrap_or(Record { cache_id, ..Record::default() });
        change(&mut record);
        (record.disk, record.medium) = (disk.identity(), Some(disk.medium.name().to_owned()));
        if record.cache_id == cache_id {
            (record.volume, record.is_detached, record.epoch, record.home) =
                (Some(volume), false, epoch, home);
            record.flash_run = (flash.storage != Storage::Lasting).then(|| self.run.clone());
            let last = std::mem::replace(&mut record.flash, flash.identity);
            record.is_inherited &= record.standby.is_none() && !matches!(other, OtherFlash::Unwanted);
            match other {
                OtherFlash::Unwanted => record.other_flashes.clear(),
                OtherFlash::Away => record.other_flashes.extend(Some(last).filter(|it| !it.is_empty())),
                OtherFlash::There(identity) => record.other_flashes = [identity].into(),
            }
            record.other_flashes.remove(&record.flash);
        }
        if old.as_ref().is_none_or(|old| old.flash != record.flash) || !self.originals.contains_key(&file) {
            self.originals.insert(file.clone(), old.clone());
        }
        if old.is_none() && !record.may_be_dirty {
            // The disk is served even if this fails, and must then get its record once the folder has room.
            self.written.entry(file.clone()).or_insert_with(|| Record { version: VERSION, ..record.clone() });
        }
        // Under an earlier release, another file may have had the same identity, and so the same record.
        let was_its_own = old.is_some_and(|old| old.volume.is_none() || old.volume == record.volume);
        self.store(&file, record)?;
        if let Some(old_file) = old_file.filter(|old_file| *old_file != file && was_its_own) {
            // The new file is found first, so one that stays does no harm.
            let _ = self.files.remove(&old_file);
        }
        Ok(())
    }

    /// For [`zcache_engine::Platform::read_holder`] of the cache on `flash`.
    pub fn holder(&mut self, disk: &str, flash: &Medium) -> Result<Option<Holder>, Refusal> {
        let found = self.find(disk, flash)?;
        Ok(found.map(|(_, record)| record.holder()))
    }

    /// For [`zcache_engine::Platform::write_holder`].
    pub fn set_holder(&mut self, disk: &str, flash: &Medium, holder: Holder) -> Result<(), Refusal> {
        self.write(disk, flash, |it| {
            it.standby.take_if(|_| it.cache_id != holder.cache_id);
            (it.cache_id, it.may_be_dirty) = (holder.cache_id, holder.may_be_dirty);
        })
    }

    /// For [`zcache_engine::Platform::read_standby`].
    pub fn standby(&mut self, disk: &str, flash: &Medium) -> Result<Option<Standby>, Refusal> {
        Ok(self.find(disk, flash)?.and_then(|(_, record)| record.standby()))
    }

    /// For [`zcache_engine::Platform::write_standby`].
    pub fn set_standby(
        &mut self,
        disk: &str,
        flash: &Medium,
        holder: Holder,
        standby: Option<Standby>,
    ) -> Result<(), Refusal> {
        let standby = standby.map(|Standby { cache_id, epoch, .. }| StandbyCache { cache_id, epoch });
        self.write(disk, flash, |it| {
            (it.cache_id, it.may_be_dirty, it.standby) = (holder.cache_id, holder.may_be_dirty, standby);
        })
    }

    /// For [`zcache_engine::Platform::set_stale_note`].
    pub fn set_note(&mut self, disk: &str, flash: &Medium, note: Uuid) -> Result<(), Refusal> {
        let written = self.write(disk, flash, |Record { stale_notes: notes, .. }| {
            notes.retain(|&other| other != note);
            notes.push(note);
            notes.drain(..notes.len().saturating_sub(MOST_NOTES));
        });
        if Bug::IgnoreLostNote.is_planted() { Ok(()) } else { written }
    }

    /// Clears a note that no flash has on record any more, so a failure does no harm.
    pub fn clear_note(&mut self, note: Uuid) {
        let _ = self.update(|_| true, |record| record.stale_notes.retain(|&other| other != note));
        let _ = self.files.remove(&format!("{note}{LOOSE_NOTE}"));
    }

    /// Records that another target has had a disk. `heir` is the cache that has its dirty data, with that cache's
    /// flash. Whatever any other cache has of the disk is out of date.
    pub fn inherit(
        &mut self,
        disk: &Medium,
        may_be_dirty: bool,
        heir: Option<(u64, &Medium)>,
    ) -> Result<(), Refusal> {
        let ([file, _], view) = (files_of(disk, None), self.view()?);
        let first = || Record { disk: disk.name().to_owned(), ..Record::default() };
        let mut record = view.of(disk, None)?.map_or_else(first, |it| it.record.clone());
        let flash = heir.map_or("on another machine", |(_, flash)| &flash.identity).to_owned();
        record.other_flashes.extend(Some(record.flash.clone()).filter(|it| !it.is_empty() && *it != flash));
        let (cache_id, medium) = (heir.map_or(0, |(id, _)| id), Some(disk.name().to_owned()));
        record.is_inherited = heir.is_some() || !may_be_dirty;
        (record.epoch, record.home, record.flash_run, record.standby) = (0, None, None, None);
        self.store(&file, Record { cache_id, medium, flash, may_be_dirty, ..record })
    }

    /// Undoes this process's changes to the records that involve a device which no host has written.
    pub fn take_back(&mut self, medium: &Medium) -> Result<(), Refusal> {
        let view = self.view()?;
        for Filed { file, .. } in view.as_disk(medium).chain(view.as_flash(medium)) {
            match self.originals.remove(file) {
                Some(Some(original)) => self.store(file, original)?,
                Some(None) => self.files.remove(file)?,
                None => {}
            }
        }
        Ok(())
    }

    /// The keys of the flashes, as config files gave them, that a volume was on while its disk had this address.
    pub fn earlier_flashes(
        &mut self,
        volume: &str,
        disk: &Medium,
        disk_id: Option<&str>,
        address: &str,
    ) -> Vec<serde_json::Value> {
        let former: FormerHomes =
            self.files.load(&FormerHomes::file(volume, address)).ok().flatten().unwrap_or_default();
        let home = self.view().ok().and_then(|view| view.of(disk, disk_id).ok()??.record.home.clone());
        home.into_iter().chain(former.flashes).map(|home| home.flash).collect()
    }

    /// Reads the file of this kind for `key`. It is for what an export keeps in the folder.
    pub fn load<T: serde::de::DeserializeOwned>(&self, key: &str, kind: &str) -> Result<Option<T>, Refusal> {
        self.files.load(&Files::name(key, kind))
    }

    /// Writes such a file.
    pub fn save(&mut self, key: &str, kind: &str, value: &impl serde::Serialize) -> Result<(), Refusal> {
        self.files.store(&Files::name(key, kind), value)
    }
}
