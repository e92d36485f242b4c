//! Why a trace cannot be read, and where: at a line of text, or at a byte of a binary or compressed file.

use std::io;

/// Why a trace cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    /// The file, its compression, or a record of a binary trace is at fault.
    #[error("{}{cause}", progress(*.line, .cause))]
    Io {
        /// The last line that was read; 0 in a binary trace.
        line: u64,
        /// The failure.
        cause: io::Error,
    },
    /// A row is at fault.
    #[error("line {line}: {fault}")]
    Row {
        /// Its number, from 1.
        line: u64,
        /// What is wrong with it.
        fault: String,
    },
    /// There is nothing to replay.
    #[error("the trace holds no requests")]
    Empty,
    /// The wanted disk does not appear.
    #[error("no request is for disk {wanted:?}; the first is for {example:?}")]
    NoSuchDisk {
        /// The disk that was asked for.
        wanted: String,
        /// One that does appear.
        example: String,
    },
}

impl TraceError {
    /// An error whose message needs no line number.
    pub(super) fn placed(kind: io::ErrorKind, message: String) -> Self {
        Self::Io { line: 0, cause: io::Error::new(kind, ByteFault(message)) }
    }
}

/// A fault whose message has its own place in the file.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct ByteFault(pub String);

fn progress(line: u64, cause: &io::Error) -> String {
    let is_placed = cause.get_ref().is_some_and(|cause| cause.is::<ByteFault>());
    if line == 0 && is_placed { String::new() } else { format!("cannot read past line {line}: ") }
}
