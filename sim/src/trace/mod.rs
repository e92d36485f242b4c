//! Block traces, read as a stream of requests.
//!
//! A trace is text, in any encoding that [`crate::text`] takes, or binary. It may be plain, gzip, xz or zstd.
//! Memory does not grow with its length, except to place the objects of oracleGeneral. No row is dropped
//! silently: it is a request, something that its format is known to hold besides requests, or an error with
//! its line number or byte offset.

#[cfg(test)]
mod binary_tests;
mod blkparse;
mod blktrace;
mod error;
mod fio;
mod formats;
mod lines;
mod names;
mod objects;
mod oracle;
mod reader;
mod records;
mod requests;
mod row;
mod rows;
mod tables;
#[cfg(test)]
mod tests;
mod unpack;

use std::ops::Range;

use zcache_engine::{BLOCK_BYTES, VolumeId};

pub use error::TraceError;
pub use fio::write_iolog;
pub use names::{AnyFormat, Format};
pub use reader::Reader;

/// Every request starts and ends on a multiple of this. Unaligned ranges in a trace are rounded outwards.
pub const SECTOR_BYTES: u64 = 512;
/// The longest request.
pub const MAX_REQUEST_BYTES: u64 = 4 << 30;

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Reads its range.
    Read,
    /// Writes its range.
    Write,
    /// Deallocates its range.
    Unmap,
    /// Makes earlier writes durable. Its range is empty.
    Flush,
}

/// One request of a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What it does.
    pub op: Op,
    /// Its disk. A trace's disks are numbered from 0 as they appear.
    pub volume: VolumeId,
    /// Its first byte.
    pub offset: u64,
    /// Its length.
    pub bytes: u64,
}

impl Request {
    /// The blocks that it touches.
    pub fn blocks(&self) -> Range<u64> {
        self.offset / BLOCK_BYTES as u64..(self.offset + self.bytes).div_ceil(BLOCK_BYTES as u64)
    }

    /// The blocks that it covers from end to end.
    pub fn whole_blocks(&self) -> Range<u64> {
        self.offset.div_ceil(BLOCK_BYTES as u64)..(self.offset + self.bytes) / BLOCK_BYTES as u64
    }
}

/// How to read a trace.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// Detected from the header or the first row if `None`.
    pub format: Option<Format>,
    /// The unit of a format that counts sectors; [`SECTOR_BYTES`] if `None`. It also makes
    /// addresses of oracleGeneral's ids.
    pub sector_bytes: Option<u64>,
    /// Keeps only the disk of this name.
    pub disk: Option<String>,
}
