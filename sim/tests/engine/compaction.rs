//! Write-back in front of a disk that cannot keep up.

use std::ops::Range;

use zcache_engine::{CleanAfter, Mode, VolumeControls, ZoneState};
use zcache_sim::crash::{Action, Checked, Rig, Target};
use zcache_sim::device::{Crash, Shape};

use crate::support::*;

const CACHE_BLOCKS: u64 = 64 * 256;

/// 64 zones of 1 MiB, before a disk that writes 250 blocks a second.
fn slow_rig() -> (Rig, Checked) {
    let mut disk = Shape::disk(4096, 128 * MIB);
    disk.latency.write_kib_ns = MILLISECOND;
    let mut rig = Rig::new(1, Shape::zns(64, MIB), [disk]);
    rig.cores = 1;
    let checked = Checked::new(&rig.disks[0], 0);
    (rig, checked)
}

/// Rewrites random blocks, and returns the flash's bytes for each of the host's once the cache is full.
fn wear(target: &Target, checked: &Checked, blocks: Range<u64>) -> f64 {
    Load::random_writes(target, checked, 32, 2 * CACHE_BLOCKS, blocks.clone()).finish(target);
    let before = target.rig.flash.lock().traffic.write_bytes;
    Load::random_writes(target, checked, 32, CACHE_BLOCKS, blocks).finish(target);
    (target.rig.flash.lock().traffic.write_bytes - before) as f64 / (CACHE_BLOCKS * BLOCK) as f64
}

#[test]
fn rewrites_are_absorbed_at_a_bounded_cost_in_flash_writes() {
    for (percent, most_wear) in [(30, 1.4), (60, 2.2)] {
        let (mut rig, checked) = slow_rig();
        let target = start(&mut rig, Mode::WriteBack);
        let wear = wear(&target, &checked, 0..CACHE_BLOCKS * percent / 100);
        let (elapsed_ns, throttled) = (target.executor().now_ns(), stats(&target).throttled_writes);
        println!("{percent}%: wear {wear:.2}, {elapsed_ns} ns, {throttled} throttled");
        assert!(wear <= most_wear && elapsed_ns < SECOND, "{percent}%: {wear}, {elapsed_ns} ns");
        assert!(target.volume(0).background_stats().compacted_blocks > 0);
        crash(target, Crash::Kill);
        checked.crash(Crash::Kill);
        verify_and_remove(start(&mut rig, Mode::WriteBack), &checked);
    }
}

/// Starts rewrites of 70% of a flash, before a slow disk, and runs until compaction has copied that many blocks.
/// With 64 active zones, the flash has stripes.
fn compact(seed: u64, active_zones: u32, zone_blocks: u64, blocks: u64) -> (Rig, Checked, Target, Load) {
    const ZONES: u64 = 400;
    let mut disk = Shape::disk(4096, 512 * MIB);
    disk.latency.write_kib_ns = MILLISECOND;
    let mut flash = Shape::zns(ZONES, zone_blocks * BLOCK).with_active_zones(Some(active_zones));
    flash.max_write_bytes = Some(zone_blocks * BLOCK / 4);
    let mut rig = Rig::new(seed, flash, [disk]);
    rig.cores = 1;
    let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteBack));
    let load = Load::random_writes(&target, &checked, 32, u64::MAX, 0..ZONES * zone_blocks * 7 / 10);
    target.executor().run_until("compaction", || compacted(&target) > blocks).unwrap();
    (rig, checked, target, load)
}

fn compacted(target: &Target) -> u64 {
    target.volume(0).background_stats().compacted_blocks
}

#[test]
fn small_zones_are_compacted_into_several_at_once_and_a_crash_loses_nothing() {
    // The longer zones end up so full that one step copies over 128 blocks.
    let cases =
        [(1, 64, 2000, Crash::Kill), (2, 64, 4000, Crash::PowerLoss), (3, 256, 80_000, Crash::PowerLoss)];
    for (seed, zone_blocks, blocks, kind) in cases {
        let (mut rig, checked, target, load) = compact(seed, 64, zone_blocks, blocks);
        target.executor().run_until("stripes", || zones_in(&target, ZoneState::Open).len() >= 4).unwrap();
        load.cancel(&target);
        assert_eq!(target.keeper.cache().stats().flash_errors, 0);
        crash(target, kind);
        checked.crash(kind);
        verify_and_remove(start(&mut rig, Mode::WriteBack), &checked);
    }
}

