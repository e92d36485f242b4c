//! A block cache for zoned flash, generic over its devices and clock.
//!
//! A [`Cache`] holds what all threads share. Each I/O thread has a [`CacheChannel`] for it, and a
//! [`VolumeChannel`] for each [`Volume`]. One [`Keeper`] does the background work. The [`Platform`] supplies
//! devices, a clock, tasks and memory.
//!
//! Three rules keep the data right; `docs/architecture.md` explains them.
//! 1. Whoever changes where a block lives, or fills it, holds the block's claim.
//! 2. The disk is not written while a crash could revive a clean copy of the block.
//! 3. A zone is not reset before the journal says that its copies are gone. Only the journal itself may take
//!    a clean zone sooner, and writes to the disks then wait for its next commit.
//!
//! `unsafe` is denied, except in the few modules that allow it by name.
#![deny(unsafe_code)]

mod background;
mod basics;
mod device;
mod host_io;
pub mod policy;
mod recovery;
mod staging;
mod tables;
mod testing;

pub use background::{AttachRequest, Handover, Keeper, Mirror};
pub use basics::address::{BLOCK_BYTES, Key, MAX_DISK_BYTES, MAX_VOLUMES, VolumeId};
pub use basics::memory::Buffer;
pub use basics::options::*;
pub use basics::planted;
pub use basics::stats::*;
pub use device::error::{
    AttachError, ChannelError, CleanError, HandoverError, IoError, OpenError, OpenErrorKind,
};
pub use device::format::FORMAT_VERSION;
pub use device::pairing::{Lead, PairRole, Pairing, Standing};
pub use device::platform::*;
pub use host_io::{Lookup, ReadPlan, VolumeChannel};
pub use policy::buffer::{BufferPolicy, buffer_policy};
pub use policy::prefetch::prefetch_memory_bytes;
pub use recovery::{
    Glance, OpenRequest, Report, Survey, VolumeReport, ZoneStarts, inspect, starts_like_a_cache, survey,
};
pub use staging::CacheChannel;
pub use tables::cache::Cache;
pub use tables::claims::first_block_sharing_a_claim;
pub use tables::link::MirrorState;
pub use tables::volume::Volume;
pub use testing::fuzz;

/// The former name of [`CacheChannel`].
#[deprecated = "use CacheChannel"]
pub type Core<P> = CacheChannel<P>;
/// The former name of [`VolumeChannel`].
#[deprecated = "use VolumeChannel"]
pub type Port<P> = VolumeChannel<P>;
// An enum's variants cannot be imported through a type alias, so this former name is a re-export.
#[deprecated = "use ChannelError"]
pub use device::error::ChannelError as CoreError;
