//! The rules that a request must keep, whatever state its zone is in.

use super::request::{Operation, Request};
use super::shape::Shape;

/// The rule that `request` breaks, if any.
pub(super) fn broken_rule(
    shape: &Shape,
    request: Request,
    mut in_flight: impl Iterator<Item = Request>,
) -> Option<&'static str> {
    use Operation::{Append, Finish, Flush, Read, Reset, Unmap, Write, WriteZeroes};
    let Request { operation, offset, bytes } = request;
    let block_bytes = u64::from(shape.block_bytes);
    let is_zone_command = |operation| matches!(operation, Append | Reset | Finish);
    let rule = match (operation, shape.zoning) {
        (Flush, _) => return None,
        _ if offset % block_bytes != 0 || bytes % block_bytes != 0 => "it is not aligned to the block size",
        _ if offset >= shape.size_bytes || bytes > shape.size_bytes - offset => "it passes the drive's end",
        (Read | Write | Append | Unmap | WriteZeroes, _) if bytes == 0 => "it is empty",
        (Write | Append, _) if shape.max_write_bytes.is_some_and(|most| bytes > most) => "it is too long",
        (Unmap, _) if !shape.can_unmap => "the drive cannot unmap",
        (_, None) if is_zone_command(operation) => "the drive has no zones",
        (_, None) => return None,
        (Write | Unmap | WriteZeroes, Some(_)) => "the drive is zoned",
        (Read, Some(zoning)) if offset % zoning.zone_bytes + bytes > zoning.capacity_bytes => {
            "it passes the zone's capacity"
        }
        (Read, Some(_)) => return None,
        (_, Some(zoning)) if offset % zoning.zone_bytes != 0 => "it is not at the start of a zone",
        _ if in_flight.any(|other| {
            other.offset == offset
                && is_zone_command(other.operation)
                && (other.operation, operation) != (Append, Append)
        }) =>
        {
            "it races with another change of its zone"
        }
        _ => return None,
    };
    Some(rule)
}
