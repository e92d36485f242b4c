//! Appends a batch to the flash, and tells the index where its blocks went.
//!
//! A batch is one record, or two if it does not fit in the rest of its zone. Once the first record is
//! written, the second one's header overwrites the first one's last block in the staging buffer.

use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use arrayvec::ArrayVec;

use super::CacheChannel;
use super::stage::{Batch, Owner, Staged};
use crate::basics::address::{BLOCK_BYTES_U64, FlashBlock, Key, Place, VolumeId, block_bytes};
use crate::basics::bits::BlockMask;
use crate::basics::planted::Bug;
use crate::basics::status::Outcome;
use crate::basics::task::NEVER;
use crate::device::format::record::{Header, MAX_BLOCKS};
use crate::device::platform::{DeviceError, Platform};
use crate::tables::block_states::BlockState;
use crate::tables::cache::Copies;
use crate::tables::claims::HeldByWriter;
use crate::tables::classes::Class;
use crate::tables::index::Location;
use crate::tables::open_zones::{NoRoom, Reservation};
use crate::tables::parking::Until;
use crate::tables::zone_counts::Count;

/// How long a batch waits for a zone. Writes then go to the disk, and fills are given up.
const ZONE_WAIT_NS: u64 = 5_000_000_000;
/// The pause before checking again on something that another thread is about to finish.
const RETRY_NS: u64 = 5_000;
const PREFETCH_DISTANCE: usize = 4;

impl<P: Platform> CacheChannel<P> {
    pub(super) async fn run_appender(self: Rc<Self>, number: usize) {
        let batch = &self.staging.batches[number];
        loop {
            if let Some(class) = batch.sent.take() {
                self.append_batch(number, class).await;
                if !class.is_dirty() {
                    self.end_runs(&batch.content.borrow().blocks);
                }
                batch.content.borrow_mut().blocks.clear();
                self.staging.free.borrow_mut().push(number as u8);
                self.parking.notify();
            } else if self.closing.get() {
                break;
            } else {
                batch.signal.wait().await;
            }
        }
        self.appenders.update(|appenders| appenders - 1);
        self.parking.notify();
    }

    /// Notes that a batch's fills are no longer staged.
    fn end_runs(&self, fills: &[Staged]) {
        let runs = fills.chunk_by(|a, b| a.key.volume() == b.key.volume());
        for tables in runs.filter_map(|run| self.cache.volume_tables(run[0].key.volume())) {
            tables.staged_runs.fetch_sub(1, SeqCst);
        }
    }

    async fn append_batch(&self, number: usize, class: Class) {
        let batch = &self.staging.batches[number];
        let mut rest = 0..batch.content.borrow().blocks.len();
        while !rest.is_empty() {
            let room = self.reserve(class, rest.len()).await;
            let record = rest.start..room.map_or(rest.end, |room| rest.start + room.blocks as usize - 1);
            rest.start = record.end;
            match room {
                Some(room) => self.append_record(batch, record, class, room).await,
                None => self.abandon(&batch.content.borrow().blocks[record]),
            }
            while !self.shared.pins(number).are_gone() {
                self.sleep_until(self.now_ns() + RETRY_NS).await;
            }
        }
    }

    async fn reserve(&self, class: Class, blocks: usize) -> Option<Reservation> {
        let (cache, status) = (&self.cache, &self.cache.status);
        let mut give_up_ns = None;
        while !cache.is_failed() {
            let pulse = status.pulse();
            match cache.open_zones.reserve(self.shared.number.into(), class, blocks as u32 + 1) {
                Ok(room) => {
                    if room.is_news {
                        status.attention.set(true);
                    }
                    return Some(room);
                }
                Err(NoRoom::Busy) => self.sleep_until(self.now_ns() + RETRY_NS).await,
                Err(NoRoom::NoZone) => {
                    let give_up_ns = *give_up_ns.get_or_insert(self.now_ns() + ZONE_WAIT_NS);
                    if status.conditions.starved.get() || self.now_ns() >= give_up_ns {
                        break;
                    }
                    status.attention.set(true);
                    self.staging.zoneless.update(|batches| batches + 1);
                    self.parking.park(Until::Announced(pulse), give_up_ns).await;
                    self.staging.zoneless.update(|batches| batches - 1);
                }
            }
        }
        None
    }

