//! The lowest floor: addresses, memory, atomics, options and statistics. It knows nothing of devices.

pub(crate) mod address;
pub(crate) mod bits;
pub(crate) mod counters;
pub(crate) mod cpu;
pub(crate) mod memory;
pub(crate) mod options;
pub mod planted;
pub(crate) mod stats;
pub(crate) mod status;
pub(crate) mod sync;
pub(crate) mod task;
