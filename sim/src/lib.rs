//! Simulations that run the real engine without SPDK.

pub mod crash;
pub mod dataless;
pub mod device;
pub mod plot;
pub mod replay;
pub mod thesis;
pub mod trace;
pub mod workload;

pub use zcache_text::{size, text};