#[test]
fn an_idle_cache_is_not_compacted_again_and_again() {
    for (seed, active_zones) in [(1, 14), (2, 14), (1, 64), (2, 64), (3, 64)] {
        let (_rig, _checked, target, load) = compact(seed, active_zones, 64, 4000);
        let mut controls = VolumeControls::default();
        controls.clean_after_s = CleanAfter::Seconds(3600);
        target.volume(0).set_controls(controls);
        load.cancel(&target);
        pause(&target, 10 * SECOND);
        let before = compacted(&target);
        pause(&target, 200 * SECOND);
        assert_eq!(compacted(&target), before, "seed {seed}, {active_zones} active zones");
    }
}

#[test]
fn without_compaction_nothing_is_copied_and_writers_wait_for_the_disk() {
    let (mut rig, checked) = slow_rig();
    let target = start(&mut rig, Mode::WriteBack);
    turn_off_compaction(&target);
    let wear = wear(&target, &checked, 0..CACHE_BLOCKS * 3 / 10);
    assert!(wear < 1.2 && stats(&target).throttled_writes > 0, "{wear}");
    assert_eq!(target.volume(0).background_stats().compacted_blocks, 0);
}

#[test]
fn most_popular_reads_stay_cached_and_do_not_slow_rewrites() {
    const READ: Range<u64> = 20_000..20_000 + CACHE_BLOCKS * 4 / 10;
    let (mut rig, checked) = slow_rig();
    let target = start(&mut rig, Mode::WriteBack);
    let read_all = || {
        let before = stats(&target).read_hit_blocks;
        let mut offsets = READ.step_by(64);
        let next = move |_: &mut fastrand::Rng| {
            offsets.next().map(|first| Action::Read(extent(first..READ.end.min(first + 64)))).unwrap()
        };
        Load::start(&target, &checked, 1, (READ.end - READ.start).div_ceil(64), next).finish(&target);
        stats(&target).read_hit_blocks - before
    };
    (0..4).for_each(|_| _ = read_all());
    pause(&target, SECOND);
    let round = |_| {
        Load::random_writes(&target, &checked, 32, CACHE_BLOCKS / 4, 0..CACHE_BLOCKS * 3 / 10)
            .finish(&target);
        read_all()
    };
    let hits: Vec<u64> = (0..12).map(round).collect();
    assert!(hits.iter().sum::<u64>() > 12 * (READ.end - READ.start) * 8 / 10, "{hits:?}");
    assert_eq!(stats(&target).throttled_writes, 0);
}

#[test]
fn a_flood_of_new_blocks_is_hardly_copied() {
    let mut disk = Shape::disk(4096, 1024 * MIB);
    disk.latency.write_kib_ns = 50_000;
    let mut rig = Rig::new(1, Shape::zns(64, MIB), [disk]);
    rig.cores = 1;
    let checked = Checked::new(&rig.disks[0], 0);
    let wear = wear(&start(&mut rig, Mode::WriteBack), &checked, 0..16 * CACHE_BLOCKS);
    assert!(wear <= 1.5, "{wear}");
}

#[test]
fn a_kill_does_not_revive_a_clean_block_that_was_moved_and_then_written() {
    let survivors = (0..8).map(|zone| 12_000 + zone * 128);
    for written in survivors.clone() {
        let mut rig = rig(zns());
        let target = start(&mut rig, Mode::WriteInvalidate);
        read(&target, 5000..13_024, 0);
        pause(&target, SECOND);
        for block in survivors.clone() {
            write(&target, block + 1..block + 128, 1);
            (0..50).for_each(|_| _ = read(&target, block..block + 1, 0));
        }
        let moved = || target.volume(0).background_stats().compacted_clean_blocks;
        (0..5000).take_while(|_| moved() == 0).for_each(|block| _ = read(&target, block..block + 1, 0));
        assert!(moved() > 0);
        write(&target, written..written + 1, 2);
        crash(target, Crash::Kill);
        read(&start(&mut rig, Mode::WriteInvalidate), written..written + 1, 2);
    }
}
