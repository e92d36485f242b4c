//! Every format, as its tools write it and as editors save it.

use std::io::{self, Write};

use zcache_engine::MAX_DISK_BYTES;

use super::*;

/// Each sample reads 4 KiB at 8 KiB, and then writes 512 B at 1 MiB unless its format has no writes.
const SAMPLES: [(AnyFormat, &str); 12] = [
    (
        AnyFormat::Msr,
        "128166372003061629,hm,1,Read,8192,4096,58\n128166372003061700,hm,1,Write,1048576,512,9\n",
    ),
    (AnyFormat::Spc, "0,16,4096,R,0.000774\n0,2048,512,w,0.0009,extra\n"),
    (AnyFormat::Arc, "16 8 0 0\n"),
    (AnyFormat::CloudPhysics, "version,time,op,size,lbn\n1,56,28,4096,16\n1,57,2a,512,2048\n"),
    (AnyFormat::Alibaba, "419,R,8192,4096,1577808144360767\n419,W,1048576,512,1577808144360813\n"),
    (
        AnyFormat::Fio,
        "fio version 2 iolog\n/dev/x add\n/dev/x open\n/dev/x read 8192 4096\n/dev/x write 1048576 512\n",
    ),
    (
        AnyFormat::Fio,
        "fio version 3 iolog\n0 x add\n9 x read 8192 4096\n12 x write 1048576 512\n20 x close\n",
    ),
    (
        AnyFormat::Blkparse,
        "Input file sda.blktrace.0 added
  8,0    3        1     0.000000000   697  C   W 999 + 8 [0]
  8,0    3        2     0.000000100   697  Q  RA 16 + 8 [cat]
  8,0    3        3     0.000000200   697  D  RA 16 + 8 [cat]
  8,0    3        0     0.000000250     0  m   N cfq697 dispatched
  8,0    3        4     0.000000300   697  Q  WS 2048 + 1 [jbd2/sda1-8]
CPU3 (8,0):
 Reads Queued:           1,        4KiB\t Writes Queued:           1,        0KiB
",
    ),
    (AnyFormat::DiskSim, "0.000000 0 16 8 1\n12.5 0 2048 1 0\n"),
    (AnyFormat::DiskSim, "time device block size flags\n1e-3\t3\t16\t8\t0x1B\n2 3 2048 1 a\n"),
    (
        AnyFormat::Fiu,
        "89966527 4892 syslogd 16 8 R 6 0 531e779e1b0c3a7d9f2e4b6a8c0d1e2f\n\
         89966599 2559 kjournald 2048 1 W 6 0 4fd0c43e5a6b7c8d9e0f1a2b3c4d5e6f\n",
    ),
    (AnyFormat::Fiu, "1 7 Web Content 2 16 8 r 6 0 531e779e\n2 7 2048 1 Write 6 0\n"),
];

pub(super) fn request(op: Op, volume: u8, offset: u64, bytes: u64) -> Request {
    Request { op, volume: VolumeId(volume), offset, bytes }
}

pub(super) fn read_with(bytes: impl AsRef<[u8]>, options: ReadOptions) -> Result<Vec<Request>, String> {
    Reader::new(bytes.as_ref(), options).and_then(Iterator::collect).map_err(|error| error.to_string())
}

pub(super) fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Request>, String> {
    read_with(bytes, ReadOptions::default())
}

