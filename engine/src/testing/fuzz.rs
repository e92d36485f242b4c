//! The entry point for fuzzing the format's readers.

use crate::basics::address::BLOCK_BYTES;
use crate::device::format::frame::Frame;
use crate::device::format::head::Head;
use crate::device::format::record::Header;
use crate::device::format::{Salt, forge, summary};

/// Gives `bytes` to every reader: as they are, and behind each magic number with a right checksum.
/// Returns how many readers accepted them.
pub fn read_everything(bytes: &[u8]) -> usize {
    let salt = Salt::journal(0, 0);
    let mut raw = bytes[..bytes.len().min(BLOCK_BYTES)].to_vec();
    raw.resize(BLOCK_BYTES, 0);
    let blocks = forge(bytes, salt).chain([raw, bytes.to_vec()]);
    let accepted = blocks.flat_map(|block| {
        [
            Head::decode(&block).is_some(),
            Header::decode(&block, salt).is_some_and(|header| header.listings().count() == header.len()),
            summary::decode(&block, salt, 0, &mut [None; summary::SLOTS_PER_BLOCK]),
            Frame::decode(&block, salt).and_then(Frame::facts).is_some(),
        ]
    });
    accepted.filter(|&accepted| accepted).count()
}
