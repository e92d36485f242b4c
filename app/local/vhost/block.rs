//! virtio-blk: what the device says of itself, and what its requests mean.

use std::mem::offset_of;

use async_spdk::IoError;
use virtio_bindings::virtio_blk::{self as blk, virtio_blk_config as Config};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;
use vm_memory::GuestMemoryMmap;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::ring::Chain;
use crate::BLOCK_BYTES;
use crate::local::lane::{Lane, Payload, Work};
use crate::local::link::{Link, MOST_RANGE_SECTORS, SECTOR_BYTES};

/// The protocol has 8 bits for a queue's number.
pub const MOST_QUEUES: u16 = 256;
/// With its header and its status, a request fits QEMU's usual queue of 128.
const MOST_SEGMENTS: u32 = 126;
pub const FLUSH: u64 = 1 << blk::VIRTIO_BLK_F_FLUSH;
pub const FEATURES: u64 = FLUSH
    | 1 << VIRTIO_F_VERSION_1
    | 1 << VIRTIO_RING_F_INDIRECT_DESC
    | 1 << blk::VIRTIO_BLK_F_SEG_MAX
    | 1 << blk::VIRTIO_BLK_F_BLK_SIZE
    | 1 << blk::VIRTIO_BLK_F_TOPOLOGY
    | 1 << blk::VIRTIO_BLK_F_MQ
    | 1 << blk::VIRTIO_BLK_F_DISCARD
    | 1 << blk::VIRTIO_BLK_F_WRITE_ZEROES;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    _priority: U32,
    sector: U64,
}

/// The data of a discard, and of a write of zeroes.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Extent {
    sector: U64,
    sectors: U32,
    flags: U32,
}

/// The device's configuration space.
pub fn config_of(link: &Link) -> [u8; size_of::<Config>()] {
    let (mut space, block_bytes) = ([0; _], link.identity.block_bytes);
    macro_rules! set {
        ($($field:ident: $value:expr),+ $(,)?) => {$(
            let bytes = $value.to_le_bytes();
            space[offset_of!(Config, $field)..][..bytes.len()].copy_from_slice(&bytes);
        )+};
    }
    set! {
        capacity: link.size_bytes() / SECTOR_BYTES,
        seg_max: MOST_SEGMENTS,
        blk_size: block_bytes,
        physical_block_exp: (link.physical_block_bytes / block_bytes).max(1).ilog2() as u8,
        min_io_size: (BLOCK_BYTES / u64::from(block_bytes)) as u16,
        wce: 1u8,
        num_queues: MOST_QUEUES,
        max_discard_sectors: MOST_RANGE_SECTORS,
        max_discard_seg: 1u32,
        discard_sector_alignment: (BLOCK_BYTES / SECTOR_BYTES) as u32,
        max_write_zeroes_sectors: MOST_RANGE_SECTORS,
        max_write_zeroes_seg: 1u32,
    }
    space
}

pub struct Request<'a> {
    pub memory: &'a GuestMemoryMmap,
    pub chain: &'a Chain,
}

impl Payload for Request<'_> {
    fn fetch(&self, offset: usize, buffer: &mut [u8]) -> Option<()> {
        self.chain.readable.read(self.memory, size_of::<Header>() + offset, buffer)
    }

    fn deliver(&self, offset: usize, buffer: &[u8]) -> Option<()> {
        self.chain.writable.write(self.memory, offset, buffer)
    }
}

fn range(sector: U64, bytes: u64) -> Option<std::ops::Range<u64>> {
    let start = sector.get().checked_mul(SECTOR_BYTES)?;
    Some(start..start.checked_add(bytes)?)
}

impl Request<'_> {
    /// Runs it, and returns how many bytes it has written to the guest. `None` if it has no room for a status. Unless
    /// the guest `can_flush`, a change is durable when it completes.
    pub async fn run(&self, lane: &Lane, can_flush: bool) -> Option<u32> {
        let room = self.chain.writable.bytes.checked_sub(1)?;
        let (status, filled) = match self.serve(lane, room, can_flush).await {
            Ok(filled) => (blk::VIRTIO_BLK_S_OK, filled),
            Err(status) => (status, 0),
        };
        self.deliver(room, &[status as u8])?;
        u32::try_from(filled + 1).ok()
    }

    /// Returns how much of `room` it has filled, or else its status.
    async fn serve(&self, lane: &Lane, room: usize, can_flush: bool) -> Result<usize, u32> {
        const FAILED: u32 = blk::VIRTIO_BLK_S_IOERR;
        let mut header = Header::new_zeroed();
        self.chain.readable.read(self.memory, 0, header.as_mut_bytes()).ok_or(FAILED)?;
        let given = self.chain.readable.bytes - size_of::<Header>();
        let extent = |known_flags: u32| {
            let mut extent = Extent::new_zeroed();
            self.fetch(0, extent.as_mut_bytes()).filter(|()| given == size_of::<Extent>()).ok_or(FAILED)?;
            if extent.flags.get() & !known_flags != 0 {
                return Err(blk::VIRTIO_BLK_S_UNSUPP);
            }
            range(extent.sector, u64::from(extent.sectors.get()) * SECTOR_BYTES).ok_or(FAILED)
        };
        let work = match header.kind.get() {
            blk::VIRTIO_BLK_T_IN => Work::Read(range(header.sector, room as u64).ok_or(FAILED)?),
            blk::VIRTIO_BLK_T_OUT => Work::Write(range(header.sector, given as u64).ok_or(FAILED)?),
            blk::VIRTIO_BLK_T_FLUSH => Work::Flush,
            blk::VIRTIO_BLK_T_DISCARD => Work::Discard(extent(0)?),
            blk::VIRTIO_BLK_T_WRITE_ZEROES => Work::Zero(extent(blk::VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP)?),
            blk::VIRTIO_BLK_T_GET_ID => {
                let (mut digits, bytes) = ([0; 32], room.min(blk::VIRTIO_BLK_ID_BYTES as usize));
                lane.link.identity.uuid.simple().encode_lower(&mut digits);
                return self.deliver(0, &digits[..bytes]).map(|()| bytes).ok_or(FAILED);
            }
            _ => return Err(blk::VIRTIO_BLK_S_UNSUPP),
        };
        let is_read = matches!(work, Work::Read(_));
        let mut outcome = lane.run(work, self).await;
        if outcome.is_ok() && !is_read && !can_flush {
            outcome = lane.run(Work::Flush, self).await;
        }
        outcome.map(|()| if is_read { room } else { 0 }).map_err(|_: IoError| FAILED)
    }
}
