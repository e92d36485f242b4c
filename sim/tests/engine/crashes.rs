//! The crash simulation, and the proof that it notices faults.

use strum::VariantArray;
use zcache_engine::Mode;
use zcache_engine::planted::{Bug, MirrorBug, plant, plant_in_mirror};
use zcache_sim::crash::{
    FIRST_MIRRORED_SEED, run_campaign, run_mirrored_campaign, run_mirrored_seed, run_seed,
};
use zcache_sim::device::Crash;

use crate::support::*;

#[test]
fn thousands_of_crashes_lose_nothing() {
    let tally = run_campaign(0, 8000, 1, |_| {}).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(
        tally.crashes >= 8000 && tally.power_losses > 1000 && tally.crashes_in_recovery > 200,
        "{tally:?}"
    );
    assert!(tally.recovered_dirty_blocks > 1000 && tally.evicted_zones > 1000, "{tally:?}");
    assert!(tally.prefetched_blocks > 500 && tally.striped_crashes > 20, "{tally:?}");
    assert!(tally.striped_compacted_blocks > 0, "{tally:?}");
    assert!(tally.hit_blocks > 10_000 && tally.faults > 100 && tally.stops > 50, "{tally:?}");
    assert!(tally.buffer_evicted_blocks > 1000 && tally.lost_buffer_blocks > 100, "{tally:?}");
    assert!(
        tally.repeated_appends > 100 && tally.long_zones > 50 && tally.verified_blocks > 1000,
        "{tally:?}"
    );
    assert!(tally.flash_changes > 50 && tally.handover_refusals > 50 && tally.give_ups > 50, "{tally:?}");
    assert!(tally.growths > 100 && tally.direct_mounts > 30 && tally.compacted_blocks > 200, "{tally:?}");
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
        let symptom = match bug {
            // These need a rare order of events, which tests of their own bring about.
            Bug::ReviveRepeatedRecord
            | Bug::ForgetReplacedNote
            | Bug::RevivePartialCopy
            | Bug::TearOverPartialCopy => continue,
            Bug::IgnoreSuperblocks => "although it was mounted",
            Bug::EvictUnsettledZone => "dirty blocks are lost",
            _ => "but must be one of",
        };
        plant(Some(bug));
        let failure =
            (0..3000).filter_map(|seed| run_seed(seed).err()).find(|failure| failure.cause.contains(symptom));
        plant(None);
        let failure = failure.unwrap_or_else(|| panic!("{bug:?} never showed"));
        println!("{bug:?}: {failure}");

        assert!(run_seed(failure.seed).is_ok(), "seed {} fails without {bug:?} too", failure.seed);
    }
}

/// The flash fails again while the journal is catching up, so it may hold either of two notes.
#[test]
fn a_relapse_of_the_flash_loses_no_note() {
    let [planted, real] = failures(Bug::ForgetReplacedNote, |operations_before_relapse| {
        let mut rig = rig(zns());
        let target = start(&mut rig, Mode::WriteBack);
        write(&target, 0..4, 1);
        target.flush(0).unwrap();
        rig.flash.lock().faults.takes_no_writes = true;
        assert!(target.write(0, 0, 8 * BLOCK, &data(8..9, 1)).is_err());

        rig.flash.lock().faults.takes_no_writes = false;
        let relapse = rig.flash.lock().traffic.changes + operations_before_relapse;
        let is_due =
            || rig.flash.lock().traffic.changes >= relapse || !target.keeper.cache().stats().flash_failed;
        target.executor().run_until("the relapse", is_due).unwrap();
        rig.flash.lock().faults.takes_no_writes = true;
        target.clean(0).unwrap();
        pause(&target, SECOND);
        write(&target, 0..4, 2);
        crash(target, Crash::Kill);

        rig.flash.lock().faults.takes_no_writes = false;
        start(&mut rig, Mode::WriteBack).read(0, 0, 0, 4 * BLOCK as usize).unwrap() == data(0..4, 2)
    });
    assert!(planted > 0 && real == 0, "{planted}, {real}");
}

#[test]
fn either_of_two_flashes_may_go() {
    let tally =
        run_mirrored_campaign(FIRST_MIRRORED_SEED, 3000, 1, |_| {}).unwrap_or_else(|it| panic!("{it}"));
    assert!(tally.failures > 200 && tally.absences > 100 && tally.replacements > 100, "{tally:?}");
    assert!(tally.take_overs > 200 && tally.rescued_blocks > 1000, "{tally:?}");
    assert!(tally.empty_folders > 20 && tally.repaired_blocks > 20, "{tally:?}");
}

#[test]
fn a_flash_with_reclaim_units_may_grow() {
    assert_eq!(run_seed(597).err(), None);
}

#[test]
fn rare_histories_of_two_flashes_end_well() {
    for (seed, event) in [
        (1780, "a flush fails during a release"),
        (1_000_453, "a flush fails during a release"),
        (2_000_818, "the home fails just as its mirror is full"),
        (2_001_338, "the journal needs a zone that only its next commit frees"),
        (2_101_017, "an image returns from a pairing that both flashes have forgotten"),
        (4_200_719, "the flash that leads fails as it is attached"),
        (5_201_569, "compaction keeps moving a block that a clean is looking for"),
        (6_000_324, "an image that has served alone returns, and the state folder is empty"),
        (6_201_020, "a flash fails just after it has dismissed its standby"),
        (7_001_413, "a sound home is lost, since its journal finds no free zone"),
    ] {
        assert_eq!(run_mirrored_seed(FIRST_MIRRORED_SEED + seed).err(), None, "{event}");
    }
}

#[test]
fn every_planted_bug_of_mirrors_is_caught() {
    // `ReviveMirroredCopy` needs a rare order of events, and has a test of its own.
    for &bug in MirrorBug::VARIANTS.iter().filter(|&&bug| bug != MirrorBug::ReviveMirroredCopy) {
        plant_in_mirror(Some(bug));
        let mut failures =
            (FIRST_MIRRORED_SEED..).take(3000).filter_map(|seed| run_mirrored_seed(seed).err());
        let failure = failures.find(|failure| failure.cause.contains("but must be one of"));
        plant_in_mirror(None);
        let failure = failure.unwrap_or_else(|| panic!("{bug:?} never showed"));
        assert!(run_mirrored_seed(failure.seed).is_ok(), "seed {} fails without {bug:?} too", failure.seed);
    }
}
