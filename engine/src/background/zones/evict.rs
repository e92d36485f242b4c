//! Picks the zones to evict, with work that does not grow with the number of zones.
//!
//! Each pick ranks the next window of zones, in round-robin order, together with the best candidates of the
//! previous pick (the runners-up). A cache of up to 256 zones is thus ranked completely each time.

use super::Zones;
use super::keep::Keeping;
use super::phase::Phase;
use super::table::Vacated;
use crate::background::context::BUCKETS_AT_ONCE;
use crate::basics::address::{FlashBlock, ZoneId};
use crate::basics::planted::Bug;
use crate::basics::task::yield_now;
use crate::device::format::frame::Content;
use crate::device::platform::Platform;
use crate::policy::{self, Eviction, ZoneActivity};
use crate::tables::cache::Cache;
use crate::tables::zone_counts::Count;

const WINDOW_ZONES: usize = 256;
const COSTLY_AT_ONCE: usize = 16;
/// A zone with more hits than cached blocks can count as popular until it has had no hit for this long.
const POPULAR_NS: u64 = 60_000_000_000;
/// A zone that is mostly kept has this worth, times the part of it that is kept.
const KEPT_WORTH: f64 = 1e300;
const RUNNERS_UP: usize = 32;
/// The index is swept completely in the time that it takes to evict this many times the number of zones.
const SWEEP_ROUNDS: usize = 8;

pub(super) struct Ranking {
    pub policy: Box<dyn Eviction>,
    next_zone: u32,
    runners_up: Vec<ZoneId>,
    next_bucket: usize,
}

impl Ranking {
    pub fn new(cache: &Cache, seed: u64) -> Self {
        let policy = policy::eviction(cache.options.eviction, &cache.marks, seed);
        Self { policy, next_zone: 0, runners_up: Vec::new(), next_bucket: 0 }
    }
}

impl<P: Platform> Zones<P> {
    /// The eviction policies' logical clock: the total of blocks missed and blocks made dirty.
    pub fn now_blocks(&self) -> u64 {
        self.cache.channels.iter().map(|core| core.missed_blocks.get() + core.dirtied_blocks.get()).sum()
    }

    /// Updates a zone's score and popularity, notices if it has no dirty blocks left, and returns its block
    /// counts. Returns `None` for a zone that is not open, being sealed or sealed.
    pub(super) fn observe(&self, id: ZoneId, now_blocks: u64) -> Option<Count> {
        let table = &mut *self.table.borrow_mut();
        let class = table[id].class.filter(|_| table[id].phase.is_in_service())?;
        let (count, hits) = (self.cache.zone_count(id), self.cache.channels.zone_hits(id));
        let content = table[id].record.content;
        let zone = table.usage_mut(id);
        let new_hits = hits.wrapping_sub(std::mem::replace(&mut zone.hits_seen, hits)).into();
        let temperature = class.temperature();
        let written_blocks = match content {
            Content::Sealed { written_blocks, .. } => written_blocks,
            _ => self.cache.open_zones.completed_blocks(id),
        };
        let cached_blocks = count.cached as u32;
        let is_cached = &|offset| self.cache.block_states.state(FlashBlock { zone: id, offset }).is_live();
        let activity =
            ZoneActivity { now_blocks, new_hits, written_blocks, cached_blocks, is_cached, temperature };
        zone.hits += new_hits;
        zone.score = self.ranking.borrow_mut().policy.observe(id.index(), activity)
            * self.roster.zone_weight(id, class);
        zone.hit_ns = if new_hits > 0 { self.context.now_ns() } else { zone.hit_ns };
        let much_read = zone.hits > count.cached && self.context.now_ns() < zone.hit_ns + POPULAR_NS;
        let popular = much_read && count.dirty == 0 && 2 * cached_blocks > written_blocks;
        if count.dirty == 0 {
            table.note_clean(&self.cache, id);
        }
        table.set_popular(id, popular);
        Some(count)
    }

