//! The zones that records are appended to, and the lock-free reservation of room in them.
//!
//! The keeper offers empty zones. A stream is a sequence of appends with one open zone at a time: it takes an
//! offered zone when it has none, and closes it when it is full or has failed. The [`Plan`] says which stream
//! a cache channel uses for a class of data, and may change at any time.
//!
//! A reservation only bounds what is sent to a zone. The drive picks each record's place, and a zone may
//! also hold appends that were meant for another zone or were sent twice. So a zone's length is taken
//! from where its records landed.

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;

use crate::basics::address::ZoneId;
use crate::basics::status::{Flag, Outcome};
use crate::basics::sync::{AtomicU32, AtomicU64, SeqCst, write_before_read};
use crate::device::geometry::Geometry;
use crate::tables::classes::{Bounds, Class, Extras, Plan};

/// The most blocks in flight to one zone. A crash can leave a gap that long between records, so it is also
/// the longest gap that a load searches across.
pub(crate) const MAX_HOLE_BLOCKS: u32 = 1024;
/// The most zones on offer at once.
pub(crate) const MAX_OFFERED: usize = 64;

/// A stream's word is one of these four values. Otherwise it has the open zone's number in its high half, and
/// the blocks reserved in that zone in its low half.
const UNUSED: u64 = u64::MAX;
/// The stream wants its first zone, and none was on offer.
const STARTING: u64 = u64::MAX - 1;
/// The stream has filled its zone, and needs another.
const FULL: u64 = u64::MAX - 2;
const OPENING: u64 = u64::MAX - 3;
/// A zone is nearly full when its room is down to `1 / END_DIVISOR` of its size. Writers wait for the next
/// zone, so for dirty data that room is at least one record. Fills can wait in their staging buffers.
const END_DIVISOR: u32 = 32;
const UNSET: u32 = u32::MAX;

/// Room for one record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reservation {
    stream: usize,
    pub zone: ZoneId,
    /// Where the record goes on an ordinary device. A zoned one decides for itself.
    pub offset: u32,
    /// The header and at least one cached block.
    pub blocks: u32,
    /// Whether this reservation opened the zone, made it nearly full, or found none for a further stripe. The
    /// caller then wakes the keeper.
    pub is_news: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoRoom {
    /// Try again shortly: another channel is opening a zone, or too many blocks are in flight to this one.
    Busy,
    /// The keeper must offer a zone.
    NoZone,
}

/// Whether a writer waits if a stream gets no zone, or has another stripe to go to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Must,
    May,
}

struct Progress {
    /// The index of the class that opened the zone.
    class: AtomicU32,
    /// The blocks reserved when it was closed.
    closed_at: AtomicU32,
    completed: AtomicU32,
    /// Where the furthest accepted record ends.
    landed_end: AtomicU32,
}

pub(crate) struct OpenZones {
    streams: Box<[CachePadded<AtomicU64>]>,
    bounds: Bounds,
    stripes: usize,
    plan: AtomicU64,
    data_blocks: u32,
    write_blocks: u32,
    offered: ArrayQueue<ZoneId>,
    /// A zone that only kept data may open, so that moving it out of a zone never waits for an eviction.
    spare: ArrayQueue<ZoneId>,
    progress: Box<[Progress]>,
    ran_dry: Flag,
}

impl OpenZones {
    pub const ZONE_MEMORY_BYTES: u64 = size_of::<Progress>() as u64;

    pub fn new(geometry: &Geometry, temperatures: usize, cores: usize) -> Self {
        let bounds = Bounds::new(geometry, temperatures, cores);
        let unset = || AtomicU32::new(UNSET);
        Self {
            streams: (0..bounds.stream_numbers()).map(|_| CachePadded::new(AtomicU64::new(UNUSED))).collect(),
            bounds,
            stripes: geometry.stripes(),
            plan: AtomicU64::new(bounds.plan(1, Extras::default()).to_bits()),
            data_blocks: geometry.data_blocks,
            write_blocks: geometry.write_blocks as u32,
            offered: ArrayQueue::new(MAX_OFFERED),
            spare: ArrayQueue::new(1),
            progress: geometry
                .zone_ids()
                .map(|_| Progress {
                    class: unset(),
                    closed_at: unset(),
                    completed: unset(),
                    landed_end: unset(),
                })
                .collect(),
            ran_dry: Flag::default(),
        }
    }

