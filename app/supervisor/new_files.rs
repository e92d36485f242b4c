//! The sparse files that `create:` makes. A refused start or reload removes them again, because the next would
//! otherwise mistake them for existing devices.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// A file that was made. It stays unless [`Self::remove`] is called.
pub struct NewFile {
    pub path: PathBuf,
    /// Those that were made for it, children before their parents.
    folders: Vec<PathBuf>,
}

impl NewFile {
    /// Makes a sparse file, with the folders above it. A failure leaves neither.
    pub fn create(path: PathBuf, size_bytes: u64) -> Result<Self> {
        let folders =
            path.ancestors().skip(1).take_while(|folder| !folder.exists()).map(Path::to_owned).collect();
        let this = Self { path, folders };
        let create = || {
            fs::create_dir_all(this.path.with_file_name(""))?;
            let file = File::create_new(&this.path)?;
            // Sync the file and its folders, or a power loss could drop the directory entry, and with it data
            // that a host has flushed.
            let changed = this.path.ancestors().skip(1).take(this.folders.len() + 1);
            file.set_len(size_bytes)
                .and_then(|()| file.sync_all())
                .and_then(|()| changed.filter_map(|it| File::open(it).ok()).try_for_each(|it| it.sync_all()))
                .inspect_err(|_| drop(fs::remove_file(&this.path)))
        };
        create()
            .inspect_err(|_| this.remove_folders())
            .with_context(|| format!("cannot create {}", this.path.display()))?;
        Ok(this)
    }

    /// No bdev may have it open, and no host may have written to it.
    pub fn remove(self) -> Result<()> {
        bdev_zcache::forget_unused_file(&self.path).and_then(|()| fs::remove_file(&self.path))?;
        self.remove_folders();
        Ok(())
    }

    fn remove_folders(&self) {
        self.folders.iter().for_each(|folder| drop(fs::remove_dir(folder)));
    }
}
