//! `cache_min`, `cache_max` and `pinned`, beside a neighbour that writes or reads many times the cache.

use std::ops::Range;

use zcache_engine::{Amount, Mode, PinnedRange, VolumeControls};
use zcache_sim::crash::{Action, Checked, Rig, Target};
use zcache_sim::device::{Crash, Shape};

use crate::support::*;

const ZONE_BLOCKS: u64 = 128;
const CACHE_BLOCKS: u64 = 64 * ZONE_BLOCKS;
const HOT: Range<u64> = 1000..1000 + CACHE_BLOCKS * 3 / 8;
const HOT_BLOCKS: u64 = HOT.end - HOT.start;

fn two_disks(seed: u64) -> Rig {
    let disk = Shape::disk(4096, 16 * CACHE_BLOCKS * BLOCK);
    Rig::new(seed, Shape::zns(64, ZONE_BLOCKS * BLOCK), [disk.clone(), disk])
}

fn start_both(rig: &mut Rig, modes: [Mode; 2]) -> Target {
    let mut target = start(rig, modes[0]);
    target.attach(1, options(modes[1])).unwrap();
    target
}

fn set(target: &Target, disk: usize, change: impl FnOnce(&mut VolumeControls)) {
    let mut controls = target.volume(disk).settings().controls;
    change(&mut controls);
    target.volume(disk).set_controls(controls);
}

fn pin(target: &Target, blocks: Range<u64>) {
    let (offset, length) = (blocks.start * BLOCK, (blocks.end - blocks.start) * BLOCK);
    set(target, 0, |controls| controls.pinned = vec![PinnedRange::new(offset, length)]);
}

fn await_pins(target: &Target) {
    let is_whole = || target.volume(0).share_stats().pinned_cached_blocks == HOT_BLOCKS;
    target.executor().run_until("the pinned blocks", is_whole).unwrap();
}

/// Writes the second volume's blocks, and calls `between` after each few.
fn flood(target: &Target, blocks: Range<u64>, mut between: impl FnMut(u64)) {
    for first in blocks.step_by(32) {
        target.write(1, 0, first * BLOCK, &data(first..first + 32, 1)).unwrap();
        between(first);
    }
}

fn cached(target: &Target, disk: usize) -> u64 {
    target.volume(disk).stats().cached_blocks
}

#[test]
fn a_minimum_outlasts_a_flood_even_if_it_is_spread_over_all_zones() {
    for (mode, least_blocks) in
        [(Mode::WriteThrough, 0), (Mode::WriteThrough, HOT_BLOCKS), (Mode::WriteBack, HOT_BLOCKS / 2)]
    {
        let target = start_both(&mut two_disks(1), [Mode::WriteThrough, mode]);
        let mut hot = HOT.step_by(24);
        flood(&target, 0..HOT_BLOCKS / 24 * 32, |_| {
            _ = hot.next().map(|first| read(&target, first..first + 24, 0))
        });
        set(&target, 0, |controls| controls.cache_min = Amount::Bytes(least_blocks * BLOCK));
        flood(&target, 0..16 * CACHE_BLOCKS, |_| {
            assert!(cached(&target, 0) + 2 * ZONE_BLOCKS >= least_blocks)
        });
        let (left, copied) = (cached(&target, 0), target.volume(0).background_stats().compacted_clean_blocks);
        assert!(
            left <= least_blocks + 2 * ZONE_BLOCKS && copied <= 2 * least_blocks,
            "{mode}: {left}, {copied}"
        );
        assert!(cached(&target, 1) > (CACHE_BLOCKS - least_blocks) / 2);
        assert!(read(&target, HOT, 0) + 3 * ZONE_BLOCKS >= least_blocks);
    }
}

#[test]
fn a_maximum_holds_in_every_mode_and_leaves_the_neighbour_its_data() {
    const MOST_BLOCKS: u64 = CACHE_BLOCKS / 4;
    for mode in [Mode::WriteThrough, Mode::WriteBack] {
        let target = start_both(&mut two_disks(1), [Mode::WriteThrough, mode]);
        read(&target, HOT, 0);
        set(&target, 1, |controls| controls.cache_max = Amount::Bytes(MOST_BLOCKS * BLOCK));
        flood(&target, 0..16 * CACHE_BLOCKS, |_| {
            assert!(cached(&target, 1) <= MOST_BLOCKS + 2 * ZONE_BLOCKS)
        });
        assert!(cached(&target, 1) >= MOST_BLOCKS - 2 * ZONE_BLOCKS, "{mode}: {}", cached(&target, 1));
        assert_eq!(read(&target, HOT, 0), HOT_BLOCKS, "{mode}");
        let stats = target.volume(1).stats();
        assert!(
            stats.dropped_fill_blocks
                + target.volume(1).disk_stats().writes_to_disk * u64::from(mode.writes_back())
                < 100
        );
    }
}

#[test]
fn a_lower_maximum_takes_effect_without_io_and_spares_pinned_blocks() {
    let target = start(&mut two_disks(1), Mode::WriteBack);
    write(&target, 0..CACHE_BLOCKS / 2, 1);
    pin(&target, 100..400);
    set(&target, 0, |controls| {
        (controls.cache_max, controls.clean_after_s) =
            (Amount::Bytes(600 * BLOCK), zcache_engine::CleanAfter::Seconds(3600));
    });
    pause(&target, 5 * SECOND);
    assert!(cached(&target, 0) <= 600 + 2 * ZONE_BLOCKS, "{}", cached(&target, 0));
    assert_eq!((read(&target, 100..400, 1), target.volume(0).share_stats().trimmed_blocks > 0), (300, true));
    read(&target, 0..CACHE_BLOCKS / 2, 1);
}

