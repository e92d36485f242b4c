//! `zcache reload`, and the ways in which a target hears of it: an RPC, and SIGHUP.

use std::ffi::CStr;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use async_spdk::rpc::{self, Method, RpcError};
use bdev_zcache::fault::Fault;
use futures_channel::oneshot;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::config::Config;
use crate::rpc::{Client, DEFAULT_SOCKET};
use crate::stats::fault_line;

/// The most reloads that wait while one is under way.
const MOST_WAITING: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// The target's RPC socket [default: /var/tmp/spdk.sock]
    #[arg(short = 's', long, value_name = "PATH", env = "ZCACHE_RPC_SOCKET")]
    rpc_socket: Option<PathBuf>,
    /// Find the target by this file's rpc_socket. The target always reads the file that it was started with
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let in_file = args.config.as_deref().map(Config::load).transpose()?.and_then(|config| config.rpc_socket);
    let client = Client::new(&args.rpc_socket.or(in_file).unwrap_or(DEFAULT_SOCKET.into()));
    let faults: Vec<Fault> = serde_json::from_value(client.call("zcache_reload", json!({}))?)?;
    faults.iter().for_each(|fault| eprintln!("zcache: warning: {}", fault_line(fault)));
    Ok(writeln!(io::stdout(), "The config is applied.")?)
}

/// The volumes that still wait for a device, or why the reload failed.
pub type Outcome = Result<Vec<Fault>, String>;
type Reply = oneshot::Sender<Outcome>;

static ASKED: OnceLock<SyncSender<Reply>> = OnceLock::new();

/// The requests to reload that reach this process.
pub struct Requests {
    called: Receiver<Reply>,
    hung_up: Arc<AtomicBool>,
}

impl Requests {
    /// Call it once, before SPDK starts.
    pub fn listen() -> Result<Self> {
        let ((sender, called), hung_up) = (mpsc::sync_channel(MOST_WAITING), Arc::default());
        ASKED.get_or_init(|| sender);
        rpc::register::<Reload>();
        signal_hook::flag::register(signal_hook::consts::SIGHUP, Arc::clone(&hung_up))?;
        Ok(Self { called, hung_up })
    }

    /// Waits up to `patience` for a request, and answers it with the outcome of `reload`.
    pub fn serve(&self, patience: Duration, reload: impl FnOnce() -> Outcome) {
        let reply = self.called.recv_timeout(patience).ok();
        if self.hung_up.swap(false, Ordering::SeqCst) || reply.is_some() {
            let outcome = reload();
            reply.map(|reply| reply.send(outcome));
        }
    }
}

struct Reload;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoParams {}

impl Method for Reload {
    const NAME: &'static CStr = c"zcache_reload";
    type Params = NoParams;

    async fn call(_: NoParams) -> Result<impl Serialize, impl Into<RpcError>> {
        let refusal = |errno: Errno, message: &str| RpcError {
            code: -errno.raw_os_error(),
            message: message.to_owned(),
        };
        let (reply, outcome) = oneshot::channel();
        if ASKED.get().is_none_or(|asked| asked.try_send(reply).is_err()) {
            return Err(refusal(Errno::BUSY, "other reloads are waiting, or the target is shutting down"));
        }
        match outcome.await {
            Ok(outcome) => outcome.map_err(|message| refusal(Errno::INVAL, &message)),
            Err(_) => Err(refusal(Errno::SHUTDOWN, "the target is shutting down")),
        }
    }
}
