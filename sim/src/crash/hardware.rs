//! Random machines and settings.
//!
//! Most have tiny zones, so that a short run evicts zones and wraps the journal. Some have zones that are
//! long enough to need a summary of several blocks, and to reach the limit on how far a load searches a zone
//! for records. Some have so many tiny zones that data is striped over them. Some have a disk that is large
//! enough for distant blocks to share a claim bit.

use fastrand::Rng;
use strum::VariantArray;
use zcache_engine::first_block_sharing_a_claim;
use zcache_engine::{AdmissionKind, CacheOptions, EvictionKind, Extent, PlacementKind, ReclaimUnits};

use super::rig::Rig;
use crate::device::{Latency, Schedule, Shape};

const BLOCK: u64 = 4096;
/// One machine in this many has long zones, and another has stripes.
const LARGE_ODDS: u8 = 40;
/// One disk in this many has two distant regions.
const DISTANT_ODDS: u8 = 24;

/// The size and number of a flash's zones. Unless they are few and tiny, it takes a large disk to fill them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Zones {
    Tiny,
    Long,
    Striped,
}

/// The drives of one history.
pub(super) struct Machine {
    pub rig: Rig,
    /// The parts of each disk that hosts use.
    pub regions: Vec<Vec<Extent>>,
    pub zones: Zones,
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(super) fn random_flash(rng: &mut Rng, kind: Zones) -> Shape {
    let (zones, capacity_blocks) = match kind {
        Zones::Tiny => (pick(rng, &[16, 16, 17, 20, 24, 40]), pick(rng, &[16, 16, 16, 17, 25, 32, 64])),
        // Capacities near those at which a summary needs another block, and beyond the distance that a load
        // searches for records.
        Zones::Long => (pick(rng, &[16, 17]), pick(rng, &[340, 341, 343, 681, 1100, 1500, 2801])),
        // With the larger counts, compaction can have stripes too.
        Zones::Striped => (pick(rng, &[140, 230, 230, 340]), pick(rng, &[16, 16, 17])),
    };
    let capacity_bytes = capacity_blocks * BLOCK;
    let mut shape = match rng.u8(..8) {
        _ if kind == Zones::Striped => Shape::zns(zones, capacity_bytes).with_active_zones(Some(64)),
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

fn disk(rng: &mut Rng, zones: Zones) -> (Shape, Vec<Extent>) {
    let block_bytes = if zones == Zones::Tiny { pick(rng, &[512, 4096, 4096]) } else { 4096 };
    let tail_bytes = if block_bytes == 512 { rng.u64(..8) * 512 } else { 0 };
    let blocks = match zones {
        Zones::Tiny => pick(rng, &[6, 24, 24, 64, 64, 150, 400]),
        Zones::Long | Zones::Striped => pick(rng, &[700, 2500]),
    };
    let mut regions = Vec::new();
    if rng.u8(..DISTANT_ODDS) == 0 {
        regions.push(Extent { offset: 0, bytes: blocks * BLOCK });
    }
    let offset = if regions.is_empty() { 0 } else { first_block_sharing_a_claim() * BLOCK };
    regions.push(Extent { offset, bytes: blocks * BLOCK + tail_bytes });
    let shape = Shape {
        can_flush: rng.u8(..8) != 0,
        can_unmap: rng.bool(),
        latency: Latency {
            mean_ns: pick(rng, &[10_000, 200_000, 1_000_000, 8_000_000, 100_000_000]),
            write_kib_ns: 0,
        },
        ..Shape::disk(block_bytes, offset + blocks * BLOCK + tail_bytes)
    };
    (shape, regions)
}

pub(super) fn random_machine(rng: &mut Rng) -> Machine {
    let zones = match rng.u8(..LARGE_ODDS) {
        0 => Zones::Long,
        1 => Zones::Striped,
        _ => Zones::Tiny,
    };
    let disks = if zones == Zones::Tiny { pick(rng, &[1, 1, 2, 3]) } else { 1 };
    let (disks, regions): (Vec<_>, _) = (0..disks).map(|_| disk(rng, zones)).unzip();
    let mut rig = Rig::new(rng.u64(..), random_flash(rng, zones), disks);
    rig.has_stamps = rng.bool();
    if rig.flash.lock().shape().zoning.is_none() && rng.bool() {
        let units = ReclaimUnits::new(pick(rng, &[64 << 10, 64 << 10, 128 << 10]), pick(rng, &[2, 4, 8]));
        rig.flash.lock().model_firmware(units);
    }
    Machine { rig, regions, zones }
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
