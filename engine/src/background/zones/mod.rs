//! The life of zones: they are prepared, offered to the channels, sealed, ranked and evicted.

mod describe;
mod evict;
mod for_journal;
mod keep;
mod load;
mod phase;
mod prefetch_share;
mod pressure;
mod reserve;
mod seal;
mod sparse;
mod supply;
mod survey;
mod table;
mod unmap;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use evict::Ranking;
use keep::Listed;
pub(super) use seal::sealers;
pub(super) use sparse::Sparse;
use survey::Survey;
pub(super) use survey::{BUSY_REST_NS, FAILED_REST_NS};
pub(super) use table::JournalNeeds;
use table::ZoneTable;
use unmap::UnmapBudget;

use super::context::Context;
use super::roster::Roster;
use crate::basics::address::ZoneId;
use crate::basics::stats::ZoneStats;
use crate::basics::task::Signal;
use crate::device::format::frame::ZoneRecord;
use crate::device::platform::Platform;
use crate::tables::cache::Cache;

pub(super) struct Zones<P: Platform> {
    context: Rc<Context<P>>,
    cache: Arc<Cache>,
    roster: Rc<Roster<P>>,
    table: RefCell<ZoneTable>,
    ranking: RefCell<Ranking>,
    /// The zones that were opened for prefetched data, oldest first. Some may have been evicted since.
    prefetch_zones: RefCell<Vec<ZoneId>>,
    supplier: Signal,
    sealers: Box<[Signal]>,
    /// How many missed blocks the placement policy's history has been aged by so far.
    aged_blocks: Cell<u64>,
    unmap_budget: UnmapBudget,
    survey: RefCell<Survey>,
    sparse: Cell<Option<Sparse>>,
    /// For how many more picks of victims the cache counts as rewritten.
    rewritten_picks: Cell<u8>,
    /// The zone to compact, and how many more zones may become dirty before there is one.
    compaction: Cell<(Option<ZoneId>, f64)>,
    listed: RefCell<Listed>,
}

impl<P: Platform> Zones<P> {
    pub fn new(
        context: Rc<Context<P>>,
        roster: Rc<Roster<P>>,
        records: &[ZoneRecord],
        seed: u64,
    ) -> Rc<Self> {
        Rc::new(Self {
            cache: Arc::clone(&context.cache),
            table: RefCell::new(ZoneTable::new(records)),
            ranking: RefCell::new(Ranking::new(&context.cache, seed)),
            sealers: (0..sealers(&context.cache.geometry)).map(|_| Signal::default()).collect(),
            context,
            roster,
            prefetch_zones: RefCell::default(),
            supplier: Signal::default(),

            aged_blocks: Cell::new(0),
            unmap_budget: UnmapBudget::default(),
            survey: RefCell::default(),
            sparse: Cell::new(None),
            rewritten_picks: Cell::new(0),
            compaction: Cell::new((None, f64::MAX)),
            listed: RefCell::default(),
        })
    }

    /// Wakes the supplier, the task that prepares empty zones, to check how many are needed.
    pub fn wake_supplier(&self) {
        self.supplier.raise();
    }

    pub fn wake_sealers(&self) {
        self.sealers.iter().for_each(Signal::raise);
    }

    pub fn record(&self, zone: ZoneId) -> ZoneRecord {
        self.table.borrow()[zone].record
    }

    /// A zone's worth to the eviction policy. One that is not sealed has the highest, since its blocks are the newest.
    pub fn worth(&self, zone: ZoneId) -> f64 {
        let zone = &self.table.borrow()[zone];
        if zone.phase == phase::Phase::Sealed { zone.usage.score } else { f64::MAX }
    }

    pub fn stats(&self) -> Vec<ZoneStats> {
        let table = self.table.borrow();
        self.cache.geometry.zone_ids().map(|zone| table.describe(&self.cache, zone)).collect()
    }

    /// Closes the open zones and waits until they are sealed. The supplier must have ended.
    pub async fn seal_all(&self) {
        self.table.borrow_mut().withdraw_unused(&self.cache);
        self.cache.open_zones.close_all();
        self.watch_open_zones();
        self.context.parking.until(|| self.table.borrow().all_sealed().then_some(())).await;
    }
}
