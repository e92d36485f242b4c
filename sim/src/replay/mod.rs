//! The trace simulator: replays requests through the real engine and through reference caches.
//!
//! The requests are read once, whatever the number of cases, and the result does not depend on the
//! number of threads.

mod arc;
mod bcache;
mod belady;
mod blocks;
pub mod budget;
mod buffer;
mod costs;
mod engine;
mod fast;
mod footprint;
mod instant;
mod lru;
mod runner;
mod s3_fifo;
mod seek;
#[doc(hidden)]
pub mod sizing;
pub mod ssd;
#[cfg(test)]
mod tests;
mod timestamp_cost;

use serde::Serialize;
use strum::{Display, EnumString, VariantArray, VariantNames};
use zcache_engine::{BLOCK_BYTES, CacheOptions, VolumeOptions};

use crate::trace::Request;
use blocks::WriteThrough;
pub use buffer::BufferOutcome;
pub use costs::{DiskCosts, Setup, deal};
pub use footprint::Footprint;
pub use runner::{Limits, Measured, run, run_on, run_with};

/// A cache to compare zcache with. All are write-through, and cache sequential streams too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum Baseline {
    /// Evicts the least recently used block, on a flash without overheads.
    Lru,
    /// Evicts the block whose next read is furthest away. It keeps the whole trace in memory.
    Belady,
    /// Evicts the least recently used bucket of 1 MiB, on an SSD that collects garbage.
    Bcache,
    /// Evicts the least recently used 256 KiB, on an SSD with the FAST translation layer.
    Fast,
    /// Evicts the block with the least timestamp times cost.
    TimestampCost,
    /// Evicts single blocks by adaptive replacement, on a flash without overheads.
    Arc,
    /// Evicts single blocks by S3-FIFO, on a flash without overheads.
    #[strum(serialize = "s3-fifo")]
    S3Fifo,
}

/// What is simulated.
#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    /// The engine, with these settings.
    Zcache(CacheOptions, VolumeOptions),
    /// A reference cache.
    Baseline(Baseline),
    /// A write buffer's policy as its paper tests it: on a buffer that also loads the pages that are
    /// read, with no cache behind it.
    BufferAlone(VolumeOptions),
}

/// The size of a cache device. A baseline gets all of its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flash {
    /// Its zones.
    pub zones: u64,
    /// The capacity of each.
    pub zone_blocks: u64,
}

impl Flash {
    /// At most `bytes`, in `zones` equal zones.
    pub fn split(bytes: u64, zones: u64) -> Self {
        Self { zones, zone_blocks: bytes / BLOCK_BYTES as u64 / zones }
    }

    /// Its raw capacity.
    pub fn blocks(self) -> u64 {
        self.zones * self.zone_blocks
    }

    /// Its raw capacity.
    pub fn bytes(self) -> u64 {
        self.blocks() * BLOCK_BYTES as u64
    }
}

/// One cache to replay the requests through.
#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    /// What it runs.
    pub subject: Subject,
    /// What it runs on.
    pub flash: Flash,
}

/// What a cache did, from its cold start on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    /// Blocks that reads touched.
    pub read_blocks: u64,
    /// Those of them that the cache served.
    pub read_hit_blocks: u64,
    /// All bytes written to the flash's medium, with metadata and garbage collection.
    pub flash_write_bytes: u64,
    /// Those of them that were newly cached blocks.
    pub flash_payload_bytes: u64,
    /// Bytes read from the disks.
    pub backing_read_bytes: u64,
    /// Bytes written to the disks.
    pub backing_write_bytes: u64,
    /// The blocks that reads missed, each times the cost of its disk.
    pub missed_cost: f64,
    /// The time that hard disks would have worked.
    pub disk_busy_ns: u64,
    /// The part of that which was for hosts' requests, and not for prefetch or cleaning.
    pub disk_demand_ns: u64,
    /// Blocks that were prefetched.
    pub prefetched_blocks: u64,
    /// Those of them that a read then found.
    pub prefetch_used_blocks: u64,
    /// What the write buffers did.
    pub buffer: BufferOutcome,
}

impl Outcome {
    /// The share of read blocks that hit; `None` without reads.
    pub fn hit_ratio(&self) -> Option<f64> {
        (self.read_blocks > 0).then(|| self.read_hit_blocks as f64 / self.read_blocks as f64)
    }

    /// Bytes written to the flash for each byte cached; `None` if nothing was cached.
    pub fn write_amplification(&self) -> Option<f64> {
        (self.flash_payload_bytes > 0)
            .then(|| self.flash_write_bytes as f64 / self.flash_payload_bytes as f64)
    }
}

/// Why a case cannot be simulated.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a cache of {} in {} zones cannot be simulated: {cause}", crate::size::format(flash.bytes()), flash.zones)]
pub struct ReplayError {
    /// The case's device.
    pub flash: Flash,
    /// What went wrong.
    pub cause: String,
}

/// A simulated cache. Errors are the `cause` of a [`ReplayError`].
trait Model {
    fn apply(&mut self, request: Request) -> Result<(), String>;

    /// Hints that `request` comes soon.
    fn prefetch(&self, _request: Request) {}

    /// What it did so far.
    fn outcome(&self) -> Outcome;

    /// Writes out what it holds back, after the last request.
    fn finish(&mut self) -> Result<(), String> {
        Ok(())
    }
}

fn model(case: &Case, setup: &Setup, memory_bytes: u64) -> Result<Box<dyn Model>, String> {
    let (blocks, costs) = (case.flash.blocks(), &setup.costs);
    Ok(match &case.subject {
        Subject::Zcache(cache, volume) => {
            Box::new(engine::Engine::open(case.flash, cache, volume, setup, memory_bytes)?)
        }
        Subject::BufferAlone(volume) => Box::new(buffer::BufferAlone::new(volume)),
        Subject::Baseline(Baseline::Lru) => Box::new(WriteThrough::new(lru::Lru::new(blocks), costs)),
        Subject::Baseline(Baseline::Arc) => Box::new(WriteThrough::new(arc::Arc::new(blocks), costs)),
        Subject::Baseline(Baseline::S3Fifo) => {
            Box::new(WriteThrough::new(s3_fifo::S3Fifo::new(blocks), costs))
        }
        Subject::Baseline(Baseline::Belady) => Box::new(belady::Belady::new(blocks, costs, memory_bytes)),
        Subject::Baseline(Baseline::Bcache) => {
            bcache::check_size(blocks, memory_bytes)?;
            Box::new(WriteThrough::new(bcache::Bcache::new(blocks, ssd::PageMapped::new(blocks)), costs))
        }
        Subject::Baseline(Baseline::Fast) => {
            Box::new(WriteThrough::new(fast::Hybrid::new(blocks, memory_bytes)?, costs))
        }
        Subject::Baseline(Baseline::TimestampCost) => {
            Box::new(WriteThrough::new(timestamp_cost::TimestampCost::new(blocks, costs.clone()), costs))
        }
    })
}
