//! Failures that users of other block caches have met, one test for each.

use zcache_engine::{CleanError, IoError, Mode, OpenError, ZoneState};
use zcache_sim::crash::{Action, Checked, Error, Rig, Target};
use zcache_sim::device::{Crash, Schedule, Shape};

use crate::support::*;

#[test]
fn the_same_create_after_a_kill_finds_every_acknowledged_write() {
    for flash in every_flash() {
        let mut rig = rig(flash);
        for version in 1..6 {
            let target = start(&mut rig, Mode::WriteBack);
            read(&target, 0..500, version - 1);
            write(&target, 0..500, version);
            assert!(!disk_holds(&rig, 499..500, version));
            crash(target, Crash::Kill);
        }
        assert_eq!(read(&start(&mut rig, Mode::WriteBack), 0..500, 5), 500);
    }
}

/// A cache with clean, dirty and replaced blocks, in sealed zones and in open ones.
fn rig_with_history(flash: Shape, leave: fn(Target)) -> Rig {
    let mut rig = Rig::new(1, flash, [Shape::disk(4096, 4 * MIB)]);
    let target = start(&mut rig, Mode::WriteThrough);
    write(&target, 0..400, 1);
    pause(&target, SECOND);
    write(&target, 100..200, 2);
    target.volume(0).set_options(options(Mode::WriteBack));
    write(&target, 200..400, 2);
    write(&target, 300..400, 3);
    pause(&target, SECOND);
    target.volume(0).set_options(options(Mode::WriteInvalidate));
    write(&target, 90..100, 2);
    leave(target);
    rig
}

#[test]
fn damage_to_any_block_of_metadata_is_mended_or_named() {
    let leaves: [fn(Target); 2] = [stop, |target| crash(target, Crash::Kill)];
    for (flash, leave) in
        every_flash().into_iter().flat_map(|flash| leaves.map(|leave| (flash.clone(), leave)))
    {
        let mut rig = rig_with_history(flash, leave);
        let (flash, disk) = (rig.flash.lock().clone(), rig.disks[0].lock().clone());
        for magic in ["ZCACHHED", "ZCACHJNL", "ZCACHSUM", "ZCACHREC"] {
            *rig.flash.lock() = flash.clone();
            let offsets = find_on_flash(&rig, |block| block.starts_with(magic.as_bytes()));
            assert!(offsets.len() >= 2, "{magic}");
            for (offset, unreadable) in
                offsets.into_iter().flat_map(|offset| [(offset, false), (offset, true)])
            {
                (*rig.flash.lock(), *rig.disks[0].lock()) = (flash.clone(), disk.clone());
                if unreadable {
                    rig.flash.lock().faults.unreadable = Some(offset..offset + BLOCK);
                } else {
                    rig.flash.lock().rot(offset + rig.rng.u64(..64));
                }
                match try_start(&mut rig, Mode::WriteBack) {
                    Ok(target) => {
                        _ = [(0..90, 1), (90..300, 2), (300..400, 3)]
                            .map(|(blocks, version)| read(&target, blocks, version))
                    }
                    // Only the header of a record in an open zone has no second copy.
                    Err(Error::Open(OpenError::DirtyLost { place, .. })) if magic == "ZCACHREC" => {
                        let zone_bytes = flash.shape().zoning.map_or(MIB / 2, |zoning| zoning.zone_bytes);
                        assert!(place.contains(&format!("zone {}", offset / zone_bytes)), "{place}");
                    }
                    Err(error) => panic!("{magic} at {offset}: {error}"),
                }
            }
        }
    }
}

#[test]
fn damage_to_both_superblocks_is_named() {
    for flash in every_flash() {
        let mut rig = rig_with_history(flash, stop);
        for offset in find_on_flash(&rig, |block| block.starts_with(b"ZCACHHED")) {
            rig.flash.lock().rot(offset + 20);
        }
        let message = refusal(rig.start());
        assert!(message.contains("superblock") && message.contains("zone "), "{message}");
    }
}

