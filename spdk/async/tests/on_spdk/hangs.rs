//! What must hold while a job or a device does not answer.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use async_spdk::*;
use futures_channel::oneshot;
use futures_util::future::join_all;

use crate::rig::*;

fn allowed_cores() -> String {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    status.lines().find(|line| line.starts_with("Cpus_allowed_list:")).unwrap().to_owned()
}

pub async fn jobs_that_hang_hold_up_no_other() {
    let (releases, hung): (Vec<_>, Vec<_>) = (0..20)
        .map(|_| {
            let (release, released) = mpsc::channel();
            (release, blocking::run_apart(move || Ok(released.recv().unwrap())))
        })
        .unzip();
    let untied = blocking::run(|| Ok(allowed_cores())).await.unwrap();
    assert_eq!(blocking::run_apart(|| Ok(allowed_cores())).await.unwrap(), untied);
    releases.iter().zip(0..).for_each(|(release, index)| release.send(index).unwrap());
    assert!(join_all(hung).await.into_iter().map(Result::unwrap).eq(0..20));
}

pub async fn a_result_that_is_not_taken_is_dropped_off_the_reactor() {
    struct Telling(Option<oneshot::Sender<thread::ThreadId>>);

    impl Drop for Telling {
        fn drop(&mut self) {
            self.0.take().unwrap().send(thread::current().id()).unwrap();
        }
    }

    // The future is dropped before its result arrives, or after.
    for pause_ms in [0, 50] {
        let (tell, told) = oneshot::channel();
        let job = blocking::run_apart(|| Ok(Telling(Some(tell))));
        sleep(Duration::from_millis(pause_ms)).await;
        drop(job);
        assert_ne!(told.await.unwrap(), thread::current().id());
    }
}

pub async fn one_stuck_operation_shows_among_others_that_flow() {
    let (_, held) = stalled("sticky");
    let (descriptor, _) = Descriptor::open("sticky", Access::Write).unwrap();
    let (opener, began) = (descriptor.opener(), Instant::now());
    let channel = opener.channel::<DmaMemory>().unwrap();
    // Some operation is in flight at every moment.
    let mut flowing = channel.command(Command::Flush);
    let mut flow = async || {
        let next = channel.command(Command::Flush);
        held.borrow_mut().remove(0).complete(Status::Success);
        std::mem::replace(&mut flowing, next).await.unwrap();
        sleep(Duration::from_millis(1)).await;
    };
    assert_eq!(opener.longest_wait(), Duration::ZERO);
    drop(channel.command(Command::Flush));
    let stuck = held.borrow_mut().pop().unwrap();
    while opener.longest_wait() < Duration::from_millis(600) {
        flow().await;
        assert!(opener.longest_wait() <= began.elapsed());
    }
    stuck.complete(Status::Success);
    while !opener.longest_wait().is_zero() {
        flow().await;
    }
    held.take().pop().unwrap().complete(Status::Success);
}

pub async fn a_wait_on_another_thread_shows_until_its_channel_ends() {
    let slow = serde_json::json!({"name": "slow", "base_bdev_name": "under_slow", "avg_read_latency": 0,
        "p99_read_latency": 0, "avg_write_latency": 2_000_000, "p99_write_latency": 2_000_000});
    call("bdev_malloc_create", serde_json::json!({"name": "under_slow", "num_blocks": 8, "block_size": 512}))
        .await;
    call("bdev_delay_create", slow).await;
    let (descriptor, _) = Descriptor::open("slow", Access::Write).unwrap();
    let opener = descriptor.opener().clone();
    let make = move || async move { opener.channel::<DmaMemory>().ok_or(()) };
    let worker = Worker::start("waiting", make).await.unwrap().unwrap();
    worker
        .call(|channel| async move { drop(channel.transfer(Transfer::Write, 0, filled(512, |_| 1), 0..512)) })
        .await;
    while descriptor.opener().longest_wait().is_zero() {
        sleep(Duration::from_millis(10)).await;
    }
    drop(worker);
    let opener = descriptor.opener().clone();
    descriptor.close().await;
    assert_eq!(opener.longest_wait(), Duration::ZERO);
}
