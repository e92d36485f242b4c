//! Keeps eviction from taking what `cache_min` and `pinned` guarantee.
//!
//! Hosts' requests put such *kept* blocks into the same zones as all others. Before a zone is evicted, its kept blocks
//! are moved to zones of their own, which then stay. So a block is copied once, and only if it lasts that long.
//!
//! Which blocks of a zone are pinned shows only in its summary. That is read when the zone is about to be evicted.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Zones;
use super::phase::Phase;
use crate::background::copies::{self, ClaimedCopy, Passed};
use crate::background::roster::Guarantee;
use crate::basics::address::{BLOCK_BYTES, Key, Place, ZoneId};
use crate::basics::memory::Buffer;
use crate::basics::options::Pins;
use crate::basics::task::yield_now;
use crate::device::format::frame::Content;
use crate::device::geometry::TRANSFER_BLOCKS;
use crate::device::platform::Platform;
use crate::staging::VolumeIo;
use crate::tables::classes::Class;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader};

/// A zone with more than this part kept is evicted only if no other can be, and one with more than the second never.
const FULLEST: [f64; 2] = [2.0 / 3.0, 0.9];
/// How long one eviction waits for kept blocks that requests have claimed. Their disk may hang.
const MOST_BUSY_NS: u64 = 200_000_000;
const BUSY_PAUSE_NS: u64 = 1_000_000;

/// What the summaries of zones have shown.
#[derive(Default)]
pub(super) struct Listed {
    /// The pins that it holds for.
    pins: Vec<Arc<Pins>>,
    /// For a zone: its generation, and the blocks of the volumes with pins in it that were not pinned.
    unpinned: BTreeMap<ZoneId, (u32, u64)>,
}

/// The guarantees during one choice of victims, each with the blocks that its volume has beyond its minimum.
pub(super) struct Keeping<P: Platform>(Vec<(Guarantee<P>, u64)>);

fn blocks_in<P: Platform>(guarantee: &Guarantee<P>, zone: ZoneId) -> u64 {
    guarantee.attached.volume().tables.zone_counts.of_zone(zone).cached
}

impl<P: Platform> Keeping<P> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The volumes that may have kept blocks in the zone, each with whether all of its blocks there are.
    fn owners(&self, zone: ZoneId) -> impl Iterator<Item = (&Guarantee<P>, bool)> {
        self.0.iter().filter_map(move |(guarantee, spare_blocks)| {
            let blocks = blocks_in(guarantee, zone);
            let keeps_all = guarantee.least_blocks > 0 && blocks > *spare_blocks;
            (keeps_all || blocks > 0 && !guarantee.pins.runs().is_empty()).then_some((guarantee, keeps_all))
        })
    }

    pub fn may_keep_any_of(&self, zone: ZoneId) -> bool {
        self.owners(zone).next().is_some()
    }

    /// The blocks in the zone of the volumes that have pins.
    fn pinnable_blocks(&self, zone: ZoneId) -> u64 {
        let pinning = self.0.iter().filter(|(guarantee, _)| !guarantee.pins.runs().is_empty());
        pinning.map(|(guarantee, _)| blocks_in(guarantee, zone)).sum()
    }

    /// Takes in that a zone will be evicted with the blocks that it has now.
    pub fn give_up(&mut self, zone: ZoneId) {
        for (guarantee, spare_blocks) in &mut self.0 {
            *spare_blocks = spare_blocks.saturating_sub(blocks_in(guarantee, zone));
        }
    }
}

impl<P: Platform> Zones<P> {
    pub(super) fn keeping(&self) -> Keeping<P> {
        let (guarantees, mut listed) = (self.roster.guarantees(), self.listed.borrow_mut());
        if !guarantees.iter().map(|it| Arc::as_ptr(&it.pins)).eq(listed.pins.iter().map(Arc::as_ptr)) {
            let pins = guarantees.iter().map(|it| Arc::clone(&it.pins)).collect();
            *listed = Listed { pins, unpinned: BTreeMap::new() };
            // Kept blocks need their own zone before the first of them is moved.
            self.roster.plan_classes();
        }
        let with_spare = |it: Guarantee<P>| {
            let spare_blocks =
                it.attached.volume().tables.zone_counts.total().cached.saturating_sub(it.least_blocks);
            (it, spare_blocks)
        };
        Keeping(guarantees.into_iter().map(with_spare).collect())
    }

    /// The least part of a zone that is kept. It is exact just after the zone's summary was read.
    pub(super) fn kept_share(&self, keeping: &Keeping<P>, zone: ZoneId) -> f64 {
        let whole = keeping.owners(zone).filter(|&(_, keeps_all)| keeps_all);
        let for_minimums: u64 = whole.map(|(guarantee, _)| blocks_in(guarantee, zone)).sum();
        let pinned = match self.listed.borrow().unpinned.get(&zone) {
            Some(&(generation, unpinned)) if generation == self.record(zone).generation => {
                keeping.pinnable_blocks(zone).saturating_sub(unpinned)
            }
            _ => 0,
        };
        for_minimums.max(pinned) as f64 / f64::from(self.cache.geometry.data_blocks)
    }

