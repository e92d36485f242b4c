//! Finds the frequent sequential patterns of a few short sequences.
//!
//! A pattern is a list of items that a sequence holds in that order, with any gaps. Like PLWAP, this
//! grows patterns from the front and builds no projected database: where PLWAP compares position codes
//! in a tree, it compares bit masks of positions. Both find exactly the frequent patterns.

use arrayvec::ArrayVec;

pub(super) const MAX_SEQUENCES: usize = 8;
pub(super) const MAX_ITEMS: usize = 8;

pub(super) type Sequence = ArrayVec<u64, MAX_ITEMS>;
/// For each sequence, a set of its positions.
type Positions = [u8; MAX_SEQUENCES];

/// The frequent items of some sequences, and where they stand.
pub(super) struct Database {
    /// In the order in which they first appear. A pattern names an item by its place here.
    pub items: Vec<u64>,
    positions: Vec<Positions>,
    least_support: usize,
}

fn support(positions: &Positions) -> usize {
    positions.iter().filter(|&&set| set != 0).count()
}

impl Database {
    /// An item or pattern is frequent if at least `least_support` of the sequences hold it.
    pub fn new(sequences: &[Sequence], least_support: usize) -> Self {
        let mut all = ArrayVec::<(u64, Positions), { MAX_SEQUENCES * MAX_ITEMS }>::new();
        for (number, sequence) in sequences.iter().take(MAX_SEQUENCES).enumerate() {
            for (at, &item) in sequence.iter().enumerate() {
                let place = all.iter().position(|&(known, _)| known == item).unwrap_or_else(|| {
                    all.push((item, Positions::default()));
                    all.len() - 1
                });
                all[place].1[number] |= 1 << at;
            }
        }
        let frequent = all.into_iter().filter(|(_, positions)| support(positions) >= least_support);
        let (items, positions) = frequent.unzip();
        Self { items, positions, least_support }
    }

    /// Shows `visit` each frequent pattern of up to `longest` items.
    pub fn mine(&self, longest: usize, mut visit: impl FnMut(&[usize])) {
        self.grow(&mut ArrayVec::new(), [u8::MAX; MAX_SEQUENCES], longest.min(MAX_ITEMS), &mut visit);
    }

    /// Extends `prefix` by each item that keeps it frequent. `rest` holds the positions after the earliest
    /// match of `prefix`.
    fn grow(
        &self,
        prefix: &mut ArrayVec<usize, MAX_ITEMS>,
        rest: Positions,
        longest: usize,
        visit: &mut impl FnMut(&[usize]),
    ) {
        for (item, positions) in self.positions.iter().enumerate() {
            let found: Positions = std::array::from_fn(|number| positions[number] & rest[number]);
            if support(&found) >= self.least_support {
                prefix.push(item);
                visit(prefix);
                if prefix.len() < longest {
                    self.grow(prefix, found.map(|set| !(set ^ set.wrapping_sub(1))), longest, visit);
                }
                prefix.pop();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Table 1 of Chang, Yoon and Kim: the files, and the blocks of file 5.
    const FILES: [&[u64]; 5] = [
        &[5, 4, 3, 1],
        &[2, 5, 10, 4, 15, 4, 15, 1],
        &[5, 10, 4, 1],
        &[2, 5, 5, 4, 2, 1],
        &[2, 5, 6, 4, 9, 1],
    ];
    const BLOCKS: [&[u64]; 5] = [&[2, 1, 3], &[2, 1, 3, 4], &[2, 3], &[1, 2, 1, 4], &[1, 2, 3, 1, 1, 5, 1]];

    fn mined(sequences: &[&[u64]], least_support: usize) -> BTreeSet<Vec<u64>> {
        let sequences: Vec<Sequence> =
            sequences.iter().map(|items| items.iter().copied().collect()).collect();
        let (database, mut found) = (Database::new(&sequences, least_support), BTreeSet::new());
        database.mine(MAX_ITEMS, |pattern| {
            assert!(found.insert(pattern.iter().map(|&item| database.items[item]).collect()));
        });
        found
    }

    /// Tries every subsequence of every sequence.
    fn by_definition(sequences: &[&[u64]], least_support: usize) -> BTreeSet<Vec<u64>> {
        let subsequences = |items: &&[u64]| -> BTreeSet<Vec<u64>> {
            (1..1 << items.len())
                .map(|set| crate::basics::bits::ones(set).map(|at| items[at]).collect())
                .collect()
        };
        let each: Vec<_> = sequences.iter().map(subsequences).collect();
        let frequent =
            |pattern: &&Vec<u64>| each.iter().filter(|all| all.contains(*pattern)).count() >= least_support;
        each.iter().flatten().filter(frequent).cloned().collect()
    }

    #[test]
    fn finds_the_patterns_of_the_papers_table() {
        let longer =
            |found: BTreeSet<Vec<u64>>| Vec::from_iter(found.into_iter().filter(|items| items.len() > 1));
        assert_eq!(longer(mined(&FILES, 5)), [vec![4, 1], vec![5, 1], vec![5, 4], vec![5, 4, 1]]);
        assert_eq!(longer(mined(&BLOCKS, 4)), [[2, 1], [2, 3]]);
        for (table, least_support) in
            [FILES, BLOCKS].iter().flat_map(|table| (1..=5).map(move |n| (table, n)))
        {
            assert_eq!(mined(table, least_support), by_definition(table, least_support));
        }
    }

    #[test]
    fn agrees_with_the_definition_on_random_sequences() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let sequences: Vec<Vec<u64>> = (0..random.usize(..=MAX_SEQUENCES))
                .map(|_| (0..random.usize(..=MAX_ITEMS)).map(|_| random.u64(..5)).collect())
                .collect();
            let (sequences, least_support) =
                (Vec::from_iter(sequences.iter().map(Vec::as_slice)), random.usize(1..4));
            assert_eq!(mined(&sequences, least_support), by_definition(&sequences, least_support));
        }
    }
}
