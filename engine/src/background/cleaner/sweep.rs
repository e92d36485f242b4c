//! Goes through all of a volume's dirty data in the order of the disk, and resumes where it stopped.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

use super::batch::{Outcome, Tools};

use super::{Cleaner, Reason, report_failures};
use crate::basics::address::Key;
use crate::basics::task::NEVER;
use crate::device::platform::Platform;

/// How far a pass over the disk has come. The default is a pass that has not begun.
#[derive(Default)]
pub(super) struct Sweep {
    /// The blocks that were found dirty, and are next.
    batch: VecDeque<Key>,
    /// Where the batch after that starts, unless this one is the last.
    next: Option<Key>,
    /// The volume's dirty blocks when the batch was found.
    dirty_blocks: u64,
}

impl Sweep {
    fn has_begun(&self) -> bool {
        !self.batch.is_empty() || self.next.is_some()
    }

    /// A batch from a time of little dirty data is sparse, and would take a seek for each block. So once there
    /// is much more, the pass goes on from the same place with a new one.
    fn drop_sparse_batch(&mut self, dirty_blocks: u64) {
        if let Some(&first) =
            self.batch.front().filter(|_| dirty_blocks > self.dirty_blocks + self.dirty_blocks / 4)
        {
            (self.batch, self.next) = (VecDeque::new(), Some(first));
        }
    }
}

impl<P: Platform> Cleaner<P> {
    /// Goes on with a pass while `reason` holds, at most to the end of the disk.
    pub(super) async fn sweep(
        &self,
        sweep: &mut Sweep,
        tools: &mut Tools<'_, P::Device>,
        reason: Reason,
    ) -> Outcome {
        let (volume, mut outcome, is_whole) =
            (self.attached.volume(), Outcome::default(), !sweep.has_begun());
        let makes_room = reason == Reason::Backlog && volume.cleaning.failed_blocks.load(SeqCst) == 0;
        sweep.drop_sparse_batch(volume.dirty_blocks());
        while self.still_holds(reason) {
            if sweep.batch.is_empty() {
                let first = sweep.next.unwrap_or(Key::new(volume.id, 0));
                (sweep.batch, sweep.next) =
                    self.next_batch(first, makes_room && self.cache.may_compact()).await;
                sweep.dirty_blocks = volume.dirty_blocks();
            }
            self.clean_batch(tools, &mut sweep.batch, reason, &mut outcome).await;
            if !sweep.batch.is_empty() || sweep.next.is_none() {
                break;
            }
        }
        let has_ended = !sweep.has_begun() && !self.attached.is_leaving();
        if has_ended {
            *sweep = Sweep::default();
            self.waiting_since_ns.set(NEVER);
            self.zones.observe_all().await;
        }
        if has_ended && is_whole || outcome.failed > 0 {
            report_failures(volume, &outcome);
        }
        outcome
    }
}
