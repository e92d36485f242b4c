//! Measures which volumes hold the dirty zones, how full those are, and how much each volume rewrites.
//!
//! A survey looks at a bounded slice of the zones, another one each time, and keeps what it last saw of the other slices.
//! So in a large cache its figures lag a little, and the emptiest zone that it finds is one of the emptiest.

use super::Zones;
use crate::basics::address::{VolumeId, ZoneId};
use crate::device::platform::Platform;
use crate::policy::recent::RecentShare;

const SLICE_ZONES: usize = 1024;
/// A volume's rewrites are averaged over about this part of the cache's capacity.
const REWRITE_WINDOW: f64 = 1.0 / 16.0;
/// Once this many zones could not be emptied, compaction pauses.
const MOST_RESTING: usize = 64;

/// How long a zone is passed over after some of its blocks were busy, and after some could not be copied.
pub(in crate::background) const BUSY_REST_NS: u64 = 5_000_000;
pub(in crate::background) const FAILED_REST_NS: u64 = 10_000_000_000;

/// One volume's part of the dirty zones. [`crate::policy::pressure::VolumeFacts`] explains the fields.
#[derive(Clone, Copy, Default)]
pub(super) struct Holding {
    pub charge: f64,
    pub dirty: f64,
    pub emptiest: Option<(ZoneId, f64)>,
    pub awaits_claims: bool,
}

/// A zone that compaction has failed to empty, and passes over for a while.
struct Resting {
    zone: ZoneId,
    until_ns: u64,
    /// Its last blocks could be copied, but were claimed by others.
    is_busy: bool,
}

#[derive(Default)]
pub(super) struct Survey {
    /// By the volumes' numbers.
    pub holdings: Vec<Holding>,
    /// What each slice adds to them.
    slices: Vec<Vec<Holding>>,
    /// Compaction has emptied a zone but for a few blocks that were busy, and will try those again soon.
    pub awaits_claims: bool,
    pub miss_share: f64,
    misses: RecentShare,
    resting: Vec<Resting>,
    rounds: usize,
}

impl<P: Platform> Zones<P> {
    /// Takes a survey, notices the zones that have become clean, and brings the pressure up to date.
    pub fn survey(&self) {
        let (geometry, now_ns, mut survey) =
            (&self.cache.geometry, self.context.now_ns(), self.survey.borrow_mut());
        self.measure_intake(&mut survey);
        survey.resting.retain(|it| it.until_ns > now_ns && self.table.borrow()[it.zone].is_dirty());
        survey.awaits_claims = survey.resting.iter().any(|it| it.until_ns <= now_ns + BUSY_REST_NS);
        survey.rounds += 1;

        let slices = (geometry.zones as usize).div_ceil(SLICE_ZONES);
        let volumes = self.cache.numbered_volume_tables().last().map_or(0, |(id, _)| usize::from(id.0) + 1);
        let (slice, blank) = (survey.rounds % slices, vec![Holding::default(); volumes]);
        let (mut found, mut earlier) = (blank.clone(), blank.clone());
        geometry
            .zone_ids()
            .skip(slice)
            .step_by(slices)
            .for_each(|zone| self.look_at(zone, &survey, &mut found));
        for (zone, _) in survey.holdings.iter().filter_map(|holding| holding.emptiest).filter(|_| slices > 1)
        {
            self.look_at(zone, &survey, &mut earlier);
        }
        let mut holdings = blank;
        for (holding, (found, earlier)) in holdings.iter_mut().zip(found.iter().zip(earlier)) {
            holding.emptiest =
                found.emptiest.into_iter().chain(earlier.emptiest).min_by(|a, b| a.1.total_cmp(&b.1));
        }
        survey.slices.resize(slices, Vec::new());
        survey.slices[slice] = found;
        for (holding, part) in survey.slices.iter().flat_map(|slice| slice.iter().enumerate()) {
            holdings[holding].charge += part.charge;
            holdings[holding].dirty += part.dirty;
            holdings[holding].awaits_claims |= part.awaits_claims;
        }
        survey.holdings = holdings;
        drop(survey);
        self.update_pressure();
    }

    /// Adds a zone to the holdings, if it is dirty.
    fn look_at(&self, zone: ZoneId, survey: &Survey, holdings: &mut [Holding]) {
        if !self.table.borrow()[zone].is_dirty() {
            return;
        }
        let blocks = self.cache.zone_count(zone).dirty;
        if blocks == 0 {
            self.observe(zone, self.now_blocks());
            return self.supplier.raise();
        }
        let owners = || {
            let counts =
                self.cache.numbered_volume_tables().map(|(id, it)| (id, it.zone_counts.of_zone(zone).dirty));
            counts.filter(|&(_, blocks)| blocks > 0)
        };
        // Only an attached volume has a task that copies its blocks.
        let is_served = |id: VolumeId| self.roster.get(id).is_some_and(|attached| !attached.is_leaving());
        let resting = survey.resting.iter().find(|it| it.zone == zone);
        let can_empty = || {
            survey.resting.len() < MOST_RESTING && resting.is_none() && owners().all(|(id, _)| is_served(id))
        };
        let share = blocks as f64 / f64::from(self.cache.geometry.data_blocks);
        for (id, own_blocks) in owners() {
            let (holding, part) = (&mut holdings[usize::from(id.0)], own_blocks as f64 / blocks as f64);
            (holding.charge, holding.dirty) = (holding.charge + part, holding.dirty + part * share);
            holding.awaits_claims |= resting.is_some_and(|it| it.is_busy);
            if holding.emptiest.is_none_or(|(_, least)| share < least) && can_empty() {
                holding.emptiest = Some((zone, share));
            }
        }
    }

    /// Keeps compaction away from a zone for a while, and takes a survey.
    pub fn rest(&self, zone: ZoneId, duration_ns: u64, is_busy: bool) {
        let until_ns = self.context.now_ns() + duration_ns;
        self.survey.borrow_mut().resting.push(Resting { zone, until_ns, is_busy });
        self.survey();
    }

    fn measure_intake(&self, survey: &mut Survey) {
        let capacity_blocks = self.cache.geometry.capacity_blocks() as f64;
        self.roster.for_each(|attached| {
            let rewritten = attached.volume().total(|counters| &counters.rewritten_blocks);
            let dirtied = attached.volume().total(|counters| &counters.dirtied_blocks);
            attached
                .rewrites
                .update(|recent| recent.after(rewritten, dirtied, capacity_blocks * REWRITE_WINDOW));
        });
        let missed = self.cache.channels.iter().map(|channel| channel.missed_blocks.get()).sum();
        survey.misses = survey.misses.after(missed, self.now_blocks(), capacity_blocks / 2.0);
        survey.miss_share = survey.misses.share;
    }
}
