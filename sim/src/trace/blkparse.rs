//! The default output of blkparse. It shows each request at several stages, of which one is used.

use super::Op;
use super::row::{Dialect, Parsed, Row, number, words};

/// Queued, issued and completed. The first is what a cache in the disk's place would see.
const ACTIONS: [&str; 3] = ["Q", "D", "C"];

/// The first words of the lines that are not events: the notes on files and the closing statistics.
const SUMMARY: [&str; 13] = [
    "CPU",
    "Total",
    "Reads ",
    "Read ",
    "Writes ",
    "Write ",
    "PC ",
    "IO unplugs",
    "Timer unplugs",
    "Throughput",
    "Events",
    "Skips",
    "Input file",
];

/// The earliest stage that the start of a trace shows; a trace may have been filtered to a later one.
pub(super) fn best_action(start: &str) -> &'static str {
    let shown =
        |action: &&str| start.split(['\n', '\r']).any(|line| line.split_whitespace().nth(5) == Some(action));
    ACTIONS.into_iter().find(shown).unwrap_or(ACTIONS[0])
}

pub(super) fn parse(text: &str, dialect: Dialect) -> Parsed<'_> {
    if SUMMARY.iter().any(|start| text.starts_with(start)) {
        return Ok(None);
    }
    let words = words(text);
    let [device, _cpu, _sequence, _time, pid, action, flags, ref rest @ ..] = words[..] else {
        return Err(format!("at least 7 fields are needed, but it has {}", words.len()));
    };
    let (major, minor) = device.split_once(',').ok_or_else(|| format!("the device is {device:?}"))?;
    for (name, field) in [("major number", major), ("minor number", minor), ("pid", pid)] {
        number(name, field)?;
    }
    if action != dialect.blkparse_action {
        return Ok(None);
    }
    let kinds = [('D', Op::Unmap), ('W', Op::Write), ('R', Op::Read)];
    let op = kinds.into_iter().find(|&(letter, _)| flags.contains(letter)).map(|(_, op)| op);
    match (op, rest) {
        (Some(op), [sector, "+", count, ..]) => {
            let (offset, bytes) = (dialect.sectors("sector", sector)?, dialect.sectors("count", count)?);
            Ok(Some(Row { op, disk: device.into(), offset, bytes }))
        }
        _ if flags.starts_with('F') => Ok(Some(Row::flush(device))),
        // Skip an event without data, and a SCSI passthrough command, which shows its length and then its
        // bytes or its process instead of sectors.
        _ if flags.contains('N') || rest.iter().take(2).any(|word| word.starts_with(['[', '('])) => Ok(None),
        (None, _) => Err(format!("{flags:?} is not a known operation")),
        (Some(_), _) => Err("the sectors are missing".into()),
    }
}