    #[inline]
    pub fn plan(&self) -> Plan {
        Plan::from_bits(self.plan.load(SeqCst))
    }

    /// Makes a new plan for `levels` of cost, and closes the streams that it does not use. Returns whether
    /// any of those was open. A channel that still saw the old plan may open one again, so the keeper calls
    /// this repeatedly.
    pub fn replan(&self, levels: usize, extras: Extras) -> bool {
        let plan = self.bounds.plan(levels, extras);
        self.plan.store(plan.to_bits(), SeqCst);
        let is_surplus = |&stream: &usize| !plan.uses(stream) && self.streams[stream].load(SeqCst) < OPENING;
        let surplus: Vec<usize> = (0..self.streams.len()).filter(is_surplus).collect();
        surplus.iter().for_each(|&stream| self.close(stream, None));
        !surplus.is_empty()
    }

    /// Reserves up to `wanted` blocks, and at least two. The caller must [`Self::complete`] them.
    pub fn reserve(&self, core: usize, class: Class, wanted: u32) -> Result<Reservation, NoRoom> {
        let plan = self.plan();
        if self.stripes == 1 {
            return self.reserve_in(plan.stream(core, class), class, wanted, Need::Must);
        }
        // A zone on one die takes one append at a time. A further zone is opened only when all are busy, so a light
        // load keeps few open.
        let (mut least_busy, mut unopened) = (None::<(u32, usize)>, None);
        for stream in (0..self.stripes.min(plan.lanes(class)))
            .map(|stripe| plan.stream(core * self.stripes + stripe, class))
        {
            match self.blocks_in_flight(stream) {
                Some(0) => return self.reserve_in(stream, class, wanted, Need::Must),
                Some(blocks) => least_busy = least_busy.into_iter().chain([(blocks, stream)]).min(),
                None => unopened = unopened.or(Some(stream)),
            }
        }
        let need = if least_busy.is_some() { Need::May } else { Need::Must };
        let opened =
            unopened.map_or(Err(NoRoom::Busy), |stream| self.reserve_in(stream, class, wanted, need));
        match (opened, least_busy) {
            (Err(why), Some((_, stream))) => {
                let room = self.reserve_in(stream, class, wanted, Need::Must)?;
                Ok(Reservation { is_news: room.is_news || why == NoRoom::NoZone, ..room })
            }
            _ => opened,
        }
    }

    /// `None` if the stream has no open zone.
    fn blocks_in_flight(&self, stream: usize) -> Option<u32> {
        let word = Some(self.streams[stream].load(SeqCst)).filter(|&word| word < OPENING)?;
        Some((word as u32).saturating_sub(self.completed_blocks(ZoneId((word >> 32) as u32))))
    }

    fn reserve_in(
        &self,
        stream: usize,
        class: Class,
        wanted: u32,
        need: Need,
    ) -> Result<Reservation, NoRoom> {
        let mut opened = false;
        loop {
            let word = match self.streams[stream].load(SeqCst) {
                OPENING => return Err(NoRoom::Busy),
                word @ (UNUSED | STARTING | FULL) => {
                    opened |= self.open(stream, word, class, need)?;
                    continue;
                }
                word => word,
            };
            let (zone, offset) = (ZoneId((word >> 32) as u32), word as u32);
            let progress = &self.progress[zone.index()];
            let blocks = wanted.min(self.data_blocks - offset);
            let end = offset + blocks;
            if end.saturating_sub(progress.completed.load(SeqCst)) > MAX_HOLE_BLOCKS {
                return Err(NoRoom::Busy);
            }
            let full = self.data_blocks - end < 2;
            let next = if full { FULL } else { word + u64::from(blocks) };
            if self.streams[stream].compare_exchange(word, next, SeqCst, SeqCst).is_ok() {
                if full {
                    progress.closed_at.store(end, SeqCst);
                }
                let is_news = opened || (offset + 1..=end).contains(&self.near_end(stream));
                return Ok(Reservation { stream, zone, offset, blocks, is_news });
            }
        }
    }

