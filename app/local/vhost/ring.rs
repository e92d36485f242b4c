//! A split virtqueue, in a guest's memory. Nothing that the guest writes there is trusted.
//!
//! Invariant: each request that was taken from the available ring is either in the used ring or marked as running,
//! whenever the target is killed. At most the latest one is both.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use virtio_bindings::virtio_ring::{
    VRING_AVAIL_F_NO_INTERRUPT, VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE,
    VRING_USED_F_NO_NOTIFY,
};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::inflight::Marks;

/// The most descriptors of a queue, and of one request.
pub const MOST_DESCRIPTORS: u16 = 1024;
/// The places in the available and in the used ring.
const FLAGS: u64 = 0;
const INDEX: u64 = 2;
const ENTRIES: u64 = 4;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Descriptor {
    address: U64,
    bytes: U32,
    flags: U16,
    next: U16,
}

/// Where a queue is. The addresses are the guest's physical ones.
#[derive(Clone, Copy)]
pub struct Layout {
    pub size: u16,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
}

/// Pieces of the guest's memory that count as one run of bytes.
#[derive(Default)]
pub struct Segments {
    pieces: Vec<(u64, u32)>,
    pub bytes: usize,
}

/// The memory of one request.
#[derive(Default)]
pub struct Chain {
    pub readable: Segments,
    pub writable: Segments,
}

impl Segments {
    /// Shows `copy` each piece of a range, with its place in the range.
    fn walk(
        &self,
        mut offset: usize,
        bytes: usize,
        mut copy: impl FnMut(GuestAddress, std::ops::Range<usize>) -> bool,
    ) -> Option<()> {
        let mut done = 0;
        for &(address, length) in &self.pieces {
            let part = (length as usize).saturating_sub(offset).min(bytes - done);
            if part > 0 && !copy(GuestAddress(address.checked_add(offset as u64)?), done..done + part) {
                return None;
            }
            (offset, done) = (offset.saturating_sub(length as usize), done + part);
        }
        (done == bytes).then_some(())
    }

    pub fn read(&self, memory: &GuestMemoryMmap, offset: usize, to: &mut [u8]) -> Option<()> {
        self.walk(offset, to.len(), |address, part| memory.read_slice(&mut to[part], address).is_ok())
    }

    pub fn write(&self, memory: &GuestMemoryMmap, offset: usize, from: &[u8]) -> Option<()> {
        self.walk(offset, from.len(), |address, part| memory.write_slice(&from[part], address).is_ok())
    }
}

/// A call that gives `None` has found the queue broken.
pub struct Ring {
    pub memory: Arc<GuestMemoryMmap>,
    layout: Layout,
    marks: Marks,
    next_available: Cell<u16>,
    next_used: Cell<u16>,
}

impl Ring {
    /// Also returns the requests that an earlier target has left running.
    pub fn resume(memory: Arc<GuestMemoryMmap>, layout: Layout, marks: Marks) -> Option<(Self, Vec<u16>)> {
        let this = Self { memory, layout, marks, next_available: Cell::new(0), next_used: Cell::new(0) };
        let used = this.load(layout.used, INDEX)?;
        if this.marks.used() != used {
            let latest = this.load(layout.used, this.used_entry(used.wrapping_sub(1)))?;
            this.marks.end(latest % layout.size, used);
        }
        let running: Vec<_> = (0..layout.size).filter(|&head| this.marks.is_running(head)).collect();
        this.next_used.set(used);
        this.next_available.set(used.wrapping_add(running.len() as u16));
        Some((this, running))
    }

    fn load(&self, ring: u64, offset: u64) -> Option<u16> {
        self.memory.load(GuestAddress(ring.checked_add(offset)?), Acquire).ok().map(u16::from_le)
    }

    fn in_used_ring(&self, offset: u64) -> Option<GuestAddress> {
        self.layout.used.checked_add(offset).map(GuestAddress)
    }

    fn used_entry(&self, index: u16) -> u64 {
        ENTRIES + 8 * u64::from(index % self.layout.size)
    }

    pub fn next_available(&self) -> u16 {
        self.next_available.get()
    }

    /// How many requests wait.
    pub fn waiting(&self) -> Option<u16> {
        let waiting = self.load(self.layout.available, INDEX)?.wrapping_sub(self.next_available.get());
        (waiting <= self.layout.size).then_some(waiting)
    }

    /// The first descriptor of the next request that waits.
    pub fn take(&self) -> Option<u16> {
        let (Layout { size, available, .. }, next) = (self.layout, self.next_available.get());
        let head = self.load(available, ENTRIES + 2 * u64::from(next % size))?;
        (head < size && !self.marks.is_running(head)).then(|| {
            self.marks.begin(head);
            self.next_available.set(next.wrapping_add(1));
            head
        })
    }

    /// Lists the memory of a request.
    pub fn read_chain(&self, head: u16, chain: &mut Chain) -> Option<()> {
        for segments in [&mut chain.readable, &mut chain.writable] {
            segments.pieces.clear();
            segments.bytes = 0;
        }
        let (mut table, mut count, mut index) = (self.layout.descriptors, u32::from(self.layout.size), head);
        for _ in 0..=MOST_DESCRIPTORS {
            let address = table.checked_add(u64::from(index) * size_of::<Descriptor>() as u64)?;
            let mut found = Descriptor::new_zeroed();
            (u32::from(index) < count).then_some(())?;
            self.memory.read_slice(found.as_mut_bytes(), GuestAddress(address)).ok()?;
            let has = |flag: u32| u32::from(found.flags.get()) & flag != 0;
            if has(VRING_DESC_F_INDIRECT) {
                (table, count, index) =
                    (found.address.get(), found.bytes.get() / size_of::<Descriptor>() as u32, 0);
                continue;
            }
            let segments = if has(VRING_DESC_F_WRITE) { &mut chain.writable } else { &mut chain.readable };
            segments.pieces.push((found.address.get(), found.bytes.get()));
            segments.bytes += found.bytes.get() as usize;
            if !has(VRING_DESC_F_NEXT) {
                return Some(());
            }
            index = found.next.get();
        }
        None
    }

    pub fn complete(&self, head: u16, written_bytes: u32) -> Option<()> {
        let (entry, used) = (self.used_entry(self.next_used.get()), self.next_used.get().wrapping_add(1));
        self.memory
            .write_obj([u32::from(head).to_le(), written_bytes.to_le()], self.in_used_ring(entry)?)
            .ok()?;
        self.memory.store(used.to_le(), self.in_used_ring(INDEX)?, Release).ok()?;
        self.next_used.set(used);
        self.marks.end(head, used);
        Some(())
    }

    /// Whether the guest wants an interrupt for the requests that were completed.
    pub fn wants_interrupt(&self) -> bool {
        fence(SeqCst);
        self.load(self.layout.available, FLAGS)
            .is_none_or(|flags| u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT == 0)
    }

    /// Sets whether the guest announces new requests. Look for them once more after asking for that.
    pub fn ask_for_kicks(&self, is_wanted: bool) -> Option<()> {
        let flags = if is_wanted { 0 } else { VRING_USED_F_NO_NOTIFY as u16 };
        self.memory.store(flags.to_le(), self.in_used_ring(FLAGS)?, Relaxed).ok()?;
        fence(SeqCst);
        Some(())
    }
}

#[cfg(test)]
mod tests;
