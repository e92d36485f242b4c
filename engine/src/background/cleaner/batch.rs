//! Cleans a batch of dirty blocks, in the order that keeps every crash safe:
//!
//! 1. Commit the journal, so that the dirty copies are durable before the disk gets their data.
//! 2. Write them to the disk, and flush it.
//! 3. Commit again, so that the older copies which they replaced are durably dead, and then mark them clean.
//!
//! A mirror takes part in both commits, and drops its copies in the last step.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

use super::round::{ROUND_BYTES, Rounds};
use super::{Cleaner, Reason};
use crate::background::context::Context;
use crate::basics::address::{Key, Place};
use crate::basics::memory::Buffer;
use crate::basics::task::{in_slices, yield_now};
use crate::device::platform::{Device, Platform};
use crate::tables::cache::Copies;
use crate::tables::claims::Claim;
use crate::tables::index::Location;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader};
use crate::tables::volume::NAMED_FAILURES;

/// Written blocks are marked clean at least this often...
const SETTLE_NS: u64 = 1_000_000_000;
/// ...and at least once for each such part of the cache, so that zones become free at an even rate.
const GROUP_DIVISOR: u64 = 16;
const LOOKUPS_AT_ONCE: usize = 128;
const PREFETCH_DISTANCE: usize = 8;

/// What a cleaner works with.
pub(super) struct Tools<'a, D> {
    pub summaries: SummaryReader<'a, D>,
    buffer: Buffer,
}

impl<'a, D: Device> Tools<'a, D> {
    pub fn new<P: Platform<Device = D>>(context: &'a Context<P>) -> Option<Self> {
        let summaries = SummaryReader::new(
            &context.cache,
            context.flash(),
            context.platform.allocate(SUMMARY_READER_BYTES)?,
        );
        Some(Self { summaries, buffer: context.platform.allocate(ROUND_BYTES)? })
    }
}

/// What became of the blocks of a pass.
#[derive(Default)]
pub(super) struct Outcome {
    pub cleaned: u64,
    /// Blocks that were not cleaned because someone else held their claim, they had been replaced, or a disk
    /// failure put their write in doubt.
    pub skipped: u64,
    /// The last block that was skipped because someone else held its claim.
    pub busy: Option<Key>,
    pub failed: u64,
    pub first_failed: Vec<Key>,
}

impl Outcome {
    fn fail(&mut self, blocks: &[(Key, Place)]) {
        self.failed += blocks.len() as u64;
        self.first_failed
            .extend(blocks.iter().map(|&(key, _)| key).take(NAMED_FAILURES - self.first_failed.len()));
    }
}

impl<P: Platform> Cleaner<P> {
    /// Cleans the blocks of `keys`, which ascend, while `reason` holds. Leaves those that it did not get to.
    pub(super) async fn clean_batch(
        &self,
        tools: &mut Tools<'_, P::Device>,
        keys: &mut VecDeque<Key>,
        reason: Reason,
        outcome: &mut Outcome,
    ) {
        let volume = self.attached.volume();
        while !keys.is_empty() && self.still_holds(reason) {
            let (mut started_ns, failures) =
                (self.context.now_ns(), volume.disk_writes.failures.load(SeqCst));
            let (group, looked_up) = self.look_up_group(keys).await;
            // A requested clean goes on without the commit, to rescue dirty data from a flash that takes no
            // more writes.
            if !group.is_empty() && !self.attached.commit(&self.context).await && reason != Reason::Request {
                return;
            }
            let (mut rounds, mut rest, mut is_flushed) =
                (Rounds::new(&self.context, &self.attached), &group[..], true);
            // The commit may have taken long, on a dying flash.
            let settle_ns = self.context.now_ns() + SETTLE_NS;
            while !rest.is_empty() && self.context.now_ns() < settle_ns {
                let waiting_ns = self.context.now_ns();
                let goes_on = self.give_way(reason).await;
                if reason == Reason::Spare {
                    // The wait for spare time says nothing about the pace under pressure.
                    started_ns += self.context.now_ns() - waiting_ns;
                }
                if !goes_on {
                    break;
                }
                is_flushed &= self.take_turn(&mut rounds, &mut rest, &mut tools.buffer, reason).await;
                if self.attached.clean_block_ns.get().is_none() {
                    // The throttle needs a first measurement soon.
                    break;
                }
            }
            let done = rest.first().map_or(looked_up, |(next, _)| keys.partition_point(|key| key < next));
            keys.drain(..done);
            outcome.skipped += rounds.skipped + (done - (group.len() - rest.len())) as u64;
            outcome.busy = rounds.busy.or(outcome.busy);
            outcome.fail(&rounds.failed);
            self.attached
                .cleaner_fails
                .set(!is_flushed || rounds.written.is_empty() && !rounds.failed.is_empty());
            if !is_flushed {
                outcome.fail(&rounds.written);
            } else if !rounds.written.is_empty() {
                self.settle(&rounds.written, failures, outcome).await;
                let block_ns = (self.context.now_ns() - started_ns) / rounds.written.len() as u64;
                self.attached.clean_block_ns.set(Some(block_ns));
            }
            self.zones.survey();
        }
    }

