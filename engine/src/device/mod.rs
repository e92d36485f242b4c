//! The devices: what the platform provides, the flash as zones of blocks, and the format of what is on it.

pub(crate) mod error;
pub(crate) mod flash;
pub(crate) mod format;
pub(crate) mod geometry;
pub(crate) mod pairing;
pub(crate) mod platform;
pub(crate) mod retries;
