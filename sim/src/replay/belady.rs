//! Belady's optimum: every miss is cached, in place of the block whose next read is furthest away.
//!
//! It needs to know future reads, so it records the accesses and replays them when the trace ends.

use std::collections::BTreeSet;

use foldhash::HashMap;
use zcache_engine::Key;

use super::blocks::{Access, Store, WriteThrough, accesses};
use super::{DiskCosts, Model, Outcome};
use crate::trace::Request;

const NEVER: u64 = u64::MAX;
/// The memory for each access: its entry in the record, the time of its next read, and a share of the maps.
const BYTES_PER_ACCESS: u64 = 32;

/// A store that is told, before each access, when that block's copy is next read.
struct Foresight {
    capacity_blocks: u64,
    next_read: u64,
    next_reads: HashMap<Key, u64>,
    by_next_read: BTreeSet<(u64, Key)>,
}

impl Store for Foresight {
    fn touch(&mut self, key: Key) -> bool {
        let cached = self.next_reads.contains_key(&key);
        if cached {
            self.put(key);
        }
        cached
    }

    fn put(&mut self, key: Key) {
        self.remove(key);
        if self.next_reads.len() as u64 >= self.capacity_blocks
            && let Some((_, victim)) = self.by_next_read.pop_last()
        {
            self.next_reads.remove(&victim);
        }
        self.next_reads.insert(key, self.next_read);
        self.by_next_read.insert((self.next_read, key));
    }

    fn remove(&mut self, key: Key) {
        if let Some(next_read) = self.next_reads.remove(&key) {
            self.by_next_read.remove(&(next_read, key));
        }
    }
}

pub(super) struct Belady {
    cache: WriteThrough<Foresight>,
    record: Vec<(Key, Access)>,
    memory_bytes: u64,
}

impl Belady {
    pub fn new(capacity_blocks: u64, costs: &DiskCosts, memory_bytes: u64) -> Self {
        let (next_reads, by_next_read) = Default::default();
        let cache = WriteThrough::new(
            Foresight { capacity_blocks, next_read: NEVER, next_reads, by_next_read },
            costs,
        );
        Self { cache, record: Vec::new(), memory_bytes }
    }
}

impl Model for Belady {
    fn apply(&mut self, request: Request) -> Result<(), String> {
        self.cache.pass_on(request);
        self.record.extend(accesses(request));
        if self.record.len() as u64 * BYTES_PER_ACCESS > self.memory_bytes {
            let limit = crate::size::format(self.memory_bytes);
            return Err(format!("belady needs more than its {limit} of memory for this trace; leave it out"));
        }
        Ok(())
    }

    fn outcome(&self) -> Outcome {
        self.cache.outcome()
    }

    fn finish(&mut self) -> Result<(), String> {
        let record = std::mem::take(&mut self.record);
        let mut upcoming = HashMap::default();
        let mut next_reads = vec![NEVER; record.len()];
        for (time, &(key, access)) in record.iter().enumerate().rev() {
            let next_read = match access {
                Access::Read => upcoming.insert(key, time as u64),
                Access::Patch => upcoming.get(&key).copied(),
                // A write or an unmap replaces the block, so a copy cached before it is never read again.
                Access::Write | Access::Unmap => upcoming.remove(&key),
            };
            next_reads[time] = next_read.unwrap_or(NEVER);
        }
        for ((key, access), next_read) in record.into_iter().zip(next_reads) {
            self.cache.store.next_read = next_read;
            self.cache.access(key, access);
        }
        self.cache.finish()
    }
}
