//! The formats of published traces, in which every row is a request. Times are not used.

use super::row::{Dialect, Parsed, Row, cells, layout, lookup, number};
use super::{Format, Op};

const READ_OR_WRITE: [(&str, Op); 4] =
    [("r", Op::Read), ("w", Op::Write), ("read", Op::Read), ("write", Op::Write)];

/// SCSI operation codes in hexadecimal. A spreadsheet drops the zero of `08`.
const SCSI: [(&str, Op); 11] = [
    ("28", Op::Read),
    ("2a", Op::Write),
    ("08", Op::Read),
    ("8", Op::Read),
    ("0a", Op::Write),
    ("88", Op::Read),
    ("8a", Op::Write),
    ("a8", Op::Read),
    ("aa", Op::Write),
    ("35", Op::Flush),
    ("91", Op::Flush),
];

fn exactly<'a, const N: usize>(fields: &[&'a str]) -> Result<[&'a str; N], String> {
    fields.try_into().map_err(|_| format!("{N} fields are needed, but it has {}", fields.len()))
}

pub(super) fn msr<'a>(fields: &[&'a str]) -> Parsed<'a> {
    let [_, host, disk, op, offset, size, _] = exactly(fields)?;
    let op = lookup(op, &READ_OR_WRITE)?;
    number("disk", disk)?;
    let disk = [host, disk].join("_").to_lowercase().into();
    Ok(Some(Row { op, disk, offset: number("offset", offset)?, bytes: number("size", size)? }))
}

pub(super) fn spc<'a>(fields: &[&'a str], dialect: Dialect) -> Parsed<'a> {
    // The specification allows more fields after these.
    let [asu, lba, size, op, _] = exactly(fields.get(..5).unwrap_or(fields))?;
    let op = lookup(op, &READ_OR_WRITE)?;
    number("asu", asu)?;
    Ok(Some(Row { op, disk: asu.into(), offset: dialect.sectors("lba", lba)?, bytes: number("size", size)? }))
}

pub(super) fn arc<'a>(fields: &[&'a str], dialect: Dialect) -> Parsed<'a> {
    let [start, count, ignored, request] = exactly(fields)?;
    let (offset, bytes) = (dialect.sectors("start", start)?, dialect.sectors("count", count)?);
    number("third field", ignored)?;
    number("request number", request)?;
    Ok(Some(Row { op: Op::Read, disk: "0".into(), offset, bytes }))
}

pub(super) fn cloudphysics<'a>(fields: &[&'a str], dialect: Dialect) -> Parsed<'a> {
    let [version, _, op, size, lbn] = exactly(fields)?;
    if !matches!(version, "1" | "2") {
        return Err(format!("the version is {version:?}, but must be 1 or 2"));
    }
    Ok(Some(match lookup(op, &SCSI)? {
        Op::Flush => Row::flush("0"),
        op => {
            Row { op, disk: "0".into(), offset: dialect.sectors("lbn", lbn)?, bytes: number("size", size)? }
        }
    }))
}

pub(super) fn alibaba<'a>(fields: &[&'a str]) -> Parsed<'a> {
    let [device, op, offset, length, _] = exactly(fields)?;
    let op = lookup(op, &READ_OR_WRITE)?;
    number("device_id", device)?;
    Ok(Some(Row {
        op,
        disk: device.into(),
        offset: number("offset", offset)?,
        bytes: number("length", length)?,
    }))
}

/// The format whose columns a header names, in any order. No two formats share this many names.
pub(super) fn named_by(header: &str) -> Option<Format> {
    const LEAST_NAMES: usize = 4;
    let names = cells(header);
    let is_named = |column: &&str| names.iter().any(|name| name.eq_ignore_ascii_case(column));
    [Format::Msr, Format::Spc, Format::CloudPhysics, Format::Alibaba]
        .into_iter()
        .find(|&format| cells(layout(format)).into_iter().filter(is_named).count() >= LEAST_NAMES)
}

/// Refuses column names that put one of the format's columns in another place.
pub(super) fn check_columns(format: Format, names: &str) -> Result<(), String> {
    let expected = cells(layout(format));
    for (place, name) in cells(names).into_iter().enumerate() {
        if expected
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name))
            .is_some_and(|known| known != place)
        {
            let (column, layout) = (place + 1, layout(format));
            return Err(format!(
                "the header has {name:?} in column {column}, but {format} rows are `{layout}`"
            ));
        }
    }
    Ok(())
}
