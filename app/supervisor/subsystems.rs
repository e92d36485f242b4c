//! Makes the NVMe-oF subsystems, their hosts and their listeners match a config. Everything here blocks.
//!
//! A new subsystem gets its listeners last. A host that reconnects after a restart must never find a subsystem
//! without its namespaces, or it would drop them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bdev_zcache::fault::{Fault, FaultKind};
use itertools::Itertools;
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::hosts::Hosts;
use crate::config::{self, Config, Fabric, MOST_NAMESPACES, Subsystem};
use crate::keys::{Keys, Texts};
use crate::rpc::Client;
use crate::target::devices::transport_id;
use crate::target::machine::check_rdma;

const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
const SERIAL_DIGITS: usize = 20;

/// What has been set up for a config so far.
pub struct Subsystems {
    client: Client,
    config: Arc<Config>,
    keys: Keys,
    /// By their subsystems' NQNs.
    hosts: BTreeMap<String, Hosts>,
    /// The subsystems that admit the hosts of the config and no others. Only these get listeners.
    pub guarded: Vec<String>,
    listeners: Vec<Listener>,
    /// Why the RDMA transport did not start. Each try holds up a reactor, so only a reload brings another.
    rdma_failure: Option<String>,
}

#[derive(Clone, PartialEq)]
struct Listener {
    nqn: String,
    address: config::Listener,
    uses_tls: bool,
}

/// A subsystem as the target reports it.
#[derive(Deserialize)]
struct Running {
    nqn: String,
    #[serde(default)]
    namespaces: Vec<Namespace>,
    listen_addresses: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Namespace {
    pub nsid: u32,
    pub bdev_name: String,
}

fn running(client: &Client) -> Result<Vec<Running>> {
    client.query("nvmf_get_subsystems", json!({}))
}

/// A subsystem that is not there has none.
pub fn namespaces_of(client: &Client, nqn: &str) -> Result<Vec<Namespace>> {
    Ok(running(client)?.into_iter().filter(|it| it.nqn == nqn).flat_map(|it| it.namespaces).collect())
}

/// Every listener of a config, with its key. Each without TLS also serves discovery.
fn listeners_of(config: &Config) -> Vec<(String, Listener)> {
    let mut listeners = Vec::new();
    for (s, subsystem) in config.subsystems.iter().enumerate() {
        for (l, &address) in subsystem.listeners.iter().enumerate() {
            let (key, uses_tls) = (format!("subsystems[{s}].listeners[{l}]"), subsystem.uses_tls());
            for nqn in [&*subsystem.nqn].into_iter().chain((!uses_tls).then_some(DISCOVERY_NQN)) {
                listeners.push((key.clone(), Listener { nqn: nqn.to_owned(), address, uses_tls }));
            }
        }
    }
    listeners
}

impl Listener {
    fn is_among(&self, subsystems: &[Running]) -> bool {
        let wanted = transport_id(self.address);
        let is_same =
            |address: &Value| ["trtype", "traddr", "trsvcid"].iter().all(|key| address[key] == wanted[key]);
        subsystems
            .iter()
            .any(|subsystem| subsystem.nqn == self.nqn && subsystem.listen_addresses.iter().any(is_same))
    }
}

impl Subsystems {
    pub fn new(client: &Client, keys: Keys) -> Self {
        let (client, config) = (client.clone(), Arc::default());
        Self {
            client,
            config,
            keys,
            hosts: BTreeMap::new(),
            guarded: Vec::new(),
            listeners: Vec::new(),
            rdma_failure: None,
        }
    }

    /// Whether an address can be bound. SPDK would not say why not.
    fn probe(&self, config::Listener { fabric, address: mut probed }: config::Listener) -> io::Result<()> {
        let has_port =
            |ours: &Listener| ours.address.address.port() == probed.port() && ours.address.fabric == fabric;
        // RDMA has ports of its own.
        if fabric == Fabric::Rdma || self.listeners.iter().any(has_port) {
            probed.set_port(0);
        }
        if fabric == Fabric::Rdma {
            check_rdma()?;
        }
        TcpListener::bind(probed).map(drop)
    }

