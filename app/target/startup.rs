//! The JSON config that SPDK loads before it answers any RPC: the user's, with zcache's own settings.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use async_spdk::config_names::{self, UnknownKey};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::needs::{Needs, THREAD_BUFFERS};
use super::pcie;
use crate::keys::{self, Keys};

const MOST_FILE_BYTES: u64 = 16 << 20;
/// How long an NVMe command may take before its controller is reset. SPDK has one value for all controllers,
/// so it must be long enough for a remote disk to spin up, or for a remote Linux target to retry a command
/// after its own timeout of 30 s.
const COMMAND_TIMEOUT_US: u64 = 60_000_000;
/// Once a command timeout is set, a keep-alive that times out also resets a remote controller. It must time
/// out before any other command does, because SPDK then blocks its reactor to read the controller's status.
const KEEP_ALIVE_TIMEOUT_MS: u64 = 30_000;

/// What `save_config` prints.
#[derive(Default, Serialize, Deserialize)]
#[serde(expecting = "an object with `subsystems`, as save_config prints it")]
pub struct Startup {
    subsystems: Vec<Subsystem>,
}

#[derive(Serialize, Deserialize)]
struct Subsystem {
    subsystem: String,
    config: Option<Vec<Call>>,
}

#[derive(Serialize, Deserialize)]
struct Call {
    method: String,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    params: Map<String, Value>,
}

impl Startup {
    /// Call it before SPDK starts.
    pub fn load(file: &Path) -> Result<Self> {
        let load = || {
            let startup: Self =
                serde_json::from_str(&zcache_text::text::read_to_string(file, MOST_FILE_BYTES)?)?;
            startup.check_names().map(|()| startup)
        };
        load().with_context(|| file.display().to_string())
    }

    /// Refuses a method or a key on which SPDK would fail, since SPDK does not say which key it was.
    fn check_names(&self) -> Result<()> {
        bdev_zcache::register();
        for (part, Subsystem { subsystem, config }) in self.subsystems.iter().enumerate() {
            for (index, Call { method, params }) in config.iter().flatten().enumerate() {
                let place = format!("subsystems[{part}].config[{index}]");
                ensure!(
                    !config_names::lacks_method(subsystem, method),
                    "{place}: this SPDK has no method `{}`",
                    method.escape_debug()
                );
                if let Some(UnknownKey { path, known }) = config_names::unknown_key(method, params) {
                    bail!(
                        "{place}: in this SPDK, `{method}` has no key `{}`; it takes {}",
                        path.escape_debug(),
                        known.join(", ")
                    );
                }
            }
        }
        Ok(())
    }

    /// Adds the settings that zcache depends on.
    pub fn complete(&mut self, needs: Needs) {
        self.add_unless_present("bdev", "bdev_nvme_set_options", json!({}));
        for params in self.params_mut("bdev_nvme_set_options") {
            // Without this the NVMe bdev completes a FLUSH that it never sent.
            params.insert("enable_flush".into(), true.into());
            // A reset after a timeout fails the commands in flight, even if the drive recovers. The setting
            // applies to remote devices too, whose I/O should wait instead, so it is made only if this
            // machine has a PCIe drive that SPDK can use.
            if pcie::has_drive_for_spdk() {
                params.entry("timeout_us").or_insert(COMMAND_TIMEOUT_US.into());
                params.entry("action_on_timeout").or_insert("reset".into());
                params.entry("keep_alive_timeout_ms").or_insert(KEEP_ALIVE_TIMEOUT_MS.into());
            }
        }
        let [small, large] = THREAD_BUFFERS;
        let caches = json!({"iobuf_small_cache_size": small, "iobuf_large_cache_size": large});
        self.add_unless_present("bdev", "bdev_set_options", caches);
        self.add_unless_present(
            "accel",
            "accel_set_options",
            json!({"small_cache_size": 0, "large_cache_size": 0}),
        );
        let [small, large] = needs.pools();
        let pools = json!({"small_pool_count": small, "large_pool_count": large});
        self.add_unless_present("iobuf", "iobuf_set_options", pools);
    }

    /// The files and devices that it opens, each with whether it writes to them.
    pub fn paths(&self) -> impl Iterator<Item = (PathBuf, bool)> {
        self.params("bdev_aio_create").filter_map(|params| {
            Some((
                params.get("filename")?.as_str()?.into(),
                params.get("readonly") != Some(&Value::Bool(true)),
            ))
        })
    }

    /// The memory that its malloc bdevs take.
    pub fn malloc_bytes(&self) -> u64 {
        let bytes = |params: &Map<String, Value>| {
            Some(params.get("num_blocks")?.as_u64()?.saturating_mul(params.get("block_size")?.as_u64()?))
        };
        self.params("bdev_malloc_create").filter_map(bytes).fold(0, u64::saturating_add)
    }

    pub fn uses_pci(&self) -> bool {
        let transports =
            self.params("bdev_nvme_attach_controller").filter_map(|params| params.get("trtype")?.as_str());
        transports.into_iter().any(|transport| transport.eq_ignore_ascii_case("pcie"))
    }

    /// Reloads the keys of a saved config. Their saved paths point to an earlier target's in-memory copies,
    /// so each key is read again from its real file, which is the key's name.
    pub fn restore_keys(&mut self, keys: &mut Keys) -> Result<()> {
        for params in self.params_mut("keyring_file_add_key") {
            if let (Some(Value::String(name)), Some(Value::String(path))) =
                (params.get("name"), params.get("path"))
                && path.starts_with(keys::COPY_PREFIX)
            {
                let copy = keys.restore(Path::new(name))?;
                params.insert("path".into(), copy.into());
            }
        }
        Ok(())
    }

    fn params(&self, method: &str) -> impl Iterator<Item = &Map<String, Value>> {
        let calls = self.subsystems.iter().flat_map(|subsystem| subsystem.config.iter().flatten());
        calls.filter(move |call| call.method == method).map(|call| &call.params)
    }

    fn params_mut(&mut self, method: &str) -> impl Iterator<Item = &mut Map<String, Value>> {
        let calls = self.subsystems.iter_mut().flat_map(|subsystem| subsystem.config.iter_mut().flatten());
        calls.filter(move |call| call.method == method).map(|call| &mut call.params)
    }

    fn add_unless_present(&mut self, subsystem: &str, method: &str, params: Value) {
        if self.params(method).next().is_none() {
            let call =
                Call { method: method.into(), params: params.as_object().cloned().unwrap_or_default() };
            self.subsystems.insert(0, Subsystem { subsystem: subsystem.into(), config: Some(vec![call]) });
        }
    }
}
