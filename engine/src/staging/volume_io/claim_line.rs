//! Keeps the reads of an unaligned stream in their order.
//!
//! Each of them shares a block with the one before, and waits for its claim. The one after would find its own blocks
//! free and overtake it, so a disk would get every second read first, and turn once more for the others.

use std::cell::Cell;

use super::VolumeIo;
use crate::device::platform::Platform;
use crate::tables::claims::{BlockSet, Claim};

/// The last blocks of the requests that wait for a claim on one thread. Any further ones may be overtaken.
#[derive(Default)]
pub(super) struct ClaimLine([Cell<Option<u64>>; 32]);

impl ClaimLine {
    fn find(&self, block: Option<u64>) -> Option<&Cell<Option<u64>>> {
        self.0.iter().find(|place| place.get() == block)
    }
}

impl<P: Platform> VolumeIo<P> {
    /// Like [`Self::claim`], but it stays behind a waiting request that ends in its first block. That one begins at a
    /// lower block, so the waits cannot form a circle.
    pub async fn claim_in_line(&self, set: BlockSet) -> Claim<'_> {
        let (line, parking, span) =
            (&self.claim_line, &self.channel.parking, set.mask.span().unwrap_or(0..1));
        let [first, last] = [span.start, span.end - 1].map(|at| Some(set.first + at as u64));
        let place = line.find(None).filter(|_| last > first).inspect(|place| place.set(last));
        parking.until(|| line.find(first).is_none().then_some(())).await;
        let claim = self.claim(set).await;
        place.inspect(|place| place.set(None));
        parking.notify();
        claim
    }
}
