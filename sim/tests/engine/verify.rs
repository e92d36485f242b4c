//! A verify of a disk that is far larger than what is cached of it.

use zcache_engine::Mode;
use zcache_sim::crash::{Rig, Target};
use zcache_sim::device::{Operation, Shape};

use crate::support::*;

const DISK_BLOCKS: u64 = 1 << 21;

fn large_rig(flash: Shape) -> Rig {
    Rig::new(1, flash, [Shape::disk(4096, DISK_BLOCKS * BLOCK), Shape::disk(4096, 64 * MIB)])
}

/// Caches `count` blocks that are spread from the disk's start to its last block, and changes them on the disk.
fn cache_outdated_copies(target: &Target, count: u64) -> Vec<u64> {
    let blocks: Vec<u64> = (0..count).map(|at| at * (DISK_BLOCKS - 1) / (count - 1)).collect();
    for &block in blocks.iter().rev() {
        read(target, block..block + 1, 0);
    }
    pause(target, SECOND);
    blocks
        .iter()
        .for_each(|&block| target.rig.disks[0].lock().poke(block * BLOCK, &data(block..block + 1, 1)));
    blocks
}

#[test]
fn the_work_follows_what_is_cached_and_not_the_disk() {
    for flash in every_flash() {
        let mut rig = large_rig(flash);
        let target = start(&mut rig, Mode::WriteThrough);
        let blocks = cache_outdated_copies(&target, 8);
        let before = target.executor().steps();
        let log = disk_log(&rig, || target.verify(0).unwrap());
        let steps = target.executor().steps() - before;
        // A walk of the whole disk takes over 4,000.
        assert!(steps < 600, "{steps} steps");
        let reads = log.iter().filter(|request| request.operation == Operation::Read);
        assert_eq!(reads.map(|request| request.offset / BLOCK).collect::<Vec<_>>(), blocks);
        assert_eq!(target.volume(0).background_stats().verify_dropped_blocks, 8);
    }
}

#[test]
fn no_copy_is_missed_while_another_volume_fills_a_crowded_index() {
    let mut rig = large_rig(zns());
    rig.halvings.index = 2;
    let mut target = start(&mut rig, Mode::WriteThrough);
    target.attach(1, options(Mode::WriteThrough)).unwrap();
    cache_outdated_copies(&target, 500);
    let cached_blocks = stats(&target).cached_blocks;
    target.keeper.start_verify(target.volume(0));
    for at in 0..16 {
        target.read(1, 1, at * 64 * BLOCK, 64 * BLOCK as usize).unwrap();
    }
    target.verify(0).unwrap();
    assert!(cached_blocks > 400, "{cached_blocks}");
    assert_eq!(target.volume(0).background_stats().verify_dropped_blocks, cached_blocks);
}

#[test]
fn no_copy_is_missed_when_the_flash_cannot_be_read() {
    let mut rig = large_rig(zns());
    let target = start(&mut rig, Mode::WriteThrough);
    cache_outdated_copies(&target, 8);
    rig.flash.lock().faults.read_rate = 1.0;
    target.verify(0).unwrap();
    assert_eq!(target.volume(0).background_stats().verify_dropped_blocks, 8);
}
