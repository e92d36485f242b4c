//! Reads the start of every zone to find the journal heads (superblocks), or to diagnose why there are none.
//!
//! Invariant: a zone gives at most one head, and one that gives a head does not count as unreadable.

use std::collections::{BTreeMap, BTreeSet};

use arrayvec::ArrayVec;

use super::reader::{Reader, readable_blocks};
use crate::basics::address::{BLOCK_BYTES, FlashBlock, ZoneId};
use crate::basics::memory::Buffer;
use crate::device::error::OpenError;
use crate::device::flash::Flash;
use crate::device::format::COUNT_LIMIT;
use crate::device::format::head::{HEAD_BLOCKS, Head};
use crate::device::format::label::{Label, ORIGIN_BYTES};
use crate::device::format::record::Header;
use crate::device::geometry::{Geometry, TRANSFER_BLOCKS};
use crate::device::platform::{Device, DeviceError, ZoneCondition};
use crate::device::retries::Retries;

/// File systems and RAID keep their signatures within this many blocks of a device's ends.
const SIGNATURE_BLOCKS: u32 = 256;

#[derive(Default)]
pub(crate) struct Heads {
    /// Every valid head, with the zone that it was found in.
    pub found: Vec<(ZoneId, Head)>,
    /// A zone that starts with a record, of any cache.
    pub first_record: Option<ZoneId>,
    /// The size of the zones, if the device starts with a label.
    pub label: Option<u64>,
    broken_heads: BTreeSet<ZoneId>,
    first_data_offset: Option<u64>,
    first_unreadable: Option<FlashBlock>,
    /// The zones in which neither place of a head could be read, or only one, which holds a damaged head.
    pub unreadable: BTreeSet<ZoneId>,
}

fn is_zero(block: &[u8]) -> bool {
    block.iter().fold(0, |any, byte| any | byte) == 0
}

impl Heads {
    pub(super) async fn find<D: Device>(
        flash: Flash<'_, D>,
        conditions: &[ZoneCondition],
        mut buffer: Buffer,
    ) -> Self {
        let mut heads = Self::default();
        let readable = |zone: ZoneId| readable_blocks(conditions[zone.index()], flash.geometry.zone_blocks);
        let mut unexplained: Vec<ZoneId> = flash.geometry.zone_ids().collect();
        let mut failures = BTreeMap::<ZoneId, u32>::new();
        for offset in 0..HEAD_BLOCKS {
            // A zone's second block can be host data that imitates a head. So it is read only if the first
            // block is neither a head nor a record header. And if any heads were found in first blocks, which
            // a host cannot write, it must have the cache ID of one of them.
            let known: BTreeSet<u64> = heads.found.iter().map(|(_, head)| head.cache_id.get()).collect();
            let mut pending: Vec<ZoneId> =
                unexplained.drain(..).filter(|&zone| readable(zone) > offset).collect();
            let mut retries = Retries::default();
            while !pending.is_empty() && retries.go_on() {
                for zones in std::mem::take(&mut pending).chunks(TRANSFER_BLOCKS) {
                    buffer.get_mut(0..zones.len() * BLOCK_BYTES).fill(0);
                    let read = |&zone| {
                        (
                            zone,
                            flash.read(
                                FlashBlock { zone, offset },
                                buffer.take_front(BLOCK_BYTES),
                                0..BLOCK_BYTES,
                            ),
                        )
                    };
                    for (zone, read) in zones.iter().map(read).collect::<ArrayVec<_, TRANSFER_BLOCKS>>() {
                        let (part, result) = read.await;
                        if !retries.note(&result) {
                            pending.push(zone);
                        } else if !heads.explain(
                            flash.geometry,
                            FlashBlock { zone, offset },
                            part.get(0..BLOCK_BYTES),
                            &known,
                        ) {
                            unexplained.push(zone);
                        }
                    }
                    buffer.reclaim();
                }
            }
            heads.first_unreadable =
                heads.first_unreadable.or(pending.first().map(|&zone| FlashBlock { zone, offset }));
            pending.iter().for_each(|&zone| *failures.entry(zone).or_default() += 1);
            unexplained.append(&mut pending);
        }
        let is_in_doubt = |zone: &ZoneId| {
            failures.get(zone).is_some_and(|&count| count == HEAD_BLOCKS || heads.broken_heads.contains(zone))
        };
        heads.unreadable = unexplained.into_iter().filter(is_in_doubt).collect();
        debug_assert_eq!(
            heads.found.iter().map(|(zone, _)| zone).chain(&heads.unreadable).collect::<BTreeSet<_>>().len(),
            heads.found.len() + heads.unreadable.len(),
            "a zone is listed twice"
        );
        if heads.found.is_empty() && heads.label.is_none() && heads.first_unreadable.is_none() {
            heads.look_for_signatures(flash, readable, buffer).await;
        }
        heads
    }

