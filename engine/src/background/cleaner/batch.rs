//! Cleans a batch of dirty blocks, in the order that keeps every crash safe:
//!
//! 1. Commit the journal, so that the dirty copies are durable before the disk gets their data.
//! 2. Write them to the disk, and flush it.
//! 3. Commit again, so that the older copies which they replaced are durably dead, and then mark them clean.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::collect::DirtyBlocks;
use super::round::{ROUND_BYTES, Round};
use super::{Cleaner, Reason};
use crate::background::context::Context;
use crate::basics::address::{Key, Place};
use crate::basics::memory::Buffer;
use crate::basics::planted::Bug;
use crate::basics::task::yield_now;
use crate::device::platform::{Device, Platform};
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader};
use crate::tables::volume::NAMED_FAILURES;

/// Written blocks are flushed and marked clean at least this often.
const SETTLE_NS: u64 = 1_000_000_000;
/// The target duration of one round. Writers of the round's blocks, and other I/O on the disk, may have to
/// wait this long.
const ROUND_NS: u64 = 100_000_000;
const IDLE_ROUND_NS: u64 = 25_000_000;
const MARKS_AT_ONCE: usize = 128;
const PREFETCH_DISTANCE: usize = 8;

/// A cleaner's buffers and timing estimate. They are dropped while the volume is idle.
pub(super) struct Tools<'a, D> {
    pub summaries: SummaryReader<'a, D>,
    buffer: Buffer,
    /// A moving average of the time for one write to the disk.
    run_ns: u64,
}

impl<'a, D: Device> Tools<'a, D> {
    pub fn new<P: Platform<Device = D>>(context: &'a Context<P>) -> Option<Self> {
        let summaries = SummaryReader::new(
            &context.cache,
            context.flash(),
            context.platform.allocate(SUMMARY_READER_BYTES)?,
        );
        Some(Self { summaries, buffer: context.platform.allocate(ROUND_BYTES)?, run_ns: ROUND_NS / 8 })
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
    pub(super) async fn clean_batch(
        &self,
        tools: &mut Tools<'_, P::Device>,
        blocks: DirtyBlocks,
        reason: Reason,
        outcome: &mut Outcome,
    ) {
        // A requested clean goes on even if the commit fails, so that it can rescue dirty data from a flash
        // that can no longer be written.
        if blocks.is_empty() || !self.context.commit().await && reason != Reason::Request {
            return;
        }
        let volume = self.attached.volume();
        let mut blocks = blocks.into_iter().peekable();
        while blocks.peek().is_some() && self.still_holds(reason) {
            let (started_ns, failures) = (self.context.now_ns(), volume.disk_writes.failures.load(SeqCst));
            let mut round = Round::new(&self.context, &self.attached);
            while blocks.peek().is_some()
                && self.still_holds(reason)
                && self.context.now_ns() < started_ns + SETTLE_NS
            {
                let round_started_ns = self.context.now_ns();
                let round_ns = if reason == Reason::Idle { IDLE_ROUND_NS } else { ROUND_NS };
                let runs = round
                    .clean(&mut blocks, &mut tools.buffer, (round_ns / tools.run_ns.max(1)).max(2) as usize)
                    .await;
                tools.run_ns =
                    (tools.run_ns + (self.context.now_ns() - round_started_ns) / runs.max(1) as u64) / 2;
            }
            outcome.skipped += round.skipped;
            outcome.busy = round.busy.or(outcome.busy);
            outcome.fail(&round.failed);
            volume.cleaning.progressing.set(!round.written.is_empty() || round.failed.is_empty());
            if !round.written.is_empty() {
                self.settle(&round.written, failures, outcome).await;
                volume
                    .cleaning
                    .block_ns
                    .store((self.context.now_ns() - started_ns) / round.written.len() as u64, Relaxed);
            }
        }
    }

    /// Flushes the disk, commits, and marks the written blocks clean. `failures` is the disk's failure count
    /// from before the writes. If it has changed, the writes may be lost, and the blocks stay dirty.
    async fn settle(&self, written: &[(Key, Place)], failures: u64, outcome: &mut Outcome) {
        if !Bug::DropCleanerFlush.is_planted() && self.attached.disk.flush().await.is_err() {
            return outcome.fail(written);
        }
        self.context.commit().await;
        let (cache, volume) = (&self.cache, self.attached.volume());
        for (at, &(key, place)) in written.iter().enumerate() {
            if let Some(&(ahead, _)) = written.get(at + PREFETCH_DISTANCE) {
                cache.index.prefetch(ahead);
            }
            let claim = cache.try_claim(key);
            outcome.busy = claim.is_none().then_some(key).or(outcome.busy);
            let claim = claim.filter(|_| volume.disk_writes.failures.load(SeqCst) == failures);
            if claim.as_ref().is_some_and(|claim| cache.mark_cleaned(claim, key, place)) {
                self.attached.disk.counters.cleaned_blocks.add(1);
                outcome.cleaned += 1;
            } else {
                outcome.skipped += 1;
            }
            drop(claim);
            if (at + 1).is_multiple_of(MARKS_AT_ONCE) {
                yield_now().await;
            }
        }
    }
}
