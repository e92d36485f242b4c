//! The keeper's view of every zone, and the queues of those that wait for a step. It does no I/O.
//!
//! - A zone's phase changes only in [`ZoneTable::advance`], which refuses a step that [`Phase`] does not
//!   list.
//! - A zone is in the queue of its phase, and in no other.
//! - A zone is reset only through a [`Vacated`], which exists only once its copies are gone.

mod faults;
mod handles;
mod journal;
mod load;
mod seal;
mod supply;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

pub(super) use faults::Retry;

use super::phase::Phase;
use crate::background::roster::Portion;
use crate::basics::address::ZoneId;
use crate::basics::status::Ticket;
use crate::device::format::frame::{Content, ZoneRecord};
use crate::tables::cache::{Cache, KEEPER_ZONE_BYTES};
use crate::tables::classes::Class;
use crate::tables::open_zones::MAX_OFFERED;

const _: () = assert!(size_of::<Zone>() as u64 == KEEPER_ZONE_BYTES);

/// A zone's hit statistics and eviction score.
#[derive(Clone, Debug, Default)]
pub(super) struct Usage {
    /// The cache channels' total hit count for the zone when it was last observed.
    pub hits_seen: u32,
    pub hits: u64,
    pub score: f64,
    /// When it was last seen to have had a hit.
    pub hit_ns: u64,
}

/// One zone's state. Code outside the table gets only read access.
#[derive(Clone, Debug, Default)]
pub(super) struct Zone {
    pub phase: Phase,
    /// What the journal has, or gets with the next commit.
    pub record: ZoneRecord,
    pub is_empty: bool,
    /// It counts against the device's active limit.
    active: bool,
    /// The placement handle that it holds while it is active, if it fills a reclaim unit.
    handle: Option<u8>,
    /// A journal head may still be readable in it, which a wipe must make unreadable.
    pub stale_head: bool,
    /// How many finishes and resets have failed since the last one that succeeded.
    pub failures: u8,
    pub class: Option<Class>,
    /// Its place in the order of sealing, while it has dirty blocks.
    dirty: Option<u64>,
    /// If the zone has no dirty blocks in memory, the journal shows none either once this commit has
    /// succeeded.
    pub clean_by: Ticket,
    pub usage: Usage,
    /// It is clean and often read, so it is left out of the zones that dirty data may use.
    popular: bool,
    /// Its generation at the start of the last completed sweep of the index, and at the start of the current
    /// sweep.
    pub swept: [u32; 2],
}

impl Zone {
    pub fn is_dirty(&self) -> bool {
        self.dirty.is_some()
    }
}

/// A zone whose copies are gone, so that it may be reset.
#[must_use]
pub(in crate::background) struct Vacated(ZoneId);

impl Vacated {
    pub fn zone(&self) -> ZoneId {
        self.0
    }
}

/// How many zones the journal occupies now, and how many it will need.
#[derive(Clone, Copy, Default)]
pub(in crate::background) struct JournalNeeds {
    pub zones: u32,
    /// How many zones its next checkpoint needs. `checkpoint_is_near` says whether that may be written soon.
    pub checkpoint_zones: usize,
    pub checkpoint_is_near: bool,
}

#[derive(Default)]
pub(super) struct ZoneTable {
    zones: Vec<Zone>,
    changed: BTreeSet<ZoneId>,
    active: u32,
    /// How many zones hold each placement handle, and the handle that was given out last.
    handle_users: BTreeMap<u8, u32>,
    last_handle: u8,
    popular: usize,
    free: VecDeque<ZoneId>,
    prepared: VecDeque<ZoneId>,
    /// On offer or open.
    offered: Vec<ZoneId>,
    /// Closed zones that wait for a sealer, each with the number of blocks written to it.
    to_seal: VecDeque<(ZoneId, u32)>,
    /// How many zones the sealers have taken from `to_seal` and are still working on.
    sealing: usize,
    /// Sealed zones with dirty blocks, oldest first.
    dirty: BTreeSet<(u64, ZoneId)>,
    /// For each zone that has lately been sealed without dirty blocks, or lost its last, the commit that records that.
    unsettled: VecDeque<Ticket>,
    seals: u64,
    discarded: Vec<ZoneId>,
    /// Zones whose finish or reset failed, by when to try it again.
    retries: BTreeSet<(u64, ZoneId)>,
    retired: u32,
    spares: Vec<ZoneId>,
    journal: JournalNeeds,
    /// Whether any volume has a minimum or pins.
    is_keeping: bool,
}

