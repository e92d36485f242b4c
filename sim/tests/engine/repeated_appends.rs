//! Appends that the layers below send twice, as SPDK's NVMe bdev does.

use zcache_engine::Mode;
use zcache_engine::planted::Bug;
use zcache_sim::crash::{Rig, Target};
use zcache_sim::device::{Crash, Shape};

use crate::support::*;

fn seeded_rig(seed: u64) -> Rig {
    Rig::new(seed, zns(), [Shape::disk(4096, 4 * MIB)])
}

/// Writes some blocks, of which the drive gets the first append twice.
fn write_repeatedly(target: &Target, blocks: std::ops::Range<u64>, version: u64) {
    let (flash, repeats) = (&target.rig.flash, target.rig.flash.lock().traffic.repeats);
    flash.lock().faults.repeat_rate = 1.0;
    let (port, platform) = target.port(0, 0);
    let host = zcache_sim::device::Host::new(data(blocks.clone(), version));
    let job = target
        .executor()
        .spawn(platform.core, async move { port.write(blocks.start * BLOCK, &host, false).await });
    target.executor().run_until("the repeat", || flash.lock().traffic.repeats > repeats).unwrap();
    flash.lock().faults.repeat_rate = 0.0;
    target.executor().join("the write", &job).unwrap().unwrap();
}

fn holds(target: &Target, blocks: std::ops::Range<u64>, version: u64) -> bool {
    let extent = extent(blocks.clone());
    target.read(0, 0, extent.offset, extent.bytes as usize).unwrap() == data(blocks, version)
}

#[test]
fn writes_behind_a_repeated_append_survive_a_stop_and_a_kill() {
    let [planted, real] = failures(Bug::SealByReservation, |seed| {
        let mut rig = seeded_rig(seed);
        let target = start(&mut rig, Mode::WriteBack);
        write(&target, 0..8, 1);
        write_repeatedly(&target, 8..24, 1);
        (24..40).for_each(|block| write(&target, block..block + 1, 1));
        target.flush(0).unwrap();
        if seed % 2 == 0 {
            stop(target)
        } else {
            crash(target, Crash::PowerLoss)
        }
        holds(&start(&mut rig, Mode::WriteBack), 0..40, 1)
    });
    assert!(planted > 0 && real == 0, "{planted}, {real}");
}

#[test]
fn the_first_copy_of_a_repeated_record_does_not_come_back() {
    let [planted, real] = failures(Bug::ReviveRepeatedRecord, |seed| {
        let mut rig = seeded_rig(seed);
        let target = start(&mut rig, Mode::WriteBack);
        write(&target, 0..1, 1);
        // The zone then takes no more records, but it is not sealed before the drive has finished it.
        rig.flash.lock().faults.finish_delay_ns = SECOND;
        write_repeatedly(&target, 8..12, 1);
        target.volume(0).set_options(options(Mode::WriteInvalidate));
        write(&target, 8..12, 2);
        crash(target, Crash::Kill);
        holds(&start(&mut rig, Mode::WriteBack), 8..12, 2)
    });
    assert!(planted > 0 && real == 0, "{planted}, {real}");
}
