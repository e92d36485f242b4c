//! Writes of parts of blocks, in write-back.

use zcache_engine::planted::Bug;
use zcache_engine::{IoError, Mode};
use zcache_sim::crash::{Error, Rig, Target};
use zcache_sim::device::{Crash, Operation, Shape};

use crate::support::*;

const SECTOR: u64 = 512;

/// A disk of 512-byte sectors, whose first 64 blocks are full of ones.
fn small_sectors(seed: u64) -> Rig {
    let rig = Rig::new(seed, zns(), [Shape::disk(512, 64 * MIB)]);
    rig.disks[0].lock().poke(0, &[1; 64 * BLOCK as usize]);
    rig
}

fn fill(target: &Target, sectors: std::ops::Range<u64>, byte: u8) {
    let data = vec![byte; ((sectors.end - sectors.start) * SECTOR) as usize];
    target.write(0, 0, sectors.start * SECTOR, &data).unwrap();
}

/// The byte that each of the sectors is full of.
fn sectors(target: &Target, sectors: std::ops::Range<u64>) -> Vec<u8> {
    let data =
        target.read(0, 0, sectors.start * SECTOR, ((sectors.end - sectors.start) * SECTOR) as usize).unwrap();
    let byte = |sector: &[u8]| sector.iter().all(|&byte| byte == sector[0]).then_some(sector[0]).unwrap();
    data.chunks(SECTOR as usize).map(byte).collect()
}

#[test]
fn they_need_no_disk_and_survive_a_crash() {
    let mut rig = small_sectors(1);
    let target = start(&mut rig, Mode::WriteBack);
    let log = disk_log(&rig, || {
        fill(&target, 63..71, 2);
        fill(&target, 57..58, 3);
        assert_eq!((sectors(&target, 63..71), sectors(&target, 57..58)), (vec![2; 8], vec![3]));
        target.flush(0).unwrap();
    });
    assert_eq!(log, []);
    crash(target, Crash::PowerLoss);
    let target = start(&mut rig, Mode::WriteBack);
    let expected = [1, 3, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 1];
    assert_eq!(sectors(&target, 56..72), expected);
    assert_eq!(disk_log(&rig, || assert_eq!(sectors(&target, 56..72), expected)), []);
}

#[test]
fn the_cleaner_writes_only_their_sectors_and_merges_neighbours() {
    let mut rig = small_sectors(1);
    let target = start(&mut rig, Mode::WriteBack);
    fill(&target, 63..71, 2);
    fill(&target, 57..58, 3);
    let log = disk_log(&rig, || target.clean(0).unwrap());
    let writes = log.iter().filter(|request| request.operation == Operation::Write);
    assert_eq!(
        writes.map(|write| (write.offset / SECTOR, write.bytes / SECTOR)).collect::<Vec<_>>(),
        [(57, 1), (63, 8)]
    );
    assert_eq!((stats(&target).cached_blocks, sectors(&target, 56..64)), (0, vec![1, 3, 1, 1, 1, 1, 1, 2]));
}

#[test]
fn a_damaged_one_is_an_error_and_never_the_disks_older_data() {
    let mut rig = small_sectors(1);
    let target = start(&mut rig, Mode::WriteBack);
    fill(&target, 8..9, 7);
    let copy = find_on_flash(&rig, |block| block.starts_with(&[7; 512]))[0];
    rig.flash.lock().rot(copy + 7 * SECTOR);
    assert!(matches!(target.read(0, 0, 0, 4 * BLOCK as usize), Err(Error::Io(IoError::DirtyUnreadable))));
    fill(&target, 8..16, 8);
    assert_eq!(sectors(&target, 8..16), [8; 8]);
}

#[test]
fn a_crash_does_not_lay_a_cleaned_one_over_a_later_write() {
    let [planted, real] = failures(Bug::RevivePartialCopy, |seed| {
        let mut rig = small_sectors(seed);
        let target = start(&mut rig, Mode::WriteBack);
        fill(&target, 200..201, 2);
        target.volume(0).set_options(options(Mode::WriteInvalidate));
        target.executor().run_until("the cleaner", || stats(&target).dirty_blocks == 0).unwrap();
        fill(&target, 200..208, 3);
        crash(target, Crash::Kill);
        sectors(&start(&mut rig, Mode::WriteBack), 200..208) == [3; 8]
    });
    assert!(planted > 0 && real == 0, "{planted}, {real}");
}

#[test]
fn a_whole_block_that_goes_to_the_disk_over_one_is_never_torn() {
    let [planted, real] = failures(Bug::TearOverPartialCopy, |seed| {
        let mut rig = small_sectors(seed);
        let target = start(&mut rig, Mode::WriteBack);
        fill(&target, 200..201, 2);
        target.flush(0).unwrap();
        target.volume(0).set_options(options(Mode::WriteInvalidate));
        target.executor().crash_after(seed * 2);
        let _ = target.write(0, 0, 200 * SECTOR, &[3; BLOCK as usize]);
        crash(target, Crash::Kill);
        // This disk tears its own writes at any sector, so only the old copy over the whole new block counts.
        sectors(&start(&mut rig, Mode::WriteBack), 200..208) != [2, 3, 3, 3, 3, 3, 3, 3]
    });
    assert!(planted > 0 && real == 0, "{planted}, {real}");
}
