//! Gives named objects places on a disk. No two share a block, and one moves only when it outgrows its place.
//!
//! Laid end to end as they appear, new objects would look like one sequential stream and bypass the cache.
//! So the disk is cut into regions, and an object goes to the end of the one that its id hashes to.

use foldhash::HashMap;
use zcache_engine::{BLOCK_BYTES, MAX_DISK_BYTES};

const REGION_BITS: u32 = 12;
const REGION_BYTES: u64 = MAX_DISK_BYTES >> REGION_BITS;
/// As many as fit in a table of 2^27 entries, which takes a little over 2 GiB.
const MAX_OBJECTS: usize = 100_000_000;

/// An object's place within its region.
#[derive(Clone, Copy, Default)]
struct Extent {
    first_block: u32,
    blocks: u32,
}

pub(super) struct Objects {
    extents: HashMap<u64, Extent>,
    /// For each region.
    used_blocks: Vec<u32>,
}

impl Default for Objects {
    fn default() -> Self {
        Self { extents: HashMap::default(), used_blocks: vec![0; 1 << REGION_BITS] }
    }
}

impl Objects {
    /// The offset and the length, in bytes, of the whole blocks that hold `bytes` of an object.
    pub fn place(&mut self, id: u64, bytes: u32) -> Result<(u64, u64), String> {
        let in_bytes = |blocks: u32| u64::from(blocks) * BLOCK_BYTES as u64;
        let region = id.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - REGION_BITS);
        let blocks = bytes.div_ceil(BLOCK_BYTES as u32);
        if self.extents.len() == MAX_OBJECTS && !self.extents.contains_key(&id) {
            return Err(format!("the trace has more than {MAX_OBJECTS} objects; replay a part of it"));
        }
        let extent = self.extents.entry(id).or_default();
        if extent.blocks < blocks {
            let used_blocks = &mut self.used_blocks[region as usize];
            if in_bytes(*used_blocks + blocks) > REGION_BYTES {
                return Err("the objects do not fit on the largest disk; replay a part of the trace".into());
            }
            *extent = Extent { first_block: *used_blocks, blocks };
            *used_blocks += blocks;
        }
        Ok((region * REGION_BYTES + in_bytes(extent.first_block), in_bytes(blocks)))
    }
}
