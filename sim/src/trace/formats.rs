//! Hands a line to the reader of its format, and guesses the format where none is named.

use strum::VariantArray;

use super::row::{Dialect, Parsed, cells, words};
use super::{AnyFormat, blkparse, fio, tables};

pub(super) fn parse(format: AnyFormat, text: &str, dialect: Dialect) -> Parsed<'_> {
    match format {
        AnyFormat::Msr => tables::msr(&cells(text)),
        AnyFormat::Spc => tables::spc(&cells(text), dialect),
        AnyFormat::Arc => tables::arc(&words(text), dialect),
        AnyFormat::CloudPhysics => tables::cloudphysics(&cells(text), dialect),
        AnyFormat::Alibaba => tables::alibaba(&cells(text)),
        AnyFormat::Fio => fio::parse(text),
        AnyFormat::Blkparse => blkparse::parse(text, dialect),
        AnyFormat::DiskSim => tables::disksim(&words(text), dialect),
        AnyFormat::Fiu => tables::fiu(&words(text), dialect),
        AnyFormat::Blktrace | AnyFormat::OracleGeneral => Err("the format is binary".into()),
    }
}

/// The formats that can parse this line. Five numbers between tabs can fit CloudPhysics and DiskSim.
fn fits(text: &str, dialect: Dialect) -> impl Iterator<Item = AnyFormat> {
    AnyFormat::VARIANTS.iter().copied().filter(move |&format| parse(format, text, dialect).is_ok())
}

/// The formats that fit the first lines of a trace, each once for every line.
pub(super) struct Survey(Vec<AnyFormat>);

impl Survey {
    const LINES: usize = 256;

    pub fn new(start: &str, dialect: Dialect) -> Self {
        let lines = start.split(['\n', '\r']).map(str::trim).filter(|text| !text.is_empty());
        Self(lines.take(Self::LINES).flat_map(|text| fits(text, dialect)).collect())
    }

    /// Of the formats that fit this line, those that fit the most lines.
    pub fn best_fits(&self, text: &str, dialect: Dialect) -> Vec<AnyFormat> {
        let lines = |format| self.0.iter().filter(|&&fit| fit == format).count();
        let most = fits(text, dialect).map(lines).max();
        fits(text, dialect).filter(|&format| Some(lines(format)) == most).collect()
    }
}

/// The format of the first line of `start` that is a request in any format. If the first row is malformed,
/// this is the format whose error is reported.
pub(super) fn likely_format(start: &str, dialect: Dialect) -> Option<AnyFormat> {
    let of_request =
        |text| fits(text, dialect).find(|&format| matches!(parse(format, text, dialect), Ok(Some(_))));
    start.split(['\n', '\r']).map(str::trim).find_map(of_request)
}
