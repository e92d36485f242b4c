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
#[doc(hidden)]
pub mod rdma;
pub mod reservations;
pub mod rest;
pub mod rpc;
#[doc(hidden)]
pub mod stacking;
pub mod subsystems;
pub mod tls;

mod admin;
mod aio;
mod bdev;
mod block_device;
mod cause;
mod channel;
mod descriptor;
mod dma;
mod executor;
mod final_errors;
mod holds;
mod host_command;
mod io_device;
mod io_threads;
mod json;
mod late_connects;
mod module;
mod placement;
mod request;
mod reserving;
mod thread;
mod timer;
mod unregistering;
mod vbdev;
mod waits;
mod zone;

pub use admin::{Health, advertise_command_limits, answer_admin_commands};
pub use aio::{NonBlocking, open_file_of};
#[doc(hidden)]
pub use aio::{TooFewSlots, aio_depth_for, keep_from_blocking, share_aio_slots};
pub use bdev::{BdevInfo, Zoning};
#[doc(hidden)]
pub use block_device::BlockDevice;
pub use cause::Cause;
pub use channel::{Channel, Command, IoError, Operation, Transfer, TransferOperation};
pub use descriptor::{Access, Changes, Descriptor, OpenError, Opener};
pub use dma::{DmaMemory, Memory};
pub use executor::{Executor, TaskSlab, Ticker, Vacancy, yield_now};
pub use final_errors::forbid_flush_retries;
pub use io_device::{IoDevice, Local};
#[doc(hidden)]
pub use io_threads::IoThread;
pub use module::{Module, ModuleHooks};
pub use placement::Placement;
pub use request::{Request, RequestKind, Status};
#[doc(hidden)]
pub use spdk_sys as sys;
pub use thread::{AppLocal, Worker, core_count};
pub use timer::sleep;
#[doc(hidden)]
pub use timer::within;
pub use vbdev::{Backend, Destruction, Vbdev, VbdevSpec};
pub use zone::{Zone, ZoneState};

/// Fails to compile unless the functions have one signature. The linker does not check a wrapper against its function.
#[doc(hidden)]
#[macro_export]
macro_rules! same_signature {
    ($($function:expr),+) => {
        const _: () = _ = [$($function),+];
    };
}
