//! What a caller asks of a load.

use crate::basics::options::CacheOptions;

/// How to open a cache.
#[derive(Clone, Debug)]
pub struct OpenRequest {
    /// Its settings.
    pub options: CacheOptions,
    /// Erase whatever the device holds.
    pub format: bool,
    /// Load a damaged cache even if that gives up dirty blocks.
    pub salvage: bool,
    /// How many CPU cores will do I/O. Each one's cache channel gets its own open zones where the device
    /// allows.
    pub cores: usize,
    /// Random, and different at every open. A new cache takes it as its identity.
    pub seed: u64,
    /// The most memory that the tables may take, with those of one volume and of the load itself.
    pub memory_limit_bytes: u64,
}

impl Default for OpenRequest {
    fn default() -> Self {
        Self {
            options: CacheOptions::default(),
            format: false,
            salvage: false,
            cores: 1,
            seed: 0,
            memory_limit_bytes: u64::MAX,
        }
    }
}
