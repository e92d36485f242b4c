//! The folder for state that must be readable without the flash, such as which cache holds each disk. Everything
//! here blocks.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::{env, process};

/// `$STATE_DIRECTORY`, or else the user's usual place.
pub fn folder() -> PathBuf {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    variable("STATE_DIRECTORY")
        .and_then(|list| env::split_paths(&list).next())
        .or_else(|| variable("XDG_STATE_HOME").map(|state| Path::new(&state).join("zcache")))
        .or_else(|| env::home_dir().map(|home| home.join(".local/state/zcache")))
        .unwrap_or_else(|| "/var/lib/zcache".into())
}

/// Whether an error only says that there is no such file.
pub fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// Durably makes the folder, and those above it.
pub(crate) fn make(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let new_folders = folder.ancestors().take_while(|folder| !folder.exists()).count();
    fs::create_dir_all(&folder)?;
    folder.ancestors().skip(1).take(new_folders).try_for_each(|parent| File::open(parent)?.sync_all())
}

/// Durably replaces a file of the folder. A crash leaves either its old content or the new.
pub fn replace(file: &Path, content: &[u8]) -> io::Result<()> {
    let (folder, draft) = (file.with_file_name(""), file.with_extension(format!("{}.new", process::id())));
    make(&folder)?;
    let write = || {
        let mut written = File::create(&draft)?;
        written.write_all(content)?;
        written.sync_all()?;
        fs::rename(&draft, file)
    };
    write().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    File::open(folder)?.sync_all()
}

/// Durably removes a file, if it is there.
pub fn remove(file: &Path) -> io::Result<()> {
    match fs::remove_file(file) {
        Err(error) if is_absence(&error) => Ok(()),
        removed => removed.and_then(|()| File::open(file.with_file_name(""))?.sync_all()),
    }
}
