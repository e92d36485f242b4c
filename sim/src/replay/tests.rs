//! The baselines against worked examples, and the engine against the baselines.

use zcache_engine::{AdmissionKind, EvictionKind, Mode, PlacementKind, VolumeId};

use super::*;
use crate::trace::Op;
use crate::workload::{Pattern, Workload};

const LIMITS: Limits = Limits { threads: 2, memory_bytes: 1 << 32 };
const DATA_BYTES: u64 = 1 << 29;
const PLACEMENTS: &[PlacementKind] = <PlacementKind as VariantArray>::VARIANTS;
const EVICTIONS: &[EvictionKind] = <EvictionKind as VariantArray>::VARIANTS;

fn replay(requests: impl IntoIterator<Item = Request>, flash: Flash, subjects: &[Subject]) -> Vec<Outcome> {
    let cases: Vec<_> = subjects.iter().map(|subject| Case { subject: subject.clone(), flash }).collect();
    let results = run::<ReplayError>(requests.into_iter().map(Ok), &cases, LIMITS).unwrap();
    results.into_iter().map(|measured| measured.outcome).collect()
}

/// On a cache of an eighth of the data.
fn generated(workload: Workload, subjects: &[Subject]) -> Vec<Outcome> {
    replay(workload.generate().unwrap(), Flash::split(DATA_BYTES / 8, 64), subjects)
}

fn zcache(change: impl FnOnce(&mut CacheOptions, &mut VolumeOptions)) -> Subject {
    let (mut cache, mut volume) = Default::default();
    change(&mut cache, &mut volume);
    Subject::Zcache(cache, volume)
}

fn points(outcome: &Outcome) -> f64 {
    100.0 * outcome.hit_ratio().unwrap()
}

fn block(op: Op, volume: u8, block: u64) -> Request {
    Request { op, volume: VolumeId(volume), offset: block * 4096, bytes: 4096 }
}

const LRU: Subject = Subject::Baseline(Baseline::Lru);
const BELADY: Subject = Subject::Baseline(Baseline::Belady);
const BCACHE: Subject = Subject::Baseline(Baseline::Bcache);

#[test]
fn lru_and_belady_match_the_textbook() {
    let pages = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];
    let outcomes =
        replay(pages.map(|page| block(Op::Read, 0, page)), Flash::split(3 * 4096, 1), &[LRU, BELADY]);
    assert_eq!([outcomes[0].backing_read_bytes, outcomes[1].backing_read_bytes], [12 * 4096, 9 * 4096]);
}

#[test]
fn every_subject_agrees_while_nothing_is_evicted() {
    let requests = [
        block(Op::Read, 0, 1),
        block(Op::Read, 0, 1),
        block(Op::Read, 1, 1),
        block(Op::Write, 0, 2),
        block(Op::Read, 0, 2),
        block(Op::Unmap, 0, 1),
        Request { bytes: 0, ..block(Op::Flush, 0, 0) },
        block(Op::Read, 0, 1),
        Request { bytes: 512, ..block(Op::Write, 0, 9) },
        block(Op::Read, 0, 9),
    ];
    let [arc, s3_fifo] = [Baseline::Arc, Baseline::S3Fifo].map(Subject::Baseline);
    let subjects = [zcache(|_, _| ()), LRU, BELADY, BCACHE, arc, s3_fifo];
    for outcome in replay(requests, Flash::split(64 << 20, 64), &subjects) {
        assert_eq!((outcome.read_blocks, outcome.read_hit_blocks), (6, 2));
        assert_eq!((outcome.backing_read_bytes, outcome.backing_write_bytes), (4 * 4096, 4096 + 512));
    }
    assert_eq!(requests.into_iter().collect::<Footprint>().bytes(), 4 * 4096);
}

