//! Replays the newest journal that has a complete checkpoint.
//!
//! | The next frame | Later frames | Meaning |
//! |---|---|---|
//! | one copy or both | | It is applied |
//! | no copy | none, or only of the same write | The write was torn by the crash; the journal ends |
//! | no copy | one that says it was durable | Damage: the load is refused |
//!
//! Invariants:
//! - Frames are applied once each, in the order of their numbers. Only the frames of one write wait for their turn.
//! - No frame that a later one calls durable is passed over.
//! - Only a checkpoint that was read from its start counts as complete.
//! - A fact that does not fit the device refuses the load.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::reader::{END_GAP_BLOCKS, Reader, readable_blocks};
use super::remains::{is_partly_erased, may_end_checkpoint};
use super::{Findings, Heads, Loaded, Recorded};
use crate::basics::address::{FlashBlock, VolumeId, ZoneId};
use crate::basics::memory::Buffer;
use crate::device::error::OpenError;
use crate::device::format::frame::{Content, Fact, Frame, ZoneRecord};
use crate::device::format::head::{HEAD_BLOCKS, Head};
use crate::device::geometry::TRANSFER_BLOCKS;
use crate::device::platform::{Device, DeviceError, ZoneCondition};
use crate::tables::block_states::BlockStates;
use crate::tables::cache::Cache;

const ADVICE: &str =
    "set salvage to true to load the cache without its clean blocks, and perhaps without its latest writes";

/// Fills `loaded` from its journal. Returns false if the device holds only an interrupted format.
pub(super) async fn newest_journal<D: Device>(
    loaded: &mut Loaded,
    device: &D,
    buffer: Buffer,
) -> Result<bool, OpenError> {
    let cache = &loaded.cache;
    let mut reader = Reader::new(cache.flash(device, &cache.keeper_counters), buffer);
    let mut journals = BTreeMap::<_, Vec<(ZoneId, Head)>>::new();
    for &(zone, head) in &loaded.heads.found {
        if head.cache_id.get() == cache.id && head.zone.get() == zone.0 && zone.0 < cache.geometry.zones {
            journals
                .entry(Reverse((head.epoch.get(), head.journal_id.get())))
                .or_default()
                .push((zone, head));
        }
    }
    let (mut unfinished, mut doubt) = (Vec::new(), None);
    for mut segments in journals.into_values() {
        segments.sort_by_key(|(_, head)| head.segment.get());
        if is_partly_erased(&segments) {
            if let Some(&(zone, head)) = segments.last()
                && let end = readable_blocks(loaded.conditions[zone.index()], cache.geometry.zone_blocks)
                && may_end_checkpoint(&mut reader, zone, end, head).await
            {
                let what = format!("a part of the journal before {zone} is missing; {ADVICE}");
                doubt = Some(OpenError::Damaged(what));
            }
            unfinished.append(&mut segments);
            continue;
        }
        // The latest checkpoint may be incomplete. The zones before one that is complete may be gone.
        let can_start = |&at: &usize| at == 0 || segments[at].1.first_frame.get() > 0;
        for segments in (0..segments.len()).rev().filter(can_start).map(|at| &segments[at..]) {
            let mut replay = Replay::new(cache, segments[0].1.first_frame.get());
            for &(zone, head) in segments {
                replay.read_zone(&mut reader, zone, loaded.conditions[zone.index()], head).await?;
            }
            if replay.checkpointed {
                debug_assert!(!replay.skips_facts, "a checkpoint ended that never started");
                loaded.journal = segments.iter().map(|(zone, _)| *zone).collect();
                // A new journal takes its zones without recording that in the previous journal, so the replayed
                // records may still show data in them.
                for zone in loaded.journal.iter().chain(unfinished.iter().map(|(zone, _)| zone)) {
                    replay.zones[zone.index()].content = Content::Nothing;
                }
                replay.note_single_copies();
                loaded.doubt = replay.doubt(&loaded.journal, &loaded.conditions, &loaded.heads).or(doubt);
                (loaded.zones, loaded.volumes, loaded.findings) =
                    (replay.zones, replay.volumes, replay.findings);
                loaded.newly_sealed = replay.newly_sealed;
                return Ok(true);
            }
            cache.geometry.zone_ids().for_each(|zone| cache.renew_zone(zone, 0));
        }
        // Only a journal that was in use goes on to a later checkpoint, so an older journal is out of date.
        if let Some((zone, _)) = segments.iter().find(|(_, head)| head.first_frame.get() > 0) {
            return Err(OpenError::Damaged(format!("the part of the journal before {zone} is missing")));
        }
        unfinished.append(&mut segments);
    }
    let only_formats = loaded.heads.first_record.is_none()
        && loaded.heads.found.iter().all(|(_, head)| head.formats.get() == 1);
    match unfinished.iter().find(|(_, head)| head.formats.get() == 0 || loaded.heads.first_record.is_some()) {
        Some((zone, _)) => Err(OpenError::Damaged(format!("the journal in {zone} has no whole checkpoint"))),
        // No head is in the zone that it names. That is damage, unless all heads come from a format, whose
        // first append may have been repeated into another zone.
        None if unfinished.is_empty() && !only_formats => {
            Err(OpenError::Damaged("its superblock is not in its own zone".into()))
        }
        None => Ok(false),
    }
}

