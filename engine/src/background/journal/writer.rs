//! Writes the journal.
//!
//! A journal starts with a checkpoint of everything and continues with changes. Once it is twice as long as that
//! checkpoint would be without runs, a [`Renewal`] writes another beside the commits, and the zones before it are
//! given up. If a write fails, or too few zones are free of dirty data, a new journal starts in other zones and
//! commits wait for its checkpoint; the old one stays valid until then.
//!
//! Frames are written in order, each twice, and are flushed before the next write. Their contents are collected
//! first, then the flash is flushed, and only then are they written, so they never describe data that a power
//! loss could still destroy.
//!
//! Invariants:
//! - A journal's frames are numbered from 0 without a gap. A write holds whole frames, and lies within one zone,
//!   short of its last block.
//! - Every fact fits the device and every frame decodes, so a load never refuses what was written.
//! - A commit that succeeds leaves a whole journal, nothing buffered, and no zone of a previous journal.
//! - No zone is twice in a journal, or in both the current and the previous one.
//! - Only a whole journal has a renewal. It starts in one of the journal's zones, after the latest checkpoint.

use std::rc::Rc;
use std::sync::Arc;

use super::facts::{fits, line_facts, lines_in_use, record_facts};
use super::renewal::{Renewal, STEP_LINES};
use crate::background::context::Context;
use crate::background::roster::{Portion, Roster};
use crate::background::zones::{JournalNeeds, Zones};
use crate::basics::address::{BLOCK_BYTES, FlashBlock, ZoneId, block_bytes};
use crate::basics::memory::Buffer;
use crate::basics::planted::Bug;
use crate::basics::task::yield_now;
use crate::device::format::FORMAT_VERSION;
use crate::device::format::frame::{FACT_BYTES, Fact, Frame, LINE_FACT_BYTES};
use crate::device::format::head::{HEAD_BLOCKS, Head};
use crate::device::geometry::TRANSFER_BLOCKS;
use crate::device::platform::{DeviceError, Platform};

/// Room for the frames of one write, followed by the two copies of the head.
pub(in crate::background) const JOURNAL_BUFFER_BYTES: usize =
    (TRANSFER_BLOCKS + HEAD_BLOCKS as usize) * BLOCK_BYTES;
