//! Turns the volumes' settings and measured times into costs, and sorts those into levels.
//!
//! Every level opens zones of its own, which costs capacity. So there is only one level unless at least two
//! volumes have a cost and the costs clearly differ.

use crate::basics::options::MissCost;

/// The most levels of cost.
pub(crate) const MAX_LEVELS: usize = 3;
/// A cost this many times lower than a level's highest starts a new level.
const SPLIT_RATIO: f64 = 1.75;
/// Existing levels merge only when their ratio falls under this, so that the number of levels does not flap.
const MERGE_RATIO: f64 = 1.4;

/// The costs of a cache's volumes.
#[derive(Debug, PartialEq)]
pub(crate) struct Assessment {
    /// For each volume, the cost and the level of its random and of its sequential misses.
    pub groups: Vec<[(f64, u8); 2]>,
    pub levels: usize,
}

/// Computes costs and levels. Each volume comes with its setting, and its measured time for a random and for
/// a sequential block, 0 where that is unknown.
pub(crate) fn assess(volumes: &[(MissCost, [u64; 2])], levels_before: usize) -> Assessment {
    let quickest_ns = |access: usize| {
        let measured = volumes.iter().filter(|(setting, _)| *setting == MissCost::Measured);
        measured.map(|(_, block_ns)| block_ns[access]).filter(|&ns| ns > 0).min()
    };
    let unit_ns = quickest_ns(0).or(quickest_ns(1)).unwrap_or(1) as f64;
    let relative = |ns: u64| (ns > 0).then(|| ns as f64 / unit_ns);
    let cost = |&(setting, [random_ns, sequential_ns]): &(MissCost, [u64; 2])| match setting {
        MissCost::Set(cost) => Some([cost; 2]),
        MissCost::Measured => {
            let random = relative(random_ns).or(relative(sequential_ns).map(|cost| cost.max(1.0)))?;
            Some([random, relative(sequential_ns).map_or(random, |cost| cost.min(random))])
        }
    };
    let costs: Vec<Option<[f64; 2]>> = volumes.iter().map(cost).collect();
    let known: Vec<[f64; 2]> = costs.iter().flatten().copied().collect();
    let mut sorted = if known.len() < 2 { Vec::new() } else { known.concat() };
    sorted.sort_unstable_by(|a, b| b.total_cmp(a));
    let lenient = cuts(&sorted, MERGE_RATIO);
    let cuts = if lenient.len() < levels_before { lenient } else { cuts(&sorted, SPLIT_RATIO) };
    let graded = |cost: f64| (cost, cuts.iter().filter(|&&cut| cost <= cut).count() as u8);
    Assessment {
        groups: costs.iter().map(|costs| costs.unwrap_or([1.0; 2]).map(graded)).collect(),
        levels: cuts.len() + 1,
    }
}

/// The highest cost of each level after the first. If there would be too many levels, the boundaries with the
/// largest differences are kept, since mixing the blocks on their two sides would cost most.
fn cuts(descending: &[f64], ratio: f64) -> Vec<f64> {
    let mut tops = descending.to_vec();
    tops.dedup_by(|cost, top| *cost * ratio > *top);
    let mut steps: Vec<(f64, f64)> = tops.windows(2).map(|pair| (pair[0] - pair[1], pair[1])).collect();
    steps.sort_by(|a, b| b.0.total_cmp(&a.0));
    steps.into_iter().take(MAX_LEVELS - 1).map(|(_, cut)| cut).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(random_ns: u64, sequential_ns: u64) -> (MissCost, [u64; 2]) {
        (MissCost::Measured, [random_ns, sequential_ns])
    }

    #[test]
    fn costs_are_in_inverse_proportion_to_throughput() {
        // 120 and 160 MB/s beside 40 and 80 MB/s.
        let found = assess(&[measured(4, 3), measured(12, 6)], 1);
        assert_eq!(found.groups, [[(1.0, 1), (0.75, 2)], [(3.0, 0), (1.5, 1)]]);
    }

    #[test]
    fn cheap_streams_do_not_put_two_disks_into_one_level() {
        let found = assess(&[measured(4000, 20), measured(12_000, 80)], 1);
        assert_eq!([found.groups[0][0].1, found.groups[1][0].1], [1, 0]);
    }

    #[test]
    fn a_lone_volume_is_never_split() {
        assert_eq!(assess(&[measured(8000, 20)], 1).levels, 1);
        assert_eq!(assess(&[measured(8000, 20), measured(0, 0)], 3).levels, 1);
    }

    #[test]
    fn a_small_difference_neither_splits_nor_merges() {
        let levels = |slow_ns, before| assess(&[measured(100, 0), measured(slow_ns, 0)], before).levels;
        assert_eq!([levels(160, 1), levels(200, 1), levels(160, 2), levels(130, 2)], [1, 2, 2, 1]);
    }

    #[test]
    fn set_costs_share_the_scale_and_the_widest_steps_stay() {
        let set = |cost| (MissCost::Set(cost), [1, 1]);
        let found = assess(&[measured(500, 0), set(2.0), set(20.0), set(200.0)], 1);
        let random: Vec<_> = found.groups.iter().map(|groups| groups[0]).collect();
        assert_eq!(random, [(1.0, 2), (2.0, 2), (20.0, 1), (200.0, 0)]);
    }
}
