//! Counts the distinct blocks that reads and writes touch, in a sparse bitmap: about one bit for each block
//! where blocks are adjacent.

use foldhash::HashMap;
use zcache_engine::{BLOCK_BYTES, Key};

use crate::trace::{Op, Request};

/// Collects requests, and tells how much data they touch.
#[derive(Default)]
pub struct Footprint(HashMap<u64, u64>);

impl Footprint {
    /// The size of the distinct blocks.
    pub fn bytes(&self) -> u64 {
        self.0.values().map(|bits| u64::from(bits.count_ones())).sum::<u64>() * BLOCK_BYTES as u64
    }
}

impl FromIterator<Request> for Footprint {
    fn from_iter<I: IntoIterator<Item = Request>>(requests: I) -> Self {
        let mut footprint = Self::default();
        for request in requests.into_iter().filter(|request| matches!(request.op, Op::Read | Op::Write)) {
            for key in request.blocks().map(|block| Key::new(request.volume, block).bits()) {
                *footprint.0.entry(key / 64).or_default() |= 1 << (key % 64);
            }
        }
        footprint
    }
}
