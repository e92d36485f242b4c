//! Why a call on a simulated target failed.

use zcache_engine::{AttachError, ChannelError, CleanError, HandoverError, IoError, OpenError};

use crate::device::Halt;

/// Why a call on a [`super::Target`] failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The process stopped.
    #[error(transparent)]
    Halt(#[from] Halt),
    /// The cache was refused.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// A cache channel could not be opened.
    #[error(transparent)]
    Core(#[from] ChannelError),
    /// A disk was refused.
    #[error(transparent)]
    Attach(#[from] AttachError),
    /// A disk was refused because of its earlier use with another cache.
    #[error(transparent)]
    Handover(HandoverError),
    /// Some dirty data could not be written to the disk.
    #[error(transparent)]
    Clean(#[from] CleanError),
    /// A request failed.
    #[error(transparent)]
    Io(#[from] IoError),
}

impl From<HandoverError> for Error {
    fn from(error: HandoverError) -> Self {
        match error {
            HandoverError::Attach(error) => Self::Attach(error),
            other => Self::Handover(other),
        }
    }
}
