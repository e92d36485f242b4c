//! The memory of a piece's blocks.
//!
//! A block that the request covers whole is transferred straight to or from the host's memory. One
//! that it covers in part, an edge, goes through a buffer, because only whole blocks have checksums.

use std::ops::Range;

use super::piece::Piece;
use crate::basics::address::BLOCK_BYTES;
use crate::basics::bits::BlockMask;
use crate::basics::cpu::{Crc32c, copy_with_crc32c, crc32c, prefetch};
use crate::basics::memory::Buffer;
use crate::device::error::IoError;
use crate::device::format::partial::{Sectors, pack};
use crate::device::format::record::{CopyInfo, CopyKind};
use crate::device::platform::{Device, DeviceError, HostBuffer, Platform, Transfer};
use crate::staging::{VolumeIo, WritableDisk};

/// A transfer in flight.
pub(super) enum Moving<D: Device> {
    Host(D::Op),
    Edge(usize, D::BufferOp),
}

pub(super) struct Blocks<'a, P: Platform> {
    io: &'a VolumeIo<P>,
    pub piece: Piece,
    /// `None` for a request without data.
    host: Option<&'a P::Host>,
    /// For the first block, for the last, and a spare one for reading partial copies.
    edges: [Option<Buffer>; 3],
    /// The sectors of the first and of the last block that are known, apart from those of the request.
    known: [Sectors; 2],
    has_edges: bool,
    /// The blocks that go through the edge buffers, once there are any.
    buffered: BlockMask,
    /// Some blocks came from the read buffer, and none had to be waited for there.
    pub had_guesses: bool,
    /// How many blocks of the disk have been read or written for it.
    pub disk_blocks: u64,
}

impl<'a, P: Platform> Blocks<'a, P> {
    #[inline]
    pub fn new(io: &'a VolumeIo<P>, piece: Piece, host: Option<&'a P::Host>) -> Self {
        Self {
            io,
            piece,
            host,
            edges: [None, None, None],
            known: [Sectors::ALL; 2],
            has_edges: false,
            buffered: BlockMask::NONE,
            had_guesses: false,
            disk_blocks: 0,
        }
    }

    /// The error for dirty blocks that could not be read, of which `damaged` have a wrong checksum.
    pub fn unreadable(&self, damaged: BlockMask) -> IoError {
        self.host.filter(|_| !damaged.is_empty()).inspect(|host| host.note_damage());
        IoError::DirtyUnreadable
    }

    /// Waits for buffers for the edges. Call it before taking the claim: requests that hold buffers may be
    /// waiting for that claim.
    pub async fn take_edge_buffers(&mut self) {
        self.edges = self.io.take_edge_set().await.map(Some);
        (self.has_edges, self.buffered) = (true, self.piece.partial());
    }

    /// Makes the first and the last block go through the edge buffers if they are `wanted`, even if the request
    /// covers them whole. Returns those of `wanted` that do.
    pub fn treat_as_edges(&mut self, wanted: BlockMask) -> BlockMask {
        let ends = wanted & (BlockMask::FIRST | BlockMask::one(self.piece.blocks - 1));
        self.buffered |= ends;
        ends
    }

    /// Copies an edge as it was read, without looking at the host's memory.
    pub fn copy_edge(&self, at: usize, block: &mut [u8]) -> CopyInfo {
        CopyInfo::plain(copy_with_crc32c(self.edge_bytes(at).expect("the edge has been read"), block))
    }

    #[inline]
    pub fn has_edge_buffers(&self) -> bool {
        self.has_edges
    }

    /// Lends the spare buffer, which must come back through [`Self::return_spare`].
    pub fn take_spare(&mut self) -> Buffer {
        self.edges[2]
            .take()
            .expect("a request that meets a partial copy has buffers, and reads one at a time")
    }

    pub fn return_spare(&mut self, spare: Buffer) {
        self.edges[2] = Some(spare);
    }

    /// Says that only these sectors of edge `at` are in its buffer.
    pub fn know_only(&mut self, at: usize, sectors: Sectors) {
        self.known[usize::from(at > 0)] = sectors;
    }

    /// Lays some sectors of `block` over block `at`, in its edge buffer or in the host's memory.
    pub fn put_sectors(&mut self, at: usize, block: &[u8], sectors: Sectors) {
        for run in sectors.runs() {
            if let Some(buffer) = self.edge(at).and_then(|edge| self.edges[edge].as_mut()) {
                buffer.get_mut(run.clone()).copy_from_slice(&block[run]);
            } else {
                let start = self.piece.in_host(at..at + 1).start;
                copy_to_host(self.host(), start + run.start..start + run.end, &block[run]);
            }
        }
    }

