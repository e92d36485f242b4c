//! What the config file asks for.

use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use serde_json::Value;
use uuid::Uuid;
use zcache_engine::{CacheSettings, VolumeSettings, WearOptions};

use crate::leave::Leave;
use crate::machine::Role;
use crate::options::{Offset, Options, fields, overlay};
use crate::records::Home;
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::{Order, Second};

/// A device as the file names it.
#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    /// Where it is, in words that stay the same when its other keys change.
    pub address: String,
    /// How it is opened. One device cannot be open in two ways.
    pub variant: String,
    /// All of its keys, for the [`super::Site`].
    pub keys: Value,
    /// Whether it outlasts the process.
    pub is_lasting: bool,
}

impl Spec {
    /// What tells it from another device. Keys such as `create` do not.
    fn device(&self) -> (&str, &str) {
        (&self.address, &self.variant)
    }
}

/// Where hosts find a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outlet {
    /// A namespace of an NVMe-oF subsystem. It ends with the volume's bdev.
    Namespace {
        /// The subsystem's name.
        nqn: String,
        /// The volume's number there.
        number: u32,
    },
    /// An export to this machine, in words that change whenever one of its keys does. Its users outlast a kill of
    /// the target without learning of it.
    Local(String),
}

impl Outlet {
    pub(super) fn is_local(&self) -> bool {
        matches!(self, Self::Local(_))
    }
}

impl fmt::Display for Outlet {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Namespace { nqn, number } => write!(formatter, "namespace {number} of {nqn}"),
            Self::Local(words) => formatter.write_str(words),
        }
    }
}

/// A cache of the file.
#[derive(Clone, Debug)]
pub struct WantedCache {
    /// Its name.
    pub name: String,
    /// Its place in the file, such as `caches[0]`.
    pub key: String,
    /// Its flash.
    pub flash: Spec,
    /// The options that are given.
    pub options: Options,
}

/// A volume of the file.
#[derive(Clone)]
pub struct Wanted {
    /// Its name.
    pub name: String,
    /// Its place in the file, such as `caches[0].volumes[1]`.
    pub key: String,
    /// Its cache.
    pub cache: Rc<WantedCache>,
    /// The same volume as its mirror's cache would serve it, with that cache's keys alone.
    pub mirror: Option<Rc<Wanted>>,
    /// Its disk.
    pub disk: Spec,
    /// Where it starts on its disk.
    pub offset: Option<Offset>,
    /// The operator's name for its disk.
    pub disk_id: Option<String>,
    /// The UUID that hosts must see.
    pub uuid: Option<Uuid>,
    /// Its data need not outlast the target.
    pub is_scratch: bool,
    /// The options that are given.
    pub options: Options,
    /// The keys for one start that are set, for it and for its cache.
    pub keys: Vec<&'static str>,
    /// Where it is exported.
    pub outlets: Vec<Outlet>,
    /// Turns a place in the file into what goes before a message about it.
    pub locate: Rc<dyn Fn(&str) -> String>,
}

/// A whole file.
pub struct Plan<X> {
    /// Its path.
    pub file: String,
    /// How long a start waits for devices that were served before.
    pub patience: Duration,
    /// Its volumes, in its order.
    pub volumes: Vec<Rc<Wanted>>,
    /// What it says of the exports.
    pub exports: X,
}

impl Wanted {
    /// Itself, and its half on its mirror.
    pub(super) fn halves(self: &Rc<Self>) -> impl Iterator<Item = &Rc<Self>> {
        [self].into_iter().chain(&self.mirror)
    }

    /// What an order says of a mirror that is this half, on the bdev `flash`.
    pub(super) fn second(&self, flash: &str, leave: Leave) -> Second {
        Second {
            flash: flash.to_owned(),
            options: self.cache.options.clone(),
            leave,
            home: Some(self.home()),
        }
    }

    pub(super) fn spec(&self, role: Role) -> &Spec {
        if role == Role::Disk { &self.disk } else { &self.cache.flash }
    }

    /// The name that the bdev of one of its devices should get.
    pub(super) fn bdev_name(&self, role: Role) -> String {
        if role == Role::Disk { format!("{}_disk", self.name) } else { self.cache.name.clone() }
    }

    pub(super) fn device_key(&self, role: Role) -> String {
        if role == Role::Disk { format!("{}.disk", self.key) } else { format!("{}.flash", self.cache.key) }
    }

    /// The refusal, with the place of the volume, or of one of its keys with a dot in front.
    pub(super) fn blame(&self, key: &str, refusal: Refusal) -> Refusal {
        let refusal = match refusal.kind {
            RefusalKind::WrongRole | RefusalKind::WrongDisk | RefusalKind::SameDevice => {
                refusal.and(format_args!(
                    "the file gives it the disk {} and the flash {}",
                    self.disk.address, self.cache.flash.address
                ))
            }
            _ => refusal,
        };
        refusal.at((self.locate)(&format!("{}{key}", self.key)))
    }

    pub(super) fn blame_cache(&self, key: &str, refusal: Refusal) -> Refusal {
        refusal.at((self.locate)(&format!("{}{key}", self.cache.key)))
    }

    pub(super) fn blame_device(&self, role: Role, refusal: Refusal) -> Refusal {
        refusal.at((self.locate)(&self.device_key(role)))
    }

    pub(super) fn settings(&self) -> VolumeSettings {
        overlay(VolumeSettings::default(), &self.options).unwrap_or_default()
    }

    pub(super) fn wear(&self) -> WearOptions {
        overlay(CacheSettings::default(), &self.cache.options).unwrap_or_default().wear
    }

    pub(super) fn home(&self) -> Home {
        let WantedCache { flash, options, .. } = &*self.cache;
        Home { flash: flash.keys.clone(), options: options.clone(), disk: self.disk.address.clone() }
    }

    /// Whether both put the volume on the same devices.
    pub(super) fn has_devices_of(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.cache, &other.cache);
        (self.disk.device(), self.offset, &self.disk_id)
            == (other.disk.device(), other.offset, &other.disk_id)
            && (&ours.name, ours.flash.device()) == (&theirs.name, theirs.flash.device())
            && self.mirror.as_ref().map(|it| it.cache.flash.device())
                == other.mirror.as_ref().map(|it| it.cache.flash.device())
    }

    /// The order that serves it from the bdevs of its disk and of `home`.
    pub(super) fn order(&self, disk: &str, flash: &str, home: Home, leave: Leave) -> Order {
        let mut options = home.options.clone();
        options.extend(fields(&self.settings()));
        Order {
            name: self.name.clone(),
            flash: flash.to_owned(),
            disk: disk.to_owned(),
            offset: self.offset,
            disk_id: self.disk_id.clone(),
            uuid: self.uuid,
            options,
            leave,
            is_stand_in: false,
            is_scratch: self.is_scratch,
            home: Some(Home { disk: self.disk.address.clone(), ..home }),
            rank: None,
            second: None,
        }
    }
}
