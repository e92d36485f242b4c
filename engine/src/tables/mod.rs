//! What all threads share of a cache and its volumes. Every change of it is lock-free.

pub(crate) mod block_states;
pub(crate) mod cache;
pub(crate) mod channels;
pub(crate) mod claims;
pub(crate) mod classes;
pub(crate) mod dirty_regions;
pub(crate) mod disk;
pub(crate) mod disk_writes;
pub(crate) mod flash_writes;
pub(crate) mod handles;
pub(crate) mod index;
pub(crate) mod link;
pub(crate) mod open_zones;
pub(crate) mod parking;
pub(crate) mod partial_copies;
pub(crate) mod read_buffer;
pub(crate) mod share;
pub(crate) mod summary_reader;
pub(crate) mod superblocks;
pub(crate) mod volume;
pub(crate) mod write_buffer;
pub(crate) mod zone_counts;
