//! The DRAM write buffer: when it is written out, that it stays coherent, and what it saves.

use std::sync::Arc;

use strum::VariantArray;
use zcache_engine::{BufferPolicyKind, CleanError, IoError, Mode, PrefetchKind, VolumeOptions};
use zcache_sim::crash::{Action, Checked, Error, Rig, Target};
use zcache_sim::device::{Crash, Faults, Host, Schedule, Shape};
use zcache_sim::workload::{Pattern, Workload};

use crate::support::*;

fn buffered(mib: u32) -> VolumeOptions {
    VolumeOptions { write_buffer_mib: mib, ..options(Mode::WriteBack) }
}

fn start_with(rig: &mut Rig, options: VolumeOptions) -> Target {
    let mut target = rig.start().unwrap();
    target.attach(0, options).unwrap();
    target
}

fn set_options(target: &Target, options: VolumeOptions) -> Result<(), CleanError> {
    let volume = Arc::clone(target.volume(0));
    target.on_keeper("new options", async move |keeper| keeper.set_options(&volume, options).await).unwrap()
}

/// Blocks 0 to 99 are flushed in version 1, and in the buffer in version 2.
fn with_unflushed_blocks(options: VolumeOptions) -> (Rig, Target) {
    let mut rig = rig(zns());
    let target = start_with(&mut rig, options);
    write(&target, 0..100, 1);
    target.flush(0).unwrap();
    write(&target, 0..100, 2);
    assert_eq!(stats(&target).write_buffer_dirty_blocks, 100);
    (rig, target)
}

#[track_caller]
fn comes_back_as(mut rig: Rig, target: Target, how: Crash, version: u64) {
    crash(target, how);
    read(&start(&mut rig, Mode::WriteBack), 0..100, version);
}

#[test]
fn rewrites_and_reads_stay_in_memory_and_a_kill_loses_them() {
    let (rig, target) = with_unflushed_blocks(buffered(1));
    (3..10).for_each(|version| write(&target, 0..100, version));
    assert_eq!(read(&target, 0..100, 9), 100);
    let (volume, cache) = (stats(&target), target.keeper.cache().stats());
    assert_eq!((volume.write_buffer_write_hit_blocks, volume.write_buffer_read_hit_blocks), (800, 100));
    assert_eq!((volume.write_buffer_written_blocks, volume.write_buffer_writes), (100, 1));
    assert_eq!(cache.flash_payload_bytes, 100 * BLOCK);
    comes_back_as(rig, target, Crash::Kill, 1);
}

#[test]
fn a_flush_writes_it_out() {
    let (rig, target) = with_unflushed_blocks(buffered(1));
    target.flush(0).unwrap();
    assert_eq!(stats(&target).write_buffer_dirty_blocks, 0);
    comes_back_as(rig, target, Crash::PowerLoss, 2);
}

#[test]
fn a_fua_write_on_another_core_writes_it_out() {
    let (rig, target) = with_unflushed_blocks(buffered(1));
    let ((port, platform), host) = (target.port(0, 1), Host::new(data(0..1, 2)));
    let job = target.executor().spawn(platform.core, async move { port.write(0, &host, true).await });
    target.executor().join("a FUA write", &job).unwrap().unwrap();
    comes_back_as(rig, target, Crash::PowerLoss, 2);
}

#[test]
fn a_change_of_mode_size_or_policy_writes_it_out() {
    let modes = Mode::VARIANTS.iter().map(|&mode| VolumeOptions { mode, ..buffered(1) });
    let lru = VolumeOptions { write_buffer_policy: BufferPolicyKind::Lru, ..buffered(1) };
    for options in modes.chain([buffered(0), buffered(2), lru]) {
        let (rig, target) = with_unflushed_blocks(buffered(1));
        let buffers = options.mode.writes_back() && options.write_buffer_mib > 0;
        set_options(&target, options).unwrap();
        write(&target, 200..201, 1);
        assert_eq!(stats(&target).write_buffer_dirty_blocks, u64::from(buffers));
        comes_back_as(rig, target, Crash::Kill, 2);
    }
}

#[test]
fn a_stop_writes_it_out() {
    let (mut rig, target) = with_unflushed_blocks(buffered(1));
    target.stop().unwrap();
    rig.crash(Crash::PowerLoss);
    assert_eq!(read(&start(&mut rig, Mode::WriteBack), 0..100, 2), 100);
}

