//! Runs SPDK's event framework as this process's main loop. It can run once in a process.

mod abandon;

use std::ffi::{CString, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use abandon::abandon;
use spdk_sys as sys;

/// How to start SPDK.
#[derive(Clone, Debug)]
pub struct AppOptions {
    /// The name in logs.
    pub name: String,
    /// The cores that get a reactor; core 0 if empty.
    pub cores: Vec<u32>,
    /// The memory for I/O buffers. With hugepages, 0 takes them as they are needed.
    pub memory_mib: u32,
    /// Whether that memory comes from hugepages.
    pub hugepages: bool,
    /// Whether PCI devices can be attached.
    pub pci: bool,
    /// Where to listen for JSON-RPC; nowhere if empty.
    pub rpc_socket: PathBuf,
    /// A config in the form of `save_config`, applied before the application counts as started.
    pub json_config: Option<Vec<u8>>,
    /// Whether to refuse cores that another SPDK process has locked.
    pub core_locks: bool,
    /// Whether to print only errors.
    pub quiet: bool,
}

/// Why the application did not end well.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AppError {
    /// An option cannot be passed to SPDK.
    #[error("the {0} is not valid")]
    BadOption(&'static str),
    /// [`run`] was called before.
    #[error("SPDK can run only once in a process")]
    AlreadyRan,
    /// SPDK, or the JSON config, failed before the application started.
    #[error("SPDK could not start; its log above gives the cause")]
    Start,
    /// [`stop`] was called with this code, which is not 0.
    #[error("stopped with code {0}")]
    Stopped(i32),
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Unused,
    Starting,
    Running,
}

struct State {
    phase: Phase,
    stop_code: Option<i32>,
    /// The [`StopDelay`]s that live.
    delays: usize,
}

impl State {
    /// Call it when a stop is first asked for, and whenever one of its obstacles has gone.
    fn stop_if_due(&self) {
        if let (Some(code), Phase::Running, 0) = (self.stop_code, self.phase, self.delays) {
            // SAFETY: no obstacle comes after a stop was asked for, so this is the first call, and the application
            // thread still exists.
            unsafe { sys::spdk_app_stop(code) };
        }
    }
}

fn state() -> MutexGuard<'static, State> {
    static STATE: Mutex<State> = Mutex::new(State { phase: Phase::Unused, stop_code: None, delays: 0 });
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs the reactors until [`stop`], SIGINT or SIGTERM, then shuts every subsystem down.
///
/// `on_started` runs on SPDK's application thread and must not block. A thread that it starts should
/// come from [`crate::blocking::spawn_thread`].
pub fn run<F: FnOnce()>(options: AppOptions, on_started: F) -> Result<(), AppError> {
    let text = |bytes: &[u8], what| CString::new(bytes).map_err(|_| AppError::BadOption(what));
    let name = text(options.name.as_bytes(), "name")?;
    let socket = text(options.rpc_socket.as_os_str().as_bytes(), "RPC socket")?;
    let cores: Vec<String> = options.cores.iter().map(u32::to_string).collect();
    let mask = text(format!("[{}]", cores.join(",")).as_bytes(), "list of cores")?;
    let memory_mib = i32::try_from(options.memory_mib).map_err(|_| AppError::BadOption("memory size"))?;
    let mut json = options.json_config;
    {
        let mut state = state();
        if state.phase != Phase::Unused {
            return Err(AppError::AlreadyRan);
        }
        state.phase = Phase::Starting;
    }

    let mut opts = sys::spdk_app_opts::default();
    // SAFETY: the size is that of `opts`.
    unsafe { sys::spdk_app_opts_init(&raw mut opts, size_of::<sys::spdk_app_opts>()) };
    opts.name = name.as_ptr();
    opts.rpc_addr = if socket.is_empty() { std::ptr::null() } else { socket.as_ptr() };
    if !cores.is_empty() {
        opts.reactor_mask = mask.as_ptr();
    }
    if memory_mib > 0 {
        opts.mem_size = memory_mib;
    }
    opts.no_huge = !options.hugepages;
    opts.no_pci = !options.pci;
    opts.disable_cpumask_locks = !options.core_locks;
    opts.shutdown_cb = Some(on_signal);
    opts.log = crate::logging::output::start();
    // A trace buffer is a file in /dev/shm, which a killed process would leave behind.
    opts.num_entries = 0;
    // SPDK pauses for ten seconds if it is to print notices on a console.
    if std::fs::read_link("/proc/self/fd/2")
        .is_ok_and(|to| to.as_os_str().as_bytes().starts_with(b"/dev/tty"))
    {
        opts.print_level = sys::SPDK_LOG_WARN;
    }
    if options.quiet {
        opts.print_level = sys::SPDK_LOG_ERROR;
    }
    if let Some(json) = &mut json {
        opts.json_data = json.as_mut_ptr().cast();
        opts.json_data_size = json.len();
    }

    crate::logging::install();
    crate::stacking::install(Default::default());
    let mut on_started = Some(on_started);
    // SAFETY: everything that `opts` and the argument point to outlives the call, and `started` runs
    // on this system thread.
    let code =
        unsafe { sys::spdk_app_start(&raw mut opts, Some(started::<F>), (&raw mut on_started).cast()) };
    let started = {
        let mut state = state();
        state.stop_code.get_or_insert(code);
        state.phase == Phase::Running
    };
    crate::logging::output::print_sums();
    // SAFETY: the reactors have ended.
    unsafe { sys::spdk_app_fini() };
    match (started, code) {
        (false, _) => Err(AppError::Start),
        (true, 0) => Ok(()),
        (true, code) => Err(AppError::Stopped(code)),
    }
}

/// Asks the application to shut down. Any thread may call it at any time; the first call counts.
pub fn stop(code: i32) {
    let mut state = state();
    if state.stop_code.is_none() {
        state.stop_code = Some(code);
        state.stop_if_due();
    }
}

/// While one lives, SPDK's shutdown does not begin. Its owner must watch [`is_stopping`].
#[doc(hidden)]
pub struct StopDelay(());

impl StopDelay {
    /// `None` once a stop was asked for.
    pub fn new() -> Option<Self> {
        let mut state = state();
        state.stop_code.is_none().then(|| {
            state.delays += 1;
            Self(())
        })
    }
}

impl Drop for StopDelay {
    fn drop(&mut self) {
        let mut state = state();
        state.delays -= 1;
        state.stop_if_due();
    }
}

/// Whether a stop was asked for, by [`stop`] or by a signal.
pub fn is_stopping() -> bool {
    state().stop_code.is_some()
}

extern "C" fn on_signal() {
    stop(0);
}

unsafe extern "C" fn started<F: FnOnce()>(on_started: *mut c_void) {
    let early_stop = {
        let mut state = state();
        state.phase = Phase::Running;
        state.stop_code
    };
    // SAFETY: `run` passed its `Option<F>`, and waits; this is the application thread.
    unsafe {
        if sys::spdk_log_get_print_level() == sys::SPDK_LOG_WARN {
            sys::spdk_log_set_print_level(sys::SPDK_LOG_NOTICE);
        }
        if let Some(code) = early_stop {
            sys::spdk_app_stop(code);
        } else if let Some(on_started) = (*on_started.cast::<Option<F>>()).take() {
            on_started();
        }
    }
}