    /// The buffer of block `at`, if that is an edge.
    #[inline]
    fn edge(&self, at: usize) -> Option<usize> {
        self.buffered.contains(at).then_some(usize::from(at > 0))
    }

    fn start_edge(
        &mut self,
        device: &P::Device,
        kind: Transfer,
        offset: u64,
        at: usize,
    ) -> Moving<P::Device> {
        let taken = self.edge(at).and_then(|edge| Some((edge, self.edges[edge].take()?)));
        let (edge, buffer) = taken.expect("an edge has a buffer, and one transfer at a time");
        Moving::Edge(edge, device.transfer(kind, offset, buffer, 0..BLOCK_BYTES))
    }

    #[inline]
    fn host(&self) -> &P::Host {
        self.host.expect("a request without data transfers only its edges")
    }

    /// Starts writing one edge to the disk, whole and as it was read.
    pub fn start_edge_write(&mut self, disk: &WritableDisk<'_, P::Device>, at: usize) -> Moving<P::Device> {
        self.start_edge(disk.device(), Transfer::Write, self.piece.first.plus(at).disk_offset(), at)
    }

    /// Starts reading the request's bytes within `run` into the host's memory.
    #[inline]
    pub fn start_host_read(&self, device: &P::Device, offset: u64, run: Range<usize>) -> Moving<P::Device> {
        Moving::Host(device.read_host(offset, self.host(), self.piece.in_host(run)))
    }

    /// Starts reading whole blocks: one edge, or a run without any.
    #[inline]
    pub fn start_read(&mut self, device: &P::Device, offset: u64, run: Range<usize>) -> Moving<P::Device> {
        match self.edge(run.start) {
            Some(_) => self.start_edge(device, Transfer::Read, offset, run.start),
            None => self.start_host_read(device, offset, run),
        }
    }

    /// Starts writing the whole piece from the host's memory to the disk.
    pub fn start_host_write(&self, disk: &WritableDisk<'_, P::Device>) -> Moving<P::Device> {
        let (offset, bytes) = (self.piece.disk_offset(0), self.piece.in_host(0..self.piece.blocks));
        Moving::Host(disk.device().write_host(offset, self.host(), bytes))
    }

    #[inline]
    pub async fn finish(&mut self, moving: &mut Moving<P::Device>) -> Result<(), DeviceError> {
        match moving {
            Moving::Host(op) => op.await,
            Moving::Edge(edge, op) => {
                let (buffer, result) = op.await;
                self.edges[*edge] = Some(buffer);
                result.map(drop)
            }
        }
    }

    #[inline]
    fn edge_bytes(&self, at: usize) -> Option<&[u8]> {
        Some(self.edges[self.edge(at)?].as_ref()?.get(0..BLOCK_BYTES))
    }

    /// Starts loading the first KiB of a block of the host's memory. The processor's own prefetch stops at each page.
    #[inline]
    pub fn prefetch(&self, at: usize) {
        if let Some(host) = self.host {
            host.pieces(self.piece.in_host(at..at + 1), |bytes| {
                bytes.iter().step_by(64).take(16).for_each(prefetch)
            });
        }
    }

    /// The checksum of a block that has been read.
    #[inline]
    pub fn checksum(&self, at: usize) -> Option<u32> {
        self.edge_bytes(at)
            .map(crc32c)
            .or_else(|| Some(checksum_of(self.host?, self.piece.in_host(at..at + 1))))
    }

    /// Stores a whole block in its edge buffer or in the host's memory, as if a device had read it.
    pub fn put(&mut self, at: usize, block: &[u8]) {
        match self.edge(at).and_then(|edge| self.edges[edge].as_mut()) {
            Some(buffer) => buffer.get_mut(0..BLOCK_BYTES).copy_from_slice(block),
            None => self.give_host(at, block),
        }
    }

    /// Stores a block as a read of the disk does: whole if it is one of `edges`, and otherwise only the request's bytes.
    pub fn put_from_disk(&mut self, at: usize, edges: BlockMask, block: &[u8]) {
        if edges.contains(at) { self.put(at, block) } else { self.give_host(at, block) }
    }

    fn give_host(&self, at: usize, block: &[u8]) {
        if let Some(host) = self.host {
            copy_to_host(host, self.piece.in_host(at..at + 1), &block[self.piece.in_block(at)]);
        }
    }

