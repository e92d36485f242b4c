//! Makes the NVMe-oF subsystems match a config.
//!
//! A new subsystem gets its listeners last. A host that reconnects after a restart must never find a subsystem
//! without its namespaces, or it would drop them.

use std::collections::BTreeMap;
use std::net::TcpListener;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::hosts::Hosts;
use super::numbers::Numbers;
use crate::config::{Config, MOST_NAMESPACES, NvmeAddress, Subsystem};
use crate::keys::Keys;
use crate::rpc::Client;
use crate::target::devices::transport_id;

const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
const SERIAL_DIGITS: usize = 20;

/// What has been set up for a config so far.
#[derive(Default)]
pub struct Exports {
    /// By their subsystems' NQNs.
    hosts: BTreeMap<String, Hosts>,
    /// The subsystems that admit the hosts of the config and no others. Only these get namespaces and listeners.
    guarded: Vec<String>,
    listeners: Vec<Listener>,
    /// Each with its subsystem's NQN, and its volume.
    namespaces: Vec<(String, String)>,
}

#[derive(Clone, PartialEq)]
struct Listener {
    nqn: String,
    address: NvmeAddress,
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
struct Namespace {
    nsid: u32,
    bdev_name: String,
}

fn running(client: &Client) -> Result<Vec<Running>> {
    client.query("nvmf_get_subsystems", json!({}))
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
        let is_same = |address: &Value| ["traddr", "trsvcid"].iter().all(|key| address[key] == wanted[key]);
        subsystems
            .iter()
            .any(|subsystem| subsystem.nqn == self.nqn && subsystem.listen_addresses.iter().any(is_same))
    }
}

impl Exports {
    /// Checks that each new listener's address can be bound. SPDK would report a port in use only after the caches
    /// are loaded, and without the cause.
    pub fn probe(&self, config: &Config) -> Result<()> {
        for (key, Listener { address, .. }) in listeners_of(config) {
            let mut probed = address.0;
            if self.listeners.iter().any(|ours| ours.address.0.port() == probed.port()) {
                probed.set_port(0);
            }
            TcpListener::bind(probed)
                .with_context(|| format!("{}: cannot listen on {}", config.place(&key), address.0))?;
        }
        Ok(())
    }

    /// Refuses a config that names a subsystem which was made in another way.
    pub fn check_names(&self, client: &Client, config: &Config) -> Result<()> {
        let running = running(client)?;
        for (s, Subsystem { nqn, .. }) in config.subsystems.iter().enumerate() {
            ensure!(
                self.hosts.contains_key(nqn) || running.iter().all(|subsystem| subsystem.nqn != *nqn),
                "{}: --json or an RPC has made a subsystem with this NQN",
                config.place(&format!("subsystems[{s}].nqn"))
            );
        }
        Ok(())
    }

    /// Takes away the listeners and subsystems that the config lacks, and makes its subsystems with their hosts.
    pub fn admit_hosts(&mut self, client: &Client, config: &Config, keys: &Keys) -> Result<()> {
        self.guarded = vec![DISCOVERY_NQN.to_owned()];
        let (wanted, running) = (listeners_of(config), running(client)?);
        self.listeners.retain(|listener| listener.is_among(&running));
        while let Some(at) = self.listeners.iter().position(|ours| wanted.iter().all(|(_, it)| it != ours)) {
            let Listener { nqn, address, .. } = &self.listeners[at];
            let params = json!({"nqn": nqn, "listen_address": transport_id(*address)});
            client
                .call("nvmf_subsystem_remove_listener", params)
                .with_context(|| format!("cannot stop listening on {}", address.0))?;
            self.listeners.remove(at);
        }
        self.hosts.retain(|nqn, _| running.iter().any(|subsystem| subsystem.nqn == *nqn));
        for Running { nqn, .. } in &running {
            if self.hosts.contains_key(nqn) && config.subsystems.iter().all(|subsystem| subsystem.nqn != *nqn)
            {
                client
                    .call("nvmf_delete_subsystem", json!({"nqn": nqn}))
                    .with_context(|| format!("cannot delete {nqn}"))?;
                self.hosts.remove(nqn);
            }
        }
        let mut outcome = Ok(());
        for (s, subsystem) in config.subsystems.iter().enumerate() {
            let mut admit = || {
                if !self.hosts.contains_key(&subsystem.nqn) {
                    create(client, subsystem)?;
                }
                self.hosts.entry(subsystem.nqn.clone()).or_default().apply(client, subsystem, keys)
            };
            let admitted = admit().with_context(|| config.place(&format!("subsystems[{s}]")));
            self.guarded.extend(admitted.is_ok().then(|| subsystem.nqn.clone()));
            outcome = outcome.and(admitted);
        }
        outcome
    }

