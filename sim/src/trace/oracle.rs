//! libCacheSim's oracleGeneral: little-endian records of a time, an object's id and size, and the number of
//! the next record of that object. Every record is a read.
//!
//! An id may be an address in any unit, a counter or a hash. So it is only a name, unless a unit is given.

use super::objects::Objects;
use super::records::{Records, field};
use super::requests::Requests;
use super::row::Row;
use super::{Op, Request, TraceError};

const RECORD_BYTES: usize = 24;
/// More than any trace has, and less than eight bytes of text make.
const MAX_RECORDS: i64 = 1 << 40;

pub(super) const ASSUMPTION: &str = "read as oraclegeneral, assuming that ids are names: each object gets \
    4 KiB blocks of its own; if the ids are addresses, give their unit with --sector-size";

fn next_access(record: &[u8]) -> i64 {
    i64::from_le_bytes(field(record, 16))
}

fn is_next_access(number: i64) -> bool {
    matches!(number, -1..MAX_RECORDS | i64::MAX)
}

/// Whether a file starts with records. They have no magic number, but few values can be a next access.
/// Zero, of which other binary files are full, is no evidence.
pub(super) fn is_start(start: &[u8]) -> bool {
    let mut accesses = start.chunks_exact(RECORD_BYTES).map(next_access);
    accesses.len() > 0 && accesses.all(|number| number != 0 && is_next_access(number))
}

pub(super) struct Oracle<'a> {
    records: Records<'a>,
    /// The unit of the ids, if they are addresses.
    id_bytes: Option<u64>,
    objects: Objects,
}

impl<'a> Oracle<'a> {
    pub fn new(records: Records<'a>, id_bytes: Option<u64>) -> Self {
        Self { records, id_bytes, objects: Objects::default() }
    }

    pub fn next(&mut self, requests: &mut Requests) -> Result<Option<Request>, TraceError> {
        let mut record = [0; RECORD_BYTES];
        while self.records.next()?.is_some() {
            self.records.read(&mut record)?;
            let request = self.row(&record).and_then(|row| requests.accept(row));
            if let Some(request) = request.map_err(|fault| self.records.fault(&fault))? {
                return Ok(Some(request));
            }
        }
        Ok(None)
    }

    fn row(&mut self, record: &[u8]) -> Result<Row<'static>, String> {
        let next = next_access(record);
        if !is_next_access(next) {
            return Err(format!(
                "the next access is {next}, which is no record's number; the file is damaged, or in another \
                 format than oraclegeneral"
            ));
        }
        let (id, size) = (u64::from_le_bytes(field(record, 4)), u32::from_le_bytes(field(record, 12)));
        let (offset, bytes) = match self.id_bytes {
            _ if size == 0 => (0, 0),
            Some(id_bytes) => (id.saturating_mul(id_bytes), size.into()),
            None => self.objects.place(id, size)?,
        };
        Ok(Row { op: Op::Read, disk: "0".into(), offset, bytes })
    }
}
