//! Puts the live blocks of every zone into the index.
//!
//! A sealed zone is listed from its summary. A zone that was growing is searched for records first.
//!
//! Invariants:
//! - No zone is listed before every growing zone has been searched.
//! - Each window with a live block is listed once: from its summary, or the slow way.
//! - A live block whose key cannot be found is marked dead and reported.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::bulk::{Bulk, Round};
use super::copies::{Candidate, Crowded, Survivors, Trust};
use super::reader::Reader;
use super::search::search;
use super::sequences::{Sequences, Window};
use super::{Findings, Loaded, OpenRequest, Stopped, transfer_buffer};
use crate::basics::address::{FlashBlock, Place, ZoneId};
use crate::basics::planted::Bug;
use crate::basics::sync::SeqCst;
use crate::basics::task::yield_now;
use crate::device::error::OpenError;
use crate::device::format::COUNT_LIMIT;
use crate::device::format::frame::Content;
use crate::device::platform::{Device, Platform, ZoneCondition};
use crate::tables::block_states::BlockState;
use crate::tables::cache::Cache;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader, windows};

/// How many growing zones are searched at once, and how many windows are listed from their headers at once.
const AT_ONCE: usize = 16;
const ADDED_AT_ONCE: usize = 1024;
const PREFETCH_DISTANCE: usize = 16;

pub(super) async fn index_all<P: Platform>(
    loaded: &mut Loaded,
    platform: &P,
    device: &P::Device,
    request: &OpenRequest,
) -> Result<(), Stopped> {
    search_growing(loaded, platform, device, request.salvage).await?;
    let held = settle_lengths(loaded);
    let Loaded { cache, zones, volumes, findings, interrupted, had_dirty, .. } = loaded;
    for (&id, volume) in &*volumes {
        cache.make_volume_tables(id).map_dirty_regions(&cache.geometry, volume.record.size_bytes);
    }
    let (flash, trust) = (cache.flash(device, &cache.keeper_counters), Trust::new(volumes));
    let reader = || -> Result<_, OpenError> {
        Ok(SummaryReader::new(
            cache,
            flash,
            platform.allocate(SUMMARY_READER_BYTES).ok_or(OpenError::Buffers)?,
        ))
    };
    let mut bulk = Bulk::new(cache, trust.clone(), platform, request.cores)?;
    let mut indexer = Indexer {
        highest_sequence: trust.highest_sequence(),
        readers: (0..AT_ONCE).map(|_| reader()).collect::<Result<_, _>>()?,
        held,
        survivors: Survivors {
            cache,
            trust,
            sequences: Sequences::new(&cache.geometry, zones, reader()?),
            findings,
        },
    };
    let tenth = zones.len().div_ceil(10);
    let mut windows = cache.geometry.zone_ids().zip(&*zones).flat_map(|(zone, record)| {
        if (zone.index() + 1).is_multiple_of(tenth) {
            log::info!("loading the cache: {} of {} zones", zone.0 + 1, cache.geometry.zones);
        }
        live_windows(cache, zone, record.content)
    });
    while let Some(round) = bulk.round(flash, &mut windows).await {
        indexer.finish_round(round).await?;
    }
    let Indexer { held, highest_sequence, .. } = indexer;
    if highest_sequence >= COUNT_LIMIT {
        return Err(
            OpenError::Damaged(format!("it has the impossible sequence number {highest_sequence}")).into()
        );
    }
    for (zone, held) in held {
        had_dirty.extend(held.had_dirty.then_some(zone));
        held.report(findings);
    }
    interrupted.retain(|zone| zones[zone.index()].content != Content::Nothing);
    cache.status.sequence.store(highest_sequence, SeqCst);
    Ok(())
}

/// Gives the blocks of the zones that were growing their states. Those zones then count as sealed.
async fn search_growing<P: Platform>(
    loaded: &mut Loaded,
    platform: &P,
    device: &P::Device,
    salvage: bool,
) -> Result<(), OpenError> {
    let Loaded { cache, conditions, zones, findings, interrupted, .. } = loaded;
    interrupted
        .extend(cache.geometry.zone_ids().filter(|zone| zones[zone.index()].content == Content::Growing));
    let search_one = async |&zone: &ZoneId| -> Result<_, OpenError> {
        let mut reader = Reader::new(cache.flash(device, &cache.keeper_counters), transfer_buffer(platform)?);
        let mut found = Findings::default();
        let written_blocks =
            search(cache, &mut reader, zone, conditions[zone.index()], salvage, &mut found).await?;
        Ok((zone, written_blocks, found))
    };
    for some in interrupted.chunks(AT_ONCE) {
        for searched in join_all(some.iter().map(&search_one)).await {
            let (zone, written_blocks, found) = searched?;
            zones[zone.index()].content = Content::Sealed { written_blocks, summary_offset: None };
            findings.lost_dirty_blocks += found.lost_dirty_blocks;
            found.notes.into_iter().for_each(|note| findings.note(note));
        }
    }
    Ok(())
}