    /// Takes away the namespaces that the config lacks, or numbers differently.
    pub fn withdraw(&mut self, client: &Client, numbers: &Numbers) -> Result<()> {
        for Running { nqn, namespaces, .. } in running(client)? {
            for Namespace { nsid, bdev_name } in namespaces {
                let ours = (nqn.clone(), bdev_name);
                if self.namespaces.contains(&ours) && numbers.of(&nqn, &ours.1) != Some(nsid) {
                    let removed = client.call("nvmf_subsystem_remove_ns", json!({"nqn": nqn, "nsid": nsid}));
                    removed.with_context(|| format!("cannot take `{}` from {nqn}", ours.1))?;
                    self.namespaces.retain(|other| *other != ours);
                }
            }
        }
        Ok(())
    }

    /// Adds a volume's namespace, if the config has one for it and it is not there.
    pub fn export(
        &mut self,
        client: &Client,
        config: &Config,
        numbers: &Numbers,
        volume: &str,
    ) -> Result<()> {
        for (s, Subsystem { nqn, .. }) in config.subsystems.iter().enumerate() {
            let Some(nsid) = numbers.of(nqn, volume) else { continue };
            let add = || {
                let [subsystem]: [Running; 1] = client.query("nvmf_get_subsystems", json!({"nqn": nqn}))?;
                if subsystem.namespaces.iter().all(|namespace| namespace.bdev_name != volume) {
                    ensure!(self.guarded.contains(nqn), "its hosts could not be set");
                    client.call(
                        "nvmf_subsystem_add_ns",
                        json!({"nqn": nqn, "namespace": {"bdev_name": volume, "nsid": nsid}}),
                    )?;
                }
                anyhow::Ok(())
            };
            add().with_context(|| {
                format!(
                    "{}: cannot export `{volume}` as namespace {nsid}",
                    config.place(&format!("subsystems[{s}]"))
                )
            })?;
            let ours = (nqn.clone(), volume.to_owned());
            if !self.namespaces.contains(&ours) {
                self.namespaces.push(ours);
            }
        }
        Ok(())
    }

    /// Adds the listeners, after which hosts can connect.
    pub fn listen(&mut self, client: &Client, config: &Config) -> Result<()> {
        let running = running(client)?;
        for (key, listener) in listeners_of(config) {
            if self.listeners.contains(&listener) || !self.guarded.contains(&listener.nqn) {
                continue;
            }
            let Listener { nqn, address, uses_tls } = &listener;
            if !listener.is_among(&running) {
                let params =
                    json!({"nqn": nqn, "listen_address": transport_id(*address), "secure_channel": uses_tls});
                let added = client.call("nvmf_subsystem_add_listener", params);
                added.with_context(|| format!("{}: cannot listen on {}", config.place(&key), address.0))?;
            }
            self.listeners.push(listener);
        }
        Ok(())
    }
}

/// Makes a subsystem that admits no host.
fn create(client: &Client, subsystem: &Subsystem) -> Result<()> {
    let transports: Vec<Value> = client.query("nvmf_get_transports", json!({}))?;
    if !transports.iter().any(|transport| transport["trtype"] == "TCP") {
        client.call("nvmf_create_transport", json!({"trtype": "TCP"})).context("cannot start NVMe/TCP")?;
    }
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
