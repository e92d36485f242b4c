//! Finds SPDK, generates the bindings, and names the libraries to link.
//!
//! Dependants' build scripts get `DEP_SPDK_INCLUDE`, and `DEP_SPDK_SOURCE` if SPDK is a source tree.

mod rpc_keys;

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

/// The releases of SPDK that zcache was tested with, one on each line. `spdk/provide.sh` reads the file too.
const VERSIONS: &str = include_str!("versions");

/// OCF is left out on purpose: it takes memory at start-up even when unused.
const REQUIRED: &[&str] = &[
    "spdk_event",
    "spdk_event_bdev",
    "spdk_event_nvmf",
    "spdk_env_dpdk",
    "spdk_env_dpdk_rpc",
    "spdk_conf",
    "spdk_sock_modules",
    "spdk_keyring_file",
    "spdk_bdev_aio",
    "spdk_bdev_delay",
    "spdk_bdev_error",
    "spdk_bdev_lvol",
    "spdk_bdev_malloc",
    "spdk_bdev_null",
    "spdk_bdev_nvme",
    "spdk_bdev_passthru",
    "spdk_bdev_raid",
    "spdk_bdev_split",
    "spdk_bdev_zone_block",
    "spdk_syslibs",
];
const OPTIONAL: &[&str] = &["spdk_bdev_rbd", "spdk_bdev_uring", "spdk_bdev_virtio"];

const HOW_TO_GET: &str = "Run `make build` or `spdk/provide.sh` in a checkout of zcache, which builds SPDK \
    into your cache folder; or set SPDK_DIR to a built SPDK tree or to its install prefix.";

/// An SPDK, as pkg-config describes it.
struct Spdk {
    /// `None` for one on pkg-config's own search path.
    root: Option<PathBuf>,
    pc_folder: Option<PathBuf>,
}

impl Spdk {
    fn find() -> Result<Self, String> {
        if let Some(root) = variable("SPDK_DIR") {
            return Self::under(&root).ok_or_else(|| {
                format!("SPDK_DIR is '{}', which holds no built SPDK. {HOW_TO_GET}", root.display())
            });
        }
        let installed = Self { root: None, pc_folder: None };
        if installed.has("spdk_bdev") {
            return Ok(installed);
        }
        let cache = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
        VERSIONS
            .lines()
            .filter_map(|version| Some(cache.as_ref()?.join(format!("zcache/spdk-{version}"))))
            .find(|root| root.join(".complete").exists())
            .and_then(|root| Self::under(&root))
            .ok_or_else(|| format!("No SPDK was found. {HOW_TO_GET}"))
    }

    fn under(root: &Path) -> Option<Self> {
        let multiarch = format!("lib/{}-linux-gnu", env::consts::ARCH);
        ["build/lib", "lib", "lib64", &multiarch]
            .into_iter()
            .map(|libraries| root.join(libraries).join("pkgconfig"))
            .find(|folder| folder.join("spdk_bdev.pc").exists())
            .map(|folder| Self { root: Some(root.to_owned()), pc_folder: Some(folder) })
    }

    fn has(&self, package: &str) -> bool {
        self.query("--exists", &[package]).is_ok()
    }

    fn query(&self, question: &str, packages: &[&str]) -> Result<Vec<String>, String> {
        let inherited = variable("PKG_CONFIG_PATH").unwrap_or_default();
        let folders =
            [out_folder()].into_iter().chain(self.pc_folder.clone()).chain(env::split_paths(&inherited));
        let output = Command::new("pkg-config")
            .env("PKG_CONFIG_PATH", env::join_paths(folders).map_err(|error| error.to_string())?)
            .env("PKG_CONFIG_ALLOW_SYSTEM_LIBS", "1")
            .env("PKG_CONFIG_ALLOW_SYSTEM_CFLAGS", "1")
            .arg(question)
            .args(packages)
            .output()
            .map_err(|error| format!("Cannot run pkg-config ({error}); install it."))?;
        if !output.status.success() {
            return Err(format!("This SPDK is incomplete: {}", String::from_utf8_lossy(&output.stderr)));
        }
        Ok(String::from_utf8_lossy(&output.stdout).split_whitespace().map(str::to_owned).collect())
    }
}

