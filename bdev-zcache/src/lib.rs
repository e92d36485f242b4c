//! The zcache bdev module: the engine and the control plane on SPDK's devices, and their RPCs.
//!
//! Three kinds of SPDK thread take part. The application thread serves RPCs, and runs the control plane, which opens
//! and closes everything. Each cache has a thread for its keeper. Every I/O thread that submits to a volume has a
//! cache channel and a volume channel of its own, and never blocks on the other two kinds of thread.

pub mod fault;
pub mod state_folder;

mod cache;
mod channel;
mod check;
mod claimed;
mod disk;
mod error;
mod fence;
mod front;
mod frontend;
mod gate;
mod headers;
mod health;
mod latency;
mod limiter;
mod machine;
mod medium;
mod memory_limit;
mod methods;
mod params;
mod platform;
mod probe;
mod random;
mod records;
mod rpc;
mod stamp;
mod take_over;
mod wait;

use std::ffi::CStr;
use std::sync::LazyLock;

use async_spdk::{Module, ModuleHooks};

pub use check::{CheckResult, check};
pub use error::Error;
pub use latency::Histogram;
pub use params::{
    CheckParams, CreateParams, DeleteParams, ForgetParams, MoveParams, NameParams, SetOptionsParams,
    StatsParams, WarmParams,
};
pub use records::{check_fit_for_new_cache, forget_unused_file};
pub use zcache_control::options::{Offset, parse_budget};

/// What `zcache serve` needs beyond the RPCs. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::rpc_error;
    pub use crate::fence::set_fenced;
    pub use crate::health::health_of;
    pub use crate::machine::{Target, control};
    pub use crate::medium::{bases_of, medium_at};
    pub use crate::probe::HOST_MANAGED;
    pub use crate::records::with_records;
    pub use crate::take_over::{Estate, Seizure, take_over};
}

const MODULE_NAME: &CStr = c"zcache";

struct Hooks;

impl ModuleHooks for Hooks {
    const NAME: &'static CStr = MODULE_NAME;

    async fn before_shutdown() {
        machine::control().machine.is_shutting_down.set(true);
        machine::control().stop().await;
    }
}

static MODULE: LazyLock<Module> = LazyLock::new(|| {
    async_spdk::logging::install();
    rpc::register();
    Module::register::<Hooks>()
});

/// Adds the module and its RPCs to SPDK. Call it before the application starts; later calls do nothing.
pub fn register() {
    LazyLock::force(&MODULE);
}
