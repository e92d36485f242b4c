//! The keeper's side of one attached volume: its disk, and the signals of its tasks.

use std::cell::{Cell, OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use crate::background::context::{Context, TaskGroup};
use crate::basics::task::Signal;
use crate::device::platform::Platform;
use crate::policy::pressure::{DiskFacts, Orders};
use crate::policy::recent::RecentShare;
use crate::staging::{CacheChannel, MirrorCommit, VolumeIo};
use crate::tables::disk::Disk;
use crate::tables::volume::Volume;

/// What happens to a volume's dirty data when the volume is detached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::background) enum Departure {
    KeepsDirty,
    GivesUpDirty,
}

/// Each wakes one of a volume's tasks.
#[derive(Default)]
pub(in crate::background) struct Signals {
    pub flusher: Signal,
    pub buffer: Signal,
    pub prefetcher: Signal,
    pub cleaner: Signal,
    pub compactor: Signal,
    pub trimmer: Signal,
    pub pinner: Signal,
    /// The task that keeps a mirrored volume, or a twin, in step with its other half.
    pub pair: Signal,
}

pub(in crate::background) struct Attached<P: Platform> {
    pub disk: Disk<P::Device>,
    pub disk_identity: String,
    pub signals: Signals,
    pub tasks: TaskGroup,
    /// The keeper's channel to the volume's mirror, if it has one.
    mirror: Option<Rc<CacheChannel<P>>>,
    /// An access that all of a mirrored volume's tasks may use.
    pub pair_io: OnceCell<VolumeIo<P>>,
    /// Whether the disk is so slow that the order of the cleaner's writes matters; `None` until the cleaner knows.
    pub is_slow: Cell<Option<bool>>,
    /// The cleaner's recent time for one block, once it has measured that.
    pub clean_block_ns: Cell<Option<u64>>,
    /// The cleaner's last writes all failed.
    pub cleaner_fails: Cell<bool>,
    /// The share of its writes to the flash that replace a dirty block.
    pub rewrites: Cell<RecentShare>,
    pub orders: Cell<Orders>,
    /// Its read blocks and hits, as far as the estimate for other sizes has counted them.
    pub sized_reads: Cell<[u64; 2]>,
    /// Whether compaction has recently copied its blocks, and so needs a stream of its own.
    pub compacts: Cell<bool>,
    /// Whether compaction holds buffers for it.
    pub has_compaction_buffers: Cell<bool>,
    /// A clean on request is in its last passes, which must find each dirty block where it is.
    pub keeps_dirty_in_place: Cell<bool>,
    /// The blocks that are still to be read into the cache.
    pub to_warm: RefCell<Range<u64>>,
    departure: Cell<Option<Departure>>,
}

impl<P: Platform> Attached<P> {
    pub fn new(disk: Disk<P::Device>, disk_identity: String, mirror: Option<Rc<CacheChannel<P>>>) -> Self {
        Self {
            mirror,
            pair_io: OnceCell::new(),
            disk,
            disk_identity,
            signals: Signals::default(),
            tasks: TaskGroup::default(),
            is_slow: Cell::new(None),
            clean_block_ns: Cell::new(None),
            cleaner_fails: Cell::new(false),
            rewrites: Cell::default(),
            orders: Cell::default(),
            sized_reads: Cell::default(),
            compacts: Cell::new(false),
            has_compaction_buffers: Cell::new(false),
            keeps_dirty_in_place: Cell::new(false),
            to_warm: RefCell::default(),
            departure: Cell::new(None),
        }
    }

    pub fn volume(&self) -> &Volume {
        &self.disk.volume
    }

    /// A handle for the keeper's own I/O on the volume. `None` if its cache channel cannot be allocated.
    pub fn io(&self, context: &Context<P>) -> Option<VolumeIo<P>> {
        let (volume, disk) = (Arc::clone(&self.disk.volume), Rc::clone(&self.disk.device));
        Some(VolumeIo::new(context.channel()?, volume, disk).with_mirror(self.mirror.clone()))
    }

    /// The access to the volume's twin, while it has one in use.
    pub fn twin(&self) -> Option<&VolumeIo<P>> {
        self.pair_io.get()?.twin()
    }

    /// Commits the flash and the mirror. Returns whether each has succeeded, or can be done without.
    pub async fn commit(&self, context: &Context<P>) -> bool {
        let Some(io) = self.pair_io.get() else { return context.commit().await };
        let on_mirror = MirrorCommit::of(io.twin());
        io.require(context.commit().await).await.and(io.require_of_mirror(on_mirror).await).is_ok()
    }

    /// What the cleaner has measured of the disk; `None` while it fails. A twin has that of its home.
    pub fn disk_facts(&self) -> Option<DiskFacts> {
        match &self.volume().link_to_home {
            Some(link) => link.disk.load().as_deref().copied(),
            None => Some(DiskFacts { is_slow: self.is_slow.get(), block_ns: self.clean_block_ns.get() })
                .filter(|_| !self.cleaner_fails.get()),
        }
    }

    pub fn is_leaving(&self) -> bool {
        self.departure.get().is_some()
    }

    pub fn gives_up_dirty(&self) -> bool {
        self.departure.get() == Some(Departure::GivesUpDirty)
    }

    /// Tells its tasks to end.
    pub fn leave(&self, departure: Departure) {
        self.departure.set(Some(departure));
        let Signals { flusher, buffer, prefetcher, cleaner, compactor, trimmer, pinner, pair } =
            &self.signals;
        [flusher, buffer, prefetcher, cleaner, compactor, trimmer, pinner, pair]
            .into_iter()
            .for_each(Signal::raise);
    }
}
