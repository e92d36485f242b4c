//! The YAML file of `zcache serve`.
//!
//! A [`Config`] that loads is consistent, and its paths are absolute. Loading opens no device, and
//! every refusal names the file, the line and the key.

mod device;
mod export;
mod hint;
mod local;
mod local_rules;
mod nqn;
pub mod options;
mod rules;
mod schema;
mod values;
mod yaml;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use schemars::JsonSchema;
use serde::Deserialize;
use zcache_engine::{CacheSettings, VolumeSettings};

pub use self::device::{Device, Remote, Source};
pub use self::export::{Export, MOST_NAMESPACES};
pub use self::local::{Local, UBLK_LINKS, Ublk, Vhost};
use self::options::Options;
pub use self::schema::schema;
pub use self::values::{Address, Cores, Fabric, Listener, Size};
pub use self::yaml::parse as parse_yaml;

/// What `sockaddr_un` holds, less its terminator.
pub const MOST_SOCKET_PATH_BYTES: usize = 107;
const MOST_FILE_BYTES: u64 = 256 << 10;
const WAIT_FOR_DEVICES_S: u16 = 15;
const NVME_TCP_PORT: u16 = 4420;
const METRICS_PORT: u16 = 9420;

/// Where a subsystem is found.
pub type NvmeAddress = Address<NVME_TCP_PORT>;
/// Where the Prometheus endpoint listens.
pub type MetricsAddress = Address<METRICS_PORT>;

/// The config file of `zcache serve`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `caches` and `subsystems`")]
pub struct Config {
    /// The cores to poll on.
    pub cores: Option<Cores>,
    /// The memory for I/O buffers and malloc devices.
    pub memory: Option<Size>,
    /// `true` requires hugepages, and `false` never uses them.
    pub hugepages: Option<bool>,
    /// The JSON-RPC socket.
    pub rpc_socket: Option<PathBuf>,
    /// The address of the Prometheus endpoint.
    pub metrics: Option<MetricsAddress>,
    pub polling: Polling,
    /// How long a start waits for known devices, before it listens without them.
    pub wait_for_devices_s: Option<u16>,
    /// Options for every volume that does not set them.
    #[schemars(with = "VolumeSettings")]
    pub defaults: Options,
    pub caches: Vec<Cache>,
    pub subsystems: Vec<Subsystem>,
    pub vhost: Vec<Vhost>,
    pub ublk: Vec<Ublk>,
    #[serde(skip)]
    file: PathBuf,
    #[serde(skip)]
    text: String,
}

/// Whether the cores poll while there is no I/O.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema, strum::Display)]
#[serde(try_from = "String", rename_all = "lowercase")]
#[schemars(!try_from)]
#[strum(serialize_all = "lowercase")]
pub enum Polling {
    #[default]
    Adaptive,
    Always,
}

impl TryFrom<String> for Polling {
    type Error = String;

    fn try_from(word: String) -> Result<Self, String> {
        match &*word.trim().to_lowercase() {
            "adaptive" => Ok(Self::Adaptive),
            "always" => Ok(Self::Always),
            _ => Err(format!("polling: unknown value `{word}`, expected `adaptive` or `always`")),
        }
    }
}

/// One flash device, and the disks that it caches.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, expecting = "a cache, with `name`, `flash` and `volumes`")]
#[schemars(!default, deny_unknown_fields)]
pub struct Cache {
    pub name: String,
    pub flash: Device,
    /// A cache that is only a mirror needs none.
    #[schemars(default)]
    pub volumes: Vec<Volume>,
    /// For one start: erases whatever the flash holds.
    #[schemars(default)]
    pub format: bool,
    /// For one start: loads a damaged cache, and gives up the dirty blocks that cannot be placed.
    #[schemars(default)]
    pub salvage: bool,
    #[serde(flatten)]
    #[schemars(with = "CacheSettings")]
    pub options: Options,
}

/// One cached disk.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, expecting = "a volume, with `name` and `disk`")]
#[schemars(!default, deny_unknown_fields)]
pub struct Volume {
    pub name: String,
    pub disk: Device,
    /// A new volume's identity towards hosts.
    pub uuid: Option<uuid::Uuid>,
    /// The disk's identity, in place of the one that zcache finds.
    pub disk_id: Option<String>,
    /// For one start: vouches that this is the disk that the cache has recorded.
    #[schemars(default)]
    pub accept_disk: bool,
    /// For one start: gives up dirty data that a change of flash has cut off from the disk.
    #[schemars(default)]
    pub abandon_dirty: bool,
    /// The volume's data may be lost at a stop.
    #[schemars(default)]
    pub scratch: bool,
    #[serde(flatten)]
    #[schemars(with = "VolumeSettings")]
    pub options: Options,
}

impl Volume {
    /// The name of its mirror's cache.
    pub fn mirror(&self) -> Option<&str> {
        self.options.get(options::MIRROR)?.as_str().filter(|name| !name.is_empty())
    }
}

/// An NVMe-oF subsystem.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a subsystem, with `nqn`, `volumes` and `listeners`")]
pub struct Subsystem {
    pub nqn: String,
    pub volumes: Vec<Export>,
    pub listeners: Vec<Listener>,
    #[serde(default)]
    pub hosts: Vec<Host>,
    pub allow_any_host: Option<bool>,
}

/// A host that may connect.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a host, written as `- nqn: NQN`")]
pub struct Host {
    pub nqn: String,
    pub dhchap_key_file: Option<PathBuf>,
    pub dhchap_controller_key_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
}

/// Something wrong at a key, which is written like `caches[0].flash.path`.
#[derive(Debug)]
struct Fault {
    key: String,
    message: String,
}