#[test]
fn the_defaults_beat_lru_without_amplifying_writes() {
    let frequent = zcache(|cache, _| cache.admission = AdmissionKind::Frequent);
    for pattern in [Pattern::Zipf, Pattern::ZipfScattered, Pattern::Scan] {
        let subjects = [zcache(|_, _| ()), frequent.clone(), LRU, BELADY, BCACHE];
        let [all, frequent, lru, belady, bcache] =
            generated(Workload::new(pattern, DATA_BYTES), &subjects)[..]
        else {
            panic!("a result is missing");
        };
        for outcome in [all, frequent] {
            assert!(points(&lru) + 1.0 < points(&outcome), "{pattern}: {outcome:?} against {lru:?}");
            assert!(points(&outcome) < points(&belady));
        }
        assert!(all.write_amplification().unwrap() < 1.05, "{pattern}: {all:?}");
        assert!(bcache.write_amplification().unwrap() > 1.5, "{pattern}: {bcache:?}");
        assert!(frequent.flash_write_bytes * 10 < lru.flash_write_bytes * 7, "{pattern}: {frequent:?}");
    }
}

#[test]
fn the_defaults_follow_a_shifting_hot_set() {
    let outcomes = generated(Workload::new(Pattern::ZipfShifting, DATA_BYTES), &[zcache(|_, _| ()), LRU]);
    assert!(points(&outcomes[0]) > points(&outcomes[1]) - 1.0, "{outcomes:?}");
}

#[test]
fn part_of_a_loop_stays_cached() {
    let workload = Workload { requests: 500_000, ..Workload::new(Pattern::Loop, DATA_BYTES / 8 * 3 / 2) };
    let outcomes = generated(workload, &[zcache(|_, volume| volume.sequential_cutoff_kib = 0), LRU]);
    assert!(points(&outcomes[0]) > 35.0 && outcomes[1].read_hit_blocks == 0, "{outcomes:?}");
}

#[test]
fn every_placement_beats_unsorted_zones_when_hot_blocks_lie_together() {
    let subject = |placement| {
        zcache(|cache, _| (cache.placement, cache.chunk_kib, cache.sampler_kib) = (placement, 16, 16))
    };
    let subjects: Vec<_> = PLACEMENTS.iter().copied().map(subject).collect();
    let outcomes = generated(Workload::new(Pattern::Zipf, DATA_BYTES), &subjects);
    let unsorted = points(&outcomes[PlacementKind::None as usize]);
    for (&placement, outcome) in PLACEMENTS.iter().zip(&outcomes) {
        assert!(
            placement == PlacementKind::None || points(outcome) > unsorted + 0.5,
            "{placement}: {outcome:?}"
        );
    }
}

#[test]
fn lfu_is_the_best_eviction() {
    let subjects: Vec<_> = EVICTIONS.iter().map(|&kind| zcache(|cache, _| cache.eviction = kind)).collect();
    let outcomes = generated(Workload::new(Pattern::ZipfScattered, DATA_BYTES), &subjects);
    assert!(outcomes[1..].iter().all(|other| points(other) < points(&outcomes[0])), "{outcomes:?}");
}

#[test]
fn write_back_spares_the_disk_rewrites() {
    let workload =
        Workload { requests: 50_000, write_percent: 50, ..Workload::new(Pattern::Zipf, DATA_BYTES) };
    let outcomes =
        generated(workload, &[zcache(|_, volume| volume.mode = Mode::WriteBack), zcache(|_, _| ()), LRU]);
    assert!((1..outcomes[1].backing_write_bytes).contains(&outcomes[0].backing_write_bytes), "{outcomes:?}");
    assert_eq!(outcomes[1].backing_write_bytes, outcomes[2].backing_write_bytes);
}

#[test]
fn threads_do_not_change_the_result() {
    let workload = Workload { requests: 100_000, ..Workload::new(Pattern::Zipf, DATA_BYTES) };
    let flash = Flash::split(16 << 20, 16);
    let cases = [zcache(|_, _| ()), LRU, BCACHE].map(|subject| Case { subject, flash });
    let with = |threads| {
        run::<ReplayError>(workload.generate().unwrap().map(Ok), &cases, Limits { threads, ..LIMITS })
    };
    assert_eq!(with(1).unwrap(), with(3).unwrap());
}

#[test]
fn an_impossible_case_ends_an_endless_run() {
    let cases = [LRU, zcache(|_, _| ())].map(|subject| Case { subject, flash: Flash::split(8 << 20, 8) });
    let error = run::<ReplayError>(std::iter::repeat(Ok(block(Op::Read, 0, 0))), &cases, LIMITS).unwrap_err();
    assert!(error.to_string().contains("at least 16 zones"), "{error}");
}