#[test]
fn an_unsuitable_device_is_refused_with_its_cause_and_left_alone() {
    let cases = [
        (Shape::zns(15, MIB), "at least 16 zones"),
        (Shape::ssd(MIB / 2), "at least 16 zones"),
        (Shape::zns(16, 32 << 10), "64 KiB to 4 GiB"),
        (zns().with_active_zones(Some(2)), "2 active zones"),
        (Shape { block_bytes: 2048, ..zns() }, "512 or 4096"),
        (Shape { max_write_bytes: Some(4096), ..zns() }, "8 KiB"),
    ];
    for (flash, cause) in cases {
        let mut rig = rig(flash);
        let message = refusal(rig.start());
        assert!(message.contains(cause), "{message}");
        assert_eq!(rig.flash.lock().traffic.changes, 0);
    }
    let mut target = Rig::new(1, zns(), [Shape::disk(1024, MIB)]).start().unwrap();
    assert!(refusal(target.attach(0, options(Mode::WriteBack))).contains("512 or 4096"));
    assert!(target.keeper.absent_volumes().is_empty());
    stop(target);
}

#[test]
fn a_cache_too_large_for_the_memory_is_refused_with_what_it_needs() {
    let mut rig = rig(zns());
    let platform = rig.new_process();
    let (executor, flash, mut info) =
        (platform.executor.clone(), platform.open(&rig.flash), rig.flash.lock().flash_info());
    (info.zoned, info.size_bytes) = (None, 32 << 40);
    let request = zcache_engine::OpenRequest { memory_limit_bytes: 1 << 30, ..Default::default() };
    let open = executor.spawn(0, zcache_engine::Keeper::open(platform, flash, info, request));
    let Err(error @ OpenError::Memory { needed_bytes, .. }) = executor.join("the load", &open).unwrap()
    else {
        panic!("it was not refused for its memory");
    };
    assert!((8..20).contains(&(needed_bytes / ((32 << 40) / BLOCK))), "{needed_bytes}");
    assert!(error.to_string().contains(&format!("{} MiB", needed_bytes.div_ceil(MIB))));
    assert_eq!(rig.flash.lock().traffic.read_bytes, 0);
}

#[test]
fn hits_keep_their_speed_while_the_cleaner_runs_flat_out() {
    let mut disk = Shape::disk(4096, 8 * MIB);
    disk.latency.write_kib_ns = 100_000;
    let mut rig = Rig::new(1, zns(), [disk]);
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    Load::start(&target, &checked, 1, 1, |_| Action::Write { extent: extent(0..2048), fua: true })
        .finish(&target);
    let hits = || {
        let random_read = |rng: &mut fastrand::Rng| {
            let block = rng.u64(..2048);
            Action::Read(extent(block..block + 1))
        };
        Load::start(&target, &checked, 4, 10_000, random_read).finish(&target).iter().sum::<u64>()
    };
    let at_rest_ns = hits();
    target.keeper.start_clean(target.volume(0));
    let while_cleaning_ns = hits();
    assert!(stats(&target).cleaning && stats(&target).backing_write_bytes > 0);
    assert_eq!(stats(&target).read_hit_blocks, 20_000);
    assert!(while_cleaning_ns < at_rest_ns * 21 / 20, "{while_cleaning_ns} against {at_rest_ns}");
}

#[test]
fn a_dirty_cache_goes_to_pass_through_and_back_without_a_stall() {
    let mut rig = Rig::new(1, Shape::zns(16, MIB / 4), [Shape::disk(4096, 16 * MIB)]);
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    for mode in [Mode::WriteBack, Mode::PassThrough].repeat(3) {
        target.volume(0).set_options(options(mode));
        let latencies_ns = Load::random_writes(&target, &checked, 16, 8000, 0..4096).finish(&target);
        assert!(
            latencies_ns.iter().all(|&latency_ns| latency_ns < 200 * MILLISECOND),
            "{mode}: {:?}",
            latencies_ns.iter().max()
        );
        let dirty_blocks = stats(&target).dirty_blocks;
        assert!(
            if mode == Mode::WriteBack { dirty_blocks > 64 } else { dirty_blocks == 0 },
            "{mode}: {dirty_blocks}"
        );
    }
    verify_and_remove(target, &checked);
}

