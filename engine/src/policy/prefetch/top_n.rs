//! `prefetch: top-n`: now and then, guesses the whole of the regions that are read most often.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Guess, Predictor, REGION_BLOCKS, Read};

const MOST_GUESSED: u64 = 100;
const PERIOD_READS: usize = super::judge::HORIZON_READS as usize;
/// The regions whose counts are kept from one period to the next.
const KEPT_REGIONS: usize = 1024;
const ONE_READ: u32 = 16;

pub(super) struct TopN {
    /// In sixteenths of a read. Each period takes an eighth off.
    counts: BTreeMap<u64, u32>,
    reads: usize,
    guessed: usize,
    due: Vec<Guess>,
}

impl TopN {
    pub fn new(share_blocks: u64) -> Self {
        let guessed = (share_blocks / 2 / REGION_BLOCKS).clamp(1, MOST_GUESSED) as usize;
        Self { counts: BTreeMap::new(), reads: 0, guessed, due: Vec::new() }
    }
}

impl Predictor for TopN {
    fn note(&mut self, read: &Read) {
        *self.counts.entry(read.blocks().start / REGION_BLOCKS).or_default() += ONE_READ;
        self.reads = (self.reads + 1) % PERIOD_READS;
        if self.reads == 0 {
            let mut ranked = Vec::from_iter(std::mem::take(&mut self.counts));
            ranked.sort_by_key(|&(_, count)| Reverse(count));
            ranked.truncate(KEPT_REGIONS);
            let top = ranked.iter().take(self.guessed).filter(|&&(_, count)| count >= 2 * ONE_READ);
            self.due = top.map(|&(region, _)| Guess::region(region)).collect();
            self.counts = ranked.into_iter().map(|(region, count)| (region, count * 7 / 8)).collect();
        }
    }

    fn guesses(&mut self) -> Vec<Guess> {
        std::mem::take(&mut self.due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::prefetch::guesses_after;

    #[test]
    fn the_most_read_regions_come_once_in_a_period() {
        let mut predictor = TopN::new(4 * REGION_BLOCKS);
        let reads = (0..PERIOD_READS as u64).map(|step| [700, 70, 701, step * 64][step as usize % 4]);
        assert_eq!(guesses_after(&mut predictor, reads), [640..704, 64..128]);
        assert!(guesses_after(&mut predictor, [700]).is_empty());
    }
}
