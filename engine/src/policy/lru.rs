//! `placement: lru`: a chunk is hot while it is in a list of the most recently used ones.

use super::chunks::Sampler;
use super::sets::{Sets, WAYS, push_front};

pub(super) struct Lru(Sets);

impl Lru {
    pub fn new(bytes: usize) -> Self {
        Self(Sets::new(bytes))
    }
}

impl Sampler for Lru {
    const TEMPERATURES: usize = 2;

    fn touch(&self, chunk: u64) -> u8 {
        self.0.update(chunk, |set, tag| {
            let found = set.iter().position(|&entry| entry == tag);
            push_front(&mut set[..=found.unwrap_or(WAYS - 1)], tag);
            u8::from(found.is_some())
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
    fn forgets_the_least_recently_used() {
        let lru = Lru::new(64);
        assert!((0..16).all(|chunk| lru.touch(chunk) == 0));
        assert_eq!([0, 16, 0, 2, 1].map(|chunk| lru.touch(chunk)), [1, 0, 1, 1, 0]);
    }
}
