//! Damage on the flash, and the offline report on it.

use zcache_engine::{IoError, Mode, OpenError, ZoneCondition, ZoneState};
use zcache_sim::crash::{Checked, Error, Rig};
use zcache_sim::device::{Crash, Shape};

use crate::support::*;

#[test]
fn a_damaged_clean_block_is_read_from_the_disk() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteThrough);
    write(&target, 0..16, 1);
    pause(&target, SECOND);
    rot_block(&rig, 5, 1);
    assert_eq!((read(&target, 0..16, 1), stats(&target).checksum_errors), (15, 1));
    assert_eq!(read(&target, 0..16, 1), 16);
    pause(&target, SECOND);
    rig.flash.lock().faults.read_rate = 1.0;
    assert_eq!(read(&target, 0..16, 1), 0);
}

#[test]
fn a_damaged_dirty_block_is_an_error_until_it_is_overwritten() {
    let mut rig = rig(zns());
    let mut target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..16, 1);
    write(&target, 0..16, 2);
    target.flush(0).unwrap();
    rot_block(&rig, 5, 2);
    for ending in [Crash::Kill, Crash::PowerLoss] {
        assert!(matches!(target.read(0, 0, 5 * BLOCK, 4096), Err(Error::Io(IoError::DirtyUnreadable))));
        assert_eq!(read(&target, 0..5, 2) + read(&target, 6..16, 2), 15);
        crash(target, ending);
        target = start(&mut rig, Mode::WriteBack);
    }
    assert!(refusal(target.clean(0)).contains(&format!("[{}]", 5 * BLOCK)));
    assert!(disk_holds(&rig, 5..6, 0) && disk_holds(&rig, 6..16, 2));
    write(&target, 5..6, 2);
    target.clean(0).unwrap();
    assert!(disk_holds(&rig, 0..16, 2));
}

#[test]
fn zones_that_go_read_only_or_offline_cost_only_their_room() {
    for condition in [ZoneCondition::ReadOnly, ZoneCondition::Offline] {
        for state in [ZoneState::Free, ZoneState::Open, ZoneState::Full, ZoneState::Journal] {
            let mut rig = Rig::new(1, Shape::zns(16, MIB / 4), [Shape::disk(4096, 16 * MIB)]);
            let checked = Checked::new(&rig.disks[0], 0);
            let target = start(&mut rig, Mode::WriteThrough);
            Load::mixed(&target, &checked, 8, 300).finish(&target);
            rig.flash.lock().break_zone(zones_in(&target, state)[0], condition);
            Load::mixed(&target, &checked, 8, 3000).finish(&target);
            let cache = target.keeper.cache().stats();
            assert!(cache.evicted_zones > 16 && !cache.flash_failed, "{state} to {condition:?}: {cache:?}");
            stop(target);
            let target = start(&mut rig, Mode::WriteThrough);
            Load::mixed(&target, &checked, 8, 1000).finish(&target);
            assert!(target.keeper.cache().stats().evicted_zones > 0);
            verify_and_remove(target, &checked);
        }
    }
}

#[test]
fn dirty_data_in_an_offline_zone_is_given_up_only_by_salvage() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..300, 1);
    let zone = zones_in(&target, ZoneState::Full)[0];
    let lost_blocks = u64::from(target.keeper.zones()[zone].dirty_blocks);
    stop(target);
    rig.flash.lock().break_zone(zone, ZoneCondition::Offline);
    assert!(
        matches!(rig.start(), Err(Error::Open(OpenError::DirtyLost { blocks, .. })) if blocks == lost_blocks)
    );
    assert_eq!(rig.inspect().unwrap().lost_dirty_blocks, lost_blocks);
    rig.salvage = true;
    assert_eq!(read(&start(&mut rig, Mode::WriteBack), lost_blocks..300, 1), 300 - lost_blocks);
}

#[test]
fn a_flash_that_takes_no_writes_for_a_while_leaves_no_stale_copy() {
    for recovers in [false, true] {
        let mut rig = rig(zns());
        let target = start(&mut rig, Mode::WriteThrough);
        write(&target, 0..100, 1);
        pause(&target, SECOND);
        rig.flash.lock().faults.takes_no_writes = true;
        write(&target, 50..60, 2);
        assert!(target.keeper.cache().stats().flash_failed);
        assert_eq!(rig.notes.lock().len(), 1);
        rig.flash.lock().faults.takes_no_writes = false;
        if recovers {
            pause(&target, 5 * SECOND);
            assert!(!target.keeper.cache().stats().flash_failed && rig.notes.lock().is_empty());
        }
        crash(target, Crash::Kill);
        let target = start(&mut rig, Mode::WriteThrough);
        assert_eq!((read(&target, 0..50, 1), read(&target, 50..60, 2)), (if recovers { 50 } else { 0 }, 0));
        assert!(rig.notes.lock().is_empty());
    }
}

