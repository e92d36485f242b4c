//! The engine on real threads, where cores also interleave between two atomic operations.
//!
//! Each thread runs one core on an executor of its own; the drives, the oracle and the clock are shared.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use strum::VariantArray;
use zcache_engine::{Cache, CacheChannel, Mode, Volume, VolumeChannel, WearOptions};
use zcache_sim::crash::{Checked, Rig};
use zcache_sim::device::{Crash, Executor, Job, Shape};

use crate::support::*;

const THREADS: u64 = 3;
const DEPTH: u64 = 4;
const REQUESTS: u64 = 1500;

/// Virtual time says nothing while another thread is descheduled, so a hang is judged by the wall clock.
fn run_until(executor: &Executor, mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        executor.step().unwrap();
        if executor.steps().is_multiple_of(128) {
            assert!(began.elapsed() < Duration::from_secs(300), "hang");
            std::thread::yield_now();
        }
    }
}

fn run_core(mut rig: Rig, cache: Arc<Cache>, volume: Arc<Volume>, checked: Checked) {
    let platform = rig.new_process();
    let executor = Rc::clone(&platform.executor);
    let core = CacheChannel::new(cache, platform.clone(), platform.open(&rig.flash)).unwrap();
    executor.add_ticker(0, core.clone());
    let port = Rc::new(VolumeChannel::new(core.clone(), volume, platform.open(&rig.disks[0])));
    let host = |_| {
        let (platform, port, checked, mut rng) =
            (platform.clone(), port.clone(), checked.clone(), rig.rng.fork());
        executor.spawn(0, async move {
            for _ in 0..REQUESTS {
                checked.run(&platform, &port, checked.random_action(&mut rng, 60), usize::MAX).await.unwrap();
            }
        })
    };
    let hosts: Vec<_> = (0..DEPTH).map(host).collect();
    run_until(&executor, || hosts.iter().all(Job::is_done));
    let close = executor.spawn(0, async move { core.close().await });
    run_until(&executor, || close.is_done() && executor.live_tasks() == 0);
    executor.kill();
}

#[test]
fn a_write_buffer_comes_and_goes_under_real_threads() {
    let mut rig = Rig::new(1, Shape::zns(16, MIB / 8), [Shape::disk(512, 4 * MIB)]);
    rig.options.write_buffer_halvings = 3;
    let checked = Checked::new(&rig.disks[0], 0);
    let target = start(&mut rig, Mode::WriteBack);
    let spawn = |seed| {
        let (mut rig, checked) = (rig.clone(), checked.clone());
        let (cache, volume) = (Arc::clone(target.keeper.cache()), Arc::clone(target.volume(0)));
        rig.rng = Rng::with_seed(seed);
        std::thread::spawn(move || run_core(rig, cache, volume, checked))
    };
    let threads: Vec<_> = (0..THREADS).map(spawn).collect();
    let mut settings = options(Mode::WriteBack);
    run_until(target.executor(), || {
        if target.executor().steps().is_multiple_of(128) {
            settings.write_buffer_mib = [1, 2, 0][stats(&target).writes as usize / 200 % 3];
            target.volume(0).set_options(settings.clone());
        }
        threads.iter().all(|thread| thread.is_finished())
    });
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    assert!(
        stats(&target).write_buffer_read_hit_blocks > 0 && stats(&target).write_buffer_written_blocks > 0
    );
    verify_and_remove(target, &checked);
}

#[test]
fn cores_on_real_threads_agree_with_the_model() {
    for modes in [&[Mode::WriteThrough], &[Mode::WriteBack], Mode::VARIANTS] {
        let mut rig =
            Rig::new(1, Shape::zns(16, MIB / 8).with_active_zones(Some(5)), [Shape::disk(512, 4 * MIB)]);
        let checked = Checked::new(&rig.disks[0], 0);
        let target = start(&mut rig, modes[0]);
        let mut wear = WearOptions::default();
        wear.read_buffer_mib = Some(1);
        target.keeper.cache().set_wear_options(wear);
        let spawn = |seed| {
            let (mut rig, checked) = (rig.clone(), checked.clone());
            let (cache, volume) = (Arc::clone(target.keeper.cache()), Arc::clone(target.volume(0)));
            rig.rng = Rng::with_seed(seed);
            std::thread::spawn(move || run_core(rig, cache, volume, checked))
        };
        let threads: Vec<_> = (0..THREADS).map(spawn).collect();
        run_until(target.executor(), || {
            if target.executor().steps().is_multiple_of(2000) {
                target.volume(0).set_options(options(*rig.rng.choice(modes).unwrap()));
            }
            threads.iter().all(|thread| thread.is_finished())
        });
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert!(stats(&target).read_hit_blocks > 0 && target.keeper.cache().stats().evicted_zones > 0);
        assert!(target.volume(0).disk_stats().read_around_used_blocks > 0);
        crash(target, Crash::Kill);
        checked.crash(Crash::Kill);
        verify_and_remove(start(&mut rig, modes[0]), &checked);
    }
}
