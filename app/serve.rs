//! `zcache serve`: runs the target.
//!
//! Every check that needs no running SPDK comes before the first device is created or written.

use std::io::{self, Write};
use std::net::TcpListener;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use serde_json::Value;

use crate::claim::{self, Claims};
use crate::config::{Config, Cores, MetricsAddress, Size};
use crate::keys::{self, Keys};
use crate::metrics;
use crate::new_files::NewFiles;
use crate::rpc;
use crate::target::startup::Startup;
use crate::target::{self, Launch, Then, exports, machine, volumes};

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
    /// The cores to poll on, such as 0,1 or 2-5 [default: the first]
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
    for (key, file, kind) in keys::named_in(&config) {
        keys.read(file, &[kind]).with_context(|| config.place(&key))?;
    }
    let mut claims = Claims::default();
    claim_present(&mut claims, &config, &startup)?;
    check_new_flashes(&config)?;
    let rpc_socket = args.rpc_socket.or(config.rpc_socket.clone()).unwrap_or(rpc::DEFAULT_SOCKET.into());
    target::prepare_socket(&rpc_socket)?;
    probe_listeners(&config)?;
    let metrics = args.metrics.or(config.metrics).map(metrics::Endpoint::bind).transpose()?;
    let all_volumes = config.caches.iter().flat_map(|cache| &cache.volumes);
    let on_new_disks: Vec<String> = all_volumes
        .filter(|volume| volume.disk.to_create().is_some())
        .map(|volume| volume.name.clone())
        .collect();
    let new_files = create_missing(&mut claims, &config)?;
    let keep_files = new_files.keep();

    let uses_pci =
        hugepages || startup.uses_pci() || config.devices().any(|(_, device)| device.pcie.is_some());
    let mut lines = vec![format!("zcache is ready. RPC socket: {}", rpc_socket.display())];
    let launch = Launch { rpc_socket, cores, memory_bytes, hugepages, uses_pci, startup, quiet: false };
    // SPDK reads a key each time a host connects, so the closure returns `keys`, which keeps their in-memory
    // copies open for as long as the target runs.
    let kept = target::run(launch, Then::Serve, move |client| {
        keys.add_to_keyring(client)?;
        let made = volumes::create(client, &config).and_then(|()| exports::create(client, &config));
        if made.is_ok() || !volumes::delete_unused(client, &on_new_disks) {
            keep_files.set();
        }
        made?;
        exports::listen(client, &config)?;
        if let Some(endpoint) = metrics {
            lines.insert(0, format!("Metrics: {}", endpoint.url()));
            endpoint.serve(client.clone())?;
        }
        lines.extend(exports::connect_commands(&config).iter().map(|command| format!("  {command}")));
        // Neither a closed terminal nor a missing service manager is a reason to stop serving.
        let _ = writeln!(io::stdout(), "{}", lines.join("\n"));
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        Ok(keys)
    });
    if kept.is_ok() {
        // Also reached if a signal interrupted the start. That is not a failed start, so the new files stay.
        new_files.keep().set();
    }
    kept.map(drop)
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
        findings.push(Keys::default().read(file, &[kind]).map(drop).with_context(|| config.place(&key)));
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
    for command in exports::connect_commands(config) {
        writeln!(out, "{command}")?;
    }
    let verdict =
        if warnings.is_empty() { "." } else { ", but cannot be served on this machine as it is now." };
    Ok(writeln!(out, "The config is valid{verdict}")?)
}

fn claim_present(claims: &mut Claims, config: &Config, startup: &Startup) -> Result<()> {
    for (path, to_write) in startup.paths() {
        claims.take(&path, to_write).context("--json")?;
    }
    for (key, device) in config.devices() {
        if let Some(path) = device.path.as_ref().filter(|_| device.to_create().is_none()) {
            claims.take(path, true).with_context(|| config.place(&format!("{key}.path")))?;
        }
    }
    Ok(())
}

/// Refuses to create a missing flash file if the flash that a disk was last used with may hold dirty data.
fn check_new_flashes(config: &Config) -> Result<()> {
    for (c, cache) in config.caches.iter().enumerate() {
        let Some((flash, _)) = cache.flash.to_create() else { continue };
        for (v, volume) in cache.volumes.iter().enumerate().filter(|(_, volume)| !volume.abandon_dirty) {
            let Some(disk) = &volume.disk.path else { continue };
            bdev_zcache::check_fit_for_new_cache(disk, volume.disk_id.as_deref())
                .map_err(|cause| anyhow!("{} is missing, and {cause}", flash.display()))
                .with_context(|| config.place(&format!("caches[{c}].volumes[{v}]")))?;
        }
    }
    Ok(())
}

fn create_missing(claims: &mut Claims, config: &Config) -> Result<NewFiles> {
    let mut new_files = NewFiles::default();
    let missing: Vec<_> =
        config.devices().filter_map(|(key, device)| Some((key, device.to_create()?))).collect();
    for (key, (path, size)) in missing {
        let made = new_files.create(path, size.0).and_then(|()| claims.take(path, true));
        made.with_context(|| config.place(&format!("{key}.path")))?;
    }
    Ok(new_files)
}

/// Checks that each listener's address can be bound. SPDK would report a port in use only after the caches
/// are loaded, and without the cause.
fn probe_listeners(config: &Config) -> Result<()> {
    for (s, subsystem) in config.subsystems.iter().enumerate() {
        for (l, listener) in subsystem.listeners.iter().enumerate() {
            TcpListener::bind(listener.0).with_context(|| {
                format!(
                    "{}: cannot listen on {}",
                    config.place(&format!("subsystems[{s}].listeners[{l}]")),
                    listener.0
                )
            })?;
        }
    }
    Ok(())
}