#[test]
fn a_clean_under_writes_ends_and_names_the_disk_block_that_always_fails() {
    let mut rig = Rig::new(1, zns(), [Shape::disk(4096, 4 * MIB)]);
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..512, 1);
    rig.disks[0].lock().faults.unwritable = Some(77 * BLOCK..78 * BLOCK);
    let load = Load::random_writes(&target, &checked, 8, u64::MAX, 512..1024);
    let result = target.clean(0);
    load.cancel(&target);
    let expected = CleanError::Failed { blocks: 1, offsets: vec![77 * BLOCK] };
    assert!(matches!(&result, Err(Error::Clean(error)) if *error == expected), "{result:?}");
    assert_eq!(stats(&target).clean_failed_offsets, [77 * BLOCK]);
    assert!(disk_holds(&rig, 0..77, 1) && disk_holds(&rig, 78..512, 1));
    read(&target, 0..512, 1);
}

#[test]
fn without_its_flash_a_clean_volume_goes_on_and_a_dirty_one_gives_errors() {
    let mut rig = Rig::new(1, zns(), [Shape::disk(4096, MIB), Shape::disk(4096, MIB)]);
    let mut target = start(&mut rig, Mode::WriteThrough);
    target.attach(1, options(Mode::WriteBack)).unwrap();
    write(&target, 0..100, 1);
    target.write(1, 0, 0, &data(0..10, 1)).unwrap();
    pause(&target, SECOND);
    rig.flash.lock().faults.removed = true;

    read(&target, 0..100, 1);
    write(&target, 0..100, 2);
    target.flush(0).unwrap();
    assert_eq!(read(&target, 0..100, 2), 0);
    assert!(target.keeper.cache().stats().flash_failed);

    assert!(matches!(target.read(1, 0, 0, 4096), Err(Error::Io(IoError::DirtyUnreadable))));
    assert!(matches!(target.write(1, 0, 0, &data(0..1, 2)), Err(Error::Io(IoError::FlashFailed))));
    assert!(refusal(target.remove(1, false)).contains("force"));
    target.remove(1, true).unwrap();
    target.remove(0, false).unwrap();
    stop(target);
    assert!(disk_holds(&rig, 0..100, 2));
}

#[test]
fn a_zone_that_cannot_be_reset_or_finished_is_retired() {
    for flash in [Shape::zns(20, MIB / 4), Shape::emulated_zones(20, MIB / 4)] {
        let zone_bytes = flash.zoning.unwrap().zone_bytes;
        let mut rig = Rig::new(1, flash, [Shape::disk(4096, 16 * MIB)]);
        let checked = Checked::new(&rig.disks[0], 0);
        rig.options.eviction = zcache_engine::EvictionKind::Fifo;
        let target = start(&mut rig, Mode::WriteBack);
        Load::mixed(&target, &checked, 8, 100).finish(&target);
        let stuck = [zones_in(&target, ZoneState::Open)[0], zones_in(&target, ZoneState::Full)[0]];
        rig.flash.lock().faults.stuck_zones = stuck.map(|zone| zone as u64 * zone_bytes).into();
        Load::mixed(&target, &checked, 8, 5000).finish(&target);
        let (cache, retired) = (target.keeper.cache().stats(), zones_in(&target, ZoneState::Retired));
        assert!(cache.retired_zones == 2 && stuck.iter().all(|zone| retired.contains(zone)), "{retired:?}");
        assert!(cache.evicted_zones > 40 && !cache.flash_failed);
        verify_and_remove(target, &checked);
    }
}

#[test]
fn an_ssd_that_cannot_unmap_is_reused_all_the_same() {
    for can_unmap in [false, true] {
        let mut rig = Rig::new(1, Shape { can_unmap, ..Shape::ssd(2 * MIB) }, [Shape::disk(4096, 8 * MIB)]);
        rig.flash.lock().faults.reset_rate = 1.0;
        exercise(&mut rig, Mode::WriteBack, 3000);
    }
}

