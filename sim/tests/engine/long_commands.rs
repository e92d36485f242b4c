//! Unmaps and write-zeroes of long ranges.

use zcache_engine::{Extent, Mode};
use zcache_sim::crash::{Rig, Target};
use zcache_sim::device::{Crash, Job, Latency, Operation, Shape};

use crate::support::*;

const GIB: u64 = 1 << 30;

fn start_unmap(target: &Target, extent: Extent) -> Job<()> {
    let (channel, platform) = target.port(0, 0);
    target.executor().spawn(platform.core, async move { channel.unmap(extent).await.unwrap() })
}

#[test]
fn an_unmap_drops_exactly_its_range_in_few_steps() {
    let mut rig = Rig::new(1, zns(), [Shape::disk(4096, 2 * GIB)]);
    let target = start(&mut rig, Mode::WriteBack);
    let (first, end) = (1000, 2 * GIB / BLOCK - 1000);
    for edge in [first, end] {
        write(&target, edge - 8..edge + 8, 1);
    }
    let log = disk_log(&rig, || {
        target.executor().join("the unmap", &start_unmap(&target, extent(first..end))).unwrap()
    });
    assert_eq!(log.iter().filter(|request| request.operation == Operation::Unmap).count(), 6);
    crash(target, Crash::Kill);
    let target = start(&mut rig, Mode::WriteBack);
    assert_eq!(stats(&target).cached_blocks, 16);
    assert_eq!(read(&target, first - 8..first, 1) + read(&target, end..end + 8, 1), 16);
}

#[test]
fn writes_outside_the_range_never_wait_for_it() {
    let mut disk = Shape::disk(4096, 2 * GIB);
    disk.latency.mean_ns = 2 * SECOND;
    let mut rig = Rig::new(1, zns(), [disk]);
    let target = start(&mut rig, Mode::WriteBack);
    let unmap = start_unmap(&target, Extent { offset: 0, bytes: 64 * MIB });
    for block in (GIB / BLOCK..2 * GIB / BLOCK).step_by(1000) {
        write(&target, block..block + 1, 1);
    }
    assert!(!unmap.is_done());
    target.executor().join("the unmap", &unmap).unwrap();
}

#[test]
fn a_slow_unmap_of_an_odd_length_leaves_later_steps_aligned() {
    let mut rig = Rig::new(1, zns(), [Shape::disk(4096, 2 * GIB)]);
    let target = start(&mut rig, Mode::WriteBack);
    let unmap = |bytes| {
        target.executor().join("the unmap", &start_unmap(&target, Extent { offset: 0, bytes })).unwrap()
    };
    unmap(GIB);
    rig.disks[0].lock().set_latency(Latency { mean_ns: SECOND, write_kib_ns: 0 });
    unmap(256 * MIB + BLOCK);
    let log = disk_log(&rig, || unmap(GIB));
    assert!(log.len() > 2 && log.iter().all(|request| request.bytes.is_multiple_of(BLOCK)), "{log:?}");
}

#[test]
fn an_unmap_drops_dirty_blocks_for_good_although_the_disk_cannot_unmap() {
    for (blocks, how) in [(8, Crash::Kill), (8, Crash::PowerLoss), (300, Crash::PowerLoss)] {
        let mut rig = Rig::new(1, zns(), [Shape { can_unmap: false, ..Shape::disk(512, 64 * MIB) }]);
        let target = start(&mut rig, Mode::WriteBack);
        write(&target, 0..blocks, 1);
        target.clean(0).unwrap();
        write(&target, 0..blocks, 2);
        target.flush(0).unwrap();
        let all_but_two_sectors = Extent { offset: 512, bytes: blocks * BLOCK - 1024 };
        target.executor().join("the unmap", &start_unmap(&target, all_but_two_sectors)).unwrap();
        assert_eq!((stats(&target).cached_blocks, stats(&target).backing_errors), (2, 0));
        let check = |target: &Target| {
            for (range, version) in [(0..1, 2), (1..blocks - 1, 1), (blocks - 1..blocks, 2)] {
                read(target, range, version);
            }
        };
        check(&target);
        crash(target, how);
        let target = start(&mut rig, Mode::WriteBack);
        assert_eq!(stats(&target).dirty_blocks, 2);
        check(&target);
    }
}
