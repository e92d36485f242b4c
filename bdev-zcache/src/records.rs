//! The control plane's records, in the state folder.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, PoisonError};

use async_spdk::blocking;
use zcache_control::{Folder, Records, Refusal, RefusalKind, check_new_flash};

use crate::medium::medium_at;
use crate::state_folder;

const MOST_FILE_BYTES: u64 = 1 << 20;

struct StateFolder {
    path: PathBuf,
    hasher: RandomState,
}

/// A folder that this user cannot enter is treated like a missing one. Nothing can be written to it either.
fn is_missing(error: &io::Error) -> bool {
    state_folder::is_absence(error) || error.kind() == ErrorKind::PermissionDenied
}

impl Folder for StateFolder {
    fn path(&self) -> String {
        self.path.display().to_string()
    }

    fn list(&self, is_meant: fn(&str) -> bool) -> io::Result<Vec<(String, u64)>> {
        if fs::metadata(self.path.join(".")).is_err_and(|error| is_missing(&error)) {
            return Ok(Vec::new());
        }
        let mut listing = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            if let Some(name) = entry?.file_name().to_str().filter(|name| is_meant(name)) {
                let metadata = fs::metadata(self.path.join(name));
                let version = metadata.map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()));
                listing.push((name.to_owned(), self.hasher.hash_one(version.ok())));
            }
        }
        Ok(listing)
    }

    fn read(&self, file: &str) -> io::Result<Option<String>> {
        let file = self.path.join(file);
        let is_absent = || fs::metadata(&file).is_err_and(|error| is_missing(&error));
        match zcache_text::text::read_to_string(&file, MOST_FILE_BYTES) {
            Err(_) if is_absent() => Ok(None),
            text => text.map(Some).map_err(io::Error::other),
        }
    }

    fn replace(&mut self, file: &str, text: &str) -> io::Result<()> {
        state_folder::replace(&self.path.join(file), text.as_bytes())
    }

    fn remove(&mut self, file: &str) -> io::Result<()> {
        state_folder::remove(&self.path.join(file))
    }
}

/// Runs `work` on the records of this process. It blocks.
pub fn with_records<T>(work: impl FnOnce(&mut Records) -> T) -> T {
    static RECORDS: LazyLock<Mutex<Records>> = LazyLock::new(|| {
        let folder = StateFolder { path: state_folder::folder(), hasher: RandomState::new() };
        let run = format!("{:016x}", folder.hasher.hash_one(std::process::id()));
        Mutex::new(Records::new(Box::new(folder), run))
    });
    work(&mut RECORDS.lock().unwrap_or_else(PoisonError::into_inner))
}

/// The same from a reactor. Calls run in their order, on the thread that has the state folder to itself.
pub(crate) fn in_state_folder<T: Send + 'static>(
    work: impl FnOnce(&mut Records) -> T + Send + 'static,
) -> impl Future<Output = io::Result<T>> {
    blocking::run(|| Ok(with_records(work)))
}

/// The same for work that can be refused.
pub(crate) async fn try_in_state_folder<T: Send + 'static>(
    work: impl FnOnce(&mut Records) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    in_state_folder(work).await.map_err(|cause| RefusalKind::StateFolder.because(cause))?
}

/// Fails if another cache may hold dirty data of the disk at `path` with this `disk_id`, in which case a new
/// cache would refuse the disk. It blocks, and needs no running target.
pub fn check_fit_for_new_cache(path: &Path, disk_id: Option<&str>) -> Result<(), String> {
    let Ok(disk) = medium_at(path) else { return Ok(()) };
    with_records(|records| check_new_flash(records, &disk, disk_id)).map_err(|refusal| refusal.message)
}

/// Undoes this process's changes to the records that involve the flash or disk at `path`. It is for a file
/// that no host has written and that is about to be removed. It blocks, and no volume may use the file.
pub fn forget_unused_file(path: &Path) -> io::Result<()> {
    let medium = medium_at(path)?;
    with_records(|records| records.take_back(&medium)).map_err(io::Error::other)
}
