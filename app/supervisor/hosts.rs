//! Makes the hosts that a subsystem admits match a config.
//!
//! A host stays connected unless it would no longer be let in as it was: it is not listed, it must now
//! authenticate, or its TLS key has changed.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::json;

use crate::config::{Host, Subsystem};
use crate::keys::Keys;
use crate::rpc::Client;

/// The hosts that were added, each with the TLS key that it had then.
#[derive(Default)]
pub struct Hosts(BTreeMap<String, (Host, Option<String>)>);

#[derive(Deserialize)]
struct Running {
    allow_any_host: bool,
    hosts: Vec<Named>,
}

#[derive(Deserialize)]
struct Named {
    #[serde(alias = "hostnqn")]
    nqn: String,
}

impl Hosts {
    pub fn apply(&mut self, client: &Client, subsystem: &Subsystem, keys: &Keys) -> Result<()> {
        let nqn = &subsystem.nqn;
        let [running]: [Running; 1] = client.query("nvmf_get_subsystems", json!({"nqn": nqn}))?;
        let tls_key =
            |host: &Host| host.tls_key_file.as_ref().and_then(|file| keys.text(file)).map(str::to_owned);
        let allow_any = |allows: bool| {
            client.call("nvmf_subsystem_allow_any_host", json!({"nqn": nqn, "allow_any_host": allows}))
        };
        let remove = |host: &str| {
            let call = |keeps: Option<bool>| {
                client.call(
                    "nvmf_subsystem_remove_host",
                    json!({"nqn": nqn, "host": host, "keep_connections": keeps}),
                )
            };
            // Ceph's fork of SPDK requires this parameter, and upstream SPDK refuses it.
            let removed = call(Some(false)).or_else(|_| call(None));
            removed.with_context(|| format!("cannot shut out `{host}`"))
        };

        self.0.retain(|host, _| running.hosts.iter().any(|listed| listed.nqn == *host));
        for Named { nqn: listed } in &running.hosts {
            let wanted = subsystem.hosts.iter().find(|host| host.nqn == *listed);
            let stays = wanted.zip(self.0.get(listed)).is_some_and(|(host, (added, its_tls_key))| {
                (&host.tls_key_file, &tls_key(host)) == (&added.tls_key_file, its_tls_key)
                    && host.dhchap_key_file.is_some() == added.dhchap_key_file.is_some()
                    && host.dhchap_controller_key_file.is_some() == added.dhchap_controller_key_file.is_some()
            });
            if !stays {
                remove(listed)?;
                self.0.remove(listed);
            }
        }
        for host in &subsystem.hosts {
            let mut params = json!({
                "nqn": nqn,
                "host": host.nqn,
                "dhchap_key": host.dhchap_key_file,
                "dhchap_ctrlr_key": host.dhchap_controller_key_file,
            });
            let method = match self.0.get(&host.nqn) {
                Some((added, _)) if added == host => continue,
                Some(_) => "nvmf_subsystem_set_keys",
                None => {
                    params["psk"] = json!(host.tls_key_file);
                    "nvmf_subsystem_add_host"
                }
            };
            client.call(method, params).with_context(|| format!("cannot admit `{}`", host.nqn))?;
            self.0.insert(host.nqn.clone(), (host.clone(), tls_key(host)));
        }
        if running.allow_any_host == subsystem.hosts.is_empty() {
            return Ok(());
        }
        allow_any(subsystem.hosts.is_empty())?;
        if !running.allow_any_host {
            return Ok(());
        }

        // These came in while every host could. SPDK disconnects a host only as it takes it off the list.
        let connected: Vec<Named> = client.query("nvmf_subsystem_get_controllers", json!({"nqn": nqn}))?;
        for host in connected.into_iter().map(|controller| controller.nqn).collect::<BTreeSet<_>>() {
            match self.0.get(&host) {
                Some((listed, _)) if listed.dhchap_key_file.is_none() => continue,
                Some(_) => drop(self.0.remove(&host)),
                None => drop(client.call("nvmf_subsystem_add_host", json!({"nqn": nqn, "host": host}))?),
            }
            remove(&host)?;
        }
        self.apply(client, subsystem, keys)
    }
}
