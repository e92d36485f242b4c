//! Prefetch: what it gains, what it may cost, and that it keeps out of the way.

use fastrand::Rng;
use zcache_engine::{Mode, PrefetchKind, VolumeOptions};
use zcache_sim::crash::{Action, Checked, Rig, Target};
use zcache_sim::device::{Crash, Operation, Shape};

use crate::support::*;

const KINDS: [PrefetchKind; 3] = [PrefetchKind::Sequential, PrefetchKind::Patterns, PrefetchKind::TopN];
const CHAIN_READS: usize = 16;

fn start_with(rig: &mut Rig, mode: Mode, prefetch: PrefetchKind) -> Target {
    let mut target = rig.start().unwrap();
    target.attach(0, VolumeOptions { prefetch, ..options(mode) }).unwrap();
    target
}

/// A cache of 4 MiB, before a disk of `disk_mib`.
fn small(prefetch: PrefetchKind, disk_mib: u64) -> Target {
    let mut rig = Rig::new(1, Shape::zns(32, MIB / 8), [Shape::disk(4096, disk_mib * MIB)]);
    start_with(&mut rig, Mode::WriteThrough, prefetch)
}

/// Reads single blocks, 1 ms apart, and returns the share of hits.
fn read_slowly(target: &Target, blocks: impl IntoIterator<Item = u64>) -> f64 {
    let before = stats(target);
    for (step, block) in blocks.into_iter().enumerate() {
        target.read(0, step % 2, block * BLOCK, 4096).unwrap();
        pause(target, MILLISECOND);
    }
    let after = stats(target);
    (after.read_hit_blocks - before.read_hit_blocks) as f64 / (after.read_blocks - before.read_blocks) as f64
}

fn prefetch_zones(target: &Target) -> usize {
    target.keeper.zones().iter().filter(|zone| zone.class.as_deref() == Some("prefetched")).count()
}

#[test]
fn patterns_learn_chains_of_four_times_the_cache() {
    let last_pass = |prefetch| {
        let (target, mut rng) = (small(prefetch, 256), Rng::with_seed(3));
        let mut blocks = Vec::from_iter(0..256 * MIB / BLOCK);
        rng.shuffle(&mut blocks);
        let mut chains = Vec::from_iter(blocks[..4096].chunks(CHAIN_READS));
        let passes = (0..5).map(|_| {
            rng.shuffle(&mut chains);
            let hit_ratio = read_slowly(&target, chains.concat());
            assert!(prefetch_zones(&target) <= 32 / 8 + 1);
            hit_ratio
        });
        (Vec::from_iter(passes), stats(&target))
    };
    let ((without, _), (with, stats)) = (last_pass(PrefetchKind::Off), last_pass(PrefetchKind::Patterns));
    println!("{without:.3?} and {with:.3?}");
    assert!(with[4] > without[4] + 0.2, "{with:?} against {without:?}");
    assert!(stats.prefetch_used_blocks > stats.prefetched_blocks * 9 / 10, "{stats:?}");
    assert!(stats.prefetch_used_blocks + stats.prefetch_wasted_blocks <= stats.prefetched_blocks);
}

#[test]
fn random_reads_cost_no_traffic() {
    for disk_mib in [16, 256] {
        let traffic = |prefetch| {
            let (target, mut rng) = (small(prefetch, disk_mib), Rng::with_seed(4));
            turn_off_read_around(&target, 0);
            read_slowly(&target, (0..10_000).map(|_| rng.u64(..disk_mib * MIB / BLOCK)));
            stats(&target).backing_read_bytes as f64
        };
        let without = traffic(PrefetchKind::Off);
        for kind in KINDS {
            let ratio = traffic(kind) / without;
            println!("{kind} on {disk_mib} MiB: {ratio:.4}");
            assert!(ratio < 1.02, "{kind} on {disk_mib} MiB: {ratio}");
        }
    }
}

