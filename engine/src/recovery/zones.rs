//! Puts the live blocks of every zone into the index.
//!
//! A sealed zone is listed from its summary. A zone that was growing is searched for records first,
//! because a write is acknowledged before the journal hears of it, and may follow a hole.

use std::collections::BTreeSet;

use arrayvec::ArrayVec;

use super::copies::Copies;
use super::reader::{Reader, readable_blocks};
use super::{Findings, Loaded};
use crate::address::{FlashBlock, Place, ZoneId};
use crate::cache::Cache;
use crate::cpu::crc32c;
use crate::error::OpenError;
use crate::format::frame::Content;
use crate::format::record::{Header, MAX_BLOCKS};
use crate::ledger::BlockState;
use crate::lister::Lister;
use crate::memory::Buffer;
use crate::open_zones::MAX_HOLE_BLOCKS;
use crate::platform::{Device, DeviceError, ZoneCondition};
use crate::sync::SeqCst;
use crate::wait::yield_now;

const PREFETCH_DISTANCE: usize = 16;

pub(super) async fn index_all<D: Device>(
    loaded: &mut Loaded,
    device: &D,
    [for_lister, for_reader]: [Buffer; 2],
    salvage: bool,
) -> Result<(), OpenError> {
    let Loaded { cache, conditions, zones, volumes, findings, interrupted, had_dirty, .. } = loaded;
    let flash = cache.flash(device, &cache.keeper_counters);
    let (mut lister, mut reader) = (Lister::new(cache, flash, for_lister), Reader::new(flash, for_reader));
    let mut copies = Copies::new(cache, volumes);
    let tenth = zones.len().div_ceil(10);
    for (zone, record) in cache.geometry.zone_ids().zip(zones.iter_mut()) {
        let condition = conditions[zone.index()];
        if record.content == Content::Growing {
            let written_blocks = search(cache, &mut reader, zone, condition, salvage).await?;
            record.content = Content::Sealed { written_blocks, summary_offset: None };
            interrupted.push(zone);
        }
        if let Content::Sealed { written_blocks, summary_offset } = record.content {
            let gone = matches!(condition, ZoneCondition::Empty | ZoneCondition::Offline);
            let mut held = Held::default();
            for window in lister.windows(written_blocks) {
                if gone {
                    window.for_each(|offset| held.lose(cache, FlashBlock { zone, offset }));
                    continue;
                }
                if let Some(offset) = lister.load(zone, window, summary_offset).await {
                    findings.note(format!("{}: the zone's summary is damaged", FlashBlock { zone, offset }));
                }
                index_window(cache, &lister, &mut copies, &mut held);
                yield_now().await;
            }
            if held.had_dirty {
                had_dirty.push(zone);
            }
            if gone || written_blocks == 0 {
                record.content = Content::Nothing;
            }
            held.report(findings);
        }
        if (zone.index() + 1).is_multiple_of(tenth) {
            log::info!("loading the cache: {} of {} zones", zone.0 + 1, cache.geometry.zones);
        }
    }
    interrupted.retain(|zone| zones[zone.index()].content != Content::Nothing);
    cache.status.sequence.store(copies.highest_sequence, SeqCst);
    Ok(())
}

/// What one zone turned out to hold.
#[derive(Default)]
struct Held {
    had_dirty: bool,
    /// The first live block whose key is unknown, and how many there are: clean, then dirty.
    lost: [Option<(FlashBlock, u64)>; 2],
}

impl Held {
    fn lose(&mut self, cache: &Cache, block: FlashBlock) {
        let state = cache.ledger.state(block);
        if state.is_live() {
            self.count_lost(block, state == BlockState::Dirty);
            cache.ledger.mark(
                Place { block, generation: cache.index.generation(block.zone) },
                1,
                BlockState::Dead,
            );
        }
    }

    fn count_lost(&mut self, block: FlashBlock, dirty: bool) {
        self.lost[usize::from(dirty)].get_or_insert((block, 0)).1 += 1;
    }

    fn report(self, findings: &mut Findings) {
        for (lost, kind) in self.lost.into_iter().zip(["clean", "dirty"]) {
            if let Some((first, blocks)) = lost {
                findings
                    .note(format!("{first}: no header or summary names {blocks} {kind} blocks from here on"));
            }
        }
        if let Some((first, blocks)) = self.lost[1] {
            findings.lost_dirty_blocks += blocks;
            findings.first_lost.get_or_insert(first.to_string());
        }
    }
}

fn index_window<D: Device>(cache: &Cache, lister: &Lister<'_, D>, copies: &mut Copies<'_>, held: &mut Held) {
    let mut ahead = lister.live().skip(PREFETCH_DISTANCE).filter_map(|(_, _, listing)| listing);
    for (block, state, listing) in lister.live() {
        ahead.next().into_iter().for_each(|listing| cache.index.prefetch(listing.key));
        let (place, dirty) =
            (Place { block, generation: cache.index.generation(block.zone) }, state == BlockState::Dirty);
        held.had_dirty |= dirty;
        match listing {
            Some(listing) if copies.add(place, listing, dirty) => {}
            Some(_) => held.count_lost(block, dirty),
            None => held.lose(cache, block),
        }
    }
}

/// Gives a state to every block of every record in a zone that was growing. Of the blocks that the
/// journal does not know, only whole dirty ones live. Returns where the last record ends.
async fn search<D: Device>(
    cache: &Cache,
    reader: &mut Reader<'_, D>,
    zone: ZoneId,
    condition: ZoneCondition,
    salvage: bool,
) -> Result<u32, OpenError> {
    let (generation, data_blocks) = (cache.index.generation(zone), cache.geometry.data_blocks);
    let is_unknown = |block| cache.ledger.state(block) == BlockState::Unknown;
    let mut written =
        (0..data_blocks).rfind(|&offset| !is_unknown(FlashBlock { zone, offset })).map_or(0, |last| last + 1);
    let readable = readable_blocks(condition, data_blocks);
    // A host may have written a copy of a header as data, but the original comes first.
    let mut sequences = BTreeSet::new();
    let (mut at, mut unreadable) = (FlashBlock { zone, offset: 0 }, 0);
    loop {
        let end = readable.min(written + MAX_HOLE_BLOCKS + MAX_BLOCKS as u32);
        if at.offset >= end {
            return Ok(written);
        }
        let block = reader.block(at, end).await;
        unreadable += usize::from(block.is_none());
        if unreadable > MAX_BLOCKS && !salvage {
            let action =
                format!("read {at}, where the latest writes may be (set salvage to true to do without them)");
            return Err(OpenError::Device { action, cause: DeviceError::Failed });
        }
        let header = block
            .filter(|_| is_unknown(at))
            .and_then(|block| Header::decode(block, cache.salt(zone, generation)));
        let header = header.filter(|header| {
            at.plus(header.len()).offset < data_blocks && sequences.insert(header.sequence())
        });
        at.offset += 1;
        let Some(header) = header else { continue };
        let dirty = header.is_dirty();
        for listing in header.listings().collect::<ArrayVec<_, MAX_BLOCKS>>() {
            if is_unknown(at) {
                let lives = dirty
                    && reader
                        .block(at, readable)
                        .await
                        .is_some_and(|block| crc32c(block) == listing.checksum);
                cache.ledger.mark(
                    Place { block: at, generation },
                    1,
                    if lives { BlockState::Dirty } else { BlockState::Dead },
                );
            }
            at.offset += 1;
        }
        written = written.max(at.offset);
    }
}
