//! FAST (Lee and others, 2007), and the hybrid drive that Chang, Yoon and Kim build on it.
//!
//! FAST maps whole erase units, so a page has one fixed place in its data unit. A rewrite goes to a log unit
//! instead. One sequential log takes rewrites that run in order from the start of a data unit, and the random
//! logs take all others.

use std::collections::VecDeque;

use hashlink::LinkedHashMap;
use zcache_engine::Key;

use super::blocks::Store;
use super::ssd::Ssd;

const UNIT_PAGES: u64 = u64::BITS as u64;
/// The share of log units is that of the paper: 64 MB of 512 MB.
const UNITS_PER_LOG_UNIT: u64 = 8;
const BYTES_PER_UNIT: u64 = 256;

/// Bitmaps of a data unit's pages.
#[derive(Clone, Copy, Default)]
struct Unit {
    /// The pages that have data, in the unit or in a log.
    written: u64,
    /// The pages whose latest copy is in a random log.
    logged: u64,
}

/// The FAST translation layer, with erase units of 64 pages.
pub struct Fast {
    units: Vec<Unit>,
    /// The data unit that the sequential log belongs to, and how many of its pages the log holds.
    sequential: Option<(usize, u64)>,
    /// The pages in the random logs, oldest first, and how many fit.
    log: VecDeque<u64>,
    log_pages: usize,
    /// How many entries of the log each page has; only the last is valid.
    log_entries: foldhash::HashMap<u64, u32>,
    copied_pages: u64,
}

impl Fast {
    /// An empty drive of `data_units`, with `log_units` for random rewrites.
    pub fn new(data_units: u64, log_units: u64) -> Self {
        Self {
            units: vec![Unit::default(); data_units as usize],
            sequential: None,
            log: VecDeque::new(),
            log_pages: (log_units.max(1) * UNIT_PAGES) as usize,
            log_entries: Default::default(),
            copied_pages: 0,
        }
    }

    /// Drops the data of a unit.
    pub fn erase(&mut self, unit: usize) {
        self.units[unit] = Unit::default();
        self.sequential.take_if(|&mut (followed, _)| followed == unit);
    }

    /// Turns the sequential log into its data unit, by copying in each written page that the log lacks.
    fn merge_sequential(&mut self) {
        if let Some((unit, pages)) = self.sequential.take() {
            let rest = self.units[unit].written.checked_shr(pages as u32).unwrap_or(0);
            self.copied_pages += u64::from(rest.count_ones());
            self.units[unit].logged = 0;
        }
    }

    /// Empties the oldest random log: each unit with a valid page in it is copied whole.
    fn merge_random(&mut self) {
        for page in Vec::from_iter(self.log.drain(..UNIT_PAGES as usize)) {
            let later_entries = self.log_entries.remove(&page).unwrap_or(1) - 1;
            let unit = (page / UNIT_PAGES) as usize;
            if later_entries > 0 {
                self.log_entries.insert(page, later_entries);
            } else if self.units[unit].logged >> (page % UNIT_PAGES) & 1 != 0 {
                self.copied_pages += u64::from(self.units[unit].written.count_ones());
                self.units[unit].logged = 0;
                self.sequential.take_if(|&mut (followed, _)| followed == unit);
            }
        }
    }
}

impl Ssd for Fast {
    fn write(&mut self, page: u64) {
        let (unit, at) = ((page / UNIT_PAGES) as usize, page % UNIT_PAGES);
        if self.units[unit].written >> at & 1 == 0 {
            self.units[unit].written |= 1 << at;
        } else if at == 0 || self.sequential == Some((unit, at)) {
            if at == 0 {
                self.merge_sequential();
            }
            self.sequential = Some((unit, at + 1));
            self.units[unit].logged &= !(1 << at);
        } else {
            if self.sequential.is_some_and(|(followed, _)| followed == unit) {
                self.merge_sequential();
            }
            if self.log.len() == self.log_pages {
                self.merge_random();
            }
            self.log.push_back(page);
            *self.log_entries.entry(page).or_default() += 1;
            self.units[unit].logged |= 1 << at;
        }
    }