#[test]
fn every_pairing_of_block_sizes_works() {
    for (flash_bytes, disk_bytes) in [(512, 512), (512, 4096), (4096, 512), (4096, 4096)] {
        for flash in [Shape::zns(16, MIB / 8), Shape::ssd(2 * MIB)] {
            let mut rig =
                Rig::new(1, Shape { block_bytes: flash_bytes, ..flash }, [Shape::disk(disk_bytes, 8 * MIB)]);
            exercise(&mut rig, Mode::WriteBack, 2000);
        }
    }
}

#[test]
fn no_io_lands_in_the_gap_after_a_zone() {
    // The drive fails the test at any I/O past a zone's capacity.
    for (zone_kib, capacity_kib) in [(128, 68), (132, 132), (300, 100), (256, 252)] {
        let mut flash = Shape { size_bytes: 16 * (zone_kib << 10), ..zns() };
        let zoning = flash.zoning.as_mut().unwrap();
        (zoning.zone_bytes, zoning.capacity_bytes) = (zone_kib << 10, capacity_kib << 10);
        exercise(&mut Rig::new(1, flash, [Shape::disk(4096, 8 * MIB)]), Mode::WriteBack, 3000);
    }
}

#[test]
fn an_append_address_outside_the_zone_counts_as_a_failed_write() {
    let mut rig = Rig::new(1, Shape::zns(32, MIB / 8), [Shape::disk(4096, 8 * MIB)]);
    rig.schedule = Schedule::Hostile;
    let target = start(&mut rig, Mode::WriteBack);
    pause(&target, SECOND);
    rig.flash.lock().faults.bad_address_rate = 1.0;
    write(&target, 0..4, 1);
    assert!(target.keeper.cache().stats().flash_errors > 0 && disk_holds(&rig, 0..4, 1));
    assert_eq!((stats(&target).dirty_blocks, read(&target, 0..4, 1)), (0, 0));
    crash(target, Crash::Kill);
    rig.flash.lock().faults.bad_address_rate = 0.005;
    exercise(&mut rig, Mode::WriteBack, 3000);
    assert!(rig.flash.lock().traffic.faults > 5);
}

#[test]
fn many_crashes_never_use_up_fourteen_active_zones() {
    let mut rig = Rig::new(1, Shape::zns(128, MIB / 4), [Shape::disk(4096, 4 * MIB)]);
    (rig.cores, rig.schedule) = (4, Schedule::Hostile);
    let checked = Checked::new(&rig.disks[0], 0);
    for ending in [Crash::Kill, Crash::PowerLoss].repeat(30) {
        let target = start(&mut rig, Mode::WriteBack);
        assert!(rig.flash.lock().active_zones() <= 2);
        let load = Load::mixed(&target, &checked, 16, u64::MAX);
        target.executor().run_until("the load", || load.completed() >= 300).unwrap();
        // The load may be between two zones, and the crash must leave one open.
        target.executor().run_until("an open zone", || rig.flash.lock().active_zones() >= 2).unwrap();
        assert!(rig.flash.lock().active_zones() >= 2);
        crash(target, ending);
        checked.crash(ending);
    }
    verify_and_remove(start(&mut rig, Mode::WriteBack), &checked);
}

#[test]
fn two_disks_that_swapped_names_are_refused() {
    let mut rig = Rig::new(1, zns(), [Shape::disk(4096, MIB), Shape::disk(4096, MIB)]);
    let mut target = start(&mut rig, Mode::WriteBack);
    target.attach(1, options(Mode::WriteBack)).unwrap();
    write(&target, 0..10, 1);
    target.write(1, 0, 0, &data(0..10, 2)).unwrap();
    crash(target, Crash::Kill);

    rig.disks.swap(0, 1);
    for accept_disk in [false, true] {
        rig.accept_disk = accept_disk;
        let mut target = rig.start().unwrap();
        for disk in [0, 1] {
            let message = refusal(target.attach(disk, options(Mode::WriteBack)));
            assert!(message.contains("'disk0'") && message.contains("'disk1'"), "{message}");
        }
        pause(&target, 60 * SECOND);
        stop(target);
    }
    assert!(rig.disks.iter().all(|disk| disk.lock().traffic.write_bytes == 0));
    rig.disks.swap(0, 1);
    assert_eq!(read(&start(&mut rig, Mode::WriteBack), 0..10, 1), 10);
}
