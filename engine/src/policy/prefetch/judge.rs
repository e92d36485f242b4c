//! Tracks the accuracy of prefetch guesses, and allows fetching only while enough of them are right.
//!
//! Each guessed block is tracked as a *bet*, which earns one credit if the block is read soon and loses one
//! if not. Guesses are fetched only while the credit exceeds the number of open bets. Guesses that are not
//! fetched are still tracked. So a predictor that is right less than half of the time causes almost no disk
//! reads, and fetching resumes soon after it becomes accurate.

use std::ops::Range;

use hashlink::{LinkedHashMap, LinkedHashSet};

use super::{Basis, Read};
use crate::basics::bits::BlockMask;

const LEAST_CREDIT: i64 = -128;
const MOST_CREDIT: i64 = 4096;
/// A bet is lost if its block is not read within this many reads. Without a limit, even random guesses would
/// come true in the end.
pub(super) const HORIZON_READS: u64 = 512;
const MOST_BETS: usize = 1 << 13;
const MOST_FETCHED: usize = 1 << 15;
/// The bets that one read closes as lost, which bounds its work.
const LOSSES_AT_ONCE: usize = 256;

#[derive(Clone, Copy)]
struct Bet {
    basis: Basis,
    /// The count of reads when it was made.
    at_reads: u64,
}

#[derive(Clone, Copy, Default)]
struct Account {
    credit: i64,
    open_bets: i64,
}

#[derive(Default)]
pub(crate) struct Judge {
    accounts: [Account; 3],
    reads: u64,
    /// By block, oldest first.
    bets: LinkedHashMap<u64, Bet>,
    /// The prefetched blocks that have not been read yet, oldest first.
    fetched: LinkedHashSet<u64>,
}

/// Counts of prefetched blocks that turned out to be used or wasted.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Fates {
    pub used: u64,
    pub wasted: u64,
}

impl Judge {
    /// What its maps take when they are full, at about 64 bytes for each entry.
    pub const MEMORY_BYTES: u64 = (MOST_BETS + MOST_FETCHED) as u64 * 64;

    pub fn allows(&self, basis: Basis) -> bool {
        let Account { credit, open_bets } = self.accounts[basis as usize];
        // `Basis::Blocks` gets one free credit, so that its first small guess is fetched without any record
        // of success.
        credit + i64::from(basis == Basis::Blocks) > open_bets
    }

    fn close(&mut self, bet: Bet, won: bool) {
        let account = &mut self.accounts[bet.basis as usize];
        account.open_bets -= 1;
        account.credit = (account.credit + if won { 1 } else { -1 }).clamp(LEAST_CREDIT, MOST_CREDIT);
    }

    fn lose_oldest(&mut self, is_lost: impl Fn(&Self, &Bet) -> bool) {
        for _ in 0..LOSSES_AT_ONCE {
            let Some((_, &bet)) = self.bets.front().filter(|(_, bet)| is_lost(self, bet)) else { break };
            self.bets.pop_front();
            self.close(bet, false);
        }
    }

    /// Bets on some of the 64 blocks from `first` on, without fetching them.
    pub fn bet(&mut self, first: u64, blocks: BlockMask, basis: Basis) {
        for block in blocks.positions().map(|at| first + at as u64) {
            if !self.bets.contains_key(&block) {
                self.bets.insert(block, Bet { basis, at_reads: self.reads });
                self.accounts[basis as usize].open_bets += 1;
            }
        }
        self.lose_oldest(|judge, _| judge.bets.len() > MOST_BETS);
    }

    /// Tracks blocks that were prefetched. Counts as wasted an earlier, unread prefetch of the same block,
    /// and the oldest tracked block if there are too many.
    pub fn fetch(&mut self, first: u64, blocks: BlockMask, basis: Basis) -> Fates {
        let mut wasted = 0;
        for block in blocks.positions().map(|at| first + at as u64) {
            if !self.fetched.insert(block) {
                wasted += 1;
                self.bets.remove(&block).into_iter().for_each(|bet| self.close(bet, false));
            }
            wasted += u64::from(self.fetched.len() > MOST_FETCHED && self.fetched.pop_front().is_some());
        }
        self.bet(first, blocks, basis);
        Fates { used: 0, wasted }
    }

    /// Settles the bets on a read's blocks. The `arriving` blocks were being prefetched, and count as found,
    /// since the read may have waited for them.
    pub fn note(&mut self, read: &Read, arriving: &Range<u64>) -> Fates {
        self.reads += 1;
        self.lose_oldest(|judge, bet| bet.at_reads + HORIZON_READS < judge.reads);
        let mut fates = Fates::default();
        for (at, block) in read.blocks().enumerate() {
            let found = read.cached.contains(at) || arriving.contains(&block);
            let fetched = self.fetched.remove(&block);
            *(if found { &mut fates.used } else { &mut fates.wasted }) += u64::from(fetched);
            if let Some(bet) = self.bets.remove(&block) {
                self.close(bet, found || !fetched);
            }
        }
        fates
    }

    /// Counts up to `most` of the oldest prefetched blocks as wasted, and stops at the first that is still
    /// cached.
    pub fn sweep(&mut self, most: u64, is_cached: impl Fn(u64) -> bool) -> Fates {
        let mut wasted = 0;
        while wasted < most
            && let Some(&block) = self.fetched.front().filter(|&&block| !is_cached(block))
        {
            self.fetched.pop_front();
            self.bets.remove(&block).into_iter().for_each(|bet| self.close(bet, false));
            wasted += 1;
        }
        Fates { used: 0, wasted }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::platform::Extent;

    fn read(block: u64, cached: bool) -> Read {
        Read {
            extent: Extent { offset: block * 4096, bytes: 4096 },
            cached: BlockMask::FIRST.only_if(cached),
        }
    }

    #[test]
    fn credit_follows_the_share_of_guesses_that_come_true() {
        let mut judge = Judge::default();
        let mut allowed_after = |blocks: Range<u64>, right_of_five: u64| {
            for block in blocks {
                judge.bet(block, BlockMask::FIRST, Basis::Blocks);
                judge.note(&read(if block % 5 < right_of_five { block } else { 1 << 30 }, false), &(0..0));
            }
            assert!(!judge.allows(Basis::Region));
            judge.allows(Basis::Blocks)
        };
        assert!(allowed_after(0..100, 3));
        assert!(!allowed_after(100..100_000, 2));
        assert!(allowed_after(100_000..100_600, 5));
    }

    #[test]
    fn each_fetched_block_has_one_fate() {
        let mut judge = Judge::default();
        judge.fetch(10, BlockMask::range(0..5), Basis::Blocks);
        assert_eq!(judge.note(&read(10, true), &(0..0)), Fates { used: 1, wasted: 0 });
        assert_eq!(judge.note(&read(10, true), &(0..0)), Fates::default());
        assert_eq!(judge.note(&read(11, false), &(10..15)), Fates { used: 1, wasted: 0 });
        assert_eq!(judge.note(&read(12, false), &(0..0)), Fates { used: 0, wasted: 1 });
        assert_eq!(judge.sweep(9, |block| block == 14).wasted, 1);
        assert_eq!(judge.fetch(14, BlockMask::FIRST, Basis::Blocks).wasted, 1);
    }
}
