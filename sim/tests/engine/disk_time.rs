//! What ordinary loads cost a disk that seeks, by the model of the emulated disk, beside what they cost it under LRU.

use fastrand::Rng;
use zcache_engine::{CacheOptions, ReadAround, VolumeId, VolumeOptions};
use zcache_sim::replay::{
    Baseline, Case, DiskCosts, Flash, Limits, Outcome, ReplayError, Setup, Subject, run_with,
};
use zcache_sim::trace::{Op, Request};

use crate::support::{BLOCK, MIB};

const CACHE_BLOCKS: u64 = 128 * MIB / BLOCK;
const DISK_BLOCKS: u64 = 1 << 26;
const LRU: Subject = Subject::Baseline(Baseline::Lru);

fn zcache() -> Subject {
    Subject::Zcache(CacheOptions::default(), VolumeOptions::default())
}

fn request(op: Op, first: u64, blocks: u64) -> Request {
    Request { op, volume: VolumeId(0), offset: first * BLOCK, bytes: blocks * BLOCK }
}

/// Reads a file in requests of 128 KiB.
fn file(first: u64, blocks: u64) -> impl Iterator<Item = Request> {
    (0..blocks).step_by(32).map(move |at| request(Op::Read, first + at, 32.min(blocks - at)))
}

fn replay(subject: Subject, requests: &[Request]) -> Outcome {
    let mut setup = Setup::from(DiskCosts::default());
    setup.read_around = ReadAround::Auto;
    let case = Case { subject, flash: Flash::split(CACHE_BLOCKS * BLOCK, 64) };
    let limits = Limits { threads: 1, memory_bytes: u64::MAX };
    run_with::<ReplayError>(&setup, requests.iter().copied().map(Ok), &[case], limits).unwrap()[0].outcome
}

/// The disk's time under zcache, as a share of that under LRU.
fn time_share(requests: &[Request]) -> f64 {
    replay(zcache(), requests).disk_busy_ns as f64 / replay(LRU, requests).disk_busy_ns as f64
}

/// The hit ratio of the last `count` requests.
fn last_hits(subject: Subject, requests: &[Request], count: usize) -> f64 {
    let (before, after) =
        (replay(subject.clone(), &requests[..requests.len() - count]), replay(subject, requests));
    (after.read_hit_blocks - before.read_hit_blocks) as f64 / (after.read_blocks - before.read_blocks) as f64
}

#[test]
fn reads_that_cluster_take_half_of_the_time_and_no_more_flash() {
    let mut rng = Rng::with_seed(1);
    let mut places = [0; 8].map(|_| rng.u64(..DISK_BLOCKS));
    let next = |_| {
        let place = &mut places[rng.usize(..8)];
        *place = if rng.u8(..8) == 0 { rng.u64(..DISK_BLOCKS) } else { *place };
        request(Op::Read, *place + rng.u64(..32), 1)
    };
    let requests: Vec<_> = (0..20_000).map(next).collect();
    let share = time_share(&requests);
    assert!(share < 0.4, "{share}");
    let [ours, lrus] = [zcache(), LRU].map(|it| replay(it, &requests).flash_payload_bytes);
    assert!(ours <= lrus, "{ours} {lrus}");
}

#[test]
fn streams_that_share_the_disk_are_read_in_long_stretches() {
    let requests: Vec<_> =
        (0..8000).map(|at| request(Op::Read, ((at % 4) << 22) + at / 4 * 16, 16)).collect();
    let share = time_share(&requests);
    assert!(share < 0.25, "{share}");
}

#[test]
fn a_copy_within_the_disk_is_read_in_long_stretches() {
    let step = |at: u64| [request(Op::Read, at * 16, 16), request(Op::Write, (1 << 22) + at * 16, 16)];
    let share = time_share(&(0..4000).flat_map(step).collect::<Vec<_>>());
    assert!(share < 0.25, "{share}");
}

#[test]
fn uniform_random_reads_lose_nothing() {
    let mut rng = Rng::with_seed(1);
    for span in [DISK_BLOCKS, 32 * CACHE_BLOCKS] {
        let requests: Vec<_> = (0..20_000).map(|_| request(Op::Read, rng.u64(..span), 1)).collect();
        let share = time_share(&requests);
        assert!(share < 1.03, "{span}: {share}");
    }
}

#[test]
fn a_large_file_that_is_read_again_and_again_is_cached() {
    let requests: Vec<_> = (0..10).flat_map(|_| file(0, CACHE_BLOCKS / 2)).collect();
    let hits = last_hits(zcache(), &requests, requests.len() / 10);
    assert!(hits > 0.95, "{hits}");
}

#[test]
fn a_first_backup_of_small_files_leaves_the_hot_set() {
    let mut rng = Rng::with_seed(1);
    let hot = |rng: &mut Rng| request(Op::Read, rng.u64(..CACHE_BLOCKS / 2), 1);
    let mut requests: Vec<_> = (0..4 * CACHE_BLOCKS).map(|_| hot(&mut rng)).collect();
    let mut read_blocks = 0;
    while read_blocks < 4 * CACHE_BLOCKS {
        let blocks = (4.0 * 128f64.powf(rng.f64())) as u64;
        requests.extend(file(rng.u64(CACHE_BLOCKS..DISK_BLOCKS), blocks));
        read_blocks += blocks;
    }
    requests.extend((0..2000).map(|_| hot(&mut rng)));
    let hits = last_hits(zcache(), &requests, 2000);
    assert!(hits > 0.7, "{hits}");
}

#[test]
fn a_mix_with_rewrites_settles_near_lru() {
    let (mut rng, span) = (Rng::with_seed(1), 4 * CACHE_BLOCKS);
    let next = |_| {
        let blocks = match rng.u8(..10) {
            0..5 => 0..span / 20,
            5..8 => span / 20..span / 5,
            _ => span / 5..span,
        };
        request(if rng.u8(..10) < 6 { Op::Write } else { Op::Read }, rng.u64(blocks), 1)
    };
    let requests: Vec<_> = (0..800_000).map(next).collect();
    let [ours, lrus] = [zcache(), LRU].map(|it| last_hits(it, &requests, 400_000));
    assert!(ours > lrus - 0.05, "{ours} {lrus}");
}
