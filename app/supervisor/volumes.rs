//! Brings one volume to where its config wants it, as far as its devices allow.
//!
//! | Disk | Flash | The volume is |
//! |---|---|---|
//! | There | There | Created on the flash, or moved to it |
//! | There | Missing | Served alone, through a stand-in cache in memory, if it is known to be clean. Otherwise down |
//! | Missing | Either | Down |

use std::collections::HashSet;

use anyhow::{Context, Result, anyhow, bail};
use bdev_zcache::CreateParams;
use bdev_zcache::fault::{Fault, FaultKind};
use serde_json::json;
use uuid::Uuid;
use zcache_engine::{CacheSettings, VolumeSettings, WearOptions};

use super::live::{Live, Served};
use super::pool::{Found, Pool};
use super::records::{Home, Homes, Record, Seen};
use crate::config::options::{Options, complete};
use crate::config::{Device, Entry, Size};
use crate::rpc::Client;
use crate::target::inspect::{check_holds, refuse_if_dirty};

const STAND_IN_BYTES: u64 = 16 << 20;

/// How far a volume has come.
pub enum Standing {
    Settled,
    /// It waits for a device. There is no fault if the module reports one itself.
    Waiting(Option<Fault>),
    /// It is served from an earlier flash, which may hold dirty data.
    MustMove,
}

pub struct Volumes {
    client: Client,
    pub pool: Pool,
    pub live: Live,
    /// The caches and volumes whose keys for one start, such as `format`, have acted since the config was read.
    pub spent: HashSet<String>,
}

pub fn disk_name(entry: Entry) -> String {
    format!("{}_disk", entry.name())
}

fn waiting(entry: Entry, kind: FaultKind, device: &Device, cause: String) -> Fault {
    Fault::new(kind, &entry.cache.name, device.address(), cause).of_volume(entry.name())
}

/// Adds to a refusal or a fault why an earlier flash could not serve the volume. An operator who does not know
/// that cause may give up dirty data that is still within reach.
fn with_earlier_flash(outcome: Result<Standing>, home: &Home, error: &anyhow::Error) -> Result<Standing> {
    let addition = format!("; its earlier flash {} was tried too: {error:#}", home.flash.address());
    let mut standing = outcome.map_err(|refusal| anyhow!("{refusal:#}{addition}"))?;
    if let Standing::Waiting(Some(fault)) = &mut standing {
        fault.cause.push_str(&addition);
    }
    Ok(standing)
}

impl Volumes {
    pub fn new(client: &Client) -> Self {
        Self { client: client.clone(), pool: Pool::new(client), live: Live::default(), spent: HashSet::new() }
    }

    /// Looks at what the target has now.
    pub fn survey(&mut self) -> Result<()> {
        self.live = Live::of(&self.client)?;
        self.pool.close_outdated(&self.live)
    }

    pub fn open_flash(&mut self, entry: Entry) -> Result<Found> {
        self.pool
            .open(&entry.cache.name, &entry.cache.flash, &self.live)
            .with_context(|| entry.cache_place(".flash"))
    }

    pub fn open_disk(&mut self, entry: Entry) -> Result<Found> {
        self.pool
            .open(&disk_name(entry), &entry.volume.disk, &self.live)
            .with_context(|| entry.place(".disk"))
    }

    /// Whether the volume is served from the flash that its config names.
    pub fn is_at_home(&self, entry: Entry) -> bool {
        let flash = self.pool.find(&entry.cache.name, &entry.cache.flash);
        flash
            .zip(self.live.get(entry.name()))
            .is_some_and(|(flash, served)| served.flash() == Some(flash.bdev()))
    }

