//! Keeps a running target in line with its config: at the start, at a reload, and when a device returns.
//!
//! It runs beside the reactors, and changes the target only through RPCs.

mod admission;
mod exports;
mod files;
mod hosts;
mod live;
mod numbers;
mod pool;
mod records;
mod troubles;
mod volumes;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use bdev_zcache::fault::{self, Fault, FaultKind};
use itertools::Itertools;
use uuid::Uuid;

use self::admission::Admission;
use self::exports::Exports;
pub use self::files::check_new_flashes;
use self::numbers::Numbers;
use self::records::{Homes, Seen};
use self::troubles::Troubles;
use self::volumes::{Volumes, disk_name};
use crate::config::{Config, Entry};
use crate::keys::{Keys, Texts};
use crate::rpc::Client;
use crate::target::startup::Startup;

/// A config that has passed the checks which need no running target.
pub struct Plan {
    config: Config,
    texts: Texts,
    numbers: Numbers,
}

pub struct Supervisor {
    client: Client,
    config: Arc<Config>,
    keys: Keys,
    numbers: Numbers,
    exports: Exports,
    volumes: Volumes,
    troubles: Troubles,
    /// Volumes that have left the config, and could not be detached.
    lingering: BTreeSet<String>,
    /// The module's count of changes, as of the last look.
    changes: u64,
}

impl Supervisor {
    pub fn new(client: Client, keys: Keys) -> Self {
        Self {
            volumes: Volumes::new(&client),
            client,
            config: Arc::default(),
            keys,
            numbers: Numbers::default(),
            exports: Exports::default(),
            troubles: Troubles::default(),
            lingering: BTreeSet::new(),
            changes: 0,
        }
    }

    /// Claims the paths that are there, before SPDK starts.
    pub fn claim(&mut self, config: &Config, startup: &Startup) -> Result<()> {
        for (path, to_write) in startup.paths() {
            self.volumes.pool.reserve(path, to_write).context("--json")?;
        }
        for (key, device) in config.devices() {
            if let Some(path) = device
                .path
                .as_ref()
                .filter(|_| device.to_create().is_none() && pool::absence(device).is_none())
            {
                self.volumes.pool.claim(path).with_context(|| config.place(&format!("{key}.path")))?;
            }
        }
        check_new_flashes(config)
    }

