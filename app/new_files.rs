//! The sparse files that `create:` makes. A start that is refused leaves none of them behind, or the next
//! start would take them for the real devices.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

/// What this start has made. Dropping it removes all of that, unless it is to be kept.
#[derive(Default)]
pub struct NewFiles {
    files: Vec<PathBuf>,
    /// Each comes before those within it.
    folders: Vec<PathBuf>,
    kept: Keep,
}

/// Says, from any thread, that the files may hold data from now on.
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
            // Flushed data must not vanish with its file's name in a power loss.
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