    /// Refuses a config, or says what it changes. It adds the config's new keys, which its devices may need.
    pub fn check(&mut self, config: &Config, texts: &Texts, is_start: bool) -> Result<Vec<String>> {
        let (running, old) = (running(&self.client)?, listeners_of(&self.config));
        for (s, Subsystem { nqn, .. }) in config.subsystems.iter().enumerate() {
            ensure!(
                self.hosts.contains_key(nqn) || running.iter().all(|subsystem| subsystem.nqn != *nqn),
                "{}: --json or an RPC has made a subsystem with this NQN",
                config.place(&format!("subsystems[{s}].nqn"))
            );
        }
        for (key, Listener { address, .. }) in listeners_of(config) {
            match self.probe(address) {
                _ if old.iter().any(|(_, old)| old.address == address) => {}
                // At boot, an interface may come up after the target.
                Err(error) if is_start && error.kind() == ErrorKind::AddrNotAvailable => {}
                probed => {
                    probed.with_context(|| format!("{}: cannot listen on {address}", config.place(&key)))?
                }
            }
        }
        let changes = self.changes(config, texts, &running);
        self.keys.add(&self.client, texts).map(|()| changes)
    }

    fn changes(&self, config: &Config, texts: &Texts, running: &[Running]) -> Vec<String> {
        let is_wanted = |nqn: &String| config.subsystems.iter().any(|subsystem| subsystem.nqn == *nqn);
        let left = self.hosts.keys().filter(|nqn| !is_wanted(nqn));
        let mut lines: Vec<_> = left.map(|nqn| format!("subsystem {nqn}: remove")).collect();
        for new @ Subsystem { nqn, .. } in &config.subsystems {
            let old = self.config.subsystems.iter().find(|old| old.nqn == *nqn);
            let old = old.filter(|_| running.iter().any(|it| it.nqn == *nqn));
            let (listeners, hosts) = old.map_or((&[][..], &[][..]), |old| (&old.listeners, &old.hosts));
            let mut say = |change: String| lines.push(format!("subsystem {nqn}: {change}"));
            if old.is_none() {
                say("add".to_owned());
            } else if new.hosts.is_empty() && !hosts.is_empty() {
                say("admit any host".to_owned());
            }
            for address in listeners.iter().filter(|it| !new.listeners.contains(it)) {
                say(format!("stop listening on {address}"));
            }
            for address in new.listeners.iter().filter(|it| !listeners.contains(it)) {
                say(format!("listen on {address}"));
            }
            for host in hosts.iter().filter(|old| new.hosts.iter().all(|it| it.nqn != old.nqn)) {
                say(format!("take {} off its hosts", host.nqn));
            }
            for host in new.hosts.iter().filter(|it| !hosts.contains(it)) {
                let is_listed = hosts.iter().any(|old| old.nqn == host.nqn);
                say(format!("{} {}", if is_listed { "change the keys of" } else { "admit" }, host.nqn));
            }
        }
        lines.extend(
            self.keys.changed(texts).map(|file| format!("key {}: use its new content", file.display())),
        );
        lines
    }

    pub fn drop_unused_keys(&mut self) {
        self.keys.retain(&self.client, &self.config);
    }

    /// Takes away the listeners that the config lacks, and makes its subsystems with their hosts.
    pub fn adopt(&mut self, config: Arc<Config>, texts: &Texts) -> Result<()> {
        self.rdma_failure = None;
        (self.config, self.guarded) = (Arc::clone(&config), vec![DISCOVERY_NQN.to_owned()]);
        let (client, mut outcome) = (&self.client, self.keys.update(texts));
        let (wanted, running) = (listeners_of(&config), running(client)?);
        self.listeners.retain(|listener| listener.is_among(&running));
        while let Some(at) = self.listeners.iter().position(|ours| wanted.iter().all(|(_, it)| it != ours)) {
            let Listener { nqn, address, .. } = &self.listeners[at];
            let params = json!({"nqn": nqn, "listen_address": transport_id(*address)});
            client
                .call("nvmf_subsystem_remove_listener", params)
                .with_context(|| format!("cannot stop listening on {address}"))?;
            self.listeners.remove(at);
        }
        self.hosts.retain(|nqn, _| running.iter().any(|subsystem| subsystem.nqn == *nqn));
        for (s, subsystem) in config.subsystems.iter().enumerate() {
            let mut admit = || {
                if !self.hosts.contains_key(&subsystem.nqn) {
                    create(client, subsystem)?;
                }
                self.hosts.entry(subsystem.nqn.clone()).or_default().apply(client, subsystem, &self.keys)
            };
            let admitted = admit().with_context(|| config.place(&format!("subsystems[{s}]")));
            self.guarded.extend(admitted.is_ok().then(|| subsystem.nqn.clone()));
            outcome = outcome.and(admitted);
        }
        outcome
    }