fn out_folder() -> PathBuf {
    env::var_os("OUT_DIR").expect("cargo sets OUT_DIR").into()
}

/// `spdk_bdev` requires every bdev module through `spdk_bdev_modules`. An empty package of that name,
/// first on the search path, leaves only the modules that are listed here.
fn hide_other_modules() -> Result<(), String> {
    let package = "Name: spdk_bdev_modules\nDescription: none\nVersion: 1.0\n";
    std::fs::write(out_folder().join("spdk_bdev_modules.pc"), package).map_err(|error| error.to_string())
}

fn variable(name: &str) -> Option<PathBuf> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// SPDK's and DPDK's archives are linked whole, since their modules register through constructors.
/// None is bundled, so that a static library built on this crate uses its application's SPDK.
fn link(flags: &[String]) {
    let folders: Vec<&Path> =
        flags.iter().filter_map(|flag| flag.strip_prefix("-L")).map(Path::new).collect();
    let (mut whole, mut others) = (Vec::new(), Vec::new());
    for flag in flags {
        let path = Path::new(flag);
        if let Some(name) = flag.strip_prefix("-l") {
            let archive = folders.iter().map(|f| f.join(format!("lib{name}.a"))).find(|path| path.exists());
            match archive.filter(|_| name.starts_with("spdk_") || name.starts_with("rte_")) {
                Some(archive) => {
                    println!("cargo::rerun-if-changed={}", archive.display());
                    whole.push(format!("static:+whole-archive,-bundle={name}"));
                }
                None => others.push(name.to_owned()),
            }
        } else if let (true, Some(folder), Some(file)) =
            (flag.ends_with(".a"), path.parent(), path.file_name())
        {
            println!("cargo::rustc-link-search=native={}", folder.display());
            others.push(format!("static:+verbatim,-bundle={}", file.display()));
        }
    }
    for folder in folders {
        println!("cargo::rustc-link-search=native={}", folder.display());
    }
    let mut named = std::collections::HashSet::new();
    for library in whole.iter().chain(&others).filter(|library| named.insert(*library)) {
        println!("cargo::rustc-link-lib={library}");
    }
}

/// Refuses an SPDK whose inside may differ from what zcache relies on.
fn check_version(include: &Path) -> Result<(), String> {
    let header = std::fs::read_to_string(include.join("spdk/version.h")).unwrap_or_default();
    let number =
        |name: &str| header.split(&format!("#define SPDK_VERSION_{name}")).nth(1)?.split_whitespace().next();
    let version = format!("{}.{:0>2}", number("MAJOR").unwrap_or("?"), number("MINOR").unwrap_or("?"));
    if !VERSIONS.lines().any(|known| known == version) {
        let known = VERSIONS.lines().collect::<Vec<_>>().join(" and ");
        return Err(format!(
            "The SPDK in {} is version {version}, but zcache supports {known}. {HOW_TO_GET}",
            include.display()
        ));
    }
    println!("cargo::rustc-check-cfg=cfg(since_26_05)");
    if version.as_str() >= "26.05" {
        println!("cargo::rustc-cfg=since_26_05");
    }
    Ok(())
}

fn check_declarations(tree: &Path, include: &Path) -> Result<(), String> {
    println!("cargo::rerun-if-changed=check.c");
    let mut build = cc::Build::new();
    build
        .file("check.c")
        .includes([include, tree, &tree.join("include")])
        .define("_GNU_SOURCE", None)
        .std("gnu11");
    let compiled = build.warnings(false).cargo_metadata(false).try_compile_intermediates();
    compiled.map(drop).map_err(|_| {
        "This SPDK's source differs from what wrapper.h declares, as the warnings show.".to_owned()
    })
}