#[test]
fn pins_are_read_in_within_the_maximum() {
    let target = start_both(&mut two_disks(7), [Mode::WriteThrough; 2]);
    set(&target, 0, |controls| controls.cache_max = Amount::Bytes(HOT_BLOCKS * BLOCK));
    read(&target, HOT.end..HOT.end + HOT_BLOCKS, 0);
    pin(&target, HOT);
    let is_pinned = || {
        assert!(cached(&target, 0) <= HOT_BLOCKS + 2 * ZONE_BLOCKS);
        target.volume(0).share_stats().pinned_cached_blocks == HOT_BLOCKS
    };
    target.executor().run_until("the pinned blocks", is_pinned).unwrap();
}

#[test]
fn pinned_blocks_are_read_in_once_and_stay_through_floods_rewrites_and_restarts() {
    for mode in [Mode::WriteThrough, Mode::WriteBack, Mode::WriteInvalidate] {
        let mut rig = two_disks(2);
        let mut target = start_both(&mut rig, [mode, Mode::WriteBack]);
        flood(&target, 0..CACHE_BLOCKS, |_| ());
        pin(&target, HOT);
        await_pins(&target);
        for version in 1..=2 {
            let read_bytes = stats(&target).backing_read_bytes;
            let mut hot = HOT.step_by(8);
            flood(&target, 0..4 * CACHE_BLOCKS, |_| {
                _ = hot.next().map(|first| write(&target, first..first + 8, version))
            });
            assert_eq!(stats(&target).backing_read_bytes, read_bytes, "{mode}");
            read(&target, HOT.end..HOT.end + 2 * CACHE_BLOCKS, 0);
            assert_eq!(read(&target, HOT, version), HOT_BLOCKS, "{mode}");
            if version == 1 {
                stop(target)
            } else {
                pause(&target, SECOND);
                crash(target, Crash::Kill)
            }
            target = start_both(&mut rig, [mode, Mode::WriteBack]);
            let read_bytes = stats(&target).backing_read_bytes;
            pin(&target, HOT);
            flood(&target, 0..CACHE_BLOCKS, |_| ());
            await_pins(&target);
            assert_eq!(
                (read(&target, HOT, version), stats(&target).backing_read_bytes),
                (HOT_BLOCKS, read_bytes),
                "{mode}"
            );
        }
        pin(&target, 0..0);
        flood(&target, 0..16 * CACHE_BLOCKS, |_| ());
        assert!(cached(&target, 0) < CACHE_BLOCKS / 2 && target.volume(0).share_stats().pinned_blocks == 0);
    }
}

#[test]
fn the_largest_pin_loses_no_block_to_a_flood_that_runs_while_it_is_read_in() {
    const PINNED: u64 = CACHE_BLOCKS * 7 / 10;
    for seed in 0..3 {
        let target = start_both(&mut two_disks(seed), [Mode::WriteThrough; 2]);
        // The blocks that are cached already lie among the neighbour's, and must be moved.
        let mut cached_first = (0..PINNED / 2).step_by(24);
        flood(&target, 0..CACHE_BLOCKS, |_| _ = cached_first.next().map(|at| read(&target, at..at + 24, 0)));
        pin(&target, 0..PINNED);
        let (read_bytes, missing) = (stats(&target).backing_read_bytes, PINNED - cached(&target, 0));
        flood(&target, 0..4 * CACHE_BLOCKS, |_| ());
        pause(&target, 5 * SECOND);
        let read_blocks = (stats(&target).backing_read_bytes - read_bytes) / BLOCK;
        assert_eq!((cached(&target, 0), read_blocks), (PINNED, missing), "seed {seed}");
    }
}

#[test]
fn pinned_blocks_return_after_a_discard_and_then_leave_the_disk_alone() {
    let mut rig = two_disks(3);
    let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteBack));
    pin(&target, HOT);
    await_pins(&target);
    Load::start(&target, &checked, 1, 1, |_| Action::Unmap(extent(HOT.start..HOT.start + 500)))
        .finish(&target);
    pause(&target, 5 * SECOND);
    assert_eq!(cached(&target, 0), HOT_BLOCKS);
    assert_eq!(disk_log(&rig, || pause(&target, 60 * SECOND)).len(), 0);
}

#[test]
fn the_most_that_may_be_kept_leaves_a_cache_that_works() {
    for zones in [16, 32, 64] {
        let mut rig = Rig::new(zones, Shape::zns(zones, MIB / 2), [Shape::disk(4096, 64 * MIB)]);
        let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteBack));
        let fits = |blocks: &u64| {
            pin(&target, 0..*blocks);
            target.keeper.cache().size().check_shares(&[("v", &target.volume(0).settings().controls)]).is_ok()
        };
        let blocks = (1..zones * ZONE_BLOCKS).rev().find(fits).unwrap();
        Load::mixed(&target, &checked, 8, 6000).finish(&target);
        pause(&target, 10 * SECOND);
        assert_eq!(target.volume(0).share_stats().pinned_cached_blocks, blocks, "{zones}");
        assert!(target.keeper.cache().stats().evicted_zones > zones);
        verify_and_remove(target, &checked);
    }
}
