//! Learns how soon a cached block is hit, from its history and the time since it was last used.
//!
//! Blocks are grouped into cohorts by their history, and idle times (ages) into buckets, two for each
//! doubling. For each cohort and bucket it keeps the hits seen and the time observed, both decaying. Their
//! ratio is the rate of hits at that age. A workload that loops shows as a peak at the loop's length, so
//! blocks gain worth as they near that age. A single rate for all ages could not show that.
//!
//! Blocks that were cached together tend to be read together. So for blocks without a hit, the rate is kept
//! apart by whether their zone is *busy*: other blocks of it have just been hit. That soon changes, so it
//! counts only for the near future.
//!
//! Time is counted in *fillings*: one filling is the time in which, on average, as many blocks are missed as
//! the cache holds.

use super::MAX_TEMPERATURES;

/// The resolution of time.
pub(super) const TICKS_PER_FILLING: u64 = 48;
const TICK: f32 = 1.0 / TICKS_PER_FILLING as f32;
/// The scale of the age buckets: the first two are each half this wide.
const UNIT_TICKS: f32 = 2.0;
const BUCKETS: usize = 20;
/// Blocks without a hit have a cohort for each class of zone. Four more are for blocks whose last hit was
/// quick or late, each in a cold zone or in any other.
const COHORTS: usize = UNHIT_COHORTS + 4;
const UNHIT_COHORTS: usize = MAX_TEMPERATURES + 1;
/// A hit is late if the block had been idle for this long.
const LATE_TICKS: u16 = 12;
/// What was learned fades by a factor of e in this time.
const MEMORY_FILLINGS: f32 = 4.0;
/// The horizons: the time constants with which future hits are discounted. A hit that is one horizon away is
/// worth 1/e of a hit now. The near one ranks the zones that are in use. The far one protects zones whose
/// blocks are reused after a long time, and is long enough that a short burst of hits on young zones does not
/// get all old zones evicted.
const NEAR_FILLINGS: f32 = 0.35;
const FAR_FILLINGS: f32 = 12.0;
/// The near horizon's share of a block's worth.
const NEAR_WEIGHT: f32 = 0.85;
/// The weight, in hits, of the prior rate that is assumed where there are few observations. The prior is
/// optimistic, so that some zones survive to ages that have not been observed yet.
const ASSUMED_HITS: f32 = 4.0;
/// The prior assumes that a block's next hit is as far away as its age, plus this much.
const ASSUMED_WAIT_FILLINGS: f32 = 0.25;
/// From this age on the prior assumes no hits, so that data which nobody reads is evicted however costly its
/// misses are.
const HOPELESS_FILLINGS: f32 = 20.0;

/// How long a block had been idle before its last hit. That predicts the next hit better than a count of hits
/// does.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum LastHit {
    #[default]
    None,
    Quick,
    Late,
}

impl LastHit {
    #[inline]
    pub fn after(idle_ticks: u16) -> Self {
        if idle_ticks < LATE_TICKS { Self::Quick } else { Self::Late }
    }
}

/// A cohort and an age, in an idle zone or a busy one.
#[derive(Clone, Copy)]
pub(super) struct Cell {
    cohort: usize,
    bucket: usize,
    is_busy: bool,
}

impl Cell {
    #[inline]
    pub fn of(temperature: Option<u8>, last_hit: LastHit, idle_ticks: f32) -> Self {
        let class = temperature.map_or(MAX_TEMPERATURES, usize::from).min(MAX_TEMPERATURES);
        let cohort = match last_hit {
            LastHit::None => class,
            LastHit::Quick => UNHIT_COHORTS + class.min(1),
            LastHit::Late => UNHIT_COHORTS + class.min(1) + 2,
        };
        // A float's exponent and first bit of mantissa give a logarithm with two steps for each doubling.
        let half_octaves = ((1.0 + idle_ticks / UNIT_TICKS).to_bits() - 1f32.to_bits()) >> 22;
        Self { cohort, bucket: (half_octaves as usize).min(BUCKETS - 1), is_busy: false }
    }

    /// The cell of such a block in a zone that is busy, or is not.
    #[inline]
    pub fn in_zone(self, is_busy: bool) -> Self {
        Self { is_busy: is_busy && self.cohort < UNHIT_COHORTS, ..self }
    }
}

fn bucket_start_fillings(bucket: usize) -> f32 {
    (f32::from_bits(1f32.to_bits() + ((bucket as u32) << 22)) - 1.0) * UNIT_TICKS * TICK
}

#[derive(Clone, Copy, Default)]
struct Record {
    hits: f64,
    watched_fillings: f64,
    rate: f32,
    worth: f32,
}

pub(super) struct Reuse {
    /// Each pair is for idle zones and for busy ones.
    records: [[[Record; 2]; BUCKETS]; COHORTS],
    fitted_tick: u64,
}

impl Reuse {
    pub fn new() -> Self {
        let mut reuse = Self { records: Default::default(), fitted_tick: 0 };
        reuse.fit(1.0);
        reuse
    }

    /// Takes in that a block was watched for `ticks`, and returns the hits that were expected.
    #[inline]
    pub fn learn(&mut self, cell: Cell, ticks: f32, hit: bool) -> f32 {
        let record = &mut self.records[cell.cohort][cell.bucket][usize::from(cell.is_busy)];
        record.hits += f64::from(u8::from(hit));
        record.watched_fillings += f64::from(ticks * TICK);
        record.rate * ticks * TICK
    }