#[test]
fn a_removed_disk_fails_its_requests_and_its_dirty_data_waits() {
    let mut rig = rig(zns());
    let mut target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..100, 1);
    rig.disks[0].lock().faults.removed = true;
    assert!(refusal(target.read(0, 0, 200 * BLOCK, 4096)).contains("removed"));
    target.release(0).unwrap();
    rig.disks[0].lock().faults.removed = false;
    target.attach(0, options(Mode::WriteBack)).unwrap();
    target.remove(0, false).unwrap();
    assert!(disk_holds(&rig, 0..100, 1));
}

#[test]
fn an_inspection_writes_nothing_and_reports_damage() {
    for flash in every_flash() {
        let mut rig = rig(flash);
        assert!(matches!(rig.inspect(), Err(Error::Open(OpenError::Blank))));
        let target = start(&mut rig, Mode::WriteThrough);
        write(&target, 0..200, 1);
        target.volume(0).set_options(options(Mode::WriteBack));
        write(&target, 200..500, 1);
        pause(&target, SECOND);
        crash(target, Crash::Kill);
        let changes = rig.flash.lock().traffic.changes;

        let report = rig.inspect().unwrap();
        let volumes: Vec<_> =
            report.volumes.iter().map(|v| (v.disk.as_str(), v.cached_blocks, v.dirty_blocks)).collect();
        assert_eq!((volumes, report.damage), (vec![("disk0", 500, 300)], vec![]));
        assert!(report.open_zones > 0);

        [7, 8, 250].into_iter().for_each(|block| rot_block(&rig, block, 1));
        let summary = find_on_flash(&rig, |block| block.starts_with(b"ZCACHSUM"))[0];
        rig.flash.lock().rot(summary + 100);
        let report = rig.inspect().unwrap();
        assert_eq!(
            (report.damaged_clean_blocks, report.damaged_dirty_blocks, report.damage.len()),
            (2, 1, 4)
        );
        let damage = report.damage.join("\n");
        assert!(
            damage.contains("summary") && damage.contains(&format!("dirty copy of byte {}", 250 * BLOCK)),
            "{damage}"
        );
        assert_eq!(rig.flash.lock().traffic.changes, changes);
    }
}

#[test]
fn a_load_from_a_flash_that_fails_some_reads_keeps_the_latest_writes() {
    let mut rig = rig(zns());
    let mut target = start(&mut rig, Mode::WriteBack);
    for version in 1..=24 {
        write(&target, 0..100, version);
        crash(target, Crash::Kill);
        rig.flash.lock().faults.read_rate = 0.3;
        target = start(&mut rig, Mode::WriteBack);
        rig.flash.lock().faults.read_rate = 0.0;
        assert_eq!(read(&target, 0..100, version), 100);
    }
}

#[test]
fn a_zone_whose_start_cannot_be_read_may_hide_a_newer_journal() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteThrough);
    write(&target, 0..16, 1);
    stop(target);
    let old_zone = find_on_flash(&rig, |block| block.starts_with(b"ZCACHHED"))[0];
    rig.flash.lock().faults.stuck_zones = vec![old_zone];
    let target = start(&mut rig, Mode::WriteInvalidate);
    write(&target, 0..16, 2);
    stop(target);
    let heads = find_on_flash(&rig, |block| block.starts_with(b"ZCACHHED"));
    assert_eq!(heads.len(), 4, "the old journal must have outlived the new one's checkpoint");
    let new_zone = *heads.iter().find(|&&offset| offset.abs_diff(old_zone) > BLOCK).unwrap();

    rig.flash.lock().faults.unreadable = Some(new_zone..new_zone + 2 * BLOCK);
    assert!(refusal(rig.start()).contains("where the journal may go on"));
    assert!(refusal(rig.inspect()).contains("where the journal may go on"));
    rig.salvage = true;
    let target = rig.start().unwrap();
    assert_eq!(target.keeper.absent_volumes()[0].cached_blocks, 0);
}

#[test]
fn unreadable_data_of_the_latest_writes_is_reported_and_much_of_it_refuses_the_load() {
    let mut rig = rig(Shape::zns(16, 4 * MIB));
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..100, 1);
    crash(target, Crash::Kill);
    let place = |block: u64| find_on_flash(&rig, |found| found == data(block..block + 1, 1))[0];
    let (first, last) = (place(5), place(99));

    rig.flash.lock().faults.unreadable = Some(first..first + BLOCK);
    assert!(rig.inspect().unwrap().damage[0].contains("1 blocks cannot be read"));
    rig.flash.lock().faults.unreadable = Some(first..last);
    assert!(rig.inspect().unwrap().lost_dirty_blocks > 63);
    assert!(refusal(rig.start()).contains("where the latest writes may be"));
}

#[test]
fn a_load_gives_up_on_a_dead_flash_after_a_few_reads_for_each_zone() {
    let mut rig = rig(Shape::ssd(16 * MIB));
    stop(start(&mut rig, Mode::WriteBack));
    rig.flash.lock().faults.read_rate = 1.0;
    assert!(refusal(rig.start()).contains("cannot read"));
    assert_eq!(rig.flash.lock().traffic.faults, 2 * 4 * 32);
}