    /// The next `zones` zones in round-robin order, plus the previous pick's runners-up.
    fn next_window(&self, zones: usize) -> Vec<ZoneId> {
        let (total, mut ranking) = (self.cache.geometry.zones, self.ranking.borrow_mut());
        let first = ranking.next_zone;
        ranking.next_zone = (first + zones.min(total as usize) as u32) % total;
        let mut window = std::mem::take(&mut ranking.runners_up);
        window.retain(|zone| ((zone.0 + total - first) % total) as usize >= zones);
        window.extend((first..first + total).take(zones).map(|zone| ZoneId(zone % total)));
        window
    }

    /// Observes and ranks the next window of zones. Yields to the thread's other work after every few zones
    /// that are expensive to observe.
    async fn observe_window(&self, zones: usize) -> Vec<(f64, ZoneId)> {
        let (window, now_blocks) = (self.next_window(zones), self.now_blocks());
        let is_costly = |zone: &&ZoneId| self.ranking.borrow().policy.is_costly(zone.index(), now_blocks);
        let mut costly = 0usize;
        for &zone in window.iter().filter(is_costly) {
            if self.observe(zone, now_blocks).is_some() {
                costly += 1;
                if costly.is_multiple_of(COSTLY_AT_ONCE) {
                    yield_now().await;
                }
            }
        }
        self.rank(window, now_blocks)
    }

    /// Observes the next window of zones.
    pub async fn observe_next(&self) {
        self.observe_window(WINDOW_ZONES).await;
    }

    /// Observes every zone, after a change that may have touched them all.
    pub async fn observe_all(&self) {
        for _ in (0..self.cache.geometry.zones).step_by(WINDOW_ZONES) {
            self.observe_window(WINDOW_ZONES).await;
            yield_now().await;
        }
        self.supplier.raise();
    }

    /// The evictable zones of the window, each with its score, lowest first. Zones that have no cached blocks
    /// or have failed get `f64::MIN`, so that they go first.
    fn rank(&self, window: Vec<ZoneId>, now_blocks: u64) -> Vec<(f64, ZoneId)> {
        let keeping = self.keeping();
        let evictable = |zone: ZoneId| {
            let count = self.observe(zone, now_blocks).filter(|count| count.dirty == 0)?;
            let table = self.table.borrow();
            let worthless = count.cached == 0 || table[zone].failures > 0;
            (table[zone].phase == Phase::Sealed).then_some(())?;
            let worth = if self.is_mostly_kept(&keeping, zone) {
                KEPT_WORTH * self.kept_share(&keeping, zone)
            } else if worthless {
                f64::MIN
            } else {
                table[zone].usage.score
            };
            Some((worth, zone))
        };
        let mut ranked: Vec<_> = window.into_iter().filter_map(evictable).collect();
        ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        self.ranking.borrow_mut().runners_up =
            ranked.iter().take(RUNNERS_UP).map(|&(_, zone)| zone).collect();
        self.update_pressure();
        ranked
    }

    /// The evictable zones of the first window that has any which is not mostly kept, lowest score first.
    async fn candidates(&self, wanted: usize) -> Vec<(f64, ZoneId)> {
        let (window, mut ranked) = (WINDOW_ZONES.max(32 * wanted), Vec::new());
        for _ in (0..self.cache.geometry.zones).step_by(window) {
            // The runners-up carry the best of the earlier windows along.
            ranked = self.observe_window(window).await;
            if ranked.first().is_some_and(|&(worth, _)| worth < KEPT_WORTH / 2.0) {
                break;
            }
        }
        ranked
    }

