//! Which block leaves a full write buffer. A policy runs on one thread, off the I/O path.

mod bs_clock;
mod cflru;
mod clock;
mod lru;
mod recency;
mod spatial_clock;
#[cfg(test)]
mod tests;
mod two_wpr;

use std::ops::Range;

use crate::basics::options::{BufferPolicyKind, VolumeOptions};

/// Orders the blocks of a write buffer, named by their numbers on the disk.
///
/// The caller reports what happens to them, perhaps late, and may leave out hits when it is busy. So a policy
/// must ignore events for a block that it does not hold. Each call must take amortised logarithmic time.
pub trait BufferPolicy {
    /// A block entered the buffer, or is to stay after it was named as a victim.
    fn insert(&mut self, block: u64, dirty: bool);

    /// A buffered block was read, or written and so made dirty.
    fn hit(&mut self, block: u64, write: bool);

    /// A block was written out, and stays.
    fn cleaned(&mut self, block: u64);

    /// A block left the buffer without being a victim.
    fn remove(&mut self, block: u64);

    /// Names the blocks to write out together. The first leaves the buffer; the rest stay, clean.
    fn victim(&mut self) -> Option<Range<u64>>;
}

/// The policy that `options` name, for a buffer of `blocks` blocks.
pub fn buffer_policy(options: &VolumeOptions, blocks: usize) -> Box<dyn BufferPolicy> {
    match options.write_buffer_policy {
        BufferPolicyKind::BsClock => Box::<bs_clock::BsClock>::default(),
        BufferPolicyKind::SpatialClock => Box::<spatial_clock::SpatialClock>::default(),
        BufferPolicyKind::TwoWpr => Box::new(two_wpr::TwoWpr::new(blocks, options.write_buffer_equation)),
        BufferPolicyKind::Cflru => Box::new(cflru::Cflru::new(blocks)),
        BufferPolicyKind::Lru => Box::<lru::Lru>::default(),
    }
}

fn alone(block: u64) -> Range<u64> {
    block..block + 1
}
