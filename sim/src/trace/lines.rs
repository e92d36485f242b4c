//! The lines of a text file. A line ends in LF, CRLF or CR, and its length is bounded.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Read};

use super::TraceError;
use crate::text;

const MAX_LINE_BYTES: usize = 8192;
const BUFFER_BYTES: usize = 1 << 16;

pub(super) struct Lines<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u64,
    after_return: bool,
}

impl<'a> Lines<'a> {
    /// Also returns the text's start, for guesses that need more than a line.
    pub fn open(source: impl Read + 'a) -> io::Result<(String, Self)> {
        let (start, source) = text::peek(text::decode(source)?, BUFFER_BYTES as u64)?;
        let source = BufReader::with_capacity(BUFFER_BYTES, Box::new(source) as Box<dyn Read>);
        let lines = Self { source, line: Vec::new(), number: 0, after_return: false };
        Ok((String::from_utf8_lossy(&start).into_owned(), lines))
    }

    /// The next line and its number. Bytes outside UTF-8 are replaced; only names can hold them.
    pub fn next(&mut self) -> Result<Option<(u64, Cow<'_, str>)>, TraceError> {
        self.line.clear();
        loop {
            let buffer =
                self.source.fill_buf().map_err(|cause| TraceError::Io { line: self.number, cause })?;
            if buffer.is_empty() && self.line.is_empty() {
                return Ok(None);
            }
            if std::mem::take(&mut self.after_return) && buffer.first() == Some(&b'\n') {
                self.source.consume(1);
                continue;
            }
            let end = buffer.iter().position(|&byte| matches!(byte, b'\n' | b'\r' | 0));
            let (length, last) = end.map_or((buffer.len(), None), |end| (end, Some(buffer[end])));
            self.line.extend_from_slice(&buffer[..length]);
            self.source.consume(length + usize::from(last.is_some()));
            let refuse = |fault: String| Err(TraceError::Row { line: self.number + 1, fault });
            if last == Some(0) {
                return refuse(
                    "this is not text, and does not start as blktrace or oraclegeneral do; unpack an \
                     archive, or name the format with --format"
                        .into(),
                );
            }
            if self.line.len() > MAX_LINE_BYTES {
                return refuse(format!("the line is longer than the limit of {MAX_LINE_BYTES} bytes"));
            }
            if last.is_some() || length == 0 {
                self.after_return = last == Some(b'\r');
                self.number += 1;
                let text = str::from_utf8(&self.line)
                    .map_or_else(|_| String::from_utf8_lossy(&self.line), Cow::from);
                return Ok(Some((self.number, text)));
            }
        }
    }
}
