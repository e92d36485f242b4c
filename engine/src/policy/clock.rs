//! The time in which `lfu` measures how long a block has been idle.
//!
//! On average it advances with the misses, since hits put no pressure on the cache. But misses come in
//! bursts, and depend on what was evicted, so counted in misses a loop has another length in each round. In
//! the short run the clock therefore follows the accesses, hits included.

use super::reuse::TICKS_PER_FILLING;

/// The clock runs at most this many times faster or slower than the misses. So a cache without misses
/// forgets nothing, and one whose hits have ended still adapts.
const MOST_SKEW: f64 = 2.5;
/// The accesses for each miss are averaged over this many times the cache's capacity in misses.
const AVERAGED_FILLINGS: u64 = 4;

pub(super) struct Clock {
    tick_blocks: u64,
    ticks: f64,
    /// The total of missed blocks at the last step, and the hits since then.
    missed_blocks: u64,
    new_hits: u64,
    accesses_per_miss: f64,
}

impl Clock {
    pub fn new(capacity_blocks: u64) -> Self {
        let tick_blocks = capacity_blocks.div_ceil(TICKS_PER_FILLING);
        Self { tick_blocks, ticks: 0.0, missed_blocks: 0, new_hits: 0, accesses_per_miss: 1.0 }
    }

    pub fn tick(&self) -> u64 {
        self.ticks as u64
    }

    /// Whether [`Self::advance`] would take a step, which needs the misses of half a tick.
    pub fn is_due(&self, missed_blocks: u64) -> bool {
        missed_blocks >= self.missed_blocks + self.tick_blocks.div_ceil(2)
    }

    /// Takes in the total of missed blocks and the hits since the last call, and returns the tick.
    pub fn advance(&mut self, missed_blocks: u64, new_hits: u64) -> u64 {
        self.new_hits += new_hits;
        if self.is_due(missed_blocks) {
            let misses = (missed_blocks - std::mem::replace(&mut self.missed_blocks, missed_blocks)) as f64;
            let accesses = misses + std::mem::take(&mut self.new_hits) as f64;
            let skew = (accesses / misses / self.accesses_per_miss).clamp(1.0 / MOST_SKEW, MOST_SKEW);
            self.ticks += skew * misses / self.tick_blocks as f64;
            let averaged_blocks = missed_blocks.min(AVERAGED_FILLINGS * TICKS_PER_FILLING * self.tick_blocks);
            self.accesses_per_miss *= 1.0 + (skew - 1.0) * (misses / averaged_blocks as f64).min(1.0);
        }
        self.tick()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ticks that pass in `steps` times 100 misses, which is one tick's worth, each with `hits`.
    fn run(clock: &mut Clock, steps: u64, hits: u64) -> u64 {
        let before = clock.tick();
        (0..steps).for_each(|_| _ = clock.advance(clock.missed_blocks + 100, hits));
        clock.tick() - before
    }

    fn settled(hits: u64) -> Clock {
        let mut clock = Clock::new(100 * TICKS_PER_FILLING);
        run(&mut clock, 5000, hits);
        clock
    }

    #[test]
    fn a_steady_load_is_timed_by_its_misses() {
        for hits in [0, 300, 100_000] {
            assert!((99..=101).contains(&run(&mut settled(hits), 100, hits)), "{hits}");
        }
    }

    #[test]
    fn a_burst_of_misses_is_timed_by_its_accesses() {
        assert!((4..=6).contains(&run(&mut settled(100), 10, 0)));
    }

    #[test]
    fn hits_alone_pass_no_time_and_do_not_stall_the_misses_after_them() {
        let mut clock = settled(0);
        assert_eq!(clock.advance(clock.missed_blocks, 1 << 40), 5000);
        assert!((100..=104).contains(&run(&mut clock, 100, 0)));
        assert!(run(&mut settled(1_000_000), 100, 0) >= 39);
    }
}
