//! The keeper's view of every zone. It does no I/O.
//!
//! A zone goes round: free, arming (the journal learns its next generation, then it is reset),
//! prepared, offered to the cores, sealing, sealed, and arming again when it is evicted.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::Ordering::Relaxed;

use crate::address::ZoneId;
use crate::cache::Cache;
use crate::format::frame::{Content, ZoneRecord};
use crate::open_zones::{Class, MAX_OFFERED};
use crate::policy::MAX_TEMPERATURES;
use crate::stats::{ZoneState, ZoneStats};
use crate::status::Ticket;

pub(crate) const ZONE_MEMORY_BYTES: u64 = size_of::<Zone>() as u64;
const FIRST_RETRY_NS: u64 = 2_000_000_000;
const MOST_DOUBLINGS: u8 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Free,
    /// A task has it in hand.
    Busy,
    /// Empty, and ready for records or for the journal.
    Prepared,
    Offered,
    Sealing,
    Sealed,
    Journal,
    Retired,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Zone {
    pub phase: Phase,
    /// What the journal has, or gets with the next commit.
    pub record: ZoneRecord,
    pub is_empty: bool,
    /// It counts against the device's active limit.
    active: bool,
    /// The head of an old journal may still be readable in it.
    pub stale_head: bool,
    /// Finishes and resets that failed since it last worked.
    pub failures: u8,
    pub class: Option<Class>,
    /// Its place in the order of sealing, while it has dirty blocks.
    pub pinned: Option<u64>,
    /// Once this commit has succeeded, the journal has no dirty block in it either.
    pub clean_by: Ticket,
    /// The cores' count of its hits, when last looked at.
    pub hits_seen: u32,
    pub hits: u64,
    pub score: f64,
    /// When it was last seen to have had a hit.
    pub hit_ns: u64,
    /// It is clean and much read, so dirty data must leave room for it.
    popular: bool,
    /// Its generation when the last whole sweep of the index began, and when the present one did.
    pub swept: [u32; 2],
}

#[derive(Default)]
pub(super) struct Book {
    zones: Vec<Zone>,
    changed: BTreeSet<ZoneId>,
    active: u32,
    popular: usize,
    pub free: VecDeque<ZoneId>,
    pub prepared: VecDeque<ZoneId>,
    /// On offer or open.
    pub offered: Vec<ZoneId>,
    /// Closed, with the length of their records.
    pub to_seal: VecDeque<(ZoneId, u32)>,
    pub sealing: usize,
    /// Sealed zones with dirty blocks, oldest first.
    pub pinned: BTreeSet<(u64, ZoneId)>,
    pub seals: u64,
    /// Old zones of the journal, which must be wiped before they are free.
    pub discarded: Vec<ZoneId>,
    /// Zones whose finish or reset failed, by when to try it again.
    pub retries: BTreeSet<(u64, ZoneId)>,
    pub retired: u32,
    /// Prepared zones that are kept for the journal.
    pub spares: Vec<ZoneId>,
    /// The zones that the journal's next checkpoint takes, and whether that is near.
    pub checkpoint_zones: usize,
    pub checkpoint_is_near: bool,
    pub journal_zones: u32,
}

impl std::ops::Index<ZoneId> for Book {
    type Output = Zone;

    fn index(&self, zone: ZoneId) -> &Zone {
        &self.zones[zone.index()]
    }
}

impl std::ops::IndexMut<ZoneId> for Book {
    fn index_mut(&mut self, zone: ZoneId) -> &mut Zone {
        &mut self.zones[zone.index()]
    }
}

impl Book {
    pub fn new(records: &[ZoneRecord]) -> Self {
        let zone = |&record: &ZoneRecord| Zone { record, swept: [record.generation; 2], ..Zone::default() };
        Self { zones: records.iter().map(zone).collect(), ..Self::default() }
    }

    pub fn set_record(&mut self, zone: ZoneId, record: ZoneRecord) {
        self[zone].record = record;
        self.set_popular(zone, false);
        self.changed.insert(zone);
    }

    pub fn set_content(&mut self, zone: ZoneId, content: Content) {
        self.set_record(zone, ZoneRecord { content, ..self[zone].record });
    }

    /// The records that the journal lacks, or all that a checkpoint needs.
    pub fn take_records(&mut self, all: bool) -> Vec<(ZoneId, ZoneRecord)> {
        let changed = std::mem::take(&mut self.changed);
        let with_record = |zone: ZoneId| (zone, self[zone].record);
        if all {
            let every = (0..self.zones.len() as u32).map(ZoneId).map(with_record);
            every.filter(|(_, record)| *record != ZoneRecord::default()).collect()
        } else {
            changed.into_iter().map(with_record).collect()
        }
    }

    pub fn set_active(&mut self, zone: ZoneId, active: bool) {
        self.active = self.active + u32::from(active) - u32::from(self[zone].active);
        self[zone].active = active;
    }

    /// The active zones, without the one that the journal is appended to.
    pub fn active(&self) -> u32 {
        self.active
    }

    pub fn set_popular(&mut self, zone: ZoneId, popular: bool) {
        self.popular = self.popular + usize::from(popular) - usize::from(self[zone].popular);
        self[zone].popular = popular;
    }

    pub fn popular(&self) -> usize {
        self.popular
    }

