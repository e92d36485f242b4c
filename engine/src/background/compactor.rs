//! Copies the live blocks out of zones that rewrites have left mostly dead: dirty blocks that keep their zone from eviction, and
//! clean ones that would be evicted with it although they are in use.
//!
//! A dirty block is stored like a host's write of the same data: under the block's claim, into a record with a higher
//! sequence number. So a crash at any point leaves the old copy or the new one. A clean block is stored like a fill.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::context::Context;
use super::copies::{self, ClaimedCopy, Passed};
use super::roster::{Attached, Roster};
use super::zones::{BUSY_REST_NS, FAILED_REST_NS, Sparse, Zones};
use crate::basics::address::{BLOCK_BYTES, Key, Place, ZoneId, block_bytes};
use crate::basics::memory::Buffer;
use crate::basics::task::NEVER;
use crate::device::format::frame::Content;
use crate::device::platform::Platform;
use crate::staging::{Grouping, VolumeIo};
use crate::tables::block_states::BlockState;
use crate::tables::claims::Claim;
use crate::tables::classes::Class;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader};

/// The blocks that are claimed and copied at once. With stripes it is more: up to a record for each.
const STEP_BLOCKS: usize = 128;
/// A zone whose last blocks stay busy for this long counts as failed. Their disk may hang.
const MOST_BUSY_NS: u64 = 500_000_000;
/// After this long without work, compaction gives up its buffers, and its open zones if there is room.
const IDLE_NS: u64 = 60_000_000_000;

/// One volume's compaction.
pub(super) struct Compactor<P: Platform> {
    context: Rc<Context<P>>,
    zones: Rc<Zones<P>>,
    roster: Rc<Roster<P>>,
    attached: Rc<Attached<P>>,
}

struct Tools<'a, P: Platform> {
    io: VolumeIo<P>,
    summaries: SummaryReader<'a, P::Device>,
    buffer: Buffer,
    /// The blocks that the buffer should hold. It has fewer if memory was short.
    wanted_blocks: usize,
}

impl<P: Platform> Compactor<P> {
    pub fn new(
        context: Rc<Context<P>>,
        zones: Rc<Zones<P>>,
        roster: Rc<Roster<P>>,
        attached: Rc<Attached<P>>,
    ) -> Self {
        Self { context, zones, roster, attached }
    }

    /// Moves the volume's blocks out of each victim, until the volume leaves.
    pub async fn run(self) {
        let (mut tools, mut idle_ns, mut retry_ns) = (None, NEVER, None);
        let (mut busy_since_ns, mut last_sparse) = (BTreeMap::new(), None);
        while !self.attached.is_leaving() {
            let Some(zone) = self.zones.victim().filter(|&zone| self.dirty_blocks_in(zone) > 0) else {
                let is_new = |sparse: &Sparse| last_sparse.replace(*sparse) != Some(*sparse);
                if let Some(Sparse { zone, class, .. }) = self.zones.sparse().filter(is_new)
                    && self.attached.volume().tables.zone_counts.of_zone(zone).cached > 0
                    && self.attached.volume().mode().fills_misses()
                {
                    self.empty(zone, class, &mut tools).await;
                    idle_ns = self.context.now_ns() + IDLE_NS;
                    continue;
                }
                if let Some(retry_ns) = retry_ns.take() {
                    self.context.wait_for(retry_ns, || self.attached.is_leaving()).await;
                    self.zones.survey();
                    continue;
                }
                if self.context.now_ns() >= idle_ns {
                    tools = None;
                    self.attached.has_compaction_buffers.set(false);
                    // Sealing its open zones makes them count as dirty, which must not start compaction again.
                    if !self.zones.would_compact_with(self.stripes()) {
                        idle_ns = NEVER;
                        self.attached.compacts.set(false);
                    }
                }
                self.attached.signals.compactor.wait().await;
                continue;
            };
            if !self.attached.compacts.replace(true) {
                self.roster.plan_classes();
            }
            let may_succeed = self.empty(zone, Class::Lasting, &mut tools).await;
            let now_ns = self.context.now_ns();
            idle_ns = now_ns + IDLE_NS;
            let since_ns = busy_since_ns.remove(&zone).unwrap_or(now_ns);
            busy_since_ns.retain(|_, &mut since_ns| now_ns < since_ns + FAILED_REST_NS);
            match self.dirty_blocks_in(zone) {
                0 => self.zones.observe_dirty(&[zone]),
                _ if may_succeed && now_ns < since_ns + MOST_BUSY_NS => {
                    busy_since_ns.insert(zone, since_ns);
                    self.zones.rest(zone, BUSY_REST_NS, true);
                    retry_ns = Some(now_ns + BUSY_REST_NS);
                }
                _ => self.zones.rest(zone, FAILED_REST_NS, may_succeed),
            }
            self.zones.wake_supplier();
        }
    }

