//! When dirty data goes to the disk, and in what order.

use zcache_engine::Mode;
use zcache_sim::crash::{Action, Checked, Rig};
use zcache_sim::device::{Crash, Operation, Shape};

use crate::support::*;

#[test]
fn a_clean_writes_in_address_order_and_merges_neighbours() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteBack);
    let mut blocks: Vec<u64> = (0..40).flat_map(|run| run * 100..run * 100 + 16).collect();
    rig.rng.shuffle(&mut blocks);
    blocks.iter().for_each(|&block| write(&target, block..block + 1, 1));
    rig.disks[0].lock().traffic.log = Some(Vec::new());
    target.clean(0).unwrap();
    let log = rig.disks[0].lock().traffic.log.take().unwrap();
    let writes = log.iter().filter(|request| request.operation == Operation::Write);
    let writes: Vec<_> = writes.map(|write| (write.offset / BLOCK, write.bytes / BLOCK)).collect();
    assert_eq!(writes, (0..40).map(|run| (run * 100, 16)).collect::<Vec<_>>());
    assert_eq!(log.last().unwrap().operation, Operation::Flush);
    assert_eq!((stats(&target).dirty_blocks, stats(&target).cleaned_blocks), (0, 640));
    assert_eq!(read(&target, 100..116, 1), 16);
}

#[test]
fn the_cleaner_waits_for_the_writers_and_then_uses_the_gaps_between_reads() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..500, 1);
    let read_slowly = |blocks: std::ops::Range<u64>| {
        for block in blocks {
            read(&target, block..block + 1, 0);
            pause(&target, 100 * MILLISECOND);
        }
    };
    read_slowly(1000..1040);
    assert_eq!(stats(&target).dirty_blocks, 500);
    read_slowly(1040..1070);
    assert_eq!(stats(&target).dirty_blocks, 0);
    assert!(disk_holds(&rig, 0..500, 1));
}

#[test]
fn the_cleaner_leaves_a_busy_disk_alone_until_it_must() {
    let mut rig = Rig::new(1, zns(), [Shape::disk(4096, 256 * MIB)]);
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteOnly);
    Load::random_writes(&target, &checked, 8, 500, 0..1000).finish(&target);
    let miss = |rng: &mut fastrand::Rng| rng.u64(1000..65_000);
    Load::start(&target, &checked, 2, 20_000, move |rng| Action::Read(extent_of(miss(rng)))).finish(&target);
    assert!(target.executor().now_ns() > 8 * SECOND);
    assert_eq!((stats(&target).cleaned_blocks, stats(&target).dirty_blocks > 300), (0, true));

    let reader = Load::start(&target, &checked, 2, u64::MAX, move |rng| Action::Read(extent_of(miss(rng))));
    Load::random_writes(&target, &checked, 8, 8000, 0..65_000).finish(&target);
    assert!(stats(&target).cleaned_blocks > 3000 && reader.completed() > 100, "{:?}", stats(&target));
    reader.cancel(&target);
}

#[test]
fn a_slow_disk_is_swept_in_address_order_across_all_zones() {
    let mut disk = Shape::disk(4096, 256 * MIB);
    disk.latency.write_kib_ns = 50_000;
    let mut rig = Rig::new(1, Shape::zns(64, MIB), [disk]);
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    let log =
        disk_log(&rig, || _ = Load::random_writes(&target, &checked, 32, 40_000, 0..65_536).finish(&target));
    let writes: Vec<_> = log.iter().filter(|request| request.operation == Operation::Write).collect();
    let passes = 1 + writes.windows(2).filter(|pair| pair[1].offset < pair[0].offset).count();
    assert!(writes.len() > 10_000 && passes <= 3, "{} writes in {passes} passes", writes.len());
    verify_and_remove(target, &checked);
}

#[test]
fn a_sweep_for_room_takes_long_runs_before_scattered_blocks() {
    let mut disk = Shape::disk(4096, 256 * MIB);
    disk.latency.write_kib_ns = 50_000;
    let mut rig = Rig::new(1, Shape::zns(64, MIB), [disk]);
    let target = start(&mut rig, Mode::WriteBack);
    (0..300).for_each(|at| write(&target, at * 10..at * 10 + 1, 1));
    let log = disk_log(&rig, || write(&target, 10_000..30_000, 1));
    let writes: Vec<_> = log.iter().filter(|request| request.operation == Operation::Write).collect();
    assert!(!writes.is_empty() && writes.iter().all(|write| write.offset >= 10_000 * BLOCK));
    target.clean(0).unwrap();
    assert!(disk_holds(&rig, 10..11, 1) && disk_holds(&rig, 10_000..30_000, 1));
}