struct Replay<'a> {
    cache: &'a Cache,
    zones: Vec<ZoneRecord>,
    volumes: BTreeMap<VolumeId, Recorded>,
    checkpointed: bool,
    /// The replay began within the journal, and has not reached the start of a checkpoint.
    skips_facts: bool,

    /// Where the frames of the zone that was read last end.
    end_offset: u32,
    newly_sealed: BTreeSet<ZoneId>,
    next_frame: u64,
    /// Frames of the current write that were read before an earlier frame, and wait to be applied in order.
    early: BTreeMap<u64, Vec<Fact>>,
    /// The number of the latest write's first frame. All earlier frames were durable when it was written.
    durable: u64,
    /// The frames of which only one copy has been seen so far.
    single: BTreeSet<(u64, ZoneId)>,
    findings: Findings,
}

impl<'a> Replay<'a> {
    fn new(cache: &'a Cache, first_frame: u64) -> Self {
        Self {
            cache,
            zones: vec![ZoneRecord::default(); cache.geometry.zones as usize],
            volumes: BTreeMap::new(),
            checkpointed: false,
            skips_facts: first_frame > 0,

            end_offset: 0,
            newly_sealed: BTreeSet::new(),
            next_frame: first_frame,
            early: BTreeMap::new(),
            durable: 0,
            single: BTreeSet::new(),
            findings: Findings::default(),
        }
    }

    async fn read_zone<D: Device>(
        &mut self,
        reader: &mut Reader<'_, D>,
        zone: ZoneId,
        condition: ZoneCondition,
        head: Head,
    ) -> Result<(), OpenError> {
        let end = readable_blocks(condition, self.cache.geometry.zone_blocks);
        let (mut gap_start, mut unreadable) = (HEAD_BLOCKS, 0);
        // The zone may have been an earlier part of the same journal, and still show frames of that time.
        let first_frame = self.next_frame;
        if head.first_frame.get() > first_frame {
            return Err(OpenError::Damaged(format!(
                "both copies of frame {first_frame} of the journal are bad (before {zone})"
            )));
        }
        let is_current = |frame: &&Frame| frame.number() >= first_frame;
        for offset in 0..end {
            let at = FlashBlock { zone, offset };
            if offset >= gap_start + END_GAP_BLOCKS {
                break;
            }
            let block = reader.block(at, end.min(gap_start + END_GAP_BLOCKS)).await;
            if offset < HEAD_BLOCKS {
                if block.and_then(Head::decode) != Some(head) {
                    self.findings
                        .note(format!("{at}: a copy of the superblock is damaged; the other serves"));
                }
            } else if let Some(frame) =
                block.and_then(|block| Frame::decode(block, head.salt())).filter(is_current)
            {
                let lost = FlashBlock { zone, offset: gap_start };
                self.take(frame, zone).map_err(|what| match unreadable {
                    0 => OpenError::Damaged(format!("{what} (from {lost})")),
                    _ => OpenError::Device {
                        action: format!("read the journal, from {lost}"),
                        cause: DeviceError::Failed,
                    },
                })?;
                (gap_start, unreadable) = (offset + 1, 0);
            } else {
                unreadable += u32::from(block.is_none());
            }
        }
        self.end_offset = gap_start;
        // The unreadable blocks could be both copies of a final frame. Loading without that frame could make
        // outdated copies look current.
        if unreadable >= 2 {
            let action =
                format!("read the end of the journal, from {}", FlashBlock { zone, offset: gap_start });
            return Err(OpenError::Device { action, cause: DeviceError::Failed });
        }
        Ok(())
    }

