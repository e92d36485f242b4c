//! The records of a binary file. A place in it counts the bytes that are left once it is unpacked.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use super::TraceError;
use super::unpack::Source;

pub(super) struct Records<'a> {
    source: BufReader<Source<'a>>,
    /// What an error starts with: the file's name, if a trace has several.
    label: String,
    record_offset: u64,
    offset: u64,
}

impl<'a> Records<'a> {
    pub fn new(source: Source<'a>, label: String) -> Self {
        Self { source: BufReader::new(source), label, record_offset: 0, offset: 0 }
    }

    /// Starts the next record and returns its offset, unless the file ends here.
    pub fn next(&mut self) -> Result<Option<u64>, TraceError> {
        self.record_offset = self.offset;
        match self.source.fill_buf() {
            Ok(rest) => Ok((!rest.is_empty()).then_some(self.offset)),
            Err(cause) => Err(self.failure(&cause)),
        }
    }

    /// Reads on in the record.
    pub fn read(&mut self, mut buffer: &mut [u8]) -> Result<(), TraceError> {
        while !buffer.is_empty() {
            let bytes = self.source.read(buffer).map_err(|cause| self.failure(&cause))?;
            if bytes == 0 {
                let fault = format!("the trace is cut short at byte {}", self.offset);
                return Err(self.error(ErrorKind::UnexpectedEof, self.record_offset, &fault));
            }
            self.offset += bytes as u64;
            buffer = &mut buffer[bytes..];
        }
        Ok(())
    }

    /// Blames the record that is being read.
    pub fn fault(&self, fault: &str) -> TraceError {
        self.fault_at(self.record_offset, fault)
    }

    /// Blames an earlier record.
    pub fn fault_at(&self, offset: u64, fault: &str) -> TraceError {
        self.error(ErrorKind::InvalidData, offset, fault)
    }

    fn failure(&self, cause: &io::Error) -> TraceError {
        self.error(cause.kind(), self.record_offset, &cause.to_string())
    }

    fn error(&self, kind: ErrorKind, offset: u64, fault: &str) -> TraceError {
        TraceError::placed(kind, format!("{}the record at byte {offset}: {fault}", self.label))
    }
}

/// The `N` bytes of a record that start at `offset`.
pub(super) fn field<const N: usize>(record: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| record[offset + index])
}
