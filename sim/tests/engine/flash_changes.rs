//! A disk that is cached on one flash, then on another, and then on the first again.

use zcache_engine::{Handover, Mode};
use zcache_sim::crash::Rig;
use zcache_sim::device::{Crash, SharedDrive};

use crate::support::*;

/// The same machine with a blank flash.
fn with_blank_flash(rig: &Rig) -> Rig {
    let mut other = rig.clone();
    (other.flash, other.rng) = (SharedDrive::new("other", zns(), 2), fastrand::Rng::with_seed(2));
    other
}

#[test]
fn the_clean_copies_of_a_superseded_flash_are_dropped() {
    let mut first = rig(zns());
    let target = start(&mut first, Mode::WriteThrough);
    write(&target, 2000..3000, 1);
    stop(target);
    let target = start(&mut with_blank_flash(&first), Mode::WriteThrough);
    write(&target, 2500..2501, 2);
    stop(target);
    let target = start(&mut first, Mode::WriteThrough);
    assert_eq!(stats(&target).cached_blocks, 0);
    read(&target, 2500..2501, 2);
}

#[test]
fn dirty_data_is_given_up_only_on_request_and_then_never_returns() {
    let mut first = rig(zns());
    let target = start(&mut first, Mode::WriteBack);
    write(&target, 0..16, 1);
    crash(target, Crash::Kill);

    let mut second = with_blank_flash(&first);
    assert!(refusal(try_start(&mut second, Mode::WriteThrough)).contains("may hold dirty data"));
    let target = start(&mut first, Mode::WriteBack);
    assert_eq!(read(&target, 0..16, 1), 16);
    stop(target);

    second.handover = Handover::AbandonDirty;
    let target = start(&mut second, Mode::WriteThrough);
    write(&target, 0..8, 2);
    stop(target);
    assert!(
        refusal(try_start(&mut first, Mode::WriteBack))
            .contains("16 dirty blocks on this flash are out of date")
    );
    first.handover = Handover::AbandonDirty;
    let mut target = start(&mut first, Mode::WriteBack);
    target.remove(0, false).unwrap();
    assert!(disk_holds(&first, 0..8, 2) && disk_holds(&first, 8..16, 0));
}

#[test]
fn a_write_back_volume_that_stopped_clean_moves_without_a_question() {
    let mut first = rig(zns());
    let target = start(&mut first, Mode::WriteBack);
    write(&target, 0..16, 1);
    target.clean(0).unwrap();
    stop(target);
    read(&start(&mut with_blank_flash(&first), Mode::WriteBack), 0..16, 1);
}

#[test]
fn writes_go_to_the_disk_while_the_state_folder_cannot_call_it_dirty() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteBack);
    rig.notes.holders().are_stuck = true;
    write(&target, 0..4, 1);
    assert!(stats(&target).dirty_blocks == 0 && disk_holds(&rig, 0..4, 1));
    rig.notes.holders().are_stuck = false;
    pause(&target, 6 * SECOND);
    write(&target, 0..4, 2);
    assert_eq!(stats(&target).dirty_blocks, 4);
}

#[test]
fn a_cache_loads_whole_without_its_state_folder() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..16, 1);
    stop(target);
    rig.notes.holders().by_disk.clear();
    let target = start(&mut rig, Mode::WriteBack);
    assert_eq!(read(&target, 0..16, 1), 16);
    assert!(rig.notes.holders().by_disk["disk0"].may_be_dirty);
}