/// Whether `text` holds the start of a secret key.
fn holds_a_key(text: &str) -> bool {
    ["DHHC-1:0", "NVMeTLSkey-1:0"].iter().any(|start| text.contains(start))
}

impl Config {
    /// Reads and checks `file`.
    pub fn load(file: &Path) -> Result<Self> {
        let text = zcache_text::text::read_to_string(file, MOST_FILE_BYTES)
            .with_context(|| file.display().to_string())?;
        // Checked first, since any other error message could quote the secret.
        if let Some(index) = text.lines().position(holds_a_key) {
            bail!(
                "{}:{}: this line holds a key; put it in a file of its own, and name that",
                file.display(),
                index + 1
            );
        }
        let mut config: Self = yaml::parse(&text).map_err(|error| match error.line {
            Some(line) => anyhow!("{}:{line}: {}", file.display(), error.message),
            None => anyhow!("{}: {}", file.display(), error.message),
        })?;
        config.file = file.to_owned();
        config.text = text;
        config.resolve_paths()?;
        rules::apply(&mut config)
            .map_err(|fault| anyhow!("{}: {}", config.place(&fault.key), fault.message))?;
        Ok(config)
    }

    /// The same, wherever the target was started.
    pub fn full_path(&self) -> String {
        std::path::absolute(&self.file).unwrap_or_default().display().to_string()
    }

    /// How long a start waits for devices that were served before.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.wait_for_devices_s.unwrap_or(WAIT_FOR_DEVICES_S).into())
    }

    /// `FILE:LINE: KEY`, to go before a message about `key`.
    pub fn place(&self, key: &str) -> String {
        match yaml::line_of(&self.text, key) {
            Some(line) => format!("{}:{line}: {key}", self.file.display()),
            None => format!("{}: {key}", self.file.display()),
        }
    }

    /// Every volume, with its cache.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.caches.iter().enumerate().flat_map(move |(c, cache)| {
            cache.volumes.iter().enumerate().map(move |(v, volume)| Entry {
                config: self,
                cache,
                volume,
                c,
                v,
            })
        })
    }

    pub fn entry(&self, volume: &str) -> Option<Entry<'_>> {
        self.entries().find(|entry| entry.volume.name == volume)
    }

    /// Every flash and disk, with its key.
    pub fn devices(&self) -> impl Iterator<Item = (String, &Device)> {
        self.caches.iter().enumerate().flat_map(|(c, cache)| {
            let disks = cache.volumes.iter().enumerate();
            let disks =
                disks.map(move |(v, volume)| (format!("caches[{c}].volumes[{v}].disk"), &volume.disk));
            std::iter::once((format!("caches[{c}].flash"), &cache.flash)).chain(disks)
        })
    }

    /// Every export to this machine, with its key.
    pub fn locals(&self) -> impl Iterator<Item = (String, Local)> {
        let sockets =
            self.vhost.iter().enumerate().map(|(at, it)| (format!("vhost[{at}]"), Local::Vhost(it.clone())));
        sockets.chain(
            self.ublk.iter().enumerate().map(|(at, it)| (format!("ublk[{at}]"), Local::Ublk(it.clone()))),
        )
    }

    /// What is allowed, but may be a mistake.
    pub fn warnings(&self) -> Vec<String> {
        local_rules::doubles(self)
    }

    pub fn uses_rdma(&self) -> bool {
        self.subsystems.iter().flat_map(|it| &it.listeners).any(|it| it.fabric == Fabric::Rdma)
    }

    /// Makes `~/x` start at the home folder, and a relative path at the file's folder.
    fn resolve_paths(&mut self) -> Result<()> {
        let file = std::path::absolute(&self.file)?;
        let mut paths = vec![&mut self.rpc_socket];
        for cache in &mut self.caches {
            paths.extend(cache.flash.paths_mut());
            paths.extend(cache.volumes.iter_mut().flat_map(|volume| volume.disk.paths_mut()));
        }
        for host in self.subsystems.iter_mut().flat_map(|subsystem| &mut subsystem.hosts) {
            paths.extend([
                &mut host.dhchap_key_file,
                &mut host.dhchap_controller_key_file,
                &mut host.tls_key_file,
            ]);
        }
        for path in paths.into_iter().flatten().chain(self.vhost.iter_mut().map(|it| &mut it.socket)) {
            *path = match path.strip_prefix("~") {
                Ok(rest) => {
                    std::env::home_dir().context("a path starts with ~, but HOME is not set")?.join(rest)
                }
                Err(_) => file.with_file_name("").join(&path),
            };
        }
        Ok(())
    }
}

/// A volume of a config, with its cache.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    config: &'a Config,
    pub cache: &'a Cache,
    pub volume: &'a Volume,
    c: usize,
    v: usize,
}

impl Entry<'_> {
    pub fn name(&self) -> &str {
        &self.volume.name
    }

    /// Like [`Config::place`], for the volume, or for one of its keys with a dot in front.
    pub fn place(&self, key: &str) -> String {
        self.config.place(&format!("caches[{}].volumes[{}]{key}", self.c, self.v))
    }
}

impl Subsystem {
    /// Whether its listeners speak TLS. Either every host has a TLS key or none has.
    pub fn uses_tls(&self) -> bool {
        self.hosts.iter().any(|host| host.tls_key_file.is_some())
    }
}

impl Fault {
    fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into() }
    }
}

/// Refuses `key` with a message unless the condition holds.
macro_rules! require {
    ($holds:expr, $key:expr, $($message:tt)+) => {
        if !$holds {
            return Err($crate::config::Fault::new($key, format!($($message)+)));
        }
    };
}
use require;
