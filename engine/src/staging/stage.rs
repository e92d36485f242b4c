//! Collects blocks into batches, one open batch for each class.
//!
//! A staged fill is in the index, so it can be read and a write can cancel it. A staged write is not:
//! its writer holds the claim, and the old copy stays valid, until the batch is on the flash.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::SeqCst;

use arrayvec::ArrayVec;

use super::group_commit::GroupCommit;
use super::{CacheChannel, WriteCompletion};
use crate::basics::address::{Key, block_bytes};
use crate::basics::memory::Buffer;
use crate::basics::task::{NEVER, Signal};
use crate::device::format::record::{CopyInfo, MAX_BLOCKS};
use crate::device::geometry::MOST_STRIPES;
use crate::device::platform::Platform;
use crate::tables::channels::ChannelShared;
use crate::tables::claims::Claimed;
use crate::tables::classes::Class;
use crate::tables::index::{Location, Slot, StagedAt};

/// The longest that a fill stays in memory. This plus the journal's commit period must stay well under one
/// second, because a block that was cached a second ago must survive a crash.
pub(crate) const FILL_WAIT_NS: u64 = 400_000_000;
/// The free batches that fills may not take, so that writes can get one.
const RESERVED_BATCHES: usize = 3;
/// The most writes that a record waits for. Shared by this many, its header adds a sixteenth to what they
/// write.
pub(crate) const WRITE_GROUP: u32 = 16;

const DIRTY_CLASSES: [Class; 3] = [Class::Dirty, Class::Lasting, Class::Mirrored];

/// Who is told when a staged block is on the flash.
#[derive(Clone, Copy)]
pub(super) enum Owner {
    /// A fill's word in the index.
    Index(Slot),
    /// A write's completion.
    Writer(u16),
}

#[derive(Clone, Copy)]
pub(super) struct Staged {
    pub key: Key,
    pub copy: CopyInfo,
    pub owner: Owner,
}

pub(super) struct Content {
    /// Room for a header, then the blocks. It is absent while the device has it, and once the channel is
    /// closed.
    pub buffer: Option<Buffer>,
    pub blocks: ArrayVec<Staged, MAX_BLOCKS>,
}

pub(super) struct Batch {
    pub content: RefCell<Content>,
    /// Set when the batch is handed to its appender.
    pub sent: Cell<Option<Class>>,
    pub signal: Signal,
}

pub(super) struct Staging {
    pub batches: Box<[Batch]>,
    /// The free batches, as a stack: the last one freed is the likeliest to be in the processor's cache.
    pub free: RefCell<ArrayVec<u8, MOST_STRIPES>>,
    open: [Cell<Option<u8>>; Class::COUNT],
    /// When each class's open batch of fills must go.
    due_ns: [Cell<u64>; Class::COUNT],
    earliest_due_ns: Cell<u64>,
    /// For each of [`DIRTY_CLASSES`].
    writes: [RefCell<GroupCommit>; DIRTY_CLASSES.len()],
    /// Whether the last free batch is for kept data alone. Eviction waits for that data to be moved, while the other
    /// batches may all be waiting for an eviction.
    pub saves_a_batch: Cell<bool>,
    /// The batches that wait for the keeper to offer a zone.
    pub zoneless: Cell<usize>,
}

impl Staging {
    pub fn new(shared: &ChannelShared) -> Self {
        let batch = |_| Batch {
            content: RefCell::new(Content { buffer: shared.idle_buffers.pop(), blocks: ArrayVec::new() }),
            sent: Cell::new(None),
            signal: Signal::default(),
        };
        Self {
            batches: (0..shared.batches()).map(batch).collect(),
            free: RefCell::new((0..shared.batches() as u8).collect()),
            open: Default::default(),
            due_ns: [NEVER; Class::COUNT].map(Cell::new),
            earliest_due_ns: Cell::new(NEVER),
            writes: DIRTY_CLASSES.map(|_| RefCell::new(GroupCommit::new(WRITE_GROUP))),
            saves_a_batch: Cell::new(false),
            zoneless: Cell::new(0),
        }
    }

    fn has_free_batch(&self, class: Class) -> bool {
        self.free.borrow().len()
            > match class {
                Class::Kept => 0,
                _ if class.is_dirty() => self.saves_a_batch.get().into(),
                _ => RESERVED_BATCHES,
            }
    }

    #[inline]
    fn writes_of(&self, class: Class) -> &RefCell<GroupCommit> {
        &self.writes[DIRTY_CLASSES.iter().position(|&it| it == class).unwrap_or(0)]
    }

    #[inline]
    fn open_batch(&self, class: Class, now_ns: impl Fn() -> u64) -> Option<u8> {
        self.open[class.index()].get().or_else(|| {
            self.has_free_batch(class).then_some(())?;
            if !class.is_dirty() {
                let due_ns = now_ns() + FILL_WAIT_NS;
                self.due_ns[class.index()].set(due_ns);
                self.earliest_due_ns.update(|earliest| earliest.min(due_ns));
            }
            self.open[class.index()].set(self.free.borrow_mut().pop());
            self.open[class.index()].get()
        })
    }

