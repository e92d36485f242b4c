//! No bytes on the flash may make a reader panic or allocate without bound.
//!
//! `cargo +nightly fuzz run format -- -max_len=16384 -malloc_limit_mb=64 -max_total_time=60`
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    zcache_engine::fuzz::read_everything(bytes);
});
