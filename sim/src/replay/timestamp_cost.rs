//! The baseline of Park and Park: an LRU queue for each disk, and of their oldest blocks the one with
//! the least timestamp times cost is evicted. The clock counts misses, and a hit renews the timestamp.
//!
//! A block of three times the cost outlives all cheap ones until the clock has tripled, which takes ever
//! longer as the clock grows. That is why the engine does not use this rule.

use hashlink::LinkedHashMap;
use zcache_engine::{Key, VolumeId};

use super::DiskCosts;
use super::blocks::Store;

pub(super) struct TimestampCost {
    /// For each disk, its blocks and their timestamps, from the least recently used.
    queues: Vec<LinkedHashMap<Key, u64>>,
    costs: DiskCosts,
    clock: u64,
    free_blocks: u64,
}

impl TimestampCost {
    pub fn new(capacity_blocks: u64, costs: DiskCosts) -> Self {
        Self { queues: Vec::new(), costs, clock: 0, free_blocks: capacity_blocks }
    }

    fn queue(&mut self, key: Key) -> &mut LinkedHashMap<Key, u64> {
        let disk = usize::from(key.volume().0);
        self.queues.resize_with(self.queues.len().max(disk + 1), LinkedHashMap::new);
        &mut self.queues[disk]
    }

    fn victim(&self) -> Option<Key> {
        let oldest = self.queues.iter().filter_map(LinkedHashMap::front);
        let worth = |volume: VolumeId, timestamp: u64| timestamp as f64 * self.costs.of(volume);
        let valued = oldest.map(|(&key, &timestamp)| (worth(key.volume(), timestamp), key));
        valued.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, key)| key)
    }
}

impl Store for TimestampCost {
    fn touch(&mut self, key: Key) -> bool {
        let clock = self.clock;
        self.queue(key).to_back(&key).map(|timestamp| *timestamp = clock).is_some()
    }

    fn put(&mut self, key: Key) {
        self.remove(key);
        if self.free_blocks == 0 {
            let Some(victim) = self.victim() else { return };
            self.remove(victim);
        }
        (self.clock, self.free_blocks) = (self.clock + 1, self.free_blocks - 1);
        let clock = self.clock;
        self.queue(key).insert(key, clock);
    }

    fn remove(&mut self, key: Key) {
        self.free_blocks += u64::from(self.queue(key).remove(&key).is_some());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_costly_block_stays_until_the_clock_has_tripled() {
        for start in [100, 10_000] {
            let mut store = TimestampCost::new(10, DiskCosts([1.0, 3.0].into()));
            (1..start).for_each(|block| store.put(Key::new(VolumeId(0), block)));
            store.put(Key::new(VolumeId(1), 0));
            while !store.queues[1].is_empty() {
                store.put(Key::new(VolumeId(0), store.clock + 1));
            }
            assert!((3 * start..3 * start + 12).contains(&store.clock), "{}", store.clock);
        }
    }
}
