//! Block traces, read as a stream of requests.
//!
//! A trace may be plain, gzip, xz or zstd, in any encoding that [`crate::text`] takes. Memory does not grow
//! with its length. No row is dropped silently: it is a request, something that its format is known to
//! hold besides requests, or an error with its line number.

mod blkparse;
mod error;
mod fio;
mod formats;
mod lines;
mod row;
mod tables;
#[cfg(test)]
mod tests;
mod unpack;

use std::io::Read;
use std::ops::Range;

use strum::{Display, EnumString, VariantArray, VariantNames};
use zcache_engine::{BLOCK_BYTES, MAX_DISK_BYTES, MAX_VOLUMES, VolumeId};

pub use error::TraceError;
pub use fio::write_iolog;
use lines::Lines;
use row::{Dialect, Row};

/// Every request starts and ends on a multiple of this. Unaligned ranges in a trace are rounded outwards.
pub const SECTOR_BYTES: u64 = 512;
/// The longest request.
pub const MAX_REQUEST_BYTES: u64 = 4 << 30;
const MAX_HEADING_LINES: u32 = 16;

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

/// The layout of a trace's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Format {
    /// MSR Cambridge CSV.
    Msr,
    /// Storage Performance Council, as in the UMass repository.
    Spc,
    /// The `.lis` files of the ARC paper.
    Arc,
    /// CloudPhysics CSV.
    CloudPhysics,
    /// Alibaba CSV.
    Alibaba,
    /// A fio iolog, version 2 or 3.
    Fio,
    /// The default output of blkparse.
    Blkparse,
}

/// How to read a trace.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// Detected from the header or the first row if `None`.
    pub format: Option<Format>,
    /// The unit of a format that counts sectors; [`SECTOR_BYTES`] if `None`.
    pub sector_bytes: Option<u64>,
    /// Keeps only the disk of this name.
    pub disk: Option<String>,
}

/// The requests of a trace. It ends after its first error.
pub struct Reader<'a> {
    lines: Lines<'a>,
    decoder: Decoder,
    ended: bool,
}

/// Turns lines into requests.
struct Decoder {
    options: ReadOptions,
    dialect: Dialect,
    likely_format: Option<Format>,
    /// Titles and column names, until the first row.
    headings: Option<Vec<String>>,
    disks: Vec<String>,
    other_disk: Option<String>,
}

impl<'a> Reader<'a> {
    /// Starts to read `source`.
    pub fn new(source: impl Read + 'a, options: ReadOptions) -> Result<Self, TraceError> {
        let (start, lines) = Lines::open(source).map_err(|cause| TraceError::Io { line: 0, cause })?;
        let sector_bytes = options.sector_bytes.unwrap_or(SECTOR_BYTES);
        let dialect = Dialect { sector_bytes, blkparse_action: blkparse::best_action(&start) };
        let (headings, likely_format) = (Some(Vec::new()), formats::likely_format(&start, dialect));
        let decoder =
            Decoder { options, dialect, likely_format, headings, disks: Vec::new(), other_disk: None };
        Ok(Self { lines, decoder, ended: false })
    }

    /// The format, once it is known.
    pub fn format(&self) -> Option<Format> {
        self.decoder.options.format
    }

    fn next_request(&mut self) -> Result<Option<Request>, TraceError> {
        while let Some((line, text)) = self.lines.next()? {
            if let Some(request) =
                self.decoder.decode(&text).map_err(|fault| TraceError::Row { line, fault })?
            {
                return Ok(Some(request));
            }
        }
        if !self.decoder.disks.is_empty() {
            return Ok(None);
        }
        let disks = self.decoder.options.disk.take().zip(self.decoder.other_disk.take());
        Err(disks.map_or(TraceError::Empty, |(wanted, example)| TraceError::NoSuchDisk { wanted, example }))
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Request, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let item = self.next_request().transpose();
        self.ended = !matches!(item, Some(Ok(_)));
        item
    }
}

impl Decoder {
    fn decode(&mut self, text: &str) -> Result<Option<Request>, String> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if row::is_blank(text) {
            return Ok(None);
        }
        let format = match self.options.format {
            Some(format) if self.headings.is_none() => format,
            _ if row::is_heading(text) => return self.note_heading(text).map(|()| None),
            _ => self.settle_format(text)?,
        };
        match formats::parse(format, text, self.dialect) {
            Ok(row) => row.map_or(Ok(None), |row| self.request(row)),
            Err(fault) => Err(format!("{fault}; {format} rows are `{}`", row::layout(format))),
        }
    }

    fn note_heading(&mut self, text: &str) -> Result<(), String> {
        if fio::is_heading(text) {
            self.settle_format(text)?;
        }
        match &mut self.headings {
            Some(headings) if headings.len() as u32 == MAX_HEADING_LINES => return Err(row::unknown_format()),
            Some(headings) => headings.push(text.to_owned()),
            None => {}
        }
        Ok(())
    }

    fn settle_format(&mut self, text: &str) -> Result<Format, String> {
        let header = self.headings.take().and_then(|mut headings| headings.pop()).unwrap_or_default();
        let format = (self.options.format)
            .or_else(|| tables::named_by(&header))
            .or_else(|| formats::detect(text, self.dialect))
            .or(self.likely_format)
            .ok_or_else(row::unknown_format)?;
        self.options.format = Some(format);
        tables::check_columns(format, &header)?;
        Ok(format)
    }

    fn request(&mut self, row: Row) -> Result<Option<Request>, String> {
        let offset = row.offset - row.offset % SECTOR_BYTES;
        let reach = row.bytes.saturating_add(row.offset - offset);
        let bytes = reach.checked_next_multiple_of(SECTOR_BYTES).unwrap_or(u64::MAX);
        if bytes > MAX_REQUEST_BYTES {
            return Err(format!("the request has {bytes} bytes in whole sectors, but the limit is 4 GiB"));
        }
        if offset > MAX_DISK_BYTES - bytes {
            return Err("the request ends beyond 256 TiB, the largest disk".into());
        }
        if row.bytes == 0 && row.op != Op::Flush {
            return Ok(None);
        }
        if self.options.disk.as_ref().is_some_and(|wanted| !wanted.eq_ignore_ascii_case(&row.disk)) {
            self.other_disk.get_or_insert_with(|| row.disk.into_owned());
            return Ok(None);
        }
        let volume = self.disks.iter().position(|disk| *disk == row.disk).unwrap_or(self.disks.len());
        if volume == MAX_VOLUMES {
            return Err(format!(
                "disk {:?} is one more than the {MAX_VOLUMES} of a cache; pick one with --disk",
                row.disk
            ));
        }
        if volume == self.disks.len() {
            self.disks.push(row.disk.into_owned());
        }
        Ok(Some(Request { op: row.op, volume: VolumeId(volume as u8), offset, bytes }))
    }
}
