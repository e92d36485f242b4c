//! No trace may make a reader panic, hang or allocate without bound. Its requests keep the promises of
//! `zcache_sim::trace`, and are the same however the text is compressed.
#![no_main]

use std::io::{self, Read, Write};

use strum::VariantArray;
use zcache_engine::MAX_DISK_BYTES;
use zcache_sim::trace::{
    AnyFormat, MAX_REQUEST_BYTES, Op, ReadOptions, Reader, Request, SECTOR_BYTES, write_iolog,
};

/// A long trace rightly takes long, so an archive that unpacks to more than this is left out.
const MOST_UNPACKED_BYTES: u64 = 256 << 10;

fn is_long(unpacked: impl Read) -> bool {
    io::copy(&mut unpacked.take(MOST_UNPACKED_BYTES), &mut io::sink()).ok() == Some(MOST_UNPACKED_BYTES)
}

fn read(bytes: &[u8], format: Option<AnyFormat>, options: ReadOptions) -> Result<Vec<Request>, String> {
    let requests: Vec<_> = Reader::with_format(bytes, format, options)
        .and_then(Iterator::collect)
        .map_err(|error| error.to_string())?;
    assert!(!requests.is_empty());
    let mut disks = 0;
    for request in &requests {
        let Request { op, volume, offset, bytes } = *request;
        assert!(offset.is_multiple_of(SECTOR_BYTES) && bytes.is_multiple_of(SECTOR_BYTES), "{request:?}");
        assert!(bytes <= MAX_REQUEST_BYTES && offset + bytes <= MAX_DISK_BYTES, "{request:?}");
        assert_eq!(bytes == 0, op == Op::Flush, "{request:?}");
        assert!(usize::from(volume.0) <= disks, "{request:?} skips a disk");
        disks = disks.max(usize::from(volume.0) + 1);
    }
    Ok(requests)
}

fn gzip(bytes: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(bytes)?;
    encoder.finish()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if is_long(flate2::read::MultiGzDecoder::new(bytes))
        || zstd::Decoder::new(bytes).is_ok_and(is_long)
        || is_long(liblzma::read::XzDecoder::new_multi_decoder(bytes))
    {
        return;
    }
    // The length picks the options, so that an input is a plain trace that `zcache sim` reads too.
    let pick = bytes.len();
    let named = ReadOptions {
        format: None,
        sector_bytes: [None, Some(1), Some(520), Some(4096), Some(u64::MAX)][pick % 5],
        disk: pick.is_multiple_of(3).then(|| "0".into()),
    };
    let _ = read(bytes, Some(AnyFormat::VARIANTS[pick % AnyFormat::VARIANTS.len()]), named);

    let Ok(requests) = read(bytes, None, ReadOptions::default()) else { return };
    let mut log = Vec::new();
    write_iolog(requests.iter().copied().map(io::Result::Ok), &mut log).unwrap();
    assert_eq!(read(&log, None, ReadOptions::default()).as_ref(), Ok(&requests), "written as an iolog");

    // A fuzzer rarely gets a changed archive past its checksum, so whole ones are made here.
    if bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) {
        let packed = match pick % 3 {
            0 => gzip(bytes),
            1 => zstd::bulk::compress(bytes, 1),
            _ => liblzma::encode_all(bytes, 0),
        };
        assert_eq!(read(&packed.unwrap(), None, ReadOptions::default()), Ok(requests), "compressed");
    }
});
