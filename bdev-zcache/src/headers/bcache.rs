//! The superblock of a backing device of Linux's bcache.

use crc_fast::CrcAlgorithm;

use super::number;

/// Where the superblock lies on the disk, and how much to read.
pub(crate) const SUPERBLOCK: std::ops::Range<usize> = 4096..8192;
const MAGIC: [u8; 16] = 0xc685_73f6_4e1a_45ca_8265_f57f_48ba_6d81_u128.to_be_bytes();
const SECTOR_BYTES: u64 = 512;
/// Where the data starts in the first version of the format.
const DEFAULT_START_SECTORS: u64 = 16;

const CHECKSUM_AT: usize = 0;
const VERSION_AT: usize = 16;
const MAGIC_AT: usize = 24;
const FLAGS_AT: usize = 104;
const START_AT: usize = 184;
const JOURNAL_LENGTH_AT: usize = 206;
const JOURNAL_AT: usize = 208;
/// The state is in the top three bits of the flags.
const STATE_SHIFT: u32 = 61;

/// A backing device that holds all of its data.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Backing {
    pub start_bytes: u64,
    /// Whether a cache set may still hold copies of its blocks.
    pub is_attached: bool,
}

pub(crate) fn is_superblock(block: &[u8]) -> bool {
    block.get(MAGIC_AT..MAGIC_AT + MAGIC.len()) == Some(&MAGIC)
}

fn checksum(block: &[u8]) -> Option<u64> {
    let end = JOURNAL_AT + 8 * number::<2>(block, JOURNAL_LENGTH_AT) as usize;
    Some(crc_fast::checksum(CrcAlgorithm::Crc64We, block.get(CHECKSUM_AT + 8..end)?))
}

/// Reads the block at [`SUPERBLOCK`], or says why its disk cannot be served.
pub(crate) fn parse(block: &[u8]) -> Result<Backing, String> {
    if !is_superblock(block) {
        return Err("it has no bcache header; leave out offset, or give it as a size".into());
    }
    if checksum(block) != Some(number::<8>(block, CHECKSUM_AT)) {
        return Err(
            "its bcache header has a wrong checksum; if you know where its data starts, give that as offset"
                .into(),
        );
    }
    let start_sectors = match number::<8>(block, VERSION_AT) {
        1 => DEFAULT_START_SECTORS,
        4 | 6 => number::<8>(block, START_AT),
        0 | 3 | 5 => return Err("it is a bcache cache device, not a backing device".into()),
        version => return Err(format!("its bcache header has the unknown version {version}")),
    };
    let start_bytes = start_sectors.checked_mul(SECTOR_BYTES).filter(|&bytes| bytes >= SUPERBLOCK.end as u64);
    let start_bytes = start_bytes
        .ok_or(format!("its bcache header says that the data starts at sector {start_sectors}"))?;
    match number::<8>(block, FLAGS_AT) >> STATE_SHIFT {
        state @ (0 | 1) => Ok(Backing { start_bytes, is_attached: state == 1 }),
        2 => Err(
            "it is a dirty bcache device, so part of its data is only on bcache's cache; register both with \
                  bcache, detach the cache, and wait until the state is `no cache`"
                .into(),
        ),
        _ => Err(
            "bcache has run it without its cache, so it may lack data; check its file system, and then give \
                  the start of its data as offset"
                .into(),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn superblock(version: u64, state: u64, start_sectors: u64) -> Vec<u8> {
        let mut block = vec![0; SUPERBLOCK.len()];
        block[MAGIC_AT..][..16].copy_from_slice(&MAGIC);
        for (at, value) in
            [(VERSION_AT, version), (FLAGS_AT, state << STATE_SHIFT | 1), (START_AT, start_sectors)]
        {
            block[at..][..8].copy_from_slice(&value.to_le_bytes());
        }
        let sum = checksum(&block).unwrap();
        block[..8].copy_from_slice(&sum.to_le_bytes());
        block
    }

    #[test]
    fn only_a_whole_backing_device_is_taken() {
        assert_eq!(parse(&superblock(1, 0, 0)), Ok(Backing { start_bytes: 8192, is_attached: false }));
        assert_eq!(parse(&superblock(4, 1, 2048)), Ok(Backing { start_bytes: 1 << 20, is_attached: true }));
        let mut damaged = superblock(1, 0, 0);
        damaged[JOURNAL_LENGTH_AT + 1] = 0xff;
        for (block, cause) in [
            (vec![0; 4096], "no bcache header"),
            (damaged, "wrong checksum"),
            (superblock(3, 0, 0), "cache device"),
            (superblock(9, 0, 0), "version 9"),
            (superblock(6, 0, 8), "sector 8"),
            (superblock(4, 0, u64::MAX), "starts at sector"),
            (superblock(1, 2, 0), "dirty"),
            (superblock(1, 3, 0), "without its cache"),
        ] {
            assert!(parse(&block).unwrap_err().contains(cause), "{cause}");
        }
    }
}