impl std::ops::Index<ZoneId> for ZoneTable {
    type Output = Zone;

    fn index(&self, zone: ZoneId) -> &Zone {
        &self.zones[zone.index()]
    }
}

impl ZoneTable {
    pub fn new(records: &[ZoneRecord]) -> Self {
        let zone = |&record: &ZoneRecord| Zone { record, swept: [record.generation; 2], ..Zone::default() };
        Self { zones: records.iter().map(zone).collect(), ..Self::default() }
    }

    fn zone_mut(&mut self, zone: ZoneId) -> &mut Zone {
        &mut self.zones[zone.index()]
    }

    /// Changes a zone's phase. The transition is checked in release builds too, since a zone with two owners
    /// could be reset while it holds live data.
    #[track_caller]
    fn advance(&mut self, zone: ZoneId, next: Phase) {
        let before = std::mem::replace(&mut self.zone_mut(zone).phase, next);
        assert!(before.leads_to(next), "{zone} went from {before:?} to {next:?}");
    }

    fn set_record(&mut self, zone: ZoneId, record: ZoneRecord) {
        self.zone_mut(zone).record = record;
        self.set_popular(zone, false);
        self.changed.insert(zone);
    }

    pub fn set_content(&mut self, zone: ZoneId, content: Content) {
        self.set_record(zone, ZoneRecord { content, ..self[zone].record });
    }

    /// The records for the next write of the journal.
    pub fn take_records(&mut self, portion: Portion) -> Vec<(ZoneId, ZoneRecord)> {
        let changed = std::mem::take(&mut self.changed);
        match portion {
            Portion::Changes => changed.into_iter().map(|zone| (zone, self[zone].record)).collect(),
            Portion::All => self.records(0..self.zones.len() as u32),
        }
    }

    /// The records of these zones, except for those that were never used.
    pub fn records(&self, zones: Range<u32>) -> Vec<(ZoneId, ZoneRecord)> {
        let every = zones.map(ZoneId).map(|zone| (zone, self[zone].record));
        every.filter(|(_, record)| *record != ZoneRecord::default()).collect()
    }

    pub fn note_active(&mut self, zone: ZoneId) {
        self.active += u32::from(!std::mem::replace(&mut self.zone_mut(zone).active, true));
    }

    pub fn note_inactive(&mut self, zone: ZoneId) {
        self.active -= u32::from(std::mem::take(&mut self.zone_mut(zone).active));
        self.return_handle(zone);
    }

    pub fn set_popular(&mut self, zone: ZoneId, is_popular: bool) {
        self.popular = self.popular + usize::from(is_popular) - usize::from(self[zone].popular);
        self.zone_mut(zone).popular = is_popular;
    }

    pub fn popular(&self) -> usize {
        self.popular
    }

    pub fn usage_mut(&mut self, zone: ZoneId) -> &mut Usage {
        &mut self.zone_mut(zone).usage
    }

    /// Notes that a sweep of the whole index has ended, and the next begins.
    pub fn note_swept(&mut self, cache: &Cache) {
        for (zone, id) in self.zones.iter_mut().zip(cache.geometry.zone_ids()) {
            zone.swept = [zone.swept[1], cache.index.generation(id)];
        }
    }

    /// The zones that are neither retired nor the journal's.
    pub fn usable(&self) -> usize {
        self.zones.len().saturating_sub((self.retired + self.journal.zones) as usize)
    }

    /// The most zones that are kept ready for the channels.
    pub fn most_ready(&self) -> usize {
        (self.zones.len() / 16).clamp(2, MAX_OFFERED)
    }
}
