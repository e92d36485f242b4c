//! Finds out from the flash which keys a zone holds: memory keeps no map in that direction.
//!
//! The keys are in the zone's summary, and also in the headers of its records. A header is found through the
//! block states: it is the nearest block before a record's data whose state is `Unknown`.

use std::ops::Range;

use arrayvec::ArrayVec;

use crate::basics::address::{BLOCK_BYTES, FlashBlock, Key, Place, VolumeId, ZoneId, block_bytes};
use crate::basics::memory::Buffer;
use crate::device::flash::Flash;
use crate::device::format::record::{self, Header, Listing};
use crate::device::format::summary::{self, SLOTS_PER_BLOCK};
use crate::device::geometry::Geometry;
use crate::device::platform::Device;
use crate::device::retries::Retries;
use crate::tables::block_states::BlockState;
use crate::tables::cache::Cache;

const BUFFER_BLOCKS: usize = 8;
/// The least buffer that a [`SummaryReader`] takes.
pub(crate) const SUMMARY_READER_BYTES: usize = BUFFER_BLOCKS * BLOCK_BYTES;

/// The most blocks of a zone that a [`SummaryReader`] lists at once.
pub(crate) fn window_blocks(geometry: &Geometry) -> u32 {
    (BUFFER_BLOCKS.min(geometry.write_blocks) * SLOTS_PER_BLOCK) as u32
}

/// Splits a zone's first `blocks` blocks into windows. No block of the summary spans two windows.
pub(crate) fn windows(geometry: &Geometry, blocks: u32) -> impl Iterator<Item = Range<u32>> + use<> {
    let step = window_blocks(geometry);
    (0..blocks).step_by(step as usize).map(move |start| start..blocks.min(start + step))
}

/// The first block and the bytes of a window's part of the summary.
pub(crate) fn locate_summary(zone: ZoneId, window: &Range<u32>, summary_offset: u32) -> (FlashBlock, usize) {
    let first = FlashBlock { zone, offset: summary_offset + window.start / SLOTS_PER_BLOCK as u32 };
    (first, summary::blocks_for(window.len() as u32) as usize * BLOCK_BYTES)
}

/// Lists a zone one window at a time.
pub(crate) struct SummaryReader<'a, D> {
    cache: &'a Cache,
    flash: Flash<'a, D>,
    buffer: Buffer,
    first: FlashBlock,
    listings: Vec<Option<Listing>>,
}

impl<'a, D: Device> SummaryReader<'a, D> {
    pub fn new(cache: &'a Cache, flash: Flash<'a, D>, buffer: Buffer) -> Self {
        Self { cache, flash, buffer, first: FlashBlock { zone: ZoneId(0), offset: 0 }, listings: Vec::new() }
    }

    /// The [`windows`] of a zone's first `blocks` blocks.
    pub fn windows(&self, blocks: u32) -> impl Iterator<Item = Range<u32>> + use<D> {
        windows(&self.cache.geometry, blocks)
    }

    /// The blocks of the window that are alive, each with its listing if that could be read.
    pub fn live(&self) -> impl Iterator<Item = (FlashBlock, BlockState, Option<Listing>)> {
        let states = self.cache.block_states.states_from(self.first);
        let live = self.listings.iter().zip(states).enumerate().filter(|(_, (_, state))| state.is_live());
        live.map(|(at, (listing, state))| (self.first.plus(at), state, *listing))
    }

    /// One volume's clean copies in the window, whose zone is in this generation.
    pub fn clean_copies(&self, volume: VolumeId, generation: u32) -> impl Iterator<Item = (Key, Place)> {
        let clean = self.live().filter(|&(_, state, _)| state == BlockState::Clean);
        let listed =
            clean.filter_map(move |(block, _, listing)| Some((listing?.key, Place { block, generation })));
        listed.filter(move |(key, _)| key.volume() == volume)
    }

