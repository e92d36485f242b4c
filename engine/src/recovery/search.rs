//! Searches a zone that was growing (not yet sealed in the journal) for its records, and gives each of their
//! blocks a state.
//!
//! A write is acknowledged before the journal records it, so the journal alone does not list every dirty
//! block. Between its records the zone may hold:
//!
//! | What | How it is recognised |
//! |---|---|
//! | A hole, old bytes, or an append that was meant for another zone | No header with this zone's salt |
//! | A record that was cut short | Another header stands where one of its blocks should |
//! | A second copy of a record, sent twice or written by a host as data | The same sequence number |
//!
//! A block that has no state in the journal survives only if it is dirty and its checksum is right. If the
//! journal has states for one copy of a record, the other copies are dead: later overwrites of the record's
//! blocks were marked only in the journalled copy, so the others could revive old data.
//!
//! Invariants:
//! - The records that are found do not overlap, and end within the zone's data blocks.
//! - A state from the journal is never changed, and no block has a state past the end that is returned.

use std::collections::BTreeMap;

use arrayvec::ArrayVec;

use super::Findings;
use super::reader::{Reader, readable_blocks};
use crate::basics::address::{FlashBlock, Place, ZoneId};
use crate::basics::cpu::crc32c;
use crate::basics::planted::Bug;
use crate::device::error::OpenError;
use crate::device::format::Salt;
use crate::device::format::record::{Header, Listing, MAX_BLOCKS};
use crate::device::platform::{Device, DeviceError, ZoneCondition};
use crate::tables::block_states::BlockState;
use crate::tables::cache::Cache;
use crate::tables::open_zones::MAX_HOLE_BLOCKS;

const LONG_RECORD_BLOCKS: u32 = 32;

/// One copy of a record.
struct Found {
    /// The first block after its header.
    first: FlashBlock,
    blocks: usize,
    /// A bit for each of its blocks that has no state in the journal and has the right checksum.
    intact: u64,
    is_dirty: bool,
    /// Whether the journal has a state for any of its blocks.
    is_journalled: bool,
}

/// Returns where the zone's last record ends.
pub(super) async fn search<D: Device>(
    cache: &Cache,
    reader: &mut Reader<'_, D>,
    zone: ZoneId,
    condition: ZoneCondition,
    salvage: bool,
    findings: &mut Findings,
) -> Result<u32, OpenError> {
    let (generation, data_blocks) = (cache.index.generation(zone), cache.geometry.data_blocks);
    let (salt, readable) = (cache.salt(zone, generation), readable_blocks(condition, data_blocks));
    let mut written = cache.block_states.end_of_states(zone, 0..data_blocks);
    let mut records = BTreeMap::<u64, Vec<Found>>::new();
    let (mut at, mut unreadable) = (FlashBlock { zone, offset: 0 }, 0);
    loop {
        let end = match condition {
            ZoneCondition::Active { .. } => readable,
            _ => readable.min(written + MAX_HOLE_BLOCKS + MAX_BLOCKS as u32),
        };
        if at.offset >= end || unreadable > MAX_BLOCKS && !salvage {
            break;
        }
        // The journal vouches for the blocks of most records, so of a long one only the header is read.
        let is_vouched_for = at.offset + LONG_RECORD_BLOCKS < data_blocks
            && (1..=LONG_RECORD_BLOCKS as usize)
                .all(|ahead| cache.block_states.state(at.plus(ahead)) != BlockState::Unknown);
        let block = reader.block(at, if is_vouched_for { at.offset + 1 } else { end }).await;
        unreadable += usize::from(block.is_none());
        let header = block
            .filter(|_| cache.block_states.state(at) == BlockState::Unknown)
            .and_then(|block| Header::decode(block, salt))
            .filter(|header| at.plus(header.len()).offset < data_blocks);
        at.offset += 1;
        let Some(header) = header else { continue };
        let (sequence, listings) =
            (header.sequence(), header.listings().collect::<ArrayVec<_, MAX_BLOCKS>>());
        let mut found =
            Found { first: at, blocks: 0, intact: 0, is_dirty: header.is_dirty(), is_journalled: false };
        unreadable += found.read_blocks(cache, reader, &listings, salt, readable).await;
        at = at.plus(found.blocks);
        debug_assert!(found.blocks <= listings.len() && at.offset <= data_blocks, "a record ends at {at}");
        written = written.max(at.offset);
        records.entry(sequence).or_default().push(found);
    }
    // One torn append can leave a record's worth of unreadable blocks. More than that is a failing device.
    if unreadable > MAX_BLOCKS {
        if !salvage {
            let action = format!(
                "read {zone}, where the latest writes may be (set salvage to true to do without them)"
            );
            return Err(OpenError::Device { action, cause: DeviceError::Failed });
        }
        findings.lost_dirty_blocks += unreadable as u64;
    }
    if unreadable > 0 {
        findings.note(format!(
            "{zone}: {unreadable} blocks cannot be read; unflushed writes in them are dropped"
        ));
    }
    for copies in records.values() {
        let any_journalled =
            copies.iter().any(|copy| copy.is_journalled) && !Bug::ReviveRepeatedRecord.is_planted();
        for copy in copies {
            let counts = copy.is_dirty && (copy.is_journalled || !any_journalled);
            copy.mark(cache, generation, if counts { copy.intact } else { 0 });
        }
    }
    debug_assert_eq!(cache.block_states.end_of_states(zone, written..data_blocks), written, "{zone}");
    Ok(written)
}

impl Found {
    /// Follows the record to its end, or to where it was cut short. Returns how many of its blocks could
    /// not be read.
    async fn read_blocks<D: Device>(
        &mut self,
        cache: &Cache,
        reader: &mut Reader<'_, D>,
        listings: &[Listing],
        salt: Salt,
        readable: u32,
    ) -> usize {
        let mut unreadable = 0;
        for listing in listings {
            let at = self.first.plus(self.blocks);
            if cache.block_states.state(at) != BlockState::Unknown {
                self.is_journalled = true;
            } else if let Some(block) = reader.block(at, readable).await {
                if crc32c(block) == listing.checksum {
                    self.intact |= 1 << self.blocks;
                } else if Header::decode(block, salt).is_some() {
                    break;
                }
            } else {
                unreadable += usize::from(at.offset < readable);
            }
            self.blocks += 1;
        }
        unreadable
    }

    /// Of its blocks without a state, makes the `live` ones dirty and the others dead.
    fn mark(&self, cache: &Cache, generation: u32, live: u64) {
        for at in 0..self.blocks {
            let block = self.first.plus(at);
            if cache.block_states.state(block) == BlockState::Unknown {
                let state = if live >> at & 1 != 0 { BlockState::Dirty } else { BlockState::Dead };
                cache.block_states.mark(Place { block, generation }, 1, state);
            }
        }
    }
}