    pub fn plan(&self, config: Config) -> Result<Plan> {
        let (texts, numbers) = (Texts::read(&config, |_| true)?, self.numbers.plan(&config)?);
        self.exports.probe(&config)?;
        Ok(Plan { config, texts, numbers })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn faults(&self) -> Vec<Fault> {
        self.troubles.faults()
    }

    /// Serves the first config. After a failure the target must stop.
    pub fn start(&mut self, plan: Plan) -> Result<()> {
        self.admit(plan, |this, config, numbers| {
            this.exports.admit_hosts(&this.client, config, &this.keys)?;
            let mut served = config.entries().filter(|entry| this.volumes.live.get(entry.name()).is_some());
            served.try_for_each(|entry| this.exports.export(&this.client, config, numbers, entry.name()))
        })?;
        self.troubles.publish();
        self.exports.listen(&self.client, &self.config)
    }

    /// Makes a config the target's own, or fails and changes nothing. `finish` is the last step that may still
    /// fail in that way.
    fn admit(
        &mut self,
        plan: Plan,
        finish: impl FnOnce(&mut Self, &Config, &Numbers) -> Result<()>,
    ) -> Result<()> {
        let (Plan { config, texts, numbers }, old, client) =
            (plan, Arc::clone(&self.config), self.client.clone());
        self.volumes.live = live::Live::of(&client)?;
        self.exports.check_names(&client, &config)?;
        let spent = std::mem::take(&mut self.volumes.spent);
        let mut admission = Admission::new(&client, &old, &config, &self.volumes);
        let admitted = (self.keys.add(&client, &texts))
            .and_then(|()| admission.run(&mut self.volumes))
            .and_then(|()| finish(self, &config, &numbers))
            .and_then(|()| self.keys.update(&texts));
        if let Err(error) = admitted {
            // A signal that interrupts a start is no refusal, so the new files stay.
            if !async_spdk::app::is_stopping() {
                admission.undo(&mut self.volumes);
                self.keys.retain(&client, &old);
            }
            self.volumes.spent = spent;
            return Err(error);
        }
        numbers.store();
        for (entry, standing) in admission.placed {
            self.volumes.remember(entry);
            self.troubles.note(entry, standing);
        }
        (self.config, self.numbers) = (Arc::new(config), numbers);
        Ok(())
    }

    /// The first half of a reload. If it fails, nothing has changed. Returns the config that was in force.
    pub fn adopt(&mut self, plan: Plan) -> Result<Arc<Config>> {
        self.notice_changes(true)?;
        let old = Arc::clone(&self.config);
        self.admit(plan, |_, _, _| Ok(())).map(|()| old)
    }

    /// The second half. The quick steps come first, since moving or detaching a volume waits for it to be cleaned.
    pub fn apply(&mut self, old: &Config) -> Result<()> {
        let (config, client) = (Arc::clone(&self.config), self.client.clone());
        self.troubles.retain(|volume| config.entry(volume).is_some());
        let mut outcomes = vec![
            self.exports.admit_hosts(&client, &config, &self.keys),
            self.exports.withdraw(&client, &self.numbers),
        ];
        for entry in config.entries().filter(|entry| self.volumes.live.get(entry.name()).is_some()) {
            outcomes.push(self.volumes.set_options(entry));
            // A failure shows below, where this is repeated.
            let _ = self.exports.export(&client, &config, &self.numbers, entry.name());
        }
        outcomes.push(self.exports.listen(&client, &config));
        self.keys.retain(&client, &config);

        let fault = |error: anyhow::Error| {
            Fault::new(FaultKind::NotApplied, "", config.file().display().to_string(), format!("{error:#}"))
        };
        self.troubles.unapplied = outcomes.into_iter().filter_map(Result::err).map(fault).collect();

        let uuids: Vec<_> =
            self.volumes.live.0.iter().map(|served| (served.backing_bdev.clone(), served.uuid)).collect();
        self.lingering.extend(old.entries().map(|entry| entry.name().to_owned()));
        for name in
            std::mem::take(&mut self.lingering).into_iter().filter(|name| config.entry(name).is_none())
        {
            let failure = self.retire(&name, old.entry(&name)).err();
            self.troubles.unapplied.extend(failure.map(|error| fault(error).of_volume(&name)));
        }
        let mut errors: Vec<_> = self.troubles.unapplied.iter().map(|fault| fault.cause.clone()).collect();
        for entry in config.entries() {
            let disk = self.volumes.pool.find(&disk_name(entry), &entry.volume.disk);
            let uuid = uuids
                .iter()
                .find(|(bdev, _)| disk.is_some_and(|disk| disk.bdev() == bdev))
                .map(|&(_, uuid)| uuid);
            errors.extend(self.settle(entry, uuid).err().map(|error| format!("{error:#}")));
        }
        self.close_unwanted();
        self.troubles.publish();
        if !errors.is_empty() {
            bail!("{}; the rest of the file is applied", errors.iter().unique().join("; "));
        }
        Ok(())
    }

    /// Detaches a volume that has left the config.
    fn retire(&mut self, name: &str, old: Option<Entry>) -> Result<()> {
        fault::take_lost(name);
        if self.volumes.live.get(name).is_none() {
            return Ok(());
        }
        let detached = self.volumes.detach(name);
        match (&detached, old) {
            (Err(_), _) => drop(self.lingering.insert(name.to_owned())),
            (Ok(()), Some(old)) => note_detached(old),
            (Ok(()), None) => {}
        }
        detached
    }

    /// Closes the devices that the config does not name, unless a volume is on them.
    fn close_unwanted(&mut self) {
        let Volumes { pool, live, .. } = &mut self.volumes;

        pool.close(|opened| {
            let is_wanted =
                live.uses(opened.bdev()) || self.config.entries().any(|entry| is_named(opened, entry));
            if !is_wanted && Seen::of(&opened.device).is_some() {
                Seen::note(&opened.device, false);
            }
            !is_wanted
        });
    }

    /// Places and exports a volume, and notes how that went.
    fn settle(&mut self, entry: Entry, uuid: Option<Uuid>) -> Result<()> {
        let mut placed = self.volumes.place(entry, uuid);
        if self.volumes.live.get(entry.name()).is_some() {
            self.volumes.remember(entry);
            let exported = self.exports.export(&self.client, &self.config, &self.numbers, entry.name());
            placed = placed.and_then(|standing| exported.map(|()| standing));
        }
        let outcome = placed.map(|standing| self.troubles.note(entry, standing));
        if let Err(error) = &outcome {
            let Volumes { pool, live, .. } = &mut self.volumes;
            self.troubles.note_refusal(entry, error, live.get(entry.name()).is_some());
            // The right device may take the place of the one that was refused.

            pool.close(|opened| {
                opened.device.is_lasting() && is_named(opened, entry) && !live.uses(opened.bdev())
            });
        }
        self.troubles.publish();
        outcome
    }

    /// Finds the volumes that have lost a device, and those that the operator has detached.
    fn notice_changes(&mut self, must_look: bool) -> Result<()> {
        let changes = fault::changes();
        if changes == self.changes && !must_look {
            return Ok(());
        }
        let before = self.volumes.live.0.clone();
        self.volumes.survey()?;
        self.changes = changes;
        self.troubles
            .unapplied
            .retain(|fault| fault.volume.as_ref().is_none_or(|name| self.volumes.live.get(name).is_some()));
        for entry in self.config.entries() {
            match self.volumes.live.get(entry.name()) {
                Some(served) if served.flash_removed && !self.troubles.has(entry.name()) => {
                    self.troubles.suspect(entry.name(), None)
                }
                Some(_) => {}
                None => match fault::take_lost(entry.name()) {
                    Some(fault) => self.troubles.suspect(entry.name(), Some(fault)),
                    None if before.iter().any(|served| served.name == entry.name()) => {
                        self.troubles.retain(|volume| volume != entry.name());
                        note_detached(entry);
                    }
                    None => {}
                },
            }
        }
        self.troubles.publish();
        Ok(())
    }

    /// Looks for missing devices. Call it several times a second; it is cheap while nothing is wrong.
    pub fn tend(&mut self) -> Result<()> {
        self.notice_changes(!self.troubles.due().is_empty())?;
        let config = Arc::clone(&self.config);
        for entry in self.troubles.due().iter().filter_map(|volume| config.entry(volume)) {
            // A failure is on record as a fault.
            let _ = self.settle(entry, None);
        }
        Ok(())
    }
}

fn is_named(opened: &pool::Opened, entry: Entry) -> bool {
    opened.serves(&entry.cache.name, &entry.cache.flash)
        || opened.serves(&disk_name(entry), &entry.volume.disk)
}

fn note_detached(entry: Entry) {
    Seen::note(&entry.volume.disk, false);
    Homes::forget(entry.volume);
}
