//! The records of which cache holds each disk: a small JSON file for each disk, in the state folder.
//!
//! The engine decides what they say and acts on them. Everything here blocks, so the module calls it on its
//! thread for blocking jobs. The record of an in-memory disk is kept only in memory, since such a disk does
//! not outlive the process.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::{fmt, fs, process};

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zcache_engine::{HandoverError, Holder};

use crate::medium::Medium;
use crate::state_folder::{self, folder, is_absence};

/// The UUID namespace from which the file names are derived. If it changed, existing records would no longer
/// be found by name.
const NAMESPACE: Uuid = uuid::uuid!("b3a4c1de-52f7-4b09-8f6e-0d9c7a21e5b4");
const EXTENSION: &str = "disk";

/// A random ID for this run of the process.
static RUN: LazyLock<String> =
    LazyLock::new(|| format!("{:016x}", RandomState::new().hash_one(process::id())));

#[derive(Clone, Serialize, Deserialize)]
struct Record {
    /// The disk's identity.
    disk: String,
    /// The cache's identity, in hexadecimal.
    cache_id: String,
    /// The identity of the cache's flash.
    flash: String,
    may_be_dirty: bool,
    /// For an in-memory flash, the ID of the run that created it. In any other run its dirty data is gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    flash_run: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    volume: Option<Tenant>,
}

/// The volume that a disk is served as.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Tenant {
    pub name: String,
    pub uuid: Uuid,
}

/// Where a disk's record is.
#[derive(Clone, PartialEq)]
enum Place {
    File(PathBuf),
    /// In this process, under the disk's identity.
    Memory(String),
}

#[derive(Default)]
struct Known {
    /// The record and the volume of each disk passed to [`introduce`], by the identities of the flash and the disk.
    places: BTreeMap<(String, String), (Place, Tenant)>,
    in_memory: BTreeMap<String, Record>,
    /// What each file held before this process gave its disk to the present flash.
    originals: BTreeMap<PathBuf, Option<Record>>,
}

