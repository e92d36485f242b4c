//! No bytes on the flash may make a reader panic or allocate without bound.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    zcache_engine::fuzz::read_everything(bytes);
});
