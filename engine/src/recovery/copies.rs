//! Decides which copy of each key survives a load.
//!
//! | Copy | Survives if |
//! |---|---|
//! | Dirty | No dirty copy has a higher sequence number |
//! | Clean | There is no dirty copy, and it is of flushed data or within the volume's flushed sequence |
//!
//! Invariants:
//! - A candidate is live when its turn comes. Afterwards it is in the index or dead.
//! - A clean copy never replaces another.

use std::collections::BTreeMap;

use super::sequences::Sequences;
use super::{Findings, Recorded};
use crate::basics::address::{MAX_VOLUMES, Place, VolumeId};
use crate::basics::planted::Bug;
use crate::device::format::record::{CopyInfo, CopyKind, Listing};
use crate::device::platform::Device;
use crate::tables::block_states::BlockState;
use crate::tables::cache::{Cache, Copies};
use crate::tables::claims::Loading;
use crate::tables::index::Location;
use crate::tables::zone_counts::Count;

/// The dirty blocks do not all fit into the index with this hash function. The load retries with another.
pub(super) struct Crowded;

/// A live block of the flash.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub place: Place,
    pub listing: Listing,
    pub dirty: bool,
}

impl Candidate {
    #[inline]
    pub fn location(&self) -> Location {
        Location::Flash { place: self.place, dirty: self.dirty }
    }

    #[inline]
    pub fn info(&self) -> CopyInfo {
        CopyInfo { checksum: self.listing.checksum, kind: self.listing.kind }
    }
}

/// The flushed sequence of each volume that is on record.
#[derive(Clone)]
pub(super) struct Trust([Option<u64>; MAX_VOLUMES]);

impl Trust {
    pub fn new(volumes: &BTreeMap<VolumeId, Recorded>) -> Self {
        Self(std::array::from_fn(|id| Some(volumes.get(&VolumeId(id as u8))?.flushed_sequence)))
    }

    /// Sequence numbers must go on above this, or a new record would count as flushed.
    pub fn highest_sequence(&self) -> u64 {
        self.0.into_iter().flatten().filter(|&sequence| sequence != u64::MAX).max().unwrap_or(0)
    }

    /// Whether the copy survives if its key has no other.
    #[inline]
    pub fn accepts(&self, &Candidate { listing, dirty, .. }: &Candidate) -> bool {
        self.0[usize::from(listing.key.volume().0)].is_some_and(|flushed_sequence| {
            // A flushed sequence of 0 vouches for no copy at all.
            dirty
                || listing.sequence <= flushed_sequence
                || listing.kind == CopyKind::OfFlushedData && flushed_sequence > 0
                || Bug::TrustUnflushedDisk.is_planted()
        })
    }
}

pub(super) struct Survivors<'a, D> {
    pub cache: &'a Cache,
    pub trust: Trust,
    pub sequences: Sequences<'a, D>,
    pub findings: &'a mut Findings,
}

impl<D: Device> Survivors<'_, D> {
    /// Indexes a live block, or marks it dead if it does not survive. No other thread may use the index.
    pub async fn add(&mut self, candidate: Candidate) -> Result<(), Crowded> {
        let Candidate { place, listing: Listing { key, .. }, dirty } = candidate;
        let (cache, location) = (self.cache, candidate.location());
        let state = if dirty { BlockState::Dirty } else { BlockState::Clean };
        debug_assert_eq!(cache.block_states.state(place.block), state, "{}", place.block);
        if !self.trust.accepts(&candidate) || self.is_outdone(candidate).await {
            cache.block_states.mark(place, 1, BlockState::Dead);
            return Ok(());
        }
        let replaced = cache.drop_copy(&Loading, key, Copies::All);
        debug_assert!(dirty || replaced.is_none(), "a clean copy replaced {replaced:?}");
        cache.describe(place.block, candidate.info());
        cache.count(key.volume(), place, Count::of(1, dirty));
        if dirty {
            cache.note_dirty(key.volume(), [key]);
        }
        if cache.insert(&Loading, key, location).is_some() {
            return Ok(());
        }
        if !dirty {
            cache.kill(key.volume(), location);
            return Ok(());
        }
        cache.index.make_room(key, |clean| _ = cache.drop_copy(&Loading, clean, Copies::Clean));
        cache.insert(&Loading, key, location).map(drop).ok_or(Crowded)
    }

    /// Whether the index has a copy of the key that must stay.
    async fn is_outdone(&mut self, Candidate { place, listing, dirty }: Candidate) -> bool {
        let Some(rival) = self.cache.index.get(listing.key) else { return false };
        let (true, Location::Flash { place: theirs, dirty: true }) = (dirty, rival.location) else {
            return !dirty;
        };
        let is_newer = self.sequences.is_newer(theirs.block, listing.sequence, place.block).await;
        if is_newer.is_none() {
            self.findings
                .note(format!("{}: no header or summary names this dirty block any more", theirs.block));
            self.findings.lose_dirty(theirs.block, 1);
        }
        is_newer.is_some_and(|is_newer| is_newer != Bug::KeepOlderCopy.is_planted())
    }
}
