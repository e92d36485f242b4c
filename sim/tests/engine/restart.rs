//! What a restart finds, and what it refuses.

use strum::VariantArray;
use zcache_engine::{FORMAT_VERSION, Mode, OpenError, ZoneState};
use zcache_sim::crash::{Error, Rig, Target};
use zcache_sim::device::{Crash, Shape, SharedDrive};

use crate::support::*;

#[test]
fn a_block_cached_for_a_second_is_a_hit_after_any_crash() {
    for (flash, &mode) in
        every_flash().into_iter().flat_map(|flash| std::iter::repeat(flash).zip(Mode::VARIANTS))
    {
        for (phase_ns, ending) in
            [(0, Crash::Kill), (390 * MILLISECOND, Crash::PowerLoss), (5 * MILLISECOND, Crash::Kill)]
        {
            let mut rig = rig(flash.clone());
            let target = start(&mut rig, Mode::WriteThrough);
            pause(&target, phase_ns);
            read(&target, 0..300, 0);
            write(&target, 300..305, 1);
            target.volume(0).set_options(options(mode));
            write(&target, 400..410, 1);
            let cached_by_mode = read(&target, 400..410, 1);
            pause(&target, SECOND);
            crash(target, ending);
            let target = start(&mut rig, Mode::WriteThrough);
            assert_eq!((read(&target, 0..300, 0), read(&target, 300..305, 1)), (300, 5), "{mode}, {flash:?}");
            assert!(cached_by_mode == 0 || read(&target, 400..410, 1) == 10, "{mode}");
        }
    }
}

#[test]
fn a_clean_stop_keeps_everything_and_leaves_no_zone_open() {
    for flash in every_flash() {
        let mut rig = rig(flash);
        let target = start(&mut rig, Mode::WriteBack);
        read(&target, 0..300, 0);
        write(&target, 300..400, 1);
        stop(target);
        rig.crash(Crash::PowerLoss);
        assert_eq!(rig.inspect().unwrap().open_zones, 0);
        let target = start(&mut rig, Mode::WriteBack);
        assert_eq!((stats(&target).cached_blocks, stats(&target).dirty_blocks), (400, 100));
        assert_eq!((read(&target, 0..300, 0), read(&target, 300..400, 1)), (300, 100));
    }
}

#[test]
fn loading_reads_one_percent_and_the_open_zones() {
    const ZONE_BYTES: u64 = 4 * MIB;
    for flash in
        [Shape::zns(64, ZONE_BYTES), Shape::emulated_zones(64, ZONE_BYTES), Shape::ssd(64 * ZONE_BYTES)]
    {
        let mut rig = Rig::new(1, flash, [Shape::disk(4096, 512 * MIB)]);
        let target = start(&mut rig, Mode::WriteThrough);
        read(&target, 0..70_000, 0);
        pause(&target, SECOND);
        let cached_blocks = stats(&target).cached_blocks;
        assert!(cached_blocks > 55_000);
        // One more is on offer, and may have been opened unknown to the journal.
        let open_zones =
            zones_in(&target, ZoneState::Open).len() + zones_in(&target, ZoneState::Journal).len() + 1;
        crash(target, Crash::Kill);
        for open_zones in [open_zones as u64, 0] {
            rig.flash.lock().traffic.read_bytes = 0;
            let target = start(&mut rig, Mode::WriteThrough);
            let read_bytes = rig.flash.lock().traffic.read_bytes;
            println!("read {read_bytes} bytes of {} with {open_zones} open zones", 64 * ZONE_BYTES);
            assert!(read_bytes <= 64 * ZONE_BYTES / 100 + open_zones * ZONE_BYTES);
            assert!(stats(&target).cached_blocks + 2 * ZONE_BYTES / BLOCK >= cached_blocks);
            stop(target);
        }
    }
}

