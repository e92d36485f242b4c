//! Drops a volume's copies: through the summaries if they lie in few zones, and otherwise by a scan of the index.

use std::sync::atomic::Ordering::SeqCst;

use super::Volumes;
use crate::background::context::BUCKETS_AT_ONCE;
use crate::basics::address::{Key, VolumeId, ZoneId};
use crate::basics::task::yield_now;
use crate::device::format::frame::Content;
use crate::device::platform::Platform;
use crate::staging::FILL_WAIT_NS;
use crate::tables::cache::{Copies, VolumeTables};
use crate::tables::index::Location;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader};

/// Listing a zone costs about as much as scanning this many zones' share of the index.
const LISTING_COST: usize = 16;
/// About what a scan takes for each bucket.
const BUCKET_NS: u64 = 20;

/// The copies that are to be dropped.
#[derive(Clone, Copy)]
struct Doomed<'a> {
    volume: VolumeId,
    tables: &'a VolumeTables,
    copies: Copies,
}

impl Doomed<'_> {
    fn are_in(self, zone: ZoneId) -> bool {
        let count = self.tables.zone_counts.of_zone(zone);
        count.cached > if self.copies == Copies::Clean { count.dirty } else { 0 }
    }

    fn may_be_staged(self) -> bool {
        self.tables.staged_runs.load(SeqCst) > 0
    }
}

impl<P: Platform> Volumes<P> {
    /// Drops all copies of a volume, or its clean ones. The volume must have no I/O in flight.
    pub(super) async fn purge(&self, volume: VolumeId, copies: Copies) {
        let cache = &self.cache;
        let doomed = Doomed { volume, tables: cache.make_volume_tables(volume), copies };
        if copies == Copies::All {
            doomed.tables.flash_writes.forget();
        }
        let zones = || cache.geometry.zone_ids().filter(|&zone| doomed.are_in(zone)).collect::<Vec<_>>();
        let are_few = |zones: &[ZoneId]| zones.len() * LISTING_COST <= cache.geometry.zones as usize;
        // No summary lists a staged copy. In a large cache it is on the flash sooner than a scan would end.
        let staged_ns = FILL_WAIT_NS * 5 / 4;
        if cache.index.buckets() as u64 * BUCKET_NS > staged_ns && are_few(&zones()) {
            self.context.wait_for(self.context.now_ns() + staged_ns, || !doomed.may_be_staged()).await;
        }
        // A staged copy is counted in its zone before it ceases to count as staged, so these are read in this order.
        let (may_be_staged, listed) = (doomed.may_be_staged(), zones());
        if !may_be_staged && are_few(&listed) {
            self.drop_listed(doomed, &listed).await;
            if zones().is_empty() {
                self.zones.observe_dirty(&listed);
                self.zones.wake_supplier();
                return;
            }
        }
        // One scan can miss entries: an insert for another volume may move an entry into a bucket that was
        // already scanned, or hold the entry's claim when the scan reaches it.
        while !(self.drop_scanned(doomed).await && zones().is_empty()) {}
        self.zones.observe_all().await;
    }

    /// Returns false if someone else has the key's claim.
    fn try_drop(&self, key: Key, copies: Copies) -> bool {
        self.cache.try_claim(key).map(|claim| self.cache.drop_copy(&claim, key, copies)).is_some()
    }

    /// It leaves the copies that are claimed, or whose keys cannot be read.
    async fn drop_listed(&self, doomed: Doomed<'_>, zones: &[ZoneId]) {
        let Some(buffer) = self.context.platform.allocate(SUMMARY_READER_BYTES) else { return };
        let mut summaries = SummaryReader::new(&self.cache, self.context.flash(), buffer);
        for &zone in zones {
            let (blocks, summary_offset) = match self.zones.record(zone).content {
                Content::Sealed { written_blocks, summary_offset } => (written_blocks, summary_offset),
                _ => (self.cache.geometry.data_blocks, None),
            };
            for window in summaries.windows(blocks) {
                if !doomed.are_in(zone) || self.cache.is_failed() {
                    break;
                }
                summaries.load(zone, window, summary_offset).await;
                let keys = summaries.live().filter_map(|(_, _, listing)| Some(listing?.key));
                for key in keys.filter(|key| key.volume() == doomed.volume) {
                    self.try_drop(key, doomed.copies);
                }
                yield_now().await;
            }
        }
    }

    /// Scans the index once. Returns false if it had to pass over a copy that was claimed.
    async fn drop_scanned(&self, doomed: Doomed<'_>) -> bool {
        let (index, mut dropped_all) = (&self.cache.index, true);
        // Working out a word's key costs far more than a look at its zone's count.
        let may_be_doomed = |location| match location {
            Location::Flash { place, .. } => {
                doomed.copies.include(location) && doomed.are_in(place.block.zone)
            }
            Location::Staged(_) => true,
        };
        for start in (0..index.buckets()).step_by(BUCKETS_AT_ONCE) {
            let entries =
                index.scan(start..start + BUCKETS_AT_ONCE).filter(|entry| may_be_doomed(entry.location));
            for key in
                entries.map(|entry| index.key_of(entry.slot)).filter(|key| key.volume() == doomed.volume)
            {
                dropped_all &= self.try_drop(key, doomed.copies);
            }
            yield_now().await;
        }
        dropped_all
    }
}