pub(super) fn read_as(bytes: &[u8], format: AnyFormat) -> Result<Vec<Request>, String> {
    let reader = Reader::with_format(bytes, Some(format), ReadOptions::default());
    reader.and_then(Iterator::collect).map_err(|error| error.to_string())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn xz(bytes: &[u8]) -> Vec<u8> {
    liblzma::encode_all(bytes, 0).unwrap()
}

/// `bytes` in each compression, with its name.
pub(super) fn packed(bytes: &[u8]) -> [(&'static str, Vec<u8>); 3] {
    [("gzip", gzip(bytes)), ("xz", xz(bytes)), ("zstd", zstd::encode_all(bytes, 1).unwrap())]
}

#[test]
fn every_format_is_detected_however_it_was_saved() {
    for (format, text) in SAMPLES {
        let both = [request(Op::Read, 0, 8192, 4096), request(Op::Write, 0, 1 << 20, 512)];
        let expected = &both[..if format == AnyFormat::Arc { 1 } else { 2 }];
        let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let (front, back) = text.as_bytes().split_at(5);
        let forms = [
            text.trim_end().into(),
            format!("\u{feff}{}", text.replace('\n', "\r\n\r\n")).into(),
            text.replace('\n', "\r").into(),
            format!("# a note\nMonday's trace\n{text}").into(),
            [gzip(front), gzip(back)].concat(),
            [xz(front), vec![0; 4], xz(back)].concat(),
            zstd::encode_all(&utf16[..], 1).unwrap(),
            utf16,
        ];
        for form in forms {
            let mut reader = Reader::new(&form[..], ReadOptions::default()).unwrap();
            assert_eq!(reader.by_ref().collect::<Result<Vec<_>, _>>().unwrap(), expected, "{format}");
            assert_eq!(reader.any_format(), Some(format));
            assert_eq!(read_as(&form, format).unwrap(), expected);
            let format = format.to_string().parse::<Format>().ok();
            assert_eq!(reader.format(), format);
            assert_eq!(read_with(&form, ReadOptions { format, ..Default::default() }).unwrap(), expected);
        }
    }
}

fn notes(text: &str, sector_bytes: Option<u64>) -> Vec<String> {
    let mut reader =
        Reader::new(text.as_bytes(), ReadOptions { sector_bytes, ..Default::default() }).unwrap();
    reader.next().unwrap().unwrap();
    reader.notes()
}

#[test]
fn an_open_unit_is_noted_unless_it_is_given() {
    use AnyFormat::*;
    for (format, text) in SAMPLES {
        let is_open = matches!(format, Spc | Arc | CloudPhysics | DiskSim | Fiu);
        let assumed = notes(text, None);
        assert_eq!(assumed.len(), usize::from(is_open), "{format}");
        assert!(assumed.iter().all(|note| note.starts_with(&format!("read as {format}, assuming"))));
        assert_eq!(notes(text, Some(512)), [""; 0]);
    }
}

#[test]
fn later_rows_tell_disksim_from_cloudphysics() {
    let both = "1\t0\t28\t512\t1\n";
    assert_eq!(read(both).unwrap(), [request(Op::Read, 0, 512, 512)]);
    assert!(notes(both, None)[0].starts_with("read as cloudphysics, but the rows also fit disksim's"));

    let disksim = format!("{both}3\t0\t8\t1\t0\n");
    assert_eq!(
        read(&disksim).unwrap(),
        [request(Op::Read, 0, 28 * 512, 512 * 512), request(Op::Write, 0, 4096, 512)]
    );
    assert_eq!(notes(&disksim, Some(512)), [""; 0]);
}

#[test]
fn a_spreadsheet_may_have_saved_it() {
    let text = "sep=;\n\"ASU\";\"LBA\";\"Size\";\"Opcode\";\"Timestamp\"\n\"0\"; 16 ;4096;r;0,25;;\n;;;;\n";
    assert_eq!(read(text).unwrap(), [request(Op::Read, 0, 8192, 4096)]);
}

#[test]
fn a_bad_row_is_reported_with_its_line_and_cause() {
    let cases = [
        ("1 8 0 0\r\n\r\n2 x 0 1\r\n", "line 3: the count is \"x\""),
        ("1 8 0 0\n2 8\n", "line 2: 4 fields are needed, but it has 2; arc rows are"),
        ("1 8 0 0\ngarbage\n", "line 2: 4 fields"),
        ("1,h,0,Read,0,512,1\n1,h,0,Erase,0,512,1\n", "line 2: \"Erase\" is not a known operation"),
        ("1,h,0,Read,0,512,1\n1,h,0,Read,-512,512,1\n", "line 2: the offset is \"-512\""),
        ("18446744073709551615 8 0 0\n", "line 1: the request ends beyond 256 TiB"),
        ("0 99999999 0 0\n", "line 1: the request has 51199999488 bytes"),
        ("version,time,op,lbn,size\n1,5,28,16,4096\n", "line 2: the header has \"lbn\" in column 4"),
        ("fio version 2 iolog\nx read 0\n", "line 2: read needs an offset and a length"),
        ("8,0 3 2 0.1 697 Q R 16 +\n", "line 1: this fits no known format"),
        ("1.0 8.0 0.0 0.0\n2 8 0 1\n", "line 1: the start is \"1.0\""),
        ("0,16,512,R,1\n#REF!,16,512,R,1\n", "line 2: the asu is \"#REF!\""),
        ("0.1 0 16 8 1\n0.2 0 16 8 R\n", "line 2: the flags are \"R\""),
        ("0.1 0 16 8 1\nnan 0 16 8 1\n", "line 2: the time is \"nan\""),
        ("time device size block flags\n0.1 0 8 16 1\n", "line 2: the header has \"size\" in column 3"),
        ("1 7 cp 16 8 R 6 0 ab\n2 7 cp 16 8 X 6 0 ab\n", "line 2: \"X\" is not a known operation"),
        ("1 7 cp 16 8 R 6 0 ab\n2 7 cp 16 x R 6 0 ab\n", "line 2: the size is \"x\""),
        ("1 7 cp 16 8 R 6 0 ab\n2 7 cp 16 8 R 6\n", "line 2: at least 8 fields are needed, but it has 7"),
        ("1,2,3\n", "line 1: this fits no known format"),
        (&"words\n".repeat(99), "line 17: this fits no known format"),
        (&"1".repeat(99_999), "line 1: the line is longer than the limit"),
        ("taes\x01\0\0", "line 1: this is not text"),
        ("BZh91AY", "cannot read past line 0: the file is bzip2"),
        ("version,time,op,size,lbn\n", "the trace holds no requests"),
    ];
    for (text, start) in cases {
        let message = read(text).unwrap_err();
        assert!(message.starts_with(start), "{message}");
    }
}

#[test]
fn a_header_tells_which_format_a_bad_row_was_meant_to_have() {
    let cases = [
        (
            "timestamp,length,offset,opcode,device_id\n9,4096,8192,R,0\n",
            "line 2: the header has \"timestamp\" in column 1, but alibaba rows",
        ),
        ("version,time,op,size,lbn,note\n1,5,28,512,16,x\n", "line 2: 5 fields are needed, but it has 6"),
        (
            "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n1,h,0,Read,8192.0,512.0,1\n",
            "line 2: the offset is \"8192.0\"",
        ),
    ];
    for (text, start) in cases {
        let message = read(text).unwrap_err();
        assert!(message.starts_with(start), "{message}");
    }
}

#[test]
fn the_limits_hold_for_a_request_once_it_is_widened() {
    let row = |offset: u64, bytes: u64| read(format!("0,R,{offset},{bytes},1\n"));
    assert_eq!(row(1, MAX_REQUEST_BYTES - 1).unwrap(), [request(Op::Read, 0, 0, MAX_REQUEST_BYTES)]);
    assert!(row(1, MAX_REQUEST_BYTES).unwrap_err().contains("has 4294967808 bytes"));
    assert!(row(1, u64::MAX).unwrap_err().contains("the limit is 4 GiB"));
    assert_eq!(row(MAX_DISK_BYTES - 1, 1).unwrap(), [request(Op::Read, 0, MAX_DISK_BYTES - 512, 512)]);
    assert!(row(MAX_DISK_BYTES - 1, 2).unwrap_err().contains("beyond 256 TiB"));
}

#[test]
fn a_cut_archive_is_an_error_and_not_a_short_trace() {
    let text: String = (0..50_000).map(|row| format!("{row} 8 0 {row}\n")).collect();
    for (name, packed) in packed(text.as_bytes()) {
        assert_eq!(read(&packed).unwrap().len(), 50_000);
        let cut = packed.len() - 9;
        let message = read(&packed[..cut]).unwrap_err();
        assert!(message.starts_with("cannot read past line"), "{message}");
        assert!(message.ends_with(&format!("the {name} file is cut short at byte {cut}")), "{message}");
        assert_eq!(read(&packed[..20]).unwrap_err(), format!("the {name} file is cut short at byte 20"));
    }
}

#[test]
fn xz_is_checked_and_its_memory_is_bounded() {
    let mut damaged = xz(b"16 8 0 0\n");
    damaged[30] ^= 1;
    assert!(read(&damaged).unwrap_err().starts_with("the xz file cannot be unpacked, at or before byte"));

    // The first block's header names the dictionary's size, and ends in its own checksum.
    let with_dictionary = |code: u8| {
        let mut file = xz(b"16 8 0 0\n");
        let end = 12 + 4 * usize::from(file[12]);
        let filter = file[12..end].windows(2).position(|bytes| bytes == [0x21, 1]).unwrap();
        file[12 + filter + 2] = code;
        let mut checksum = flate2::Crc::new();
        checksum.update(&file[12..end]);
        file[end..end + 4].copy_from_slice(&checksum.sum().to_le_bytes());
        read(file)
    };
    let (of_64_mib, of_1_gib) = (28, 36);
    assert_eq!(with_dictionary(of_64_mib).unwrap(), [request(Op::Read, 0, 8192, 4096)]);
    assert!(with_dictionary(of_1_gib).unwrap_err().starts_with("the xz file needs more than 256 MiB"));
}

#[test]
fn disks_are_kept_apart_and_can_be_picked() {
    let text = "7,R,0,512,1\n9,R,0,512,2\n7,R,512,512,3\n";
    assert_eq!(read(text).unwrap().iter().map(|request| request.volume.0).collect::<Vec<_>>(), [0, 1, 0]);
    let only = |disk: &str| read_with(text, ReadOptions { disk: Some(disk.into()), ..Default::default() });
    assert_eq!(only("9").unwrap(), [request(Op::Read, 0, 0, 512)]);
    assert_eq!(only("8").unwrap_err(), "no request is for disk \"8\"; the first is for \"7\"");
    let many: String = (0..300).map(|disk| format!("{disk},R,0,512,1\n")).collect();
    assert!(read(many).unwrap_err().starts_with("line 257: disk \"256\" is one more"));
}

#[test]
fn ranges_follow_the_sector_size_and_are_widened_to_sectors() {
    let pages = ReadOptions { sector_bytes: Some(4096), ..Default::default() };
    assert_eq!(read_with("3 1 0 0\n", pages).unwrap(), [request(Op::Read, 0, 12_288, 4096)]);
    assert_eq!(read("1,W,700,400,1\n1,W,0,0,2\n").unwrap(), [request(Op::Write, 0, 512, 1024)]);
}

#[test]
fn blkparse_falls_back_to_issued_requests() {
    let text =
        "8,0 0 1 0.1 5 D DS 8 + 16 [fstrim]\n8,0 0 2 0.2 5 C DS 8 + 16 [0]\n8,0 0 3 0.3 5 D FN [sync]\n";
    assert_eq!(read(text).unwrap(), [request(Op::Unmap, 0, 4096, 8192), request(Op::Flush, 0, 0, 0)]);
}

#[test]
fn a_written_iolog_reads_back() {
    let requests = [
        request(Op::Read, 0, 512, 1024),
        request(Op::Write, 1, 0, 4096),
        request(Op::Flush, 1, 0, 0),
        request(Op::Unmap, 0, 4096, 1 << 30),
    ];
    let mut log = Vec::new();
    write_iolog(requests.into_iter().map(io::Result::Ok), &mut log).unwrap();
    assert_eq!(read(log).unwrap(), requests);
}