#[test]
fn a_clean_and_a_delete_take_it_to_the_disk_unless_forced() {
    let (rig, mut target) = with_unflushed_blocks(buffered(1));
    target.clean(0).unwrap();
    assert!(disk_holds(&rig, 0..100, 2));
    write(&target, 0..100, 3);
    target.remove(0, false).unwrap();
    assert!(disk_holds(&rig, 0..100, 3));

    target.attach(0, buffered(1)).unwrap();
    write(&target, 0..100, 4);
    target.remove(0, true).unwrap();
    assert!(disk_holds(&rig, 0..100, 3));
    stop(target);
}

#[test]
fn the_age_limit_writes_out_even_blocks_that_are_rewritten() {
    let (rig, target) = with_unflushed_blocks(VolumeOptions { write_buffer_age_ms: 3000, ..buffered(1) });
    pause(&target, 2500 * MILLISECOND);
    write(&target, 0..100, 3);
    assert_eq!(stats(&target).write_buffer_written_blocks, 100);
    pause(&target, SECOND);
    assert_eq!(stats(&target).write_buffer_dirty_blocks, 0);
    comes_back_as(rig, target, Crash::Kill, 3);
}

#[test]
fn a_lower_age_limit_counts_at_once() {
    let (rig, target) =
        with_unflushed_blocks(VolumeOptions { write_buffer_age_ms: 3_600_000, ..buffered(1) });
    pause(&target, SECOND);
    set_options(&target, VolumeOptions { write_buffer_age_ms: 100, ..buffered(1) }).unwrap();
    write(&target, 0..100, 3);
    pause(&target, 600 * MILLISECOND);
    comes_back_as(rig, target, Crash::Kill, 3);
}

#[test]
fn a_stream_that_bypasses_the_cache_leaves_no_stale_page() {
    let (rig, target) = with_unflushed_blocks(VolumeOptions { sequential_cutoff_kib: 1024, ..buffered(4) });
    write(&target, 1000..1010, 1);
    write(&target, 500..1500, 3);
    assert!(stats(&target).bypassed_blocks > 500 && disk_holds(&rig, 1000..1010, 3));
    read(&target, 500..1500, 3);
    target.clean(0).unwrap();
    assert!(disk_holds(&rig, 500..1500, 3));
}

#[test]
fn prefetch_never_covers_a_buffered_block() {
    let mut rig = rig(zns());
    let target = start_with(&mut rig, VolumeOptions { prefetch: PrefetchKind::Sequential, ..buffered(1) });
    write(&target, 400..500, 1);
    read(&target, 0..400, 0);
    pause(&target, SECOND);
    assert!(stats(&target).prefetched_blocks > 0 && stats(&target).cached_blocks > 400);
    read(&target, 400..500, 1);
    set_options(&target, buffered(0)).unwrap();
    read(&target, 400..500, 1);
    crash(target, Crash::Kill);
    read(&start(&mut rig, Mode::WriteBack), 400..500, 1);
}

/// A disk with sectors that is larger than the flash, three cores, and 32 pages for each MiB of buffer.
fn crowded(seed: u64) -> (Rig, Checked) {
    let mut rig = Rig::new(seed, Shape::zns(16, MIB / 8), [Shape::disk(512, 4 * MIB)]);
    (rig.cores, rig.schedule, rig.options.write_buffer_halvings) = (3, Schedule::Hostile, 3);
    let checked = Checked::new(&rig.disks[0], 0);
    (rig, checked)
}

#[test]
fn every_policy_is_coherent_under_mixed_load_and_the_cleaner() {
    for (seed, &write_buffer_policy) in (1..).zip(BufferPolicyKind::VARIANTS) {
        let (mut rig, checked) = crowded(seed);
        let target = start_with(&mut rig, VolumeOptions { write_buffer_policy, ..buffered(1) });
        Load::mixed(&target, &checked, 12, 4000).finish(&target);
        let seen = stats(&target);
        assert!(
            seen.write_buffer_read_hit_blocks > 100 && seen.write_buffer_write_hit_blocks > 100,
            "{seen:?}"
        );
        assert!(seen.write_buffer_evicted_blocks > 100 && seen.cleaned_blocks > 100, "{seen:?}");
        verify_and_remove(target, &checked);
    }
}

#[test]
fn size_policy_and_mode_change_under_load() {
    let (mut rig, checked) = crowded(9);
    let target = start_with(&mut rig, buffered(1));
    let load = Load::mixed(&target, &checked, 12, u64::MAX);
    for turn in 0..60 {
        let goal = load.completed() + 80;
        target.executor().run_until("the load", || load.completed() >= goal).unwrap();
        let mut options = buffered([1, 4, 2, 0][turn % 4]);
        options.write_buffer_policy = BufferPolicyKind::VARIANTS[turn % 5];
        options.mode = [Mode::WriteBack, Mode::WriteOnly, Mode::VARIANTS[turn / 3 % 6]][turn % 3];
        set_options(&target, options).unwrap();
    }
    load.cancel(&target);
    assert!(stats(&target).write_buffer_evicted_blocks > 100);
    verify_and_remove(target, &checked);
}

