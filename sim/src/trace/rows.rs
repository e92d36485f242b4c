//! A trace in text: skips what comes before its first row, settles its format, and reads its rows.

use std::io;

use super::formats::{self, Survey};
use super::lines::Lines;
use super::requests::Requests;
use super::row::{self, Dialect, Parsed};
use super::unpack::Source;
use super::{AnyFormat, Request, TraceError, blkparse, fio, tables};

const MAX_HEADING_LINES: u32 = 16;

pub(super) struct Rows<'a> {
    lines: Lines<'a>,
    decoder: Decoder,
}

/// Turns lines into rows.
struct Decoder {
    format: Option<AnyFormat>,
    dialect: Dialect,
    likely_format: Option<AnyFormat>,
    survey: Survey,
    /// A format that fits as well as the detected one.
    rival: Option<AnyFormat>,
    /// Titles and column names, until the first row.
    headings: Option<Vec<String>>,
}

impl<'a> Rows<'a> {
    pub fn open(source: Source<'a>, format: Option<AnyFormat>, sector_bytes: u64) -> io::Result<Self> {
        let (start, lines) = Lines::open(source)?;
        let dialect = Dialect { sector_bytes, blkparse_action: blkparse::best_action(&start) };
        let (likely_format, survey) = (formats::likely_format(&start, dialect), Survey::new(&start, dialect));
        let decoder =
            Decoder { format, dialect, likely_format, survey, rival: None, headings: Some(Vec::new()) };
        Ok(Self { lines, decoder })
    }

    pub fn format(&self) -> Option<AnyFormat> {
        self.decoder.format
    }

    pub fn warning(&self) -> Option<String> {
        self.decoder.format.zip(self.decoder.rival).map(|(format, rival)| {
            let layout = row::layout(rival);
            format!("read as {format}, but the rows also fit {rival}'s `{layout}`; name one with --format")
        })
    }

    pub fn next(&mut self, requests: &mut Requests) -> Result<Option<Request>, TraceError> {
        while let Some((line, text)) = self.lines.next()? {
            let request =
                self.decoder.decode(&text).and_then(|row| row.map_or(Ok(None), |row| requests.accept(row)));
            if let Some(request) = request.map_err(|fault| TraceError::Row { line, fault })? {
                return Ok(Some(request));
            }
        }
        Ok(None)
    }
}

impl Decoder {
    fn decode<'t>(&mut self, text: &'t str) -> Parsed<'t> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if row::is_blank(text) {
            return Ok(None);
        }
        let format = match self.format {
            Some(format) if self.headings.is_none() => format,
            _ if row::is_heading(text) => return self.note_heading(text).map(|()| None),
            _ => self.settle_format(text)?,
        };
        formats::parse(format, text, self.dialect)
            .map_err(|fault| format!("{fault}; {format} rows are `{}`", row::layout(format)))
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

    fn settle_format(&mut self, text: &str) -> Result<AnyFormat, String> {
        let header = self.headings.take().and_then(|mut headings| headings.pop()).unwrap_or_default();
        let format = self
            .format
            .or_else(|| tables::named_by(&header))
            .or_else(|| self.detect(text))
            .or(self.likely_format)
            .ok_or_else(row::unknown_format)?;
        self.format = Some(format);
        tables::check_columns(format, &header)?;
        Ok(format)
    }

    fn detect(&mut self, text: &str) -> Option<AnyFormat> {
        let best = self.survey.best_fits(text, self.dialect);
        self.rival = best.get(1).copied();
        best.first().copied()
    }
}
