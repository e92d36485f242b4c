//! Makes the bdevs of a config's devices.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::pcie;
use crate::config::{Device, NvmeAddress, Remote, Size, Source};
use crate::rpc::Client;

const DEFAULT_BLOCK_BYTES: u64 = 4096;
const RECONNECT_DELAY_S: u32 = 1;

/// Makes bdevs in a running target. Devices on one NVMe controller share its connection.
pub struct Maker {
    client: Client,
    read_only: bool,
    controllers: Vec<Controller>,
    /// The `zone_block` bdevs that went with their base. SPDK keeps their names for its return.
    pub vanished: Vec<String>,
}

struct Controller {
    name: String,
    params: Value,
    /// Those of its namespaces.
    bdevs: Vec<String>,
    users: usize,
}

/// The bdevs of a device.
#[derive(Default)]
pub struct Made {
    /// The topmost.
    pub bdev: String,
    /// The methods that delete them, with their names, from the bottom up.
    parts: Vec<(&'static str, String)>,
}

const DETACH: &str = "bdev_nvme_detach_controller";
const DELETE_ZONES: &str = "bdev_zone_block_delete";

#[derive(Deserialize)]
struct Bdev {
    name: String,
    block_size: u64,
    num_blocks: u64,
    zoned: bool,
}

impl Maker {
    pub fn new(client: &Client, read_only: bool) -> Self {
        Self { client: client.clone(), read_only, controllers: Vec::new(), vanished: Vec::new() }
    }

    /// Makes the bdevs of `device`, with names that start with `name`. A failure leaves none.
    pub fn make(&mut self, name: &str, device: &Device) -> Result<Made> {
        let mut made = Made::default();
        match self.stack(name, device, &mut made.parts) {
            Ok(bdev) => Ok(Made { bdev, ..made }),
            Err(error) => {
                self.unmake(made);
                Err(error)
            }
        }
    }

    /// Deletes those of a device's bdevs that are still there.
    pub fn unmake(&mut self, made: Made) {
        for (method, name) in made.parts.into_iter().rev() {
            let is_there = match self.controllers.iter_mut().find(|it| method == DETACH && it.name == name) {
                Some(controller) => {
                    controller.users -= 1;
                    controller.users == 0
                }
                None => bdev_names(&self.client).is_ok_and(|names| names.contains(&name)),
            };
            if is_there {
                let _ = self.client.call(method, json!({"name": name}));
            } else if method == DELETE_ZONES {
                self.vanished.push(name);
            }
        }
        self.controllers.retain(|controller| controller.users > 0);
    }

    fn stack(
        &mut self,
        name: &str,
        device: &Device,
        parts: &mut Vec<(&'static str, String)>,
    ) -> Result<String> {
        let base_name = if device.zone_size.is_some() { format!("{name}_base") } else { name.to_owned() };
        let mut part = |method, name: String| {
            parts.push((method, name.clone()));
            name
        };
        let mut on_controller = |controller: &Controller| {
            part(DETACH, controller.name.clone());
            namespace(&controller.bdevs, device)
        };
        let base = match device.source() {
            Source::Pcie(address) => self
                .attach(name, json!({"trtype": "PCIe", "traddr": address}))
                .map_err(|error| pcie::find_obstacle(address).err().unwrap_or(error))
                .and_then(&mut on_controller)
                .with_context(|| format!("cannot use {address}"))?,
            Source::Remote(remote) => {
                self.attach(name, remote_params(remote))
                    .and_then(&mut on_controller)
                    .with_context(|| format!("cannot use {} at {}", remote.nqn, remote.address.0))?
            }
            Source::Path(path) => part("bdev_aio_delete", self.aio(base_name, path, device)?),
            Source::Malloc(size) => {
                part("bdev_malloc_delete", self.in_memory("bdev_malloc_create", base_name, size, device)?)
            }
            Source::Null(size) => {
                part("bdev_null_delete", self.in_memory("bdev_null_create", base_name, size, device)?)
            }
            Source::Bdev(name) => self.describe(name)?.name,
        };
        match device.zone_size {
            Some(Size(zone_bytes)) => Ok(part(DELETE_ZONES, self.zoned(name, &base, zone_bytes)?)),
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

    /// Attaches an NVMe controller unless it is attached, and counts one more user of it.
    fn attach(&mut self, name: &str, params: Value) -> Result<&Controller> {
        let attached = self.controllers.iter().position(|controller| controller.params == params);
        if attached.is_none() {
            let is_free = |name: &String| self.controllers.iter().all(|controller| controller.name != *name);
            let name =
                (1..).map(|count| format!("{name}{}", "_".repeat(count))).find(is_free).unwrap_or_default();
            let mut named = params.clone();
            named["name"] = name.clone().into();
            let bdevs = serde_json::from_value(self.client.call("bdev_nvme_attach_controller", named)?)?;
            self.controllers.push(Controller { name, params, bdevs, users: 0 });
        } else if let Some(controller) = attached.map(|at| &mut self.controllers[at]) {
            // Namespaces may have come or gone.
            let prefix = format!("{}n", controller.name);
            let is_its =
                |bdev: &String| bdev.strip_prefix(&prefix).is_some_and(|rest| rest.parse::<u32>().is_ok());
            controller.bdevs = bdev_names(&self.client)?.into_iter().filter(is_its).collect();
        }
        let at = attached.unwrap_or(self.controllers.len() - 1);
        self.controllers[at].users += 1;
        Ok(&self.controllers[at])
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

/// The names of all bdevs.
pub fn bdev_names(client: &Client) -> Result<Vec<String>> {
    Ok(client.query::<Vec<Bdev>>("bdev_get_bdevs", json!({}))?.into_iter().map(|bdev| bdev.name).collect())
}

/// `address` as SPDK's RPCs spell it.
pub fn transport_id(address: NvmeAddress) -> Value {
    let family = if address.0.is_ipv4() { "IPv4" } else { "IPv6" };
    json!({"trtype": "TCP", "adrfam": family, "traddr": address.0.ip(), "trsvcid": address.0.port().to_string()})
}

/// The one of a controller's `bdevs` that `device` names.
fn namespace(bdevs: &[String], device: &Device) -> Result<String> {
    let wanted = device.namespace.unwrap_or(1);
    let numbers: Vec<u32> = bdevs.iter().filter_map(|bdev| bdev.rsplit_once('n')?.1.parse().ok()).collect();
    let bdev = bdevs.iter().find(|bdev| bdev.ends_with(&format!("_n{wanted}"))).cloned();
    bdev.with_context(|| format!("it has no namespace {wanted}, only {numbers:?}"))
}

/// The parameters that attach a remote controller. While the connection is down, I/O waits for it to come
/// back, for up to `reconnect_timeout_s`.
fn remote_params(remote: &Remote) -> Value {
    let mut params = transport_id(remote.address);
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
