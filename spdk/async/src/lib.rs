//! Safe bdevs, channels, buffers and RPCs, and futures that run on SPDK threads.
//!
//! A type that is not `Send` belongs to the SPDK thread that made it. Several SPDK threads can share one
//! system thread, and can migrate to another, so none of their state lives in a `thread_local`.
//!
//! The I/O path allocates only while a pool grows to its high-water mark. It cannot complete a request twice,
//! since [`Request::complete`] consumes it. If an [`Operation`] is dropped early, its memory stays allocated
//! until the device has completed it.

pub mod app;
pub mod blocking;
pub mod buffer_shares;
pub mod config_names;
pub mod dead_queues;
pub mod logging;
pub mod reservations;
pub mod rest;
pub mod rpc;
pub mod subsystems;

mod aio;
mod bdev;
mod channel;
mod command_limits;
mod descriptor;
mod dma;
mod executor;
mod failed_flushes;
mod holds;
mod host_command;
mod io_device;
mod json;
mod module;
mod request;
mod thread;
mod timer;
mod unregistering;
mod vbdev;
mod waits;
mod zone;

pub use aio::{NonBlocking, open_file_of};
pub use bdev::{BdevInfo, Zoning};
pub use channel::{Channel, Command, IoError, Operation, Transfer, TransferOperation};
pub use command_limits::advertise_command_limits;
pub use descriptor::{Access, Changes, Descriptor, OpenError, Opener};
pub use dma::{DmaMemory, Memory};
pub use executor::{Executor, TaskSlab, Ticker, Vacancy, yield_now};
pub use failed_flushes::forbid_flush_retries;
pub use io_device::{IoDevice, Local};
pub use module::{Module, ModuleHooks};
pub use request::{Request, RequestKind, Status};
pub use thread::{AppLocal, Worker, core_count};
pub use timer::sleep;
pub use vbdev::{Backend, Destruction, Vbdev, VbdevSpec};
pub use zone::{Zone, ZoneState};
