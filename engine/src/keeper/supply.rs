//! Keeps empty zones on offer, ahead of need.
//!
//! A zone is reset only after the journal has its next generation, which is what drops its copies for good.

use std::sync::atomic::Ordering::Relaxed;

use super::book::Phase;
use super::evict::WINDOW_ZONES;
use super::reserve::Reserve;
use super::state::State;
use crate::address::{BLOCK_BYTES, FlashBlock, ZoneId};
use crate::format::frame::{Content, ZoneRecord};
use crate::format::head::HEAD_BLOCKS;
use crate::open_zones::MAX_OFFERED;
use crate::platform::{DeviceError, Platform};

impl<P: Platform> State<P> {
    pub(super) async fn run_supplier(&self) {
        let mut reserve = Reserve::new(self.cache.geometry.zones, self.book.borrow().most_ready());
        let conditions = &self.cache.status.conditions;
        while self.is_running() {
            if !conditions.removed.get() {
                self.wipe_discarded().await;
                self.retry_failed_zones().await;
            }
            self.age_placement().await;
            self.offer();
            reserve.adapt(self.cache.open_zones.take_ran_dry(), self.now_ns());
            let wanted = self.shortfall(reserve.zones()).max(self.surplus_prefetch_zone().is_some().into());
            let prepared = if wanted == 0 || self.cache.is_failed() { 0 } else { self.prepare(wanted).await };
            reserve.note_prepared(prepared);
            if prepared == 0 {
                if wanted > 0 || !self.book.borrow().prepared.is_empty() {
                    self.note_starvation();
                }
                self.supplier.wait().await;
            }
        }
    }

    /// Tells the cores not to wait, if no zone is on offer and none is on its way.
    fn note_starvation(&self) {
        let (book, status) = (self.book.borrow(), &self.cache.status);
        // A prepared zone waits only for the active limit, which frees up unless a finish has failed.
        let stuck = (book.prepared.is_empty() || !book.retries.is_empty()) && book.all_sealed();
        if stuck && self.cache.open_zones.offered() == 0 && !status.conditions.starved.get() {
            status.conditions.starved.set(true);
            status.announce();
        }
    }

    /// The zones to prepare now. It lets a large reserve sink to half, so that zones share a commit.
    fn shortfall(&self, reserve: usize) -> usize {
        let book = self.book.borrow();
        // A free zone costs nothing to have ready, and only an offer ends a starvation.
        let wants_one = !book.free.is_empty() || self.cache.status.conditions.starved.get();
        let reserve = match reserve {
            0 | 1 => self.cache.open_zones.needy_streams().min(2).max(reserve).max(wants_one.into()),
            _ => reserve,
        };
        let ready = self.cache.open_zones.offered() + book.prepared.len();
        let spares = book.spares_lacking().min(MAX_OFFERED);
        spares + if ready <= reserve / 2 { reserve - ready } else { 0 }
    }

    /// Hands prepared zones to the journal, and to the cores as far as the active limit allows.
    pub(super) fn offer(&self) {
        let book = &mut *self.book.borrow_mut();
        let allowed = self.cache.geometry.active_limit.map_or(u32::MAX, |limit| limit - 1);
        while let Some(&zone) = book.prepared.front() {
            if book.spares_lacking() > 0 {
                book.spares.push(zone);
                book.set_content(zone, Content::Nothing);
            } else if book.active() < allowed && self.cache.open_zones.offer(zone) {
                book.set_active(zone, true);
                (book[zone].phase, book[zone].is_empty) = (Phase::Offered, false);
                book.offered.push(zone);
                self.cache.status.conditions.starved.set(false);
                self.cache.status.announce();
            } else {
                break;
            }
            book.prepared.pop_front();
        }
    }

    /// Takes up to `wanted` zones through a new generation and a reset. Returns how many it took.
    async fn prepare(&self, wanted: usize) -> usize {
        let surplus = self.surplus_prefetch_zone();
        surplus.iter().for_each(|&zone| self.book.borrow_mut()[zone].phase = Phase::Busy);
        let wanted = wanted - usize::from(surplus.is_some());
        let mut zones = self.take_free(wanted);
        if !zones.is_empty() && zones.len() == wanted {
            // The eviction learns from the first filling too.
            self.observe_window(WINDOW_ZONES).await;
        }
        let mut victims =
            if wanted == 0 { Vec::new() } else { self.pick_victims(wanted - zones.len()).await };
        victims.extend(surplus);
        zones.extend(&victims);
        if zones.is_empty() {
            return 0;
        }
        self.sweep_for(&zones, victims.len()).await;
        let arm = |&zone: &ZoneId| {
            let mut book = self.book.borrow_mut();
            let before = book[zone].record;
            book.set_record(
                zone,
                ZoneRecord { generation: before.generation.wrapping_add(1), content: Content::Growing },
            );
            before
        };
        let before: Vec<ZoneRecord> = zones.iter().map(arm).collect();
        if !self.commit().await {
            let mut book = self.book.borrow_mut();
            for (&zone, record) in zones.iter().zip(before) {
                book.set_record(zone, record);
                if victims.contains(&zone) { book[zone].phase = Phase::Sealed } else { book.release(zone) }
            }
            return 0;
        }
        self.cache.evicted_zones.fetch_add(victims.len() as u64, Relaxed);
        for &zone in &zones {
            self.cache.renew_zone(zone, self.book.borrow()[zone].record.generation);
        }
        let ready = async |&zone: &ZoneId| {
            if victims.contains(&zone) && self.book.borrow()[zone].failures > 0 {
                log::warn!("{zone} could not be finished, and is retired");
                self.book.borrow_mut().retire(&self.cache, zone, self.now_ns());
            } else if self.wipe(zone).await.is_ok() {
                let mut book = self.book.borrow_mut();
                (book[zone].phase, book[zone].class) = (Phase::Prepared, None);
                book.prepared.push_back(zone);
                drop(book);
                self.offer();
            }
        };
        futures_util::future::join_all(zones.iter().map(ready)).await;
        zones.len()
    }

