//! The per-block ARC baseline (Megiddo and Modha, FAST 2003).
//!
//! Blocks that were used once and blocks that were used again each have an LRU list, and a list of ghosts:
//! the blocks that it evicted last. A ghost that returns wins its list a larger share of the cache.

use hashlink::LinkedHashSet;
use zcache_engine::Key;

use super::blocks::Store;

/// Both run from the least recently used.
#[derive(Default)]
struct List {
    cached: LinkedHashSet<Key>,
    ghosts: LinkedHashSet<Key>,
}

impl List {
    fn len(&self) -> usize {
        self.cached.len() + self.ghosts.len()
    }

    /// If `key` is a ghost here, removes it and returns the blocks that this list wins from its `rival`.
    fn revive(&mut self, key: Key, rival: &Self) -> Option<f64> {
        let ghosts = self.ghosts.len();
        self.ghosts.remove(&key).then(|| (rival.ghosts.len() as f64 / ghosts as f64).max(1.0))
    }
}

pub(super) struct Arc {
    once: List,
    again: List,
    capacity_blocks: usize,
    /// How many blocks `once` should cache.
    target_blocks: f64,
}

impl Arc {
    pub fn new(capacity_blocks: u64) -> Self {
        let (once, again) = Default::default();
        Self { once, again, capacity_blocks: capacity_blocks as usize, target_blocks: 0.0 }
    }

    /// Turns a block into a ghost, if the cache is full.
    fn make_room(&mut self, once_loses_ties: bool) {
        if self.once.cached.len() + self.again.cached.len() < self.capacity_blocks {
            return;
        }
        let blocks = self.once.cached.len() as f64;
        let is_over = blocks > self.target_blocks || once_loses_ties && blocks == self.target_blocks;
        let from_once = is_over && blocks > 0.0 || self.again.cached.is_empty();
        let list = if from_once { &mut self.once } else { &mut self.again };
        list.ghosts.extend(list.cached.pop_front());
    }

    fn put_new(&mut self, key: Key) {
        if self.once.len() >= self.capacity_blocks {
            self.once.ghosts.pop_front().or_else(|| self.once.cached.pop_front());
        } else if self.once.len() + self.again.len() >= 2 * self.capacity_blocks {
            self.again.ghosts.pop_front();
        }
        self.make_room(false);
        self.once.cached.insert(key);
    }
}

impl Store for Arc {
    fn touch(&mut self, key: Key) -> bool {
        self.again.cached.to_back(&key) || self.once.cached.remove(&key) && self.again.cached.insert(key)
    }

    fn put(&mut self, key: Key) {
        if self.touch(key) || self.capacity_blocks == 0 {
            return;
        }
        let won_blocks = self.once.revive(key, &self.again);
        let Some(won_blocks) = won_blocks.or_else(|| Some(-self.again.revive(key, &self.once)?)) else {
            return self.put_new(key);
        };
        self.target_blocks = (self.target_blocks + won_blocks).clamp(0.0, self.capacity_blocks as f64);
        self.make_room(won_blocks < 0.0);
        self.again.cached.insert(key);
    }

    fn remove(&mut self, key: Key) {
        self.once.cached.remove(&key);
        self.again.cached.remove(&key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(arc: &mut Arc, blocks: impl IntoIterator<Item = u64>) {
        blocks.into_iter().for_each(|block| arc.put(Key::from_bits(block)));
    }

    fn lists(arc: &Arc) -> [Vec<u64>; 4] {
        [&arc.once.ghosts, &arc.once.cached, &arc.again.cached, &arc.again.ghosts]
            .map(|list| list.iter().map(|key| key.bits()).collect())
    }

    #[test]
    fn blocks_that_were_used_again_outlast_a_scan() {
        let mut arc = Arc::new(4);
        put(&mut arc, [1, 2, 1, 2].into_iter().chain(100..200));
        assert_eq!(lists(&arc), [vec![196, 197], vec![198, 199], vec![1, 2], vec![]]);
    }

    #[test]
    fn a_ghost_wins_room_for_its_list() {
        let mut arc = Arc::new(4);
        put(&mut arc, [1, 2, 1, 2, 3, 4, 5, 3, 4]);
        assert_eq!((lists(&arc), arc.target_blocks), ([vec![], vec![5], vec![2, 3, 4], vec![1]], 2.0));
        put(&mut arc, [1]);
        assert_eq!((lists(&arc), arc.target_blocks), ([vec![5], vec![], vec![2, 3, 4, 1], vec![]], 1.0));
    }

    #[test]
    fn the_lists_keep_their_bounds_among_unmaps() {
        let (mut arc, mut random) = (Arc::new(8), fastrand::Rng::with_seed(1));
        for _ in 0..20_000 {
            let key = Key::from_bits(random.u64(..24));
            let is_put = random.u8(..5) > 0;
            if is_put {
                arc.put(key)
            } else {
                arc.remove(key)
            }
            assert_eq!(arc.once.cached.contains(&key) || arc.again.cached.contains(&key), is_put);
            assert!(arc.once.cached.len() + arc.again.cached.len() <= 8);
            assert!(arc.once.len() <= 8 && arc.once.len() + arc.again.len() <= 16);
        }
    }
}