    /// `uuid` is that of a volume that was renamed.
    pub fn place(&mut self, entry: Entry, uuid: Option<Uuid>) -> Result<Standing> {
        let flash = self.open_flash(entry)?;
        let alone = |cause| {
            waiting(
                entry,
                FaultKind::FlashMissing,
                &entry.cache.flash,
                format!("{cause}; the volume is served from its disk alone"),
            )
        };
        if let Some(served) = self.live.get(entry.name()).cloned() {
            return match flash {
                Found::Bdev(flash) if served.flash() == Some(&flash) => {
                    self.arrive(entry);
                    Ok(Standing::Settled)
                }
                Found::Bdev(flash) => self.relocate(entry, &served, &flash).map(|()| Standing::Settled),
                Found::Missing(cause) => Ok(Standing::Waiting(served.stand_in.then(|| alone(cause)))),
            };
        }
        let disk = match self.open_disk(entry)? {
            Found::Bdev(disk) => disk,
            Found::Missing(cause) => {
                return Ok(Standing::Waiting(Some(
                    waiting(entry, FaultKind::DiskMissing, &entry.volume.disk, cause).down(),
                )));
            }
        };
        let homes = Homes::of(entry.volume);
        let uuid = entry.volume.uuid.or(homes.uuid).or(uuid);
        let mut params = CreateParams {
            name: entry.name().to_owned(),
            backing_bdev: disk,
            uuid,
            disk_id: entry.volume.disk_id.clone(),
            options: entry.volume.options.clone(),
            ..CreateParams::default()
        };
        params.options.extend(entry.volume.disk.offset.map(|offset| ("offset".to_owned(), offset.into())));
        let mut outcome = match flash {
            Found::Bdev(flash) => {
                self.create_at_home(entry, params.clone(), flash).map(|()| Standing::Settled)
            }
            Found::Missing(cause) => {
                Ok(Standing::Waiting(Some(match self.create_alone(entry, params.clone()) {
                    Ok(()) => alone(cause),
                    Err(refusal) => waiting(
                        entry,
                        FaultKind::FlashMissing,
                        &entry.cache.flash,
                        format!("{cause}; {refusal:#}"),
                    )
                    .down(),
                })))
            }
        };
        // Only a refusal over dirty data names this way out.
        let may_be_elsewhere =
            outcome.as_ref().err().is_none_or(|error| format!("{error:#}").contains("set abandon_dirty"));
        if may_be_elsewhere && self.live.get(entry.name()).is_none() {
            for home in homes.besides(&entry.cache.flash) {
                match self.create_at(entry, params.clone(), home) {
                    Ok(()) => return Ok(Standing::MustMove),
                    Err(error) => {
                        log::warn!("`{}` was on {} before: {error:#}", entry.name(), home.flash);
                        outcome = with_earlier_flash(outcome, home, &error);
                    }
                }
            }
        }
        outcome
    }

    fn create(&mut self, params: &CreateParams) -> Result<()> {
        self.client.call("bdev_zcache_create", json!(params))?;
        self.live.refresh(&self.client, &params.name)
    }

    /// The parameters that a create and a move share. A cache that is running keeps its options.
    fn load_params(&mut self, entry: Entry, flash: &str) -> Result<Options> {
        let (cache, mut params) = (entry.cache, Options::new());
        if !self.live.uses(flash) {
            params.clone_from(&cache.options);
            if !self.spent.contains(&cache.name) {
                if cache.format {
                    refuse_if_dirty(&self.client, flash).with_context(|| entry.cache_place(".format"))?;
                }
                params.extend(
                    [("format", cache.format), ("salvage", cache.salvage)]
                        .map(|(key, is_set)| (key.into(), is_set.into())),
                );
            }
        }
        params.insert(
            "abandon_dirty".into(),
            (entry.volume.abandon_dirty && !self.spent.contains(entry.name())).into(),
        );
        Ok(params)
    }

    /// Notes that the volume is on its own flash, so that its keys for one start must not act again.
    fn arrive(&mut self, entry: Entry) {
        let Entry { cache, volume, .. } = entry;
        for (owner, keys) in [
            (&cache.name, [("format", cache.format), ("salvage", cache.salvage)]),
            (&volume.name, [("accept_disk", volume.accept_disk), ("abandon_dirty", volume.abandon_dirty)]),
        ] {
            let is_news = self.spent.insert(owner.clone());
            for (key, _) in keys.into_iter().filter(|&(_, is_set)| is_set && is_news) {
                eprintln!("zcache: warning: {}: `{key}` acts at every start; remove it now", entry.place(""));
            }
        }
    }

    fn create_at_home(&mut self, entry: Entry, mut params: CreateParams, flash: String) -> Result<()> {
        params.options.extend(self.load_params(entry, &flash)?);
        params.options.insert(
            "accept_disk".into(),
            (entry.volume.accept_disk && !self.spent.contains(entry.name())).into(),
        );
        params.cache_bdev = flash;
        self.create(&params).with_context(|| entry.place(""))?;
        self.arrive(entry);
        Ok(())
    }

