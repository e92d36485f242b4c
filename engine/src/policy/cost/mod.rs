//! What a miss costs. A *group* is one volume's random misses, or its sequential ones.
//!
//! The volume channels measure each group's time for a block. The keeper turns the times into costs, sorts
//! the groups into a few *levels* that get zones of their own, and weighs each zone's score by the cost of
//! its blocks. Costs affect only performance, never correctness.

mod levels;
mod meter;
mod seeks;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use crossbeam_utils::CachePadded;
pub(crate) use levels::{MAX_LEVELS, assess};
pub(crate) use meter::{Meter, Sample};
pub(crate) use seeks::Seeks;

/// The access pattern of a miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Random,
    /// It starts where a recent miss ended.
    Sequential,
}

impl Access {
    pub const BOTH: [Self; 2] = [Self::Random, Self::Sequential];
}

/// What all threads share of one group.
#[derive(Default)]
pub(crate) struct Group {
    /// The disk's time for one block; 0 until it is measured.
    pub block_ns: CachePadded<AtomicU64>,
    cost_bits: AtomicU64,
    level: AtomicU8,
}

impl Group {
    /// The cost of a missed block, relative to a random miss on the quickest disk.
    pub fn cost(&self) -> f64 {
        f64::from_bits(self.cost_bits.load(Relaxed))
    }

    /// The level of its cost; 0 is the most costly.
    #[inline]
    pub fn level(&self) -> u8 {
        self.level.load(Relaxed)
    }

    pub fn set(&self, cost: f64, level: u8) {
        self.cost_bits.store(cost.to_bits(), Relaxed);
        self.level.store(level, Relaxed);
    }
}

/// The groups of one volume.
#[derive(Default)]
pub(crate) struct Groups([Group; 2]);

impl std::ops::Index<Access> for Groups {
    type Output = Group;

    #[inline]
    fn index(&self, access: Access) -> &Group {
        &self.0[access as usize]
    }
}
