//! Writes SPDK's log, in SPDK's own format, to standard error and to syslog.
//!
//! Repeated warnings and errors are summed up. If standard error is systemd's journal, which syslog feeds too,
//! each line is written once, with its priority.

use std::ffi::{CStr, c_char, c_int};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{env, fs, thread};

use spdk_sys as sys;

use super::c_text;
use super::repeats::{Line, Repeats};

const PERIOD: Duration = Duration::from_secs(10);
const MOST_LINE_BYTES: usize = 4096;

static IS_JOURNAL: LazyLock<bool> = LazyLock::new(|| {
    let stream = fs::metadata("/proc/self/fd/2").map(|stream| format!("{}:{}", stream.dev(), stream.ino()));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
});

/// It is locked only to count a line, never while one is written.
fn repeats() -> MutexGuard<'static, Repeats> {
    static REPEATS: Mutex<Repeats> = Mutex::new(Repeats::new());
    REPEATS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts the thread that prints the sums, and returns the function for SPDK to log through.
pub(crate) fn start() -> sys::spdk_log_cb {
    LazyLock::force(&IS_JOURNAL);
    let summing = thread::Builder::new().name("log_sums".to_owned()).spawn(|| {
        loop {
            thread::sleep(PERIOD);
            print_sums();
        }
    });
    summing.is_ok().then_some(log)
}

pub(crate) fn print_sums() {
    let sums = repeats().sum_up();
    sums.iter().for_each(print);
}

unsafe extern "C" fn log(
    level: c_int,
    file: *const c_char,
    number: c_int,
    function: *const c_char,
    format: *const c_char,
    arguments: sys::VaList,
) {
    let mut bytes = [0u8; MOST_LINE_BYTES];
    // SAFETY: SPDK passes a format with its arguments, and terminated names or null. No more is written than fits.
    let line = unsafe {
        if level < 0 || level > sys::spdk_log_get_print_level().max(sys::spdk_log_get_level()) {
            return;
        }
        sys::vsnprintf(bytes.as_mut_ptr().cast(), bytes.len() as _, format, arguments);
        let text = |text: *const c_char| {
            if text.is_null() { "".into() } else { CStr::from_ptr(text).to_string_lossy() }
        };
        let name = ["ERROR", "WARNING", "NOTICE", "INFO"].get(level as usize).unwrap_or(&"DEBUG");
        let origin = if file.is_null() {
            String::new()
        } else {
            format!("{}:{number:4}:{}: *{name}*: ", text(file), text(function))
        };
        Line { level, origin, text: text(bytes.as_ptr().cast()).trim_end_matches('\n').to_owned() }
    };
    if level > sys::SPDK_LOG_WARN || repeats().admit(&line) {
        print(&line);
    }
}

fn print(Line { level, origin, text }: &Line) {
    let priority =
        [libc::LOG_ERR, libc::LOG_WARNING, libc::LOG_NOTICE].get(*level as usize).unwrap_or(&libc::LOG_INFO);
    // SAFETY: both only read a setting.
    let (printed, logged) =
        unsafe { (*level <= sys::spdk_log_get_print_level(), *level <= sys::spdk_log_get_level()) };
    if printed {
        let prefix = if *IS_JOURNAL { format!("<{priority}>") } else { timestamp() };
        let _ = io::stderr().write_all(format!("{prefix}{origin}{text}\n").as_bytes());
    }
    if logged && !(printed && *IS_JOURNAL) {
        // SAFETY: the text is terminated, and the format takes exactly one string.
        unsafe {
            libc::syslog(
                libc::LOG_LOCAL7 | priority,
                c"%s".as_ptr(),
                c_text(&format!("{origin}{text}")).as_ptr(),
            )
        };
    }
}

fn timestamp() -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let (seconds, mut date) = (now.as_secs() as libc::time_t, [0u8; 32]);
    // SAFETY: a zeroed `tm` is valid, and `strftime` writes no more than fits.
    let length = unsafe {
        let mut local = std::mem::zeroed();
        libc::localtime_r(&raw const seconds, &raw mut local);
        libc::strftime(date.as_mut_ptr().cast(), date.len(), c"%F %T".as_ptr(), &raw const local)
    };
    format!("[{}.{:06}] ", String::from_utf8_lossy(&date[..length]), now.subsec_micros())
}