    fn create_alone(&mut self, entry: Entry, mut params: CreateParams) -> Result<()> {
        let stand_in = Device { malloc: Some(Size(STAND_IN_BYTES)), ..Device::default() };
        if let Found::Bdev(bdev) =
            self.pool.open(&format!("{}_missing", entry.cache.name), &stand_in, &self.live)?
        {
            params.cache_bdev = bdev;
        }
        params.options.insert("stand_in".into(), true.into());
        self.create(&params)
    }

    /// Serves the volume from an earlier flash.
    fn create_at(&mut self, entry: Entry, mut params: CreateParams, home: &Home) -> Result<()> {
        let bdev = match self.pool.open(&entry.cache.name, &home.flash, &self.live)? {
            Found::Bdev(bdev) => bdev,
            Found::Missing(cause) => bail!(cause),
        };
        if !self.live.uses(&bdev) {
            // The path may lead to another device by now, and a create would format a blank one.
            check_holds(&self.client, &bdev, &params.name)
                .inspect_err(|_| self.pool.close(|opened| opened.bdev() == bdev))?;
            params.options.extend(home.options.clone());
        }
        params.cache_bdev = bdev;
        self.create(&params)
    }

    /// The record of the flash that a volume is on, and of the `next`.
    fn homes(&self, served: &Served, next: Option<Entry>) -> Homes {
        let now = served.flash().and_then(|bdev| self.pool.with_bdev(bdev));
        let now = now.map(|now| Home {
            flash: now.device.clone(),
            options: complete::<CacheSettings>(&served.fields),
        });
        let uuid = next.map(|_| served.uuid);
        let next =
            next.map(|next| Home { flash: next.cache.flash.clone(), options: next.cache.options.clone() });
        let flashes = now.into_iter().chain(next).filter(|home| home.flash.is_lasting()).collect();
        Homes { volume: served.name.clone(), flashes, uuid }
    }

    fn relocate(&mut self, entry: Entry, served: &Served, flash: &str) -> Result<()> {
        let mut params = self.load_params(entry, flash)?;
        params.extend(complete::<VolumeSettings>(&entry.volume.options));
        params.extend(
            [("name", entry.name()), ("cache_bdev", flash)].map(|(key, name)| (key.into(), name.into())),
        );
        // Without the record, a kill could leave dirty data on a flash that nothing names.
        let recorded = self.homes(served, Some(entry)).store(&Homes::key(entry.volume));
        if !served.stand_in && !served.flash_removed {
            recorded.with_context(|| format!("`{}` stays on its flash", entry.name()))?;
        }
        log::info!("moving volume '{}' from '{}' to '{flash}'", entry.name(), served.cache_bdev);
        self.client.call("bdev_zcache_move", params.into()).with_context(|| entry.cache_place(".flash"))?;
        self.arrive(entry);
        self.live.refresh(&self.client, entry.name())?;
        if let Some(old) = served.flash().filter(|old| !self.live.uses(old)) {
            self.pool.with_bdev(old).inspect(|old| Seen::note(&old.device, false));
            self.pool.close(|opened| opened.bdev() == old);
        }
        Ok(())
    }

    /// Gives a volume that stays on its flash the options of its config.
    pub fn set_options(&self, entry: Entry) -> Result<()> {
        let mut params = complete::<VolumeSettings>(&entry.volume.options);
        match self.live.get(entry.name()) {
            Some(served) if served.stand_in => drop(params.remove("mode")),
            Some(served) if self.is_at_home(entry) || served.flash_removed => {
                params.extend(complete::<WearOptions>(&entry.cache.options));
            }
            _ => return Ok(()),
        }
        params.insert("name".into(), entry.name().into());
        self.client.call("bdev_zcache_set_options", params.into()).map(drop).with_context(|| entry.place(""))
    }

    /// Cleans a volume and takes it out of its cache.
    pub fn detach(&mut self, name: &str) -> Result<()> {
        self.client.call("bdev_zcache_delete", json!({"name": name}))?;
        self.live.0.retain(|served| served.name != name);
        Ok(())
    }

    /// Records the devices that a volume is served from.
    pub fn remember(&self, entry: Entry) {
        if self.live.get(entry.name()).is_some() {
            Seen::note(&entry.volume.disk, true);
        }
        if let Some(served) = self.live.get(entry.name()).filter(|_| self.is_at_home(entry)) {
            Seen::note(&entry.cache.flash, true);
            self.homes(served, None).store_or_warn(&Homes::key(entry.volume));
        }
    }
}