    fn take_free(&self, most: usize) -> Vec<ZoneId> {
        let mut book = self.book.borrow_mut();
        let count = most.min(book.free.len());
        let zones: Vec<ZoneId> = book.free.drain(..count).collect();
        zones.iter().for_each(|&zone| book[zone].phase = Phase::Busy);
        zones
    }

    /// Empties a zone that holds nothing of worth, or retires it.
    pub(super) async fn wipe(&self, zone: ZoneId) -> Result<(), DeviceError> {
        let (is_empty, stale_head) = (self.book.borrow()[zone].is_empty, self.book.borrow()[zone].stale_head);
        let mut result = Ok(());
        match (is_empty, self.cache.geometry.zoned) {
            (true, _) => {}
            (false, true) => result = self.flash().reset(zone).await,
            (false, false) => self.unmap(zone).await,
        }
        // A drive, which has an active limit, reports a reset zone as empty. Others may show its old
        // bytes after a restart, and an old journal must not stand in for a damaged new one.
        if result.is_ok() && stale_head && self.cache.geometry.active_limit.is_none() {
            result = self.erase_head(zone).await;
        }
        let mut book = self.book.borrow_mut();
        match result {
            Ok(()) => {
                book.set_active(zone, false);
                (book[zone].is_empty, book[zone].stale_head, book[zone].failures) = (true, false, 0);
            }
            Err(error) => {
                if book[zone].failures == 0 {
                    log::warn!("{zone} cannot be reset, and is retired: {error}");
                }
                book.retire(&self.cache, zone, self.now_ns());
            }
        }
        result
    }

    async fn erase_head(&self, zone: ZoneId) -> Result<(), DeviceError> {
        let bytes = HEAD_BLOCKS as usize * BLOCK_BYTES;
        let mut zeroes = self.platform.allocate(bytes).ok_or(DeviceError::Failed)?;
        zeroes.get_mut(0..bytes).fill(0);
        self.flash().append(FlashBlock { zone, offset: 0 }, HEAD_BLOCKS, zeroes, 0..bytes).await.1?;
        if self.cache.geometry.zoned { self.flash().reset(zone).await } else { Ok(()) }
    }

    async fn reclaim(&self, zone: ZoneId) {
        self.book.borrow_mut()[zone].phase = Phase::Busy;
        if self.wipe(zone).await.is_ok() {
            let mut book = self.book.borrow_mut();
            // The way through the free zones needs a commit, which may need this very zone.
            if book.spares_lacking() > 0 {
                book[zone].phase = Phase::Prepared;
                book.spares.push(zone);
            } else {
                book.release(zone);
            }
        }
    }

    pub(super) async fn wipe_discarded(&self) {
        let next = || self.book.borrow_mut().discarded.pop();
        while let Some(zone) = next() {
            self.reclaim(zone).await;
        }
    }

    /// Sets aside a zone of a journal that failed.
    pub(super) fn give_up_journal_zone(&self, zone: ZoneId) {
        self.book.borrow_mut().retire(&self.cache, zone, self.now_ns());
    }

    async fn retry_failed_zones(&self) {
        let due = || {
            let mut book = self.book.borrow_mut();
            book.retries.first().filter(|(at_ns, _)| *at_ns <= self.now_ns())?;
            book.retries.pop_first().map(|(_, zone)| (zone, book[zone].phase, book[zone].failures))
        };
        while let Some((zone, phase, failures)) = due() {
            match phase {
                Phase::Retired => {
                    self.book.borrow_mut().count_retired(&self.cache, -1);
                    self.reclaim(zone).await;
                }
                Phase::Sealed if failures > 0 => {
                    self.book.borrow_mut()[zone].phase = Phase::Busy;
                    self.finish(zone).await;
                    self.book.borrow_mut()[zone].phase = Phase::Sealed;
                }
                _ => {}
            }
        }
    }
}