#[test]
fn writers_are_slowed_smoothly_to_the_pace_of_the_disk() {
    let mut disk = Shape::disk(4096, 256 * MIB);
    disk.latency.write_kib_ns = 100_000;
    let mut rig = Rig::new(1, Shape::zns(64, MIB), [disk]);
    rig.cores = 1;
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    turn_off_compaction(&target);
    let early_ns = Load::random_writes(&target, &checked, 32, 8000, 0..65_536).finish(&target);
    assert_eq!((stats(&target).throttled_writes, stats(&target).backing_write_bytes), (0, 0));
    assert!(early_ns.iter().all(|&latency_ns| latency_ns < 2 * MILLISECOND));

    Load::random_writes(&target, &checked, 32, 8000, 0..65_536).finish(&target);
    let flash_bytes = rig.flash.lock().traffic.write_bytes;
    let mut late_ns = Load::random_writes(&target, &checked, 32, 20_000, 0..65_536).finish(&target);
    late_ns.sort_unstable();
    let ratio = (rig.flash.lock().traffic.write_bytes - flash_bytes) as f64 / (20_000 * BLOCK) as f64;
    let (volume, median_ns, high_ns, longest_ns) =
        (stats(&target), late_ns[10_000], late_ns[19_800], late_ns[19_999]);
    println!(
        "median {median_ns}, 99% {high_ns}, longest {longest_ns} ns; flash bytes for each byte: {ratio:.3}"
    );
    assert!(volume.throttled_writes > 1000);
    // The disk takes 13 ms for 32 blocks, and 100 ms for a zone's.
    assert!(median_ns > 2 * MILLISECOND && high_ns < 60 * MILLISECOND && longest_ns < 200 * MILLISECOND);
    assert!(ratio <= 1.15, "slowed writers must still share records");
    assert!(
        volume.cleaned_blocks > volume.backing_write_bytes / BLOCK * 9 / 10,
        "writes went round the cache"
    );
    assert!(volume.dirty_blocks < target.keeper.cache().stats().capacity_blocks * 9 / 10);
    verify_and_remove(target, &checked);
}

#[test]
fn a_clean_ends_although_writers_go_on() {
    let mut rig = Rig::new(1, zns(), [Shape::disk(4096, 4 * MIB)]);
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    let source = checked.clone();
    let load = Load::start(&target, &checked, 8, u64::MAX, move |rng| Action::Write {
        extent: source.random_extent(rng),
        fua: false,
    });
    pause(&target, 20 * MILLISECOND);
    target.keeper.start_clean(target.volume(0));
    assert!(stats(&target).cleaning);
    target.executor().run_until("the clean", || !stats(&target).cleaning).unwrap();
    assert!(stats(&target).cleaned_blocks > 0);
    load.cancel(&target);
    verify_and_remove(target, &checked);
}

#[test]
fn an_idle_volume_is_cleaned_while_another_holds_all_that_it_may() {
    let mut rig = Rig::new(1, Shape::zns(32, MIB / 4), [Shape::disk(4096, MIB), Shape::disk(4096, 16 * MIB)]);
    let mut target = start(&mut rig, Mode::WriteBack);
    target.attach(1, options(Mode::WriteBack)).unwrap();
    rig.disks[1].lock().faults.takes_no_writes = true;
    let is_taken = |&first: &u64| target.write(1, 0, first * BLOCK, &data(first..first + 8, 1)).is_ok();
    let taken_blocks = 8 * (0..4096).step_by(8).take_while(is_taken).count() as u64;
    assert!((800..2048).contains(&taken_blocks), "{taken_blocks}");
    write(&target, 0..1, 1);
    assert_eq!(stats(&target).dirty_blocks, 1);
    pause(&target, 10 * SECOND);
    assert!(disk_holds(&rig, 0..1, 1));
    assert_eq!((stats(&target).dirty_blocks, target.volume(1).stats().dirty_blocks), (0, taken_blocks));
}

#[test]
fn dirty_data_always_leaves_the_journal_a_zone() {
    let mut disk = Shape::disk(4096, 8 * MIB);
    disk.latency.mean_ns = 100 * MILLISECOND;
    for seed in 0..8 {
        let mut rig = Rig::new(seed, Shape::zns(16, MIB / 16), [disk.clone()]);
        let checked = Checked::new(&rig.disks[0], 0);
        for _ in 0..3 {
            let target = start(&mut rig, Mode::WriteBack);
            let mut pieces = (0..).step_by(64);
            let burst = move |_: &mut fastrand::Rng| {
                let first = pieces.next().unwrap();
                Action::Write { extent: extent(first..first + 64), fua: true }
            };
            Load::start(&target, &checked, 8, 16, burst).finish(&target);
            assert!(!target.keeper.cache().stats().flash_failed);
            crash(target, Crash::Kill);
            checked.crash(Crash::Kill);
        }
        verify_and_remove(start(&mut rig, Mode::WriteBack), &checked);
    }
}

#[test]
fn a_flood_of_writes_leaves_room_for_what_is_read() {
    const READ: std::ops::Range<u64> = 0..1024;
    let mut rig = Rig::new(1, Shape::zns(64, MIB / 4), [Shape::disk(4096, 64 * MIB)]);
    let target = start(&mut rig, Mode::WriteBack);
    let read_all = || {
        let before = stats(&target).read_hit_blocks;
        for first in READ.step_by(32) {
            target.read(0, 0, first * BLOCK, 32 * BLOCK as usize).unwrap();
        }
        stats(&target).read_hit_blocks - before
    };
    (0..4).for_each(|_| _ = read_all());
    pause(&target, SECOND);
    let mut least_hits = u64::MAX;
    for first in (READ.end..16_384).step_by(256) {
        (first..first + 256).step_by(32).for_each(|first| write(&target, first..first + 32, 1));
        least_hits = least_hits.min(read_all());
    }
    assert!(stats(&target).cleaned_blocks > 8192);
    assert!(least_hits >= 960, "{least_hits}");
}

#[test]
fn a_clean_ends_although_each_commit_takes_seconds() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 100..116, 1);
    rig.flash.lock().set_latency(zcache_sim::device::Latency { mean_ns: 3 * SECOND, write_kib_ns: 0 });
    target.clean(0).unwrap();
    assert!(disk_holds(&rig, 100..116, 1));
}