    /// Once the stream has reserved this much, it will soon need another zone.
    #[inline]
    fn near_end(&self, stream: usize) -> u32 {
        let least_blocks = if Class::of_stream(stream).is_dirty() { self.write_blocks } else { 1 };
        self.data_blocks.saturating_sub((self.data_blocks / END_DIVISOR).max(least_blocks))
    }

    /// Gives the stream an offered zone. Returns false if another channel changed the stream's word first.
    fn open(&self, stream: usize, word: u64, class: Class, need: Need) -> Result<bool, NoRoom> {
        if self.streams[stream].compare_exchange(word, OPENING, SeqCst, SeqCst).is_err() {
            return Ok(false);
        }
        let spare = if class == Class::Kept { self.spare.pop() } else { None };
        let Some(zone) = spare.or_else(|| self.offered.pop()) else {
            self.streams[stream].store(word.min(STARTING), SeqCst);
            if word == FULL && class.is_dirty() && need == Need::Must {
                self.note_ran_dry();
            }
            return Err(NoRoom::NoZone);
        };
        self.progress[zone.index()].class.store(class.index() as u32, SeqCst);
        self.streams[stream].store(u64::from(zone.0) << 32, SeqCst);
        Ok(true)
    }

    /// Records the offset at which a record landed. Returns false if it lies so far past the zone's other
    /// records that a load would not find it; the append then counts as failed.
    pub fn accept(&self, reservation: Reservation, offset: u32) -> bool {
        let landed_end = &self.progress[reservation.zone.index()].landed_end;
        let is_findable = offset <= landed_end.load(SeqCst) + MAX_HOLE_BLOCKS;
        if is_findable {
            landed_end.fetch_max(offset + reservation.blocks, SeqCst);
        }
        is_findable
    }

    /// Ends an append. Closes its zone after a failure, or if records have landed past the reserved end,
    /// since the zone then has less room than the reservations assume. Returns whether the zone can be
    /// sealed.
    pub fn complete(&self, reservation: Reservation, outcome: Outcome) -> bool {
        let landed_end = self.progress[reservation.zone.index()].landed_end.load(SeqCst);
        if outcome == Outcome::Failed || landed_end > self.streams[reservation.stream].load(SeqCst) as u32 {
            self.close(reservation.stream, Some(reservation.zone));
        }
        self.progress[reservation.zone.index()].completed.fetch_add(reservation.blocks, SeqCst);
        write_before_read();
        self.drained(reservation.zone).is_some()
    }

    fn close(&self, stream: usize, only: Option<ZoneId>) {
        let open = |word: u64| word < OPENING && only.is_none_or(|zone| word >> 32 == u64::from(zone.0));
        if let Ok(word) =
            self.streams[stream].fetch_update(SeqCst, SeqCst, |word| open(word).then_some(UNUSED))
        {
            self.progress[(word >> 32) as usize].closed_at.store(word as u32, SeqCst);
        }
    }

    pub fn close_all(&self) {
        (0..self.streams.len()).for_each(|stream| self.close(stream, None));
    }

    /// Offers an empty zone to the streams. Returns false if enough are on offer.
    pub fn offer(&self, zone: ZoneId) -> bool {
        self.reset_progress(zone);
        self.offered.push(zone).is_ok()
    }

    /// The same, for kept data alone.
    pub fn offer_spare(&self, zone: ZoneId) -> bool {
        self.reset_progress(zone);
        self.spare.push(zone).is_ok()
    }

    fn reset_progress(&self, zone: ZoneId) {
        let progress = &self.progress[zone.index()];
        progress.class.store(UNSET, SeqCst);
        progress.closed_at.store(UNSET, SeqCst);
        progress.completed.store(0, SeqCst);
        progress.landed_end.store(0, SeqCst);
    }

    pub fn has_spare(&self) -> bool {
        !self.spare.is_empty()
    }

