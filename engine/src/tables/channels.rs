//! The part of a cache channel that other threads see: its counters, and its staged blocks.
//!
//! Any thread may copy a staged block. The reader pins the buffer and then checks that the index still points
//! there. The owner takes the block out of the index, and reuses the buffer only when it has no pins.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{self, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;

use crate::basics::address::{BLOCK_BYTES, MAX_CHANNELS, ZoneId, block_bytes};
use crate::basics::counters::{Counter, FlashCounters};
use crate::basics::memory::{Buffer, Window};
use crate::basics::sync::{AtomicU32, Release, SeqCst};
use crate::device::error::ChannelError;
use crate::device::geometry::Geometry;
use crate::tables::index::{Index, Slot, StagedAt};

/// The staging buffers of a channel. It has one for each stripe, if that is more.
const LEAST_BATCHES: usize = 12;

/// Counts the readers of a staging buffer.
#[derive(Default)]
pub(crate) struct Pins(AtomicU32);

impl Pins {
    /// Runs `read` if the index still has `slot`, and keeps the owner from reusing the buffer meanwhile.
    pub fn read(&self, index: &Index, slot: Slot, read: impl FnOnce()) -> bool {
        self.0.fetch_add(1, SeqCst);
        let staged = index.holds(slot);
        if staged {
            read();
        }
        self.0.fetch_sub(1, Release);
        staged
    }

    /// Whether the owner may overwrite the blocks that the index no longer shows.
    pub fn are_gone(&self) -> bool {
        crate::basics::sync::write_before_read();
        self.0.load(SeqCst) == 0
    }
}

pub(crate) struct ChannelShared {
    pub number: u8,
    pub flash_counters: FlashCounters,
    /// Blocks that were staged as dirty. Together with `missed_blocks`, this is the clock of the eviction
    /// policies.
    pub dirtied_blocks: Counter,
    /// Blocks that were passed to the placement as misses.
    pub missed_blocks: Counter,
    zone_hits: Box<[atomic::AtomicU32]>,
    stages: Box<[(Window, CachePadded<Pins>)]>,
    /// Holds the staging buffers, in order, while no cache channel has this number.
    pub idle_buffers: ArrayQueue<Buffer>,
}

impl ChannelShared {
    fn new(number: u8, geometry: &Geometry, allocate: impl Fn(usize) -> Option<Buffer>) -> Option<Self> {
        let batches = geometry.stripes().max(LEAST_BATCHES);
        let idle_buffers = ArrayQueue::new(batches);
        let stage = |_| {
            let buffer = allocate(geometry.write_blocks * BLOCK_BYTES)?;
            let window = buffer.window();
            idle_buffers.push(buffer).ok().map(|()| (window, CachePadded::default()))
        };
        Some(Self {
            number,
            flash_counters: FlashCounters::default(),
            dirtied_blocks: Counter::default(),
            missed_blocks: Counter::default(),
            zone_hits: geometry.zone_ids().map(|_| atomic::AtomicU32::new(0)).collect(),
            stages: (0..batches).map(stage).collect::<Option<_>>()?,
            idle_buffers,
        })
    }

    #[inline]
    pub fn count_hits(&self, zone: ZoneId, blocks: u32) {
        self.zone_hits[zone.index()].store(self.hits(zone).wrapping_add(blocks), Relaxed);
    }

    #[inline]
    fn hits(&self, zone: ZoneId) -> u32 {
        self.zone_hits[zone.index()].load(Relaxed)
    }

    pub fn batches(&self) -> usize {
        self.stages.len()
    }

    pub fn pins(&self, batch: usize) -> &Pins {
        &self.stages[batch].1
    }
}

#[derive(Default)]
struct Seat {
    taken: atomic::AtomicBool,
    /// Made by the first channel that takes this number, and kept for the next.
    shared: OnceLock<Arc<ChannelShared>>,
}

/// The shared parts of all cache channels of a cache, by channel number.
pub(crate) struct Channels {
    seats: Box<[Seat]>,
    /// No seat from here on was ever taken.
    end: AtomicUsize,
}

impl Channels {
    pub fn new() -> Self {
        Self { seats: (0..MAX_CHANNELS).map(|_| Seat::default()).collect(), end: AtomicUsize::new(0) }
    }

    pub fn iter(&self) -> impl Iterator<Item = &ChannelShared> {
        self.seats[..self.end.load(SeqCst)].iter().filter_map(|seat| seat.shared.get().map(Arc::as_ref))
    }

    /// The blocks that all channels have read from the zone, modulo 2^32.
    pub fn zone_hits(&self, zone: ZoneId) -> u32 {
        self.iter().fold(0, |hits, core| hits.wrapping_add(core.hits(zone)))
    }

    pub fn join(
        &self,
        geometry: &Geometry,
        allocate: impl Fn(usize) -> Option<Buffer>,
    ) -> Result<Arc<ChannelShared>, ChannelError> {
        let number =
            self.seats.iter().position(|seat| !seat.taken.swap(true, SeqCst)).ok_or(ChannelError::TooMany)?;
        let seat = &self.seats[number];
        if let Some(shared) = seat.shared.get() {
            return Ok(Arc::clone(shared));
        }
        let Some(shared) = ChannelShared::new(number as u8, geometry, allocate) else {
            seat.taken.store(false, SeqCst);
            return Err(ChannelError::Buffers);
        };
        self.end.fetch_max(number + 1, SeqCst);
        Ok(Arc::clone(seat.shared.get_or_init(|| Arc::new(shared))))
    }

    pub fn leave(&self, shared: &ChannelShared) {
        self.seats[usize::from(shared.number)].taken.store(false, SeqCst);
    }

    /// Calls `copy` with the staged block that the index word `slot` points to. Returns false, without the
    /// call, if the word has changed.
    pub fn read_staged(&self, index: &Index, slot: Slot, at: StagedAt, copy: impl FnOnce(&[u8])) -> bool {
        let Some(owner) = self.seats[usize::from(at.channel)].shared.get() else { return false };
        let (window, pins) = &owner.stages[usize::from(at.batch)];
        // SAFETY: the owner wrote the block before it indexed it. It writes there again only after the word
        // has changed and `Pins::are_gone` is true. `Pins::read` runs this only if the word was unchanged
        // after it took a pin, and holds the pin meanwhile.
        pins.read(index, slot, || copy(unsafe { window.get(block_bytes(1 + usize::from(at.slot), 1)) }))
    }
}
