//! The successor graph: an edge's weight is the number of frequent patterns in which its ends are neighbours.

use std::cmp::Reverse;

use super::mining::{Database, Sequence};

/// A pattern must have recurred.
const LEAST_SUPPORT: usize = 2;
/// Longer patterns add no edge, and their number doubles with each item.
const LONGEST_PATTERN: usize = 3;

/// The items that edges of at least `threshold` lead to from `start`, in any number of steps. Near ones
/// come first, and among those the heavy ones.
pub(super) fn successors(sequences: &[Sequence], start: u64, threshold: u32) -> Vec<u64> {
    let database = Database::new(sequences, LEAST_SUPPORT);
    let nodes = database.items.len();
    let mut weights = vec![0u32; nodes * nodes];
    database.mine(LONGEST_PATTERN, |pattern| {
        pattern.windows(2).for_each(|edge| weights[edge[0] * nodes + edge[1]] += 1);
    });
    let mut reached = Vec::from_iter(database.items.iter().position(|&item| item == start));
    let mut visited = 0;
    while let Some(&from) = reached.get(visited) {
        let (edges, known) = (&weights[from * nodes..][..nodes], reached.len());
        for (to, &weight) in edges.iter().enumerate() {
            if weight >= threshold && !reached.contains(&to) {
                reached.push(to);
            }
        }
        reached[known..].sort_by_key(|&to| Reverse(edges[to]));
        visited += 1;
    }
    reached.into_iter().skip(1).map(|node| database.items[node]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threshold_keeps_out_weak_edges() {
        let after_one = |sequences: &[&[u64]], threshold| {
            let sequences: Vec<Sequence> =
                sequences.iter().map(|items| items.iter().copied().collect()).collect();
            successors(&sequences, 1, threshold)
        };
        let chain: [&[u64]; 2] = [&[1, 2, 7, 3, 4], &[1, 8, 2, 3, 9, 4]];
        assert_eq!(after_one(&chain, 2), [2, 3, 4]);
        assert_eq!(after_one(&chain, 4), [0; 0]);
        assert_eq!(after_one(&chain[..1], 1), [0; 0]);
        let pair: [&[u64]; 2] = [&[1, 2, 7], &[1, 8, 2]];
        assert_eq!((after_one(&pair, 1), after_one(&pair, 2)), (vec![2], vec![]));
    }
}
