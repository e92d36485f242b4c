//! Records fingerprints of a disk's file-system superblocks, to detect that the disk was mounted without its
//! cache.
//!
//! ext4, XFS and btrfs each rewrite a superblock at a fixed place when they are mounted for writing. Hosts
//! change the same sectors through the cache, and a crash can come at any moment. So:
//!
//! - Before zcache writes a superblock to the disk, the journal has its fingerprint.
//! - A fingerprint stays on record until a later one has been written and flushed.
//!
//! A fingerprint on the disk that is not on record was therefore written by someone else. Sectors that hold
//! no superblock all have the fingerprint 0, so writing ordinary data there needs no further commits. Only
//! the holder of the claim on a sector's block changes its entry.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use crate::basics::cpu::crc32c;
use crate::basics::status::Flag;
use crate::device::format::frame::{FINGERPRINTS, MAX_SECTORS, SectorRecord};
use crate::device::platform::Extent;

pub(crate) const SECTOR_BYTES: usize = 512;
/// Where XFS, ext4 and btrfs keep their superblock, from the start of a disk or partition.
pub(crate) const SUPERBLOCK_OFFSETS: [u64; 3] = [0, 1024, 64 << 10];
/// Where a GPT's header lies on a disk of either sector size. An MBR lies at 0.
pub(crate) const GPT_OFFSETS: [u64; 2] = [512, 4096];

pub(crate) type Sector = [u8; SECTOR_BYTES];

