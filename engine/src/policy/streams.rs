//! Detects sequential streams, in constant time for each request.

use std::cell::Cell;

use crate::device::platform::Extent;

const SLOT_BITS: u32 = 7;
/// The unrelated requests that must collide with a stream's slot before it is forgotten.
const STREAM_LIVES: u8 = 8;

#[derive(Clone, Copy, Default)]
struct Stream {
    next_offset: u64,
    bytes: u64,
    lives: u8,
}

/// Recent requests, each in the slot of the offset at which it ended.
pub(crate) struct Streams(Box<[Cell<Stream>; 1 << SLOT_BITS]>);

impl Streams {
    pub fn new() -> Self {
        Self(Box::new(std::array::from_fn(|_| Cell::default())))
    }

    #[inline]
    fn slot(&self, offset: u64) -> &Cell<Stream> {
        &self.0[(offset.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS)) as usize]
    }

    /// Notes a request, and returns the length of its stream in bytes, the request included.
    #[inline]
    pub fn extend(&self, request: Extent) -> u64 {
        let before = self.slot(request.offset);
        let earlier_bytes = if before.get().next_offset == request.offset { before.take().bytes } else { 0 };
        let (next_offset, bytes) = (request.offset + request.bytes, earlier_bytes + request.bytes);
        self.slot(next_offset).update(|rival| match (earlier_bytes, rival.lives) {
            (0, 1..) => Stream { lives: rival.lives - 1, ..rival },
            (0, 0) => Stream { next_offset, bytes, lives: 0 },
            _ => Stream { next_offset, bytes, lives: STREAM_LIVES },
        });
        bytes
    }

    /// Ends the stream that has got to `next_offset`.
    pub fn forget(&self, next_offset: u64) {
        if self.slot(next_offset).get().next_offset == next_offset {
            self.slot(next_offset).take();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_outlives_random_requests_between_its_own() {
        let (streams, mut random) = (Streams::new(), fastrand::Rng::with_seed(3));
        let extend = |block: u64| streams.extend(Extent { offset: block * 4096, bytes: 4096 }) / 4096;
        assert_eq!([extend(0), extend(1)], [1, 2]);
        for block in 2..2000 {
            (0..50).for_each(|_| assert_eq!(extend(random.u64(1 << 20..1 << 36)), 1));
            assert_eq!(extend(block), block + 1);
        }
    }
}
