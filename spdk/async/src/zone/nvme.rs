//! Zone reports by NVMe passthrough, for namespaces on which SPDK's own zone report does not work.
//!
//! The NVMe bdev always asks for a report of the controller's maximum transfer size. Linux's NVMe/TCP target
//! states no limit, so it asks for 4 GiB, and the command never completes.

use super::{Zone, ZoneState};
use crate::channel::{NvmeCommand, Verb};
use crate::{DmaMemory, IoError, Opener, Zoning};

const ZONE_MANAGEMENT_RECEIVE: u8 = 0x7a;
/// Makes the header count only the zones in this report.
const PARTIAL_REPORT: u32 = 1 << 16;
const REPORT_BYTES: usize = 32 << 10;
/// The size of a report's header, and of each descriptor after it.
const ENTRY_BYTES: usize = 64;

fn zones_of(report: &[u8], block_bytes: u64) -> impl Iterator<Item = Zone> {
    let field = |entry: &[u8], at: usize| u64::from_le_bytes(std::array::from_fn(|byte| entry[at + byte]));
    let count = usize::try_from(field(report, 0)).unwrap_or(usize::MAX);
    report.chunks_exact(ENTRY_BYTES).skip(1).take(count).map(move |entry| {
        let (capacity, start, write_pointer) = (field(entry, 8), field(entry, 16), field(entry, 24));
        Zone {
            capacity_bytes: capacity.saturating_mul(block_bytes),
            written_bytes: write_pointer.saturating_sub(start).min(capacity).saturating_mul(block_bytes),
            state: match entry[1] >> 4 {
                0x1 => ZoneState::Empty,
                0x2..=0x4 => ZoneState::Active,
                0xD => ZoneState::ReadOnly,
                0xE => ZoneState::Full,
                _ => ZoneState::Offline,
            },
        }
    })
}

impl Opener {
    pub(super) async fn report_nvme_zones(&self, zoning: Zoning) -> Result<Vec<Zone>, IoError> {
        let channel = self.channel::<DmaMemory>().ok_or(IoError::Failed)?;
        let mut zones = Vec::new();
        while (zones.len() as u64) < zoning.zones {
            let (known, report) = (zones.len(), DmaMemory::zeroed(REPORT_BYTES).ok_or(IoError::Failed)?);
            let block = (known as u64 * zoning.zone_bytes) >> channel.0.block_shift;
            let arguments = [block as u32, (block >> 32) as u32, REPORT_BYTES as u32 / 4 - 1, PARTIAL_REPORT];
            let command = NvmeCommand::new(ZONE_MANAGEMENT_RECEIVE, 0, &arguments);
            let (report, result) = channel.pass_through(Verb::NvmeIo, command, report, 0..REPORT_BYTES).await;
            result?;
            zones.extend(zones_of(&report, 1 << channel.0.block_shift).take(zoning.zones as usize - known));
            if zones.len() == known {
                return Err(IoError::Failed);
            }
        }
        Ok(zones)
    }
}
