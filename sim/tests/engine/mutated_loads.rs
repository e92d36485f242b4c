//! Loads of caches whose flash was changed, also behind right checksums.

use fastrand::Rng;
use zcache_engine::{CleanError, OpenError};
use zcache_sim::crash::Error;

use crate::mutation::{Change, Edit, IMAGES, Image, Part, run, run_edits};
use crate::support::{refusal, stop};

/// Stores a value at a place in the body of every block of a kind, and makes the checksums right.
fn set(part: Part, at: usize, bytes: usize, value: u64) -> Edit {
    Edit { part, block: None, at, change: Change::Set(bytes), value, reseals: true, changes_twins: true }
}

#[test]
fn every_image_is_whole_and_has_dirty_data_and_each_kind_of_block() {
    for number in 0..IMAGES {
        let report = Image::with(number, |image| {
            assert!(image.blocks.iter().all(|blocks| !blocks.is_empty()));
            image.restore().inspect().unwrap()
        });
        assert!(report.damage.is_empty() && (report.open_zones > 0) == (number % 2 == 0), "{report:?}");
        let mixed =
            report.volumes.iter().filter(|volume| (1..volume.cached_blocks).contains(&volume.dirty_blocks));
        assert_eq!(mixed.count(), 2, "{report:?}");
        run_edits(number, &[]).into_iter().for_each(Result::unwrap);
    }
}

#[test]
fn a_resealed_edit_gets_past_the_checksums_and_a_raw_one_does_not() {
    let version = set(Part::Head, 0, 4, 99);
    assert!(matches!(run_edits(1, &[version])[0], Err(Error::Open(OpenError::NewerVersion { found: 99 }))));
    let raw = Edit { reseals: false, at: 12, ..version };
    assert!(matches!(run_edits(1, &[raw])[0], Err(Error::Open(OpenError::Damaged(_)))));
    let data = set(Part::Data, 100, 8, 0x1234_5678);
    assert!(run_edits(1, &[data])[0].is_ok());
    assert!(matches!(run_edits(1, &[Edit { reseals: false, ..data }])[0], Err(Error::Io(_))));
}

#[test]
fn no_mutation_makes_a_load_panic_or_hang() {
    let (mut served, mut refused) = (0, 0);
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let mut input = vec![rng.u8(..)];
        for _ in 0..rng.u8(1..4) {
            input.extend([0; 6].map(|_| rng.u8(..)));
            let values = [0, u64::MAX, rng.u64(..40), 1 << rng.u8(..64), rng.u64(..)];
            input.extend(values[rng.usize(..values.len())].to_le_bytes());
        }
        println!("seed {seed}: {input:?}");
        let [plain, _] = run(&input);
        served += usize::from(plain.is_ok());
        refused += usize::from(matches!(plain, Err(Error::Open(_))));
    }
    assert!(served > 50 && refused > 20, "{served} were served and {refused} refused");
}

#[test]
fn a_dirty_block_that_the_disk_cannot_address_fails_a_clean_and_is_never_sent() {
    // The first key of each record gets a block past the disk's end, or the kind of a partial copy.
    for edit in [set(Part::Header, 14, 1, 0xFF), set(Part::Header, 17, 1, 0x10)] {
        let [_, cleaned] = run_edits(2, &[edit]);
        assert!(matches!(cleaned, Err(Error::Clean(CleanError::Failed { .. }))), "{cleaned:?}");
    }
}

#[test]
fn an_impossible_epoch_refuses_the_load_but_not_a_format() {
    let mut rig = Image::with(1, |image| {
        let rig = image.restore();
        set(Part::Head, 12, 8, u64::MAX).apply(image, &mut rig.flash.lock());
        rig
    });
    assert!(refusal(rig.start()).contains("impossible epoch"));
    rig.format = true;
    stop(rig.start().unwrap());
    assert!(rig.inspect().unwrap().volumes.is_empty());
}

#[test]
fn an_impossible_sequence_number_refuses_the_load() {
    for result in run_edits(2, &[set(Part::Header, 0, 8, u64::MAX)]) {
        assert!(refusal(result).contains("impossible sequence number"));
    }
}
