//! A block cache for zoned flash, generic over its devices and clock.
//!
//! A [`Cache`] holds what all cores share. Each I/O thread has a [`Core`] for it, and a [`Port`] for
//! each [`Volume`]. One [`Keeper`] does the background work. The [`Platform`] supplies the rest.
//!
//! Three rules keep the data right; `docs/architecture.md` explains them.
//! 1. Whoever changes where a block lives, or fills it, holds the block's claim.
//! 2. The disk is not written while a crash could revive a clean copy of the block.
//! 3. A zone is not reset before the journal says that its copies are gone.
//!
//! `unsafe` is confined to `memory`, `cpu`, `core::shared` and `write_buffer`.
#![deny(unsafe_code)]

mod address;
mod bits;
mod cache;
mod claims;
mod classes;
mod core;
mod cost;
mod counters;
mod cpu;
mod disk;
mod error;
mod flash;
mod format;
pub mod fuzz;
mod geometry;
mod index;
mod io;
mod keeper;
mod ledger;
mod lister;
mod memory;
mod open_zones;
mod options;
pub mod planted;
mod platform;
pub mod policy;
mod prefetch;
mod recovery;
mod stats;
mod status;
mod superblocks;
mod sync;
mod tally;
mod volume;
mod wait;
mod write_buffer;

pub use address::{BLOCK_BYTES, Key, MAX_DISK_BYTES, MAX_VOLUMES, VolumeId};
pub use cache::Cache;
pub use cost::MissCost;
pub use error::{AttachError, CleanError, CoreError, HandoverError, IoError, OpenError};
pub use format::FORMAT_VERSION;
pub use io::{Port, ReadPlan};
pub use keeper::{AttachRequest, Handover, Keeper, OpenRequest};
pub use memory::Buffer;
pub use options::*;
pub use platform::*;
pub use recovery::{Report, VolumeReport, inspect};
pub use stats::*;
pub use volume::Volume;
pub use write_buffer::policy::{BufferPolicy, buffer_policy};

pub use self::core::Core;