#[test]
fn a_volume_keeps_its_uuid_and_its_dirty_data_while_it_is_absent() {
    let mut rig = Rig::new(1, zns(), [Shape::disk(4096, MIB), Shape::disk(4096, 64 * MIB)]);
    let target = start(&mut rig, Mode::WriteBack);
    let uuid = target.volume(0).uuid();
    write(&target, 0..100, 1);
    crash(target, Crash::Kill);

    let mut target = rig.start().unwrap();
    target.attach(1, options(Mode::WriteBack)).unwrap();
    for first in (0..12_800).step_by(64) {
        target.write(1, 0, first * BLOCK, &data(first..first + 64, 2)).unwrap();
    }
    assert!(target.keeper.cache().stats().evicted_zones > 32);
    let absent: Vec<_> =
        target.keeper.absent_volumes().into_iter().map(|volume| (volume.uuid, volume.dirty_blocks)).collect();
    assert_eq!(absent, [(uuid, 100)]);
    stop(target);

    let target = start(&mut rig, Mode::WriteBack);
    assert_eq!((target.volume(0).uuid(), read(&target, 0..100, 1)), (uuid, 100));
}

#[test]
fn only_force_and_forget_give_up_dirty_data() {
    let mut rig = rig(zns());
    let mut target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..10, 1);
    rig.disks[0].lock().faults.takes_no_writes = true;
    assert!(refusal(target.remove(0, false)).contains("10 dirty blocks"));
    read(&target, 0..10, 1);
    target.remove(0, true).unwrap();
    rig.disks[0].lock().faults.takes_no_writes = false;
    crash(target, Crash::PowerLoss);

    let mut target = start(&mut rig, Mode::WriteBack);
    assert_eq!(read(&target, 0..10, 0), 0);
    write(&target, 0..10, 2);
    target.release(0).unwrap();
    assert_eq!(
        target.on_keeper("forget", async |keeper| keeper.forget(&Target::volume_name(0)).await),
        Ok(true)
    );
    crash(target, Crash::PowerLoss);
    assert_eq!(read(&start(&mut rig, Mode::WriteBack), 0..10, 0), 0);
}

#[test]
fn a_newer_format_is_refused_by_its_number_until_it_is_formatted() {
    let mut rig = rig(zns());
    stop(start(&mut rig, Mode::WriteThrough));
    for offset in find_on_flash(&rig, |block| block.starts_with(b"ZCACHHED")) {
        let mut head = rig.flash.lock().peek(offset, 4096);
        head[12..16].copy_from_slice(&(FORMAT_VERSION + 1).to_le_bytes());
        let checksum = crc_fast::crc32_iscsi(&[&[0; 16], &head[12..]].concat());
        head[8..12].copy_from_slice(&checksum.to_le_bytes());
        rig.flash.lock().poke(offset, &head);
    }
    let changes = rig.flash.lock().traffic.changes;
    assert!(refusal(rig.start()).contains(&format!("format version {}", FORMAT_VERSION + 1)));
    assert_eq!(rig.flash.lock().traffic.changes, changes);
    rig.format = true;
    stop(start(&mut rig, Mode::WriteThrough));
    rig.format = false;
    stop(start(&mut rig, Mode::WriteThrough));
}

#[test]
fn foreign_data_is_refused_unchanged() {
    let mut rig = rig(Shape::ssd(16 * MIB));
    rig.flash.lock().poke(1024, b"a file system");
    assert!(matches!(rig.start(), Err(Error::Open(OpenError::Foreign { offset: 0 }))));
    assert!(refusal(rig.start()).contains("format"));
    assert_eq!(rig.flash.lock().traffic.changes, 1);
}

#[test]
fn a_format_that_crashes_leaves_the_old_cache_or_none() {
    for (flash, steps) in
        every_flash().into_iter().flat_map(|flash| std::iter::repeat(flash).zip((0..400).step_by(3)))
    {
        let mut rig = Rig::new(steps, flash, [Shape::disk(4096, MIB)]);
        let target = start(&mut rig, Mode::WriteThrough);
        write(&target, 0..200, 1);
        stop(target);
        (rig.format, rig.crash_after_steps) = (true, steps);
        let formatted = rig.start().is_ok();
        rig.crash(Crash::PowerLoss);
        (rig.format, rig.crash_after_steps) = (false, u64::MAX);
        match try_start(&mut rig, Mode::WriteThrough) {
            Ok(target) => assert!(read(&target, 0..200, 1) == 0 || !formatted),
            refused => assert!(!formatted && refusal(refused).contains("set format to true")),
        }
    }
}

