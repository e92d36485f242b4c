//! The periodic work: makes new clean copies survive a crash, and keeps the policies' clocks going.
//!
//! A clean copy may mirror a write that the disk has not flushed. If power failed, the disk would go
//! back while the copy stayed. So a load believes only the copies in records up to a volume's trusted
//! sequence number, and that moves on only behind a flush of the disk.

use std::sync::atomic::Ordering::SeqCst;

use super::attach::Attached;
use super::evict::WINDOW_ZONES;
use super::state::State;
use crate::platform::Platform;
use crate::wait::yield_now;

const PERIOD_NS: u64 = 400_000_000;
/// How long the beat's commit waits for the disks' flushes. A later one asks for its own.
const FLUSH_WAIT_NS: u64 = 100_000_000;
const AGE_STEP_BLOCKS: u64 = 4096;

impl<P: Platform> State<P> {
    pub(super) async fn run_heartbeat(&self) {
        let (mut next_ns, mut last_blocks) = (self.now_ns(), 0);
        loop {
            next_ns = (next_ns + PERIOD_NS).max(self.now_ns());
            self.wait_for(next_ns, || !self.is_running()).await;
            if !self.is_running() {
                return;
            }
            self.plan_classes();
            let now_blocks = self.now_blocks();
            self.cache
                .status
                .conditions
                .quiet
                .set(std::mem::replace(&mut last_blocks, now_blocks) == now_blocks);
            let volumes = self.volumes();
            for attached in &volumes {
                attached.beat_waits.set(true);
                attached.truster.raise();
                attached.bufferer.raise();
                attached.prefetcher.raise();
                attached.cleaner.note_beat(attached.volume(), self.now_ns());
            }
            self.wait_for(self.now_ns() + FLUSH_WAIT_NS, || {
                volumes.iter().all(|attached| !attached.beat_waits.get())
            })
            .await;
            volumes.into_iter().for_each(|attached| attached.beat_waits.set(false));
            self.cache.status.request_commit(self.cache.status.ticket());
            self.observe_window(WINDOW_ZONES).await;
            self.supplier.raise();
        }
    }

    pub(super) async fn run_truster(&self, attached: &Attached<P>) {
        let volume = attached.volume();
        while !attached.leaving.get() {
            let sequence = self.cache.status.sequence.load(SeqCst);
            self.catalog.borrow_mut().update(volume.id, |record| record.size_bytes = volume.size_bytes());
            let behind = self.catalog.borrow().trusted_sequence(volume.id) != sequence;
            if behind && attached.disk.flush_host_writes().await.is_ok() {
                self.catalog.borrow_mut().trust(volume.id, sequence);
                if !attached.beat_waits.get() {
                    self.cache.status.request_commit(self.cache.status.ticket());
                }
            }
            attached.beat_waits.set(false);
            self.parking.notify();
            if volume.superblocks.repartitioned.take() {
                self.watch_new_partitions(&attached.disk).await;
            }
            attached.truster.wait().await;
        }
        attached.beat_waits.set(false);
    }

    pub(super) async fn age_placement(&self) {
        let missed: u64 = self.cache.cores.iter().map(|core| core.missed_blocks.get()).sum();
        while self.aged_blocks.get() < missed {
            let step = (missed - self.aged_blocks.get()).min(AGE_STEP_BLOCKS);
            self.cache.placement.age(step);
            self.aged_blocks.update(|aged| aged + step);
            if step == AGE_STEP_BLOCKS {
                yield_now().await;
            }
        }
    }
}