    /// The blocks of kept data that can be appended before a zone has been evicted.
    pub fn room_for_kept_data(&self) -> u32 {
        let stream = self.plan().stream(0, Class::Kept);
        let word = self.streams[stream].load(SeqCst);
        // Other classes would use up the room in a stream that they share.
        let is_open = word < OPENING && Class::of_stream(stream) == Class::Kept;
        let left = if is_open { self.data_blocks - word as u32 } else { 0 };
        left + self.data_blocks * u32::from(self.has_spare())
    }

    /// Offers the spare to every stream, if there is room for it. Only the keeper's thread may call this.
    pub fn release_spare(&self) {
        if !self.offered.is_full() {
            self.spare.pop().map(|zone| self.offer(zone));
        }
    }

    pub fn take_back(&self) -> Option<ZoneId> {
        self.offered.pop().or_else(|| self.spare.pop())
    }

    pub fn offered(&self) -> usize {
        self.offered.len()
    }

    /// The streams that need a zone now, or will soon.
    pub fn needy_streams(&self) -> usize {
        let plan = self.plan();
        let is_needy = |&stream: &usize| match self.streams[stream].load(SeqCst) {
            UNUSED | OPENING => false,
            _ if Class::of_stream(stream) == Class::Kept => false,
            word => (word > OPENING || word as u32 >= self.near_end(stream)) && plan.uses(stream),
        };
        (0..self.streams.len()).filter(is_needy).count()
    }

    /// Records that a write had to wait, or a fill was dropped, because no zone was on offer.
    pub fn note_ran_dry(&self) {
        self.ran_dry.set(true);
    }

    /// Whether [`Self::note_ran_dry`] was called since the last time.
    pub fn take_ran_dry(&self) -> bool {
        self.ran_dry.take()
    }

    /// The class that opened an offered zone, once one has.
    pub fn class(&self, zone: ZoneId) -> Option<Class> {
        let index = self.progress[zone.index()].class.load(SeqCst);
        (index != UNSET).then(|| Class::from_index(index as usize))
    }

    pub fn completed_blocks(&self, zone: ZoneId) -> u32 {
        self.progress[zone.index()].completed.load(SeqCst)
    }

