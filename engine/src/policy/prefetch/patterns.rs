//! `prefetch: patterns`: guesses what followed this read when it was seen before.
//!
//! With one level, it follows the host from region to region and guesses whole regions. With two, it
//! follows single reads too, and guesses a whole region only where no read in it recurs.

use std::ops::Range;

use super::graph::successors;
use super::history::History;
use super::{Basis, Guess, Predictor, REGION_BLOCKS, Read};

/// The length of the history for each block of the cache. It holds two passes of single-block reads over four
/// times the cache's size, with room to spare.
const READS_PER_BLOCK: u64 = 16;
const LEAST_READS: u64 = 1 << 16;
const MOST_READS: u64 = 1 << 20;
/// A read counts as entering its region unless that is among this many regions that were entered last.
const OPEN_REGIONS: usize = 4;

pub(super) struct Patterns {
    /// The reads that entered a region.
    regions: History,
    entered: bool,
    /// Every read, if there are two levels.
    reads: Option<History>,
    threshold: u32,
}

/// For each successor of the history's latest item, the reads that accessed it after earlier visits, latest
/// first.
fn followers(history: &History, threshold: u32) -> Vec<Vec<Range<u64>>> {
    let visits = history.visits();
    let [visit, _, ..] = visits[..] else { return Vec::new() };
    let sequences: Vec<_> = visits.iter().map(|&visit| history.sequence(visit)).collect();
    let reads_of = |item: u64| {
        let find = |&visit: &u64| history.window(visit).find(|&number| history.item(number) == item);
        visits.iter().filter_map(find).map(|number| history.blocks(number)).collect()
    };
    successors(&sequences, history.item(visit), threshold).into_iter().map(reads_of).collect()
}

impl Patterns {
    pub fn new(capacity_blocks: u64, levels: u8, threshold: u32) -> Self {
        let length = (capacity_blocks * READS_PER_BLOCK).next_power_of_two().clamp(LEAST_READS, MOST_READS);
        let reads = (levels > 1).then(|| History::new(length as usize, 1));
        Self { regions: History::new(length as usize / 2, REGION_BLOCKS), entered: false, reads, threshold }
    }

    /// The memory of its tables in a large cache.
    pub fn most_memory_bytes(levels: u8) -> u64 {
        (MOST_READS / 2 + if levels > 1 { MOST_READS } else { 0 }) * History::READ_BYTES
    }

    /// What to fetch of a region that was entered by `entries`, given the guesses so far.
    fn guess_region(&self, entries: &[Range<u64>], guesses: &[Guess]) -> Option<Guess> {
        let region = entries.first()?.start / REGION_BLOCKS;
        if guesses.iter().any(|guess| guess.blocks.start / REGION_BLOCKS == region) {
            return None;
        }
        let count = |entry: &&Range<u64>| entries.iter().filter(|other| other.start == entry.start).count();
        let usual = entries.iter().rev().max_by_key(count).filter(|entry| count(entry) > 1);
        Some(match usual.filter(|_| self.reads.is_some()) {
            Some(entry) => Guess { blocks: entry.clone(), basis: Basis::Entry },
            None => Guess::region(region),
        })
    }
}

impl Predictor for Patterns {
    fn memory_bytes(&self) -> u64 {
        self.reads.iter().chain([&self.regions]).map(History::memory_bytes).sum()
    }

    fn note(&mut self, read: &Read) {
        let region = read.blocks().start / REGION_BLOCKS;
        self.entered = !self.regions.recent().take(OPEN_REGIONS).any(|open| open == region);
        if self.entered {
            self.regions.push(read.blocks());
        }
        if let Some(reads) = &mut self.reads {
            reads.push(read.blocks());
        }
    }

    fn guesses(&mut self) -> Vec<Guess> {
        let reads = self.reads.iter().flat_map(|reads| followers(reads, self.threshold));
        let latest = reads.filter_map(|reads| reads.into_iter().next());
        let mut guesses: Vec<_> = latest.map(|blocks| Guess { blocks, basis: Basis::Blocks }).collect();
        if self.entered {
            for entries in followers(&self.regions, self.threshold) {
                guesses.extend(self.guess_region(&entries, &guesses));
            }
        }
        guesses
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::prefetch::guesses_after;

    /// Three visits of region 1, the first two followed by regions 9 and 5. Blocks vary by `drift`.
    fn guesses(levels: u8, drift: [u64; 3]) -> Vec<Range<u64>> {
        let visit = |pass: u64| {
            let chain = [64, 576, 320].into_iter().zip(drift).map(move |(block, drift)| block + pass * drift);
            chain.chain((0..8).map(move |other| (100 + 10 * pass + other) * 64))
        };
        guesses_after(&mut Patterns::new(0, levels, 2), visit(0).chain(visit(1)).chain(visit(2).take(1)))
    }

    #[test]
    fn one_level_guesses_whole_regions() {
        assert_eq!(guesses(1, [0; 3]), [576..640, 320..384]);
    }

    #[test]
    fn two_levels_guess_blocks_where_those_recur() {
        assert_eq!(guesses(2, [0; 3]), [576..577, 320..321]);
        assert_eq!(guesses(2, [1, 0, 1]), [576..577, 320..384]);
    }
}