    /// Lists a window from the summary, or from the headers where that fails. Returns the first block
    /// of the summary that was damaged.
    pub async fn load(
        &mut self,
        zone: ZoneId,
        window: Range<u32>,
        summary_offset: Option<u32>,
    ) -> Option<u32> {
        self.first = FlashBlock { zone, offset: window.start };
        self.listings.clear();
        self.listings.resize(window.len(), None);
        self.live().next()?;
        let mut damaged = None;
        if let Some(summary_offset) = summary_offset {
            let (salt, first_number) = (self.salt(), self.first_summary_block());
            let (first, bytes) = locate_summary(zone, &window, summary_offset);
            let (part, result) = self.flash.read(first, self.buffer.take_front(bytes), 0..bytes).await;
            for (at, listings) in self.listings.chunks_mut(SLOTS_PER_BLOCK).enumerate() {
                let block = part.get(block_bytes(at, 1));
                if result.is_err() || !summary::decode(block, salt, first_number + at as u32, listings) {
                    damaged.get_or_insert(first.plus(at).offset);
                }
            }
            drop(part);
            self.buffer.reclaim();
        }
        let mut retries = Retries::default();
        while !self.read_missing_headers(&mut retries).await && retries.go_on() {}
        damaged
    }

    /// Reads the headers of the live blocks that have no listing. Returns false if a read failed.
    async fn read_missing_headers(&mut self, retries: &mut Retries) -> bool {
        let zone = self.first.zone;
        let mut headers: Vec<u32> = Vec::new();
        let mut latest_unknown = None;
        let start = self.first.offset.saturating_sub(record::MAX_BLOCKS as u32);
        let states = self.cache.block_states.states_from(FlashBlock { zone, offset: start });
        for (offset, state) in (start..self.first.plus(self.listings.len()).offset).zip(states) {
            if state == BlockState::Unknown {
                latest_unknown = Some(offset);
            } else if state.is_live() && self.slot(offset).is_some_and(|listing| listing.is_none()) {
                headers.extend(latest_unknown.take());
            }
        }
        let (salt, mut all_read) = (self.salt(), true);
        for offsets in headers.chunks(BUFFER_BLOCKS) {
            let read = |&offset| {
                (
                    offset,
                    self.flash.read(
                        FlashBlock { zone, offset },
                        self.buffer.take_front(BLOCK_BYTES),
                        0..BLOCK_BYTES,
                    ),
                )
            };
            for (offset, read) in offsets.iter().map(read).collect::<ArrayVec<_, BUFFER_BLOCKS>>() {
                let (part, result) = read.await;
                all_read &= result.is_ok();
                let header = result.ok().and_then(|()| Header::decode(part.get(0..BLOCK_BYTES), salt));
                // A damaged header is read again in every pass, so only a read that lists blocks is progress.
                let mut listed = false;
                for (offset, listing) in (offset + 1..).zip(header.into_iter().flat_map(Header::listings)) {
                    if let Some(slot) = self.slot(offset) {
                        listed |= slot.replace(listing).is_none();
                    }
                }
                if listed || result.is_err() {
                    retries.note(&result);
                }
            }
            self.buffer.reclaim();
        }
        all_read
    }

    /// Appends the summary of a zone's first `blocks` blocks. Returns where it starts, if it is whole.
    pub async fn write_summary(&mut self, zone: ZoneId, blocks: u32) -> Option<u32> {
        let mut start = None;
        for window in self.windows(blocks) {
            self.load(zone, window, None).await;
            let (salt, first_number) = (self.salt(), self.first_summary_block());
            let bytes = summary::blocks_for(self.listings.len() as u32) as usize * BLOCK_BYTES;
            let mut part = self.buffer.take_front(bytes);
            for (at, listings) in self.listings.chunks(SLOTS_PER_BLOCK).enumerate() {
                summary::encode(part.get_mut(block_bytes(at, 1)), salt, first_number + at as u32, listings);
            }
            let expected = FlashBlock { zone, offset: blocks + first_number };
            let flash = self.cache.placed(self.flash, zone);
            let (_, landed) = flash.append(expected, self.cache.geometry.zone_blocks, part, 0..bytes).await;
            self.buffer.reclaim();
            let implied_start = landed.ok()?.checked_sub(first_number)?;
            if *start.get_or_insert(implied_start) != implied_start {
                return None;
            }
        }
        start
    }

    fn slot(&mut self, offset: u32) -> Option<&mut Option<Listing>> {
        self.listings.get_mut(offset.checked_sub(self.first.offset)? as usize)
    }

    fn salt(&self) -> crate::device::format::Salt {
        self.cache.salt(self.first.zone, self.cache.index.generation(self.first.zone))
    }

    fn first_summary_block(&self) -> u32 {
        self.first.offset / SLOTS_PER_BLOCK as u32
    }
}
