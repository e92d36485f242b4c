//! The NVMe command that asks for a zone report.

const ZONE_MANAGEMENT_RECEIVE: u32 = 0x7A;
/// Makes the header count only the zones in this report.
const PARTIAL_REPORT: u32 = 1 << 16;

/// An NVMe submission queue entry.
#[repr(C, align(8))]
pub(super) struct ReportCommand([u32; 16]);

impl ReportCommand {
    /// Asks for `bytes` of a report that starts at the zone of `block`. SPDK adds the namespace.
    pub(super) fn new(block: u64, bytes: u64) -> Self {
        let mut words = [0; 16];
        words[0] = ZONE_MANAGEMENT_RECEIVE;
        let last_word = (bytes / 4 - 1) as u32;
        words[10..14].copy_from_slice(&[block as u32, (block >> 32) as u32, last_word, PARTIAL_REPORT]);
        Self(words)
    }
}
