//! No change of a cache's flash may make its load or its use panic, hang or allocate without bound.
#![no_main]

#[path = "../../sim/tests/engine/mutation/mod.rs"]
mod mutation;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = mutation::run(bytes);
});
