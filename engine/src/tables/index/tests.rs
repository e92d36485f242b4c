use super::*;
use crate::basics::address::{FlashBlock, VolumeId};

fn on_flash(zone: u32, offset: u32, generation: u32) -> Location {
    Location::Flash {
        place: Place { block: FlashBlock { zone: ZoneId(zone), offset }, generation },
        dirty: false,
    }
}

fn key(block: u64) -> Key {
    Key::new(VolumeId(1), block)
}

fn location(index: &Index, key: Key) -> Option<Location> {
    index.get(key).map(|entry| entry.location)
}

#[cfg(not(loom))]
mod alone {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn agrees_with_a_map_while_a_full_cache_churns() {
        [(1, 1), (1, 32), (32, 32), (7, 1)].into_iter().for_each(churn);
    }

    /// Inserts runs of blocks that start at multiples of `alignment`.
    fn churn((run_blocks, alignment): (u32, u64)) {
        let geometry = Geometry::for_test(64, 1 << 20, 1 << 20);
        let index = Index::new(&geometry, Index::buckets_for(&geometry));
        let zone_blocks = (geometry.capacity_blocks() / 64) as u32;
        let (mut model, mut random) = (HashMap::new(), fastrand::Rng::with_seed(11));
        let (mut inserts, mut refused, mut block) = (0, 0, 0);
        for turn in 0..64 * 12 {
            let (zone, generation) = (turn % 64, turn / 64 + 1);
            index.set_generation(ZoneId(zone), generation);
            model.retain(|_, at| !matches!(at, Location::Flash { place, .. } if place.block.zone.0 == zone));
            for offset in 0..zone_blocks {
                block = if offset % run_blocks == 0 { random.u64(..1 << 22) * alignment } else { block + 1 };
                let (key, at) = (key(block), on_flash(zone, offset, generation));
                assert_eq!(location(&index, key), model.get(&key).copied());
                inserts += 1;
                let indexed = match index.get(key) {
                    Some(entry) => index.replace(entry.slot, at),
                    None => index.insert(key, at, |_| Some(())).is_some(),
                };
                if indexed { _ = model.insert(key, at) } else { refused += 1 }
            }
        }
        let scanned = index.scan(0..index.buckets()).map(|entry| (index.key_of(entry.slot), entry.location));
        assert_eq!(scanned.collect::<HashMap<_, _>>(), model);
        assert!(refused * 1000 < inserts, "{refused} of {inserts} found no room");
    }

    #[test]
    fn a_load_finds_room_for_dirty_blocks_until_the_index_is_all_but_full() {
        let geometry = Geometry::for_test(64, 1 << 20, 1 << 20);
        let index = Index::new(&geometry, Index::buckets_for(&geometry));
        let dirty = |number: u32| {
            let block = FlashBlock { zone: ZoneId(number % 64), offset: number / 64 % 255 };
            Location::Flash { place: Place { block, generation: 0 }, dirty: true }
        };
        let (keys, mut chains) = ((index.buckets() * BUCKET_WORDS * 99 / 100) as u32, 0);
        for number in 0..keys {
            let insert = || index.insert(key(number.into()), dirty(number), |_| Some(()));
            if insert().is_none() {
                chains += 1;
                index.make_room(key(number.into()), |_| panic!("no block is clean"));
                assert!(insert().is_some(), "{number} of {keys}");
            }
        }
        assert!(chains > 10);
        assert!((0..keys).all(|number| location(&index, key(number.into())) == Some(dirty(number))));
        assert_eq!(index.scan(0..index.buckets()).count(), keys as usize);
    }

    #[test]
    fn a_swept_word_stays_void_when_its_generation_comes_round() {
        let geometry = Geometry::for_test(16, 1 << 20, 1 << 20);
        let index = Index::new(&geometry, Index::buckets_for(&geometry));
        index.insert(key(9), on_flash(2, 5, 0), |_| Some(())).unwrap();
        index.set_generation(ZoneId(2), 1);
        assert_eq!(location(&index, key(9)), None);
        index.sweep(0..index.buckets());
        index.set_generation(ZoneId(2), index.generation_period());
        assert_eq!(location(&index, key(9)), None);
    }
}

