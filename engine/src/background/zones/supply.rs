//! Prepares empty zones and offers them to the cache channels before they are needed.
//!
//! A zone is reset only after its next generation is committed to the journal, since that commit is what
//! durably drops its copies.

use std::sync::atomic::Ordering::Relaxed;

use super::Zones;
use super::phase::Phase;
use super::reserve::Reserve;
use super::table::{Retry, Vacated};
use crate::basics::address::{BLOCK_BYTES, FlashBlock, ZoneId};
use crate::basics::task::yield_now;
use crate::device::format::frame::ZoneRecord;
use crate::device::format::head::HEAD_BLOCKS;
use crate::device::platform::{DeviceError, Platform};
use crate::tables::open_zones::MAX_OFFERED;

const AGE_STEP_BLOCKS: u64 = 4096;
/// Stripes tend to fill together. While they lack zones, this many are prepared at a time.
const READY_FOR_STRIPES: usize = 4;

impl<P: Platform> Zones<P> {
    pub async fn run_supplier(&self) {
        let mut reserve = Reserve::new(self.cache.geometry.zones, self.table.borrow().most_ready());
        let conditions = &self.cache.status.conditions;
        while self.context.is_running() {
            if !conditions.removed.get() {
                self.wipe_discarded().await;
                self.retry_failed_zones().await;
            }
            self.age_placement().await;
            self.table.borrow_mut().set_keeping(&self.cache, !self.roster.guarantees().is_empty());
            self.table.borrow_mut().offer(&self.cache);
            reserve.adapt(self.cache.open_zones.take_ran_dry(), self.context.now_ns());
            let wanted = self.shortfall(reserve.zones());
            let prepared = if self.cache.is_failed() { 0 } else { self.prepare(wanted).await };
            reserve.note_prepared(prepared);
            if prepared == 0 {
                if wanted > 0 || self.table.borrow().prepared() > 0 {
                    self.note_starvation();
                }
                self.supplier.wait().await;
            }
        }
    }

    /// Sets `starved` if no zone is on offer and none will be soon, so that the cache channels give up their
    /// appends instead of waiting.
    fn note_starvation(&self) {
        let (table, status) = (self.table.borrow(), &self.cache.status);
        // A prepared zone is held back only by the device's active limit. It will be offered when another
        // zone is finished, unless a finish has failed.
        let stuck = (table.prepared() == 0 || table.has_retries()) && table.all_sealed();
        if stuck && self.cache.open_zones.offered() == 0 && !status.conditions.starved.get() {
            status.conditions.starved.set(true);
            status.announce();
        }
    }

    /// How many zones to prepare now. The reserve is refilled only when it has fallen to half, so that
    /// several zones share one commit.
    fn shortfall(&self, reserve: usize) -> usize {
        let table = self.table.borrow();
        // Keep at least one zone ready if a free one exists, since that evicts nothing, or if `starved` is
        // set, since only offering a zone clears it.
        let wants_one = table.has_free() || self.cache.status.conditions.starved.get();
        let (is_striped, needy) =
            (self.cache.geometry.stripes() > 1, || self.cache.open_zones.needy_streams());
        let reserve = match reserve {
            _ if is_striped => {
                needy().min(READY_FOR_STRIPES).min(table.most_ready()).max(reserve).max(wants_one.into())
            }
            0 | 1 => needy().min(2).max(reserve).max(wants_one.into()),
            _ => reserve,
        };
        let ready = self.cache.open_zones.offered() + table.prepared();
        let spares = table.spares_lacking().min(MAX_OFFERED)
            + usize::from(table.lacks_spare_for_kept_data(&self.cache) && table.prepared() == 0);
        spares + if ready <= reserve / 2 { reserve - ready } else { 0 }
    }

    /// Prepares up to `wanted` free or evicted zones: commits their next generation, and resets them. Returns
    /// how many it took.
    async fn prepare(&self, wanted: usize) -> usize {
        let mut surplus = self.surplus_prefetch_zone();
        if let Some(zone) = surplus
            && !self.clear(&self.keeping(), zone, false).await
        {
            surplus = None;
        }
        surplus.iter().for_each(|&zone| self.table.borrow_mut().begin_eviction(zone));
        let wanted = wanted.saturating_sub(surplus.is_some().into());
        let mut zones = self.table.borrow_mut().take_free(wanted);
        if !zones.is_empty() && zones.len() == wanted {
            // Nothing needs evicting yet, but let the eviction policy observe hits while the cache first
            // fills.
            self.observe_next().await;
        }
        let mut victims =
            if wanted == 0 { Vec::new() } else { self.pick_victims(wanted - zones.len()).await };
        victims.extend(surplus);
        zones.extend(&victims);
        if zones.is_empty() {
            return 0;
        }
        self.sweep_for(&zones, victims.len()).await;
        let before: Vec<ZoneRecord> = zones.iter().map(|&zone| self.table.borrow_mut().arm(zone)).collect();
        let Some(committed) = self.context.commit_with_proof().await else {
            zones.iter().zip(before).for_each(|(&zone, record)| self.table.borrow_mut().disarm(zone, record));
            return 0;
        };
        self.cache.evicted_zones.fetch_add(victims.len() as u64, Relaxed);
        let vacate = |&zone: &ZoneId| self.table.borrow_mut().vacate(&self.cache, zone, committed);
        let vacated: Vec<Vacated> = zones.iter().map(vacate).collect();
        let ready = async |vacated: Vacated| {
            let zone = vacated.zone();
            if victims.contains(&zone) && self.table.borrow()[zone].failures > 0 {
                log::warn!("{zone} could not be finished, and is retired");
                self.table.borrow_mut().retire(&self.cache, zone, self.context.now_ns());
            } else if let Ok(wiped) = self.wipe(vacated).await {
                self.table.borrow_mut().note_prepared(wiped);
                self.table.borrow_mut().offer(&self.cache);
            }
        };
        futures_util::future::join_all(vacated.into_iter().map(ready)).await;
        zones.len()
    }

