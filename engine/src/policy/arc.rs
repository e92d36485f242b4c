//! `placement: arc`: adaptive replacement (Megiddo and Modha) within each set. A chunk is hot when an
//! access puts it on the list of chunks seen twice.
//!
//! The four lists share one array in order of recency, and an entry's spare bits name its list.

use super::chunks::Sampler;
use super::sets::{SPARE_MASK, Sets, WAYS, push_front};

const ONCE: u32 = 0;
const TWICE: u32 = 1;
/// ORed into a list's number, gives its ghost list: the chunks that were recently evicted from it.
const GHOST: u32 = 2;
/// The entries of a set that are not ghosts.
const RESIDENTS: u32 = (WAYS as u32 - 1) / 2;
const ENTRIES: usize = 2 * RESIDENTS as usize;

pub(super) struct Arc(Sets);

impl Arc {
    pub fn new(bytes: usize) -> Self {
        Self(Sets::new(bytes))
    }
}

fn is_on(entry: u32, list: u32) -> bool {
    entry != 0 && entry & SPARE_MASK == list
}

fn length(entries: &[u32], list: u32) -> u32 {
    entries.iter().filter(|&&entry| is_on(entry, list)).count() as u32
}

fn oldest(entries: &[u32], list: u32) -> Option<usize> {
    entries.iter().rposition(|&entry| is_on(entry, list))
}

/// Turns a resident into a ghost, if there is no room for one more.
fn make_room(entries: &mut [u32], once_target: u32, once_loses_ties: bool) {
    let (once, twice) = (length(entries, ONCE), length(entries, TWICE));
    if once + twice < RESIDENTS {
        return;
    }
    let from_once = twice == 0 || (once > 0 && once + u32::from(once_loses_ties) > once_target);
    if let Some(way) = oldest(entries, if from_once { ONCE } else { TWICE }) {
        entries[way] |= GHOST;
    }
}

fn insert(entries: &mut [u32], once_target: u32, tag: u32) {
    let dropped = if length(entries, ONCE) + length(entries, ONCE | GHOST) >= RESIDENTS {
        oldest(entries, ONCE | GHOST).or_else(|| oldest(entries, ONCE))
    } else {
        entries.iter().position(|&entry| entry == 0).or_else(|| oldest(entries, TWICE | GHOST))
    };
    let way = dropped.unwrap_or(ENTRIES - 1);
    entries[way] = 0;
    make_room(entries, once_target, false);
    push_front(&mut entries[..=way], tag | ONCE);
}

impl Sampler for Arc {
    const TEMPERATURES: usize = 2;

    fn touch(&self, chunk: u64) -> u8 {
        self.0.update(chunk, |set, tag| {
            let (entries, rest) = set.split_at_mut(ENTRIES);
            let once_target = &mut rest[0];
            let Some(way) = entries.iter().position(|&entry| entry & !SPARE_MASK == tag) else {
                insert(entries, *once_target, tag);
                return 0;
            };
            let list = entries[way] & SPARE_MASK;
            if list & GHOST != 0 {
                let step = (length(entries, list ^ TWICE) / length(entries, list).max(1)).max(1);
                let was_twice = list & TWICE != 0;
                *once_target = match was_twice {
                    true => once_target.saturating_sub(step),
                    false => (*once_target + step).min(RESIDENTS),
                };
                make_room(entries, *once_target, was_twice);
            }
            push_front(&mut entries[..=way], tag | TWICE);
            1
        })
    }

    fn memory_bytes(&self) -> usize {
        self.0.memory_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_seen_twice_outlast_a_scan() {
        let arc = Arc::new(64);
        assert_eq!([1, 2, 1, 2].map(|chunk| arc.touch(chunk)), [0, 0, 1, 1]);
        assert!((100..200).all(|chunk| arc.touch(chunk) == 0));
        assert_eq!([1, 2, 100].map(|chunk| arc.touch(chunk)), [1, 1, 0]);
    }

    #[test]
    fn lists_keep_their_bounds_while_the_target_moves() {
        let (arc, mut random) = (Arc::new(64), fastrand::Rng::with_seed(1));
        let mut targets = std::collections::BTreeSet::new();
        for _ in 0..5000 {
            arc.touch(random.u64(..20));
            let set = arc.0.update(0, |set, _| *set);
            let length = |list| length(&set[..ENTRIES], list);
            assert!(length(ONCE) + length(TWICE) <= RESIDENTS);
            assert!(length(ONCE) + length(ONCE | GHOST) <= RESIDENTS);
            targets.insert(set[ENTRIES]);
        }
        assert!(targets.len() > 3, "{targets:?}");
    }
}
