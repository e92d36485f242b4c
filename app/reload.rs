//! `zcache reload`, and the ways in which a target hears of it: an RPC, and SIGHUP.

use std::cell::{Cell, OnceCell};
use std::ffi::CStr;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, bail};
use async_spdk::rpc::{self, INVALID_PARAMS, Method, RpcError};
use async_spdk::{AppLocal, Executor};
use bdev_zcache::fault::Fault;
use bdev_zcache::internal::{control, rpc_error};
use futures_util::future::LocalBoxFuture;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::json;
use zcache_control::{Refusal, RefusalKind};

use crate::config::Config;
use crate::rpc::{Client, code_of};
use crate::stats::fault_line;
use crate::table::printable;

/// The most reloads that are under way or wait.
const MOST_RELOADS: usize = 9;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    client: Client,
    /// Find the target by this file's rpc_socket. The target always reads the file that it was started with
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print what a reload would change or refuse, and change nothing
    #[arg(long)]
    dry_run: bool,
}

/// What a reload of a file that was admitted has done, or would do.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub changes: Vec<String>,
    pub warnings: Vec<String>,
    pub failures: Vec<Refusal>,
    /// Of the volumes and listeners that are not yet as the file wants them.
    pub faults: Vec<Fault>,
}

impl Report {
    pub fn failure(&self) -> Option<String> {
        (!self.failures.is_empty())
            .then(|| format!("{}; the rest of the file is applied", self.failures.iter().join("; ")))
    }
}

pub fn run(Args { client, config, dry_run }: Args) -> Result<()> {
    let client =
        client.or(config.as_deref().map(Config::load).transpose()?.and_then(|config| config.rpc_socket));
    let (report, is_full) = match client.call("zcache_reload", json!({"report": true, "dry_run": dry_run})) {
        // An upgrade leaves the earlier release running.
        Err(error) if code_of(&error) == Some(INVALID_PARAMS) => {
            if dry_run {
                bail!("the running target is of an earlier release, which has no dry run");
            }
            let faults = serde_json::from_value(client.call("zcache_reload", json!({}))?)?;
            (Report { faults, ..Report::default() }, false)
        }
        answer => (serde_json::from_value(answer?)?, true),
    };
    let mut out = io::stdout().lock();
    report.changes.iter().try_for_each(|change| writeln!(out, "{}", printable(change)))?;
    if is_full && report.changes.is_empty() {
        writeln!(out, "No changes.")?;
    }
    let warnings = report.warnings.iter().map(|warning| printable(warning));
    warnings
        .chain(report.faults.iter().map(fault_line))
        .for_each(|line| eprintln!("zcache: warning: {line}"));
    match (report.failure(), dry_run) {
        (Some(_), true) => {
            bail!("{}; the rest of the file would be applied", report.failures.iter().join("; "))
        }
        (Some(message), false) => bail!(message),
        (None, true) => Ok(writeln!(out, "This was a dry run.")?),
        (None, false) => Ok(writeln!(out, "The config is applied.")?),
    }
}

/// Runs a reload, or a dry run.
type Reloader = Box<dyn Fn(bool) -> LocalBoxFuture<'static, Result<Report, Refusal>>>;

static RELOADER: AppLocal<(OnceCell<Reloader>, Cell<usize>)> = AppLocal::new(Default::default);

/// The requests to reload that reach this process.
pub struct Requests {
    hung_up: Arc<AtomicBool>,
}

impl Requests {
    /// Call it once, before SPDK starts.
    pub fn listen() -> Result<Self> {
        let hung_up = Arc::default();
        rpc::register::<Reload>();
        signal_hook::flag::register(signal_hook::consts::SIGHUP, Arc::clone(&hung_up))?;
        Ok(Self { hung_up })
    }

    /// Has `reloader` answer them until the target stops. It is never dropped. Call it on the application thread.
    pub fn serve(self, reloader: Reloader) {
        RELOADER.get().0.get_or_init(|| reloader);
        let is_due = move || self.hung_up.swap(false, Ordering::SeqCst);
        Executor::current().spawn(async move {
            loop {
                control()
                    .until(|| control().is_stopping() || RELOADER.get().1.get() < MOST_RELOADS && is_due())
                    .await;
                if control().is_stopping() {
                    return;
                }
                // The log tells the outcome.
                Executor::current().spawn(async { drop(reload(false).await) });
            }
        });
    }
}

async fn reload(is_dry: bool) -> Result<Report, Refusal> {
    let (reloader, count) = RELOADER.get();
    let Some(reloader) = reloader.get().filter(|_| count.get() < MOST_RELOADS) else {
        return Err(RefusalKind::Busy.because("other reloads are waiting, or the target is starting"));
    };
    count.update(|count| count + 1);
    let outcome = reloader(is_dry).await;
    count.update(|count| count - 1);
    outcome
}

struct Reload;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Params {
    report: bool,
    dry_run: bool,
    refusal_as_result: bool,
}

impl Method for Reload {
    const NAME: &'static CStr = c"zcache_reload";
    type Params = Params;

    async fn call(params: Params) -> Result<impl Serialize, impl Into<RpcError>> {
        let refusal = match reload(params.dry_run).await {
            Ok(report) if params.report || params.dry_run => return Ok(json!(report)),
            Ok(report) => match report.failure() {
                Some(message) => report.failures[0].kind.because(message),
                None => return Ok(json!(report.faults)),
            },
            Err(refusal) => refusal,
        };
        match refusal.kind {
            _ if params.refusal_as_result => Ok(json!(refusal)),
            RefusalKind::Busy | RefusalKind::Stopping => Err(rpc_error(refusal)),
            _ => Err(rpc_error(RefusalKind::Unsuitable.because(refusal))),
        }
    }
}