#[test]
fn another_disk_is_refused_unless_the_operator_vouches_for_it() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteBack);
    read(&target, 10..20, 0);
    write(&target, 0..10, 1);
    stop(target);
    rig.disks[0] = SharedDrive::new("stranger", Shape::disk(4096, 64 * MIB), 0);
    rig.disks[0].lock().poke(10 * BLOCK, &data(10..20, 2));
    let message = refusal(try_start(&mut rig, Mode::WriteBack));
    assert!(message.contains("'disk0'") && message.contains("'stranger'"), "{message}");
    rig.accept_disk = true;
    let target = start(&mut rig, Mode::WriteBack);
    assert_eq!((read(&target, 0..10, 1), read(&target, 10..20, 2)), (10, 0));
}

#[test]
fn a_disk_that_was_used_directly_gets_no_old_copies() {
    let stamped_stop: fn(Target) = stop;
    let removal = |mut target: Target| target.remove(0, false).unwrap();
    let kill = |target| crash(target, Crash::Kill);
    // Without a stamp or a removal, only samples can tell; they favour the start of the disk.
    for (has_stamps, leave, block) in
        [(true, stamped_stop, 1777), (false, removal, 1777), (false, stop, 0), (true, kill, 0)]
    {
        let mut rig = rig(zns());
        rig.has_stamps = has_stamps;
        let target = start(&mut rig, Mode::WriteThrough);
        write(&target, 0..2000, 1);
        pause(&target, SECOND);
        leave(target);
        rig.disks[0].lock().poke(block * BLOCK, &data(block..block + 1, 2));
        let target = start(&mut rig, Mode::WriteThrough);
        assert_eq!(stats(&target).cached_blocks, 0);
        read(&target, block..block + 1, 2);
    }
}

#[test]
fn dirty_data_is_not_laid_over_a_disk_that_was_used_directly() {
    let mut rig = rig(zns());
    rig.has_stamps = true;
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..10, 1);
    stop(target);
    rig.disks[0].lock().poke(0, &data(0..20, 2));
    assert!(refusal(try_start(&mut rig, Mode::WriteBack)).contains("written without its cache"));
    assert!(disk_holds(&rig, 0..20, 2));
}

#[test]
fn attaching_again_does_not_vouch_for_writes_that_the_disk_never_flushed() {
    let mut rig = rig(zns());
    let mut target = start(&mut rig, Mode::WriteThrough);
    rig.disks[0].lock().faults.flush_rate = 1.0;
    write(&target, 0..10, 1);
    pause(&target, SECOND);
    target.release(0).unwrap();
    target.attach(0, options(Mode::WriteThrough)).unwrap();
    crash(target, Crash::Kill);
    assert_eq!(rig.inspect().unwrap().volumes[0].cached_blocks, 0);
}

/// With one word in each bucket, the dirty blocks either need long chains of moves, or do not fit at all.
#[test]
fn a_load_places_every_dirty_block_in_a_full_index() {
    for seed in 0..8 {
        let mut rig = zcache_sim::crash::Rig::new(seed, zns(), [Shape::disk(4096, 64 * MIB)]);
        rig.halvings.index = seed as u8 % 2 * 3;
        let target = start(&mut rig, Mode::WriteBack);
        let first = seed * 1000;
        write(&target, first..first + 1500, 1);
        let dirty_blocks = stats(&target).dirty_blocks;
        crash(target, Crash::Kill);
        rig.halvings.index = 3;
        let target = start(&mut rig, Mode::WriteBack);
        assert!(dirty_blocks > 100 && stats(&target).dirty_blocks >= dirty_blocks, "{dirty_blocks}");
        read(&target, first..first + 1500, 1);
    }
}

#[test]
fn a_head_that_was_torn_in_one_format_does_not_spoil_the_next() {
    let flash = Shape { block_bytes: 512, keeps_old_bytes: true, ..zns() };
    for seed in 0..400 {
        let mut rig = Rig::new(seed, flash.clone(), [Shape::disk(4096, MIB)]);
        rig.crash_after_steps = 30 + seed / 4;
        drop(rig.start());
        rig.crash(Crash::PowerLoss);
        (rig.crash_after_steps, rig.format) = (u64::MAX, true);
        let target = start(&mut rig, Mode::WriteBack);
        write(&target, 0..8, 1);
        crash(target, Crash::Kill);
        rig.format = false;
        assert_eq!(read(&start(&mut rig, Mode::WriteBack), 0..8, 1), 8, "seed {seed}");
    }
}
