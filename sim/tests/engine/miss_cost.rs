//! Eviction by the cost of a miss, on disks of unequal speed.

use fastrand::Rng;
use zcache_engine::{MissCost, Mode, VolumeOptions, ZoneState};
use zcache_sim::crash::{Rig, Target};
use zcache_sim::device::{Latency, Shape};

use crate::support::*;

/// Of each working set: what the flash of [`zns`] can hold.
const SET_BLOCKS: u64 = 3584;
const READS: usize = 8 * SET_BLOCKS as usize;

fn two_disks(flash: Shape, latencies_ms: [u64; 2], costs: [MissCost; 2]) -> Target {
    let disk = |ms| Shape {
        latency: Latency { mean_ns: ms * MILLISECOND, ..Latency::DISK },
        ..Shape::disk(4096, 64 * MIB)
    };
    let mut target = Rig::new(1, flash, latencies_ms.map(disk)).start().unwrap();
    for (disk, miss_cost) in costs.into_iter().enumerate() {
        target.attach(disk, VolumeOptions { miss_cost, ..options(Mode::WriteThrough) }).unwrap();
    }
    target
}

/// Reads random blocks of the `disks` until the cache has settled, and as many again. Returns the
/// misses of each disk in that second half, and its duration.
fn settled(target: &Target, disks: &[usize]) -> ([u64; 2], u64) {
    let mut rng = Rng::with_seed(2);
    let mut run = || {
        for step in 0..READS {
            target
                .read(disks[step % disks.len()], rng.usize(..2), rng.u64(..SET_BLOCKS) * BLOCK, 4096)
                .unwrap();
        }
        let stats = [0, 1].map(|disk| target.volume(disk).stats());
        (stats.map(|stats| stats.read_blocks - stats.read_hit_blocks), target.executor().now_ns())
    };
    let (before, after) = (run(), run());
    ([0, 1].map(|disk| after.0[disk] - before.0[disk]), after.1 - before.1)
}

fn set(costs: [f64; 2]) -> [MissCost; 2] {
    costs.map(MissCost::Set)
}

#[test]
fn costs_of_one_and_three_cut_the_total_cost() {
    for flash in [zns(), zns().with_active_zones(Some(6))] {
        let total_cost = |costs| {
            let ([cheap, dear], _) = settled(&two_disks(flash.clone(), [1, 1], set(costs)), &[0, 1]);
            (cheap + 3 * dear) as f64
        };
        let ratio = total_cost([1.0, 3.0]) / total_cost([1.0, 1.0]);
        println!("{ratio:.3} of the cost");
        assert!(ratio <= 0.85, "{ratio}");
    }
}

#[test]
fn measured_costs_raise_the_throughput() {
    let target = two_disks(zns(), [1, 3], [MissCost::Measured; 2]);
    let duration_ns = |target: &Target| settled(target, &[0, 1]).1 as f64;
    let ratio = duration_ns(&target) / duration_ns(&two_disks(zns(), [1, 3], set([1.0, 1.0])));
    let costs = [0, 1].map(|disk| target.volume(disk).stats().random_miss_cost);
    println!("{ratio:.3} of the time, at {costs:?}");
    assert!(ratio <= 0.85, "{ratio}");
    assert!(costs[0] == 1.0 && (2.2..4.0).contains(&costs[1]), "{costs:?}");
}

#[test]
fn equal_disks_share_their_zones() {
    let target = two_disks(zns(), [2, 2], [MissCost::Measured; 2]);
    // Reading ahead would make the rare sequential miss cheap, and give it a zone of its own.
    (0..2).for_each(|disk| turn_off_read_around(&target, disk));
    let ([first, second], _) = settled(&target, &[0, 1]);
    assert!(first.abs_diff(second) < first / 10, "{first} and {second}");
    assert!(zones_in(&target, ZoneState::Open).len() <= 3);
}

#[test]
fn costly_data_that_nobody_reads_leaves() {
    let target = two_disks(zns(), [1, 1], set([1.0, 100.0]));
    settled(&target, &[1]);
    assert!(target.volume(1).stats().cached_blocks > SET_BLOCKS * 3 / 4);
    (0..2).for_each(|_| _ = settled(&target, &[0]));
    let left = target.volume(1).stats().cached_blocks;
    assert!(left < SET_BLOCKS / 4, "{left}");
}

#[test]
fn a_stream_is_measured_apart() {
    let target = start(&mut rig(zns()), Mode::WriteThrough);
    read(&target, 0..1024, 0);
    (0..64).for_each(|step| _ = read(&target, 2000 + 7 * step..2001 + 7 * step, 0));
    pause(&target, SECOND);
    let stats = stats(&target);
    assert!((400.0..1500.0).contains(&stats.random_miss_us), "{stats:?}");
    assert!((0.03..0.12).contains(&stats.sequential_miss_cost), "{stats:?}");
}
