//! `zcache serve`: runs the target.
//!
//! Every check that needs no running SPDK comes before the first device is created or written.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_spdk::{app, rest};
use serde_json::Value;

use crate::config::{Config, Cores, MetricsAddress, Polling, Size};
use crate::keys::{self, Keys};
use crate::metrics::Endpoint;
use crate::reload::{Outcome, Requests};
use crate::rpc::{self, Client};
use crate::stats::fault_line;
use crate::supervisor::{Supervisor, check_new_flashes};
use crate::target::startup::Startup;
use crate::target::{self, Launch, Then, machine};
use crate::{claim, connect};

/// How soon a SIGHUP, or the loss of a device, is acted on.
const TENDING_PERIOD: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// The YAML file with the caches, volumes and subsystems
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// An SPDK JSON config, loaded before the YAML file
    #[arg(long, value_name = "SPDK_CONFIG")]
    json: Option<PathBuf>,
    /// Where to listen for RPCs [default: /var/tmp/spdk.sock]
    #[arg(short = 's', long, value_name = "PATH", env = "ZCACHE_RPC_SOCKET")]
    rpc_socket: Option<PathBuf>,
    /// The cores to poll on, such as 0,1 or 2-5 [default: the first, other than 0]
    #[arg(long, value_name = "LIST")]
    cores: Option<Cores>,
    /// Memory for I/O buffers and malloc bdevs, such as 4GiB [default: 1GiB for each eight cores]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// Serve Prometheus metrics on this port of loopback, or on IP:PORT
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<MetricsAddress>,
    /// Validate the files and stop, without opening a device
    #[arg(long)]
    check: bool,
}

pub fn run(args: Args) -> Result<()> {
    let config = args.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    let mut startup = args.json.as_deref().map(Startup::load).transpose()?.unwrap_or_default();
    if args.check {
        return report_on(&args, &config, &startup);
    }

    let (cores, memory_bytes, hugepages) = resources(&args, &config, &startup)?;
    let mut keys = Keys::default();
    startup.restore_keys(&mut keys)?;
    startup.complete(&cores);
    let rpc_socket =
        args.rpc_socket.clone().or(config.rpc_socket.clone()).unwrap_or(rpc::DEFAULT_SOCKET.into());
    let mut supervisor = Supervisor::new(Client::new(&rpc_socket), keys);
    supervisor.claim(&config, &startup)?;
    target::prepare_socket(&rpc_socket)?;
    let (metrics, polling) = (args.metrics.or(config.metrics), config.polling);
    let uses_pci =
        hugepages || startup.uses_pci() || config.devices().any(|(_, device)| device.pcie.is_some());
    let plan = supervisor.plan(config)?;
    let metrics = metrics.map(Endpoint::bind).transpose()?;
    let requests = Requests::listen()?;
    rest::allow(polling == Polling::Adaptive);

    // It holds the claims on the devices and the copies of the keys, so it lives until SPDK has ended.
    let service = Arc::new(Mutex::new(Service { args, supervisor, metrics, uses_pci }));
    let (shared, ready) =
        (Arc::clone(&service), format!("zcache is ready. RPC socket: {}", rpc_socket.display()));
    let launch = Launch { rpc_socket, cores, memory_bytes, hugepages, uses_pci, startup, quiet: false };
    let served = target::run(launch, Then::Serve, move |client| {
        let mut service = shared.lock().unwrap_or_else(PoisonError::into_inner);
        service.supervisor.start(plan)?;
        service.metrics.iter().try_for_each(|endpoint| endpoint.serve(client))?;
        service.announce(ready);
        drop(service);
        let client = client.clone();
        let tend = move || shared.lock().unwrap_or_else(PoisonError::into_inner).tend(&client, requests);
        thread::Builder::new().name("zcache-config".into()).spawn(tend)?;
        Ok(())
    });
    served.map(drop)
}

/// What a running target has beside SPDK.
struct Service {
    args: Args,
    supervisor: Supervisor,
    metrics: Option<Endpoint>,
    uses_pci: bool,
}

impl Service {
    fn announce(&self, ready: String) {
        self.supervisor.faults().iter().for_each(|fault| eprintln!("zcache: warning: {}", fault_line(fault)));
        let metrics = self.metrics.iter().map(|endpoint| format!("Metrics: {}", endpoint.url()));
        let commands =
            connect::commands(self.supervisor.config()).into_iter().map(|command| format!("  {command}"));
        // Neither a closed terminal nor a missing service manager is a reason to stop serving.
        let _ = writeln!(
            io::stdout(),
            "{}",
            metrics.chain([ready]).chain(commands).collect::<Vec<_>>().join("\n")
        );
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    }

    /// Serves reloads and looks for missing devices, until the target stops.
    fn tend(&mut self, client: &Client, requests: Requests) {
        while !app::is_stopping() {
            if let Err(error) = self.supervisor.tend()
                && !app::is_stopping()
            {
                log::warn!("cannot look for missing devices: {error:#}");
            }
            requests.serve(TENDING_PERIOD, || self.reload_and_log(client));
        }
    }

