//! Raw bindings to SPDK. Depending on this crate links SPDK's event framework, NVMe-oF target and
//! stock bdevs.
//!
//! Builds of one SPDK version differ in their ABI, so the bindings are generated on every machine.

#[allow(missing_docs, non_camel_case_types, non_snake_case, non_upper_case_globals)]
#[allow(unsafe_op_in_unsafe_fn, unnecessary_transmutes, clippy::all, clippy::undocumented_unsafe_blocks)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
}

pub use generated::*;
