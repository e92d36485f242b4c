//! Puts the live blocks of every zone into the index.
//!
//! A sealed zone is listed from its summary. A zone that was growing is searched for records first.

use super::copies::{Crowded, Survivors};
use super::reader::Reader;
use super::search::search;
use super::{Findings, Loaded, Stopped};
use crate::basics::address::{FlashBlock, Place};
use crate::basics::memory::Buffer;
use crate::basics::planted::Bug;
use crate::basics::sync::SeqCst;
use crate::basics::task::yield_now;
use crate::device::format::frame::Content;
use crate::device::platform::{Device, ZoneCondition};
use crate::tables::block_states::BlockState;
use crate::tables::cache::Cache;
use crate::tables::summary_reader::SummaryReader;

const PREFETCH_DISTANCE: usize = 16;

pub(super) async fn index_all<D: Device>(
    loaded: &mut Loaded,
    device: &D,
    [for_summaries, for_reader]: [Buffer; 2],
    salvage: bool,
) -> Result<(), Stopped> {
    let Loaded { cache, conditions, zones, volumes, findings, interrupted, had_dirty, newly_sealed, .. } =
        loaded;
    let flash = cache.flash(device, &cache.keeper_counters);
    let (mut summaries, mut reader) =
        (SummaryReader::new(cache, flash, for_summaries), Reader::new(flash, for_reader));
    let mut survivors = Survivors::new(cache, volumes);
    let tenth = zones.len().div_ceil(10);
    for (zone, record) in cache.geometry.zone_ids().zip(zones.iter_mut()) {
        let condition = conditions[zone.index()];
        if record.content == Content::Growing {
            let written_blocks = search(cache, &mut reader, zone, condition, salvage, findings).await?;
            record.content = Content::Sealed { written_blocks, summary_offset: None };
            interrupted.push(zone);
        }
        let mut held = Held::default();
        if let Content::Sealed { written_blocks, .. } = record.content
            && let end = cache.block_states.end_of_states(zone, written_blocks..cache.geometry.data_blocks)
            && end > written_blocks
            && !Bug::SealByReservation.is_planted()
        {
            // Format version 1 sealed a zone at its reserved length, and its loads ignored any records beyond
            // that. If the zone was sealed after the last load, those records are recovered. Otherwise hosts
            // may have rewritten their blocks since a load ignored them, so they count as lost.
            if newly_sealed.contains(&zone) {
                record.content = Content::Sealed { written_blocks: end, summary_offset: None };
            } else {
                (written_blocks..end).for_each(|offset| held.lose(cache, FlashBlock { zone, offset }));
            }
        }
        if let Content::Sealed { written_blocks, summary_offset } = record.content {
            let gone = matches!(condition, ZoneCondition::Empty | ZoneCondition::Offline);
            for window in summaries.windows(written_blocks) {
                if gone {
                    window.for_each(|offset| held.lose(cache, FlashBlock { zone, offset }));
                    continue;
                }
                if let Some(offset) = summaries.load(zone, window, summary_offset).await {
                    findings.note(format!("{}: the zone's summary is damaged", FlashBlock { zone, offset }));
                }
                index_window(cache, &summaries, &mut survivors, &mut held)?;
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
    cache.status.sequence.store(survivors.highest_sequence, SeqCst);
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
        let state = cache.block_states.state(block);
        if state.is_live() {
            self.lost[usize::from(state == BlockState::Dirty)].get_or_insert((block, 0)).1 += 1;
            cache.block_states.mark(
                Place { block, generation: cache.index.generation(block.zone) },
                1,
                BlockState::Dead,
            );
        }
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

fn index_window<D: Device>(
    cache: &Cache,
    summaries: &SummaryReader<'_, D>,
    survivors: &mut Survivors<'_>,
    held: &mut Held,
) -> Result<(), Crowded> {
    let mut ahead = summaries.live().skip(PREFETCH_DISTANCE).filter_map(|(_, _, listing)| listing);
    for (block, state, listing) in summaries.live() {
        ahead.next().into_iter().for_each(|listing| cache.index.prefetch(listing.key));
        let (place, dirty) =
            (Place { block, generation: cache.index.generation(block.zone) }, state == BlockState::Dirty);
        held.had_dirty |= dirty;
        match listing {
            Some(listing) => survivors.add(place, listing, dirty)?,
            None => held.lose(cache, block),
        }
    }
    Ok(())
}