    /// Hands the class's open batch, if any, to its appender.
    pub fn send(&self, class_index: usize) {
        let Some(batch) = self.open[class_index].take() else { return };
        let (batch, class) = (&self.batches[usize::from(batch)], Class::from_index(class_index));
        if class.is_dirty() {
            self.writes_of(class).borrow_mut().sent();
        }
        self.due_ns[class_index].set(NEVER);
        self.earliest_due_ns.set(self.due_ns.iter().map(Cell::get).min().unwrap_or(NEVER));
        batch.sent.set(Some(class));
        batch.signal.raise();
    }

    #[inline]
    pub fn send_due(&self, now_ns: impl Fn() -> u64) -> bool {
        let mut writes_due = false;
        for class in DIRTY_CLASSES {
            if self.writes_of(class).borrow_mut().is_due(&now_ns) {
                self.send(class.index());
                writes_due = true;
            }
        }
        let fills_due = self.earliest_due_ns.get() != NEVER && self.earliest_due_ns.get() <= now_ns();
        if fills_due {
            (0..Class::COUNT)
                .filter(|&class| self.due_ns[class].get() <= now_ns())
                .for_each(|class| self.send(class));
        }
        writes_due | fills_due
    }

    pub fn deadline_ns(&self) -> u64 {
        self.writes
            .iter()
            .map(|group| group.borrow().deadline_ns())
            .fold(self.earliest_due_ns.get(), u64::min)
    }
}

impl<P: Platform> CacheChannel<P> {
    /// Adds a block to the class's open batch. `copy` writes the block and describes it. `owner` gets
    /// the block's slot and returns its owner. Returns `None` if no batch is free, or if `owner` returns
    /// `None`.
    #[inline]
    fn stage(
        &self,
        key: Key,
        class: Class,
        copy: impl FnOnce(&mut [u8]) -> CopyInfo,
        owner: impl FnOnce(StagedAt) -> Option<Owner>,
    ) -> Option<()> {
        let batch = self.staging.open_batch(class, || self.now_ns())?;
        let mut content = self.staging.batches[usize::from(batch)].content.borrow_mut();
        let slot = content.blocks.len();
        let block = content.buffer.as_mut()?.get_mut(block_bytes(1 + slot, 1));
        let copy = copy(block);
        let owner = owner(StagedAt { channel: self.shared.number, batch, slot: slot as u8 })?;
        let begins_run = content.blocks.last().is_none_or(|last| last.key.volume() != key.volume());
        if !class.is_dirty() && begins_run {
            self.cache
                .volume_tables(key.volume())
                .inspect(|tables| _ = tables.staged_runs.fetch_add(1, SeqCst));
        }
        content.blocks.push(Staged { key, copy, owner });
        drop(content);
        if slot + 1 == self.cache.geometry.record_blocks() {
            self.staging.send(class.index());
        }
        Some(())
    }

    /// Caches a clean copy of a claimed block that the index lacks. Returns false if there is no room.
    #[inline]
    pub(crate) fn stage_fill(
        &self,
        claim: &impl Claimed,
        key: Key,
        class: Class,
        copy: impl FnOnce(&mut [u8]) -> CopyInfo,
    ) -> bool {
        let index = |at| self.cache.insert(claim, key, Location::Staged(at)).map(Owner::Index);
        let staged = self.stage(key, class, copy, index).is_some();
        if !staged && self.staging.zoneless.get() > 0 {
            self.cache.open_zones.note_ran_dry();
        }
        staged
    }

    pub(crate) fn has_room_for_fill(&self, class: Class) -> bool {
        self.staging.open[class.index()].get().is_some() || self.staging.has_free_batch(class)
    }

    pub(crate) fn save_a_batch_for_kept_data(&self) {
        self.staging.saves_a_batch.set(true);
    }

    /// Sends the staged fills without waiting for more.
    pub(crate) fn send_fills(&self) {
        (0..Class::COUNT)
            .filter(|&at| !Class::from_index(at).is_dirty())
            .for_each(|at| self.staging.send(at));
    }

    /// Sends the staged writes without waiting for more.
    pub(crate) fn send_writes(&self, class: Class) {
        self.staging.send(class.index());
    }

    /// Sends a new version of a claimed block to the flash. Returns false if every batch is busy.
    #[inline]
    pub(crate) fn stage_write(
        &self,
        claim: &(impl Claimed + ?Sized),
        key: Key,
        class: Class,
        completion: &WriteCompletion,
        copy: impl FnOnce(&mut [u8]) -> CopyInfo,
    ) -> bool {
        claim.check(key);
        let join = |_| {
            self.completions.add_block(completion);
            self.staging.writes_of(class).borrow_mut().join();
            Some(Owner::Writer(completion.0))
        };
        self.stage(key, class, copy, join).is_some()
    }
}
