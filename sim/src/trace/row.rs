//! What all formats share: a parsed row, and the fields of a line.

use std::borrow::Cow;

use arrayvec::ArrayVec;

use super::{AnyFormat, Op};

/// A request as its trace states it.
pub(super) struct Row<'a> {
    pub op: Op,
    pub disk: Cow<'a, str>,
    pub offset: u64,
    pub bytes: u64,
}

impl<'a> Row<'a> {
    pub fn flush(disk: &'a str) -> Self {
        Self { op: Op::Flush, disk: disk.into(), offset: 0, bytes: 0 }
    }
}

/// A request, a line that holds none, or what is wrong.
pub(super) type Parsed<'a> = Result<Option<Row<'a>>, String>;

/// The settings that are needed to interpret a row, and that the row itself does not state.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub sector_bytes: u64,
    pub blkparse_action: &'static str,
}

impl Dialect {
    /// Converts a field that counts sectors to bytes. An overflow saturates, and fails the later range check.
    pub fn sectors(self, name: &str, field: &str) -> Result<u64, String> {
        Ok(number(name, field)?.saturating_mul(self.sector_bytes))
    }
}

/// The first fields of a line; no format looks at more.
pub(super) type Fields<'a> = ArrayVec<&'a str, 12>;

pub(super) fn words(text: &str) -> Fields<'_> {
    text.split_whitespace().take(Fields::new().capacity()).collect()
}

/// Cells between commas, semicolons or tabs, without their quotes and without empty ones at the ends.
pub(super) fn cells(text: &str) -> Fields<'_> {
    let separator = [';', ',', '\t'].into_iter().find(|&c| text.contains(c)).unwrap_or(',');
    let cells = text.split(separator).map(|cell| cell.trim().trim_matches('"').trim());
    let mut cells: Fields = cells.skip_while(|cell| cell.is_empty()).take(Fields::new().capacity()).collect();
    while cells.last().is_some_and(|cell| cell.is_empty()) {
        cells.pop();
    }
    cells
}

pub(super) fn number(name: &str, field: &str) -> Result<u64, String> {
    field.parse().map_err(|_| format!("the {name} is {field:?}, which is not a whole number below 2^64"))
}

/// The meaning of a word, in any letter case.
pub(super) fn lookup<T: Copy>(word: &str, meanings: &[(&str, T)]) -> Result<T, String> {
    let found = meanings.iter().find(|(known, _)| known.eq_ignore_ascii_case(word));
    found.map(|&(_, meaning)| meaning).ok_or_else(|| format!("{word:?} is not a known operation"))
}

pub(super) fn layout(format: AnyFormat) -> &'static str {
    match format {
        AnyFormat::Msr => "timestamp,host,disk,type,offset,size,latency",
        AnyFormat::Spc => "asu,lba,size,opcode,timestamp",
        AnyFormat::Arc => "start count ignored number",
        AnyFormat::CloudPhysics => "version,time,op,size,lbn",
        AnyFormat::Alibaba => "device_id,opcode,offset,length,timestamp",
        AnyFormat::Fio => "[time] file action [offset length]",
        AnyFormat::Blkparse => "device cpu sequence time pid action rwbs sector + count",
        AnyFormat::DiskSim => "time device block size flags",
        AnyFormat::Fiu => "time pid process lba size op major minor md5",
        AnyFormat::Blktrace | AnyFormat::OracleGeneral => "binary",
    }
}

/// Whether a line is empty or a comment. A spreadsheet's error, such as `#REF!`, is neither.
pub(super) fn is_blank(text: &str) -> bool {
    let is_error = |cell: &&str| *cell == "#N/A" || (cell.ends_with(['!', '?']) && !cell.contains(' '));
    match text.starts_with('#') {
        true => !cells(text).first().is_some_and(is_error),
        false => text.chars().all(|c| matches!(c, ',' | ';' | '"' | ' ' | '\t')),
    }
}

pub(super) fn unknown_format() -> String {
    let names = <AnyFormat as strum::VariantNames>::VARIANTS.join(", ");
    format!("this fits no known format; name one with --format ({names}) to learn why")
}

/// Whether a line before the first row is a title or the column names. Such a line has fewer than two
/// numbers, and every row has at least two.
pub(super) fn is_heading(text: &str) -> bool {
    let is_number = |field: &&str| {
        field.contains(|c: char| c.is_ascii_digit()) && field.chars().all(|c| c.is_ascii_digit() || c == '.')
    };
    text.split([',', ';', '"', ' ', '\t']).filter(is_number).count() < 2
}
