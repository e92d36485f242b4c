//! Why a call is refused. Each message names the bdev, key or value at fault, and says how to fix it.

use std::io;

use async_spdk::rpc::{INVALID_PARAMS, RpcError};
use zcache_control::{Refusal, RefusalKind};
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

impl Error {
    /// The same as a refusal that does not name the bdev.
    pub(crate) fn cause(self) -> Refusal {
        let kind = match self {
            Self::Open { cause, .. } => return cause.into(),
            Self::Attach { cause, .. } => return cause.into(),
            Self::Unsuitable { cause, .. } => return RefusalKind::Unsuitable.because(cause),
            Self::Bdev { cause: cause @ async_spdk::OpenError::NotFound, .. } => {
                return RefusalKind::Missing.because(cause);
            }
            Self::Bdev { cause, .. } => return RefusalKind::Busy.because(cause),
            Self::Parameter(_) | Self::Option(_) => RefusalKind::Parameter,
            Self::NoVolume(_) | Self::NotAbsent { .. } => RefusalKind::Missing,
            Self::Taken { .. } => RefusalKind::Taken,
            Self::Leaving(_) => RefusalKind::Busy,
            Self::Stopping => RefusalKind::Stopping,
            Self::Resources(_) => RefusalKind::NoMemory,
            Self::Clean { .. } | Self::Buffer { .. } => RefusalKind::NotCleaned,
            Self::System { .. } => RefusalKind::System,
        };
        kind.because(self)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        error.cause().kind.because(message)
    }
}

impl From<Error> for RpcError {
    fn from(error: Error) -> Self {
        rpc_error(error.into())
    }
}

/// A refusal as a JSON-RPC error.
pub fn rpc_error(Refusal { kind, message, .. }: Refusal) -> RpcError {
    let code = match kind {
        RefusalKind::Parameter | RefusalKind::NoBufferMemory => INVALID_PARAMS,
        RefusalKind::Missing => -libc::ENODEV,
        RefusalKind::Taken => -libc::EEXIST,
        RefusalKind::Busy => -libc::EBUSY,
        RefusalKind::Stopping => -libc::ESHUTDOWN,
        RefusalKind::Stalled => -libc::ETIMEDOUT,
        RefusalKind::NoMemory => -libc::ENOMEM,
        RefusalKind::NotCleaned | RefusalKind::System => -libc::EIO,
        _ => -libc::EINVAL,
    };
    RpcError { code, message }
}
