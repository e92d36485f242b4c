//! Recognises the members of LVM volume groups and of MD arrays, which udev activates when they appear.

use std::ops::Range;

use super::number;
use super::partition_table::HEAD_BYTES;

const MD_MAGIC: u64 = 0xa92b_4efc;
const OLD_MD_BYTES: u64 = 64 << 10;

/// Where [`owner_of`] must look in a device or a partition: at its start, and at the places near its end that MD's
/// formats 1.0 and 0.90 use.
pub(crate) fn places_in(part: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
    let (start, bytes) = (part.start, part.end - part.start);
    let places =
        [0, bytes.saturating_sub(8192) & !4095, (bytes & !(OLD_MD_BYTES - 1)).saturating_sub(OLD_MD_BYTES)];
    places.into_iter().filter(move |_| bytes >= 2 * OLD_MD_BYTES).map(move |at| start + at)
}

pub(crate) fn owner_of(head: &[u8; HEAD_BYTES]) -> Option<&'static str> {
    if head
        .chunks(512)
        .take(4)
        .any(|sector| sector.starts_with(b"LABELONE") && sector[24..].starts_with(b"LVM2"))
    {
        return Some("LVM");
    }
    [0, 4096].into_iter().any(|at| number::<4>(head, at) == MD_MAGIC).then_some("MD")
}
