//! Which sequential I/O goes past the cache.

use zcache_engine::{Mode, VolumeOptions};
use zcache_sim::crash::{Rig, Target};

use crate::support::*;

fn with_cutoff(rig: &mut Rig, mode: Mode) -> Target {
    let target = start(rig, mode);
    target.volume(0).set_options(VolumeOptions { mode, ..VolumeOptions::default() });
    target
}

#[test]
fn a_stream_over_two_cores_and_out_of_order_bypasses() {
    for (writes, bytes) in [(false, 128 << 10), (true, 128 << 10), (false, 4096)] {
        let mut rig = rig(zns());
        let target = with_cutoff(&mut rig, Mode::WriteBack);
        for number in 0..200 {
            target.read(0, number % 2, 0, 4096).unwrap();
        }
        let mut offsets: Vec<u64> = (0..64 * MIB).step_by(bytes).collect();
        offsets.chunks_mut(8).for_each(|group| rig.rng.shuffle(group));
        for (number, offset) in offsets.into_iter().enumerate() {
            if writes {
                target.write(0, number % 2, offset, &vec![1; bytes]).unwrap();
            } else {
                target.read(0, number % 2, offset, bytes).unwrap();
            }
        }
        assert!(stats(&target).bypassed_blocks * BLOCK >= 64 * MIB * 85 / 100, "{:?}", stats(&target));
    }
}

#[test]
fn a_stream_that_is_only_seldom_out_of_order_goes_on_bypassing() {
    let target = with_cutoff(&mut rig(zns()), Mode::WriteBack);
    let mut offsets: Vec<u64> = (0..60 * MIB).step_by(128 << 10).collect();
    offsets.chunks_mut(120).for_each(|group| group.swap(118, 119));
    offsets.into_iter().for_each(|offset| target.write(0, 0, offset, &[1; 128 << 10]).unwrap());
    assert_eq!(stats(&target).bypassed_blocks * BLOCK, 56 * MIB);
}

#[test]
fn small_or_flushed_sequential_writes_stay_on_the_flash() {
    for (bytes, flush_every, bypasses) in [(4096, 0, false), (128 << 10, 4, false), (128 << 10, 0, true)] {
        let mut rig = rig(zns());
        let target = with_cutoff(&mut rig, Mode::WriteBack);
        for (number, offset) in (1usize..).zip((0..6 * MIB).step_by(bytes)) {
            target.write(0, 0, offset, &vec![1; bytes]).unwrap();
            if number.is_multiple_of(flush_every) {
                target.flush(0).unwrap();
            }
        }
        assert_eq!(stats(&target).bypassed_blocks * BLOCK, if bypasses { 2 * MIB } else { 0 });
    }
}