    fn reload_and_log(&mut self, client: &Client) -> Outcome {
        let outcome = self.reload(client).map_err(|error| format!("{error:#}"));
        match &outcome {
            Ok(()) => log::info!("the config was reloaded"),
            Err(message) => log::error!("the reload failed: {message}"),
        }
        outcome.map(|()| self.supervisor.faults())
    }

    fn reload(&mut self, client: &Client) -> Result<()> {
        let mut adopt = || {
            let config = Config::load(
                self.args.config.as_deref().context("the target was started without --config")?,
            )?;
            self.check_fixed(&config)?;
            let (address, polling) = (self.args.metrics.or(config.metrics), config.polling);
            let is_new = address != self.metrics.as_ref().map(Endpoint::address);
            let endpoint = is_new.then(|| address.map(Endpoint::bind).transpose()).transpose()?;
            let plan = self.supervisor.plan(config)?;
            anyhow::Ok((self.supervisor.adopt(plan)?, endpoint, polling))
        };
        let (old, endpoint, polling) =
            adopt().map_err(|error| anyhow::anyhow!("{error:#}; nothing was changed"))?;
        rest::allow(polling == Polling::Adaptive);
        let mut served = Ok(());
        if let Some(endpoint) = endpoint {
            self.metrics = endpoint;
            served = self.metrics.iter().try_for_each(|endpoint| endpoint.serve(client));
        }
        self.supervisor.apply(&old).and(served)
    }

    /// Refuses a change of what SPDK takes only at its start. A flag overrides its key, which may then change.
    fn check_fixed(&self, new: &Config) -> Result<()> {
        let (args, old) = (&self.args, self.supervisor.config());
        for (key, stays) in [
            ("cores", args.cores.is_some() || new.cores == old.cores),
            ("memory", args.memory.is_some() || new.memory == old.memory),
            ("hugepages", new.hugepages == old.hugepages),
            ("rpc_socket", args.rpc_socket.is_some() || new.rpc_socket == old.rpc_socket),
        ] {
            ensure!(stays, "{}: changing this needs a restart", new.place(key));
        }
        for (key, device) in new.devices() {
            ensure!(
                self.uses_pci || device.pcie.is_none(),
                "{}: the first PCIe drive of a target without hugepages needs a restart",
                new.place(&key)
            );
        }
        Ok(())
    }
}

/// The cores, the memory, and whether it is in hugepages.
fn resources(args: &Args, config: &Config, startup: &Startup) -> Result<(Cores, u64, bool)> {
    let origin = |key: &str, is_flag: bool, is_key: bool| match (is_flag, is_key) {
        (false, true) => config.place(key),
        _ => format!("--{key}"),
    };
    let cores = machine::cores(args.cores.clone().or(config.cores.clone()))
        .with_context(|| origin("cores", args.cores.is_some(), config.cores.is_some()))?;
    let mallocs = config.devices().filter_map(|(_, device)| device.malloc);
    let malloc_bytes = mallocs.fold(startup.malloc_bytes(), |sum, size| sum.saturating_add(size.0));
    let memory_bytes =
        machine::memory_bytes(args.memory.or(config.memory).map(|size| size.0), &cores, malloc_bytes)
            .with_context(|| origin("memory", args.memory.is_some(), config.memory.is_some()))?;
    let hugepages =
        machine::hugepages(config.hugepages, memory_bytes).with_context(|| config.place("hugepages"))?;
    Ok((cores, memory_bytes, hugepages))
}

/// The report of `--check`, for config files that have loaded. Anything that this machine lacks is only a
/// warning, since the files may be meant for another machine.
fn report_on(args: &Args, config: &Config, startup: &Startup) -> Result<()> {
    let mut findings = vec![resources(args, config, startup).map(drop)];
    for (key, device) in config.devices() {
        if let Some(path) = device.path.as_ref().filter(|_| device.to_create().is_none()) {
            findings.push(claim::inspect(path).with_context(|| config.place(&format!("{key}.path"))));
        }
    }
    findings.push(check_new_flashes(config));
    findings.extend(startup.paths().map(|(path, _)| claim::inspect(&path).context("--json")));
    for (key, file, kind) in keys::named_in(config) {
        findings.push(keys::read(file, &[kind]).map(drop).with_context(|| config.place(&key)));
    }
    let warnings: Vec<_> = findings.into_iter().filter_map(Result::err).collect();
    warnings.iter().for_each(|warning| eprintln!("zcache: warning: {warning:#}"));

    let mut out = io::stdout().lock();
    for cache in &config.caches {
        writeln!(out, "cache {}: {}", cache.name, cache.flash)?;
        for volume in &cache.volumes {
            let options = Value::from(volume.options.clone());
            writeln!(out, "  volume {}: {} {options}", volume.name, volume.disk)?;
        }
    }
    for command in connect::commands(config) {
        writeln!(out, "{command}")?;
    }
    let verdict =
        if warnings.is_empty() { "." } else { ", but cannot be served on this machine as it is now." };
    Ok(writeln!(out, "The config is valid{verdict}")?)
}
