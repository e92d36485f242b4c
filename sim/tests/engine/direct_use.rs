//! A disk that is written while its cache is away, and the verify that finds what an attach cannot.

use zcache_engine::Mode;
use zcache_sim::device::Crash;

use crate::support::*;

/// A block that holds version `version` of an ext4 superblock.
fn superblock(version: u8) -> Vec<u8> {
    let mut block = vec![version; 4096];
    block[1080..1082].copy_from_slice(&[0x53, 0xEF]);
    block
}

#[test]
fn a_hosts_own_mounts_are_no_direct_use_but_the_next_one_is() {
    for (mode, end) in [(Mode::WriteInvalidate, Crash::PowerLoss), (Mode::WriteBack, Crash::Kill)] {
        let mut rig = rig(zns());
        let target = start(&mut rig, mode);
        read(&target, 2000..3000, 0);
        pause(&target, SECOND);
        for version in 1..30 {
            target.write(0, 0, 0, &superblock(version)).unwrap();
            target.clean(0).unwrap();
        }
        crash(target, end);
        let target = start(&mut rig, mode);
        assert_eq!(read(&target, 2000..3000, 0), 1000);
        // Nothing that a mount changes is cached from here on.
        target.volume(0).set_options(options(Mode::WriteInvalidate));
        target.write(0, 0, 0, &superblock(30)).unwrap();
        crash(target, end);

        rig.disks[0].lock().poke(0, &superblock(99));
        rig.disks[0].lock().poke(2500 * BLOCK, &data(2500..2501, 1));
        assert_eq!(read(&start(&mut rig, mode), 2500..2501, 1), 0);
    }
}

#[test]
fn a_verify_drops_exactly_the_copies_that_differ_and_for_good() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteBack);
    read(&target, 2000..3000, 0);
    write(&target, 2100..2101, 2);
    pause(&target, SECOND);
    for block in [2000, 2100, 2500, 2999] {
        rig.disks[0].lock().poke(block * BLOCK, &data(block..block + 1, 1));
    }
    rig.disks[0].lock().faults.unreadable = Some(2501 * BLOCK..2502 * BLOCK);
    target.verify(0).unwrap();
    let found = target.volume(0).background_stats();
    assert_eq!(
        (found.verified_blocks, found.verify_dropped_blocks, found.verify_unreadable_blocks),
        (998, 3, 1)
    );

    crash(target, Crash::Kill);
    let target = start(&mut rig, Mode::WriteBack);
    assert_eq!([2000, 2500, 2999].map(|block| read(&target, block..block + 1, 1)), [0; 3]);
    assert_eq!((read(&target, 2100..2101, 2), read(&target, 2501..2999, 0)), (1, 498));
}

#[test]
fn a_clean_waits_for_the_blocks_that_a_verify_holds() {
    let mut disk = zcache_sim::device::Shape::disk(4096, MIB);
    disk.latency.mean_ns = 100 * MILLISECOND;
    let mut rig = zcache_sim::crash::Rig::new(1, zns(), [disk]);
    let target = start(&mut rig, Mode::WriteBack);
    read(&target, 0..16, 0);
    pause(&target, SECOND);
    write(&target, 3..4, 1);
    target.keeper.start_verify(target.volume(0));
    target.clean(0).unwrap();
    assert!(disk_holds(&rig, 3..4, 1));
}

#[test]
fn a_partition_that_a_host_has_just_made_is_watched() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteInvalidate);
    let mut table = vec![0; 4096];
    (table[450], table[455], table[510], table[511]) = (0x83, 1, 0x55, 0xAA);
    target.write(0, 0, 0, &table).unwrap();
    target.write(0, 0, 256 * BLOCK, &superblock(1)).unwrap();
    read(&target, 2000..3000, 0);
    pause(&target, SECOND);
    crash(target, Crash::Kill);
    rig.disks[0].lock().poke(256 * BLOCK, &superblock(2));
    assert_eq!(stats(&start(&mut rig, Mode::WriteInvalidate)).cached_blocks, 0);
}

#[test]
fn a_disk_that_cannot_be_checked_for_a_mount_is_not_taken_for_unchanged() {
    for mode in [Mode::WriteThrough, Mode::WriteBack] {
        let mut rig = rig(zns());
        let target = start(&mut rig, mode);
        write(&target, 100..116, 1);
        stop(target);
        rig.disks[0].lock().faults.unreadable = Some(0..BLOCK);
        let dirty_blocks = if mode == Mode::WriteBack { 16 } else { 0 };
        if dirty_blocks > 0 {
            assert!(refusal(try_start(&mut rig, mode)).contains("cannot tell whether it was mounted"));
            rig.accept_disk = true;
        }
        assert_eq!(read(&start(&mut rig, mode), 100..116, 1), dirty_blocks);
    }
}
