//! The sparse files that `create:` makes. A refused start or reload removes them again, because the next would
//! otherwise mistake them for existing devices.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The files and folders that a start or a reload has created. They stay unless [`Self::remove`] is called.
#[derive(Default)]
pub struct NewFiles {
    files: Vec<PathBuf>,
    /// Parents come before their children.
    folders: Vec<PathBuf>,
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

    pub fn contains(&self, path: &Path) -> bool {
        self.files.iter().any(|file| file == path)
    }

    /// Removes them again. No bdev may have them open, and no host may have written to them.
    pub fn remove(self) {
        for file in &self.files {
            let _ = bdev_zcache::forget_unused_file(file).and_then(|()| fs::remove_file(file));
        }
        self.folders.iter().rev().for_each(|folder| drop(fs::remove_dir(folder)));
    }
}
