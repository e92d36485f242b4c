//! Random machines and settings.
//!
//! Most have tiny zones, so that a short run evicts zones and wraps the journal. Some have zones that are
//! long enough to need a summary of several blocks, and to reach the limit on how far a load searches a zone
//! for records. Some have a disk that is large enough for distant blocks to share a claim bit.

use fastrand::Rng;
use strum::VariantArray;
use zcache_engine::first_block_sharing_a_claim;
use zcache_engine::{AdmissionKind, CacheOptions, EvictionKind, Extent, PlacementKind};

use super::rig::Rig;
use crate::device::{Latency, Schedule, Shape};

const BLOCK: u64 = 4096;
/// One machine in this many has long zones, and one disk in this many two distant regions.
const LARGE_ODDS: u8 = 40;
const DISTANT_ODDS: u8 = 24;

/// The drives of one history.
pub(super) struct Machine {
    pub rig: Rig,
    /// The parts of each disk that hosts use.
    pub regions: Vec<Vec<Extent>>,
    pub has_long_zones: bool,
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(super) fn random_flash(rng: &mut Rng, has_long_zones: bool) -> Shape {
    let (zones, capacity_blocks) = match has_long_zones {
        // Capacities near those at which a summary needs another block, and beyond the distance that a load
        // searches for records.
        true => (pick(rng, &[16, 17]), pick(rng, &[340, 341, 343, 681, 1100, 1500, 2801])),
        false => (pick(rng, &[16, 16, 17, 20, 24, 40]), pick(rng, &[16, 16, 16, 17, 25, 32, 64])),
    };
    let capacity_bytes = capacity_blocks * BLOCK;
    let mut shape = match rng.u8(..8) {
        0 | 1 => Shape::emulated_zones(zones, capacity_bytes),
        2 | 3 => {
            Shape { can_unmap: rng.bool(), ..Shape::ssd(zones * capacity_bytes + pick(rng, &[0, BLOCK])) }
        }
        _ => Shape::zns(zones, capacity_bytes)
            .with_active_zones(pick(rng, &[Some(3), Some(4), Some(6), Some(14), None])),
    };
    shape.block_bytes = pick(rng, &[512, 4096]);
    shape.keeps_old_bytes = rng.bool();
    shape.max_write_bytes =
        pick(rng, &[None, None, Some(8 << 10), Some(16 << 10), Some(32 << 10), Some(128 << 10)]);
    shape.latency.mean_ns = pick(rng, &[5_000, 40_000, 40_000, 1_000_000, 20_000_000]);
    shape
}

fn disk(rng: &mut Rng, has_long_zones: bool) -> (Shape, Vec<Extent>) {
    let block_bytes = if has_long_zones { 4096 } else { pick(rng, &[512, 4096, 4096]) };
    let tail_bytes = if block_bytes == 512 { rng.u64(..8) * 512 } else { 0 };
    let blocks =
        if has_long_zones { pick(rng, &[700, 2500]) } else { pick(rng, &[6, 24, 24, 64, 64, 150, 400]) };
    let mut regions = Vec::new();
    if rng.u8(..DISTANT_ODDS) == 0 {
        regions.push(Extent { offset: 0, bytes: blocks * BLOCK });
    }
    let offset = if regions.is_empty() { 0 } else { first_block_sharing_a_claim() * BLOCK };
    regions.push(Extent { offset, bytes: blocks * BLOCK + tail_bytes });
    let shape = Shape {
        can_flush: rng.u8(..8) != 0,
        latency: Latency {
            mean_ns: pick(rng, &[10_000, 200_000, 1_000_000, 8_000_000, 100_000_000]),
            write_kib_ns: 0,
        },
        ..Shape::disk(block_bytes, offset + blocks * BLOCK + tail_bytes)
    };
    (shape, regions)
}

pub(super) fn random_machine(rng: &mut Rng) -> Machine {
    let has_long_zones = rng.u8(..LARGE_ODDS) == 0;
    let disks = if has_long_zones { 1 } else { pick(rng, &[1, 1, 2, 3]) };
    let (disks, regions): (Vec<_>, _) = (0..disks).map(|_| disk(rng, has_long_zones)).unzip();
    let mut rig = Rig::new(rng.u64(..), random_flash(rng, has_long_zones), disks);
    rig.has_stamps = rng.bool();
    Machine { rig, regions, has_long_zones }
}

/// Changes what may differ from one start to the next.
pub(super) fn vary_settings(rig: &mut Rig, rng: &mut Rng) {
    rig.cores = if rng.u8(..64) == 0 { 16 } else { pick(rng, &[1, 2, 2, 3]) };
    rig.schedule = if rng.u8(..8) == 0 { Schedule::Orderly } else { Schedule::Hostile };
    rig.halvings.index = pick(rng, &[0, 0, 0, 0, 1, 2, 3, 3]);
    rig.halvings.cleaner_batch = pick(rng, &[0, 9, 12]);
    rig.halvings.checkpoint_step = rig.halvings.cleaner_batch.saturating_sub(2);
    rig.options = CacheOptions {
        placement: pick(rng, PlacementKind::VARIANTS),
        chunk_kib: 16,
        sampler_kib: 1,
        write_buffer_halvings: 6,

        eviction: pick(rng, EvictionKind::VARIANTS),
        admission: if rng.u8(..8) == 0 { AdmissionKind::Frequent } else { AdmissionKind::All },
        ..CacheOptions::default()
    };
}