    pub(super) fn is_mostly_kept(&self, keeping: &Keeping<P>, zone: ZoneId) -> bool {
        !keeping.is_empty() && self.kept_share(keeping, zone) > FULLEST[0]
    }

    fn is_evictable(&self, zone: ZoneId) -> bool {
        self.table.borrow()[zone].phase == Phase::Sealed && self.cache.zone_count(zone).dirty == 0
    }

    /// Moves a zone's kept blocks elsewhere. Returns whether the zone may now be evicted. As a `last_resort`, it takes a
    /// fuller zone, and gives its kept blocks up if there is no room for them. Pinned ones are then read in again.
    pub(super) async fn clear(&self, keeping: &Keeping<P>, zone: ZoneId, last_resort: bool) -> bool {
        if !keeping.may_keep_any_of(zone) || !self.is_evictable(zone) {
            return self.is_evictable(zone);
        }
        let (record, platform) = (self.record(zone), &self.context.platform);
        let is_current = || self.record(zone) == record && self.is_evictable(zone);
        let buffers =
            platform.allocate(SUMMARY_READER_BYTES).zip(platform.allocate(TRANSFER_BLOCKS * BLOCK_BYTES));
        let (Some((listings, mut buffer)), Content::Sealed { written_blocks, summary_offset }) =
            (buffers, record.content)
        else {
            return last_resort;
        };
        let mut summaries = SummaryReader::new(&self.cache, self.context.flash(), listings);
        if keeping.pinnable_blocks(zone) > 0 {
            let mut pinned = 0;
            for window in summaries.windows(written_blocks) {
                summaries.load(zone, window, summary_offset).await;
                for (guarantee, _) in keeping.owners(zone) {
                    let keys = summaries.clean_copies(guarantee.attached.volume().id, record.generation);
                    pinned += keys.filter(|(key, _)| guarantee.pins.contains(key.block())).count() as u64;
                }
                yield_now().await;
            }
            let unpinned = keeping.pinnable_blocks(zone).saturating_sub(pinned);
            self.listed.borrow_mut().unpinned.insert(zone, (record.generation, unpinned));
        }
        let share = self.kept_share(keeping, zone);
        let geometry = &self.cache.geometry;
        let with_headers = share * geometry.write_blocks as f64 / geometry.record_blocks() as f64;
        let room = f64::from(self.cache.open_zones.room_for_kept_data()) / f64::from(geometry.data_blocks);
        if share == 0.0 || share > FULLEST[usize::from(last_resort)] || with_headers.min(1.0) > room {
            return is_current() && (share == 0.0 || last_resort && share <= FULLEST[1]);
        }
        let until_ns = self.context.now_ns() + MOST_BUSY_NS;
        for (guarantee, keeps_all) in keeping.owners(zone).collect::<Vec<_>>() {
            let attached = &guarantee.attached;
            // A volume that leaves waits for this, as for one of its own tasks.
            let _member = self.context.enlist(&attached.tasks);
            let io = (!attached.is_leaving()).then(|| attached.io(&self.context));
            let Some(io) = io.flatten() else { continue };
            for window in
                summaries.windows(written_blocks).take_while(|_| is_current() && !attached.is_leaving())
            {
                summaries.load(zone, window, summary_offset).await;
                let copies = summaries.clean_copies(io.volume().id, record.generation);
                let kept = copies.filter(|(key, _)| keeps_all || guarantee.pins.contains(key.block()));
                self.move_blocks(&io, kept.collect(), &mut buffer, until_ns).await;
            }
            io.channel.send_fills();
        }
        is_current()
    }

    /// Moves clean copies to the zones for kept data. It tries those that are busy again, up to `until_ns`.
    async fn move_blocks(
        &self,
        io: &VolumeIo<P>,
        mut blocks: Vec<(Key, Place)>,
        buffer: &mut Buffer,
        until_ns: u64,
    ) {
        let record_blocks = self.cache.geometry.record_blocks();
        for is_retry in (0..).map(|tries| tries > 0) {
            if blocks.is_empty() || self.cache.is_failed() || is_retry && self.context.now_ns() >= until_ns {
                return;
            }
            self.context.wait_for(self.context.now_ns() + BUSY_PAUSE_NS, || !is_retry).await;
            for step in std::mem::take(&mut blocks).chunks(record_blocks) {
                let claim = |&(key, place): &(Key, Place)| {
                    let copy = ClaimedCopy::claim(&self.cache, key, place, false);
                    blocks.extend(matches!(copy, Err(Passed::Busy)).then_some((key, place)));
                    copy.ok()
                };
                let mut copies: Vec<_> = step.iter().filter_map(claim).collect();
                copies::read(&self.context, &mut copies, buffer, record_blocks).await;
                copies::refill(io, &copies, buffer, Class::Kept).await;
            }
        }
    }
}
