//! The write-through rules that the baselines share, on top of a store of single blocks.

use std::ops::Range;

use zcache_engine::{BLOCK_BYTES, Key};
use zcache_hdd::Kind;

use super::seek::Arm;
use super::{DiskCosts, Model, Outcome};
use crate::trace::{Op, Request};

/// What a request means for one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    /// It is cached afterwards.
    Read,
    /// All of it is written, and it is cached afterwards.
    Write,
    /// A part of it is written. A cached copy is brought up to date, but none is made.
    Patch,
    /// It is not cached afterwards.
    Unmap,
}

/// The blocks of a request.
pub(super) fn accesses(request: Request) -> impl Iterator<Item = (Key, Access)> {
    let whole = request.whole_blocks();
    request.blocks().map(move |block| {
        let access = match request.op {
            Op::Read => Access::Read,
            Op::Write if whole.contains(&block) => Access::Write,
            Op::Write => Access::Patch,
            Op::Unmap | Op::Flush => Access::Unmap,
        };
        (Key::new(request.volume, block), access)
    })
}

/// Decides which blocks stay.
pub(super) trait Store {
    /// A new request begins.
    fn begin(&mut self) {}

    /// Whether the block is cached. If so, this is a use of it.
    fn touch(&mut self, key: Key) -> bool;

    /// Writes a copy of the block, in place of any that it has.
    fn put(&mut self, key: Key);

    /// Like [`Self::put`], for a block that [`Self::touch`] has just found.
    fn patch(&mut self, key: Key) {
        self.put(key);
    }

    fn remove(&mut self, key: Key);

    /// Blocks that its device wrote besides those of [`Self::put`].
    fn copied_blocks(&self) -> u64 {
        0
    }
}

/// The disks behind a baseline. Blocks that follow each other go to a disk in one request.
#[derive(Default)]
struct Disks {
    arms: Vec<Arm>,
    /// The request that may still grow, with the bits of its keys.
    open: Option<(Kind, Range<u64>)>,
}

impl Disks {
    fn add(&mut self, kind: Kind, key: Key) {
        match &mut self.open {
            // Two unaligned requests in a row share a block.
            Some((open, keys)) if *open == kind && (keys.end - 1..=keys.end).contains(&key.bits()) => {
                keys.end = key.bits() + 1;
            }
            _ => {
                self.send();
                self.open = Some((kind, key.bits()..key.bits() + 1));
            }
        }
    }

    fn send(&mut self) {
        let Some((kind, keys)) = self.open.take() else { return };
        let first = Key::from_bits(keys.start);
        let (disk, bytes) = (usize::from(first.volume().0), (keys.end - keys.start) * BLOCK_BYTES as u64);
        self.arms.resize_with(self.arms.len().max(disk + 1), Arm::default);
        self.arms[disk].serve(kind, first.disk_offset()..first.disk_offset() + bytes, true);
    }
}

pub(super) struct WriteThrough<S> {
    pub store: S,
    costs: DiskCosts,
    disks: Disks,
    outcome: Outcome,
}

impl<S: Store> WriteThrough<S> {
    pub fn new(store: S, costs: &DiskCosts) -> Self {
        Self { store, costs: costs.clone(), disks: Disks::default(), outcome: Outcome::default() }
    }

    pub fn access(&mut self, key: Key, access: Access) {
        let put = match access {
            Access::Read => {
                let hit = self.store.touch(key);
                self.outcome.read_blocks += 1;
                self.outcome.read_hit_blocks += u64::from(hit);
                self.outcome.missed_cost += if hit { 0.0 } else { self.costs.of(key.volume()) };
                !hit
            }
            Access::Write => true,
            Access::Patch => self.store.touch(key),
            Access::Unmap => return self.store.remove(key),
        };
        if put || access != Access::Read {
            self.disks.add(if access == Access::Read { Kind::Read } else { Kind::Write }, key);
        }
        if put {
            if access == Access::Patch {
                self.store.patch(key)
            } else {
                self.store.put(key)
            }
            self.outcome.flash_payload_bytes += BLOCK_BYTES as u64;
        }
    }

    /// Counts what a request writes to the disk.
    pub fn pass_on(&mut self, request: Request) {
        self.outcome.backing_write_bytes += if request.op == Op::Write { request.bytes } else { 0 };
    }
}

impl<S: Store> Model for WriteThrough<S> {
    fn apply(&mut self, request: Request) -> Result<(), String> {
        self.store.begin();
        self.pass_on(request);
        accesses(request).for_each(|(key, access)| self.access(key, access));
        Ok(())
    }

    fn outcome(&self) -> Outcome {
        let Outcome { read_blocks, read_hit_blocks, flash_payload_bytes, .. } = self.outcome;
        let disk_busy_ns = self.disks.arms.iter().map(Arm::busy_ns).sum();
        Outcome {
            disk_busy_ns,
            disk_demand_ns: disk_busy_ns,
            flash_write_bytes: flash_payload_bytes + self.store.copied_blocks() * BLOCK_BYTES as u64,
            backing_read_bytes: (read_blocks - read_hit_blocks) * BLOCK_BYTES as u64,
            ..self.outcome
        }
    }

    fn finish(&mut self) -> Result<(), String> {
        self.disks.send();
        self.disks.arms.iter().for_each(|arm| arm.serve(Kind::Flush, 0..0, true));
        Ok(())
    }
}
