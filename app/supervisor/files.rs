//! Decides which of the missing files with `create` to make.

use anyhow::{Context, Result, anyhow};

use super::pool::absence;
use super::records::{Homes, Seen};
use super::volumes::{Volumes, disk_name};
use crate::config::{Config, Device, Entry};
use crate::new_files::NewFiles;

/// Fails if the volume's flash is a file to make, and the flash that its disk had last may hold dirty data.
fn check_new_flash(entry: Entry) -> Result<()> {
    let (Some((flash, _)), Some(disk)) = (entry.cache.flash.to_create(), &entry.volume.disk.path) else {
        return Ok(());
    };
    // If that other flash is still there, the volume is served from it and then moved.
    if entry.volume.abandon_dirty
        || Homes::of(entry.volume).besides(&entry.cache.flash).any(|home| absence(&home.flash).is_none())
    {
        return Ok(());
    }
    bdev_zcache::check_fit_for_new_cache(disk, entry.volume.disk_id.as_deref())
        .map_err(|cause| anyhow!("{} is missing, and {cause}", flash.display()))
        .with_context(|| entry.place(""))
}

/// Refuses to start on a new flash file in place of one with dirty data. If the file was served before and other
/// volumes can be served, it counts as missing instead.
pub fn check_new_flashes(config: &Config) -> Result<()> {
    let others_serve = config.entries().any(|entry| check_new_flash(entry).is_ok());
    let mut strict = config.entries().filter(|entry| !others_serve || Seen::of(&entry.cache.flash).is_none());
    strict.try_for_each(check_new_flash)
}

pub fn create_missing(config: &Config, volumes: &Volumes, new_files: &mut NewFiles) -> Result<()> {
    for entry in config.entries() {
        let (flash, disk) = (&entry.cache.flash, &entry.volume.disk);
        // While a disk is away, nothing tells whether it is clean. The two may share a file system that mounts late.
        let is_away = |disk: &Device| {
            disk.create.is_none()
                && absence(disk).is_some()
                && Seen::of(flash).is_some_and(|seen| seen.in_use)
        };
        let is_fit = |other: Entry| {
            other.cache.name != entry.cache.name
                || check_new_flash(other).is_ok() && !is_away(&other.volume.disk)
        };
        if let Some((path, size)) = flash.to_create()
            && volumes.pool.find(&entry.cache.name, flash).is_none()
        {
            match config.entries().find(|&other| !is_fit(other)) {
                None => new_files.create(path, size.0).with_context(|| entry.cache_place(".flash.path"))?,
                Some(unfit) if Seen::of(flash).is_none() => check_new_flash(unfit)?,
                Some(_) => {}
            }
        }
        // An empty file in place of a volume's disk would only be refused, unless its cache is new too.
        let cache_is_new = entry.cache.format
            || !flash.is_lasting()
            || flash.path.as_ref().is_some_and(|path| new_files.contains(path));
        let is_awaited =
            Seen::of(disk).is_some_and(|seen| seen.in_use) && !cache_is_new && !entry.volume.accept_disk;
        if let Some((path, size)) = disk.to_create()
            && !is_awaited
            && volumes.pool.find(&disk_name(entry), disk).is_none()
        {
            new_files.create(path, size.0).with_context(|| entry.place(".disk.path"))?;
        }
    }
    Ok(())
}
