//! What a load remembers of the dirty blocks' sequence numbers, to tell which of two copies is the newer.
//!
//! A number for each block would take as much memory as the index. So for most windows of a zone it keeps only
//! the lowest and the highest, and reads the window again if those leave the answer open.
//!
//! Invariant: each window starts at a multiple of the windows' length, and so has one place in the table.

use std::ops::Range;

use crate::basics::address::{FlashBlock, ZoneId};
use crate::device::format::frame::{Content, ZoneRecord};
use crate::device::geometry::Geometry;
use crate::device::platform::Device;
use crate::tables::block_states::BlockState;
use crate::tables::summary_reader::{SummaryReader, window_blocks};

/// A part of a sealed zone that one read of its summary lists.
#[derive(Clone, Debug)]
pub(super) struct Window {
    pub zone: ZoneId,
    pub offsets: Range<u32>,
    pub summary_offset: Option<u32>,
}

/// The sequence numbers of a window's dirty blocks.
#[derive(Clone)]
enum Known {
    Within {
        lowest: u64,
        highest: u64,
    },
    /// Each number applies from its offset up to the next. `None` is for blocks that could not be listed.
    Exact(Vec<(u32, Option<u64>)>),
}

pub(super) struct Sequences<'a, D> {
    zones: &'a [ZoneRecord],
    summaries: SummaryReader<'a, D>,
    window_blocks: u32,
    zone_windows: usize,
    known: Vec<Known>,
}

fn exact<D: Device>(summaries: &SummaryReader<'_, D>) -> Known {
    let dirty = summaries.live().filter(|&(_, state, _)| state == BlockState::Dirty);
    let mut runs: Vec<_> =
        dirty.map(|(block, _, listing)| (block.offset, listing.map(|listing| listing.sequence))).collect();
    runs.dedup_by_key(|(_, sequence)| *sequence);
    runs.shrink_to_fit();
    Known::Exact(runs)
}

impl<'a, D: Device> Sequences<'a, D> {
    pub fn new(geometry: &Geometry, zones: &'a [ZoneRecord], summaries: SummaryReader<'a, D>) -> Self {
        let window_blocks = window_blocks(geometry);
        let zone_windows = geometry.data_blocks.div_ceil(window_blocks) as usize;
        let known = vec![Known::Within { lowest: 0, highest: u64::MAX }; zones.len() * zone_windows];
        Self { zones, summaries, window_blocks, zone_windows, known }
    }

    fn position(&self, zone: ZoneId, offset: u32) -> usize {
        zone.index() * self.zone_windows + (offset / self.window_blocks) as usize
    }

    pub fn note_bounds(&mut self, window: &Window, lowest: u64, highest: u64) {
        debug_assert!(lowest <= highest && window.offsets.start.is_multiple_of(self.window_blocks));
        let at = self.position(window.zone, window.offsets.start);
        self.known[at] = Known::Within { lowest, highest };
    }

    /// Keeps every number of a window that `summaries` has just loaded, and that is slow to load again.
    pub fn note_all(&mut self, window: &Window, summaries: &SummaryReader<'_, D>) {
        debug_assert!(window.offsets.start.is_multiple_of(self.window_blocks));
        let at = self.position(window.zone, window.offsets.start);
        self.known[at] = exact(summaries);
    }

    /// Whether the dirty copy in `block` is newer than one of this `sequence` in `other`. Of two with the same
    /// number, the later on the flash counts as newer. `None` if its number can no longer be read.
    pub async fn is_newer(&mut self, block: FlashBlock, sequence: u64, other: FlashBlock) -> Option<bool> {
        debug_assert_ne!(block, other, "a copy is its own rival");
        let at = self.position(block.zone, block.offset);
        if let Known::Within { lowest, highest } = self.known[at] {
            if !(lowest..=highest).contains(&sequence) {
                return Some(lowest > sequence);
            }
            let Content::Sealed { written_blocks, summary_offset } = self.zones[block.zone.index()].content
            else {
                return None;
            };
            let start = block.offset - block.offset % self.window_blocks;
            self.summaries
                .load(block.zone, start..written_blocks.min(start + self.window_blocks), summary_offset)
                .await;
            self.known[at] = exact(&self.summaries);
        }
        let Known::Exact(runs) = &self.known[at] else { return None };
        let (_, theirs) = runs[..runs.partition_point(|&(offset, _)| offset <= block.offset)].last()?;
        Some(((*theirs)?, block) > (sequence, other))
    }
}
