//! How the requests of hosts share a disk.

use zcache_engine::Mode;
use zcache_sim::crash::{Action, Checked, Rig};
use zcache_sim::device::{Crash, Operation, Request, Shape};

use crate::support::*;

fn slow_rig() -> (Rig, Checked) {
    let mut disk = Shape::disk(4096, 64 * MIB);
    disk.latency.mean_ns = 100 * MILLISECOND;
    let rig = Rig::new(1, zns(), [disk]);
    let checked = Checked::new(&rig.disks[0], 0);
    (rig, checked)
}

fn count(log: &[Request], operation: Operation) -> usize {
    log.iter().filter(|request| request.operation == operation).count()
}

#[test]
fn flushes_that_arrive_together_share_one() {
    let (mut rig, checked) = slow_rig();
    let target = start(&mut rig, Mode::WriteInvalidate);
    Load::random_writes(&target, &checked, 1, 1, 100..101).finish(&target);
    let log =
        disk_log(&rig, || _ = Load::start(&target, &checked, 32, 32, |_| Action::Flush).finish(&target));
    assert_eq!(count(&log, Operation::Flush), 1);
}

#[test]
fn writes_leave_room_in_the_disks_queue_while_hosts_read() {
    let (mut rig, checked) = slow_rig();
    let target = start(&mut rig, Mode::WriteInvalidate);
    let sent_at_once = || {
        let mut load = None;
        let log = disk_log(&rig, || {
            load = Some(Load::random_writes(&target, &checked, 64, 64, 1000..16_000));
            pause(&target, 10 * MILLISECOND);
        });
        load.unwrap().finish(&target);
        count(&log, Operation::Write)
    };
    assert!(sent_at_once() > 60);
    target.read(0, 0, 0, BLOCK as usize).unwrap();
    pause(&target, 450 * MILLISECOND);
    assert!((16..=17).contains(&sent_at_once()));
}

#[test]
fn a_disk_that_is_written_is_seldom_flushed_and_fills_of_other_blocks_stay_warm() {
    let (mut rig, checked) = slow_rig();
    let target = start(&mut rig, Mode::WriteThrough);
    let load = Load::random_writes(&target, &checked, 2, u64::MAX, 8192..16_000);
    let log = disk_log(&rig, || pause(&target, 20 * SECOND));
    assert!(count(&log, Operation::Flush) <= 8, "{}", count(&log, Operation::Flush));
    let flushes = rig.disks[0].lock().traffic.flushes;
    target.executor().run_until("a flush", || rig.disks[0].lock().traffic.flushes > flushes).unwrap();
    pause(&target, 200 * MILLISECOND);

    target.read(0, 0, 0, 64 * BLOCK as usize).unwrap();
    pause(&target, SECOND);
    assert_eq!(rig.disks[0].lock().traffic.flushes, flushes + 1);
    drop(load);
    crash(target, Crash::PowerLoss);
    let target = start(&mut rig, Mode::WriteThrough);
    target.read(0, 0, 0, 64 * BLOCK as usize).unwrap();
    assert_eq!(stats(&target).read_hit_blocks, 64);
}

#[test]
fn a_host_hears_once_of_a_flush_that_failed_in_the_background() {
    let mut rig = rig(zns());
    let target = start(&mut rig, Mode::WriteThrough);
    rig.disks[0].lock().faults.flush_rate = 1.0;
    write(&target, 100..101, 1);
    pause(&target, 2 * SECOND);
    rig.disks[0].lock().faults.flush_rate = 0.0;
    pause(&target, 2 * SECOND);
    assert!(target.flush(0).is_err());
    target.flush(0).unwrap();
}
