//! Random machines and settings. Zones are small, so that a short run evicts and wraps the journal.

use fastrand::Rng;
use strum::VariantArray;
use zcache_engine::{AdmissionKind, CacheOptions, EvictionKind, PlacementKind};

use super::rig::Rig;
use crate::device::{Latency, Schedule, Shape};

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn flash(rng: &mut Rng) -> Shape {
    let zones = pick(rng, &[16, 16, 17, 20, 24, 40]);
    let capacity_bytes = pick(rng, &[64, 64, 64, 68, 100, 128, 256]) << 10;
    let mut shape = match rng.u8(..8) {
        0 | 1 => Shape::emulated_zones(zones, capacity_bytes),
        2 | 3 => {
            Shape { can_unmap: rng.bool(), ..Shape::ssd(zones * capacity_bytes + pick(rng, &[0, 4096])) }
        }
        _ => Shape::zns(zones, capacity_bytes)
            .with_active_zones(pick(rng, &[Some(3), Some(4), Some(6), Some(14), None])),
    };
    shape.block_bytes = pick(rng, &[512, 4096]);
    shape.keeps_old_bytes = rng.bool();
    shape.max_write_bytes = pick(rng, &[None, Some(16 << 10), Some(32 << 10), Some(128 << 10)]);
    shape.latency.mean_ns = pick(rng, &[5_000, 40_000, 40_000, 1_000_000, 20_000_000]);
    shape
}

fn disk(rng: &mut Rng) -> Shape {
    let block_bytes = pick(rng, &[512, 4096, 4096]);
    let tail_bytes = if block_bytes == 512 { rng.u64(..8) * 512 } else { 0 };
    Shape {
        can_flush: rng.u8(..8) != 0,
        latency: Latency {
            mean_ns: pick(rng, &[10_000, 200_000, 1_000_000, 8_000_000, 100_000_000]),
            write_kib_ns: 0,
        },
        ..Shape::disk(block_bytes, pick(rng, &[6, 24, 24, 64, 64, 150, 400]) * 4096 + tail_bytes)
    }
}

pub(super) fn random_rig(rng: &mut Rng) -> Rig {
    let disks: Vec<_> = (0..pick(rng, &[1, 1, 2, 3])).map(|_| disk(rng)).collect();
    let mut rig = Rig::new(rng.u64(..), flash(rng), disks);
    rig.has_stamps = rng.bool();
    rig
}

/// Changes what may differ from one start to the next.
pub(super) fn vary_settings(rig: &mut Rig, rng: &mut Rng) {
    rig.cores = if rng.u8(..64) == 0 { 16 } else { pick(rng, &[1, 2, 2, 3]) };
    rig.schedule = if rng.u8(..8) == 0 { Schedule::Orderly } else { Schedule::Hostile };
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
