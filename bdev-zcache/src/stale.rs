//! The note that a flash is stale: a volume's disk was written while the flash could not record it.
//!
//! The note is a file in the state folder, named after a UUID that the cache has recorded for the volume. If
//! the flash comes back, the note keeps its outdated copies from being served.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use async_spdk::blocking;
use uuid::Uuid;

use crate::Error;
use crate::state_folder::{self, folder, is_absence};

fn file_in(folder: &Path, note: Uuid) -> PathBuf {
    folder.join(format!("{note}.outrun"))
}

fn store(folder: &Path, note: Uuid, is_stale: bool) -> io::Result<()> {
    if !is_stale {
        return state_folder::remove(&file_in(folder, note));
    }
    state_folder::make(folder)?;
    let mut file = File::create(file_in(folder, note))?;
    // Only the file's existence matters, so a failure to write the text, as on a full file system, is
    // ignored.
    let _ = file.write_all(b"This zcache volume's disk is newer than its flash. Do not delete this file.\n");
    file.sync_all()?;
    File::open(folder)?.sync_all()
}

/// Durably sets or clears the note. Notes are stored in the order of these calls.
pub(crate) fn note(note: Uuid, is_stale: bool) -> impl Future<Output = ()> {
    let stored = blocking::run(move || store(&folder(), note, is_stale));
    async move {
        if let Err(error) = stored.await {
            let advice =
                if is_stale { "; if the flash comes back, create its cache with format" } else { "" };
            log::error!("cannot update {}: {error}{advice}", file_in(&folder(), note).display());
        }
    }
}

/// Fails if that cannot be told, since either guess could lose data.
pub(crate) async fn is_noted(note: Uuid) -> Result<bool, Error> {
    match blocking::run(move || fs::metadata(file_in(&folder(), note))).await {
        Ok(_) => Ok(true),
        Err(error) if is_absence(&error) => Ok(false),
        // A user who cannot enter the folder has left no note there either.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            log::warn!("cannot look for {}: {error}", file_in(&folder(), note).display());
            Ok(false)
        }
        Err(cause) => {
            Err(Error::System { action: format!("look for {}", file_in(&folder(), note).display()), cause })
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
