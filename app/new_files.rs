//! The sparse files that `create:` makes. A failed start removes them again, because the next start would
//! otherwise mistake them for existing devices.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

/// The files and folders that this start has created. Dropping it removes them, unless [`Keep::set`] was
/// called.
#[derive(Default)]
pub struct NewFiles {
    files: Vec<PathBuf>,
    /// Parents come before their children.
    folders: Vec<PathBuf>,
    kept: Keep,
}

/// A flag that any thread can set once the new files may hold data, and so must not be removed.
#[derive(Clone, Default)]
pub struct Keep(Arc<AtomicBool>);

impl Keep {
    pub fn set(&self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

impl NewFiles {
    /// Makes a sparse file, with the folders above it.
    pub fn create(&mut self, path: &Path, size_bytes: u64) -> Result<()> {
        let missing: Vec<&Path> = path.ancestors().skip(1).take_while(|folder| !folder.exists()).collect();
        self.folders.extend(missing.into_iter().rev().map(Path::to_owned));
        let mut create = || {
            fs::create_dir_all(path.with_file_name(""))?;
            let file = File::create_new(path)?;
            self.files.push(path.to_owned());
            file.set_len(size_bytes)?;
            // Sync the file and its folders, or a power loss could drop the directory entry, and with it data
            // that a host has flushed.
            file.sync_all()?;
            let changed = path.ancestors().skip(1).take(self.folders.len() + 1);
            changed.filter_map(|folder| File::open(folder).ok()).try_for_each(|folder| folder.sync_all())
        };
        create().with_context(|| format!("cannot create {}", path.display()))
    }

    pub fn keep(&self) -> Keep {
        self.kept.clone()
    }
}

impl Drop for NewFiles {
    fn drop(&mut self) {
        if !self.kept.0.load(Ordering::SeqCst) {
            for file in &self.files {
                let _ = bdev_zcache::forget_unused_file(file).and_then(|()| fs::remove_file(file));
            }
            self.folders.iter().rev().for_each(|folder| drop(fs::remove_dir(folder)));
        }
    }
}
