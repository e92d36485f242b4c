//! What other programs have left at the start of a disk.

pub(crate) mod bcache;
pub(crate) mod members;
pub(crate) mod partition_table;

/// The little-endian number in `bytes` at `at`.
fn number<const BYTES: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes[at..at + BYTES].iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
