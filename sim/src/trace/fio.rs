//! fio's iolog: versions 2 and 3 are read, and version 2 is written.

use std::io::{self, Write};

use super::row::{Parsed, Row, lookup, number, words};
use super::{Op, Request};

const ACTIONS: [(&str, Option<Op>); 9] = [
    ("read", Some(Op::Read)),
    ("write", Some(Op::Write)),
    ("trim", Some(Op::Unmap)),
    ("sync", Some(Op::Flush)),
    ("datasync", Some(Op::Flush)),
    ("add", None),
    ("open", None),
    ("close", None),
    ("wait", None),
];

pub(super) fn is_heading(text: &str) -> bool {
    ["fio version 2 iolog", "fio version 3 iolog"].iter().any(|heading| heading.eq_ignore_ascii_case(text))
}

pub(super) fn parse(text: &str) -> Parsed<'_> {
    // Jobs that share a log each write its heading.
    if is_heading(text) {
        return Ok(None);
    }
    let words = words(text);
    // Version 3 puts a time before the two or four fields of version 2.
    let untimed = match &words[..] {
        [time, rest @ ..] if words.len() % 2 == 1 && number("time", time).is_ok() => rest,
        all => all,
    };
    let [file, action, ref range @ ..] = *untimed else { return Err("the action is missing".into()) };
    match (lookup(action, &ACTIONS)?, range) {
        (None, _) => Ok(None),
        (Some(Op::Flush), _) => Ok(Some(Row::flush(file))),
        (Some(op), [offset, length]) => Ok(Some(Row {
            op,
            disk: file.into(),
            offset: number("offset", offset)?,
            bytes: number("length", length)?,
        })),
        _ => Err(format!("{action} needs an offset and a length")),
    }
}

/// Writes `requests` as an iolog, whose files are named `disk0`, `disk1` and so on.
pub fn write_iolog<E: From<io::Error>>(
    requests: impl Iterator<Item = Result<Request, E>>,
    mut output: impl Write,
) -> Result<(), E> {
    writeln!(output, "fio version 2 iolog")?;
    let mut disks = 0;
    for request in requests {
        let Request { op, volume, offset, bytes } = request?;
        while disks <= usize::from(volume.0) {
            writeln!(output, "disk{disks} add\ndisk{disks} open")?;
            disks += 1;
        }
        let action = ACTIONS.iter().find(|(_, meaning)| *meaning == Some(op)).map_or("", |(name, _)| name);
        writeln!(output, "disk{} {action} {offset} {bytes}", volume.0)?;
    }
    (0..disks).try_for_each(|disk| writeln!(output, "disk{disk} close"))?;
    Ok(output.flush()?)
}
