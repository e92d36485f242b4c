//! The note that a volume's disk was written while its flash could not record it.
//!
//! It is a file whose name the cache has on record. If the flash comes back, the note keeps its outdated copies
//! from being served.

use std::env;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use async_spdk::blocking;
use uuid::Uuid;

fn folder() -> PathBuf {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    variable("STATE_DIRECTORY")
        .and_then(|list| env::split_paths(&list).next())
        .or_else(|| variable("XDG_STATE_HOME").map(|state| Path::new(&state).join("zcache")))
        .or_else(|| env::home_dir().map(|home| home.join(".local/state/zcache")))
        .unwrap_or_else(|| "/var/lib/zcache".into())
}

fn file_in(folder: &Path, note: Uuid) -> PathBuf {
    folder.join(format!("{note}.outrun"))
}

/// Whether an error only says that there is no note.
fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

fn store(folder: &Path, note: Uuid, outrun: bool) -> io::Result<()> {
    if !outrun {
        return match fs::remove_file(file_in(folder, note)) {
            Err(error) if is_absence(&error) => Ok(()),
            removed => removed.and_then(|()| File::open(folder)?.sync_all()),
        };
    }
    let new_folders = folder.ancestors().take_while(|folder| !folder.exists()).count();
    fs::create_dir_all(folder)?;
    let mut file = File::create(file_in(folder, note))?;
    // The name is the note, so a full file system may do without the text.
    let _ = file.write_all(b"This zcache volume's disk is newer than its flash. Do not delete this file.\n");
    file.sync_all()?;
    let changed_folders = std::path::absolute(folder)?;
    changed_folders.ancestors().take(new_folders + 1).try_for_each(|folder| File::open(folder)?.sync_all())
}

/// Durably sets or clears the note. Notes are stored in the order of these calls.
pub(crate) fn note(note: Uuid, outrun: bool) -> impl Future<Output = ()> {
    let stored = blocking::run(move || store(&folder(), note, outrun));
    async move {
        if let Err(error) = stored.await {
            let advice = if outrun { "; if the flash comes back, create its cache with format" } else { "" };
            log::error!("cannot update {}: {error}{advice}", file_in(&folder(), note).display());
        }
    }
}

pub(crate) async fn is_noted(note: Uuid) -> bool {
    match blocking::run(move || fs::metadata(file_in(&folder(), note))).await {
        Ok(_) => true,
        Err(error) => {
            if !is_absence(&error) {
                log::warn!("cannot look for {}: {error}", file_in(&folder(), note).display());
            }
            false
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_note_is_set_and_cleared_alone() {
        let root = tempfile::tempdir().unwrap();
        let (folder, [one, other]) = (root.path().join("state/zcache"), [1, 2].map(Uuid::from_u128));
        store(&folder, one, false).unwrap();
        assert!(!folder.exists());
        for note in [one, other, one] {
            store(&folder, note, true).unwrap();
        }
        store(&folder, one, false).unwrap();
        assert_eq!([one, other].map(|note| file_in(&folder, note).exists()), [false, true]);
    }
}
