//! Simulated hardware that holds real bytes, and a seeded executor that runs the engine on it.
//!
//! A [`Drive`] outlives the process that uses it; an [`Executor`] is that process. Both give the engine only
//! the guarantees that its interface documents, and report any use that breaks the interface's rules.

mod buffers;
mod drive;
mod executor;
mod faults;
mod firmware;
mod handle;
mod host;
mod medium;
mod request;
mod rules;
mod shape;
mod state_folder;
mod zones;

pub use drive::{Drive, SharedDrive, Traffic};
pub use executor::{Executor, Halt, Job, Schedule, Ticker};
pub use faults::Faults;
pub use handle::{Handle, SimPlatform};
pub use host::Host;
pub use request::{Operation, Request};
pub use shape::{Latency, Shape, Zoning};
pub use state_folder::{Holders, StateFolder};

/// The former name of [`StateFolder`].
#[deprecated = "use StateFolder"]
pub type OutrunNotes = StateFolder;

/// How a process ends without warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The drives keep their volatile caches.
    Kill,
    /// Any subset of what was not flushed is lost.
    PowerLoss,
}