    pub fn all_sealed(&self) -> bool {
        self.to_seal.is_empty() && self.sealing == 0
    }

    /// The zones that dirty data must leave to the journal: a checkpoint's, and one in case of a fault.
    pub fn journal_reserve(&self) -> usize {
        self.checkpoint_zones + 1
    }

    /// How many more spares the journal needs. It can evict a zone for itself, but not one with dirty
    /// data, and without it nothing can be cleaned or even loaded. So once few zones are left that
    /// cannot be dirty, its reserve is set aside before the cores get another.
    pub fn spares_lacking(&self) -> usize {
        let dirty = self.pinned.len() + self.offered.len() + self.to_seal.len() + self.sealing;
        let left = self.zones.len().saturating_sub(dirty + (self.retired + self.journal_zones) as usize);
        // A whole reserve of the cores may be between eviction and offer, out of the journal's reach.
        let wanted = if left <= self.journal_reserve() + self.most_ready() {
            self.journal_reserve()
        } else {
            usize::from(self.checkpoint_is_near) * self.checkpoint_zones
        };
        wanted.saturating_sub(self.spares.len())
    }

    /// The most zones that are kept ready for the cores.
    pub fn most_ready(&self) -> usize {
        (self.zones.len() / 16).clamp(2, MAX_OFFERED)
    }

    /// Takes a zone that holds no records, if there is one.
    pub fn take_unused(&mut self, cache: &Cache) -> Option<ZoneId> {
        let zone = self.spares.pop().or_else(|| self.free.pop_front()).or_else(|| self.prepared.pop_back());
        let zone = zone.or_else(|| self.discarded.pop()).or_else(|| self.take_back(cache))?;
        self.set_content(zone, Content::Nothing);
        self[zone].phase = Phase::Busy;
        Some(zone)
    }

    fn take_back(&mut self, cache: &Cache) -> Option<ZoneId> {
        let zone = cache.open_zones.take_back()?;
        self.offered.retain(|&offered| offered != zone);
        self.set_active(zone, false);
        self[zone].is_empty = true;
        Some(zone)
    }

    /// Frees the zones that were made ready but not opened, so that the next load need not search them.
    pub fn withdraw_unused(&mut self, cache: &Cache) {
        while let Some(zone) = self.prepared.pop_back().or_else(|| self.take_back(cache)) {
            self.set_content(zone, Content::Nothing);
            self.release(zone);
        }
    }

    pub fn release(&mut self, zone: ZoneId) {
        self[zone].phase = Phase::Free;
        self.free.push_back(zone);
    }

    /// Notes a failed finish or reset, and when to try again: a device may recover.
    pub fn note_failure(&mut self, zone: ZoneId, now_ns: u64) {
        let failures = self[zone].failures;
        self[zone].failures = failures.saturating_add(1);
        self.retries.insert((now_ns + (FIRST_RETRY_NS << failures.min(MOST_DOUBLINGS)), zone));
        // A zone that fails again and again is read-only or offline, and those are not active.
        if failures >= 2 {
            self.set_active(zone, false);
        }
    }

    /// Takes a zone that holds nothing out of use.
    pub fn retire(&mut self, cache: &Cache, zone: ZoneId, now_ns: u64) {
        self.set_content(zone, Content::Nothing);
        self[zone].phase = Phase::Retired;
        self[zone].is_empty = false;
        self.note_failure(zone, now_ns);
        self.count_retired(cache, 1);
    }

    pub fn count_retired(&mut self, cache: &Cache, change: i32) {
        self.retired = self.retired.saturating_add_signed(change);
        cache.retired_zones.store(self.retired.into(), Relaxed);
    }

    pub fn describe(&self, cache: &Cache, id: ZoneId) -> ZoneStats {
        const TEMPERATURES: [&str; MAX_TEMPERATURES] = ["cold", "warm", "warm", "hot"];
        let (zone, count) = (&self[id], cache.zone_count(id));
        let (state, written_blocks) = match (zone.phase, zone.record.content) {
            (Phase::Journal, _) => (ZoneState::Journal, 0),
            (Phase::Retired, _) => (ZoneState::Retired, 0),
            (_, Content::Sealed { written_blocks, .. }) => (ZoneState::Full, written_blocks),
            (Phase::Offered | Phase::Sealing, _) if zone.class.is_some() => {
                (ZoneState::Open, cache.open_zones.completed_blocks(id))
            }
            _ => (ZoneState::Free, 0),
        };
        let hottest = cache.placement.temperatures() - 1;
        let class =
            zone.class.filter(|_| matches!(state, ZoneState::Open | ZoneState::Full)).map(
                |class| match class {
                    Class::Dirty => "dirty",
                    Class::Prefetched => "prefetched",
                    Class::Clean { temperature, .. } => {
                        TEMPERATURES
                            [(usize::from(temperature) * (MAX_TEMPERATURES - 1) / hottest.max(1)).min(3)]
                    }
                },
            );
        ZoneStats {
            zone: id.0,
            state,
            class: class.map(str::to_owned),
            generation: zone.record.generation,
            capacity_blocks: cache.geometry.zone_blocks,
            written_blocks,
            cached_blocks: count.cached as u32,
            dirty_blocks: count.dirty as u32,
            hits: zone.hits + u64::from(cache.cores.zone_hits(id).wrapping_sub(zone.hits_seen)),
            score: zone.score,
        }
    }
}