    /// For each edge among `read`, copies the requested bytes from its buffer to the host's memory.
    #[inline]
    pub fn deliver_edges(&self, read: BlockMask) {
        if self.has_edges {
            for at in (read & self.buffered).positions() {
                self.edge_bytes(at).into_iter().for_each(|block| self.give_host(at, block));
            }
        }
    }

    /// Copies a whole block: the host's bytes, with the rest of an edge as it was read.
    #[inline]
    pub fn copy_to(&self, at: usize, block: &mut [u8]) {
        if let Some(bytes) = self.edge_bytes(at) {
            block.copy_from_slice(bytes);
        }
        self.overlay(at, block);
    }

    /// Like [`Self::copy_to`], for the flash. An edge of which some sectors are unknown becomes a partial copy.
    #[inline]
    pub fn copy_for_flash(&self, at: usize, block: &mut [u8]) -> CopyInfo {
        if let Some(host) = self.host.filter(|_| self.edge(at).is_none()) {
            return CopyInfo::plain(copy_block(host, self.piece.in_host(at..at + 1), block));
        }
        self.copy_to(at, block);
        match self.known[usize::from(at > 0)] | Sectors::of(self.piece.in_block(at)) {
            Sectors::ALL => CopyInfo::plain(crc32c(block)),
            sectors => {
                pack(block, sectors);
                CopyInfo { checksum: crc32c(block), kind: CopyKind::Partial }
            }
        }
    }

    /// Fills `into` from the buffer of edge `at`, starting at the byte that belongs at `disk_offset`.
    pub fn copy_from_edge(&self, at: usize, disk_offset: u64, into: &mut [u8]) {
        if let Some(block) = self.edge_bytes(at) {
            into.copy_from_slice(&block[disk_offset as usize % BLOCK_BYTES..][..into.len()]);
        }
    }

    /// Fills `into` from the host's memory, starting at the byte that belongs at `disk_offset`. Does nothing
    /// for a request without data.
    pub fn copy_from_host(&self, disk_offset: u64, into: &mut [u8]) {
        let start = self.piece.in_host(0..1).start + (disk_offset - self.piece.disk_offset(0)) as usize;
        if let Some(host) = self.host {
            copy_from(host, start..start + into.len(), into);
        }
    }

    /// Lays the request's bytes over a block. Those of a request without data are zeroes.
    #[inline]
    pub fn overlay(&self, at: usize, block: &mut [u8]) {
        match self.host {
            Some(host) => {
                copy_from(host, self.piece.in_host(at..at + 1), &mut block[self.piece.in_block(at)])
            }
            None => block[self.piece.in_block(at)].fill(0),
        }
    }
}

/// The checksum of one block of a host's memory.
#[inline]
pub(super) fn checksum_of(host: &impl HostBuffer, block: Range<usize>) -> u32 {
    #[cold]
    fn of_pieces(host: &impl HostBuffer, block: Range<usize>) -> u32 {
        let mut sum = Crc32c::new();
        host.pieces(block, |bytes| sum.update(bytes));
        sum.finish()
    }
    let mut whole = None;
    host.pieces(block.clone(), |bytes| whole = (bytes.len() == BLOCK_BYTES).then(|| crc32c(bytes)));
    whole.unwrap_or_else(|| of_pieces(host, block))
}

/// Copies one block of a host's memory, and returns its checksum.
#[inline]
pub(super) fn copy_block(host: &impl HostBuffer, block: Range<usize>, into: &mut [u8]) -> u32 {
    let mut whole = None;
    host.pieces(block.clone(), |bytes| {
        whole = (bytes.len() == into.len()).then(|| copy_with_crc32c(bytes, into))
    });
    whole.unwrap_or_else(|| {
        copy_from(host, block, into);
        crc32c(into)
    })
}

fn copy_to_host(host: &impl HostBuffer, range: Range<usize>, mut rest: &[u8]) {
    host.pieces_mut(range, |bytes| {
        let (front, back) = rest.split_at(bytes.len());
        bytes.copy_from_slice(front);
        rest = back;
    });
}

#[inline]
fn copy_from(host: &impl HostBuffer, range: Range<usize>, into: &mut [u8]) {
    let mut start = 0;
    host.pieces(range, |bytes| {
        into[start..start + bytes.len()].copy_from_slice(bytes);
        start += bytes.len();
    });
}

impl<P: Platform> Drop for Blocks<'_, P> {
    #[inline]
    fn drop(&mut self) {
        if self.has_edges
            && let [Some(first), Some(last), Some(spare)] = std::mem::take(&mut self.edges)
        {
            self.io.return_edge_set([first, last, spare]);
        }
    }
}
