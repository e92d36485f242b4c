//! Zone reports by NVMe passthrough, for namespaces on which SPDK's own zone report does not work.
//!
//! The NVMe bdev always asks for a report of the controller's maximum transfer size. Linux's NVMe/TCP target
//! states no limit, so it asks for 4 GiB, and the command never completes.

use crate::operation::Verb;
use crate::{DmaMemory, IoError, Opener, Zone, ZoneState, Zoning};

const REPORT_BYTES: usize = 32 << 10;
/// The size of a report's header, and of each descriptor after it.
const ENTRY_BYTES: usize = 64;
const ZONE_MANAGEMENT_RECEIVE: u32 = 0x7A;
/// Makes the header count only the zones in this report.
const PARTIAL_REPORT: u32 = 1 << 16;

/// An NVMe submission queue entry.
#[repr(C, align(8))]
pub(crate) struct ReportCommand([u32; 16]);

impl ReportCommand {
    /// Asks for `bytes` of a report that starts at the zone of `block`. SPDK adds the namespace.
    pub(crate) fn new(block: u64, bytes: u64) -> Self {
        let mut words = [0; 16];
        words[0] = ZONE_MANAGEMENT_RECEIVE;
        let last_word = (bytes / 4 - 1) as u32;
        words[10..14].copy_from_slice(&[block as u32, (block >> 32) as u32, last_word, PARTIAL_REPORT]);
        Self(words)
    }
}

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
    pub(crate) async fn report_nvme_zones(&self, zoning: Zoning) -> Result<Vec<Zone>, IoError> {
        let channel = self.channel::<DmaMemory>().ok_or(IoError::Failed)?;
        let mut zones = Vec::new();
        while (zones.len() as u64) < zoning.zones {
            let (known, report) = (zones.len(), DmaMemory::zeroed(REPORT_BYTES).ok_or(IoError::Failed)?);
            let offset = known as u64 * zoning.zone_bytes;
            let (report, result) =
                channel.on_memory(Verb::ReportNvmeZones, offset, report, 0..REPORT_BYTES).await;
            result?;
            zones.extend(zones_of(&report, 1 << channel.0.block_shift).take(zoning.zones as usize - known));
            if zones.len() == known {
                return Err(IoError::Failed);
            }
        }
        Ok(zones)
    }
}