    fn dirty_blocks_in(&self, zone: ZoneId) -> u64 {
        self.attached.volume().tables.zone_counts.of_zone(zone).dirty
    }

    fn stripes(&self) -> usize {
        self.context.cache.open_zones.plan().lanes(Class::Lasting)
    }

    /// The volumes that compact share the stripes, so their buffers stay small if there are many.
    fn step_blocks(&self) -> usize {
        let mut volumes = 0;
        self.roster.for_each(|attached| volumes += usize::from(attached.has_compaction_buffers.get()));
        STEP_BLOCKS.max(self.stripes() / volumes.max(1) * self.context.cache.geometry.record_blocks())
    }

    fn tools(&self, wanted_blocks: usize) -> Option<Tools<'_, P>> {
        let (context, platform) = (&self.context, &self.context.platform);
        let summaries =
            SummaryReader::new(&context.cache, context.flash(), platform.allocate(SUMMARY_READER_BYTES)?);
        let io = self.attached.io(context)?;
        let allocate = |blocks: usize| platform.allocate(blocks * BLOCK_BYTES);
        let buffer = allocate(wanted_blocks).or_else(|| allocate(STEP_BLOCKS))?;
        Some(Tools { io, summaries, buffer, wanted_blocks })
    }

    /// Copies the volume's blocks out of a zone: the dirty ones if `class` is for those, and otherwise the clean ones.
    /// Returns false if any could not be read or stored.
    async fn empty<'a>(&'a self, zone: ZoneId, class: Class, tools: &mut Option<Tools<'a, P>>) -> bool {
        self.attached.has_compaction_buffers.set(true);
        let wanted_blocks = self.step_blocks();
        *tools = tools
            .take()
            .filter(|tools| tools.wanted_blocks == wanted_blocks)
            .or_else(|| self.tools(wanted_blocks));
        let Some(tools) = tools else { return false };
        let (record, volume) = (self.zones.record(zone), self.attached.volume().id);
        let Content::Sealed { written_blocks, summary_offset } = record.content else { return false };
        let (mut blocks, mut all_listed) = (Vec::new(), true);
        for window in tools.summaries.windows(written_blocks) {
            tools.summaries.load(zone, window, summary_offset).await;
            if self.zones.record(zone) != record {
                return false;
            }
            for (block, _, listing) in tools
                .summaries
                .live()
                .filter(|(_, state, _)| (*state == BlockState::Dirty) == class.is_dirty())
            {
                all_listed &= listing.is_some();
                let key = listing.map(|listing| listing.key).filter(|key| key.volume() == volume);
                blocks.extend(key.map(|key| (key, Place { block, generation: record.generation })));
            }
            let Some(busy) = self.copy_all(std::mem::take(&mut blocks), class, tools).await else {
                return false;
            };
            blocks = busy;
        }
        // Most claims are short, so the blocks that were busy get one more try.
        self.copy_all(blocks, class, tools).await.is_some() && all_listed
    }

    /// Returns the blocks that were busy, or `None` after a failure.
    async fn copy_all(
        &self,
        blocks: Vec<(Key, Place)>,
        class: Class,
        tools: &mut Tools<'_, P>,
    ) -> Option<Vec<(Key, Place)>> {
        let (cache, mut busy) = (&self.context.cache, Vec::new());
        let record_blocks = cache.geometry.record_blocks();
        let step_blocks = tools.buffer.bytes() / BLOCK_BYTES / record_blocks * record_blocks;
        let mut claimed = blocks.into_iter().filter_map(|(key, place)| {
            let copy = match class.is_dirty() && self.attached.keeps_dirty_in_place.get() {
                true => Err(Passed::Busy),
                false => ClaimedCopy::claim(cache, key, place, class.is_dirty()),
            };
            busy.extend(matches!(copy, Err(Passed::Busy)).then_some((key, place)));
            copy.ok()
        });
        loop {
            let mut copies: Vec<_> = claimed.by_ref().take(step_blocks).collect();
            if copies.is_empty() || self.attached.is_leaving() {
                return Some(busy);
            }
            copies::read(&self.context, &mut copies, &mut tools.buffer, record_blocks).await;
            copies::complete_from_mirror(self.attached.pair_io.get(), &mut copies, &mut tools.buffer).await;
            if cache.is_failed() || copies.iter().any(|copy| !copy.is_sound) {
                return None;
            }
            if !class.is_dirty() {
                copies::refill(&tools.io, &copies, &tools.buffer, class).await;
                continue;
            }
            let claims: Vec<&Claim> = copies.iter().map(|copy| &copy.claim).collect();
            let store = |at: usize, block: &mut [u8]| {
                block.copy_from_slice(tools.buffer.get(block_bytes(at, 1)));
                copies[at].info
            };
            let keys = copies.iter().map(|copy| copy.key);
            tools.io.append_here(&claims[..], keys, store, Grouping::Compacted).await.then_some(())?;
            self.attached.disk.counters.compacted_blocks.add(copies.len() as u64);
        }
    }
}