    /// The present dirty copies of the first keys, which hosts or compaction may have moved since they were
    /// found. Also returns how many keys that covers.
    async fn look_up_group(&self, keys: &VecDeque<Key>) -> (Vec<(Key, Place)>, usize) {
        let (index, mut group) = (&self.cache.index, Vec::new());
        let most = (self.cache.geometry.capacity_blocks() / GROUP_DIVISOR).clamp(1 << 10, 1 << 15);
        let count = keys.len().min(most as usize);
        in_slices(count, LOOKUPS_AT_ONCE, |slice| {
            keys.range(slice.clone()).for_each(|&key| index.prefetch(key));
            group.extend(keys.range(slice).filter_map(|&key| match index.get(key)?.location {
                Location::Flash { place, dirty: true } => Some((key, place)),
                _ => None,
            }));
        })
        .await;
        (group, count)
    }

    /// Marks written and flushed blocks clean, unless the disk's count of failures has risen above `failures`.
    async fn settle(&self, written: &[(Key, Place)], failures: u64, outcome: &mut Outcome) {
        self.attached.commit(&self.context).await;
        let (cache, volume) = (&self.cache, self.attached.volume());
        for (at, &(key, place)) in written.iter().enumerate() {
            if let Some(&(ahead, _)) = written.get(at + PREFETCH_DISTANCE) {
                cache.index.prefetch(ahead);
            }
            let claim = cache.try_claim(key);
            outcome.busy = claim.is_none().then_some(key).or(outcome.busy);
            let claim = claim.filter(|_| volume.disk_writes.failures.load(SeqCst) == failures);
            if claim.is_some_and(|claim| self.mark_cleaned(&claim, key, place)) {
                self.attached.disk.counters.cleaned_blocks.add(1);
                outcome.cleaned += 1;
            } else {
                outcome.skipped += 1;
            }
            if (at + 1).is_multiple_of(LOOKUPS_AT_ONCE) {
                yield_now().await;
            }
        }
        if let Some((link, twin)) = volume.link().zip(self.attached.twin()) {
            link.has_cleaned.set(true);
            twin.cache().status.attention.set(true);
        }
    }

    /// Returns false if the block's copy is no longer the one at `place`, or its twin is busy.
    fn mark_cleaned(&self, claim: &Claim<'_>, key: Key, place: Place) -> bool {
        let Some(twin) = self.attached.twin() else { return self.mark_cleaned_here(claim, key, place) };
        let twin_claim = twin.cache().try_claim(twin.key_of(key.block()));
        let twin_claim = twin_claim.filter(|_| self.mark_cleaned_here(claim, key, place));
        twin_claim.map(|twin_claim| twin.drop_mirrored(&twin_claim, key.block())).is_some()
    }

    /// A partial copy cannot serve as a clean one, and is dropped.
    fn mark_cleaned_here(&self, claim: &Claim<'_>, key: Key, place: Place) -> bool {
        let (cache, location) = (&self.cache, Location::Flash { place, dirty: true });
        if !cache.is_partial(location) {
            return cache.mark_cleaned(claim, key, place);
        }
        let is_current = cache.index.get(key).is_some_and(|entry| entry.location == location);
        if is_current {
            cache.drop_copy(claim, key, Copies::All);
            self.attached.volume().unseen_drop.note(cache.status.ticket());
        }
        is_current
    }
}