fn generate(includes: &[String]) -> Result<(), String> {
    let bindings = bindgen::builder()
        .header("wrapper.h")
        .clang_args(includes)
        .allowlist_function("spdk_(app|bdev|json|jsonrpc|rpc|log|thread|poller|io_device|io_channel)(_.*)?")
        .allowlist_function("spdk_(get|put)_(io_channel|thread|ticks|ticks_hz)|spdk_for_each_thread")
        .allowlist_function("spdk_(zmalloc|free|env_get_core_count|unaffinitize_thread)")
        .allowlist_function("spdk_(iobuf_get_opts|fd_get_size|ring_count)")
        .allowlist_function("spdk_nvmf_(subsystem_(get_first_ns|get_next_ns|remove_ns)|ns_get_id|request_free)")
        .allowlist_function("spdk_subsystem_exists|spdk_spin_(un)?lock")
        .allowlist_function("ibv_((create|destroy)_(cq|comp_channel)|get_cq_event|ack_cq_events)")
        .allowlist_function("spdk_nvmf_ctrlr_(get_subsystem|identify_iocs_specific)")
        .allowlist_function("spdk_nvmf_(set_custom_admin_cmd_hdlr|request_copy_from_buf)")
        .allowlist_function("spdk_nvmf_(set_custom_ns_reservation_ops|ns_get_bdev|subsystem_get_ns)|vsnprintf")
        .allowlist_function("spdk_nvmf_(request_(complete|exec|get_buffers|free_buffers)|qpair_get_local_trid)")
        .allowlist_function("spdk_nvmf_subsystem_(start|pause|resume|stop|stop_for_destroy|destroy|add_ns_ext|is_discovery|opts_init)")
        .allowlist_function("nvmf_(qpair_abort_pending_zcopy_reqs|request_get_buffers_abort)")
        .allowlist_function("epoll_wait|SSL_set_(accept_state|num_tickets)")
        .allowlist_type("spdk_nvmf_(qpair_state|request_exec_status)|zcache_file_disk")
        .allowlist_type("spdk_(bdev_qos_rate_limit_type|thread_poller_rc|nvmf_request|nvmf_transport|nvmf_transport_poll_group)")
        .allowlist_var("SPDK_(RPC|JSONRPC|MALLOC|ENV|IO_CHANNEL)_.*")
        // All of NVMe's structures are opaque, except spdk_nvme_transport_id.
        .opaque_type("spdk_nvme_([^t]|t[^r]).*|spdk_nvmf_ns_opts|spdk_bdev_ext_io_opts|nvmf_.*_msg|spdk_nvmf_(discovery|fabric)_.*|spdk_nvmf_transport_opts")
        .prepend_enum_name(false)
        .derive_default(true)
        .derive_debug(false)
        .generate_comments(false)
        .parse_callbacks(Box::new(bindgen::CargoCallbacks::new()))
        .generate()
        .map_err(|error| format!("Cannot read SPDK's headers: {error}"))?;
    // Ceph's fork has added a parameter to this call.
    println!("cargo::rustc-check-cfg=cfg(qos_takes_timeslice)");
    let text = bindings.to_string();
    let qos_call =
        text.split("fn spdk_bdev_set_qos_rate_limits").nth(1).and_then(|rest| rest.split(';').next());
    if qos_call.is_some_and(|parameters| parameters.contains("timeslice")) {
        println!("cargo::rustc-cfg=qos_takes_timeslice");
    }
    bindings
        .write_to_file(out_folder().join("bindings.rs"))
        .map_err(|error| format!("Cannot write the bindings: {error}"))
}

fn build() -> Result<(), String> {
    hide_other_modules()?;
    let spdk = Spdk::find()?;
    let optional = OPTIONAL.iter().filter(|package| spdk.has(package));
    let packages: Vec<&str> = optional.chain(REQUIRED).copied().collect();
    link(&spdk.query("--libs", &packages)?);
    // An SPDK without RDMA does not name it.
    println!("cargo::rustc-link-lib=ibverbs");

    let includes = spdk.query("--cflags-only-I", &["spdk_bdev"])?;
    let include = includes
        .first()
        .and_then(|flag| flag.strip_prefix("-I"))
        .map_or(Path::new("/usr/include"), Path::new);
    println!("cargo::metadata=include={}", include.display());
    check_version(include)?;
    let tree = spdk.root.filter(|root| root.join("lib/bdev/bdev.c").exists());
    if let Some(root) = &tree {
        println!("cargo::metadata=source={}", root.display());
        check_declarations(root, include)?;
    }
    std::fs::write(out_folder().join("rpc_keys.rs"), rpc_keys::table(tree.as_deref()))
        .map_err(|error| format!("Cannot write the keys of SPDK's methods: {error}"))?;
    generate(&includes)
}

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("{message}");
            ExitCode::FAILURE
        }
    }
}
