//! Makes a config's NVMe-oF subsystems.
//!
//! Listeners come last. A host that reconnects after a restart must never find a subsystem without its
//! namespaces, or it would drop them.

use std::collections::HashSet;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::config::{Config, NvmeAddress, Subsystem};
use crate::rpc::Client;

const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
const SERIAL_DIGITS: usize = 20;

/// `address` as SPDK's RPCs spell it.
pub fn transport_id(address: NvmeAddress) -> Value {
    let family = if address.0.is_ipv4() { "IPv4" } else { "IPv6" };
    json!({"trtype": "TCP", "adrfam": family, "traddr": address.0.ip(), "trsvcid": address.0.port().to_string()})
}

/// Makes the subsystems, which no host can reach yet.
pub fn create(client: &Client, config: &Config) -> Result<()> {
    let transports: Vec<Value> = client.query("nvmf_get_transports", json!({}))?;
    if !config.subsystems.is_empty() && !transports.iter().any(|transport| transport["trtype"] == "TCP") {
        client.call("nvmf_create_transport", json!({"trtype": "TCP"})).context("cannot start NVMe/TCP")?;
    }
    for (index, subsystem) in config.subsystems.iter().enumerate() {
        create_subsystem(client, subsystem).with_context(|| config.place(&format!("subsystems[{index}]")))?;
    }
    Ok(())
}

/// Adds the listeners, after which hosts can connect.
pub fn listen(client: &Client, config: &Config) -> Result<()> {
    let mut discoverable = HashSet::new();
    for (s, subsystem) in config.subsystems.iter().enumerate() {
        for (l, &listener) in subsystem.listeners.iter().enumerate() {
            let listen = |nqn: &str| {
                let params = json!({"nqn": nqn, "listen_address": transport_id(listener), "secure_channel": subsystem.uses_tls()});
                client.call("nvmf_subsystem_add_listener", params).with_context(|| {
                    format!(
                        "{}: cannot listen on {}",
                        config.place(&format!("subsystems[{s}].listeners[{l}]")),
                        listener.0
                    )
                })
            };
            listen(&subsystem.nqn)?;
            if !subsystem.uses_tls() && discoverable.insert(listener) {
                listen(DISCOVERY_NQN)?;
            }
        }
    }
    Ok(())
}

fn create_subsystem(client: &Client, subsystem: &Subsystem) -> Result<()> {
    let nqn = &subsystem.nqn;
    // Hosts expect the same serial number after a restart.
    let serial = Uuid::new_v5(&Uuid::NAMESPACE_URL, nqn.as_bytes()).simple().to_string();
    let params = json!({
        "nqn": nqn, "serial_number": serial[..SERIAL_DIGITS], "model_number": "zcache",
        "allow_any_host": subsystem.hosts.is_empty(), "max_namespaces": subsystem.volumes.len().max(32),
    });
    client.call("nvmf_create_subsystem", params)?;
    for (volume, number) in subsystem.volumes.iter().zip(1..) {
        let params = json!({"nqn": nqn, "namespace": {"bdev_name": volume, "nsid": number}});
        client.call("nvmf_subsystem_add_ns", params).with_context(|| format!("cannot export `{volume}`"))?;
    }
    for host in &subsystem.hosts {
        let params = json!({
            "nqn": nqn, "host": host.nqn, "psk": host.tls_key_file,
            "dhchap_key": host.dhchap_key_file, "dhchap_ctrlr_key": host.dhchap_controller_key_file,
        });
        client
            .call("nvmf_subsystem_add_host", params)
            .with_context(|| format!("cannot admit `{}`", host.nqn))?;
    }
    Ok(())
}

/// The command with which a Linux host connects to each listener. It holds no key.
pub fn connect_commands(config: &Config) -> Vec<String> {
    let quoted = |text: &str| match text.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_".contains(c)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    };
    let mut commands = Vec::new();
    for subsystem in &config.subsystems {
        let mut flags = format!("-n {}", quoted(&subsystem.nqn));
        if let Some(host) = subsystem.hosts.first() {
            flags += &format!(" --hostnqn {}", quoted(&host.nqn));
            flags += host.dhchap_key_file.as_ref().map_or("", |_| " --dhchap-secret KEY");
            flags += host.dhchap_controller_key_file.as_ref().map_or("", |_| " --dhchap-ctrl-secret KEY");
            flags += host.tls_key_file.as_ref().map_or("", |_| " --tls");
        }
        for listener in &subsystem.listeners {
            let ip = if listener.0.ip().is_unspecified() {
                "ADDRESS".to_owned()
            } else {
                listener.0.ip().to_string()
            };
            commands.push(format!("nvme connect -t tcp -a {ip} -s {} {flags}", listener.0.port()));
        }
    }
    commands
}
