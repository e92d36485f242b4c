//! `zcache serve`: runs the target.

use std::io::{self, Write};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use async_spdk::rest;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::Value;

use crate::claim::Claims;
use crate::config::{Config, Cores, MetricsAddress, Polling, Size};
use crate::keys::{self, Keys};
use crate::metrics::Endpoint;
use crate::reload::Requests;
use crate::service::{Fixed, Service};
use crate::supervisor::{await_new_flashes, check_descriptor_limit, check_new_flashes};
use crate::target::machine::Memory;
use crate::target::needs::{Needs, files_of, threads_on};
use crate::target::startup::Startup;
use crate::target::{self, Launch, Then, machine};
use crate::{claim, connect, local, rpc};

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
    /// Memory for I/O buffers and malloc bdevs, such as 4GiB [default: what the config needs]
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

    let (cores, needs, memory) = resources(&args, &config, &startup)?;
    memory.shortage.iter().for_each(|shortage| eprintln!("zcache: warning: {shortage}"));
    let (memory_bytes, hugepages) = (memory.bytes, memory.is_in_hugepages);
    machine::stay_out_of_reclaim();
    let mut keys = Keys::default();
    startup.restore_keys(&mut keys)?;
    startup.complete(needs);
    let rpc_socket =
        args.rpc_socket.clone().or(config.rpc_socket.clone()).unwrap_or(rpc::DEFAULT_SOCKET.into());
    let (config, mut reserved) = (Arc::new(config), Claims::default());
    startup.paths().try_for_each(|(path, to_write)| reserved.take(&path, to_write)).context("--json")?;
    let requests = Requests::listen()?;
    await_new_flashes(&config)?;
    target::prepare_socket(&rpc_socket)?;
    let metrics = args.metrics.or(config.metrics).map(Endpoint::bind).transpose()?;
    rest::allow(config.polling == Polling::Adaptive);
    let most_files = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most_files, maximum: most_files });

    let uses_pci = hugepages || names_pci(&config, &startup);
    let flags = [
        ("cores", args.cores.is_some()),
        ("memory", args.memory.is_some()),
        ("rpc_socket", args.rpc_socket.is_some()),
    ];
    let overridden = flags.into_iter().filter_map(|(key, is_given)| is_given.then_some(key)).collect();
    let fixed = Fixed { file: args.config, overridden, metrics: args.metrics, uses_pci };
    let ready = format!("zcache is ready. RPC socket: {}", rpc_socket.display());
    let launch = Launch { rpc_socket, cores, memory_bytes, hugepages, uses_pci, startup, quiet: false };
    let serve = async move |client| {
        let service = Rc::new(Service::new(&client, fixed, config, keys, reserved));
        // This keeps the service, with its claims on the devices and its copies of the keys, until the process ends.
        let reloaded = Rc::clone(&service);
        requests.serve(Box::new(move |is_dry| {
            let service = Rc::clone(&reloaded);
            Box::pin(async move { service.reload(is_dry).await })
        }));
        service.start(metrics, ready).await
    };
    target::run(launch, Then::Serve, serve).map(drop)
}

fn names_pci(config: &Config, startup: &Startup) -> bool {
    startup.uses_pci() || config.devices().any(|(_, device)| device.pcie.is_some())
}

fn resources(args: &Args, config: &Config, startup: &Startup) -> Result<(Cores, Needs, Memory)> {
    let origin = |key: &str, is_flag: bool, is_key: bool| match (is_flag, is_key) {
        (false, true) => config.place(key),
        _ => format!("--{key}"),
    };
    let cores = machine::cores(args.cores.clone().or(config.cores.clone()))
        .with_context(|| origin("cores", args.cores.is_some(), config.cores.is_some()))?;
    let (needs, asked) = (Needs::of(config, &cores, startup.malloc_bytes()), args.memory.or(config.memory));
    let bytes = machine::memory_bytes(asked.map(|size| size.0), needs)
        .with_context(|| origin("memory", args.memory.is_some(), config.memory.is_some()))?;
    let hugepages = machine::hugepages(config.hugepages, bytes).with_context(|| config.place("hugepages"))?;
    let is_locked = names_pci(config, startup) || config.uses_rdma();
    Ok((cores, needs, Memory::new(bytes, asked.is_some(), hugepages, is_locked, needs)))
}

/// What this machine lacks for a config.
fn shortages(args: &Args, config: &Config, startup: &Startup) -> Vec<Result<()>> {
    let cores = args.cores.as_ref().or(config.cores.as_ref()).map_or(1, |cores| cores.0.len());
    let memory = resources(args, config, startup)
        .and_then(|(.., memory)| memory.shortage.map_or(Ok(()), |it| bail!(it)));
    let slots = async_spdk::aio_depth_for(files_of(config), threads_on(config, cores))
        .map(drop)
        .context("the config");
    vec![memory, slots, check_descriptor_limit(config.devices().count())]
}

/// The report of `--check`, for config files that have loaded. Anything that this machine lacks is only a
/// warning, since the files may be meant for another machine.
fn report_on(args: &Args, config: &Config, startup: &Startup) -> Result<()> {
    let mut findings = shortages(args, config, startup);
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
    findings.extend(config.locals().map(|(key, it)| local::foresee(&it).with_context(|| config.place(&key))));
    findings.extend(
        config.uses_rdma().then(|| machine::check_rdma().with_context(|| config.place("subsystems"))),
    );
    config.warnings().iter().for_each(|warning| eprintln!("zcache: warning: {warning}"));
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
