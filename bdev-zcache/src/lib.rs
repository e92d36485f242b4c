//! The zcache bdev module: the engine on SPDK's devices, and its RPCs.
//!
//! Three kinds of SPDK thread take part. The application thread serves RPCs, and opens and closes everything.
//! Each cache has a thread for its keeper. Every I/O thread that submits to a volume has a cache channel and
//! a volume channel of its own, and never blocks on the other two kinds of thread.

pub mod fault;
pub mod state_folder;

mod attach;
mod cache;
mod channel;
mod check;
mod control;
mod create;
mod disk;
mod error;
mod frontend;
mod gate;
mod headers;
mod health;
mod holders;
mod latency;
mod lifecycle;
mod medium;
mod memory_limit;
mod params;
mod platform;
mod probe;
mod registry;
mod relocate;
mod rpc;
mod stale;
mod stamp;
mod values;
mod volume;
mod wait;

use std::ffi::CStr;
use std::sync::LazyLock;

use async_spdk::{Module, ModuleHooks};

pub use check::{CheckResult, check};
pub use error::Error;
pub use holders::{check_fit_for_new_cache, forget_unused_file};
pub use latency::Histogram;
pub use params::{
    CheckParams, CreateParams, DeleteParams, ForgetParams, MoveParams, NameParams, SetOptionsParams,
    StatsParams, WarmParams,
};
pub use values::{Offset, parse_budget};

const MODULE_NAME: &CStr = c"zcache";

struct Hooks;

impl ModuleHooks for Hooks {
    const NAME: &'static CStr = MODULE_NAME;

    async fn before_shutdown() {
        registry::registry().stop().await;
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