    /// Takes up to `wanted` of the ranked zones, once their kept blocks are out of them.
    async fn take_victims(&self, ranked: &[(f64, ZoneId)], wanted: usize) -> Vec<ZoneId> {
        let (mut keeping, mut victims) = (self.keeping(), Vec::new());
        let mut take = async |keeping: &mut Keeping<P>, zone: ZoneId, last_resort: bool| {
            if self.clear(keeping, zone, last_resort).await {
                keeping.give_up(zone);
                self.table.borrow_mut().begin_eviction(zone);
                victims.push(zone);
            }
            victims.len()
        };
        let mut taken = 0;
        for &(_, zone) in ranked {
            // Moving blocks takes time, for which the zones that are taken should not wait.
            if taken == wanted || taken > 0 && self.kept_share(&keeping, zone) > 0.0 {
                break;
            }
            taken = if self.is_mostly_kept(&keeping, zone) {
                taken
            } else {
                take(&mut keeping, zone, false).await
            };
            // The spare has room for the kept blocks of one zone only, and may be in use now.
            if taken > 0 && !keeping.is_empty() && !self.cache.open_zones.has_spare() {
                break;
            }
        }
        let share = |zone: &ZoneId| self.kept_share(&keeping, *zone);
        if taken == 0
            && let Some(zone) =
                ranked.iter().map(|&(_, zone)| zone).min_by(|a, b| share(a).total_cmp(&share(b)))
        {
            take(&mut keeping, zone, true).await;
        }
        victims
    }

    /// Picks up to `wanted` zones and moves them to `Phase::Evicting`. They serve hits until their next
    /// generation starts.
    pub(super) async fn pick_victims(&self, wanted: usize) -> Vec<ZoneId> {
        let victims = if wanted == 0 { Vec::new() } else { self.candidates(wanted).await };
        if let Some(&(_, next)) = victims.get(wanted) {
            self.note_next_victim(next);
        }
        // A zone that the journal or compaction has just left does not make room for long.
        let has_room = victims.get(wanted).is_some_and(|&(worth, _)| worth == f64::MIN);
        if has_room || self.table.borrow().has_free() {
            self.cache.status.conditions.full.set(false);
        } else if !victims.is_empty() {
            self.cache.status.conditions.full.set(true);
        }
        self.take_victims(&victims, wanted).await
    }

    /// Evicts a zone because the journal needs one. The journal cannot record this eviction beforehand, so
    /// writes to the disks wait for the next commit instead.
    pub async fn seize_zone(&self) -> Option<Vacated> {
        let (candidates, keeping) = (self.candidates(1).await, self.keeping());
        let mut table = self.table.borrow_mut();
        let settled = |zone: &ZoneId| {
            self.cache.status.outcome(table[*zone].clean_by) == Some(true)
                || Bug::EvictUnsettledZone.is_planted()
        };
        // Take only a zone that the committed journal also shows as free of dirty blocks. Otherwise a load
        // after a crash would look for dirty blocks in the reset zone, and report them lost.
        let zones = candidates.iter().map(|&(_, zone)| zone).filter(settled);
        let zone = zones.min_by_key(|&zone| (table[zone].failures, keeping.may_keep_any_of(zone)))?;
        Some(table.seize(&self.cache, zone))
    }

    /// Clears the index entries of evicted generations. It sweeps a fixed part of the index for each
    /// eviction. An entry stores only the low bits of its generation, so it sweeps further if needed, until
    /// no old entry can be mistaken for one of the next generation of `zones`.
    pub(super) async fn sweep_for(&self, zones: &[ZoneId], evictions: usize) {
        let (index, all_zones) = (&self.cache.index, self.cache.geometry.zones as usize);
        let at_risk = |&zone: &ZoneId| {
            index.generation(zone).wrapping_sub(self.table.borrow()[zone].swept[0])
                >= index.generation_period() / 2
        };
        let mut share = evictions * index.buckets().div_ceil(all_zones * SWEEP_ROUNDS);
        while share > 0 || zones.iter().any(at_risk) {
            let start = self.ranking.borrow().next_bucket;
            let end = index
                .buckets()
                .min(start + if share > 0 { share.min(BUCKETS_AT_ONCE) } else { BUCKETS_AT_ONCE });
            index.sweep(start..end);
            share = share.saturating_sub(end - start);
            self.ranking.borrow_mut().next_bucket = end % index.buckets();
            if end == index.buckets() {
                self.table.borrow_mut().note_swept(&self.cache);
            }
            if end - start == BUCKETS_AT_ONCE {
                yield_now().await;
            }
        }
    }
}