#[test]
fn a_stream_is_read_ahead_to_the_disks_end_in_a_share_of_the_zones() {
    let target = small(PrefetchKind::Sequential, 16);
    let scattered = || (0..512).step_by(2);
    read_slowly(&target, scattered());
    let (filled, reads) = (stats(&target).fill_blocks, 512..16 * MIB / BLOCK);
    assert!(read_slowly(&target, reads.clone()) > 0.98);
    assert!((1..=32 / 8).contains(&prefetch_zones(&target)));
    assert_eq!(read_slowly(&target, scattered()), 1.0, "the prefetch displaced other data");
    let stats = stats(&target);
    assert!(stats.prefetch_used_blocks + stats.fill_blocks - filled >= reads.end - reads.start, "{stats:?}");
}

#[test]
fn unused_guesses_are_counted_and_stop() {
    let target = small(PrefetchKind::Sequential, 1024);
    let streams = |numbers: std::ops::Range<u64>| numbers.flat_map(|number| [number * 97, number * 97 + 1]);
    read_slowly(&target, 0..2000);
    read_slowly(&target, streams(100..1500));
    let prefetched = stats(&target).prefetched_blocks;
    read_slowly(&target, streams(1500..2500));
    assert_eq!(stats(&target).prefetched_blocks, prefetched);
    assert!(read_slowly(&target, 4000..7000) > 0.7, "it did not recover");
    assert!(stats(&target).prefetch_wasted_blocks > 500, "{:?}", stats(&target));
}

#[test]
fn top_n_completes_popular_regions() {
    let mut rig = rig(Shape::zns(32, MIB));
    let target = start_with(&mut rig, Mode::WriteThrough, PrefetchKind::TopN);
    // The host lingers at the start of a region for a period, and then reads the rest.
    let visit =
        |region: u64| (0..512 - 60).map(|step| step % 4).chain(4..64).map(move |at| region * 128 + at);
    read_slowly(&target, (0..50).chain((1..6).flat_map(visit)));
    let stats = stats(&target);
    assert!(stats.prefetch_used_blocks >= 60, "{stats:?}");
}

#[test]
fn a_busy_disk_gets_no_prefetch() {
    let mut rig = rig(zns());
    let target = start_with(&mut rig, Mode::WriteThrough, PrefetchKind::Sequential);
    let checked = Checked::new(&rig.disks[0], 0);
    read_slowly(&target, 0..1000);
    let other_host = Load::random_writes(&target, &checked, 32, u64::MAX, 8192..16_384);
    pause(&target, MILLISECOND);
    target.volume(0).set_options(VolumeOptions { mode: Mode::WriteInvalidate, ..target.volume(0).options() });
    pause(&target, 50 * MILLISECOND);
    rig.disks[0].lock().traffic.log = Some(Vec::new());
    read_slowly(&target, 2000..2100);
    let log = rig.disks[0].lock().traffic.log.take().unwrap();
    assert_eq!(
        log.iter().filter(|request| request.operation == Operation::Read).map(|read| read.bytes).sum::<u64>(),
        100 * BLOCK
    );
    other_host.cancel(&target);
    assert!(read_slowly(&target, 2100..2200) > 0.9);
}

#[test]
fn writes_just_ahead_of_a_stream_are_never_covered() {
    for mode in [Mode::WriteThrough, Mode::WriteBack, Mode::WriteAround, Mode::WriteInvalidate] {
        let mut rig = Rig::new(5, Shape::zns(32, MIB / 4), [Shape::disk(4096, 24 * MIB)]);
        let checked = Checked::new(&rig.disks[0], 0);
        let target = start_with(&mut rig, mode, PrefetchKind::Sequential);
        for first in (0..5600).step_by(8) {
            let read = Load::start(&target, &checked, 1, 1, move |_| Action::Read(extent(first..first + 8)));
            pause(&target, MILLISECOND / 2);
            Load::random_writes(&target, &checked, 2, 2, first + 8..first + 128).finish(&target);
            read.finish(&target);
            pause(&target, MILLISECOND / 2);
        }
        assert!(stats(&target).prefetch_used_blocks > 1000, "{mode}: {:?}", stats(&target));
        crash(target, Crash::PowerLoss);
        checked.crash(Crash::PowerLoss);
        verify_and_remove(start_with(&mut rig, mode, PrefetchKind::Sequential), &checked);
    }
}
