//! Tells binary traces from text, and hands out the requests of either.

use std::io::{self, ErrorKind, Read};

use strum::VariantArray;

use super::blktrace::{self, Blktrace};
use super::oracle::{self, Oracle};
use super::records::Records;
use super::requests::Requests;
use super::rows::Rows;
use super::unpack::{Source, unpack};
use super::{AnyFormat, Format, ReadOptions, Request, SECTOR_BYTES, TraceError};
use crate::text;

/// How much of a file tells whether it is binary.
const START_BYTES: u64 = 4096;

/// The requests of a trace. It ends after its first error.
pub struct Reader<'a> {
    input: Input<'a>,
    requests: Requests,
    unit_is_given: bool,
    ended: bool,
}

enum Input<'a> {
    Text(Rows<'a>),
    Blktrace(Blktrace<'a>),
    Oracle(Oracle<'a>),
}

/// The start of a file once it is unpacked, and all of it.
fn open<'a>(file: impl Read + 'a) -> io::Result<(Vec<u8>, Source<'a>)> {
    let (start, source) = text::peek(unpack(file)?, START_BYTES)?;
    Ok((start, Box::new(source)))
}

impl<'a> Reader<'a> {
    /// Starts to read `source`.
    pub fn new(source: impl Read + 'a, options: ReadOptions) -> Result<Self, TraceError> {
        Self::with_format(source, None, options)
    }

    /// Starts to read `source`. A `format` takes the place of the one in `options`.
    pub fn with_format(
        source: impl Read + 'a,
        format: Option<AnyFormat>,
        options: ReadOptions,
    ) -> Result<Self, TraceError> {
        let unreadable = |cause| TraceError::Io { line: 0, cause };
        let (start, source) = open(source).map_err(unreadable)?;
        let detected = match () {
            () if blktrace::is_start(&start) => Some(AnyFormat::Blktrace),
            () if oracle::is_start(&start) => Some(AnyFormat::OracleGeneral),
            () => None,
        };
        let sector_bytes = options.sector_bytes.unwrap_or(SECTOR_BYTES);
        let records = |source| Records::new(source, String::new());
        let input = match (format.or(options.format.map(AnyFormat::from)).or(detected), detected) {
            (Some(AnyFormat::Blktrace), _) => {
                Input::Blktrace(Blktrace::new(vec![records(source)], sector_bytes))
            }
            (Some(AnyFormat::OracleGeneral), _) => {
                Input::Oracle(Oracle::new(records(source), options.sector_bytes))
            }
            (Some(named), Some(detected)) => {
                let fault =
                    format!("this is not text, as {named} is, but binary {detected}; leave out --format");
                return Err(TraceError::Row { line: 1, fault });
            }
            (format, _) => Input::Text(Rows::open(source, format, sector_bytes).map_err(unreadable)?),
        };
        Ok(Self::start(input, options))
    }

    /// Starts to read the files that blktrace wrote, one for each CPU, as one trace in the order of time.
    /// Each has a name for errors. The format in `options` is not used.
    pub fn merging(
        files: impl IntoIterator<Item = (String, impl Read + 'a)>,
        options: ReadOptions,
    ) -> Result<Self, TraceError> {
        let files = files.into_iter().map(|(name, file)| match open(file) {
            Ok((start, source)) if start.is_empty() || blktrace::is_start(&start) => {
                Ok(Records::new(source, format!("{name}: ")))
            }
            Ok(_) => {
                let message =
                    format!("{name} is not binary blktrace, the only format that can be several files");
                Err(TraceError::placed(ErrorKind::InvalidData, message))
            }
            Err(cause) => Err(TraceError::placed(cause.kind(), format!("{name}: {cause}"))),
        });
        let sector_bytes = options.sector_bytes.unwrap_or(SECTOR_BYTES);
        let input = Input::Blktrace(Blktrace::new(files.collect::<Result<_, _>>()?, sector_bytes));
        Ok(Self::start(input, options))
    }

    fn start(input: Input<'a>, options: ReadOptions) -> Self {
        let unit_is_given = options.sector_bytes.is_some();
        Self { input, requests: Requests::new(options.disk), unit_is_given, ended: false }
    }

    /// The format, once it is known, if it is a [`Format`].
    pub fn format(&self) -> Option<Format> {
        Format::VARIANTS.iter().copied().find(|&format| Some(format.into()) == self.any_format())
    }

    /// The format, once it is known.
    pub fn any_format(&self) -> Option<AnyFormat> {
        match &self.input {
            Input::Text(rows) => rows.format(),
            Input::Blktrace(_) => Some(AnyFormat::Blktrace),
            Input::Oracle(_) => Some(AnyFormat::OracleGeneral),
        }
    }

    /// What the user should know about how the trace has been read so far: doubts, and an assumed unit.
    /// The unit is known after the first request.
    pub fn notes(&self) -> Vec<String> {
        let warning = match &self.input {
            Input::Text(rows) => rows.warning(),
            Input::Blktrace(blktrace) => blktrace.warning(),
            Input::Oracle(_) => None,
        };
        let assumption = self.any_format().filter(|_| !self.unit_is_given).and_then(assumed_unit);
        warning.into_iter().chain(assumption).collect()
    }

    fn next_request(&mut self) -> Result<Option<Request>, TraceError> {
        let request = match &mut self.input {
            Input::Text(rows) => rows.next(&mut self.requests),
            Input::Blktrace(blktrace) => blktrace.next(&mut self.requests),
            Input::Oracle(oracle) => oracle.next(&mut self.requests),
        }?;
        if request.is_none() {
            self.requests.finish()?;
        }
        Ok(request)
    }
}

/// What is assumed of a format that leaves its unit open. Linux's own sectors are always 512 bytes.
fn assumed_unit(format: AnyFormat) -> Option<String> {
    use AnyFormat::*;
    let counted = match format {
        Msr | Alibaba | Fio | Blkparse | Blktrace => return None,
        OracleGeneral => return Some(oracle::ASSUMPTION.into()),
        Spc | CloudPhysics => "addresses",
        Arc | DiskSim | Fiu => "addresses and sizes",
    };
    Some(format!(
        "read as {format}, assuming that {counted} count sectors of {SECTOR_BYTES} bytes; \
         --sector-size gives another unit"
    ))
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