    /// Adds the listeners, after which hosts can connect. It deletes each subsystem that the config lacks, once
    /// that has none of `namespaces` left: a delete would wait for their requests. Returns what is still to do.
    pub fn open(&mut self, namespaces: &BTreeSet<(String, String)>) -> Result<Vec<Fault>> {
        let (running, mut faults) = (running(&self.client)?, Vec::new());
        for (key, listener) in listeners_of(&self.config) {
            if self.listeners.contains(&listener) || !self.guarded.contains(&listener.nqn) {
                continue;
            }
            match self.listen(&listener, &running) {
                Ok(()) => self.listeners.push(listener),
                Err(error) => {
                    let cause = format!("{}: cannot listen on it: {error:#}", self.config.place(&key));
                    faults.push(Fault::new(FaultKind::ListenerDown, "", listener.address.to_string(), cause));
                }
            }
        }
        for Running { nqn, namespaces: present, .. } in &running {
            if !self.hosts.contains_key(nqn) || self.config.subsystems.iter().any(|it| it.nqn == *nqn) {
                continue;
            }
            let cause =
                match present.iter().find(|it| namespaces.contains(&(nqn.clone(), it.bdev_name.clone()))) {
                    Some(Namespace { bdev_name, .. }) => {
                        Some(format!("it is removed once `{bdev_name}` has left it"))
                    }
                    None => self
                        .client
                        .call("nvmf_delete_subsystem", json!({"nqn": nqn}))
                        .err()
                        .map(|it| format!("cannot delete it: {it:#}")),
                };
            match cause {
                Some(cause) => faults.push(Fault::new(FaultKind::NotApplied, "", nqn.clone(), cause)),
                None => drop(self.hosts.remove(nqn)),
            }
        }
        self.drop_unused_keys();
        Ok(faults.into_iter().unique_by(|fault| fault.device.clone()).collect())
    }

    fn listen(&mut self, listener: &Listener, running: &[Running]) -> Result<()> {
        let Listener { nqn, address, uses_tls } = listener;
        if listener.is_among(running) {
            return Ok(());
        }
        // Each failure in SPDK would fill the log.
        self.probe(*address)
            .or_else(|error| if error.kind() == ErrorKind::AddrInUse { Ok(()) } else { Err(error) })?;
        if address.fabric == Fabric::Rdma {
            let start = || start_transport(&self.client, rdma_options()).err();
            self.rdma_failure =
                self.rdma_failure.take().or_else(|| start().map(|error| format!("{error:#}")));
            if let Some(failure) = &self.rdma_failure {
                bail!(
                    "{failure}; mend the cause that the log names, and reload. Often `ulimit -l` does not cover the target's \
                     `memory`, which on Soft-RoCE is 1GiB at most"
                );
            }
        }
        let params =
            json!({"nqn": nqn, "listen_address": transport_id(*address), "secure_channel": uses_tls});
        self.client.call("nvmf_subsystem_add_listener", params).map(drop)
    }
}

fn rdma_options() -> Value {
    json!({
        "trtype": "RDMA",
        // The requests to a disk that hangs could fill a receive queue that all hosts share.
        "no_srq": true,
        // iWARP cannot grow a completion queue later. This is Soft-RoCE's limit, and cards allow more.
        "num_cqe": 32_767,
        // One buffer for each request, as with TCP, which is how the shares of the buffers are counted.
        "io_unit_size": 128 << 10,
        // TCP's default. SPDK only warns if the pool is smaller.
        "num_shared_buffers": 511,
        // TCP's caches already hold many of the buffers.
        "buf_cache_size": 0,
        // The same for SPDK 26.05, which crashes if both are 0.
        "iobuf_small_cache_size": 1,
        "iobuf_large_cache_size": 0,
    })
}

fn start_transport(client: &Client, params: Value) -> Result<()> {
    let kind = params["trtype"].as_str().unwrap_or_default().to_owned();
    let transports: Vec<Value> = client.query("nvmf_get_transports", json!({}))?;
    if !transports.iter().any(|transport| transport["trtype"] == kind) {
        client.call("nvmf_create_transport", params).with_context(|| format!("cannot start NVMe/{kind}"))?;
    }
    Ok(())
}

/// Makes a subsystem that admits no host.
fn create(client: &Client, subsystem: &Subsystem) -> Result<()> {
    start_transport(client, json!({"trtype": "TCP"}))?;
    // Hosts expect the same serial number after a restart.
    let serial = Uuid::new_v5(&Uuid::NAMESPACE_URL, subsystem.nqn.as_bytes()).simple().to_string();
    let params = json!({
        "nqn": subsystem.nqn,
        "serial_number": serial[..SERIAL_DIGITS],
        "model_number": "zcache",
        "max_namespaces": subsystem.volumes.len().max(MOST_NAMESPACES as usize),
    });
    client.call("nvmf_create_subsystem", params).map(drop)
}