#[cfg(loom)]
mod racing {
    use loom::sync::Arc;
    use loom::thread::spawn;

    use super::*;
    use crate::tables::channels::Pins;
    use crate::tables::claims::{BlockSet, Claims};

    const STAGED: Location = Location::Staged(StagedAt { channel: 0, batch: 0, slot: 0 });

    fn index() -> Index {
        Index::new(&Geometry::for_test(16, 64 << 10, 64 << 10), 32)
    }

    /// Keys whose buckets are `home` and anything that `second` accepts.
    fn keys(index: &Index, home: usize, second: impl Fn(usize) -> bool) -> impl Iterator<Item = Key> {
        let fits = move |key: &Key| matches!(index.layout.choices(*key), [a, b] if a.bucket == home && second(b.bucket));
        (0..).map(key).filter(fits)
    }

    #[test]
    fn loom_two_inserts_never_take_one_word() {
        loom::model(|| {
            let index = Arc::new(index());
            let rivals: Vec<Key> = keys(&index, 3, |second| second == 4).take(2).collect();
            let (theirs, their_key) = (Arc::clone(&index), rivals[1]);
            let other = spawn(move || theirs.insert(their_key, on_flash(1, 1, 0), |_| None::<()>).is_some());
            assert!(index.insert(rivals[0], on_flash(1, 0, 0), |_| None::<()>).is_some());
            assert!(other.join().unwrap());
            assert_eq!(location(&index, rivals[0]), Some(on_flash(1, 0, 0)));
            assert_eq!(location(&index, rivals[1]), Some(on_flash(1, 1, 0)));
        });
    }

    #[test]
    fn loom_a_move_is_invisible_to_the_holder_of_the_claim() {
        loom::model(|| {
            let shared = Arc::new((index(), Claims::new()));
            let (index, claims) = &*shared;
            let crowd: Vec<Key> = keys(index, 3, |second| second == 4).take(2).collect();
            let moved = keys(index, 3, |second| second == 5).next().unwrap();
            index.insert(moved, on_flash(1, 0, 0), |_| None::<()>).unwrap();
            index.insert(crowd[0], STAGED, |_| None::<()>).unwrap();
            let (theirs, newcomer) = (Arc::clone(&shared), crowd[1]);
            let mover = spawn(move || {
                let claim = |key: Key| theirs.1.try_claim(BlockSet::one(key.block()));
                theirs.0.insert(newcomer, on_flash(1, 1, 0), claim).is_some()
            });
            let claim = claims.try_claim(BlockSet::one(moved.block()));
            let rewritten =
                claim.map(|_claim| assert!(index.replace(index.get(moved).unwrap().slot, on_flash(2, 0, 0))));
            let inserted = mover.join().unwrap();
            assert!(inserted || rewritten.is_some());
            assert_eq!(location(index, moved), Some(on_flash(if rewritten.is_some() { 2 } else { 1 }, 0, 0)));
            assert_eq!(index.scan(0..32).count(), 2 + usize::from(inserted));
        });
    }

    #[test]
    fn loom_a_staged_block_is_not_overwritten_under_its_reader() {
        loom::model(|| {
            let shared = Arc::new((index(), Pins::default(), loom::cell::UnsafeCell::new(())));
            let slot = shared.0.insert(key(1), STAGED, |_| None::<()>).unwrap();
            let theirs = Arc::clone(&shared);
            // Loom fails the model if the two accesses of the cell are not ordered.
            let reader = spawn(move || theirs.1.read(&theirs.0, slot, || theirs.2.with(|_| ())));
            assert!(shared.0.replace(slot, on_flash(1, 0, 0)));
            if shared.1.are_gone() {
                shared.2.with_mut(|_| ());
            }
            reader.join().unwrap();
            assert!(shared.1.are_gone());
        });
    }
}
