//! What each mode caches.

use strum::VariantArray;
use zcache_engine::Mode;
use zcache_sim::crash::{Checked, Rig};
use zcache_sim::device::{Schedule, Shape};

use crate::support::*;

#[test]
fn each_mode_caches_what_it_promises() {
    // Whether a read miss is cached, a write miss is cached, a write hit stays, and the disk is written at once.
    let table = [
        (Mode::WriteThrough, [true, true, true, true]),
        (Mode::WriteBack, [true, true, true, false]),
        (Mode::WriteAround, [true, false, true, true]),
        (Mode::WriteOnly, [false, true, true, false]),
        (Mode::WriteInvalidate, [true, false, false, true]),
        (Mode::PassThrough, [false, false, false, true]),
    ];
    assert_eq!(table.len(), Mode::VARIANTS.len());
    for (mode, expected) in table {
        let mut rig = rig(zns());
        let target = start(&mut rig, Mode::WriteThrough);
        read(&target, 200..208, 0);
        target.volume(0).set_options(options(mode));
        assert_eq!(read(&target, 0..8, 0), 0);
        write(&target, 100..108, 1);
        let writes_through = disk_holds(&rig, 100..108, 1);
        write(&target, 200..208, 1);
        let hits = [read(&target, 0..8, 0), read(&target, 100..108, 1), read(&target, 200..208, 1)];
        assert_eq!(hits, [0, 1, 2].map(|case| 8 * u64::from(expected[case])), "{mode}");
        assert_eq!(writes_through, expected[3], "{mode}");
        assert_eq!(stats(&target).dirty_blocks, if writes_through { 0 } else { 16 }, "{mode}");
    }
}

#[test]
fn pass_through_reads_only_dirty_blocks_from_the_flash() {
    let target = start(&mut rig(zns()), Mode::WriteBack);
    read(&target, 0..8, 0);
    write(&target, 8..16, 1);
    target.rig.disks[0].lock().faults.unwritable = Some(0..MIB);
    target.volume(0).set_options(options(Mode::PassThrough));
    assert_eq!((read(&target, 0..8, 0), read(&target, 8..16, 1)), (0, 8));
}

#[test]
fn every_mode_agrees_with_the_model_on_every_flash() {
    for (seed, &mode) in (0..).zip(Mode::VARIANTS) {
        for flash in [Shape::zns(16, MIB / 8), Shape::emulated_zones(16, MIB / 8), Shape::ssd(2 * MIB)] {
            let mut rig = Rig::new(seed, flash, [Shape::disk(512, 8 * MIB + 1536)]);
            rig.schedule = Schedule::Hostile;
            exercise(&mut rig, mode, 3000);
        }
    }
}

#[test]
fn modes_change_under_load() {
    let mut rig = Rig::new(2, Shape::zns(16, MIB / 4), [Shape::disk(512, 8 * MIB)]);
    rig.schedule = Schedule::Hostile;
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    let load = Load::mixed(&target, &checked, 16, u64::MAX);
    for &from in Mode::VARIANTS {
        for mode in Mode::VARIANTS.iter().flat_map(|&to| [from, to]) {
            target.volume(0).set_options(options(mode));
            let goal = load.completed() + 100;
            target.executor().run_until("the load", || load.completed() >= goal).unwrap();
        }
    }
    load.cancel(&target);
    verify_and_remove(target, &checked);
}
