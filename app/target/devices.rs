//! Makes the bdevs of a config's devices.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{exports, pcie};
use crate::config::{Device, Remote, Size, Source};
use crate::rpc::Client;

const DEFAULT_BLOCK_BYTES: u64 = 4096;
const RECONNECT_DELAY_S: u32 = 1;

/// Makes bdevs in a running target. Devices on one NVMe controller share its connection.
pub struct Maker<'a> {
    client: &'a Client,
    read_only: bool,
    /// Each attached controller's parameters, and the bdevs of its namespaces.
    controllers: Vec<(Value, Vec<String>)>,
}

#[derive(Deserialize)]
struct Bdev {
    block_size: u64,
    num_blocks: u64,
    zoned: bool,
}

impl<'a> Maker<'a> {
    pub fn new(client: &'a Client, read_only: bool) -> Self {
        Self { client, read_only, controllers: Vec::new() }
    }

    /// Makes the bdevs of `device`, with names that start with `name`. Returns the topmost.
    pub fn make(&mut self, name: &str, device: &Device) -> Result<String> {
        let base_name = if device.zone_size.is_some() { format!("{name}_base") } else { name.to_owned() };
        let base = match device.source() {
            Source::Path(path) => self.aio(base_name, path, device)?,
            Source::Pcie(address) => self
                .attach(name, json!({"trtype": "PCIe", "traddr": address}))
                .map_err(|error| pcie::find_obstacle(address).err().unwrap_or(error))
                .and_then(|bdevs| namespace(bdevs, device))
                .with_context(|| format!("cannot use {address}"))?,
            Source::Remote(remote) => self
                .attach(name, remote_params(remote))
                .and_then(|bdevs| namespace(bdevs, device))
                .with_context(|| format!("cannot use {} at {}", remote.nqn, remote.address.0))?,
            Source::Malloc(size) => self.in_memory("bdev_malloc_create", base_name, size, device)?,
            Source::Null(size) => self.in_memory("bdev_null_create", base_name, size, device)?,
            Source::Bdev(name) => self.describe(name).map(|_| name.to_owned())?,
        };
        match device.zone_size {
            Some(Size(zone_bytes)) => self.zoned(name, &base, zone_bytes),
            None => Ok(base),
        }
    }

    fn aio(&self, name: String, path: &Path, device: &Device) -> Result<String> {
        let metadata = fs::metadata(path)?;
        // A block device tells SPDK its own block size.
        let block_bytes =
            device.block_size.map(|size| size.0).or(metadata.is_file().then_some(DEFAULT_BLOCK_BYTES));
        if let Some(block_bytes) = block_bytes.filter(|_| metadata.is_file()) {
            ensure!(
                metadata.len() > 0 && metadata.len().is_multiple_of(block_bytes),
                "{} has {} bytes, which is no positive multiple of its `block_size`, {block_bytes}",
                path.display(),
                metadata.len()
            );
        }
        let params = json!({
            "name": name, "filename": path.to_str().context("the path is not UTF-8")?, "block_size": block_bytes,
            "readonly": self.read_only, "fallocate": device.unmap,
        });
        self.client
            .call("bdev_aio_create", params)
            .with_context(|| format!("cannot use {}", path.display()))?;
        Ok(name)
    }

    fn in_memory(&self, method: &str, name: String, size: Size, device: &Device) -> Result<String> {
        let block_bytes = device.block_size.map_or(DEFAULT_BLOCK_BYTES, |size| size.0);
        self.client.call(
            method,
            json!({"name": name, "block_size": block_bytes, "num_blocks": size.0 / block_bytes}),
        )?;
        Ok(name)
    }

    /// The bdevs of an NVMe controller's namespaces.
    fn attach(&mut self, name: &str, params: Value) -> Result<Vec<String>> {
        if let Some((_, bdevs)) = self.controllers.iter().find(|(attached, _)| *attached == params) {
            return Ok(bdevs.clone());
        }
        let mut named = params.clone();
        named["name"] = format!("{name}_").into();
        let bdevs: Vec<String> =
            serde_json::from_value(self.client.call("bdev_nvme_attach_controller", named)?)?;
        self.controllers.push((params, bdevs.clone()));
        Ok(bdevs)
    }

    fn zoned(&self, name: &str, base: &str, zone_bytes: u64) -> Result<String> {
        let bdev = self.describe(base)?;
        ensure!(!bdev.zoned, "the device has zones of its own; leave out `zone_size`");
        ensure!(
            zone_bytes <= bdev.block_size * bdev.num_blocks / 2,
            "`zone_size` is more than half of the device"
        );
        let params = json!({"name": name, "base_bdev": base, "zone_capacity": zone_bytes / bdev.block_size, "optimal_open_zones": 1});
        self.client.call("bdev_zone_block_create", params)?;
        Ok(name.to_owned())
    }

    fn describe(&self, name: &str) -> Result<Bdev> {
        let found = self.client.query("bdev_get_bdevs", json!({"name": name}));
        let [bdev]: [Bdev; 1] = found
            .with_context(|| format!("no bdev is named `{name}`; the file given to --json must make it"))?;
        Ok(bdev)
    }
}

/// The one of a controller's `bdevs` that `device` names.
fn namespace(bdevs: Vec<String>, device: &Device) -> Result<String> {
    let wanted = device.namespace.unwrap_or(1);
    let numbers: Vec<u32> = bdevs.iter().filter_map(|bdev| bdev.rsplit_once('n')?.1.parse().ok()).collect();
    let bdev = bdevs.into_iter().find(|bdev| bdev.ends_with(&format!("_n{wanted}")));
    bdev.with_context(|| format!("it has no namespace {wanted}, only {numbers:?}"))
}

/// The parameters that attach a remote controller. While the connection is down, I/O waits for it to come
/// back, for up to `reconnect_timeout_s`.
fn remote_params(remote: &Remote) -> Value {
    let mut params = exports::transport_id(remote.address);
    for (name, value) in [
        ("subnqn", json!(remote.nqn)),
        ("hostnqn", json!(remote.host_nqn)),
        ("dhchap_key", json!(remote.dhchap_key_file)),
        ("dhchap_ctrlr_key", json!(remote.dhchap_controller_key_file)),
        ("psk", json!(remote.tls_key_file)),
        ("ctrlr_loss_timeout_sec", json!(remote.reconnect_timeout_s)),
        ("reconnect_delay_sec", json!(RECONNECT_DELAY_S)),
    ] {
        params[name] = value;
    }
    params
}
