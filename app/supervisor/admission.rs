//! The part of a start or a reload that can still be taken back: it checks the config against the running target,
//! opens its devices, and creates its new volumes.

use anyhow::{Context, Result, bail, ensure};
use bdev_zcache::{CheckResult, fault};
use itertools::Itertools;
use zcache_engine::{CacheOptions, OpenErrorKind};

use super::files;
use super::pool::Found;
use super::volumes::{Standing, Volumes, disk_name};
use crate::claim;
use crate::config::options::complete;
use crate::config::{Config, Entry, Source};
use crate::new_files::NewFiles;
use crate::rpc::Client;
use crate::target::inspect::{inspect, refuse_if_dirty};

pub struct Admission<'a> {
    client: &'a Client,
    /// What the target serves, and what it is to serve.
    old: &'a Config,
    new: &'a Config,
    were_open: Vec<String>,
    new_files: NewFiles,
    /// The new volumes, with how far each has come.
    pub placed: Vec<(Entry<'a>, Standing)>,
}

impl<'a> Admission<'a> {
    pub fn new(client: &'a Client, old: &'a Config, new: &'a Config, volumes: &Volumes) -> Self {
        Self {
            client,
            old,
            new,
            were_open: volumes.pool.bdevs(),
            new_files: NewFiles::default(),
            placed: Vec::new(),
        }
    }

    /// All bdevs are made first, so that no flash is written if a device is wrong.
    pub fn run(&mut self, volumes: &mut Volumes) -> Result<()> {
        self.check_aliases()?;
        self.new.entries().try_for_each(|entry| self.check_served(entry, volumes))?;
        files::create_missing(self.new, volumes, &mut self.new_files)?;
        let mut arrivals = Vec::new();
        for entry in self.new.entries() {
            let old = self.old.entry(entry.name());
            if old
                .is_none_or(|old| old.cache.flash != entry.cache.flash || old.cache.name != entry.cache.name)
            {
                self.check_flash(entry, volumes)?;
            }
            if old.is_none_or(|old| old.volume.disk != entry.volume.disk) {
                let disk = volumes.open_disk(entry)?;
                // The disk of a volume that was renamed is free only once the old one is detached.
                match if let Found::Bdev(disk) = &disk { volumes.live.on(disk) } else { None } {
                    Some(user) if user.name == entry.name() => {}
                    Some(user) => ensure!(
                        self.old.entry(&user.name).is_some() && self.new.entry(&user.name).is_none(),
                        "{}: the volume `{}` uses this device",
                        entry.place(".disk"),
                        user.name
                    ),
                    None => arrivals.extend(old.is_none().then_some(entry)),
                }
            }
        }
        for entry in arrivals {
            self.placed.push((entry, volumes.place(entry, None)?));
        }
        Ok(())
    }

    /// Refuses two paths to one device. Its claim would not, if the device is open already.
    fn check_aliases(&self) -> Result<()> {
        let paths: Vec<_> =
            self.new.devices().filter_map(|(key, device)| Some((key, device.path.as_ref()?))).collect();
        for ((first, one), (key, other)) in paths.iter().tuple_combinations() {
            ensure!(!claim::is_same(one, other), "{}: is the same device as {first}", self.new.place(key));
        }
        Ok(())
    }

    /// Refuses the changes that a volume or a cache cannot take while it runs.
    fn check_served(&self, entry: Entry, volumes: &Volumes) -> Result<()> {
        let flash = volumes.pool.find(&entry.cache.name, &entry.cache.flash);
        if let Some(served) = flash.and_then(|flash| volumes.live.on(flash.bdev())) {
            for (key, wanted) in complete::<CacheOptions>(&entry.cache.options) {
                let place = entry.cache_place(&format!(".{key}"));
                ensure!(
                    served.fields[&key] == wanted,
                    "{place}: the cache runs with {}; changing that needs a restart",
                    served.fields[&key]
                );
            }
        }
        let Some(served) = volumes.live.get(entry.name()) else { return Ok(()) };
        let Some(Entry { volume: old, .. }) = self.old.entry(entry.name()) else {
            bail!(
                "{}: a volume that the config did not have is named `{}`; detach it first",
                entry.place(".name"),
                served.name
            );
        };
        let (disk, new) = (volumes.pool.find(&disk_name(entry), &entry.volume.disk), entry.volume);
        for (key, stays) in [
            (".disk", old.disk == new.disk || disk.is_some_and(|disk| disk.bdev() == served.backing_bdev)),
            (".disk.offset", old.disk.offset == new.disk.offset),
            (".disk_id", old.disk_id == new.disk_id),
            (".uuid", new.uuid.is_none_or(|uuid| uuid == served.uuid)),
        ] {
            ensure!(
                stays,
                "{}: this cannot change while the volume is served; detach it first",
                entry.place(key)
            );
        }
        Ok(())
    }

