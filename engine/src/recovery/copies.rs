//! Decides which copy of each key survives a load.
//!
//! | Copy | Survives if |
//! |---|---|
//! | Dirty | No dirty copy has a higher sequence number |
//! | Clean | There is no dirty copy, and the disk had flushed the data that it mirrors |

use std::collections::BTreeMap;

use super::Recorded;
use crate::address::{FlashBlock, Place, VolumeId};
use crate::cache::Cache;
use crate::format::record::Listing;
use crate::index::Location;
use crate::ledger::BlockState;
use crate::planted::Bug;
use crate::sync::Relaxed;
use crate::tally::Count;

/// No arrangement of the index has room for all the dirty blocks. Another hash function will have.
pub(super) struct Crowded;

pub(super) struct Copies<'a> {
    cache: &'a Cache,
    volumes: &'a BTreeMap<VolumeId, Recorded>,
    /// The sequence number of the dirty blocks from each of these places on.
    sequences: BTreeMap<FlashBlock, u64>,
    pub highest_sequence: u64,
}

impl<'a> Copies<'a> {
    pub fn new(cache: &'a Cache, volumes: &'a BTreeMap<VolumeId, Recorded>) -> Self {
        volumes.keys().for_each(|&id| _ = cache.make_volume_tables(id));
        let trusted =
            volumes.values().map(|volume| volume.trusted_sequence).filter(|&sequence| sequence != u64::MAX);
        Self { cache, volumes, sequences: BTreeMap::new(), highest_sequence: trusted.max().unwrap_or(0) }
    }

    /// Takes in a live block; the caller goes through the flash in address order.
    pub fn add(&mut self, place: Place, listing: Listing, dirty: bool) -> Result<(), Crowded> {
        let (cache, key) = (self.cache, listing.key);
        self.highest_sequence = self.highest_sequence.max(listing.sequence);
        let trusted = |volume: &Recorded| {
            listing.sequence <= volume.trusted_sequence || Bug::TrustUnflushedDisk.is_planted()
        };
        let wanted = self.volumes.get(&key.volume()).is_some_and(|volume| dirty || trusted(volume));
        if !wanted
            || cache
                .index
                .get(key)
                .is_some_and(|rival| !dirty || self.is_newer(rival.location, listing.sequence))
        {
            cache.ledger.mark(place, 1, BlockState::Dead);
            return Ok(());
        }
        if dirty && self.sequences.last_key_value().is_none_or(|(_, &latest)| latest != listing.sequence) {
            self.sequences.insert(place.block, listing.sequence);
        }
        let location = Location::Flash { place, dirty };
        cache.drop_copy(key, |_| true);
        cache.checksum(place.block).store(listing.checksum, Relaxed);
        cache.count(key.volume(), place, Count::of(1, dirty));
        if cache.insert(key, location).is_some() {
            return Ok(());
        }
        if !dirty {
            cache.kill(key.volume(), location);
            return Ok(());
        }
        cache.index.make_room(key, |clean| _ = cache.drop_copy(clean, |_| true));
        cache.insert(key, location).map(drop).ok_or(Crowded)
    }

    fn is_newer(&self, rival: Location, sequence: u64) -> bool {
        let Location::Flash { place, dirty: true } = rival else { return false };
        let newer =
            self.sequences.range(..=place.block).next_back().is_some_and(|(_, &theirs)| theirs > sequence);
        newer != Bug::KeepOlderCopy.is_planted()
    }
}
