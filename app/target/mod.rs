//! Runs SPDK with the zcache module in this process.
//!
//! The reactors take the calling thread.

pub mod devices;

pub mod machine;
pub mod needs;
pub mod pcie;
pub mod stacks;
pub mod startup;

mod libaio;
mod stop;

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use anyhow::{Context, Result, bail, ensure};
use async_spdk::Executor;
use async_spdk::app::{self, AppOptions};
use async_spdk::reservations::{self, Store};
use bdev_zcache::state_folder;
use rustix::fs::Mode;

use self::startup::Startup;
use crate::config::{Config, Cores, MOST_SOCKET_PATH_BYTES};
use crate::rpc::Client;

async_spdk::share_transport_buffers!();
async_spdk::rest_when_idle!();
async_spdk::persist_reservations!();
async_spdk::order_subsystem_changes!();
async_spdk::fence_dead_queues!();
async_spdk::send_no_tls_tickets!();
async_spdk::serve_long_commands!();
async_spdk::steer_stacking!();
async_spdk::wake_for_rdma!();

/// How to start SPDK.
pub struct Launch {
    pub rpc_socket: PathBuf,
    pub cores: Cores,
    pub memory_bytes: u64,
    pub hugepages: bool,
    pub uses_pci: bool,
    pub startup: Startup,
    /// Logs only errors.
    pub quiet: bool,
}

impl Launch {
    /// That of a target which serves nothing and only reaches devices, with the folder of its socket. `wanted_hugepages`
    /// counts only if it `uses_pci`.
    pub fn private(uses_pci: bool, wanted_hugepages: Option<bool>) -> Result<(Self, tempfile::TempDir)> {
        let folder = tempfile::tempdir().context("cannot make a folder for an RPC socket")?;
        let rpc_socket = folder.path().join("private.sock");
        prepare_socket(&rpc_socket)?;
        let cores = machine::cores(None)?;
        let needs = needs::Needs::of(&Config::default(), &cores, 0);
        let memory_bytes = machine::memory_bytes(None, needs)?;
        let hugepages = uses_pci && machine::hugepages(wanted_hugepages, memory_bytes)?;
        let mut startup = Startup::default();
        startup.complete(needs);
        Ok((Self { rpc_socket, cores, memory_bytes, hugepages, uses_pci, startup, quiet: true }, folder))
    }
}

/// What happens once the work of [`run`] is done.
#[derive(Clone, Copy, PartialEq)]
pub enum Then {
    Serve,
    Stop,
}

/// Runs the target, and `work` on its application thread. A failure of `work` stops it. Returns `None` if a signal
/// stopped it before `work` was done.
pub fn run<T: 'static>(
    launch: Launch,
    then: Then,
    work: impl AsyncFnOnce(Client) -> Result<T> + 'static,
) -> Result<Option<T>> {
    let (client, (done, is_done)) = (Client::new(&launch.rpc_socket), mpsc::channel());
    let on_started = move || {
        Executor::current().spawn(stop::watch());
        Executor::current().spawn(async move {
            let outcome = work(client).await;
            // If a signal has begun the shutdown, an error from `work` is only its consequence, so the
            // outcome is dropped.
            if !app::is_stopping() {
                let stops = outcome.is_err() || then == Then::Stop;
                if done.send(outcome).is_ok() && stops {
                    app::stop(0);
                }
            }
        });
    };

    bdev_zcache::register();
    stacks::install();
    async_spdk::advertise_command_limits();
    async_spdk::answer_admin_commands(bdev_zcache::internal::health_of);
    async_spdk::forbid_flush_retries(c"zcache");
    reservations::install(Store {
        default_file: |bdev| {
            (bdev.module == "zcache")
                .then(|| state_folder::folder().join(format!("{}.reservations", bdev.uuid)))
        },
        write: |file, content| {
            content.map_or_else(|| state_folder::remove(file), |content| state_folder::replace(file, content))
        },
    });
    let options = AppOptions {
        name: "zcache".into(),
        cores: launch.cores.0.iter().map(|core| *core as u32).collect(),
        memory_mib: launch.memory_bytes.div_ceil(1 << 20).try_into()?,
        hugepages: launch.hugepages,
        pci: launch.uses_pci,
        rpc_socket: launch.rpc_socket,
        json_config: Some(serde_json::to_vec(&launch.startup)?),
        // Two targets may share a core, at half the speed each.
        core_locks: false,
        quiet: launch.quiet,
    };
    let ended = app::run(options, on_started);
    let outcome = is_done.try_recv().ok().transpose()?;
    ended?;
    Ok(outcome)
}

/// Makes sure that the target can listen on `socket`, and that only this user can connect to it.
pub fn prepare_socket(socket: &Path) -> Result<()> {
    let name = socket.display();
    ensure!(
        socket.as_os_str().len() <= MOST_SOCKET_PATH_BYTES,
        "the RPC socket's path is longer than {MOST_SOCKET_PATH_BYTES} bytes: {name}"
    );
    // SPDK would delete any existing file at this path.
    if fs::symlink_metadata(socket).is_ok_and(|metadata| !metadata.file_type().is_socket()) {
        bail!("{name} exists and is no socket; give another --rpc-socket");
    }
    // The socket gets its mode from the umask when it is bound, so it is never accessible to other users,
    // even briefly.
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
    let lock = File::options().append(true).create(true).open(socket.with_added_extension("lock"));
    let lock =
        lock.with_context(|| format!("cannot use {name} as the RPC socket; give another --rpc-socket"))?;
    if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
        bail!("another target listens on {name}; stop it, or give another --rpc-socket");
    }
    Ok(())
}
