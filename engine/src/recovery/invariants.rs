//! What holds of the tables after every load, however damaged the flash was.
//!
//! - No zone is growing, every record fits its zone, and the journal's zones hold no records.
//! - The index has one entry for each live block of a sealed zone, and no other. Each lies within its zone's
//!   records, and is dirty exactly if its block's state is.
//! - No key has two entries, and every key is of a volume on record.
//! - Each zone's counts are those of its entries, and a zone with a dirty block is among those that had any.

use super::Loaded;
use crate::basics::address::FlashBlock;
use crate::device::format::frame::Content;
use crate::tables::block_states::BlockState;
use crate::tables::index::Location;
use crate::tables::zone_counts::Count;

/// The check does not yield, so it passes over a cache of more blocks than this.
const MOST_BLOCKS: usize = 1 << 18;

/// Does nothing without debug assertions.
pub(super) fn check(loaded: &Loaded) {
    let Loaded { cache, zones, journal, had_dirty, .. } = loaded;
    if !cfg!(debug_assertions) || cache.geometry.positions() > MOST_BLOCKS {
        return;
    }
    debug_assert!(had_dirty.is_sorted());
    for ((zone, record), indexed) in cache.geometry.zone_ids().zip(zones).zip(check_entries(loaded)) {
        let content = record.content;
        debug_assert!(
            content != Content::Growing && cache.geometry.has_room_for(content),
            "{zone}: {content:?}"
        );
        debug_assert!(content == Content::Nothing || !journal.contains(&zone), "{zone} has two uses");
        debug_assert_eq!(record.generation, cache.index.generation(zone), "the generation of {zone}");
        debug_assert_eq!(cache.zone_count(zone), indexed, "the counts of {zone}");
        debug_assert!(
            indexed.dirty == 0 || had_dirty.binary_search(&zone).is_ok(),
            "{zone} passes for clean"
        );
        let states = cache.block_states.states_from(FlashBlock { zone, offset: 0 });
        let live = states.take(written_blocks(content) as usize).filter(|state| state.is_live());
        debug_assert_eq!(live.count() as u64, indexed.cached, "the live blocks of {zone}");
    }
}

/// Checks each entry of the index, and returns how many each zone has.
fn check_entries(Loaded { cache, zones, volumes, .. }: &Loaded) -> Vec<Count> {
    let (index, mut counts) = (&cache.index, vec![Count::default(); zones.len()]);
    for entry in index.scan(0..index.buckets()) {
        let key = index.key_of(entry.slot);
        debug_assert!(volumes.contains_key(&key.volume()), "{key:?} has no volume");
        debug_assert_eq!(index.get(key).map(|found| found.location), Some(entry.location), "{key:?}");
        debug_assert!(!matches!(entry.location, Location::Staged(_)), "{key:?} is staged");
        let Location::Flash { place, dirty } = entry.location else { continue };
        let (block, state) = (place.block, if dirty { BlockState::Dirty } else { BlockState::Clean });
        debug_assert!(
            block.offset < written_blocks(zones[block.zone.index()].content),
            "{block} is in no record"
        );
        debug_assert_eq!(cache.block_states.state(block), state, "{block}");
        let count = &mut counts[block.zone.index()];
        *count = [*count, Count::of(1, dirty)].into_iter().sum();
    }
    counts
}

fn written_blocks(content: Content) -> u32 {
    match content {
        Content::Sealed { written_blocks, .. } => written_blocks,
        Content::Nothing | Content::Growing => 0,
    }
}