/// Decides how much of each sealed zone is listed, and returns the blocks that are lost because they lie beyond.
fn settle_lengths(loaded: &mut Loaded) -> BTreeMap<ZoneId, Held> {
    let (Loaded { cache, conditions, zones, newly_sealed, .. }, mut held) =
        (loaded, BTreeMap::<_, Held>::new());
    for (zone, record) in cache.geometry.zone_ids().zip(zones) {
        let Content::Sealed { mut written_blocks, .. } = record.content else { continue };
        let mut lose = |offset| held.entry(zone).or_default().lose(cache, FlashBlock { zone, offset });
        let end = cache.block_states.end_of_states(zone, written_blocks..cache.geometry.data_blocks);
        if end > written_blocks && !Bug::SealByReservation.is_planted() {
            // Format version 1 sealed a zone at its reserved length, and its loads ignored any records beyond
            // that. If the zone was sealed after the last load, those records are recovered. Otherwise hosts
            // may have rewritten their blocks since a load ignored them, so they count as lost.
            if newly_sealed.contains(&zone) {
                written_blocks = end;
                record.content = Content::Sealed { written_blocks, summary_offset: None };
            } else {
                (written_blocks..end).for_each(&mut lose);
            }
        }
        if written_blocks == 0
            || matches!(conditions[zone.index()], ZoneCondition::Empty | ZoneCondition::Offline)
        {
            (0..written_blocks).for_each(lose);
            record.content = Content::Nothing;
        }
    }
    held
}

/// The zone's windows that have a live block.
fn live_windows(cache: &Cache, zone: ZoneId, content: Content) -> impl Iterator<Item = Window> {
    let (written_blocks, summary_offset) = match content {
        Content::Sealed { written_blocks, summary_offset } => (written_blocks, summary_offset),
        _ => (0, None),
    };
    debug_assert!(content != Content::Growing && cache.geometry.has_room_for(content), "{zone}: {content:?}");
    let is_live = move |offset| cache.block_states.state(FlashBlock { zone, offset }).is_live();
    windows(&cache.geometry, written_blocks)
        .filter(move |offsets| offsets.clone().any(is_live))
        .map(move |offsets| Window { zone, offsets, summary_offset })
}

/// Indexes what [`Bulk`] leaves over.
struct Indexer<'a, D> {
    survivors: Survivors<'a, D>,
    readers: Vec<SummaryReader<'a, D>>,
    held: BTreeMap<ZoneId, Held>,
    highest_sequence: u64,
}

impl<D: Device> Indexer<'_, D> {
    async fn finish_round(&mut self, round: Round) -> Result<(), Crowded> {
        let mut unlisted = Vec::new();
        for (window, listed) in round.windows {
            let Some(listed) = listed else {
                unlisted.push(window);
                continue;
            };
            if let Some((lowest, highest)) = listed.dirty_sequences {
                self.survivors.sequences.note_bounds(&window, lowest, highest);
                self.held.entry(window.zone).or_default().had_dirty = true;
            }
            self.highest_sequence = self.highest_sequence.max(listed.highest_sequence);
        }
        self.add(&round.leftovers).await?;
        unlisted.sort_by_key(|window| (window.zone, window.offsets.start));
        debug_assert!(
            unlisted.is_sorted_by(|a, b| a.zone != b.zone || a.offsets.end <= b.offsets.start),
            "a window is listed twice"
        );
        for windows in unlisted.chunks(AT_ONCE) {
            let candidates = self.list_slowly(windows).await;
            self.add(&candidates).await?;
        }
        Ok(())
    }

    /// Lists windows whose summary is missing or damaged, with the help of their records' headers.
    async fn list_slowly(&mut self, windows: &[Window]) -> Vec<Candidate> {
        debug_assert!(windows.len() <= self.readers.len(), "a window has no reader");
        let loads = self.readers.iter_mut().zip(windows);
        let loads = loads
            .map(|(reader, window)| reader.load(window.zone, window.offsets.clone(), window.summary_offset));
        let (damaged, cache, mut candidates) = (join_all(loads).await, self.survivors.cache, Vec::new());
        for ((reader, window), damaged) in self.readers.iter().zip(windows).zip(damaged) {
            let (zone, held) = (window.zone, self.held.entry(window.zone).or_default());
            if let Some(offset) = damaged {
                self.survivors
                    .findings
                    .note(format!("{}: the zone's summary is damaged", FlashBlock { zone, offset }));
            }
            self.survivors.sequences.note_all(window, reader);
            for (block, state, listing) in reader.live() {
                let (place, dirty) =
                    (Place { block, generation: cache.index.generation(zone) }, state == BlockState::Dirty);
                held.had_dirty |= dirty;
                match listing {
                    Some(listing) => {
                        self.highest_sequence = self.highest_sequence.max(listing.sequence);
                        candidates.push(Candidate { place, listing, dirty });
                    }
                    None => held.lose(cache, block),
                }
            }
            yield_now().await;
        }
        candidates
    }

    async fn add(&mut self, candidates: &[Candidate]) -> Result<(), Crowded> {
        for (at, &candidate) in candidates.iter().enumerate() {
            if let Some(ahead) = candidates.get(at + PREFETCH_DISTANCE) {
                self.survivors.cache.index.prefetch(ahead.listing.key);
            }
            self.survivors.add(candidate).await?;
            if (at + 1).is_multiple_of(ADDED_AT_ONCE) {
                yield_now().await;
            }
        }
        Ok(())
    }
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
            findings.lose_dirty(first, blocks);
        }
    }
}
