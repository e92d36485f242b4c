//! How a config names a flash or a disk.

use std::fmt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use crate::BLOCK_BYTES;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use zcache_control::Storage;
use zcache_control::options::Offset;
use zcache_text::size;

use super::nqn::check_nqn;
use super::{Fault, NvmeAddress, Size, require};

/// A flash or a disk. Exactly one of the first six keys is set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a device, such as `{path: /dev/sdb}`")]
pub struct Device {
    pub path: Option<PathBuf>,
    pub pcie: Option<String>,
    pub nvme_tcp: Option<Remote>,
    pub malloc: Option<Size>,
    pub null_device: Option<Size>,
    pub bdev: Option<String>,
    /// Makes a sparse file of this size if `path` is missing.
    pub create: Option<Size>,
    pub block_size: Option<Size>,
    /// Whether a `path` device passes unmaps on to its file or block device.
    pub unmap: Option<bool>,
    pub namespace: Option<u32>,
    /// Emulates zones of this capacity on the device, with SPDK's `zone_block` bdev.
    pub zone_size: Option<Size>,
    /// Where a volume starts on its disk.
    #[serde(default, deserialize_with = "super::values::offset", skip_serializing)]
    #[schemars(schema_with = "super::values::offset_schema", !skip_serializing)]
    pub offset: Option<Offset>,
}

/// A subsystem of another NVMe/TCP target.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a remote subsystem, with `address` and `nqn`")]
pub struct Remote {
    pub address: NvmeAddress,
    pub nqn: String,
    pub host_nqn: Option<String>,
    pub dhchap_key_file: Option<PathBuf>,
    pub dhchap_controller_key_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
    /// How long I/O waits for a lost target before the device counts as removed.
    #[serde(default = "default_reconnect_timeout_s")]
    pub reconnect_timeout_s: u16,
    /// Reserve the namespace, so that another machine can take it over safely.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fence: bool,
}

fn default_reconnect_timeout_s() -> u16 {
    600
}

