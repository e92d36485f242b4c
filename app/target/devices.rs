//! Makes the bdevs of a config's devices.

use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::pcie;
use crate::config::{Device, Fabric, Listener, Remote, Size, Source};
use crate::rpc::Client;

const DEFAULT_BLOCK_BYTES: u64 = 4096;
const RECONNECT_DELAY_S: u32 = 1;

/// Makes bdevs in a running target, from any thread. Devices on one NVMe controller share its connection, and only
/// those wait for each other.
pub struct Maker {
    client: Client,
    read_only: bool,
    controllers: Mutex<Vec<Weak<Controller>>>,
}

struct Controller {
    name: String,
    params: Value,
    /// It is attached while it has any.
    users: Mutex<usize>,
}

/// The bdevs of a device.
#[derive(Default)]
pub struct Made {
    /// The topmost.
    pub bdev: String,
    controller: Option<Arc<Controller>>,
    /// The methods that delete those above the controller, with their names, from the bottom up.
    parts: Vec<(&'static str, String)>,
}

const DELETE_ZONES: &str = "bdev_zone_block_delete";

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Deserialize)]
struct Bdev {
    name: String,
    block_size: u64,
    num_blocks: u64,
    zoned: bool,
}

impl Maker {
    pub fn new(client: &Client, read_only: bool) -> Self {
        Self { client: client.clone(), read_only, controllers: Mutex::default() }
    }

    /// Makes the bdevs of `device`, with names that start with `name`. A failure leaves none.
    pub fn make(&self, name: &str, device: &Device) -> Result<Made> {
        let mut made = Made::default();
        match self.stack(name, device, &mut made) {
            Ok(bdev) => Ok(Made { bdev, ..made }),
            Err(error) => {
                self.unmake(made);
                Err(error)
            }
        }
    }

    /// Deletes those of a device's bdevs that are still there. Returns whether their names are free: SPDK keeps that
    /// of a `zone_block` bdev which went with its base, for its return.
    pub fn unmake(&self, made: Made) -> bool {
        let mut is_free = true;
        for (method, name) in made.parts.into_iter().rev() {
            if bdev_names(&self.client).is_ok_and(|names| names.contains(&name)) {
                let _ = self.client.call(method, json!({"name": name}));
            } else {
                is_free &= method != DELETE_ZONES;
            }
        }
        if let Some(controller) = made.controller {
            let mut users = lock(&controller.users);
            *users -= 1;
            if *users == 0 {
                let _ = self.client.call("bdev_nvme_detach_controller", json!({"name": controller.name}));
            }
        }
        is_free
    }

    fn stack(&self, name: &str, device: &Device, made: &mut Made) -> Result<String> {
        let Made { parts, controller: its_controller, .. } = made;
        let base_name = if device.zone_size.is_some() { format!("{name}_base") } else { name.to_owned() };
        let mut part = |method, name: String| {
            parts.push((method, name.clone()));
            name
        };
        let mut on_controller = |(controller, bdevs): (Arc<Controller>, Vec<String>)| {
            *its_controller = Some(controller);
            namespace(&bdevs, device)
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

    fn controller(&self, name: &str, params: Value) -> Arc<Controller> {
        let mut controllers = lock(&self.controllers);
        controllers.retain(|controller| controller.strong_count() > 0);
        let known: Vec<_> = controllers.iter().filter_map(Weak::upgrade).collect();
        known.iter().find(|controller| controller.params == params).cloned().unwrap_or_else(|| {
            let is_free = |name: &String| known.iter().all(|controller| controller.name != *name);
            let name =
                (1..).map(|count| format!("{name}{}", "_".repeat(count))).find(is_free).unwrap_or_default();
            let controller = Arc::new(Controller { name, params, users: Mutex::new(0) });
            controllers.push(Arc::downgrade(&controller));
            controller
        })
    }

    /// Attaches an NVMe controller unless it is attached, and counts one more user of it. Also returns the bdevs of
    /// its namespaces.
    fn attach(&self, name: &str, params: Value) -> Result<(Arc<Controller>, Vec<String>)> {
        let controller = self.controller(name, params);
        let mut users = lock(&controller.users);
        let bdevs = if *users == 0 {
            let mut named = controller.params.clone();
            named["name"] = controller.name.clone().into();
            serde_json::from_value(self.client.call("bdev_nvme_attach_controller", named)?)?
        } else {
            let prefix = format!("{}n", controller.name);
            let is_its =
                |bdev: &String| bdev.strip_prefix(&prefix).is_some_and(|rest| rest.parse::<u32>().is_ok());
            bdev_names(&self.client)?.into_iter().filter(is_its).collect()
        };
        *users += 1;
        Ok((Arc::clone(&controller), bdevs))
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
fn bdev_names(client: &Client) -> Result<Vec<String>> {
    Ok(client.query::<Vec<Bdev>>("bdev_get_bdevs", json!({}))?.into_iter().map(|bdev| bdev.name).collect())
}

/// `address` as SPDK's RPCs spell it.
pub fn transport_id(Listener { fabric, address }: Listener) -> Value {
    let (kind, family) = (fabric.to_string().to_uppercase(), if address.is_ipv4() { "IPv4" } else { "IPv6" });
    json!({"trtype": kind, "adrfam": family, "traddr": address.ip(), "trsvcid": address.port().to_string()})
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
    let mut params = transport_id(Listener { fabric: Fabric::Tcp, address: remote.address.0 });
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
