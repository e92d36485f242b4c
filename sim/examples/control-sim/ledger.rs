//! What a disk's hosts may read.
//!
//! Each block says which disk and block it belongs to, and which version it is. A read must return a version that is
//! no older than the latest that a flush has covered.

use std::cell::RefCell;

use zcache_engine::BLOCK_BYTES;
use zcache_sim::device::SharedDrive;

/// How many blocks of a disk the hosts use.
pub const BLOCKS: usize = 4;
/// They lie behind the first ones, which the engine compares with the disk at every attach.
pub const FIRST: usize = 144;
const MARK: u8 = 0xD5;

#[derive(Clone, Copy, Default)]
struct Versions {
    written: u8,
    acknowledged: u8,
    /// Acknowledged, and not yet covered by a flush or by the failure of one.
    unflushed: Option<u8>,
    flushed: u8,
}

pub fn offset_of(block: usize) -> u64 {
    ((FIRST + block) * BLOCK_BYTES) as u64
}

pub struct Ledger {
    disk: u8,
    blocks: RefCell<[Versions; BLOCKS]>,
}

impl Ledger {
    /// Gives the drive its first version.
    pub fn new(disk: u8, drive: &SharedDrive) -> Self {
        let this = Self { disk, blocks: RefCell::default() };
        (0..BLOCKS).for_each(|block| drive.lock().poke(offset_of(block), &this.content(block, 0)));
        drive.lock().poke(0, &[MARK; BLOCK_BYTES]);
        this
    }

    fn content(&self, block: usize, version: u8) -> Vec<u8> {
        [MARK, self.disk, block as u8, version].repeat(BLOCK_BYTES / 4)
    }

    /// Whether `data` is some version of this block.
    pub fn owns(&self, block: usize, data: &[u8]) -> bool {
        data.len() == BLOCK_BYTES
            && data[..3] == [MARK, self.disk, block as u8]
            && data[4..] == data[..BLOCK_BYTES - 4]
    }

    /// The data of the next write to a block.
    pub fn begin_write(&self, block: usize) -> Vec<u8> {
        let versions = &mut self.blocks.borrow_mut()[block];
        versions.written += 1;
        self.content(block, versions.written)
    }

    pub fn acknowledge(&self, block: usize) {
        let versions = &mut self.blocks.borrow_mut()[block];
        (versions.acknowledged, versions.unflushed) = (versions.written, Some(versions.written));
    }

    /// A flush has ended. The loss of the volume counts as one that failed.
    pub fn flush(&self, succeeded: bool) {
        for versions in self.blocks.borrow_mut().iter_mut() {
            versions.flushed = versions.unflushed.take().filter(|_| succeeded).unwrap_or(versions.flushed);
        }
    }

    /// The operator has given up the dirty data.
    pub fn give_up(&self) {
        self.blocks.borrow_mut().iter_mut().for_each(|it| (it.flushed, it.unflushed) = (0, None));
    }

    /// After a write that was not acknowledged, a block may read as either version.
    pub fn is_in_doubt(&self, block: usize) -> bool {
        let versions = self.blocks.borrow()[block];
        versions.acknowledged != versions.written
    }

    pub fn check(&self, block: usize, data: &[u8]) -> Result<(), String> {
        let (disk, flushed) = (self.disk, self.blocks.borrow()[block].flushed);
        match data[3] {
            _ if !self.owns(block, data) => {
                Err(format!("block {block} of disk{disk} reads as {:?}", &data[..4]))
            }
            version if version < flushed => Err(format!(
                "block {block} of disk{disk} reads as version {version}, but {flushed} was flushed"
            )),
            _ => Ok(()),
        }
    }
}