/// Where a device's blocks are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source<'a> {
    Path(&'a Path),
    Pcie(&'a str),
    Remote(&'a Remote),
    Malloc(Size),
    Null(Size),
    Bdev(&'a str),
}

impl Device {
    /// The device that was serialised to `keys`.
    pub fn with_keys(keys: &serde_json::Value) -> Option<Self> {
        Self::deserialize(keys).ok().filter(|device| device.sources().count() == 1)
    }

    /// Where the blocks are.
    pub fn source(&self) -> Source<'_> {
        self.sources().next().expect("a checked device has one source")
    }

    /// The file to make, if it is missing and may be made.
    pub fn to_create(&self) -> Option<(&Path, Size)> {
        self.path.as_deref().filter(|path| !path.exists()).zip(self.create)
    }

    /// The same as a flash. A block device is then told of evicted zones, unless `unmap` says otherwise. It blocks.
    pub fn into_flash(self) -> Self {
        let is_block_device = |path: &Path| path.metadata().is_ok_and(|it| it.file_type().is_block_device());
        Self {
            unmap: self.unmap.or(self.path.as_deref().filter(|path| is_block_device(path)).map(|_| true)),
            ..self
        }
    }

    pub fn is_fenced(&self) -> bool {
        self.nvme_tcp.as_ref().is_some_and(|remote| remote.fence)
    }

    /// Whether the device keeps its data after the target stops.
    pub fn is_lasting(&self) -> bool {
        self.storage() == Storage::Lasting
    }

    pub(super) fn storage(&self) -> Storage {
        let in_memory = self.malloc.map(|_| Storage::Memory).or(self.null_device.map(|_| Storage::Null));
        in_memory.unwrap_or(Storage::Lasting)
    }

    /// Whether both name the same device. Two different paths to one file are detected later, when the paths
    /// are claimed.
    pub fn is_same(&self, other: &Self) -> bool {
        let same_source = match (self.source(), other.source()) {
            (Source::Remote(a), Source::Remote(b)) => a.nqn == b.nqn && a.address == b.address,
            (a, b) => a == b,
        };
        self.is_lasting() && same_source && self.namespace.unwrap_or(1) == other.namespace.unwrap_or(1)
    }

    /// Where it is, in words that stay the same when its other keys change.
    pub fn address(&self) -> String {
        let namespace = self.namespace.filter(|&number| number != 1);
        Self { create: None, zone_size: None, offset: None, namespace, ..self.clone() }.to_string()
    }

    fn sources(&self) -> impl Iterator<Item = Source<'_>> {
        [
            self.path.as_deref().map(Source::Path),
            self.pcie.as_deref().map(Source::Pcie),
            self.nvme_tcp.as_ref().map(Source::Remote),
            self.malloc.map(Source::Malloc),
            self.null_device.map(Source::Null),
            self.bdev.as_deref().map(Source::Bdev),
        ]
        .into_iter()
        .flatten()
    }

    pub(super) fn paths_mut(&mut self) -> Vec<&mut Option<PathBuf>> {
        let mut paths = vec![&mut self.path];
        if let Some(remote) = &mut self.nvme_tcp {
            paths.extend([
                &mut remote.dhchap_key_file,
                &mut remote.dhchap_controller_key_file,
                &mut remote.tls_key_file,
            ]);
        }
        paths
    }

    pub(super) fn check(&self, at: &str) -> Result<(), Fault> {
        let key = |name: &str| format!("{at}.{name}");
        require!(
            self.sources().count() == 1,
            at,
            "needs exactly one of `path`, `pcie`, `nvme_tcp`, `malloc`, `null_device` and `bdev`"
        );
        let is_path = self.path.is_some();
        let is_nvme = self.pcie.is_some() || self.nvme_tcp.is_some();
        for (name, is_set, applies, owners) in [
            ("create", self.create.is_some(), is_path, "`path`"),
            ("unmap", self.unmap.is_some(), is_path, "`path`"),
            (
                "block_size",
                self.block_size.is_some(),
                is_path || !self.is_lasting(),
                "`path`, `malloc` or `null_device`",
            ),
            ("namespace", self.namespace.is_some(), is_nvme, "`pcie` or `nvme_tcp`"),
        ] {
            require!(!is_set || applies, key(name), "goes only with {owners}");
        }
        let sizes = [
            ("create", self.create),
            ("malloc", self.malloc),
            ("null_device", self.null_device),
            ("zone_size", self.zone_size),
        ];
        for (name, size) in sizes {
            let Size(bytes) = size.unwrap_or(Size(BLOCK_BYTES));
            require!(
                bytes > 0 && bytes.is_multiple_of(BLOCK_BYTES),
                key(name),
                "{bytes} bytes is no positive multiple of 4 KiB; write a size such as 8GiB"
            );
        }
        require!(
            matches!(self.block_size, None | Some(Size(512 | BLOCK_BYTES))),
            key("block_size"),
            "must be 512 or 4096"
        );
        require!(self.namespace != Some(0), key("namespace"), "namespaces are numbered from 1");
        require!(!self.is_fenced() || self.zone_size.is_none(), key("zone_size"), "does not go with `fence`");
        match self.source() {
            Source::Pcie(address) => {
                require!(
                    is_pci_address(address),
                    key("pcie"),
                    "`{address}` is no PCI address, such as 0000:03:00.0"
                );
            }
            Source::Remote(remote) => remote.check(&key("nvme_tcp"))?,
            _ => {}
        }
        Ok(())
    }
}

impl fmt::Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.source() {
            Source::Path(path) => write!(out, "{}", path.display())?,
            Source::Pcie(address) => write!(out, "PCIe {address}")?,
            Source::Remote(remote) => write!(out, "{} at {}", remote.nqn, remote.address.0)?,
            Source::Malloc(_) => write!(out, "malloc")?,
            Source::Null(_) => write!(out, "null device")?,
            Source::Bdev(name) => write!(out, "bdev {name}")?,
        }
        if let Some(number) = self.namespace {
            write!(out, ", namespace {number}")?;
        }
        if let Some(Size(bytes)) = self.create.or(self.malloc).or(self.null_device) {
            write!(out, ", {}", size::format(bytes))?;
        }
        if let Some(Size(bytes)) = self.zone_size {
            write!(out, ", in zones of {}", size::format(bytes))?;
        }
        match self.offset {
            Some(Offset::Bytes(bytes)) => write!(out, ", from byte {bytes}")?,
            Some(_) => write!(out, ", behind a bcache header")?,
            None => {}
        }
        Ok(())
    }
}

impl Remote {
    fn check(&self, at: &str) -> Result<(), Fault> {
        check_nqn(&format!("{at}.nqn"), &self.nqn)?;
        match &self.host_nqn {
            Some(nqn) => check_nqn(&format!("{at}.host_nqn"), nqn)?,
            None => require!(
                self.dhchap_key_file.is_none() && self.tls_key_file.is_none(),
                at,
                "a key belongs to a host: add `host_nqn`"
            ),
        }
        require!(
            self.dhchap_controller_key_file.is_none() || self.dhchap_key_file.is_some(),
            format!("{at}.dhchap_controller_key_file"),
            "needs `dhchap_key_file` too"
        );
        require!(self.reconnect_timeout_s > 0, format!("{at}.reconnect_timeout_s"), "must be 1 or more");
        Ok(())
    }
}

fn is_pci_address(text: &str) -> bool {
    let shape: String = text.chars().map(|c| if c.is_ascii_hexdigit() { '0' } else { c }).collect();
    matches!(shape.as_str(), "00000:00:00.0" | "0000:00:00.0" | "00:00.0")
}