/// Limits the zones that the journal may evict for itself between two successful commits. The limit is this
/// plus the number of zones that the journal being written already has.
const MOST_SEIZED_ZONES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum JournalError {
    #[error("{0}")]
    Device(#[from] DeviceError),
    #[error("no zone is free for it")]
    NoZone,
    #[error("it is full")]
    Full,
}

/// What the writer needs to start a new journal after a load.
pub(in crate::background) struct Start {
    /// The highest epoch found on the flash.
    pub epoch: u64,
    /// The zones of the journal that was loaded; none for a device that is being formatted.
    pub previous: Vec<ZoneId>,
    pub seed: u64,
    /// Must be [`JOURNAL_BUFFER_BYTES`] long.
    pub buffer: Buffer,
}

pub(super) struct Writer<P: Platform> {
    context: Rc<Context<P>>,
    all_zones: Rc<Zones<P>>,
    roster: Rc<Roster<P>>,
    head: Head,
    /// The zones of the current journal. The last is being appended to, at `offset`.
    zones: Vec<ZoneId>,
    offset: u32,
    /// The zones of the previous journal, which a load would read until the current one has its checkpoint.
    previous: Vec<ZoneId>,
    /// Whether the journal has a complete checkpoint and no failed write, so that changes can be appended. If
    /// not, the next commit starts a new journal.
    whole: bool,
    renewal: Option<Renewal>,
    /// The length that the latest complete checkpoint would have without runs. Zones are reserved for that much,
    /// since the states may be scattered by the time of the next.
    checkpoint_frames: u64,
    /// The number of the frame from which that checkpoint's replay starts.
    replay_frame: u64,
    written_frames: u64,
    /// How many encoded frames `buffer` holds. `facts` holds the encoded facts of the next frame.
    buffered_frames: usize,
    facts: Vec<u8>,
    buffer: Buffer,
    head_buffer: Option<Buffer>,
    seized_zones: usize,
    random: fastrand::Rng,
}

/// The frames that facts of this length take. Most are lines, and a fact is never split between frames.
fn frames_for(bytes: usize) -> u64 {
    bytes.div_ceil(FACT_BYTES - FACT_BYTES % LINE_FACT_BYTES) as u64
}

impl<P: Platform> Writer<P> {
    pub fn new(
        context: Rc<Context<P>>,
        all_zones: Rc<Zones<P>>,
        roster: Rc<Roster<P>>,
        start: Start,
    ) -> Self {
        let (cache, Start { epoch, previous, seed, mut buffer }) = (&context.cache, start);
        let head = Head {
            version: FORMAT_VERSION.into(),
            cache_id: cache.id.into(),
            epoch: epoch.into(),
            journal_id: 0.into(),
            segment: 0.into(),
            zone: 0.into(),
            zones: cache.geometry.zones.into(),
            zone_bytes: cache.geometry.zone_bytes.into(),
            zone_blocks: cache.geometry.zone_blocks.into(),
            formats: u32::from(previous.is_empty()).into(),
            first_frame: 0.into(),
            is_opening: 1.into(),
        };
        Self {
            context,
            all_zones,
            roster,
            head,
            zones: Vec::new(),
            offset: 0,
            previous,
            whole: false,
            renewal: None,
            checkpoint_frames: 0,
            replay_frame: 0,
            written_frames: 0,
            buffered_frames: 0,
            facts: Vec::with_capacity(2 * BLOCK_BYTES),
            buffer: buffer.take_front(TRANSFER_BLOCKS * BLOCK_BYTES),
            head_buffer: Some(buffer),
            seized_zones: 0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Whether a checkpoint is under way, which each commit takes a step further.
    pub fn is_renewing(&self) -> bool {
        self.renewal.is_some()
    }

    /// Makes durable every change so far, and every append that has completed.
    pub async fn commit(&mut self) -> Result<(), JournalError> {
        let mut result = if self.whole { self.write_changes().await } else { Err(JournalError::Full) };
        if result == Err(JournalError::Full) {
            result = self.write_checkpoint().await;
        }
        self.whole = result.is_ok();
        if self.whole {
            self.seized_zones = 0;
            self.check_committed();
        } else {
            self.renewal = None;
        }
        let zone_blocks = self.context.cache.geometry.zone_blocks;
        let checkpoint_zones = (self.checkpoint_frames as usize).div_ceil(self.zone_frames()).max(1);
        self.all_zones.set_journal_needs(JournalNeeds {
            zones: (self.zones.len() + self.previous.len()) as u32,
            checkpoint_zones,
            checkpoint_is_near: zone_blocks - self.offset < zone_blocks / 8
                || self.is_renewing() && checkpoint_zones > 1,
        });
        result
    }

    fn check_committed(&self) {
        debug_assert!(self.facts.is_empty() && self.buffered_frames == 0, "a commit left facts unwritten");
        debug_assert!(
            self.previous.is_empty() && self.head.formats.get() == 0,
            "a checkpoint replaced nothing"
        );
        debug_assert!(self.replay_frame < self.written_frames, "the journal has no checkpoint");
        debug_assert_eq!(self.zones.last(), Some(&ZoneId(self.head.zone.get())));
        if let Some(renewal) = &self.renewal {
            debug_assert!((1..self.zones.len()).contains(&renewal.outdated_zones));
            debug_assert!((self.replay_frame + 1..self.written_frames).contains(&renewal.first_frame));
        }
    }

    async fn write_changes(&mut self) -> Result<(), JournalError> {
        debug_assert!(self.whole, "changes follow a checkpoint");
        // A zone record that says "sealed" or "evicted" relies on the states of the zone's blocks. So the
        // block states are read after the zone records, to be at least as new, and written before them, so
        // that a torn commit cannot keep a record without its states.
        let records = self.all_zones.take_records(Portion::Changes);
        let volumes = self.roster.take_facts(Portion::Changes);
        let cache = Arc::clone(&self.context.cache);
        let block_states = &cache.block_states;
        // A step's records are taken at the same moment, so that these block states cover them too.
        let step_lines = self.step_lines();
        let start = self.renewal.as_mut().map(|renewal| {
            let volumes = || self.roster.take_facts(Portion::All);
            renewal.take_records(block_states, step_lines, |zones| self.all_zones.records(zones), volumes)
        });
        let lines = block_states.take_changed().map(|line| Fact::Line(block_states.line(line)));
        self.add_facts(lines.chain(record_facts(records, volumes))).await?;
        self.add_step(start.unwrap_or_default()).await?;
        self.end_write().await?;
        if let Some(renewal) = self.renewal.take_if(|renewal| renewal.is_complete()) {
            (self.checkpoint_frames, self.replay_frame) = (frames_for(renewal.bytes), renewal.first_frame);
            self.all_zones.discard_journal(self.zones.drain(..renewal.outdated_zones).collect());
        }
        Ok(())
    }

    fn step_lines(&self) -> usize {
        STEP_LINES >> self.context.cache.halvings.checkpoint_step.min(10)
    }

    /// Adds the next step of the renewal, if one has begun.
    async fn add_step(&mut self, start: Vec<Fact>) -> Result<(), JournalError> {
        let step_lines = self.step_lines();
        let Some(renewal) = self.renewal.as_mut().filter(|renewal| renewal.has_begun()) else {
            debug_assert!(start.is_empty(), "a step's records were dropped");
            return Ok(());
        };
        let cache = Arc::clone(&self.context.cache);
        let numbers = renewal.take_lines(step_lines);
        let end = renewal.is_complete().then_some(Fact::CheckpointEnd);
        let lines = line_facts(&cache.block_states, numbers);
        let bytes = self.add_facts(start.into_iter().chain(lines).chain(end)).await?;
        self.renewal.iter_mut().for_each(|renewal| renewal.bytes += bytes);
        // A step of blank lines does no I/O, so nothing else would let the thread's other work run.
        if bytes == 0 {
            yield_now().await;
        }
        Ok(())
    }

    async fn write_checkpoint(&mut self) -> Result<(), JournalError> {
        self.finish_zone().await;
        if self.previous.is_empty() && self.head.formats.get() == 0 {
            self.previous = std::mem::take(&mut self.zones);
        }
        // Any zones still listed belong to a journal whose checkpoint was never completed.
        self.zones.drain(..).for_each(|zone| self.all_zones.give_up_journal_zone(zone));
        self.head.epoch += 1;
        self.head.journal_id = (self.random.u64(..) ^ self.head.epoch.get() ^ self.context.now_ns()).into();
        (self.whole, self.written_frames, self.buffered_frames) = (false, 0, 0);
        (self.renewal, self.replay_frame) = (None, 0);
        self.facts.clear();
        self.add_zone(0).await?;

        let records = self.all_zones.take_records(Portion::All);
        let volumes = self.roster.take_facts(Portion::All);
        let cache = Arc::clone(&self.context.cache);
        let block_states = &cache.block_states;
        block_states.take_changed().for_each(drop);
        let lines = lines_in_use(block_states, &records).into_iter().flatten();
        let facts = record_facts(records, volumes).chain(line_facts(block_states, lines));
        let bytes = self.add_facts(facts.chain([Fact::CheckpointEnd])).await?;
        self.end_write().await?;

        self.checkpoint_frames = self.written_frames.max(frames_for(bytes));
        self.head.formats = 0.into();
        self.all_zones.discard_journal(std::mem::take(&mut self.previous));
        Ok(())
    }

    /// The blocks of a zone that frames may take.
    fn frame_blocks(&self) -> usize {
        (self.context.cache.geometry.zone_blocks - HEAD_BLOCKS - 1) as usize
    }

    /// The frames of the longest write.
    fn most_frames(&self) -> usize {
        self.context.cache.geometry.write_blocks.min(self.frame_blocks()) / 2
    }

    /// The frames of a checkpoint that one zone holds. A write is never split between zones.
    fn zone_frames(&self) -> usize {
        self.frame_blocks() / (2 * self.most_frames()) * self.most_frames()
    }

    /// Encodes facts, and writes whenever the buffer is full. Returns the length that they would have without runs.
    async fn add_facts(&mut self, facts: impl Iterator<Item = Fact>) -> Result<usize, JournalError> {
        let most_frames = self.most_frames();
        let mut bytes = 0;
        for fact in facts {
            debug_assert!(fits(&fact, &self.context.cache.geometry), "a load would refuse {fact:?}");
            let before = self.facts.len();
            fact.encode(&mut self.facts);
            bytes += if matches!(fact, Fact::Runs(_)) { LINE_FACT_BYTES } else { self.facts.len() - before };
            if self.facts.len() > FACT_BYTES {
                self.end_frame(before);
                if self.buffered_frames == most_frames {
                    self.write_frames().await?;
                }
            }
        }
        Ok(bytes)
    }

    /// Writes the facts that are left, and flushes.
    async fn end_write(&mut self) -> Result<(), JournalError> {
        if self.facts.is_empty() {
            debug_assert_eq!(self.buffered_frames, 0, "only the next fact ends a frame");
            return self.flush().await;
        }
        self.end_frame(self.facts.len());
        self.write_frames().await
    }

    fn end_frame(&mut self, bytes: usize) {
        debug_assert!((1..=FACT_BYTES).contains(&bytes) && self.buffered_frames < self.most_frames());
        let (block, number) =
            (block_bytes(self.buffered_frames, 1), self.written_frames + self.buffered_frames as u64);
        Frame::encode(
            self.buffer.get_mut(block.clone()),
            self.head.salt(),
            number,
            self.written_frames,
            &self.facts[..bytes],
        );
        debug_assert!(
            Frame::decode(self.buffer.get(block), self.head.salt()).and_then(Frame::facts).is_some(),
            "frame {number} is malformed"
        );
        self.facts.drain(..bytes);
        self.buffered_frames += 1;
    }

    async fn write_frames(&mut self) -> Result<(), JournalError> {
        let frames = std::mem::take(&mut self.buffered_frames);
        debug_assert!((1..=self.most_frames()).contains(&frames));
        // The last block stays unwritten, so that a full zone tells a load that the journal has left it.
        if self.offset + 2 * frames as u32 >= self.context.cache.geometry.zone_blocks {
            self.extend().await?;
        }
        self.flush().await?;
        let bytes = frames * BLOCK_BYTES;
        self.buffer.get_mut(0..2 * bytes).copy_within(..bytes, bytes);
        let buffer = std::mem::replace(&mut self.buffer, Buffer::on_heap(0));
        let result;
        (self.buffer, result) = self.append(buffer, 2 * frames).await;
        self.written_frames += frames as u64;
        result
    }

    /// Goes on in another zone. A renewal starts there if the journal has grown long enough.
    ///
    /// A renewal's zones hold commits too, so a load could not reuse them. It must leave enough others free of
    /// dirty data for the load's own checkpoint.
    async fn extend(&mut self) -> Result<(), JournalError> {
        let renews = self.whole
            && !self.is_renewing()
            && self.written_frames - self.replay_frame >= 2 * self.checkpoint_frames;
        if self.is_renewing() && !self.all_zones.has_journal_reserves(1)
            || renews && !self.all_zones.has_journal_reserves(2)
        {
            return Err(JournalError::Full);
        }
        if renews {
            self.renewal =
                Some(Renewal::new(self.zones.len(), self.written_frames, self.context.cache.geometry.zones));
        }
        self.finish_zone().await;
        self.add_zone(if renews { self.written_frames } else { 0 }).await
    }

    /// Appends and flushes.
    async fn append(&mut self, buffer: Buffer, blocks: usize) -> (Buffer, Result<(), JournalError>) {
        let zone = *self.zones.last().expect("a journal gets a zone before its first write");
        let expected = FlashBlock { zone, offset: self.offset };
        self.offset += blocks as u32;
        debug_assert!(
            self.offset < self.context.cache.geometry.zone_blocks,
            "a write takes the end of {zone}"
        );
        let (buffer, landed) =
            self.context.flash().append(expected, self.offset, buffer, 0..blocks * BLOCK_BYTES).await;
        let result = match landed {
            Ok(offset) if offset == expected.offset => self.flush().await,
            Ok(_) => Err(DeviceError::Failed.into()),
            Err(error) => Err(error.into()),
        };
        (buffer, result)
    }

    /// Finishes the journal's current zone before the next is opened, because the journal may use only one of
    /// the device's active zones.
    async fn finish_zone(&mut self) {
        let zone_blocks = self.context.cache.geometry.zone_blocks;
        let Some(&zone) = self.zones.last().filter(|_| self.offset < zone_blocks || !self.whole) else {
            return;
        };
        self.offset = zone_blocks;
        for _ in 0..3 {
            if self.context.flash().finish(zone).await.is_ok() {
                return;
            }
        }
        self.all_zones.note_unfinished(zone);
    }

    async fn add_zone(&mut self, first_frame: u64) -> Result<(), JournalError> {
        let zone = match self.all_zones.take_unused() {
            Some(zone) => zone,
            None if self.seized_zones < MOST_SEIZED_ZONES + self.zones.len() => {
                self.seized_zones += 1;
                self.all_zones.seize_zone().await.ok_or(JournalError::NoZone)?
            }
            None => return Err(JournalError::NoZone),
        };
        let zone = self.all_zones.open_for_journal(zone).await?;
        debug_assert!(
            !self.zones.contains(&zone) && !self.previous.contains(&zone),
            "{zone} is in a journal"
        );
        debug_assert!(first_frame == 0 || self.whole && first_frame == self.written_frames);
        let segment = if self.zones.is_empty() { 0 } else { self.head.segment.get() + 1 };
        (self.head.zone, self.head.segment, self.head.first_frame) =
            (zone.0.into(), segment.into(), first_frame.into());
        self.head.is_opening = u32::from(!self.whole).into();
        self.zones.push(zone);
        self.offset = 0;
        let mut buffer = self.head_buffer.take().expect("heads are written one zone at a time");
        (0..HEAD_BLOCKS as usize).for_each(|copy| self.head.encode(buffer.get_mut(block_bytes(copy, 1))));
        let (buffer, result) = self.append(buffer, HEAD_BLOCKS as usize).await;
        self.head_buffer = Some(buffer);
        result
    }

    async fn flush(&self) -> Result<(), JournalError> {
        if Bug::DropFlashFlush.is_planted() { Ok(()) } else { Ok(self.context.flash().flush().await?) }
    }
}
