//! Imitates the only file system activity that the engine watches for: writes of superblocks and partition
//! tables.

use fastrand::Rng;
use zcache_engine::BLOCK_BYTES;

use super::hardware::pick;
use super::load::{Action, Checked};

/// The block of each file system's superblock, and the place and the bytes of its magic number there.
const SUPERBLOCKS: [(u64, usize, &[u8]); 3] =
    [(0, 0, b"XFSB"), (0, 1080, &[0x53, 0xEF]), (16, 64, b"_BHRfS_M")];
/// The block at which the one partition of an MBR starts.
const PARTITION_BLOCK: u64 = 4;

fn block_with(rng: &mut Rng, at: usize, magic: &[u8]) -> Vec<u8> {
    let mut block = rng.u64(..).to_le_bytes().repeat(BLOCK_BYTES / 8);
    block[at..at + magic.len()].copy_from_slice(magic);
    block
}

/// A new version of some superblock of the file system that starts at block `start`, and its offset.
fn superblock(size_bytes: u64, start: u64, rng: &mut Rng) -> (u64, Vec<u8>) {
    let fits = |block: u64| (start + block + 1) * BLOCK_BYTES as u64 <= size_bytes;
    let (block, at, magic) =
        Some(pick(rng, &SUPERBLOCKS)).filter(|kind| fits(kind.0)).unwrap_or(SUPERBLOCKS[1]);
    ((start + block) * BLOCK_BYTES as u64, block_with(rng, at, magic))
}

/// A host's write of a superblock or of a partition table.
pub(super) fn superblock_write(checked: &Checked, rng: &mut Rng) -> Action {
    if rng.u8(..8) == 0 {
        let mut block = block_with(rng, 510, &[0x55, 0xAA]);
        block[446..510].fill(0);
        (block[450], block[454]) = (0x83, PARTITION_BLOCK as u8 * 8);
        return Action::WriteBytes(0, block);
    }
    let (offset, block) = superblock(checked.extent().bytes, pick(rng, &[0, 0, 0, PARTITION_BLOCK]), rng);
    Action::WriteBytes(offset, block)
}

/// Imitates mounting the disk without the cache: writes some data and a superblock directly. The superblock
/// is placed as if the file system had been made when the disk had its first size.
pub(super) fn mount_and_edit(checked: &Checked, first_size_bytes: u64, rng: &mut Rng) {
    checked.write_directly(checked.random_extent(rng));
    let (offset, block) = superblock(first_size_bytes, 0, rng);
    checked.write_bytes_directly(offset, &block);
}
