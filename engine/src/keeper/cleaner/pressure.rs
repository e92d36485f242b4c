//! The limit on dirty data, and the cleaning that keeps a cache under it.
//!
//! One dirty block keeps its whole zone from being evicted, so the limit is on zones, not blocks.

use std::sync::atomic::Ordering::Relaxed;

use super::Reason;
use super::batch::{Outcome, Tools};
use crate::address::ZoneId;
use crate::keeper::attach::Attached;
use crate::keeper::state::State;
use crate::platform::Platform;
use crate::status::FULL_PRESSURE;

/// The share of the usable zones that dirty blocks may pin.
const LIMIT_PERCENT: usize = 95;
/// The shares of that limit at which cleaning starts, and at which writers are slowed.
const CLEAN_PERCENT: usize = 90;
const THROTTLE_PERCENT: usize = 95;
/// One batch takes the blocks of up to this share of the zones, so that neighbours merge.
const BATCH_DIVISOR: usize = 32;

/// Counts of pinned zones.
struct Marks {
    clean: usize,
    throttle: usize,
    limit: usize,
}

impl<P: Platform> State<P> {
    fn marks(&self) -> Marks {
        let book = self.book.borrow();
        let usable = self.cache.geometry.zones.saturating_sub(book.retired + book.journal_zones) as usize;
        let open = book.offered.len().saturating_sub(self.cache.open_zones.offered());
        // A flood of writes must not push out what readers use, nor may they keep writers from half.
        let usable = usable - book.popular().min(usable / 2);
        // Beside the open zones and the journal's reserve, one must be ready and one evictable.
        let limit = (usable * LIMIT_PERCENT / 100)
            .min(usable.saturating_sub(open + book.journal_reserve() + 2))
            .max(1);
        let throttle = (limit * THROTTLE_PERCENT / 100).min(limit.saturating_sub(2)).max(1);
        Marks { clean: (limit * CLEAN_PERCENT / 100).min(throttle - 1).max(1), throttle, limit }
    }

    pub(super) fn is_under_pressure(&self) -> bool {
        let pinned = self.book.borrow().pinned.len();
        pinned >= self.marks().clean || pinned > 0 && self.cache.status.conditions.starved.get()
    }

    pub(in crate::keeper) fn update_pressure(&self) {
        let (pinned, Marks { throttle, limit, .. }) = (self.book.borrow().pinned.len(), self.marks());
        let over = (pinned.min(limit) + 1).saturating_sub(throttle);
        let pressure = (over * FULL_PRESSURE as usize / (limit + 1 - throttle)) as u32;
        if self.cache.status.pressure() != pressure {
            self.cache.status.conditions.pressure.store(pressure, Relaxed);
            self.cache.status.announce();
        }
        if self.is_under_pressure() {
            let attached = self.attached.borrow();
            attached
                .values()
                .filter(|attached| attached.volume().wrote_back.get())
                .for_each(|attached| attached.cleaner.signal.raise());
        }
    }

    /// The oldest zones in which the volume has dirty blocks, each with its place in the order of sealing.
    fn oldest_zones(&self, attached: &Attached<P>, after_seal: u64, most_zones: usize) -> Vec<(u64, ZoneId)> {
        let (book, tally) = (self.book.borrow(), &attached.volume().tables.tally);
        let pinned = book
            .pinned
            .range((after_seal + 1, ZoneId(0))..)
            .filter(|(_, zone)| tally.of_zone(*zone).dirty > 0);
        let mut blocks = 0;
        let fits = |(_, zone): &&(u64, ZoneId)| {
            let before = blocks;
            blocks += tally.of_zone(*zone).dirty;
            before < self.batch_blocks() as u64
        };
        pinned.take_while(fits).take(most_zones).copied().collect()
    }

    pub(super) fn pins_a_zone(&self, attached: &Attached<P>) -> bool {
        !self.oldest_zones(attached, 0, 1).is_empty()
    }

    pub(super) async fn clean_oldest_zones(
        &self,
        attached: &Attached<P>,
        tools: &mut Tools<'_, P::Device>,
    ) -> Outcome {
        let most_zones = (self.cache.geometry.zones as usize / BATCH_DIVISOR).max(1);
        let stuck = &attached.cleaner.stuck_until_seal;
        let mut oldest = self.oldest_zones(attached, stuck.get(), most_zones);
        if oldest.is_empty() {
            oldest = self.oldest_zones(attached, 0, most_zones);
            stuck.set(0);
        }
        let zones: Vec<ZoneId> = oldest.iter().map(|&(_, zone)| zone).collect();
        let mut outcome = Outcome::default();
        attached.volume().cleaning.progressing.set(true);
        let blocks = self.dirty_blocks_of(attached.volume().id, &zones, &mut tools.lister).await;
        self.clean_batch(attached, tools, blocks, Reason::Pressure, &mut outcome).await;
        if let Some(&(seal, _)) = oldest.last().filter(|_| outcome.failed > 0) {
            stuck.set(seal);
            super::report_failures(attached.volume(), &outcome);
        }
        self.observe_pins(&zones);
        self.supplier.raise();
        outcome
    }
}