    fn copied_pages(&self) -> u64 {
        self.copied_pages
    }
}

/// A cache that gives each 256 KiB of a disk a data unit, fills it page by page, and evicts units by LRU.
pub(super) struct Hybrid {
    ssd: Fast,
    /// For each piece of a disk, its unit and its cached pages, from the least recently used.
    pieces: LinkedHashMap<u64, (usize, u64)>,
}

impl Hybrid {
    pub fn new(blocks: u64, memory_bytes: u64) -> Result<Self, String> {
        let units = blocks / UNIT_PAGES;
        if units < UNITS_PER_LOG_UNIT || units > memory_bytes / BYTES_PER_UNIT {
            let limit = crate::size::format(memory_bytes);
            return Err(format!(
                "fast needs at least 2 MiB, and must fit its {limit} of memory; leave it out"
            ));
        }
        let log_units = units / UNITS_PER_LOG_UNIT;
        Ok(Self { ssd: Fast::new(units - log_units - 1, log_units), pieces: LinkedHashMap::new() })
    }
}

impl Store for Hybrid {
    fn touch(&mut self, key: Key) -> bool {
        let piece = self.pieces.to_back(&(key.bits() / UNIT_PAGES));
        piece.is_some_and(|(_, cached)| *cached >> (key.bits() % UNIT_PAGES) & 1 != 0)
    }

    fn put(&mut self, key: Key) {
        let (piece, at) = (key.bits() / UNIT_PAGES, key.bits() % UNIT_PAGES);
        let (unit, cached) = self.pieces.remove(&piece).unwrap_or_else(|| {
            let used = self.pieces.len();
            let victim = if used == self.ssd.units.len() { self.pieces.pop_front() } else { None };
            let unit = victim.map_or(used, |(_, (unit, _))| unit);
            self.ssd.erase(unit);
            (unit, 0)
        });
        self.pieces.insert(piece, (unit, cached | 1 << at));
        self.ssd.write(unit as u64 * UNIT_PAGES + at);
    }

    fn remove(&mut self, key: Key) {
        if let Some((_, cached)) = self.pieces.get_mut(&(key.bits() / UNIT_PAGES)) {
            *cached &= !(1 << (key.bits() % UNIT_PAGES));
        }
    }

    fn copied_blocks(&self) -> u64 {
        self.ssd.copied_pages()
    }
}

#[cfg(test)]
mod tests {
    use zcache_engine::VolumeId;

    use super::*;

    /// How many pages a full drive, of four data units and one random log, copies for these rewrites.
    fn copied(rewrites: impl IntoIterator<Item = u64>) -> u64 {
        let mut ssd = Fast::new(4, 1);
        (0..4 * UNIT_PAGES).chain(rewrites).for_each(|page| ssd.write(page));
        ssd.copied_pages()
    }

    #[test]
    fn each_kind_of_merge_copies_what_it_must() {
        assert_eq!(copied((0..1000).map(|step| step % 256)), 0, "whole units are switched");
        assert_eq!(copied((0..10).chain([64])), 54, "a partial merge");
        assert_eq!(copied([1, 70, 71].into_iter().chain([130; 62])), 3 * 64, "three full merges");
        assert_eq!(copied([1; 64].into_iter().chain(0..64).chain([64, 130])), 0, "a log without valid pages");
    }

    #[test]
    fn the_hybrid_evicts_whole_units() {
        let (mut cache, key) =
            (Hybrid::new(8 * UNIT_PAGES, 1 << 20).unwrap(), |block| Key::new(VolumeId(0), block));
        [0, 1, 64, 128, 192, 256, 320].into_iter().for_each(|block| cache.put(key(block)));
        assert_eq!([1, 2].map(|block| cache.touch(key(block))), [true, false]);
        cache.put(key(384));
        assert_eq!([0, 64, 384].map(|block| cache.touch(key(block))), [true, false, true]);
    }
}
