//! blktrace's binary records, as `linux/blktrace_api.h` lays them out, in the byte order of the traced host.
//!
//! The requests are those that [`super::blkparse`] finds in the text of the same trace. Each CPU records its
//! own events, so they are merged by time: across files, and within a bounded window of one stream.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::records::{Records, field};
use super::requests::Requests;
use super::row::Row;
use super::{Op, Request, SECTOR_BYTES, TraceError};

/// The upper three bytes of a record's first word. The lowest is the version.
const MAGIC: u32 = 0x65_61_74;
/// `blktrace -o -` writes each CPU's buffer whole, and one of 512 KiB has 11,000 events of all stages.
pub(super) const WINDOW_EVENTS: usize = 1 << 18;

// An action's categories, which are its bits from 16 up.
const WRITE: u16 = 1 << 1;
const FLUSH: u16 = 1 << 2;
const PASSTHROUGH: u16 = 1 << 9;
const NOTIFY: u16 = 1 << 10;
const DISCARD: u16 = 1 << 13;

/// The stages of a request that can stand for it, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Queued,
    Issued,
    Completed,
}

/// Ordered by time, and then by the place in the trace.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    time_ns: u64,
    file: usize,
    record_offset: u64,
    stage: Stage,
    categories: u16,
    device: u32,
    sector: u64,
    sectors: u32,
}

impl Event {
    fn op(&self) -> Option<Op> {
        let is = |category: u16| self.categories & category != 0;
        match self.sectors {
            _ if is(NOTIFY | PASSTHROUGH) => None,
            0 => is(FLUSH).then_some(Op::Flush),
            _ if is(DISCARD) => Some(Op::Unmap),
            _ if is(WRITE) => Some(Op::Write),
            _ => Some(Op::Read),
        }
    }

    fn row(&self, sector_bytes: u64) -> Option<Row<'static>> {
        let op = self.op()?;
        let disk = format!("{},{}", self.device >> 20, self.device & 0xf_ffff).into();
        // The sector of a flush means nothing, and may be all ones.
        let offset = if op == Op::Flush { 0 } else { self.sector.saturating_mul(sector_bytes) };
        Some(Row { op, disk, offset, bytes: u64::from(self.sectors).saturating_mul(sector_bytes) })
    }
}

/// A record's version, and whether it is big-endian.
fn version(record: &[u8]) -> Option<(u8, bool)> {
    let word = *record.first_chunk()?;
    [(u32::from_le_bytes(word), false), (u32::from_be_bytes(word), true)]
        .into_iter()
        .find(|&(word, _)| word >> 8 == MAGIC)
        .map(|(word, big_endian)| (word as u8, big_endian))
}

/// Whether a file starts with a record. The magic number alone would not do, because it is three letters.
pub(super) fn is_start(start: &[u8]) -> bool {
    version(start).is_some_and(|(version, _)| matches!(version, 7 | 8) || start.contains(&0))
}

/// The next event of a file that can stand for a request.
fn next_event(records: &mut Records, file: usize) -> Result<Option<Event>, TraceError> {
    let mut record = [0; 64];
    while let Some(record_offset) = records.next()? {
        records.read(&mut record[..4])?;
        let (version, big_endian) = version(&record).ok_or_else(|| {
            records.fault("blktrace's magic number is missing; the file is damaged, or in another format")
        })?;
        // Version 8 widens the action and moves it, and with it the later fields.
        let (record_bytes, action, device_offset, payload_offset) = match version {
            7 => (48, 28..32, 36, 46),
            8 => (64, 32..40, 40, 50),
            _ => return Err(records.fault(&format!("the version is {version}, but must be 7 or 8"))),
        };
        records.read(&mut record[4..record_bytes])?;
        let number = |bytes: &[u8]| {
            let push = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
            if big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) }
        };
        records.read(&mut vec![0; number(&field::<2>(&record, payload_offset)) as usize])?;
        let action = number(&record[action]);
        // Bit 8 only says that the payload starts with a cgroup.
        let stage = match action as u8 {
            1 => Stage::Queued,
            7 => Stage::Issued,
            8 => Stage::Completed,
            _ => continue,
        };
        let event = Event {
            time_ns: number(&record[8..16]),
            file,
            record_offset,
            stage,
            categories: (action >> 16) as u16,
            device: number(&field::<4>(&record, device_offset)) as u32,
            sector: number(&record[16..24]),
            sectors: (number(&record[24..28]) / SECTOR_BYTES) as u32,
        };
        if event.op().is_some() {
            return Ok(Some(event));
        }
    }
    Ok(None)
}

/// The requests of all the files of one trace.
pub(super) struct Blktrace<'a> {
    files: Vec<Records<'a>>,
    /// The files that have not ended, each after the time that it has reached.
    unread: BinaryHeap<Reverse<(u64, usize)>>,
    window: BinaryHeap<Reverse<Event>>,
    /// The best stage that was seen before the first event left the window.
    stage: Stage,
    /// The latest time that has left the window.
    reached_ns: Option<u64>,
    any_late: bool,
    sector_bytes: u64,
}

impl<'a> Blktrace<'a> {
    pub fn new(files: Vec<Records<'a>>, sector_bytes: u64) -> Self {
        let unread = (0..files.len()).map(|file| Reverse((0, file))).collect();
        let (window, stage) = (BinaryHeap::new(), Stage::Completed);
        Self { files, unread, window, stage, reached_ns: None, any_late: false, sector_bytes }
    }

    pub fn next(&mut self, requests: &mut Requests) -> Result<Option<Request>, TraceError> {
        loop {
            self.fill_window()?;
            let Some(Reverse(event)) = self.window.pop() else { return Ok(None) };
            self.any_late |= Some(event.time_ns) < self.reached_ns;
            self.reached_ns = self.reached_ns.max(Some(event.time_ns));
            let request = event.row(self.sector_bytes).map_or(Ok(None), |row| requests.accept(row));
            let blame = |fault: String| self.files[event.file].fault_at(event.record_offset, &fault);
            if let Some(request) = request.map_err(blame)? {
                return Ok(Some(request));
            }
        }
    }

    fn fill_window(&mut self) -> Result<(), TraceError> {
        while self.window.len() < WINDOW_EVENTS
            && let Some(Reverse((_, file))) = self.unread.pop()
        {
            let Some(event) = next_event(&mut self.files[file], file)? else { continue };
            self.unread.push(Reverse((event.time_ns, file)));
            if event.stage < self.stage && self.reached_ns.is_none() {
                self.stage = event.stage;
                self.window.clear();
            }
            if event.stage == self.stage {
                self.window.push(Reverse(event));
            }
        }
        Ok(())
    }

    pub fn warning(&self) -> Option<String> {
        self.any_late.then(|| {
            "some requests are too far out of order to be sorted by time, and are replayed late; \
             if the CPUs' files were joined, give them separately"
                .into()
        })
    }
}
