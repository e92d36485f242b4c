//! The control plane: it decides which device is which, and what to do when one comes, goes or hangs.
//!
//! It does no I/O of its own, and does not know SPDK. It observes and acts through four traits, which the target
//! and the crash simulation both implement: [`Machine`], [`Folder`], [`Site`] and [`Export`].
//!
//! | Part | Job |
//! |---|---|
//! | `rules` | Pure functions that accept or refuse a load, an attach or a mode |
//! | `records` | What the state folder says of each disk |
//! | `volumes` | [`Control`]: the life of each volume, whoever asked for it |
//! | `supervisor` | [`Supervisor`]: brings each volume to where the config file wants it |
//!
//! Everything runs as tasks of one thread. No task waits for a device while it holds what another device needs.
//!
//! This crate is internal to zcache, and its interface may change in any release.

pub mod fault;
pub mod options;
pub mod planted;

mod identity;
mod leave;
mod machine;
mod records;
mod refusal;
mod rules;
mod supervisor;
mod volumes;

pub use identity::{DiskFacts, Location, Medium, Storage};
pub use leave::{Grant, Leave};
pub use machine::{Condition, Examined, Gate, Machine, Role, Route};
pub use records::{Folder, Records, Testament};
pub use refusal::{Refusal, RefusalKind};
pub use rules::{check_local_buffer, check_new_flash, check_storage};
pub use supervisor::{
    Export, Outlet, Plan, Presence, Reloaded, Site, Spec, Supervisor, Wanted, WantedCache, has_used_keys,
    was_served,
};
pub use volumes::{Control, Order, Served};
