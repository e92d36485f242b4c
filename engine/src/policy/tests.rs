//! The requirements that every placement and every eviction policy must meet.

use strum::VariantArray;

use super::*;
use crate::basics::address::VolumeId;

const CAPACITY_BLOCKS: u64 = 1 << 16;

fn key(block: u64) -> Key {
    Key::new(VolumeId(3), block)
}

fn every_placement(admission: AdmissionKind) -> impl Iterator<Item = (CacheOptions, Box<dyn Placement>)> {
    PlacementKind::VARIANTS.iter().map(move |&kind| {
        let options = CacheOptions { placement: kind, admission, ..CacheOptions::default() };
        let policy = placement(&options, CAPACITY_BLOCKS);
        (options, policy)
    })
}

#[test]
fn a_much_read_block_is_hotter_than_a_new_one() {
    for (options, policy) in every_placement(AdmissionKind::All) {
        assert_eq!(policy.miss(key(9)).temperature, 0, "{options:?}");
        (0..40).for_each(|_| policy.hit(key(9)));
        assert_eq!(usize::from(policy.miss(key(9)).temperature) + 1, policy.temperatures(), "{options:?}");
        assert_eq!(policy.miss(Key::new(VolumeId(4), 9)).temperature, 0, "{options:?}");
    }
}

#[test]
fn a_long_request_does_not_warm_itself() {
    for (options, policy) in every_placement(AdmissionKind::All) {
        assert!((500..1100).all(|block| policy.miss(key(block)).temperature == 0), "{options:?}");
    }
}

#[test]
fn every_placement_tells_repeated_blocks_from_new_ones() {
    for (options, policy) in every_placement(AdmissionKind::Frequent) {
        let admitted = || (0..100).filter(|block| policy.miss(key(block * 1000)).frequent).count();
        assert_eq!(admitted(), 0, "{options:?}");
        admitted();
        assert_eq!(admitted(), 100, "{options:?}");
    }
}

#[test]
fn the_memory_estimate_is_a_close_bound() {
    for (options, policy) in AdmissionKind::VARIANTS.iter().flat_map(|&admission| every_placement(admission))
    {
        let estimate_bytes = placement_memory_bytes(&options, CAPACITY_BLOCKS) as usize;
        assert!((policy.memory_bytes()..policy.memory_bytes() + 64).contains(&estimate_bytes), "{options:?}");
    }
    assert!(placement_memory_bytes(&CacheOptions::default(), 1 << 30) <= 2 << 30);
}

#[test]
fn racing_cores_get_valid_verdicts_from_the_smallest_tables() {
    for &kind in PlacementKind::VARIANTS {
        let options =
            CacheOptions { placement: kind, chunk_kib: 4, sampler_kib: 1, ..CacheOptions::default() };
        let policy = &*placement(&options, 1);
        std::thread::scope(|scope| {
            for core in 0..3 {
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(core);
                    for _ in 0..20_000 {
                        policy.hit(key(random.u64(..500)));
                        let verdict = policy.miss(key(random.u64(..500)));
                        assert!(usize::from(verdict.temperature) < policy.temperatures(), "{kind}");
                        policy.age(u64::from(core == 0));
                    }
                });
            }
        });
    }
}

/// The victim among three zones that opened in order. In each of 200 rounds, `hits(zone, round)` gives
/// how many of a zone's blocks are hit, and how often each.
fn victim(kind: EvictionKind, seed: u64, hits: impl Fn(usize, u64) -> (u32, u64)) -> usize {
    let marks = Arc::new(Marks::new(3, 1000));
    let mut policy = eviction(kind, &marks, seed);
    (0..3).for_each(|zone| policy.opened(zone, 0));
    let mut worths = [0.0; 3];
    for round in 1..=200 {
        for (zone, worth) in worths.iter_mut().enumerate() {
            let (blocks, times) = hits(zone, round);
            marks.mark(zone, 0, blocks);
            let activity = ZoneActivity {
                now_blocks: round * 100,
                new_hits: u64::from(blocks) * times,
                written_blocks: 1000,
                cached_blocks: 1000,
                is_cached: &|_| true,
                temperature: Some(0),
            };
            *worth = policy.observe(zone, activity);
        }
    }
    (0..3).min_by(|&a, &b| worths[a].total_cmp(&worths[b])).unwrap()
}

#[test]
fn each_eviction_picks_its_own_victim() {
    // Zone 0 is the oldest, zone 1 is busy but missed the last round, and zone 2 has a few busy blocks.
    let hits = |zone, round| [(300, 1), (if round < 200 { 300 } else { 0 }, 1), (5, 1000)][zone];
    assert_eq!(victim(EvictionKind::Fifo, 0, hits), 0);
    assert_eq!(victim(EvictionKind::Lru, 0, hits), 1);
    assert_eq!(victim(EvictionKind::Lfu, 0, hits), 2);
    assert!((0..3).all(|zone| (0..30).any(|seed| victim(EvictionKind::Random, seed, hits) == zone)));
}

#[test]
fn lfu_forgets_old_hits() {
    let hits = |zone, round| ([100, if round < 100 { 1000 } else { 0 }, 100][zone], 1);
    assert_eq!(victim(EvictionKind::Lfu, 0, hits), 1);
}
