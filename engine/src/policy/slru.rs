//! `placement: slru`: four stacked lists. A chunk enters the lowest and climbs one with each access;
//! the chunk that it displaces steps down.

use super::chunks::Sampler;
use super::sets::{Sets, WAYS, push_front};

/// A set holds the highest list first, each with its most recent entry first.
const LIST_WAYS: usize = WAYS / 4;

pub(super) struct Slru(Sets);

impl Slru {
    pub fn new(bytes: usize) -> Self {
        Self(Sets::new(bytes))
    }
}

impl Sampler for Slru {
    const TEMPERATURES: usize = 3;

    fn touch(&self, chunk: u64) -> u8 {
        self.0.update(chunk, |set, tag| {
            let Some(way) = set.iter().position(|&entry| entry == tag) else {
                push_front(&mut set[WAYS - LIST_WAYS..], tag);
                return 0;
            };
            let list_above = (way / LIST_WAYS).saturating_sub(1);
            push_front(&mut set[list_above * LIST_WAYS..=way], tag);
            if way < WAYS / 2 { 2 } else { 1 }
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
    fn a_chunk_climbs_out_of_the_reach_of_a_scan() {
        let slru = Slru::new(64);
        assert_eq!([7; 5].map(|chunk| slru.touch(chunk)), [0, 1, 1, 2, 2]);
        assert!((100..200).all(|chunk| slru.touch(chunk) == 0));
        assert_eq!([7, 199, 100].map(|chunk| slru.touch(chunk)), [2, 1, 0]);
    }
}