    /// Why a later part of the journal may lie in a zone that cannot be read. No zone names its successor, so
    /// the journal would otherwise seem to end where it was only interrupted.
    fn doubt(&self, journal: &[ZoneId], conditions: &[ZoneCondition], heads: &Heads) -> Option<OpenError> {
        let geometry = &self.cache.geometry;
        if let Some(zone) = heads.unreadable.first().filter(|zone| zone.0 < geometry.zones) {
            let action =
                format!("read the start of {zone}, where the journal may go on (if that lasts, {ADVICE})");
            return Some(OpenError::Device { action, cause: DeviceError::Failed });
        }
        // These are the conditions on which the journal's writer leaves a zone, to go on in another or to begin anew.
        let was_extended = conditions[journal.last()?.index()] == ZoneCondition::Full
            && self.end_offset + geometry.write_blocks as u32 >= geometry.zone_blocks;
        let offline = conditions.iter().position(|&condition| condition == ZoneCondition::Offline)?;
        was_extended.then(|| {
            OpenError::Damaged(format!(
                "the journal may go on in an offline zone, such as zone {offline}; {ADVICE}"
            ))
        })
    }

    fn take(&mut self, frame: &Frame, zone: ZoneId) -> Result<(), String> {
        let number = frame.number();
        if frame.durable() > self.next_frame
            || number >= self.next_frame.saturating_add(TRANSFER_BLOCKS as u64)
        {
            return Err(format!("both copies of frame {} of the journal are bad", self.next_frame));
        }
        self.durable = self.durable.max(frame.durable());
        if !self.single.remove(&(number, zone)) {
            self.single.insert((number, zone));
        }
        let malformed = || format!("frame {number} of the journal is malformed");
        if number >= self.next_frame {
            self.early.insert(number, frame.facts().ok_or_else(malformed)?);
        }
        while let Some(facts) = self.early.remove(&self.next_frame) {
            facts.into_iter().try_for_each(|fact| self.apply(fact)).ok_or_else(malformed)?;
            self.next_frame += 1;
        }
        debug_assert!(self.durable <= self.next_frame, "a durable frame was passed over");
        debug_assert!(
            self.early
                .keys()
                .all(|&early| early > self.next_frame && early - self.next_frame < TRANSFER_BLOCKS as u64),
            "a frame waits that is not of the current write"
        );
        Ok(())
    }

    /// Fails on a fact that does not fit the device.
    fn apply(&mut self, fact: Fact) -> Option<()> {
        let (cache, geometry) = (self.cache, &self.cache.geometry);
        match fact {
            Fact::CheckpointStart => self.skips_facts = false,
            _ if self.skips_facts => {}
            Fact::Line(line) => {
                let number =
                    Some(line.number as usize).filter(|&number| number < BlockStates::lines_for(geometry))?;
                cache
                    .block_states
                    .restore(&line, self.zones[cache.block_states.zone_of(number).index()].generation);
            }
            Fact::Runs(runs) => self.apply(Fact::Line(runs.line()?))?,
            Fact::Zone(zone, record) => {
                geometry.has_room_for(record.content).then_some(())?;
                let before = std::mem::replace(self.zones.get_mut(zone.index())?, record);
                if before.generation != record.generation {
                    cache.renew_zone(zone, record.generation);
                } else if self.checkpointed && before.content == Content::Growing {
                    self.newly_sealed.insert(zone);
                }
            }
            Fact::Volume(id, record) => {
                let recorded = match self.volumes.remove(&id) {
                    Some(before) => Recorded { record, ..before },
                    None => Recorded::new(record),
                };
                self.volumes.insert(id, recorded);
            }
            Fact::VolumeGone(id) => _ = self.volumes.remove(&id),
            Fact::FlushedSequence(id, sequence) => self.volumes.get_mut(&id)?.flushed_sequence = sequence,
            Fact::Superblocks(id, sectors) => self.volumes.get_mut(&id)?.superblocks = sectors,
            Fact::Pairing(id, pairing) => self.volumes.get_mut(&id)?.pairing = Some(pairing),
            Fact::CheckpointEnd => self.checkpointed = true,
        }
        Some(())
    }

    fn note_single_copies(&mut self) {
        for (number, zone) in self.single.iter().filter(|(number, _)| *number < self.durable) {
            self.findings.note(format!(
                "{zone}: a copy of frame {number} of the journal is damaged; the other serves"
            ));
        }
    }
}
