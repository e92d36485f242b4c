//! Zone reports.

mod nvme;

use std::cell::UnsafeCell;

use spdk_sys as sys;

use crate::channel::Verb;
use crate::{IoError, Memory, Opener, Zoning};

const ZONES_PER_REPORT: u64 = 1024;

/// The state of a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneState {
    /// Nothing is written.
    Empty,
    /// Open or closed.
    Active,
    /// It takes no more writes.
    Full,
    /// It can only be read.
    ReadOnly,
    /// It cannot be used.
    Offline,
    /// It has no write pointer.
    Conventional,
}

/// One zone, as its device reports it.
#[derive(Clone, Copy, Debug)]
pub struct Zone {
    /// How much of it can be written.
    pub capacity_bytes: u64,
    /// The write pointer of an active zone, from the zone's start.
    pub written_bytes: u64,
    /// Its state.
    pub state: ZoneState,
}

struct Report(Vec<UnsafeCell<sys::spdk_bdev_zone_info>>);

// SAFETY: the vector owns its elements, which are plain integers and never move.
unsafe impl Memory for Report {
    fn region(&self) -> *mut [u8] {
        std::ptr::slice_from_raw_parts_mut(
            UnsafeCell::raw_get(self.0.as_ptr()).cast(),
            size_of_val(&self.0[..]),
        )
    }
}

impl Zone {
    fn of(info: &sys::spdk_bdev_zone_info, block_bytes: u64) -> Self {
        let state = match info.state {
            _ if info.type_ == sys::SPDK_BDEV_ZONE_TYPE_CNV => ZoneState::Conventional,
            sys::SPDK_BDEV_ZONE_STATE_EMPTY => ZoneState::Empty,
            sys::SPDK_BDEV_ZONE_STATE_IMP_OPEN
            | sys::SPDK_BDEV_ZONE_STATE_EXP_OPEN
            | sys::SPDK_BDEV_ZONE_STATE_CLOSED => ZoneState::Active,
            sys::SPDK_BDEV_ZONE_STATE_FULL => ZoneState::Full,
            sys::SPDK_BDEV_ZONE_STATE_READ_ONLY => ZoneState::ReadOnly,
            _ => ZoneState::Offline,
        };
        let written_blocks = info.write_pointer.saturating_sub(info.zone_id).min(info.capacity);
        Self {
            capacity_bytes: info.capacity.saturating_mul(block_bytes),
            written_bytes: written_blocks.saturating_mul(block_bytes),
            state,
        }
    }
}

impl Opener {
    /// Every zone of a bdev with this `zoning`, in address order.
    pub async fn report_zones(&self, zoning: Zoning) -> Result<Vec<Zone>, IoError> {
        if zoning.reports_by_passthru {
            return self.report_nvme_zones(zoning).await;
        }
        let channel = self.channel::<Report>().ok_or(IoError::Failed)?;
        let mut zones = Vec::new();
        for first in (0..zoning.zones).step_by(ZONES_PER_REPORT as usize) {
            let count = ZONES_PER_REPORT.min(zoning.zones - first);
            let report = Report((0..count).map(|_| UnsafeCell::default()).collect());
            let whole = 0..report.region().len();
            let (report, result) =
                channel.on_memory(Verb::ReportZones, first * zoning.zone_bytes, report, whole).await;
            result?;
            let block_bytes = 1 << channel.0.block_shift;
            zones.extend(report.0.into_iter().map(|info| Zone::of(&info.into_inner(), block_bytes)));
        }
        Ok(zones)
    }
}