    /// Classifies a block at the start of a zone, and notes what it is. Returns whether it is a valid head, a
    /// valid label or a record header.
    fn explain(&mut self, geometry: &Geometry, at: FlashBlock, block: &[u8], known: &BTreeSet<u64>) -> bool {
        if let Some(head) =
            Head::decode(block).filter(|head| known.is_empty() || known.contains(&head.cache_id.get()))
        {
            self.found.push((at.zone, head));
            return true;
        }
        if geometry.offset(at) < ORIGIN_BYTES && known.is_empty() && Label::resembles(block) {
            self.label = Label::decode(block);
            self.broken_heads.extend(self.label.is_none().then_some(at.zone));
            return self.label.is_some();
        }
        if at.offset == 0 && Header::resembles(block) {
            self.first_record.get_or_insert(at.zone);
            return true;
        }
        if Head::resembles(block) {
            self.broken_heads.insert(at.zone);
        } else if !is_zero(block) {
            self.first_data_offset.get_or_insert(geometry.offset(at));
        }
        false
    }

    async fn look_for_signatures<D: Device>(
        &mut self,
        flash: Flash<'_, D>,
        readable: impl Fn(ZoneId) -> u32,
        buffer: Buffer,
    ) {
        let geometry = flash.geometry;
        let blocks = u64::from(geometry.zones) * u64::from(geometry.zone_blocks);
        let span = u64::from(SIGNATURE_BLOCKS).min(blocks / 256);
        let mut reader = Reader::new(flash, buffer);
        for position in (0..span).chain(blocks - span..blocks) {
            let zone = ZoneId((position / u64::from(geometry.zone_blocks)) as u32);
            let at = FlashBlock { zone, offset: (position % u64::from(geometry.zone_blocks)) as u32 };
            if at.offset < readable(zone)
                && reader.block(at, readable(zone)).await.is_some_and(|block| !is_zero(block))
            {
                self.first_data_offset.get_or_insert(geometry.offset(at));
            }
        }
    }

    /// The head of the latest journal, or `None` for a blank device.
    pub(super) fn newest(&self, geometry: &Geometry) -> Result<Option<Head>, OpenError> {
        let heads = || self.found.iter().map(|(_, head)| *head);
        if let Some(head) = heads().find(Head::is_newer) {
            return Err(OpenError::NewerVersion { found: head.version.get() });
        }
        let Some(head) = heads().max_by_key(|head| head.epoch.get()) else {
            return self.why_none().map_or(Ok(None), Err);
        };
        if head.epoch.get() >= COUNT_LIMIT {
            return Err(OpenError::Damaged(format!(
                "its superblock has the impossible epoch {}",
                head.epoch
            )));
        }
        let same_zones =
            (head.zone_bytes.get(), head.zone_blocks.get()) == (geometry.zone_bytes, geometry.zone_blocks);
        if same_zones && (16..=geometry.zones).contains(&head.zones.get()) {
            return Ok(Some(head));
        }
        let describe = |zones: u32, blocks: u32, bytes: u64| {
            format!("{zones} zones of {blocks} blocks, {bytes} bytes apart")
        };
        Err(OpenError::Geometry {
            recorded: describe(head.zones.get(), head.zone_blocks.get(), head.zone_bytes.get()),
            found: describe(geometry.zones, geometry.zone_blocks, geometry.zone_bytes),
        })
    }

    /// Takes over why a device has no cache from a look at `other` zones.
    pub(super) fn add_diagnosis(&mut self, other: Self) {
        self.first_record = self.first_record.or(other.first_record);
        self.first_data_offset = self.first_data_offset.or(other.first_data_offset);
        self.first_unreadable = self.first_unreadable.or(other.first_unreadable);
        self.broken_heads.extend(other.broken_heads);
    }

    fn why_none(&self) -> Option<OpenError> {
        let unreadable = self
            .first_unreadable
            .map(|at| OpenError::Device { action: format!("read {at}"), cause: DeviceError::Failed });
        let broken = self
            .broken_heads
            .first()
            .map(|zone| format!("both copies of the superblock at the start of {zone} are bad"));
        let headless = self.first_record.map(|zone| {
            format!(
                "{zone} holds records, but no zone starts with a superblock. If its zones or its size have \
                     changed, restore them and nothing is lost"
            )
        });
        let foreign = self.first_data_offset.map(|offset| OpenError::Foreign { offset });
        unreadable.or(broken.or(headless).map(OpenError::Damaged)).or(foreign)
    }

    /// It leaves out the heads that refuse a load, which only a format goes on from.
    pub fn latest_epoch(&self) -> u64 {
        self.found
            .iter()
            .filter(|(_, head)| !head.is_newer() && head.epoch.get() < COUNT_LIMIT)
            .map(|(_, head)| head.epoch.get())
            .max()
            .unwrap_or(0)
    }
}
