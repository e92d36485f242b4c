//! Hands a line to the reader of its format, and guesses the format where none is named.

use strum::VariantArray;

use super::row::{Dialect, Parsed, cells, words};
use super::{Format, blkparse, fio, tables};

pub(super) fn parse(format: Format, text: &str, dialect: Dialect) -> Parsed<'_> {
    match format {
        Format::Msr => tables::msr(&cells(text)),
        Format::Spc => tables::spc(&cells(text), dialect),
        Format::Arc => tables::arc(&words(text), dialect),
        Format::CloudPhysics => tables::cloudphysics(&cells(text), dialect),
        Format::Alibaba => tables::alibaba(&cells(text)),
        Format::Fio => fio::parse(text),
        Format::Blkparse => blkparse::parse(text, dialect),
    }
}

/// The format that can parse this line. No line is valid in two formats.
pub(super) fn detect(text: &str, dialect: Dialect) -> Option<Format> {
    Format::VARIANTS.iter().copied().find(|&format| parse(format, text, dialect).is_ok())
}

/// The format of the first line of `start` that is a request in any format. If the first row is malformed,
/// this is the format whose error is reported.
pub(super) fn likely_format(start: &str, dialect: Dialect) -> Option<Format> {
    let of_request =
        |text| detect(text, dialect).filter(|&format| matches!(parse(format, text, dialect), Ok(Some(_))));
    start.split(['\n', '\r']).map(str::trim).find_map(of_request)
}
