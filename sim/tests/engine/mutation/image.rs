//! Small caches that the engine has written, each with clean, dirty, replaced and partial copies of two volumes.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use zcache_engine::{BLOCK_BYTES, Holder, Mode, VolumeOptions};
use zcache_sim::crash::{Error, Rig};
use zcache_sim::device::{Crash, Drive, Shape};

/// Three kinds of flash, each after a kill and after a stop.
pub const IMAGES: usize = 6;
/// Hosts use this much of each disk.
pub const USED_BYTES: u64 = 256 << 10;
/// A block of which the first volume has a partial copy.
pub const PARTIAL_OFFSET: u64 = 60 * BLOCK;
/// The magic numbers of heads, frames, record headers and summaries.
pub const MAGICS: [&[u8]; 4] = [b"ZCACHHED", b"ZCACHJNL", b"ZCACHREC", b"ZCACHSUM"];

const BLOCK: u64 = BLOCK_BYTES as u64;

thread_local! {
    static BUILT: [OnceCell<Image>; IMAGES] = Default::default();
}

pub fn options() -> VolumeOptions {
    VolumeOptions { mode: Mode::WriteBack, sequential_cutoff_kib: 0, ..VolumeOptions::default() }
}

/// A machine after its target has ended.
pub struct Image {
    flash: Drive,
    disks: Vec<Drive>,
    holders: BTreeMap<String, Holder>,
    /// The offsets of the flash's blocks with each of the [`MAGICS`], and then of the others that are not zero.
    pub blocks: [Vec<u64>; 5],
}

impl Image {
    pub fn with<T>(number: usize, work: impl FnOnce(&Self) -> T) -> T {
        BUILT.with(|built| work(built[number].get_or_init(|| Self::build(number).unwrap())))
    }

    /// A copy of the machine.
    pub fn restore(&self) -> Rig {
        let rig = blank_rig(self.flash.shape().clone());
        *rig.flash.lock() = self.flash.clone();
        rig.disks.iter().zip(&self.disks).for_each(|(disk, saved)| *disk.lock() = saved.clone());
        rig.notes.holders().by_disk = self.holders.clone();
        rig
    }

    fn build(number: usize) -> Result<Self, Error> {
        let shapes = [Shape::zns(24, 128 << 10), Shape::emulated_zones(24, 128 << 10), Shape::ssd(4 << 20)];
        let mut rig = blank_rig(shapes[number / 2].clone());
        let mut target = rig.start()?;
        for disk in 0..2 {
            target.attach(disk, options())?;
            target.read(disk, 0, 32 * BLOCK, 16 * BLOCK_BYTES)?;
        }
        target.executor().run_for(1_000_000_000)?;
        target.write(0, 0, PARTIAL_OFFSET + 1024, &[0xFF; 1024])?;
        // The flushes take the journal through several zones and checkpoints. The last writes follow them all.
        for round in 0..20u8 {
            let (disk, first) = (usize::from(round % 2), rig.rng.u64(..32));
            let blocks = (0..4).flat_map(|block| [4 * round + block + 1; BLOCK_BYTES]);
            target.write(disk, 0, first * BLOCK, &blocks.collect::<Vec<u8>>())?;
            if round < 17 {
                target.flush(disk)?;
            }
        }
        if number.is_multiple_of(2) {
            drop(target)
        } else {
            target.stop()?
        }
        rig.crash(Crash::Kill);

        let (mut flash, mut blocks) = (rig.flash.lock().clone(), <[Vec<u64>; 5]>::default());
        flash.drain_cache();
        for offset in (0..flash.shape().size_bytes).step_by(BLOCK_BYTES) {
            let block = flash.peek(offset, BLOCK_BYTES);
            if block != [0; BLOCK_BYTES] {
                blocks[MAGICS.iter().position(|magic| block.starts_with(magic)).unwrap_or(4)].push(offset);
            }
        }
        let disks = rig.disks.iter().map(|disk| disk.lock().clone()).collect();
        let holders = rig.notes.holders().by_disk.clone();
        Ok(Self { flash, disks, holders, blocks })
    }
}

fn blank_rig(flash: Shape) -> Rig {
    let mut rig = Rig::new(1, flash, [512, 4096].map(|block_bytes| Shape::disk(block_bytes, 1 << 20)));
    // A later checkpoint then takes several steps, so that an image can end within one.
    (rig.cores, rig.halvings.checkpoint_step) = (1, 7);
    rig
}
