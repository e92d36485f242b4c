//! The records of which cache holds each disk: a small JSON file for each disk, in the state folder.
//!
//! The engine decides what they say and what follows from it. Everything here blocks, so the module calls
//! it on its thread for blocking jobs. A disk in memory ends with the process, and so does its record.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::{fs, process};

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zcache_engine::{HandoverError, Holder};

use crate::medium::Medium;
use crate::state_folder::{self, folder, is_absence};

/// The namespace of the files' names. Changing it would lose every record.
const NAMESPACE: Uuid = uuid::uuid!("b3a4c1de-52f7-4b09-8f6e-0d9c7a21e5b4");
const EXTENSION: &str = "disk";

/// Tells this run of the process from every other.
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
    /// For a flash in memory, the run that it ends with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    flash_run: Option<String>,
}

fn in_memory() -> MutexGuard<'static, BTreeMap<String, Option<Record>>> {
    static RECORDS: Mutex<BTreeMap<String, Option<Record>>> = Mutex::new(BTreeMap::new());
    RECORDS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn file_of(disk: &str) -> PathBuf {
    folder().join(format!("{}.{EXTENSION}", Uuid::new_v5(&NAMESPACE, disk.as_bytes())))
}

fn read_file(file: &Path) -> io::Result<Option<Record>> {
    match fs::read(file) {
        Ok(bytes) => Ok(Some(serde_json::from_slice(bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&bytes))?)),
        Err(error) if is_absence(&error) => Ok(None),
        // A folder that this user cannot enter is as good as lost.
        Err(error) if error.kind() == ErrorKind::PermissionDenied && fs::metadata(file).is_err() => Ok(None),
        Err(error) => Err(error),
    }
}

fn load(disk: &str) -> io::Result<Option<Record>> {
    let kept = in_memory().get(disk).cloned();
    kept.map_or_else(|| read_file(&file_of(disk)), Ok)
}

fn store(record: Record) -> io::Result<()> {
    if let Some(kept) = in_memory().get_mut(&record.disk) {
        *kept = Some(record);
        return Ok(());
    }
    state_folder::replace(&file_of(&record.disk), (serde_json::to_string_pretty(&record)? + "\n").as_bytes())
}

/// Says that the disk's data ends with this process.
pub(crate) fn keep_in_memory(disk: String) {
    in_memory().entry(disk).or_default();
}

pub(crate) fn read(disk: &str) -> io::Result<Option<Holder>> {
    let holder = || {
        let Some(record) = load(disk)? else { return Ok(None) };
        let cache_id = u64::from_str_radix(&record.cache_id, 16).map_err(io::Error::other)?;
        let flash_is_gone = record.flash_run.is_some_and(|run| run != *RUN);
        Ok(Some(Holder { cache_id, may_be_dirty: record.may_be_dirty && !flash_is_gone }))
    };
    holder().map_err(|cause: io::Error| {
        io::Error::other(format!(
            "cannot read {}, which says what cache has this disk's dirty data: {cause}; mend it, or delete it if \
             this is the flash that the disk was last used with",
            file_of(disk).display()
        ))
    })
}

pub(crate) fn write(disk: &str, holder: Holder, flash: &Medium) -> io::Result<()> {
    let record = Record {
        disk: disk.to_owned(),
        cache_id: format!("{:016x}", holder.cache_id),
        flash: flash.identity.clone(),
        may_be_dirty: holder.may_be_dirty,
        flash_run: flash.is_volatile.then(|| RUN.clone()),
    };
    store(record)
        .map_err(|cause| io::Error::other(format!("cannot write {}: {cause}", file_of(disk).display())))
}

/// Records that the operator has erased a flash, and so given up all dirty data of the caches that it had.
pub(crate) fn note_formatted(flash: &str) -> io::Result<()> {
    let files = fs::read_dir(folder()).into_iter().flatten().flatten().map(|entry| entry.path());
    let files = files.filter(|file| file.extension().is_some_and(|extension| extension == EXTENSION));
    let mut records: Vec<Record> = files.filter_map(|file| read_file(&file).ok()?).collect();
    records.extend(in_memory().values().flatten().cloned());
    records.retain(|record| record.flash == flash && record.may_be_dirty);
    records.into_iter().try_for_each(|record| store(Record { may_be_dirty: false, ..record }))
}

/// The refusal, with what the disk's record adds to it.
pub(crate) fn explain(disk: &str, refusal: &HandoverError) -> String {
    match (refusal, load(disk)) {
        (HandoverError::DirtyElsewhere { .. } | HandoverError::Superseded { .. }, Ok(Some(record))) => {
            format!("{refusal} (the other flash is '{}', says {})", record.flash, file_of(disk).display())
        }
        _ => refusal.to_string(),
    }
}

/// Refuses a disk that a new cache would be refused for, since another may hold dirty data of it. The
/// disk is the one with this `disk_id`, or else the one at `path`. It blocks, and needs no running target.
pub fn check_fit_for_new_cache(path: Option<&Path>, disk_id: Option<&str>) -> Result<(), String> {
    let found = || Medium::at(path?.to_owned()).ok().map(|medium| medium.identity);
    let Some(disk) = disk_id.map(str::to_owned).or_else(found) else { return Ok(()) };
    match read(&disk).map_err(|error| error.to_string())? {
        Some(Holder { cache_id, may_be_dirty: true }) => {
            Err(explain(&disk, &HandoverError::DirtyElsewhere { cache_id }))
        }
        _ => Ok(()),
    }
}
