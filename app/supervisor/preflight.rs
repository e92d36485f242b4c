//! Refuses, before SPDK starts, a config of which nothing could be served, because its flash files are missing and held
//! dirty data. It writes nothing. The control plane decides on every other config.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use bdev_zcache::internal::{medium_at, with_records};
use zcache_control::{check_new_flash, has_used_keys, was_served};

use super::site::absence;
use crate::config::{Config, Device, Entry};

const PAUSE: Duration = Duration::from_millis(250);
/// How long one look at the devices may take. One that hangs is left to the control plane.
const LONGEST_LOOK: Duration = Duration::from_secs(2);

/// Fails if the volume's flash is a file to make, and the flash that its disk had last may hold dirty data.
fn check(entry: Entry) -> Result<()> {
    let (Some((flash, _)), Some(disk)) = (entry.cache.flash.to_create(), &entry.volume.disk.path) else {
        return Ok(());
    };
    let Ok(disk) = medium_at(disk) else { return Ok(()) };
    let (id, address) = (entry.volume.disk_id.as_deref(), entry.volume.disk.address());
    let Err(refusal) = with_records(|records| check_new_flash(records, &disk, id)) else { return Ok(()) };
    // If that other flash is still there, the volume is served from it and then moved.
    let earlier = with_records(|records| records.earlier_flashes(entry.name(), &disk, id, &address));
    if entry.volume.abandon_dirty
        || earlier.iter().filter_map(Device::with_keys).any(|it| absence(&it).is_none())
    {
        return Ok(());
    }
    Err(anyhow!("{} is missing, and {refusal}", flash.display())).with_context(|| entry.place(""))
}

fn is_known(entry: &Entry) -> bool {
    with_records(|records| was_served(records, &entry.cache.flash.address()))
}

/// If a file was served before and other volumes can be served, it counts as missing instead.
pub fn check_new_flashes(config: &Config) -> Result<()> {
    let others_serve = config.entries().any(|entry| check(entry).is_ok());
    config.entries().filter(|entry| !others_serve || !is_known(entry)).try_for_each(check)
}

/// The same, after files that were served before have had their time to appear.
pub fn await_new_flashes(config: &Arc<Config>) -> Result<()> {
    let end = Instant::now() + config.patience();
    loop {
        let ((reply, outcome), config) = (mpsc::channel(), Arc::clone(config));
        thread::Builder::new().spawn(move || {
            // Only the control plane notes that a key for one start has left the file.
            let is_left = with_records(|records| has_used_keys(records, &config.full_path()));
            let checked = if is_left { Ok(()) } else { check_new_flashes(&config) };
            drop(reply.send((checked, config.entries().all(|entry| is_known(&entry)))));
        })?;
        match outcome.recv_timeout(LONGEST_LOOK) {
            Ok((Err(_), true)) if Instant::now() < end => thread::sleep(PAUSE),
            looked => return looked.map_or(Ok(()), |(checked, _)| checked),
        }
    }
}
