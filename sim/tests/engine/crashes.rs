//! The crash simulation, and the proof that it notices faults.

use strum::VariantArray;
use zcache_engine::planted::{Bug, plant};
use zcache_sim::crash::{run_campaign, run_seed};

#[test]
fn thousands_of_crashes_lose_nothing() {
    let tally = run_campaign(0, 4000, 1, |_| {}).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(
        tally.crashes >= 4000 && tally.power_losses > 1000 && tally.crashes_in_recovery > 200,
        "{tally:?}"
    );
    assert!(tally.recovered_dirty_blocks > 1000 && tally.evicted_zones > 1000, "{tally:?}");
    assert!(tally.prefetched_blocks > 500, "{tally:?}");
    assert!(tally.hit_blocks > 10_000 && tally.faults > 100 && tally.stops > 50, "{tally:?}");
    assert!(tally.buffer_evicted_blocks > 1000 && tally.lost_buffer_blocks > 100, "{tally:?}");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert_eq!(run_seed(seed), run_seed(seed));
    }
}

#[test]
fn every_planted_bug_is_caught() {
    for &bug in Bug::VARIANTS {
        plant(Some(bug));
        let failure = (0..1000)
            .filter_map(|seed| run_seed(seed).err())
            .find(|failure| failure.cause.contains("but must be one of"));
        plant(None);
        let failure = failure.unwrap_or_else(|| panic!("{bug:?} never showed as wrong data"));
        println!("{bug:?}: {failure}");

        assert!(run_seed(failure.seed).is_ok(), "seed {} fails without {bug:?} too", failure.seed);
    }
}

/// The flash fails again while the journal is catching up, so it may hold either of two notes.
#[test]
fn a_relapse_of_the_flash_loses_no_note() {
    assert_eq!(run_seed(3175).map(drop), Ok(()));
}

/// The journal fails until it must evict for itself, and the least worthy zone was cleaned only just now.
#[test]
fn a_failing_journal_spares_zones_that_it_still_has_as_dirty() {
    assert_eq!(run_seed(24_785).map(drop), Ok(()));
}
