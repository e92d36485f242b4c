//! Turns the rows of any format into requests: aligns them, checks their limits and numbers their disks.

use zcache_engine::{MAX_DISK_BYTES, MAX_VOLUMES, VolumeId};

use super::row::Row;
use super::{MAX_REQUEST_BYTES, Op, Request, SECTOR_BYTES, TraceError};

pub(super) struct Requests {
    wanted_disk: Option<String>,
    disks: Vec<String>,
    other_disk: Option<String>,
}

impl Requests {
    pub fn new(wanted_disk: Option<String>) -> Self {
        Self { wanted_disk, disks: Vec::new(), other_disk: None }
    }

    /// Refuses a trace that has ended without a request.
    pub fn finish(&mut self) -> Result<(), TraceError> {
        if !self.disks.is_empty() {
            return Ok(());
        }
        let disks = self.wanted_disk.take().zip(self.other_disk.take());
        Err(disks.map_or(TraceError::Empty, |(wanted, example)| TraceError::NoSuchDisk { wanted, example }))
    }

    /// The row's request, unless it is empty or for a disk that is not wanted.
    pub fn accept(&mut self, row: Row) -> Result<Option<Request>, String> {
        let offset = row.offset - row.offset % SECTOR_BYTES;
        let reach = row.bytes.saturating_add(row.offset - offset);
        let bytes = reach.checked_next_multiple_of(SECTOR_BYTES).unwrap_or(u64::MAX);
        if bytes > MAX_REQUEST_BYTES {
            return Err(format!("the request has {bytes} bytes in whole sectors, but the limit is 4 GiB"));
        }
        if offset > MAX_DISK_BYTES - bytes {
            return Err("the request ends beyond 256 TiB, the largest disk".into());
        }
        if row.bytes == 0 && row.op != Op::Flush {
            return Ok(None);
        }
        if self.wanted_disk.as_ref().is_some_and(|wanted| !wanted.eq_ignore_ascii_case(&row.disk)) {
            self.other_disk.get_or_insert_with(|| row.disk.into_owned());
            return Ok(None);
        }
        let volume = self.disks.iter().position(|disk| *disk == row.disk).unwrap_or(self.disks.len());
        if volume == MAX_VOLUMES {
            return Err(format!(
                "disk {:?} is one more than the {MAX_VOLUMES} of a cache; pick one with --disk",
                row.disk
            ));
        }
        if volume == self.disks.len() {
            self.disks.push(row.disk.into_owned());
        }
        Ok(Some(Request { op: row.op, volume: VolumeId(volume as u8), offset, bytes }))
    }
}