    /// The length of an offered zone's records, once it is closed and no append is in flight.
    pub fn drained(&self, zone: ZoneId) -> Option<u32> {
        let progress = &self.progress[zone.index()];
        let closed_at = progress.closed_at.load(SeqCst);
        (closed_at == self.completed_blocks(zone)).then(|| closed_at.max(progress.landed_end.load(SeqCst)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(not(loom))]
    #[test]
    fn sixteen_cores_stay_within_fourteen_active_zones() {
        let zones = OpenZones::new(&Geometry::for_test(904, 2048 << 20, 1077 << 20), 3, 16);
        (0..40).for_each(|zone| assert!(zones.offer(ZoneId(zone))));
        let mut class_of_zone = std::collections::HashMap::new();
        for (core, class) in
            (0..16).flat_map(|core| [0, 2, 3, 4].map(|index| (core, Class::from_index(index))))
        {
            let zone = zones.reserve(core, class, 8).unwrap().zone;
            assert_eq!(*class_of_zone.entry(zone).or_insert(class), class);
        }
        assert_eq!(class_of_zone.len(), 8);
    }

    #[cfg(not(loom))]
    #[test]
    fn a_stream_asks_for_its_next_zone_ahead_of_need() {
        let zones = OpenZones::new(&Geometry::for_test(64, 1 << 20, 1 << 20), 1, 1);
        let reserve = |blocks| zones.reserve(0, Class::Dirty, blocks).map(|room| room.is_news);
        assert_eq!((reserve(64), reserve(64)), (Err(NoRoom::NoZone), Err(NoRoom::NoZone)));
        assert_eq!((zones.needy_streams(), zones.take_ran_dry()), (1, false));
        zones.offer(ZoneId(3));
        let steps = [64; 4].map(|blocks| (reserve(blocks).unwrap(), zones.needy_streams()));
        assert_eq!(steps, [(true, 0), (false, 0), (true, 1), (false, 1)]);
        assert_eq!((reserve(64), zones.take_ran_dry()), (Err(NoRoom::NoZone), true));
    }

    #[cfg(not(loom))]
    #[test]
    fn fills_ask_for_a_small_zone_only_near_its_end() {
        for (zone_kib, records) in [(1024, &[64, 64, 64, 55, 2][..]), (64, &[12, 2])] {
            let zones = OpenZones::new(&Geometry::for_test(64, zone_kib << 10, zone_kib << 10), 1, 1);
            zones.offer(ZoneId(3));
            for (number, &blocks) in (1..).zip(records) {
                let is_news = zones.reserve(0, Class::COLD, blocks).unwrap().is_news;
                let is_last = number == records.len();
                assert_eq!((is_news, zones.needy_streams()), (number == 1 || is_last, is_last.into()));
            }
        }
    }

    #[cfg(not(loom))]
    #[test]
    fn a_channel_opens_a_further_small_zone_only_while_the_others_are_busy() {
        let geometry = Geometry { active_limit: Some(384), ..Geometry::for_test(40_704, 96 << 20, 96 << 20) };
        let zones = OpenZones::new(&geometry, 3, 1);
        (0..3).for_each(|zone| assert!(zones.offer(ZoneId(zone))));
        let reserve = |blocks| zones.reserve(0, Class::Dirty, blocks).unwrap();
        let first = reserve(8);
        zones.complete(first, Outcome::Succeeded);
        let rooms = [64, 8, 64, 64].map(reserve);
        assert_eq!(
            rooms.map(|room| (room.zone.0, room.is_news)),
            [(0, false), (1, true), (2, true), (1, true)]
        );
        assert_eq!(zones.needy_streams(), 1);
    }

    #[cfg(not(loom))]
    #[test]
    fn stripes_run_dry_only_when_the_last_of_them_is_full() {
        let geometry = Geometry { active_limit: Some(384), ..Geometry::for_test(2000, 64 << 10, 64 << 10) };
        let zones = OpenZones::new(&geometry, 3, 1);
        (0..2).for_each(|zone| assert!(zones.offer(ZoneId(zone))));
        let reserve = |blocks| (zones.reserve(0, Class::Dirty, blocks).is_ok(), zones.take_ran_dry());
        let expected = [(true, false), (true, false), (true, false), (true, false), (false, true)];
        assert_eq!([2, 15, 2, 15, 2].map(reserve), expected);
    }

    #[cfg(not(loom))]
    #[test]
    fn a_zone_is_as_long_as_its_records_lie() {
        let zones = OpenZones::new(&Geometry::for_test(64, 16 << 20, 16 << 20), 1, 1);
        zones.offer(ZoneId(0));
        let [near, far] = [8; 2].map(|blocks| zones.reserve(0, Class::Dirty, blocks).unwrap());
        assert!(zones.accept(near, 64) && !zones.complete(near, Outcome::Succeeded));
        assert_eq!(zones.reserve(0, Class::Dirty, 8).err(), Some(NoRoom::NoZone));
        assert!(!zones.accept(far, 72 + MAX_HOLE_BLOCKS + 1) && zones.complete(far, Outcome::Failed));
        assert_eq!(zones.drained(ZoneId(0)), Some(72));
    }

    #[cfg(loom)]
    #[test]
    fn loom_shared_reservations_never_overlap_and_the_zone_drains() {
        use loom::sync::Arc;
        let geometry = Geometry::for_test(16, 64 << 10, 64 << 10);
        loom::model(move || {
            let zones = Arc::new(OpenZones::new(&geometry, 1, 2));
            zones.offer(ZoneId(5));
            assert!(!zones.complete(zones.reserve(0, Class::Dirty, 2).unwrap(), Outcome::Succeeded));
            let append = |zones: &OpenZones, core| {
                let room = zones.reserve(core, Class::Dirty, 8).unwrap();
                (room.offset, room.blocks, zones.complete(room, Outcome::Succeeded))
            };
            let theirs = Arc::clone(&zones);
            let other = loom::thread::spawn(move || append(&theirs, 1));
            let mut both = [append(&zones, 0), other.join().unwrap()];
            both.sort_unstable();
            assert_eq!(both.map(|(offset, blocks, _)| (offset, blocks)), [(2, 8), (10, 5)]);
            assert!(both[0].2 || both[1].2, "nobody told the keeper");
            assert_eq!(zones.drained(ZoneId(5)), Some(15));
        });
    }
}
