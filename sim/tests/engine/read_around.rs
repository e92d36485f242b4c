//! Guesses in the read buffer: when they are made, and that none outlives its data.

use zcache_engine::{DiskStats, Extent, Mode, VolumeControls, WearOptions};
use zcache_sim::crash::{Action, Checked, Rig, Target};
use zcache_sim::device::{Operation, Shape};

use crate::support::*;

/// The first block that [`learned`] leaves alone.
const FRESH: u64 = 1 << 17;

fn rig_with(latency_ns: u64) -> Rig {
    let mut disk = Shape::disk(512, 1024 * MIB);
    disk.latency.mean_ns = latency_ns;
    Rig::new(1, zns(), [disk])
}

fn disk_stats(target: &Target) -> DiskStats {
    target.volume(0).disk_stats()
}

/// Reads single blocks, each followed by one a little before it.
fn read_pairs(target: &Target, first: u64) {
    for block in (1..100).flat_map(|pair| [first + pair * 600, first + pair * 600 - 6]) {
        read(target, block..block + 1, 0);
    }
}

/// A target that has learned to guess the eight blocks before a miss.
fn learned(rig: &mut Rig, mode: Mode) -> Target {
    let target = start(rig, mode);
    read_pairs(&target, 0);
    target
}

#[test]
fn a_guess_saves_the_next_read_and_reaches_the_flash_only_through_it() {
    let mut rig = rig_with(MILLISECOND);
    let target = learned(&mut rig, Mode::WriteThrough);
    let (before, fills) = (disk_stats(&target), stats(&target).fill_blocks);
    let log = disk_log(&rig, || read_pairs(&target, FRESH));
    let after = disk_stats(&target);
    assert_eq!(log.iter().filter(|request| request.operation == Operation::Read).count(), 99);
    assert_eq!(after.reads_from_disk - before.reads_from_disk, 99);
    assert_eq!(after.read_around_blocks - before.read_around_blocks, 8 * 99);
    assert_eq!(after.read_around_used_blocks - before.read_around_used_blocks, 99);
    assert_eq!(stats(&target).fill_blocks - fills, 2 * 99);
}

#[test]
fn an_unaligned_stream_at_depth_reaches_the_disk_in_order() {
    let mut disk = Shape::disk(512, 64 * MIB);
    disk.latency.mean_ns = MILLISECOND;
    let mut rig = Rig::new(1, zns(), [disk]);
    rig.cores = 1;
    let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteThrough));
    Load::start(&target, &checked, 1, 100, |rng| Action::Read(extent_of(rng.u64(..8000)))).finish(&target);
    let mut offsets = (40 * MIB + 512..).step_by(64 << 10);
    let next = move |_: &mut _| Action::Read(Extent { offset: offsets.next().unwrap(), bytes: 64 << 10 });
    let log = disk_log(&rig, || _ = Load::start(&target, &checked, 8, 100, next).finish(&target));
    let offsets: Vec<_> =
        log.iter().filter(|it| it.operation == Operation::Read).map(|it| it.offset).collect();
    assert!(offsets.len() > 4 && offsets.is_sorted(), "{offsets:?}");
}

#[test]
fn a_mode_that_caches_no_miss_learns_that_the_disk_seeks() {
    let stats = disk_stats(&learned(&mut rig_with(MILLISECOND), Mode::WriteOnly));
    assert!(stats.disk_seeks && stats.read_around_used_blocks > 50, "{stats:?}");
}

#[test]
fn a_quick_disk_or_either_option_means_no_guesses() {
    let turn_off: fn(&Target) = |target| turn_off_read_around(target, 0);
    let take_memory: fn(&Target) = |target| {
        let mut wear = WearOptions::default();
        wear.read_buffer_mib = Some(0);
        target.keeper.cache().set_wear_options(wear);
    };
    for (latency_ns, change) in [(MILLISECOND, turn_off), (MILLISECOND, take_memory), (80_000, |_| ())] {
        let target = start(&mut rig_with(latency_ns), Mode::WriteThrough);
        change(&target);
        read_pairs(&target, 0);
        let stats = disk_stats(&target);
        assert_eq!((stats.read_around_blocks, stats.disk_seeks), (0, latency_ns == MILLISECOND));
    }
}

#[test]
fn no_guess_outlives_a_write_or_a_clean_of_its_block() {
    for mode in [Mode::WriteThrough, Mode::WriteInvalidate, Mode::WriteBack] {
        let mut rig = rig_with(MILLISECOND);
        let target = learned(&mut rig, mode);
        read(&target, FRESH..FRESH + 1, 0);
        write(&target, FRESH - 2..FRESH - 1, 1);
        // Fills the zone of that write, which could not be evicted while it is open.
        write(&target, FRESH + 20_000..FRESH + 21_000, 1);
        target.clean(0).unwrap();
        // Pushes the copy off the flash, with reads around which nothing is guessed.
        turn_off_read_around(&target, 0);
        (0..3).for_each(|_| _ = read(&target, FRESH + 100..FRESH + 10_000, 0));
        target.volume(0).set_controls(VolumeControls::default());
        let used = disk_stats(&target).read_around_used_blocks;
        read(&target, FRESH - 3..FRESH - 2, 0);
        assert_eq!(disk_stats(&target).read_around_used_blocks, used + 1, "{mode}");
        assert_eq!(read(&target, FRESH - 2..FRESH - 1, 1), 0, "{mode}");
    }
}

#[test]
fn a_bad_sector_beside_a_miss_fails_no_read_and_is_tried_once() {
    let mut rig = rig_with(MILLISECOND);
    let target = learned(&mut rig, Mode::WriteThrough);
    let bad = (FRESH + 100) * BLOCK;
    rig.disks[0].lock().faults.unreadable = Some(bad..bad + 512);
    let log = disk_log(&rig, || (102..108).for_each(|at| _ = read(&target, FRESH + at..FRESH + at + 1, 0)));
    assert_eq!(log.iter().filter(|it| (it.offset..it.offset + it.bytes).contains(&bad)).count(), 1);
    assert_eq!(stats(&target).backing_errors, 0);
}

#[test]
fn the_buffer_changes_its_size_under_load() {
    let mut rig = Rig::new(1, Shape::zns(16, MIB / 8), [Shape::disk(512, 8 * MIB)]);
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    let (source, mut place) = (checked.clone(), 0);
    let load = Load::start(&target, &checked, 8, u64::MAX, move |rng| {
        place = if rng.u8(..8) == 0 { rng.u64(..2000) } else { place };
        if rng.u8(..4) == 0 {
            source.random_action(rng, 80)
        } else {
            Action::Read(extent_of(place + rng.u64(..16)))
        }
    });
    for mib in [Some(1), Some(2), Some(0), None].repeat(10) {
        let mut wear = WearOptions::default();
        wear.read_buffer_mib = mib;
        target.keeper.cache().set_wear_options(wear);
        pause(&target, 50 * MILLISECOND);
    }
    load.cancel(&target);
    assert!(disk_stats(&target).read_around_used_blocks > 500, "{:?}", disk_stats(&target));
    verify_and_remove(target, &checked);
}
