//! What hosts hear of a failed flush of the flash, which may have dropped the device's cache.

use zcache_engine::{IoError, Mode};
use zcache_sim::crash::{Error, Rig, Target};
use zcache_sim::device::{Crash, Host, Job, Shape};

use crate::support::*;

/// Fails the next flush of the flash, and lets its retry succeed.
fn fail_one_flush(target: &Target) {
    let flash = &target.rig.flash;
    let faults = flash.lock().traffic.faults;
    flash.lock().faults.flush_rate = 1.0;
    target.executor().run_until("a flush", || flash.lock().traffic.faults > faults).unwrap();
    flash.lock().faults.flush_rate = 0.0;
    pause(target, SECOND);
    assert_eq!(flash.lock().traffic.faults, faults + 1);
    assert!(!target.keeper.cache().stats().flash_failed);
}

fn start_flush(target: &Target, core: usize) -> Job<Result<(), IoError>> {
    let (channel, platform) = target.port(0, core);
    target.executor().spawn(platform.core, async move { channel.flush().await })
}

#[track_caller]
fn assert_one_flush_fails(target: &Target) {
    assert!(matches!(target.flush(0), Err(Error::Io(IoError::FlashFailed))));
    target.flush(0).unwrap();
}

#[test]
fn a_host_hears_once_of_a_flush_that_failed_in_the_background() {
    for flash in [zns(), Shape::ssd(16 * MIB)] {
        let target = start(&mut rig(flash), Mode::WriteBack);
        write(&target, 100..101, 1);
        fail_one_flush(&target);
        write(&target, 101..102, 1);
        assert_one_flush_fails(&target);
        write(&target, 102..103, 1);
        target.flush(0).unwrap();
    }
}

#[test]
fn every_flush_and_fua_write_in_flight_fails() {
    let target = start(&mut rig(zns()), Mode::WriteBack);
    write(&target, 100..101, 1);
    let flushes = [0, 1].map(|core| start_flush(&target, core));
    fail_one_flush(&target);
    assert!(flushes.iter().all(|flush| matches!(flush.take(), Some(Err(IoError::FlashFailed)))));
    target.flush(0).unwrap();

    let (channel, platform) = target.port(0, 0);
    let fua = async move { channel.write(100 * BLOCK, &Host::new(data(100..101, 2)), true).await };
    let fua = target.executor().spawn(platform.core, fua);
    fail_one_flush(&target);
    assert!(matches!(fua.take(), Some(Err(IoError::FlashFailed))));
    target.flush(0).unwrap();
}

#[test]
fn only_a_volume_with_uncovered_dirty_writes_hears_of_it() {
    let mut rig = Rig::new(1, zns(), [0; 3].map(|_| Shape::disk(4096, 64 * MIB)));
    let mut target = start(&mut rig, Mode::WriteBack);
    for (disk, mode) in [(1, Mode::WriteBack), (2, Mode::WriteThrough)] {
        target.attach(disk, options(mode)).unwrap();
        target.write(disk, 0, 100 * BLOCK, &data(100..101, 1)).unwrap();
    }
    target.flush(1).unwrap();
    write(&target, 100..101, 1);
    fail_one_flush(&target);
    target.write(1, 0, 100 * BLOCK, &data(100..101, 2)).unwrap();
    target.flush(1).unwrap();
    target.flush(2).unwrap();
    assert_one_flush_fails(&target);
}

#[test]
fn a_flush_that_the_disk_fails_covers_no_write() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteThrough);
    rig.disks[0].lock().faults.flush_rate = 1.0;
    write(&target, 200..201, 1);
    target.volume(0).set_options(options(Mode::WriteBack));
    write(&target, 100..101, 1);
    assert!(target.flush(0).is_err());
    rig.disks[0].lock().faults.flush_rate = 0.0;
    target.read(0, 0, 300 * BLOCK, 4096).unwrap();
    fail_one_flush(&target);
    assert_one_flush_fails(&target);
}

#[test]
fn a_release_leaves_the_failure_to_the_caller_once() {
    let mut target = start(&mut rig(zns()), Mode::WriteBack);
    let volume = target.volume(0).clone();
    write(&target, 100..101, 1);
    assert!(!volume.take_unreported_flush_failure());
    fail_one_flush(&target);
    target.release(0).unwrap();
    assert_eq!([0; 2].map(|_| volume.take_unreported_flush_failure()), [true, false]);
}

#[test]
fn a_new_volume_does_not_inherit_the_failure() {
    let mut target = start(&mut rig(zns()), Mode::WriteBack);
    write(&target, 100..101, 1);
    fail_one_flush(&target);
    target.remove(0, true).unwrap();
    target.attach(0, options(Mode::WriteBack)).unwrap();
    write(&target, 100..101, 2);
    target.flush(0).unwrap();
}

#[test]
fn a_host_hears_of_a_flush_that_failed_in_the_load_after_a_kill() {
    let mut heard = 0;
    for seed in 0..16 {
        let mut rig = Rig::new(seed, zns(), [Shape::disk(4096, 64 * MIB)]);
        let target = start(&mut rig, Mode::WriteBack);
        write(&target, 100..101, 1);
        crash(target, Crash::Kill);
        rig.flash.lock().faults.flush_rate = 0.2;
        let Ok(mut target) = rig.start() else { continue };
        rig.flash.lock().faults.flush_rate = 0.0;
        target.attach(0, options(Mode::WriteBack)).unwrap();
        let has_failed = rig.flash.lock().traffic.faults > 0;
        assert_eq!(target.flush(0).is_err(), has_failed, "seed {seed}");
        target.flush(0).unwrap();
        heard += usize::from(has_failed);
    }
    assert!(heard > 0);
}