/// Magic numbers, each with its place in the sector.
type Magic = (usize, &'static [u8]);
pub(crate) const MBR_MAGIC: Magic = (510, &[0x55, 0xAA]);
pub(crate) const GPT_MAGIC: Magic = (0, b"EFI PART");
const FILE_SYSTEM_MAGICS: [Magic; 3] = [(0, b"XFSB"), (56, &[0x53, 0xEF]), (64, b"_BHRfS_M")];

/// The low bits of a fingerprint say what kind of sector it is of.
const KIND_BITS: u32 = 3;
const FILE_SYSTEM: u32 = 2;
const PARTITION_TABLE: u32 = 3;

pub(crate) fn has_magic(sector: &Sector, (at, magic): Magic) -> bool {
    sector[at..].starts_with(magic)
}

/// 0 for a sector that is neither a superblock nor the start of a partition table.
pub(crate) fn fingerprint(sector: &Sector) -> u32 {
    let kind = if has_magic(sector, MBR_MAGIC) || has_magic(sector, GPT_MAGIC) {
        PARTITION_TABLE
    } else if FILE_SYSTEM_MAGICS.iter().any(|&magic| has_magic(sector, magic)) {
        FILE_SYSTEM
    } else {
        return 0;
    };
    crc32c(sector) & !KIND_BITS | kind
}

/// One watched sector. `after_power_loss` and `now` are masks with a bit for each of its fingerprints.
#[derive(Default)]
pub(crate) struct Watched {
    offset: AtomicU64,
    fingerprints: [AtomicU32; FINGERPRINTS],
    /// The position of the fingerprint of the latest write that was announced with [`Superblocks::expect`].
    latest: AtomicU8,
    /// What the disk may hold after a power loss.
    after_power_loss: AtomicU8,
    /// What it may hold now: the last write that succeeded, and those that failed since.
    now: AtomicU8,
}

const _: () = assert!(FINGERPRINTS == u8::BITS as usize);

impl Watched {
    pub fn offset(&self) -> u64 {
        self.offset.load(SeqCst)
    }

    fn position(&self, fingerprint: u32) -> Option<u8> {
        self.fingerprints.iter().position(|known| known.load(SeqCst) == fingerprint).map(|at| at as u8)
    }

    /// Whether the disk must be flushed before the fingerprint can take the place of an older one.
    pub fn lacks_room_for(&self, fingerprint: u32) -> bool {
        self.position(fingerprint).is_none() && self.after_power_loss.load(SeqCst) == u8::MAX
    }

    pub fn note_flushed(&self) {
        self.after_power_loss.store(self.now.load(SeqCst), SeqCst);
    }
}

/// The watched sectors of one disk. Only the keeper adds one, and none leaves while the volume is attached.
pub(crate) struct Superblocks {
    sectors: Box<[Watched]>,
    count: AtomicUsize,
    /// The fingerprints have changed since the journal last took them.
    changed: Flag,
    /// The same for the journal of the volume's mirror.
    changed_for_mirror: Flag,
    /// A partition table was written, so there may be more sectors to watch.
    pub repartitioned: Flag,
}

impl Superblocks {
    pub fn new() -> Self {
        let sectors = (0..MAX_SECTORS).map(|_| Watched::default()).collect();
        let (count, changed, changed_for_mirror, repartitioned) = Default::default();
        Self { sectors, count, changed, changed_for_mirror, repartitioned }
    }

    fn note_changed(&self) {
        self.changed.set(true);
        self.changed_for_mirror.set(true);
    }

    #[inline]
    fn all(&self) -> &[Watched] {
        &self.sectors[..self.count.load(SeqCst)]
    }

    #[inline]
    pub fn within(&self, extent: Extent) -> impl Iterator<Item = &Watched> {
        self.all().iter().filter(move |sector| sector.offset().wrapping_sub(extent.offset) < extent.bytes)
    }

    /// Whether the sector is not watched yet, and can be.
    pub fn would_add(&self, offset: u64) -> bool {
        self.all().len() < MAX_SECTORS && self.all().iter().all(|sector| sector.offset() != offset)
    }

    /// Starts watching a sector that durably has this fingerprint.
    pub fn add(&self, offset: u64, fingerprint: u32) {
        let Some(sector) = self.sectors.get(self.all().len()) else { return };
        sector.offset.store(offset, SeqCst);
        sector.fingerprints.iter().for_each(|known| known.store(fingerprint, SeqCst));
        sector.now.store(1, SeqCst);
        sector.note_flushed();
        self.count.fetch_add(1, SeqCst);
        self.note_changed();
    }

    /// Says that the sector is about to be written. Returns whether the journal must be committed first.
    pub fn expect(&self, sector: &Watched, fingerprint: u32) -> bool {
        let known = sector.position(fingerprint);
        let at = known.unwrap_or_else(|| match sector.after_power_loss.load(SeqCst) {
            // No position is free even after a flush, so every write since the oldest has failed. Replace the
            // latest fingerprint, whose write is the least likely to have reached the disk.
            u8::MAX => sector.latest.load(SeqCst),
            taken => taken.trailing_ones() as u8,
        });
        sector.latest.store(at, SeqCst);
        sector.after_power_loss.fetch_or(1 << at, SeqCst);
        sector.now.fetch_or(1 << at, SeqCst);
        if known.is_none() {
            sector.fingerprints[usize::from(at)].store(fingerprint, SeqCst);
            self.note_changed();
        }
        known.is_none()
    }

    /// Records that the write announced with [`Self::expect`] has succeeded.
    #[inline]
    pub fn note_written(&self, extent: Extent) {
        for sector in self.within(extent) {
            let at = sector.latest.load(SeqCst);
            sector.now.store(1 << at, SeqCst);
            if sector.fingerprints[usize::from(at)].load(SeqCst) & KIND_BITS == PARTITION_TABLE {
                self.repartitioned.set(true);
            }
        }
    }

    pub fn records(&self) -> Vec<SectorRecord> {
        let record = |sector: &Watched| SectorRecord {
            offset: sector.offset(),
            fingerprints: sector.fingerprints.each_ref().map(|known| known.load(SeqCst)),
        };
        self.all().iter().map(record).collect()
    }

    /// The records, if they changed since the last call.
    pub fn take_changed(&self) -> Option<Vec<SectorRecord>> {
        self.changed.take().then(|| self.records())
    }

    pub fn take_changed_for_mirror(&self) -> Option<Vec<SectorRecord>> {
        self.changed_for_mirror.take().then(|| self.records())
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    const SECTOR: Extent = Extent { offset: 1024, bytes: 512 };

    #[test]
    fn a_fingerprint_stays_until_a_later_one_is_flushed() {
        let superblocks = Superblocks::new();
        superblocks.add(SECTOR.offset, 100);
        let sector = superblocks.within(SECTOR).next().unwrap();
        assert!(!superblocks.expect(sector, 100));
        for fingerprint in 101..108 {
            assert!(!sector.lacks_room_for(fingerprint) && superblocks.expect(sector, fingerprint));
            if fingerprint == 103 {
                superblocks.note_written(SECTOR);
            }
        }
        // The writes after 103 fail, so the disk may keep 103 however many follow.
        for fingerprint in 108..130 {
            if sector.lacks_room_for(fingerprint) {
                sector.note_flushed();
            }
            superblocks.expect(sector, fingerprint);
            let known = superblocks.take_changed().unwrap()[0].fingerprints;
            assert!(known.contains(&103) && known.contains(&fingerprint), "{known:?}");
        }
        assert!(!superblocks.records()[0].fingerprints.contains(&100));
    }

    #[test]
    fn only_superblocks_and_partition_tables_have_a_fingerprint() {
        assert_eq!(fingerprint(&[0x77; SECTOR_BYTES]), 0);
        for (at, magic) in FILE_SYSTEM_MAGICS.into_iter().chain([MBR_MAGIC, GPT_MAGIC]) {
            let [one, other] = [1, 2].map(|filler| {
                let mut sector = [filler; SECTOR_BYTES];
                sector[at..at + magic.len()].copy_from_slice(magic);
                fingerprint(&sector)
            });
            assert!(one != 0 && other != 0 && one != other);
        }
    }
}