fn known() -> MutexGuard<'static, Known> {
    static KNOWN: LazyLock<Mutex<Known>> = LazyLock::new(Mutex::default);
    KNOWN.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Place {
    /// Where the record of `disk` belongs. A user's `disk_id` need be unique only within its cache, so the
    /// file name also depends on the medium's own identity, if that is stable across restarts.
    fn of(disk: &str, medium: Option<&Medium>) -> Self {
        let name = match medium {
            Some(medium) if medium.is_volatile => return Self::Memory(disk.to_owned()),
            Some(medium) if medium.identity != disk && medium.has_lasting_identity() => {
                format!("{disk}\0{}", medium.identity)
            }
            _ => disk.to_owned(),
        };
        Self::File(folder().join(format!("{}.{EXTENSION}", Uuid::new_v5(&NAMESPACE, name.as_bytes()))))
    }

    /// Finds the record of a disk of the cache on `flash`. The disk may be absent, so that its medium is
    /// unknown; the existing records are then searched.
    fn find(disk: &str, flash: &Medium) -> Self {
        let introduced = introduced(disk, flash).map(|(place, _)| place);
        let is_ours = |(_, record): &(Self, Record)| record.disk == disk && record.flash == flash.identity;
        let recorded = || all_records().into_iter().find(is_ours).map(|(place, _)| place);
        introduced.or_else(recorded).unwrap_or_else(|| Self::of(disk, None))
    }

    fn load(&self) -> io::Result<Option<Record>> {
        let file = match self {
            Self::File(file) => file,
            Self::Memory(disk) => return Ok(known().in_memory.get(disk).cloned()),
        };
        match fs::read(file) {
            Ok(bytes) => {
                Ok(Some(serde_json::from_slice(bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&bytes))?))
            }
            Err(error) if is_absence(&error) => Ok(None),
            // A state folder that this user cannot enter is treated like a missing one.
            Err(error) if error.kind() == ErrorKind::PermissionDenied && fs::metadata(file).is_err() => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn store(&self, record: Record) -> io::Result<()> {
        match self {
            Self::File(file) => {
                let before = self.load()?;

                let mut known = known();
                if before.as_ref().is_none_or(|before| before.flash != record.flash)
                    || !known.originals.contains_key(file)
                {
                    known.originals.insert(file.clone(), before);
                }
                drop(known);
                state_folder::replace(file, (serde_json::to_string_pretty(&record)? + "\n").as_bytes())
            }
            Self::Memory(disk) => {
                known().in_memory.insert(disk.clone(), record);
                Ok(())
            }
        }
    }

    fn holder(&self) -> io::Result<Option<Holder>> {
        let holder = || {
            let Some(record) = self.load()? else { return Ok(None) };
            let cache_id = u64::from_str_radix(&record.cache_id, 16).map_err(io::Error::other)?;
            let flash_is_gone = record.flash_run.is_some_and(|run| run != *RUN);
            Ok(Some(Holder { cache_id, may_be_dirty: record.may_be_dirty && !flash_is_gone }))
        };
        holder().map_err(|cause: io::Error| {
            io::Error::other(format!(
                "cannot read {self}, which says what cache has this disk's dirty data: {cause}; mend it, or \
                 delete it if this is the flash that the disk was last used with"
            ))
        })
    }

    /// The message for `refusal`. If it is about another cache, this adds that cache's flash and the location
    /// of the record.
    fn explain(&self, refusal: &HandoverError) -> String {
        match (refusal, self.load()) {
            (HandoverError::DirtyElsewhere { .. } | HandoverError::Superseded { .. }, Ok(Some(record))) => {
                format!(
                    "{refusal}. The other flash is '{}', says {self}; if that is known to be wrong, delete that file",
                    record.flash
                )
            }
            _ => refusal.to_string(),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File(file) => file.display().fmt(out),
            Self::Memory(_) => out.write_str("a record in this process"),
        }
    }
}

/// Every record that can be read.
fn all_records() -> Vec<(Place, Record)> {
    let files = fs::read_dir(folder()).into_iter().flatten().flatten().map(|entry| entry.path());
    let files = files.filter(|file| file.extension().is_some_and(|extension| extension == EXTENSION));
    let mut places: Vec<Place> = files.map(Place::File).collect();
    places.extend(known().in_memory.keys().cloned().map(Place::Memory));
    places.into_iter().filter_map(|place| place.load().ok()?.map(|record| (place, record))).collect()
}

fn introduced(disk: &str, flash: &Medium) -> Option<(Place, Tenant)> {
    known().places.get(&(flash.identity.clone(), disk.to_owned())).cloned()
}

/// A disk that is about to be served.
pub(crate) struct Candidate {
    pub identity: String,
    /// Its identity without the offset. A disk has one record, whatever offset it is served from.
    pub whole_identity: String,
    pub medium: Medium,
}

fn place_of(disk: &Candidate) -> Place {
    Place::of(&disk.whole_identity, Some(&disk.medium))
}

/// Notes which medium is behind a disk's identity, so that [`read`] and [`write()`] find its record. Call it before
/// the disk is attached to the cache on `flash`.
pub(crate) fn introduce(disk: &Candidate, volume: Tenant, flash: &Medium) {
    known().places.insert((flash.identity.clone(), disk.identity.clone()), (place_of(disk), volume));
}

/// The UUID of the volume `name`, if the records say that `disk` is its disk and holds all of its data.
pub(crate) fn vouch_for(disk: &Candidate, name: &str) -> Result<Uuid, String> {
    let place = place_of(disk);
    let holder = place.holder().map_err(|error| error.to_string())?;
    let record = place.load().ok().flatten().filter(|record| record.disk == disk.identity);
    match record.and_then(|record| Some((record.volume?, record.flash))) {
        Some((_, flash)) if holder.is_none_or(|holder| holder.may_be_dirty) => {
            Err(format!("the flash '{flash}' may hold dirty data of this disk"))
        }
        Some((volume, _)) if volume.name == name => Ok(volume.uuid),
        Some((volume, _)) => Err(format!("it is the disk of volume '{}'", volume.name)),
        None => Err("the state folder does not say that this disk holds all of the volume's data".to_owned()),
    }
}

pub(crate) fn read(disk: &str, flash: &Medium) -> io::Result<Option<Holder>> {
    Place::find(disk, flash).holder()
}

pub(crate) fn write(disk: &str, holder: Holder, flash: &Medium) -> io::Result<()> {
    let place = Place::find(disk, flash);
    let recorded = || place.load().ok()??.volume;
    let record = Record {
        disk: disk.to_owned(),
        cache_id: format!("{:016x}", holder.cache_id),
        flash: flash.identity.clone(),
        may_be_dirty: holder.may_be_dirty,
        flash_run: flash.is_volatile.then(|| RUN.clone()),
        volume: introduced(disk, flash).map(|(_, volume)| volume).or_else(recorded),
    };
    place.store(record).map_err(|cause| io::Error::other(format!("cannot write {place}: {cause}")))
}

pub(crate) fn explain(disk: &str, flash: &Medium, refusal: &HandoverError) -> String {
    Place::find(disk, flash).explain(refusal)
}

/// Records that the operator has formatted a flash. Any dirty data on it is gone, so this clears
/// `may_be_dirty` in every record that names the flash.
pub(crate) fn note_formatted(flash: &str) -> io::Result<()> {
    let mut given_up =
        all_records().into_iter().filter(|(_, record)| record.flash == flash && record.may_be_dirty);
    given_up.try_for_each(|(place, record)| place.store(Record { may_be_dirty: false, ..record }))
}

/// Fails if another cache may hold dirty data of the disk at `path` with this `disk_id`, in which case a new
/// cache would refuse the disk. It blocks, and needs no running target.
pub fn check_fit_for_new_cache(path: &Path, disk_id: Option<&str>) -> Result<(), String> {
    let Ok(medium) = Medium::at(path.to_owned()) else { return Ok(()) };
    let place = Place::of(disk_id.unwrap_or(&medium.identity), Some(&medium));
    match place.holder().map_err(|error| error.to_string())? {
        Some(Holder { cache_id, may_be_dirty: true }) => {
            Err(place.explain(&HandoverError::DirtyElsewhere { cache_id }))
        }
        _ => Ok(()),
    }
}

/// Undoes this process's changes to the records that involve the flash or disk at `path`. It is for a file
/// that no host has written and that is about to be removed. It blocks, and no volume may use the file.
pub fn forget_unused_file(path: &Path) -> io::Result<()> {
    let medium = Medium::at(path.to_owned())?;
    let originals = known().originals.clone();
    for (file, original) in originals {
        let place = Place::File(file.clone());
        let Some(record) = place.load()? else { continue };
        let is_its_disk = record.disk == medium.identity
            || medium.has_lasting_identity() && place == Place::of(&record.disk, Some(&medium));
        if record.flash == medium.identity || is_its_disk {
            original.map_or_else(|| fs::remove_file(&file), |original| place.store(original))?;
        }
    }
    Ok(())
}
