//! Text files as editors and shells save them: UTF-8 or UTF-16, with or without a byte-order mark.
//!
//! What comes out has no byte-order mark. UTF-16 becomes UTF-8; all other bytes pass unchanged.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// The first `bytes` of `source`, or all of a shorter one, and a reader that starts over.
pub fn peek<R: Read>(mut source: R, bytes: u64) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut start = Vec::new();
    source.by_ref().take(bytes).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(source)))
}

/// Streams `source` as UTF-8.
pub fn decode<R: Read>(source: R) -> io::Result<impl Read + use<R>> {
    let (start, source) = peek(source, 4)?;
    let unmarked = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(io::Error::new(ErrorKind::InvalidData, "the file is UTF-32; save it as UTF-8"));
        }
        [1..0x80, 0, 1..0x80, 0] => Some(UTF_16LE),
        [0, 1..0x80, 0, 1..0x80] => Some(UTF_16BE),
        _ => None,
    };
    Ok(DecodeReaderBytesBuilder::new().encoding(unmarked).utf8_passthru(true).strip_bom(true).build(source))
}

/// The whole text of a file. Refuses one of more than `most_bytes`, and one in a legacy code page.
pub fn read_to_string(path: &Path, most_bytes: u64) -> io::Result<String> {
    whole(File::open(path)?, most_bytes)
}

fn whole(source: impl Read, most_bytes: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    decode(source)?.take(most_bytes.saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > most_bytes {
        let message = format!("the file is larger than the limit of {}", crate::size::format(most_bytes));
        return Err(io::Error::new(ErrorKind::FileTooLarge, message));
    }
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
        let message = format!("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8");
        io::Error::new(ErrorKind::InvalidData, message)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "name: caché\n";

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        for text in [TEXT.to_owned(), format!("\u{feff}{TEXT}")] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(whole(bytes, 100).unwrap(), TEXT);
            }
        }
        assert_eq!(whole(io::empty(), 0).unwrap(), "");
    }

    #[test]
    fn a_refusal_names_its_cause() {
        let message = |bytes: &[u8]| whole(bytes, 100).unwrap_err().to_string();
        assert!(message(b"a\ncach\xe9\n").starts_with("line 2 is neither"));
        assert!(message(b"\xff\xfe\0\0a\0\0\0").contains("UTF-32"));
        assert!(whole(io::repeat(b'a'), 1024).unwrap_err().to_string().ends_with("limit of 1 KiB"));
    }
}
