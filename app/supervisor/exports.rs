//! NVMe-oF and the local exports as the control plane's [`Export`].
//!
//! Changes of hosts and listeners go one at a time. Namespaces come and go beside them, so that one which waits for a
//! device holds up nothing else.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, ensure};
use serde_json::json;
use zcache_control::fault::{Fault, FaultKind};
use zcache_control::{Export, Outlet, Refusal, RefusalKind};

use super::apart;
use super::numbers::Numbers;
use super::subsystems::{Subsystems, namespaces_of};
use crate::config::Config;
use crate::keys::{Keys, Texts};
use crate::local::Locals;
use crate::rpc::Client;
use crate::target::stacks;

/// A config, with what it takes from other files.
#[derive(Clone)]
pub struct Plan {
    config: Arc<Config>,
    texts: Arc<Texts>,
    pub numbers: Arc<Numbers>,
}

pub struct Exports {
    client: Client,
    subsystems: Arc<Mutex<Subsystems>>,
    numbers: RefCell<Arc<Numbers>>,
    /// The subsystems that admit the hosts of the config and no others. Only these get namespaces.
    guarded: RefCell<Vec<String>>,
    /// The namespaces that were added: each with its subsystem's NQN, and its volume.
    namespaces: RefCell<BTreeSet<(String, String)>>,
    locals: Locals,
}

impl Exports {
    pub fn new(client: &Client, keys: Keys) -> Self {
        Self {
            client: client.clone(),
            subsystems: Arc::new(Mutex::new(Subsystems::new(client, keys))),
            numbers: RefCell::default(),
            guarded: RefCell::default(),
            namespaces: RefCell::default(),
            locals: Locals::default(),
        }
    }

    pub async fn plan(&self, config: &Arc<Config>) -> Result<Plan, Refusal> {
        let (config, numbers) = (Arc::clone(config), self.numbers.borrow().clone());
        apart(RefusalKind::Parameter, move || {
            let (texts, numbers) = (Texts::read(&config, |_| true)?, numbers.plan(&config)?);
            Ok(Plan { config, texts: Arc::new(texts), numbers: Arc::new(numbers) })
        })
        .await
    }

    async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Subsystems) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let subsystems = Arc::clone(&self.subsystems);
        apart(RefusalKind::Unsuitable, move || {
            work(&mut subsystems.lock().unwrap_or_else(PoisonError::into_inner))
        })
        .await
    }
}

impl Export for Exports {
    type Plan = Plan;

    async fn check(&self, plan: &Plan, is_start: bool) -> Result<Vec<String>, Refusal> {
        let Plan { config, texts, .. } = plan.clone();
        self.locals
            .check(&config)
            .await
            .map_err(|error| RefusalKind::Unsuitable.because(format_args!("{error:#}")))?;
        self.change(move |subsystems| subsystems.check(&config, &texts, is_start)).await
    }

    async fn discard(&self) {
        let discard = |subsystems: &mut Subsystems| {
            subsystems.drop_unused_keys();
            Ok(())
        };
        let _ = self.change(discard).await;
    }

    async fn adopt(&self, Plan { config, texts, numbers }: Plan) -> Result<(), Refusal> {
        self.numbers.replace(Arc::clone(&numbers));
        self.locals.adopt(&config);
        let namespaces = config.subsystems.iter().flat_map(|it| &it.volumes).map(|it| it.name.clone());
        namespaces
            .chain(config.locals().map(|(_, it)| it.volume().to_owned()))
            .for_each(|it| stacks::reserve(&it));
        let adopt = move |subsystems: &mut Subsystems| {
            numbers.store();
            Ok((subsystems.adopt(config, &texts), subsystems.guarded.clone()))
        };
        let (adopted, guarded) = self.change(adopt).await?;
        self.guarded.replace(guarded);
        adopted.map_err(|error| RefusalKind::Unsuitable.because(format_args!("{error:#}")))
    }

    async fn add(&self, volume: &str, outlet: &Outlet) -> Result<(), Refusal> {
        let (nqn, number) = match outlet.clone() {
            Outlet::Namespace { nqn, number } => (nqn, number),
            Outlet::Local(words) => {
                self.locals.add(volume, &words).await;
                return Ok(());
            }
        };
        let (client, volume) = (self.client.clone(), volume.to_owned());
        let (is_guarded, what) =
            (self.guarded.borrow().contains(&nqn), format!("cannot export `{volume}` as namespace {number}"));
        self.namespaces.borrow_mut().insert((nqn.clone(), volume.clone()));
        let add = move || {
            if namespaces_of(&client, &nqn)?.iter().all(|namespace| namespace.bdev_name != volume) {
                ensure!(is_guarded, "the hosts of {nqn} could not be set");
                let params = json!({"nqn": nqn, "namespace": {"bdev_name": volume, "nsid": number}});
                client.call("nvmf_subsystem_add_ns", params)?;
            }
            Ok(())
        };
        apart(RefusalKind::Unsuitable, move || add().context(what)).await
    }

    async fn remove(&self, volume: &str, outlet: &Outlet) -> Result<(), Refusal> {
        let (client, ours) = match outlet {
            Outlet::Namespace { nqn, .. } => (self.client.clone(), (nqn.clone(), volume.to_owned())),
            Outlet::Local(words) => {
                self.locals.remove(volume, words).await;
                return Ok(());
            }
        };
        let (nqn, volume) = ours.clone();
        let remove = move || {
            for namespace in namespaces_of(&client, &nqn)?.iter().filter(|it| it.bdev_name == volume) {
                let removed =
                    client.call("nvmf_subsystem_remove_ns", json!({"nqn": nqn, "nsid": namespace.nsid}));
                removed.with_context(|| format!("cannot take `{volume}` from {nqn}"))?;
            }
            Ok(())
        };
        apart(RefusalKind::Unsuitable, remove).await.map(|()| _ = self.namespaces.borrow_mut().remove(&ours))
    }

    async fn hold(&self, volume: &str) -> impl Sized {
        self.locals.hold(volume).await
    }

    fn faults(&self) -> Vec<Fault> {
        self.locals.faults()
    }

    async fn open(&self) -> Vec<Fault> {
        self.locals.sweep().await;
        let namespaces = self.namespaces.borrow().clone();
        self.change(move |subsystems| subsystems.open(&namespaces)).await.unwrap_or_else(|refusal| {
            vec![Fault::new(FaultKind::NotApplied, "", "subsystems".to_owned(), refusal.message)]
        })
    }
}
