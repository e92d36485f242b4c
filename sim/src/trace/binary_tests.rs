//! The binary formats, whole, compressed and damaged.

use std::collections::HashSet;

use super::blktrace::WINDOW_EVENTS;
use super::tests::{packed, read, read_as, read_with, request};
use super::*;

// Actions, each with the category that Linux gives it, and further categories.
const QUEUE: u32 = 1 | 1 << 20;
const GET_REQUEST: u32 = 4 | 1 << 20;
const ISSUE: u32 = 7 | 1 << 22;
const COMPLETE: u32 = 8 | 1 << 23;
/// The same low bits as `QUEUE`.
const NOTIFY_TIME: u32 = 1 | 1 << 26;
const CGROUP: u32 = 1 << 8;
const READ: u32 = 1 << 16;
const WRITE: u32 = 1 << 17;
const FLUSH: u32 = 1 << 18;
const PASSTHROUGH: u32 = 1 << 25;
const DISCARD: u32 = 1 << 29;

/// A time, an action, a sector, a length in bytes, and a payload.
type Event = (u64, u32, u64, u32, &'static [u8]);

/// The events, as those of device 259,300.
fn blktrace_as(version: u64, big_endian: bool, events: &[Event]) -> Vec<u8> {
    let mut file = Vec::new();
    for &(time, action, sector, bytes, payload) in events {
        let start = [(0x6561_7400 | version, 4), (1, 4), (time, 8), (sector, 8), (bytes.into(), 4)];
        let middle =
            if version == 8 { [(697, 4), (action.into(), 8)] } else { [(action.into(), 4), (697, 4)] };
        let end = [(259 << 20 | 300, 4), (3, 4), (0, 2), (payload.len() as u64, 2)];
        for (value, width) in start.into_iter().chain(middle).chain(end) {
            match big_endian {
                true => file.extend(&value.to_be_bytes()[8 - width..]),
                false => file.extend(&value.to_le_bytes()[..width]),
            }
        }
        file.extend(&[0; 12][..if version == 8 { 12 } else { 0 }]);
        file.extend(payload);
    }
    file
}

fn blktrace(events: &[Event]) -> Vec<u8> {
    blktrace_as(7, false, events)
}

/// A read at each time, of the sector of that number.
fn reads_at(times: impl IntoIterator<Item = u64>) -> Vec<u8> {
    blktrace(&times.into_iter().map(|time| (time, QUEUE | READ, time, 512, &[][..])).collect::<Vec<_>>())
}

fn sectors(reader: &mut Reader) -> Vec<u64> {
    reader.map(|request| request.unwrap().offset / SECTOR_BYTES).collect()
}

/// Records of an id and a size.
fn oracle(objects: impl IntoIterator<Item = (u64, u32)>) -> Vec<u8> {
    let record = |(id, size): (u64, u32)| {
        [&[9, 0, 0, 0][..], &id.to_le_bytes(), &size.to_le_bytes(), &[0xff; 8]].concat()
    };
    objects.into_iter().flat_map(record).collect()
}

#[test]
fn blktrace_is_read_in_both_versions_and_byte_orders_and_compressed() {
    let events: [Event; 11] = [
        (0, NOTIFY_TIME, 5, 512, &[1; 8]),
        (1, COMPLETE | WRITE, 999, 4096, b""),
        (2, QUEUE | READ, 16, 4096, b""),
        (3, GET_REQUEST | READ, 16, 4096, b""),
        (4, ISSUE | READ, 16, 4096, b""),
        (5, QUEUE | READ | PASSTHROUGH, 0, 512, b"\x12\0\0\0\x24\0"),
        (6, QUEUE | WRITE | CGROUP, 1 << 33, 512, &[7; 8]),
        (7, QUEUE | WRITE | FLUSH, u64::MAX, 0, b""),
        (8, QUEUE | WRITE | FLUSH, 8, 1024, b""),
        (9, QUEUE | WRITE, 8, 0, b""),
        (10, QUEUE | WRITE | DISCARD, 2048, 1 << 31, b""),
    ];
    let expected = [
        request(Op::Read, 0, 8192, 4096),
        request(Op::Write, 0, 1 << 42, 512),
        request(Op::Flush, 0, 0, 0),
        request(Op::Write, 0, 4096, 1024),
        request(Op::Unmap, 0, 1 << 20, 1 << 31),
    ];
    for (version, big_endian) in [(7, false), (7, true), (8, false), (8, true)] {
        let file = blktrace_as(version, big_endian, &events);
        for form in packed(&file).map(|(_, form)| form).into_iter().chain([file]) {
            assert_eq!(read(&form).unwrap(), expected, "version {version}");
            assert_eq!(read_as(&form, AnyFormat::Blktrace).unwrap(), expected);
            let disk = Some("259,300".into());
            assert_eq!(read_with(&form, ReadOptions { disk, ..Default::default() }).unwrap(), expected);
        }
    }
}

#[test]
fn blktrace_falls_back_to_later_stages() {
    let events: [Event; 2] = [(1, COMPLETE | READ, 1, 512, b""), (2, ISSUE | WRITE, 2, 512, b"")];
    assert_eq!(read(blktrace(&events)).unwrap(), [request(Op::Write, 0, 1024, 512)]);
    assert_eq!(read(blktrace(&events[..1])).unwrap(), [request(Op::Read, 0, 512, 512)]);
}

#[test]
fn the_cpus_are_merged_by_time() {
    let end = 3 * WINDOW_EVENTS as u64;
    let files = [reads_at((1..end).step_by(2)), Vec::new(), reads_at((0..end).step_by(2))];
    let named = files.iter().map(|file| (String::new(), &file[..]));
    let mut merged = Reader::merging(named, ReadOptions::default()).unwrap();
    assert!(sectors(&mut merged).into_iter().eq(0..end));
    assert_eq!(merged.notes(), [""; 0]);

    let piped = reads_at([2, 3, 6, 1, 4, 5]);
    assert_eq!(sectors(&mut Reader::new(&piped[..], ReadOptions::default()).unwrap()), [1, 2, 3, 4, 5, 6]);

    let joined = files.concat();
    let mut joined = Reader::new(&joined[..], ReadOptions::default()).unwrap();
    assert_eq!(sectors(&mut joined).len() as u64, end);
    assert!(joined.notes()[0].contains("too far out of order"));
}

#[test]
fn a_bad_record_is_reported_with_its_offset_and_cause() {
    let two = blktrace(&[(1, QUEUE, 0, 512, b""), (2, NOTIFY_TIME, 0, 0, &[0; 8])]);
    let objects = oracle([(1, 512), (2, 512)]);
    let cases = [
        (two[..50].into(), "the record at byte 48: the trace is cut short at byte 50"),
        (two[..95].into(), "the record at byte 48: the trace is cut short at byte 95"),
        (two[..103].into(), "the record at byte 48: the trace is cut short at byte 103"),
        ([&two[..], &[0; 48]].concat(), "the record at byte 104: blktrace's magic number is missing"),
        (blktrace_as(6, true, &[(1, QUEUE, 0, 512, b"")]), "the record at byte 0: the version is 6"),
        (reads_at([1, 1 << 60, 2]), "the record at byte 48: the request ends beyond 256 TiB"),
        (two[48..].into(), "the trace holds no requests"),
        (objects[..47].into(), "the record at byte 24: the trace is cut short at byte 47"),
        ([objects.repeat(100), vec![b'x'; 24]].concat(), "the record at byte 4800: the next access is"),
        (
            oracle((1..20).map(|step| (7, u32::MAX - (20 - step) * 4096))),
            "the record at byte 384: the objects do not",
        ),
        (vec![0; 4800], "line 1: this is not text, and does not start as blktrace or oraclegeneral do"),
    ];
    for (file, start) in cases {
        let message = read(file).unwrap_err();
        assert!(message.starts_with(start), "{message}");
    }
}

#[test]
fn a_cut_archive_of_records_is_an_error() {
    for file in [reads_at(0..50_000), oracle((0..50_000).map(|id| (id, 512)))] {
        for (name, packed) in packed(&file) {
            assert_eq!(read(&packed).unwrap().len(), 50_000);
            let cut = packed.len() - 9;
            let message = read(&packed[..cut]).unwrap_err();
            assert!(message.starts_with("the record at byte"), "{message}");
            assert!(message.ends_with(&format!("the {name} file is cut short at byte {cut}")), "{message}");
        }
    }
}

#[test]
fn a_wrongly_named_format_is_refused() {
    let text = "16 8 0 0\n".repeat(8).into_bytes();
    let cases = [
        (&reads_at([1]), AnyFormat::Blkparse, "but binary blktrace"),
        (&oracle([(1, 1)]), AnyFormat::Msr, "but binary oraclegeneral"),
        (&text, AnyFormat::Blktrace, "magic number is missing"),
        (&text, AnyFormat::OracleGeneral, "which is no record's number"),
    ];
    for (file, format, cause) in cases {
        let message = read_as(file, format).unwrap_err();
        assert!(message.contains(cause), "{message}");
    }
    assert_eq!(read("eating trace\n16 8 0 0\n").unwrap(), [request(Op::Read, 0, 8192, 4096)]);
}

#[test]
fn an_object_keeps_blocks_of_its_own_until_it_outgrows_them() {
    let requests = read(oracle([(0, 5000), (u64::MAX, 1), (3, 0), (0, 100), (0, 8192), (0, 8193)])).unwrap();
    let places: Vec<_> = requests.iter().map(|request| (request.offset, request.bytes)).collect();
    assert_eq!(places, [(0, 8192), (1564 << 36, 4096), (0, 4096), (0, 8192), (8192, 12_288)]);

    let requests = read(oracle((0..20_000).map(|id| (id, 8192)))).unwrap();
    assert_eq!(requests.iter().flat_map(Request::blocks).collect::<HashSet<_>>().len(), 40_000);
    assert!(requests.windows(2).all(|pair| pair[0].offset.abs_diff(pair[1].offset) > 1 << 30));
}

#[test]
fn a_unit_makes_addresses_of_the_ids() {
    let file = oracle([(16, 4096), (17, 700)]);
    let sectors = ReadOptions { sector_bytes: Some(512), ..Default::default() };
    let expected = [request(Op::Read, 0, 8192, 4096), request(Op::Read, 0, 8704, 1024)];
    assert_eq!(read_with(file, sectors).unwrap(), expected);
}

#[test]
fn records_without_next_accesses_need_their_format_named() {
    let mut file = oracle([(0, 4096)]);
    file[16..].fill(0);
    assert!(read(&file).unwrap_err().ends_with("name the format with --format"));
    assert_eq!(read_as(&file, AnyFormat::OracleGeneral).unwrap(), [request(Op::Read, 0, 0, 4096)]);
}
