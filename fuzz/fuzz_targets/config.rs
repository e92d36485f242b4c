//! No config file may make its reader panic, hang or allocate without bound. A refusal names the file,
//! and a config that loads keeps the promises of `app/config`.
#![no_main]

// These modules of the program need no SPDK. Some of their items serve only its other modules.
#[allow(dead_code, unused_imports)]
#[path = "../../app/config/mod.rs"]
mod config;
#[allow(dead_code)]
#[path = "../../app/keys.rs"]
mod keys;
#[allow(dead_code)]
#[path = "../../app/rpc.rs"]
mod rpc;

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;

use config::Config;
use rustix::fs::{MemfdFlags, memfd_create};

const BLOCK_BYTES: u64 = zcache_engine::BLOCK_BYTES as u64;

fn check(config: &Config, name: &str) {
    let key_files = keys::named_in(config).into_iter().map(|(key, path, _)| (key, path));
    let devices = config.devices().filter_map(|(key, device)| Some((key, device.path.as_deref()?)));
    for (key, path) in key_files.chain(devices) {
        assert!(path.is_absolute(), "{key} is {path:?}");
        // SPDK takes C strings.
        assert!(!path.as_os_str().as_encoded_bytes().contains(&0), "{key} is {path:?}");
    }
    for (key, device) in config.devices() {
        assert!(!device.to_string().is_empty());
        let place = config.place(&key);
        let line = place.strip_prefix(name).and_then(|rest| rest.split(':').nth(1));
        assert!(line.is_some_and(|line| line.parse::<usize>().is_ok()), "{place} has no line");
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = File::from(memfd_create("config", MemfdFlags::CLOEXEC).unwrap());
    file.write_all(bytes).unwrap();
    let name = format!("/proc/self/fd/{}", file.as_raw_fd());
    match Config::load(Path::new(&name)) {
        Ok(config) => check(&config, &name),
        Err(error) => {
            let message = format!("{error:#}");
            assert!(message.starts_with(&name), "{message:?} does not name the file");
        }
    }
});
