//! A baseline in the manner of bcache: buckets of 1 MiB, several open at once, evicted whole by LRU.
//!
//! A block goes to the open bucket whose data it continues sequentially, or else to the bucket of the task
//! that issued it. Traces name no tasks, so each request is assigned to one at random. As by default in
//! bcache, an evicted bucket is not discarded. Writes of the index and the journal are not modelled, which
//! favours bcache.

use foldhash::HashMap;
use hashlink::LinkedHashSet;
use zcache_engine::Key;

use super::blocks::Store;
use super::ssd::Ssd;

const BUCKET_BLOCKS: u64 = 256;
const TASKS: usize = 8;
/// The memory that the model's tables, for the cache and its SSD, take for each block.
const BYTES_PER_BLOCK: u64 = 64;

#[derive(Clone, Copy)]
struct OpenBucket {
    next_page: u64,
    next_key: Key,
}

pub(super) struct Bcache<S> {
    ssd: S,
    pages: HashMap<Key, u64>,
    keys: Vec<Option<Key>>,
    /// The buckets that are not open, from the least recently used.
    closed: LinkedHashSet<u64>,
    open: Vec<Option<OpenBucket>>,
    task: usize,
    random: fastrand::Rng,
}

pub(super) fn check_size(blocks: u64, memory_bytes: u64) -> Result<(), String> {
    if blocks < 4 * BUCKET_BLOCKS {
        return Err("bcache needs at least 4 MiB".into());
    }
    if blocks > (memory_bytes / BYTES_PER_BLOCK).min(1 << 31) {
        let limit = crate::size::format(memory_bytes);
        return Err(format!("bcache's model is limited to 8 TiB and to its {limit} of memory; leave it out"));
    }
    Ok(())
}

impl<S: Ssd> Bcache<S> {
    pub fn new(blocks: u64, ssd: S) -> Self {
        let buckets = blocks / BUCKET_BLOCKS;
        Self {
            ssd,
            pages: HashMap::default(),
            keys: vec![None; blocks as usize],
            closed: (0..buckets).collect(),
            open: vec![None; TASKS.min(buckets as usize / 4)],
            task: 0,
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// Empties the least recently used bucket, and returns its first page.
    fn evict(&mut self) -> u64 {
        let start = self.closed.pop_front().expect("most buckets are closed") * BUCKET_BLOCKS;
        for key in self.keys[start as usize..][..BUCKET_BLOCKS as usize].iter_mut().filter_map(Option::take) {
            self.pages.remove(&key);
        }
        start
    }
}

impl<S: Ssd> Store for Bcache<S> {
    fn begin(&mut self) {
        self.task = self.random.usize(..self.open.len());
    }

    fn touch(&mut self, key: Key) -> bool {
        self.pages.get(&key).map(|page| self.closed.to_back(&(page / BUCKET_BLOCKS))).is_some()
    }

    fn put(&mut self, key: Key) {
        self.remove(key);
        let continued = self.open.iter().position(|open| open.is_some_and(|open| open.next_key == key));
        let task = continued.unwrap_or(self.task);
        let page = self.open[task].map_or_else(|| self.evict(), |open| open.next_page);
        self.ssd.write(page);
        self.pages.insert(key, page);
        self.keys[page as usize] = Some(key);
        let full = (page + 1).is_multiple_of(BUCKET_BLOCKS);
        self.open[task] = (!full).then(|| OpenBucket { next_page: page + 1, next_key: key.plus(1) });
        if full {
            self.closed.insert(page / BUCKET_BLOCKS);
        }
    }

    fn remove(&mut self, key: Key) {
        if let Some(page) = self.pages.remove(&key) {
            self.keys[page as usize] = None;
        }
    }

    fn copied_blocks(&self) -> u64 {
        self.ssd.copied_pages()
    }
}
