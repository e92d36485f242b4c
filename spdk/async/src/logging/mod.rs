//! Sends the `log` crate's records to SPDK's log.

pub(crate) mod output;
mod repeats;

use std::ffi::CString;

use log::{Level, LevelFilter, Log, Metadata, Record};
use spdk_sys as sys;

struct SpdkLog;

/// Makes SPDK's log the process's logger, unless it has one.
pub fn install() {
    if log::set_logger(&SpdkLog).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

impl Log for SpdkLog {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let level = match record.level() {
            Level::Error => sys::SPDK_LOG_ERROR,
            Level::Warn => sys::SPDK_LOG_WARN,
            Level::Info => sys::SPDK_LOG_NOTICE,
            Level::Debug => sys::SPDK_LOG_INFO,
            Level::Trace => sys::SPDK_LOG_DEBUG,
        };
        let file = c_text(record.file().and_then(|path| path.rsplit('/').next()).unwrap_or_default());
        let origin = c_text(record.target().split("::").next().unwrap_or_default());
        let message = c_text(&record.args().to_string());
        let line = record.line().unwrap_or(0).cast_signed();
        // SAFETY: the strings are terminated, and the format takes exactly one.
        unsafe {
            sys::spdk_log(level, file.as_ptr(), line, origin.as_ptr(), c"%s\n".as_ptr(), message.as_ptr())
        };
    }

    fn flush(&self) {}
}

/// `text` as a C string for display, with any NUL escaped.
pub(crate) fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}
