//! Follows the open zones, and seals each that closes: writes its summary and finishes it.

use std::sync::atomic::Ordering::SeqCst;

use super::book::Phase;
use super::state::{Stage, State};
use crate::address::ZoneId;
use crate::format::frame::Content;
use crate::format::summary;
use crate::lister::Lister;
use crate::memory::Buffer;
use crate::open_zones::Class;
use crate::platform::Platform;
use crate::wait::Signal;

/// The zones that are sealed at once.
pub(super) const SEALERS: usize = 4;
/// The oldest pinned zones that each seal looks at, in case rewrites have emptied them.
const PINS_PER_SEAL: usize = 4;

impl<P: Platform> State<P> {
    /// Notices the offered zones that were opened, and queues those that have closed.
    pub(super) fn watch_open_zones(&self) {
        let open_zones = &self.cache.open_zones;
        let mut offered = std::mem::take(&mut self.book.borrow_mut().offered);
        offered.retain(|&zone| {
            let drained = open_zones.drained(zone);
            if self.book.borrow()[zone].class.is_none()
                && let Some(class) = open_zones.class(zone)
            {
                self.note_opened(zone, class);
            }
            if let Some(written_blocks) = drained {
                let mut book = self.book.borrow_mut();
                book[zone].phase = Phase::Sealing;
                book.to_seal.push_back((zone, written_blocks));
                self.sealers.iter().for_each(Signal::raise);
            }
            drained.is_none()
        });
        self.book.borrow_mut().offered = offered;
    }

    pub(super) fn note_opened(&self, id: ZoneId, class: Class) {
        let zone = &mut self.book.borrow_mut()[id];
        (zone.class, zone.hits, zone.hits_seen) = (Some(class), 0, self.cache.cores.zone_hits(id));
        self.ranking.borrow_mut().policy.opened(id.index(), self.now_blocks());
        self.cache.young_zones.note_opened(id);
        if class == Class::Prefetched {
            self.note_prefetch_zone(id);
        }
    }

    pub(super) async fn run_sealer(&self, number: usize, buffer: Buffer) {
        let mut lister = Lister::new(&self.cache, self.flash(), buffer);
        while self.stage.get() != Stage::Stopped {
            let next = self.book.borrow_mut().to_seal.pop_front();
            let Some((zone, written_blocks)) = next else {
                self.sealers[number].wait().await;
                continue;
            };
            self.book.borrow_mut().sealing += 1;
            let summary_offset = lister.write_summary(zone, written_blocks).await;
            let end = summary_offset.map(|offset| offset + summary::blocks_for(written_blocks));
            if end == Some(self.cache.geometry.zone_blocks) {
                self.book.borrow_mut().set_active(zone, false);
            } else {
                self.finish(zone).await;
            }
            self.book.borrow_mut().set_content(zone, Content::Sealed { written_blocks, summary_offset });
            self.note_sealed(zone);
            self.book.borrow_mut().sealing -= 1;
            self.look_at_oldest_pins();
            self.cache.status.announce();
            self.supplier.raise();
            self.parking.notify();
        }
    }

    /// Finishes a zone. One that stays active keeps serving, but is evicted first and then retired.
    pub(super) async fn finish(&self, zone: ZoneId) {
        let result = self.flash().finish(zone).await;
        let mut book = self.book.borrow_mut();
        if result.is_ok() {
            book.set_active(zone, false);
            book[zone].failures = 0;
        } else {
            book.note_failure(zone, self.now_ns());
        }
    }

    pub(super) fn note_sealed(&self, zone: ZoneId) {
        let book = &mut *self.book.borrow_mut();
        book[zone].phase = Phase::Sealed;
        book.seals += 1;
        let has_dirty = self.cache.zone_count(zone).dirty > 0;
        book[zone].clean_by = self.cache.status.ticket();
        if has_dirty {
            book[zone].pinned = Some(book.seals);
            book.pinned.insert((book.seals, zone));
        }
        self.cache.sealed[zone.index()].store(book[zone].record.generation, SeqCst);
    }

    fn look_at_oldest_pins(&self) {
        let oldest: Vec<ZoneId> =
            self.book.borrow().pinned.iter().take(PINS_PER_SEAL).map(|&(_, zone)| zone).collect();
        self.observe_pins(&oldest);
    }

    /// Unpins those of `zones` that have no dirty blocks left.
    pub(super) fn observe_pins(&self, zones: &[ZoneId]) {
        let now_blocks = self.now_blocks();
        zones.iter().for_each(|&zone| _ = self.observe(zone, now_blocks));
        self.update_pressure();
    }
}