    /// Empties a zone, or retires it if that fails.
    pub(super) async fn wipe(&self, vacated: Vacated) -> Result<Vacated, DeviceError> {
        let zone = vacated.zone();
        let (is_empty, stale_head) =
            (self.table.borrow()[zone].is_empty, self.table.borrow()[zone].stale_head);
        let mut result = Ok(());
        match (is_empty, self.cache.geometry.zoned) {
            (true, _) => {}
            (false, true) => result = self.context.flash().reset(zone).await,
            (false, false) => self.unmap(zone).await,
        }
        // If the old contents can show again, an old journal's head is overwritten. Otherwise a load could fall back
        // to that journal if the new one is damaged.
        if result.is_ok() && stale_head && !self.cache.geometry.forgets_wiped_zones() {
            result = self.erase_head(zone).await;
        }
        let mut table = self.table.borrow_mut();
        match result {
            Ok(()) => table.note_wiped(&vacated),
            Err(error) => {
                if table[zone].failures == 0 {
                    log::warn!("{zone} cannot be reset, and is retired: {error}");
                }
                table.retire(&self.cache, zone, self.context.now_ns());
            }
        }
        result.map(|()| vacated)
    }

    async fn erase_head(&self, zone: ZoneId) -> Result<(), DeviceError> {
        let bytes = HEAD_BLOCKS as usize * BLOCK_BYTES;
        let mut zeroes = self.context.platform.allocate(bytes).ok_or(DeviceError::Failed)?;
        zeroes.get_mut(0..bytes).fill(0);
        self.context.flash().append(FlashBlock { zone, offset: 0 }, HEAD_BLOCKS, zeroes, 0..bytes).await.1?;
        if self.cache.geometry.zoned { self.context.flash().reset(zone).await } else { Ok(()) }
    }

    async fn reclaim(&self, zone: Vacated) {
        if let Ok(wiped) = self.wipe(zone).await {
            self.table.borrow_mut().reclaim(wiped);
        }
    }

    /// Wipes the zones of old journals.
    pub async fn wipe_discarded(&self) {
        let next = || self.table.borrow_mut().take_discarded();
        while let Some(zone) = next() {
            self.reclaim(zone).await;
        }
    }

    /// Whether a zone of an old journal is read-only, or has failed to be wiped.
    pub fn has_indelible_head(&self) -> bool {
        let table = self.table.borrow();
        self.cache
            .geometry
            .zone_ids()
            .any(|zone| table[zone].phase == Phase::Retired && table[zone].stale_head)
    }

    /// Wipes the earliest zone of an old journal. Returns false if there is none.
    pub async fn wipe_oldest_discarded(&self) -> bool {
        let Some(zone) = self.table.borrow_mut().take_oldest_discarded() else { return false };
        self.reclaim(zone).await;
        true
    }

    async fn retry_failed_zones(&self) {
        let next = || self.table.borrow_mut().take_retry(&self.cache, self.context.now_ns());
        while let Some(retry) = next() {
            match retry {
                Retry::Reset(zone) => self.reclaim(zone).await,
                Retry::Finish(zone) => {
                    self.finish(zone).await;
                    self.table.borrow_mut().end_retried_finish(zone);
                }
            }
        }
    }

    /// Ages the placement policy's history by the misses since the last call.
    async fn age_placement(&self) {
        let missed: u64 = self.cache.channels.iter().map(|core| core.missed_blocks.get()).sum();
        while self.aged_blocks.get() < missed {
            let step = (missed - self.aged_blocks.get()).min(AGE_STEP_BLOCKS);
            self.cache.placement.age(step);
            self.aged_blocks.update(|aged| aged + step);
            if step == AGE_STEP_BLOCKS {
                yield_now().await;
            }
        }
    }
}