    /// The chance of a next hit, discounted by how far away it is: from 0 to 1.
    #[inline]
    pub fn worth(&self, cell: Cell) -> f32 {
        self.records[cell.cohort][cell.bucket][usize::from(cell.is_busy)].worth
    }

    /// Brings the estimates up to date, once for each tick.
    pub fn advance(&mut self, tick: u64) {
        if tick > self.fitted_tick {
            self.fit((-((tick - self.fitted_tick) as f32) * TICK / MEMORY_FILLINGS).exp());
            self.fitted_tick = tick;
        }
    }

    fn fit(&mut self, kept: f32) {
        for cohort in &mut self.records {
            let (mut near, mut far) = ([Outlook::new(NEAR_FILLINGS); 2], Outlook::new(FAR_FILLINGS));
            for (bucket, pair) in cohort.iter_mut().enumerate().rev() {
                for record in &mut *pair {
                    record.hits *= f64::from(kept);
                    record.watched_fillings *= f64::from(kept);
                }
                let far_worth = (1.0 - NEAR_WEIGHT) * far.step_back(bucket, rate(bucket, pair));
                for (record, near) in pair.iter_mut().zip(&mut near) {
                    record.rate = rate(bucket, &[*record]);
                    record.worth = NEAR_WEIGHT * near.step_back(bucket, record.rate) + far_worth;
                }
            }
        }
    }
}

/// The rate of hits in a bucket, from the prior and from `records` together.
fn rate(bucket: usize, records: &[Record]) -> f32 {
    let hits: f64 = records.iter().map(|record| record.hits).sum();
    let watched_fillings: f64 = records.iter().map(|record| record.watched_fillings).sum();
    let assumed_hits = if bucket_start_fillings(bucket) < HOPELESS_FILLINGS { ASSUMED_HITS } else { 0.0 };
    let assumed_fillings = ASSUMED_HITS * (bucket_start_fillings(bucket + 1) + ASSUMED_WAIT_FILLINGS);
    (hits as f32 + assumed_hits) / (watched_fillings as f32 + assumed_fillings)
}

/// A block's worth for one horizon, worked out from the oldest bucket to the youngest.
#[derive(Clone, Copy)]
struct Outlook {
    horizon_fillings: f32,
    /// At the end of the next bucket to visit.
    worth: f32,
}

impl Outlook {
    fn new(horizon_fillings: f32) -> Self {
        Self { horizon_fillings, worth: 0.0 }
    }

    /// Moves to the start of a bucket that has this `rate` of hits, and returns the worth in its middle.
    fn step_back(&mut self, bucket: usize, rate: f32) -> f32 {
        // Each step covers half the bucket. A block gains worth from a hit within the step. If it has none,
        // it keeps the discounted worth of the next step.
        let step_fillings = (bucket_start_fillings(bucket + 1) - bucket_start_fillings(bucket)) / 2.0;
        let ending_rate = rate + 1.0 / self.horizon_fillings;
        let lives_on = (-ending_rate * step_fillings).exp();
        let gained = (1.0 - lives_on) * rate / ending_rate;
        let worth_at_middle = gained + lives_on * self.worth;
        self.worth = gained + lives_on * worth_at_middle;
        worth_at_middle
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn worths(hits_at: impl Fn(u32) -> bool) -> [f32; 3] {
        let mut reuse = Reuse::new();
        // Every age is observed, so that the optimistic prior decides none of the rates.
        for age in (0..2048).cycle().take(2_000_000) {
            reuse.learn(Cell::of(Some(0), LastHit::None, age as f32), 1.0, hits_at(age));
        }
        reuse.advance(1);
        [5.0, 30.0, 90.0].map(|age| reuse.worth(Cell::of(Some(0), LastHit::None, age)))
    }

    #[test]
    fn worth_falls_with_age_where_blocks_return_at_once() {
        let [young, older, _] = worths(|age| age < 10);
        assert!(young > 0.5 && older < 0.01, "{young} {older}");
    }

    #[test]
    fn worth_rises_towards_the_length_of_a_loop() {
        let [young, older, overdue] = worths(|age| (48..56).contains(&age));
        assert!(older > 1.5 * young && young > overdue, "{young} {older} {overdue}");
    }

    #[test]
    fn a_busy_zone_raises_the_worth_of_blocks_without_a_hit() {
        let mut reuse = Reuse::new();
        let cell = |last_hit, age: u32, is_busy| Cell::of(Some(0), last_hit, age as f32).in_zone(is_busy);
        for age in (0..2048).cycle().take(500_000) {
            for last_hit in [LastHit::None, LastHit::Late] {
                reuse.learn(cell(last_hit, age, false), 1.0, false);
                reuse.learn(cell(last_hit, age, true), 1.0, age % 8 == 0);
            }
        }
        reuse.advance(1);
        let worths = |last_hit| [false, true].map(|is_busy| reuse.worth(cell(last_hit, 90, is_busy)));
        let ([idle, busy], after_hit) = (worths(LastHit::None), worths(LastHit::Late));
        assert!(busy > 3.0 * idle && idle > 0.1, "{idle} {busy}");
        assert_eq!(after_hit[0], after_hit[1]);
    }
}
