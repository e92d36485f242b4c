//! Why a call is refused. Each message names the bdev, key or value at fault, and says how to fix it.

use std::io;

use async_spdk::rpc::{INVALID_PARAMS, RpcError};
use zcache_engine::{AttachError, CleanError, OpenError, OptionError};

/// Why a call is refused.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields mean")]
pub enum Error {
    #[error("{0}")]
    Parameter(String),
    #[error(transparent)]
    Option(#[from] OptionError),
    #[error("there is no zcache volume '{0}'; bdev_zcache_get_stats lists them")]
    NoVolume(String),
    #[error("the cache on '{cache_bdev}' has no absent volume '{volume}'; its statistics list them")]
    NotAbsent { cache_bdev: String, volume: String },
    #[error("the {key} '{value}' is in use by another bdev; choose another")]
    Taken { key: &'static str, value: String },
    #[error("volume '{0}' is being deleted")]
    Leaving(String),
    #[error("the target is shutting down")]
    Stopping,
    #[error("{key} '{bdev}': {cause}")]
    Bdev { key: &'static str, bdev: String, cause: async_spdk::OpenError },
    #[error("{key} '{bdev}': {cause}")]
    Unsuitable { key: &'static str, bdev: String, cause: String },
    #[error("cache_bdev '{bdev}': {cause}")]
    Open { bdev: String, cause: OpenError },
    #[error("backing_bdev '{bdev}': {cause}")]
    Attach { bdev: String, cause: AttachError },
    #[error("volume '{volume}' is not deleted: {cause}")]
    Clean { volume: String, cause: CleanError },
    #[error("volume '{volume}' has its new options, but {cause}")]
    Buffer { volume: String, cause: CleanError },
    #[error("SPDK has no memory left for {0}; give the target more memory, or larger iobuf pools")]
    Resources(String),
    #[error("cannot {action}: {cause}")]
    System { action: String, cause: io::Error },
}

impl From<Error> for RpcError {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Parameter(_) | Error::Option(_) => INVALID_PARAMS,
            Error::NoVolume(_)
            | Error::NotAbsent { .. }
            | Error::Bdev { cause: async_spdk::OpenError::NotFound, .. } => -libc::ENODEV,
            Error::Taken { .. } => -libc::EEXIST,
            Error::Leaving(_) | Error::Bdev { .. } => -libc::EBUSY,
            Error::Stopping => -libc::ESHUTDOWN,
            Error::Resources(_) | Error::Open { cause: OpenError::Memory { .. }, .. } => -libc::ENOMEM,
            Error::Unsuitable { .. } | Error::Open { .. } | Error::Attach { .. } => -libc::EINVAL,
            Error::Clean { .. } | Error::Buffer { .. } | Error::System { .. } => -libc::EIO,
        };
        Self { code, message: error.to_string() }
    }
}
