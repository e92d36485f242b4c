//! Decides which copy of each key survives a load.
//!
//! | Copy | Survives if |
//! |---|---|
//! | Dirty | No dirty copy has a higher sequence number |
//! | Clean | There is no dirty copy, and it is of flushed data or within the volume's flushed sequence |

use std::collections::BTreeMap;

use super::Recorded;
use crate::basics::address::{FlashBlock, Place, VolumeId};
use crate::basics::planted::Bug;

use crate::device::format::record::{CopyInfo, CopyKind, Listing};
use crate::tables::block_states::BlockState;
use crate::tables::cache::{Cache, Copies};
use crate::tables::claims::Loading;
use crate::tables::index::Location;
use crate::tables::zone_counts::Count;

/// The dirty blocks do not all fit into the index with this hash function. The load retries with another.
pub(super) struct Crowded;

pub(super) struct Survivors<'a> {
    cache: &'a Cache,
    volumes: &'a BTreeMap<VolumeId, Recorded>,
    /// The sequence numbers of the dirty blocks, run-length encoded: each entry applies from its flash block
    /// up to the next entry.
    sequences: BTreeMap<FlashBlock, u64>,
    pub highest_sequence: u64,
}

impl<'a> Survivors<'a> {
    pub fn new(cache: &'a Cache, volumes: &'a BTreeMap<VolumeId, Recorded>) -> Self {
        volumes.keys().for_each(|&id| _ = cache.make_volume_tables(id));
        let trusted =
            volumes.values().map(|volume| volume.flushed_sequence).filter(|&sequence| sequence != u64::MAX);
        Self { cache, volumes, sequences: BTreeMap::new(), highest_sequence: trusted.max().unwrap_or(0) }
    }

    /// Indexes a live block, or marks it dead if it does not survive. Blocks must be added in the order of
    /// their flash addresses.
    pub fn add(&mut self, place: Place, listing: Listing, dirty: bool) -> Result<(), Crowded> {
        let (cache, key) = (self.cache, listing.key);
        self.highest_sequence = self.highest_sequence.max(listing.sequence);
        let trusted = |volume: &Recorded| {
            // A flushed sequence of 0 vouches for no copy at all.
            listing.sequence <= volume.flushed_sequence
                || listing.kind == CopyKind::OfFlushedData && volume.flushed_sequence > 0
                || Bug::TrustUnflushedDisk.is_planted()
        };
        let wanted = self.volumes.get(&key.volume()).is_some_and(|volume| dirty || trusted(volume));
        if !wanted
            || cache
                .index
                .get(key)
                .is_some_and(|rival| !dirty || self.is_newer(rival.location, listing.sequence))
        {
            cache.block_states.mark(place, 1, BlockState::Dead);
            return Ok(());
        }
        if dirty && self.sequences.last_key_value().is_none_or(|(_, &latest)| latest != listing.sequence) {
            self.sequences.insert(place.block, listing.sequence);
        }
        let location = Location::Flash { place, dirty };
        cache.drop_copy(&Loading, key, Copies::All);
        cache.describe(place.block, CopyInfo { checksum: listing.checksum, kind: listing.kind });
        cache.count(key.volume(), place, Count::of(1, dirty));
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

    fn is_newer(&self, rival: Location, sequence: u64) -> bool {
        let Location::Flash { place, dirty: true } = rival else { return false };
        let newer =
            self.sequences.range(..=place.block).next_back().is_some_and(|(_, &theirs)| theirs > sequence);
        newer != Bug::KeepOlderCopy.is_planted()
    }
}
