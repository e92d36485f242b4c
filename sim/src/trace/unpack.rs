//! Undoes a file's compression, which its first bytes name. A decoder's memory is bounded.

use std::cell::Cell;
use std::io::{self, ErrorKind, Read};
use std::rc::Rc;

use liblzma::stream::{self, Stream};

use super::error::ByteFault;
use crate::text;

/// Four times what `xz -9` needs. zstd has a bound of its own, a window of 128 MiB.
const MAX_XZ_MEMORY_MIB: u64 = 256;

pub(super) type Source<'a> = Box<dyn Read + 'a>;

/// Counts the bytes that a decoder has taken from the file.
struct Counted<R> {
    file: R,
    bytes: Rc<Cell<u64>>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer).inspect(|&bytes| self.bytes.update(|sum| sum + bytes as u64))
    }
}

/// A decoder whose errors say where in the file it stopped.
struct Unpacked<'a> {
    name: &'static str,
    decoder: Source<'a>,
    taken_bytes: Rc<Cell<u64>>,
}

impl Read for Unpacked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| self.explain(error))
    }
}

impl Unpacked<'_> {
    fn explain(&self, error: io::Error) -> io::Error {
        let (name, offset) = (self.name, self.taken_bytes.get());
        let xz_error = error.get_ref().and_then(|cause| cause.downcast_ref());
        let fault = match error.kind() {
            _ if error.raw_os_error().is_some() => return error,
            ErrorKind::UnexpectedEof => format!("the {name} file is cut short at byte {offset}"),
            _ if xz_error == Some(&stream::Error::MemLimit) => format!(
                "the xz file needs more than {MAX_XZ_MEMORY_MIB} MiB of memory; unpack it with `xz -d`"
            ),
            _ => format!("the {name} file cannot be unpacked, at or before byte {offset}: {error}"),
        };
        io::Error::new(error.kind(), ByteFault(fault))
    }
}

pub(super) fn unpack<'a>(file: impl Read + 'a) -> io::Result<Source<'a>> {
    let (start, file) = text::peek(file, 6)?;
    let taken_bytes = Rc::new(Cell::new(0));
    let file = Counted { file, bytes: taken_bytes.clone() };
    let refuse = |kind: &str| {
        let message = format!("the file is {kind}; unpack it, or compress it with gzip, xz or zstd");
        Err(io::Error::new(ErrorKind::InvalidData, message))
    };
    let (name, decoder): (_, Source) = match start[..] {
        [0x1f, 0x8b, 8, ..] => ("gzip", Box::new(flate2::read::MultiGzDecoder::new(file))),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            ("zstd", Box::new(zstd::Decoder::new(file)?))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0] => {
            let stream = Stream::new_stream_decoder(MAX_XZ_MEMORY_MIB << 20, stream::CONCATENATED)?;
            ("xz", Box::new(liblzma::read::XzDecoder::new_stream(file, stream)))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => return refuse("bzip2"),
        [b'P', b'K', 3, 4, ..] => return refuse("a zip archive"),
        _ => return Ok(Box::new(file.file)),
    };
    Ok(Box::new(Unpacked { name, decoder, taken_bytes }))
}
