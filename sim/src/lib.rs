//! Simulations that run the real engine without SPDK.

pub mod size;
pub mod text;
