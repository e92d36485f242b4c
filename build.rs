//! Compiles SPDK's bdevperf and bdevio, from SPDK's own tree, for the programs in `bdev-zcache/tools`.
//!
//! A program that cannot be built is left out with a warning, since `zcache` needs neither.

use std::env;
use std::path::{Path, PathBuf};

/// Each program's name, and its source in SPDK's tree.
const PROGRAMS: [(&str, &str); 2] =
    [("bdevperf", "examples/bdev/bdevperf/bdevperf.c"), ("bdevio", "test/bdev/bdevio/bdevio.c")];

const PRELUDE: &str = "bdev-zcache/tools/lcores.h";

/// The functions that the macros of `async_spdk` in `app/target/mod.rs` stand in for.
const WRAPPED: &[&str] = &[
    "spdk_nvmf_request_get_buffers",
    "spdk_nvmf_request_free_buffers",
    "nvmf_request_get_buffers_abort",
    "spdk_thread_poll",
    "epoll_wait",
    "spdk_nvmf_subsystem_add_ns_ext",
    "spdk_nvmf_request_complete",
    "spdk_nvmf_subsystem_opts_init",
    "spdk_nvmf_subsystem_start",
    "spdk_nvmf_subsystem_pause",
    "spdk_nvmf_subsystem_resume",
    "spdk_nvmf_subsystem_stop",
    "spdk_nvmf_subsystem_stop_for_destroy",
    "spdk_nvmf_subsystem_destroy",
    "spdk_nvmf_request_exec",
    "nvmf_qpair_abort_pending_zcopy_reqs",
    "SSL_set_accept_state",
    "spdk_bdev_examine",
    "spdk_bdev_module_claim_bdev",
    "spdk_bdev_module_claim_bdev_desc",
    "ibv_create_cq",
    "ibv_destroy_cq",
];

fn compile(name: &str, source: &str) -> Result<(), String> {
    let tree = env::var_os("DEP_SPDK_SOURCE").map(PathBuf::from);
    let tree =
        tree.filter(|tree| tree.join(source).exists()).ok_or("this SPDK comes without its source tree")?;
    println!("cargo::rerun-if-changed={}", tree.join(source).display());
    // The flags are those of SPDK's own release build, so that measurements compare.
    cc::Build::new()
        .file(tree.join(source))
        .includes(env::var_os("DEP_SPDK_INCLUDE").as_deref().map(Path::new))
        .include(tree.join("lib/bdev"))
        .define("main", format!("{name}_main").as_str())
        .define("_GNU_SOURCE", None)
        .define("NDEBUG", None)
        .flag("-fno-strict-aliasing")
        .flags(["-include", PRELUDE])
        .std("gnu11")
        .opt_level(2)
        .warnings(false)
        .cargo_metadata(false)
        .try_compile(name)
        .map_err(|_| format!("{source} does not compile; bdevio needs CUnit (libcunit1-dev)"))
}

fn main() {
    println!("cargo::rerun-if-changed={PRELUDE}");
    println!("cargo::rustc-link-search=native={}", env::var("OUT_DIR").expect("cargo sets OUT_DIR"));
    for function in WRAPPED {
        println!("cargo::rustc-link-arg-bin=zcache=-Wl,--wrap={function}");
    }
    for (name, source) in PROGRAMS {
        println!("cargo::rustc-check-cfg=cfg({name}_main)");
        match compile(name, source) {
            Ok(()) => println!("cargo::rustc-cfg={name}_main"),
            Err(cause) => println!("cargo::warning=zcache-{name} will not work: {cause}"),
        }
    }
}
