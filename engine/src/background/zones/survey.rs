//! Measures how full of dirty blocks the pinned zones are, and how much the hosts rewrite.
//!
//! A survey looks at a bounded sample of the zones, another one each time. So in a large cache its figures are
//! estimates, and the emptiest zone that it finds is one of the emptiest.

use super::Zones;
use crate::basics::address::ZoneId;
use crate::device::platform::Platform;

const SAMPLE_ZONES: usize = 1024;
/// The share of rewrites is averaged over about this part of the cache's capacity.
const WINDOW_DIVISOR: f64 = 16.0;
/// Once this many zones could not be emptied, compaction pauses.
const MOST_RESTING: usize = 64;

/// How long a zone is passed over after some of its blocks were busy, and after some could not be copied.
pub(in crate::background) const BUSY_REST_NS: u64 = 5_000_000;
pub(in crate::background) const FAILED_REST_NS: u64 = 10_000_000_000;

#[derive(Default)]
pub(super) struct Survey {
    /// The mean share of a pinned zone's room that holds dirty blocks.
    pub mean_dirty_share: f64,
    /// The emptiest pinned zone that compaction could free, with its share of dirty blocks.
    pub emptiest: Option<(ZoneId, f64)>,
    /// Compaction has emptied a zone but for a few blocks that were busy, and will try those again soon.
    pub awaits_claims: bool,
    /// The share of the hosts' recent dirty writes that replaced a dirty block.
    pub rewrite_share: f64,
    /// The share of missed blocks among those that were recently missed or dirtied.
    pub miss_share: f64,
    /// The channels' counts of dirtied, rewritten and missed blocks, as of the last survey.
    counts: [u64; 3],
    /// The zones that compaction has failed to empty, each with the time until which it is passed over.
    resting: Vec<(ZoneId, u64)>,
    rounds: usize,
}

impl<P: Platform> Zones<P> {
    /// Takes a survey, unpins the zones that it finds clean, and brings the pressure up to date.
    pub fn survey(&self) {
        let (geometry, now_ns, now_blocks) = (&self.cache.geometry, self.context.now_ns(), self.now_blocks());
        let mut survey = self.survey.borrow_mut();
        self.measure_intake(&mut survey);
        survey.resting.retain(|&(_, until_ns)| until_ns > now_ns);
        survey.awaits_claims = survey.resting.iter().any(|&(_, until_ns)| until_ns <= now_ns + BUSY_REST_NS);
        survey.rounds += 1;
        let stride = (geometry.zones as usize).div_ceil(SAMPLE_ZONES);
        let sample = geometry.zone_ids().skip(survey.rounds % stride).step_by(stride);
        let previous = survey.emptiest.take().map(|(zone, _)| zone).filter(|_| stride > 1);
        let (mut zones, mut shares) = (0u32, 0.0);
        for zone in sample.chain(previous).filter(|&zone| self.table.borrow()[zone].is_pinned()) {
            let dirty = self.cache.zone_count(zone).dirty;
            if dirty == 0 {
                self.observe(zone, now_blocks);
                self.supplier.raise();
                continue;
            }
            let share = dirty as f64 / f64::from(geometry.data_blocks);
            (zones, shares) = (zones + 1, shares + share);
            if survey.emptiest.is_none_or(|(_, least)| share < least)
                && survey.resting.len() < MOST_RESTING
                && survey.resting.iter().all(|&(resting, _)| resting != zone)
                && self.attached_dirty_blocks(zone) >= dirty
            {
                survey.emptiest = Some((zone, share));
            }
        }
        survey.mean_dirty_share = shares / f64::from(zones.max(1));
        drop(survey);
        self.update_pressure();
    }

    /// Keeps compaction away from a zone for a while, and takes a survey.
    pub fn rest(&self, zone: ZoneId, duration_ns: u64) {
        self.survey.borrow_mut().resting.push((zone, self.context.now_ns() + duration_ns));
        self.survey();
    }

    /// Only an attached volume has a task that copies its blocks.
    fn attached_dirty_blocks(&self, zone: ZoneId) -> u64 {
        let mut blocks = 0;
        self.roster.for_each(|attached| {
            blocks += if attached.is_leaving() {
                0
            } else {
                attached.volume().tables.zone_counts.of_zone(zone).dirty
            };
        });
        blocks
    }

    fn measure_intake(&self, survey: &mut Survey) {
        let counts = self.cache.channels.iter().fold([0; 3], |[dirtied, rewritten, missed], channel| {
            [
                dirtied + channel.dirtied_blocks.get(),
                rewritten + channel.rewritten_blocks.get(),
                missed + channel.missed_blocks.get(),
            ]
        });
        let before = std::mem::replace(&mut survey.counts, counts);
        let [dirtied, rewritten, missed] = std::array::from_fn(|at| (counts[at] - before[at]) as f64);
        let window_blocks = self.cache.geometry.capacity_blocks() as f64 / WINDOW_DIVISOR;
        let average = |mean: &mut f64, part: f64, whole: f64, window_blocks: f64| {
            if whole > 0.0 {
                *mean += (whole / window_blocks).min(1.0) * ((part / whole).min(1.0) - *mean);
            }
        };
        average(&mut survey.rewrite_share, rewritten, dirtied, window_blocks);
        // Reads and writes often come in phases, so this looks further back.
        average(&mut survey.miss_share, missed, missed + dirtied, window_blocks * WINDOW_DIVISOR / 2.0);
    }
}