#[test]
fn constant_flushes_do_not_starve_writers_of_pages() {
    let mut rig = rig(Shape::zns(32, MIB));
    let (checked, target) = (Checked::new(&rig.disks[0], 0), start_with(&mut rig, buffered(1)));
    let latencies_ns = Load::start(&target, &checked, 32, 2000, |rng| {
        let block = rng.u64(..16_000);
        Action::Write { extent: extent(block..block + 1), fua: true }
    })
    .finish(&target);
    assert!(stats(&target).write_buffer_written_blocks > 1990);
    assert!(latencies_ns.iter().all(|&ns| ns < 50 * MILLISECOND));
}

#[test]
fn it_goes_to_the_disk_when_the_flash_fails() {
    let mut rig = rig(zns());
    let target = start_with(&mut rig, buffered(1));
    write(&target, 0..100, 1);
    rig.flash.lock().faults.removed = true;
    target.keeper.cache().flash_removed();
    target.flush(0).unwrap();
    assert!(disk_holds(&rig, 0..100, 1));
    write(&target, 50..1000, 2);
    read(&target, 0..50, 1);
    read(&target, 50..1000, 2);
}

#[test]
fn it_goes_to_the_flash_when_the_disk_is_gone() {
    let (mut rig, target) = with_unflushed_blocks(buffered(1));
    rig.disks[0].lock().faults.removed = true;
    stop(target);
    rig.disks[0].lock().faults = Faults::default();
    read(&start(&mut rig, Mode::WriteBack), 0..100, 2);
}

fn refuse_writes(rig: &Rig, refuse: bool) {
    [&rig.flash, &rig.disks[0]].into_iter().for_each(|drive| drive.lock().faults.takes_no_writes = refuse);
}

#[test]
fn it_keeps_its_data_and_says_so_while_both_devices_fail() {
    let (rig, mut target) = with_unflushed_blocks(buffered(1));
    refuse_writes(&rig, true);
    assert!(matches!(target.flush(0), Err(Error::Io(IoError::BufferUnwritable))));
    assert!(matches!(set_options(&target, buffered(0)), Err(CleanError::Buffer)));
    assert!(matches!(target.remove(0, false), Err(Error::Clean(_))));
    assert_eq!(stats(&target).write_buffer_dirty_blocks, 100);
    read(&target, 0..100, 2);

    refuse_writes(&rig, false);
    pause(&target, 2 * SECOND);
    target.flush(0).unwrap();
    comes_back_as(rig, target, Crash::PowerLoss, 2);
}

#[test]
fn a_stop_ends_although_both_devices_fail_and_keeps_what_was_flushed() {
    let (mut rig, target) = with_unflushed_blocks(buffered(1));
    refuse_writes(&rig, true);
    stop(target);
    refuse_writes(&rig, false);
    read(&start(&mut rig, Mode::WriteBack), 0..100, 1);
}

/// All bytes that reach the flash for 100,000 rewrites of 64 MiB, 32 at a time, and a flush.
fn flash_bytes(pattern: Pattern, skew: f64, mib: u32) -> u64 {
    let mut rig = rig(Shape::zns(64, 8 * MIB));
    let (checked, target) = (Checked::new(&rig.disks[0], 0), start_with(&mut rig, buffered(mib)));
    let workload = Workload { requests: 100_000, skew, ..Workload::new(pattern, 64 * MIB) };
    let mut blocks = workload.generate().unwrap().map(|request| request.offset / BLOCK);
    let next = move |_: &mut _| {
        let block = blocks.next().unwrap();
        Action::Write { extent: extent(block..block + 1), fua: false }
    };
    Load::start(&target, &checked, 32, workload.requests, next).finish(&target);
    target.flush(0).unwrap();
    target.keeper.cache().stats().flash_write_bytes
}

#[test]
fn skewed_rewrites_put_at_most_three_tenths_on_the_flash() {
    for (pattern, skew) in [(Pattern::Zipf, 0.99), (Pattern::ZipfScattered, 0.99), (Pattern::Zipf, 1.2)] {
        let [with, without] = [8, 0].map(|mib| flash_bytes(pattern, skew, mib) as f64);
        let share = with / without;
        println!("{pattern} {skew}: {share:.3} of {:.0} MiB", without / MIB as f64);
        assert!(share <= 0.3, "{pattern} {skew}: {share}");
    }
}
