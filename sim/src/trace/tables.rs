//! The formats of published traces, in which every row is a request. Times are not used.

use super::row::{Dialect, Parsed, Row, cells, layout, lookup, number, words};
use super::{AnyFormat, Op};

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

pub(super) fn disksim<'a>(fields: &[&'a str], dialect: Dialect) -> Parsed<'a> {
    let [time, device, block, size, flags] = exactly(fields)?;
    if !time.parse().is_ok_and(f64::is_finite) {
        return Err(format!("the time is {time:?}, which is not a number"));
    }
    number("device", device)?;
    let (offset, bytes) = (dialect.sectors("block", block)?, dialect.sectors("size", size)?);
    let digits = flags.strip_prefix("0x").or(flags.strip_prefix("0X")).unwrap_or(flags);
    let bits = u32::from_str_radix(digits, 16)
        .map_err(|_| format!("the flags are {flags:?}, which is not a hexadecimal number below 2^32"))?;
    Ok(Some(Row { op: if bits & 1 == 1 { Op::Read } else { Op::Write }, disk: device.into(), offset, bytes }))
}

pub(super) fn fiu<'a>(fields: &[&'a str], dialect: Dialect) -> Parsed<'a> {
    // A process's name may be any number of words, so the operation tells where the later fields are.
    let starts_request =
        |run: &[&str]| run[1].parse::<u64>().is_ok() && lookup(run[2], &READ_OR_WRITE).is_ok();
    let name_words = fields.windows(3).skip(2).position(starts_request).unwrap_or(1);
    let (&[_, pid, ..], Some(&[lba, size, op, major, minor, ..])) = (fields, fields.get(2 + name_words..))
    else {
        return Err(format!("at least {} fields are needed, but it has {}", 7 + name_words, fields.len()));
    };
    let op = lookup(op, &READ_OR_WRITE)?;
    number("pid", pid)?;
    let disk = format!("{},{}", number("major number", major)?, number("minor number", minor)?).into();
    Ok(Some(Row { op, disk, offset: dialect.sectors("lba", lba)?, bytes: dialect.sectors("size", size)? }))
}

/// A header with this many of a format's column names is meant for that format.
const LEAST_NAMES: usize = 4;

/// The format whose columns a header names, in any order. No two formats share this many names.
pub(super) fn named_by(header: &str) -> Option<AnyFormat> {
    let names = cells(header);
    let is_named = |column: &&str| names.iter().any(|name| name.eq_ignore_ascii_case(column));
    [AnyFormat::Msr, AnyFormat::Spc, AnyFormat::CloudPhysics, AnyFormat::Alibaba]
        .into_iter()
        .find(|&format| cells(layout(format)).into_iter().filter(is_named).count() >= LEAST_NAMES)
}

/// Refuses column names that put one of the format's columns in another place.
pub(super) fn check_columns(format: AnyFormat, names: &str) -> Result<(), String> {
    let between_spaces = matches!(format, AnyFormat::DiskSim | AnyFormat::Fiu);
    let split = if between_spaces { words } else { cells };
    let (expected, names) = (split(layout(format)), split(names));
    // A title is words too, and may well have one of the names.
    let is_known = |name: &&&str| expected.iter().any(|known| known.eq_ignore_ascii_case(name));
    if between_spaces && names.iter().filter(is_known).count() < LEAST_NAMES {
        return Ok(());
    }
    for (place, name) in names.into_iter().enumerate() {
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
