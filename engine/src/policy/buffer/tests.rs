use std::collections::BTreeSet;

use strum::VariantArray;

use super::*;

fn policy(kind: BufferPolicyKind, equation: u8, blocks: usize) -> Box<dyn BufferPolicy> {
    let options =
        VolumeOptions { write_buffer_policy: kind, write_buffer_equation: equation, ..Default::default() };
    buffer_policy(&options, blocks)
}

/// A clock with these dirty blocks, all unreferenced, and the hand before the first.
fn swept_clock(kind: BufferPolicyKind, blocks: impl IntoIterator<Item = u64>) -> Box<dyn BufferPolicy> {
    let mut clock = policy(kind, 12, 64);
    for block in [0].into_iter().chain(blocks) {
        clock.insert(block, true);
        clock.hit(block, true);
    }
    clock.cleaned(0);
    assert_eq!(clock.victim(), Some(0..1));
    clock
}

/// The paper's figures 4 and 5: the hand is at sector 16, and sectors 16 to 40 are dirty and unreferenced.
#[test]
fn the_clocks_follow_the_worked_example() {
    let [s16, s24, s32, s40, s48] = [16, 24, 32, 40, 48].map(|sector| sector / 8);
    let mut spatial = swept_clock(BufferPolicyKind::SpatialClock, [s16, s24, s32, s40, s48]);
    assert_eq!(spatial.victim(), Some(s16..s24));

    let mut bulk = swept_clock(BufferPolicyKind::BsClock, [s16, s24, s32, s40, s48]);
    bulk.hit(s48, true);
    assert_eq!(bulk.victim(), Some(s16..s48));
    // Only the first has left. The others are clean now, so they go one by one without a write.
    assert_eq!(
        [bulk.victim(), bulk.victim(), bulk.victim()],
        [Some(s24..s32), Some(s32..s40), Some(s40..s48)]
    );
}

#[test]
fn a_bulk_write_ends_at_sixteen_blocks_a_gap_or_a_clean_block() {
    assert_eq!(swept_clock(BufferPolicyKind::BsClock, 1..40).victim(), Some(1..17));
    assert_eq!(swept_clock(BufferPolicyKind::BsClock, [1, 2, 4]).victim(), Some(1..3));
    let mut clock = swept_clock(BufferPolicyKind::BsClock, 1..9);
    clock.cleaned(4);
    assert_eq!(clock.victim(), Some(1..4));
}

#[test]
fn a_clock_gives_up_lone_new_blocks_before_rewritten_ones_and_runs() {
    let mut clock = policy(BufferPolicyKind::BsClock, 12, 64);
    [10, 20, 30, 21, 40, 22].into_iter().for_each(|block| clock.insert(block, true));
    clock.hit(10, true);
    let victims: Vec<_> = std::iter::from_fn(|| clock.victim()).take(4).collect();
    assert_eq!(victims, [30..31, 40..41, 10..11, 20..23]);
}

#[test]
fn cflru_prefers_a_clean_block_only_within_its_window() {
    let mut cflru = policy(BufferPolicyKind::Cflru, 12, 8);
    (0..8).for_each(|block| cflru.insert(block, true));
    cflru.cleaned(1);
    cflru.cleaned(5);
    assert_eq!([cflru.victim(), cflru.victim(), cflru.victim()], [Some(1..2), Some(0..1), Some(2..3)]);
}

/// Block 20 is the only one of the window that was never written, and block 30 the only one that was
/// last used right after its neighbour.
#[test]
fn the_equations_of_2wpr_weigh_the_window_differently() {
    let first_victim = |equation, block_20_is_written| {
        let mut wpr = policy(BufferPolicyKind::TwoWpr, equation, 10);
        for block in [10, 50, 20, 30, 60, 40, 70, 80] {
            wpr.insert(block, block != 20 || block_20_is_written);
        }
        wpr.victim().unwrap().start
    };
    assert_eq!([8, 11, 12].map(|equation| first_victim(equation, false)), [20, 20, 20]);
    // Equation 8 keeps the block that is closest in time to its neighbour; 11 and 12 give it up.
    assert_eq!([8, 11, 12].map(|equation| first_victim(equation, true)), [10, 30, 30]);
}

#[test]
fn every_policy_gives_back_each_block_once() {
    for &kind in BufferPolicyKind::VARIANTS {
        let (mut policy, mut held, mut random) =
            (policy(kind, 12, 100), BTreeSet::new(), fastrand::Rng::with_seed(5));
        for _ in 0..20_000 {
            let block = random.u64(..300);
            match random.u8(..10) {
                0 => policy.cleaned(block),
                1 => (policy.remove(block), held.remove(&block)).0,
                2 | 3 => policy.hit(block, random.bool()),
                _ => (policy.insert(block, random.bool()), held.insert(block)).0,
            }
            if held.len() > 100 {
                let run = policy.victim().unwrap();
                assert!(run.clone().all(|block| held.contains(&block)), "{kind}");
                held.remove(&run.start);
            }
        }
        let mut rest: Vec<u64> = std::iter::from_fn(|| policy.victim()).map(|run| run.start).collect();
        rest.sort_unstable();
        assert_eq!(rest, Vec::from_iter(held), "{kind}");
    }
}
