//! Carries out what the control plane's supervisor decides: it opens the config's devices, and sets up its subsystems.
//!
//! It runs on SPDK's application thread. Whatever may block, an RPC to this target included, runs on a pool of threads.

mod exports;
mod hosts;
mod new_files;
mod numbers;
mod plan;
mod preflight;
mod site;
mod subsystems;

use std::io;

use async_spdk::blocking;
use bdev_zcache::internal::Target;
use rustix::io::Errno;
use zcache_control::{Refusal, RefusalKind};

pub use self::exports::Exports;
pub use self::plan::plan;
pub use self::preflight::{await_new_flashes, check_new_flashes};
pub use self::site::{Devices, check_descriptor_limit};
use crate::rpc;

pub type Supervisor = zcache_control::Supervisor<Target, Devices, Exports>;

/// Runs `work` where it may block. A failure is of the kind that it states, or a shortage, or else of `kind`.
pub async fn apart<T: Send + 'static>(
    kind: RefusalKind,
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> Result<T, Refusal> {
    let done = blocking::run_apart(|| Ok(work())).await;
    done.map_err(anyhow::Error::from).flatten().map_err(|error| {
        let errno = error.downcast_ref::<io::Error>().and_then(Errno::from_io_error);
        let kind = match (error.downcast_ref::<Refusal>(), errno.or_else(|| rpc::errno_of(&error))) {
            (Some(refusal), _) => refusal.kind,
            (_, Some(Errno::MFILE | Errno::NFILE)) => RefusalKind::NoMemory,
            _ => kind,
        };
        kind.because(format_args!("{error:#}"))
    })
}