    async fn append_record(&self, batch: &Batch, record: Range<usize>, class: Class, room: Reservation) {
        let (cache, dirty) = (&self.cache, class.is_dirty());
        let generation = cache.index.generation(room.zone);
        let mut buffer =
            batch.content.borrow_mut().buffer.take().expect("a batch is appended one record at a time");
        Header::encode(
            buffer.get_mut(block_bytes(record.start, 1)),
            cache.salt(room.zone, generation),
            cache.status.sequence.fetch_add(1, SeqCst) + 1,
            dirty,
            batch.content.borrow().blocks[record.clone()].iter().map(|block| (block.key, block.copy)),
        );
        let expected = FlashBlock { zone: room.zone, offset: room.offset };
        let bytes = block_bytes(record.start, 1 + record.len());
        let (buffer, mut landed) = cache
            .placed(self.flash(), room.zone)
            .append(expected, cache.geometry.data_blocks, buffer, bytes)
            .await;
        batch.content.borrow_mut().buffer = Some(buffer);
        if landed.is_ok_and(|header| {
            !Bug::SealByReservation.is_planted() && !cache.open_zones.accept(room, header)
        }) {
            self.shared.flash_counters.errors.add(1);
            landed = Err(DeviceError::Failed);
        }
        if let Ok(header) = landed {
            let first = Place { block: FlashBlock { zone: room.zone, offset: header + 1 }, generation };
            self.publish(&batch.content.borrow().blocks[record.clone()], first, class);
        }
        if cache.open_zones.complete(room, Outcome::of(&landed)) {
            cache.status.attention.set(true);
        }
        if let Err(error) = landed {
            if error == DeviceError::Removed {
                cache.flash_removed();
            }
            // A failed append may still have reached the flash. Once its zone is sealed, a load ignores the
            // record. Until then its writers must keep their claims: otherwise a later write could go to the
            // disk, and a crash could bring this record back over it.
            let mut pulse = cache.status.pulse();
            while dirty
                && cache.sealed[room.zone.index()].load(SeqCst).wrapping_sub(generation).cast_signed() < 0
            {
                self.parking.park(Until::Announced(pulse), NEVER).await;
                pulse = cache.status.pulse();
            }
            self.abandon(&batch.content.borrow().blocks[record]);
        }
    }

    fn abandon(&self, blocks: &[Staged]) {
        for block in blocks {
            match block.owner {
                Owner::Index(slot) => _ = self.cache.index.remove(slot),
                Owner::Writer(completion) => self.completions.end_block(completion, Outcome::Failed),
            }
        }
    }

    fn publish(&self, blocks: &[Staged], first: Place, class: Class) {
        let (cache, dirty) = (&self.cache, class.is_dirty());
        self.shared.flash_counters.payload_bytes.add(blocks.len() as u64 * BLOCK_BYTES_U64);
        let prefetch =
            |at: usize| blocks.get(at).filter(|_| dirty).inspect(|block| cache.index.prefetch(block.key));
        (0..PREFETCH_DISTANCE).for_each(|at| _ = prefetch(at));
        for run in blocks.chunk_by(|a, b| a.key.volume() == b.key.volume()) {
            cache.count(run[0].key.volume(), first, Count::of(run.len(), dirty));
            if dirty {
                cache.note_dirty(run[0].key.volume(), run.iter().map(|block| block.key));
            }
        }
        for (at, block) in blocks.iter().enumerate() {
            cache.describe(first.block.plus(at), block.copy);
        }
        // Dirty blocks get their state first, before the copies that they replace are marked dead. Clean
        // blocks get theirs last, after those that a write cancelled are marked dead. So a commit in between
        // neither loses a block nor records an outdated copy as clean.
        if dirty {
            cache.block_states.mark(first, blocks.len(), BlockState::Dirty);
        }
        let mut dead = ArrayVec::<(VolumeId, Location), MAX_BLOCKS>::new();
        let mut unindexed = BlockMask::NONE;
        for (at, block) in blocks.iter().enumerate() {
            prefetch(at + PREFETCH_DISTANCE);
            let location = Location::Flash { place: first.plus(at), dirty };
            let loser = match block.owner {
                Owner::Index(slot) => (!cache.index.replace(slot, location)).then_some(location),
                Owner::Writer(completion) => self.supersede(block.key, location).inspect(|&old| {
                    self.completions.note_rewrite(completion, Copies::Dirty.include(old));
                }),
            };
            if let Some(loser @ Location::Flash { place, .. }) = loser {
                unindexed |= BlockMask::one(at).only_if(loser == location);
                cache.block_states.prefetch(place.block);
                dead.push((block.key.volume(), loser));
            }
        }
        dead.iter().for_each(|&(volume, location)| cache.kill(volume, location));
        if !dirty {
            cache.block_states.mark(first, blocks.len(), BlockState::Clean);
        }
        for (at, block) in blocks.iter().enumerate() {
            if let Owner::Writer(completion) = block.owner {
                self.completions.end_block(completion, Outcome::succeeded_if(!unindexed.contains(at)));
            }
        }
    }

    /// Points a claimed key at `new`. Returns the copy that must be marked dead: the old one, or `new` itself
    /// if the index has no room.
    #[inline]
    fn supersede(&self, key: Key, new: Location) -> Option<Location> {
        while let Some(old) = self.cache.index.get(key) {
            if self.cache.index.replace(old.slot, new) {
                return Some(old.location);
            }
        }
        let claim = HeldByWriter(|| Some(&self.cache.volume_tables(key.volume())?.claims));
        self.cache.insert(&claim, key, new).is_none().then_some(new)
    }
}
