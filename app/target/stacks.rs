//! The terms on which SPDK's raid, split and lvol bdevs stack on others.
//!
//! A disk has an old copy of whatever is on its volume, and a host may put anything on a volume. So raid and lvol
//! examine only the bdevs that they have claimed before, of which the state folder has a note, and which no host has had since.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_spdk::stacking::{self, Hooks};
use async_spdk::{BdevInfo, Executor, blocking};
use bdev_zcache::internal::bases_of;
use bdev_zcache::state_folder;
use uuid::Uuid;

const EXTENSION: &str = "examine";
const EXAMINERS: [&str; 2] = ["raid", "lvol"];

struct Known {
    /// The files that the state folder has.
    notes: BTreeSet<PathBuf>,
    reserved: BTreeSet<String>,
}

fn known() -> MutexGuard<'static, Known> {
    static KNOWN: Mutex<Known> = Mutex::new(Known { notes: BTreeSet::new(), reserved: BTreeSet::new() });
    KNOWN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Later releases must find the same file. Its content is for people.
fn note_of(module: &str, bdev: &str) -> (PathBuf, String) {
    let content = format!("{module} {bdev}\n");
    let name = format!("{}.{EXTENSION}", Uuid::new_v5(&Uuid::NAMESPACE_OID, content.as_bytes()));
    (state_folder::folder().join(name), content)
}

/// Call it before SPDK starts.
pub fn install() {
    let files =
        fs::read_dir(state_folder::folder()).into_iter().flatten().flatten().map(|entry| entry.path());
    known().notes.extend(files.filter(|file| file.extension().is_some_and(|it| it == EXTENSION)));
    stacking::install(Hooks { may_examine, before_examine: |_, bdev| keep_from_blocking(bdev), after_claim });
}

/// Keeps raid and lvol from examining a device of the config file, or a bdev that hosts can write to, until one of them
/// claims it. Any thread may call it.
pub fn reserve(bdev: &str) {
    let mut known = known();
    known.reserved.insert(bdev.to_owned());
    for (file, _) in EXAMINERS.map(|module| note_of(module, bdev)) {
        if known.notes.remove(&file) {
            drop(blocking::run(move || state_folder::remove(&file)));
        }
    }
}

/// A RAID that lacks a member finds it only by looking, and takes only a bdev with that name or UUID. While it reads a
/// device that hangs, SPDK finishes no new bdev.
fn may_examine(module: &str, bdev: &str) -> bool {
    let known = known();
    // The namespaces of an NVMe controller have its name, and a number.
    let controller =
        bdev.trim_end_matches(char::is_numeric).strip_suffix("_n").map(|it| it.trim_end_matches('_'));
    let is_reserved = [Some(bdev), controller, bdev.strip_suffix("_base")]
        .iter()
        .flatten()
        .any(|it| known.reserved.contains(*it));
    known.notes.contains(&note_of(module, bdev).0) || module == "raid" && stacking::has_raid() && !is_reserved
}

/// A bdev, and all that it is stacked on.
fn stack_of(bdev: &str) -> Vec<BdevInfo> {
    let (mut stack, mut at) = (Vec::from_iter(BdevInfo::find(bdev)), 0);
    while let Some(bases) = stack.get(at).map(bases_of) {
        stack.extend(bases);
        at += 1;
    }
    stack
}

fn keep_from_blocking(bdev: &str) {
    for BdevInfo { name, .. } in stack_of(bdev) {
        if let Err(error) = async_spdk::keep_from_blocking(&name) {
            log::warn!("every flush of '{name}' will pause all I/O on its core: {error}");
        }
    }
}

fn after_claim(module: &str, bdev: &str) {
    if ["raid", "split", "lvol"].contains(&module) {
        keep_from_blocking(bdev);
    }
    // An lvol answers a FLUSH without passing it on, so each write beneath it must be durable by itself.
    if module == "lvol" {
        let volumes = stack_of(bdev).into_iter().filter(|it| it.module == "zcache");
        volumes.for_each(|volume| stacking::set_write_cache(&volume.name, false));
    } else if BdevInfo::find(bdev).is_some_and(|it| it.module == "zcache") {
        stacking::set_write_cache(bdev, true);
    }
    if module == stacking::NAMESPACES {
        reserve(bdev);
    }
    let ((file, content), bdev) = (note_of(module, bdev), bdev.to_owned());
    if EXAMINERS.contains(&module) && known().notes.insert(file.clone()) {
        known().reserved.remove(&bdev);
        let written = blocking::run(move || state_folder::replace(&file, content.as_bytes()));
        Executor::current().spawn(async move {
            if let Err(error) = written.await {
                log::warn!(
                    "the state folder takes no note of '{bdev}', so a restart will need bdev_examine: {error}"
                );
            }
        });
    }
}