    /// Opens a flash. If a volume that is being served must move to it, this makes sure that it can.
    fn check_flash(&self, entry: Entry, volumes: &mut Volumes) -> Result<()> {
        let (found, place) = (volumes.open_flash(entry)?, entry.cache_place(".flash"));
        let is_served = volumes.live.get(entry.name()).is_some();
        let flash = match found {
            Found::Missing(cause) if is_served => bail!("{place}: {}: {cause}", entry.cache.flash.address()),
            Found::Missing(_) => return Ok(()),
            Found::Bdev(flash) => flash,
        };
        match volumes.live.on(&flash) {
            Some(user) if user.backing_bdev == flash => {
                bail!("{place}: it is the disk of the volume `{}`", user.name)
            }
            Some(_) => return Ok(()),
            None => {}
        }
        if entry.cache.format && entry.cache.volumes[0].name == entry.name() {
            refuse_if_dirty(self.client, &flash).with_context(|| entry.cache_place(".format"))?;
        }
        if !is_served {
            return Ok(());
        }
        match inspect(self.client, &flash).context(place.clone())? {
            CheckResult::Report(_) | CheckResult::Refused { refusal: OpenErrorKind::Blank, .. } => Ok(()),
            CheckResult::Refused { refusal: OpenErrorKind::Unsuitable, message } => {
                bail!("{place}: {message}")
            }
            CheckResult::Refused { .. } if entry.cache.format || entry.cache.salvage => Ok(()),
            CheckResult::Refused { message, .. } => bail!("{place}: {message}; `format: true` erases it"),
        }
    }

    /// Takes the new volumes away, and closes the new devices. No host may have seen them.
    ///
    /// A volume whose disk is a new file is deleted, so that no cache keeps a record of it. The others stay on
    /// record with their data. The new files stay if they may hold the only copy of any.
    pub fn undo(self, volumes: &mut Volumes) {
        let is_reload = !self.old.file().as_os_str().is_empty();
        let mut holds_data = volumes.survey().is_err();
        let arrivals: Vec<_> =
            self.new.entries().filter(|entry| self.old.entry(entry.name()).is_none()).collect();
        for entry in &arrivals {
            let disk = volumes.pool.find(&disk_name(*entry), &entry.volume.disk).map(|disk| disk.bdev());
            let Some(served) =
                volumes.live.get(entry.name()).filter(|served| Some(&*served.backing_bdev) == disk)
            else {
                continue;
            };
            let is_used = |key: &str| served.fields[key] != 0;
            holds_data |= is_used("writes");
            if entry.volume.disk.path.as_ref().is_some_and(|path| self.new_files.contains(path)) {
                holds_data = holds_data
                    || is_used("dirty_blocks")
                    || is_used("cleaned_blocks")
                    || volumes.detach(entry.name()).is_err();
            } else if matches!(
                entry.volume.disk.source(),
                Source::Bdev(_) | Source::Pcie(_) | Source::Remote(_)
            ) && is_reload
            {
                // The bdev of its disk may outlast the close below, and a running target would go on serving it.
                holds_data |= volumes.detach(entry.name()).is_err();
            }
        }
        volumes.pool.close(|opened| !self.were_open.iter().any(|bdev| bdev == opened.bdev()));
        arrivals.iter().for_each(|entry| drop(fault::take_lost(entry.name())));
        if !holds_data {
            self.new_files.remove();
        }
    }
}
