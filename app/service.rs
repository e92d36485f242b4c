//! A running `zcache serve`: its start, and its reloads. It belongs to SPDK's application thread.

use std::cell::{Cell, RefCell};
use std::io::{self, Write};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use async_spdk::rest;
use bdev_zcache::internal::control;
use zcache_control::{Refusal, RefusalKind};

use crate::claim::Claims;
use crate::config::{Config, MetricsAddress, Polling};
use crate::connect;
use crate::keys::Keys;
use crate::metrics::Endpoint;
use crate::reload::Report;
use crate::rpc::Client;
use crate::stats::fault_line;
use crate::supervisor::{Devices, Exports, Supervisor, apart, plan};

/// What a reload cannot change.
pub struct Fixed {
    pub file: Option<PathBuf>,
    /// The keys that a flag overrides, which may then change.
    pub overridden: Vec<&'static str>,
    pub metrics: Option<MetricsAddress>,
    pub uses_pci: bool,
}

pub struct Service {
    client: Client,
    fixed: Arc<Fixed>,
    supervisor: Rc<Supervisor>,
    config: RefCell<Arc<Config>>,
    metrics: RefCell<Option<Arc<Endpoint>>>,
    has_started: Cell<bool>,
}

impl Fixed {
    /// Refuses a change of what SPDK takes only at its start.
    fn check(&self, old: &Config, new: &Config) -> Result<()> {
        for (key, stays) in [
            ("cores", new.cores == old.cores),
            ("memory", new.memory == old.memory),
            ("hugepages", new.hugepages == old.hugepages),
            ("rpc_socket", new.rpc_socket == old.rpc_socket),
        ] {
            ensure!(
                stays || self.overridden.contains(&key),
                "{}: changing this needs a restart",
                new.place(key)
            );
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

    /// The changes that concern no volume and no subsystem.
    fn changes(&self, old: &Config, new: &Config) -> Vec<String> {
        let [before, after] = [old, new].map(|config| self.metrics.or(config.metrics));
        let metrics = (before != after).then(|| {
            after.map_or("metrics: stop serving".to_owned(), |it| format!("metrics: serve on {}", it.0))
        });
        let polling = (old.polling != new.polling).then(|| format!("polling: change to {}", new.polling));
        let patience = (old.patience() != new.patience()).then(|| {
            format!("wait_for_devices_s: change to {}, for the next start", new.patience().as_secs())
        });
        [metrics, polling, patience].into_iter().flatten().collect()
    }
}

impl Service {
    pub fn new(client: &Client, fixed: Fixed, config: Arc<Config>, keys: Keys, reserved: Claims) -> Self {
        Self {
            client: client.clone(),
            fixed: Arc::new(fixed),
            supervisor: Supervisor::new(
                control(),
                Devices::new(client, reserved),
                Exports::new(client, keys),
            ),
            config: RefCell::new(config),
            metrics: RefCell::default(),
            has_started: Cell::new(false),
        }
    }

    /// Serves the first config, and says so. After a failure the target must stop.
    pub async fn start(&self, metrics: Option<Endpoint>, ready: String) -> Result<()> {
        let config = self.config.borrow().clone();
        let mut warnings = self.supervisor.start(plan(&config, &self.supervisor.export).await?).await?;
        warnings.extend(config.warnings());
        warnings.extend(self.supervisor.faults().iter().map(fault_line));
        let url = metrics.as_ref().map(|endpoint| format!("Metrics: {}", endpoint.url()));
        self.serve_metrics(metrics).await?;
        self.has_started.set(true);
        let announce = move || {
            let commands = connect::commands(&config).into_iter().map(|command| format!("  {command}"));
            let text = url.into_iter().chain([ready]).chain(commands).collect::<Vec<_>>().join("\n");
            // Neither a closed terminal nor a missing service manager is a reason to stop serving.
            warnings.iter().for_each(|warning| drop(writeln!(io::stderr(), "zcache: warning: {warning}")));
            let _ = (writeln!(io::stdout(), "{text}"), sd_notify::notify(&[sd_notify::NotifyState::Ready]));
            Ok(())
        };
        Ok(apart(RefusalKind::System, announce).await?)
    }

    async fn serve_metrics(&self, endpoint: Option<Endpoint>) -> Result<(), Refusal> {
        let (endpoint, client) = (endpoint.map(Arc::new), self.client.clone());
        self.metrics.replace(endpoint.clone());
        apart(RefusalKind::System, move || endpoint.iter().try_for_each(|it| it.serve(&client))).await
    }

    /// Applies the file again, and logs what that changes. If it `is_dry`, it only finds that out.
    pub async fn reload(&self, is_dry: bool) -> Result<Report, Refusal> {
        control().until(|| self.has_started.get() || control().is_stopping()).await;
        let outcome = self.apply(is_dry).await;
        match &outcome {
            _ if is_dry => {}
            Ok(report) => match report.failure() {
                Some(message) => log::error!("the reload failed: {message}"),
                None if report.changes.is_empty() => log::info!("the config was reloaded. No changes"),
                None => log::info!("the config was reloaded"),
            },
            Err(refusal) => log::error!("the reload failed: {refusal}"),
        }
        outcome
    }

    async fn apply(&self, is_dry: bool) -> Result<Report, Refusal> {
        let mut read = None;
        let read_file = async || {
            let (fixed, old) = (Arc::clone(&self.fixed), self.config.borrow().clone());
            let loaded = apart(RefusalKind::Parameter, move || {
                let new =
                    Config::load(fixed.file.as_deref().context("the target was started without --config")?)?;
                fixed.check(&old, &new)?;
                let [before, after] = [&*old, &new].map(|config| fixed.metrics.or(config.metrics));
                let endpoint =
                    (before != after).then(|| after.map(Endpoint::bind).transpose()).transpose()?;
                Ok((fixed.changes(&old, &new), Arc::new(new), endpoint))
            });
            let (_, config, _) = read.insert(loaded.await?);
            plan(config, &self.supervisor.export).await
        };
        let begun = self.supervisor.begin_reload(read_file, is_dry).await;
        let mut reloaded = begun.map_err(|refusal| refusal.and("nothing was changed"))?;
        let (changes, config, endpoint) = read.unwrap_or_default();
        reloaded.changes.extend(changes);
        reloaded.warnings.extend(config.warnings());
        if !is_dry {
            reloaded.changes.iter().for_each(|change| log::info!("{change}"));
            reloaded.warnings.iter().for_each(|warning| log::warn!("{warning}"));
            rest::allow(config.polling == Polling::Adaptive);
            self.config.replace(config);
            let served = match endpoint {
                Some(endpoint) => self.serve_metrics(endpoint).await,
                None => Ok(()),
            };
            reloaded = self.supervisor.finish_reload(reloaded).await?;
            reloaded.failures.extend(served.err());
        }
        Ok(Report {
            changes: reloaded.changes,
            warnings: reloaded.warnings,
            failures: reloaded.failures,
            faults: self.supervisor.faults(),
        })
    }
}
