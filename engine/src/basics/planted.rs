//! Deliberate faults, with which the crash simulation proves that it can catch real ones.
//! Without the `planted-bugs` feature none can be switched on, and the checks compile to nothing.

/// A step that the engine can be told to leave out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
pub enum Bug {
    /// The journal never flushes the flash.
    DropFlashFlush,
    /// A write goes to the disk without waiting for the invalidation of its cached copy.
    DropInvalidation,
    /// The cleaner marks blocks clean without flushing the disk.
    DropCleanerFlush,
    /// Recovery keeps clean copies of data that the disk never flushed.
    TrustUnflushedDisk,
    /// Recovery keeps the older of two dirty copies.
    KeepOlderCopy,
    /// A miss releases its claim before it reads the disk, and still fills.
    UnclaimedFill,
    /// FLUSH and FUA skip the write buffer.
    DropBufferFlush,
    /// A zone is sealed at the length that was reserved, wherever its records landed.
    SealByReservation,
    /// Recovery accepts each copy of a record that was appended twice, even if the journal says that the
    /// blocks of the other copy are dead.
    ReviveRepeatedRecord,
    /// A cache serves its copies although another cache has had the disk since.
    ServeSupersededCopies,
    /// Dirty data is accepted without a record of that in the state folder.
    DropDirtyRecord,
    /// An attach does not compare the file systems' superblocks.
    IgnoreSuperblocks,
    /// If the flash fails again while it recovers, its journal may name a volume's old stale note or its new
    /// one. Only the new one is set.
    ForgetReplacedNote,
    /// A failing journal evicts a zone although its last successful commit still shows dirty blocks there.
    EvictUnsettledZone,
    /// A write goes to the disk without waiting for the journal to learn that the cleaner dropped the block's
    /// partial copy.
    RevivePartialCopy,
    /// Every fill is marked as a copy of data that the disk has flushed.
    MarkEveryFillFlushed,
    /// A whole block is written to the disk while a crash could still lay its partial copy over it.
    TearOverPartialCopy,
}

/// The same for a volume with a mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
#[non_exhaustive]
pub enum MirrorBug {
    /// A write to the disk leaves the block's copy on the mirror.
    KeepMirroredCopy,
    /// A write goes to the disk without waiting for the mirror to record that the cleaner dropped its copy there.
    ReviveMirroredCopy,
    /// FLUSH and FUA skip the mirror.
    DropMirrorFlush,
    /// An attach does not settle the writes that a crash has left on only one flash.
    LeaveFlashesUnequal,
    /// A flash that has lost its partner goes on without recording that.
    GoOnUnrecorded,
}

#[cfg(feature = "planted-bugs")]
thread_local! {
    static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
    static PLANTED_IN_MIRROR: std::cell::Cell<Option<MirrorBug>> = const { std::cell::Cell::new(None) };
}

/// Plants `bug` in every engine that runs on this thread.
#[cfg(feature = "planted-bugs")]
pub fn plant(bug: Option<Bug>) {
    PLANTED.set(bug);
}

/// The same for a bug of mirrors.
#[cfg(feature = "planted-bugs")]
pub fn plant_in_mirror(bug: Option<MirrorBug>) {
    PLANTED_IN_MIRROR.set(bug);
}

impl MirrorBug {
    #[inline(always)]
    pub(crate) fn is_planted(self) -> bool {
        #[cfg(feature = "planted-bugs")]
        return PLANTED_IN_MIRROR.get() == Some(self);
        #[cfg(not(feature = "planted-bugs"))]
        false
    }
}

impl Bug {
    #[inline(always)]
    pub(crate) fn is_planted(self) -> bool {
        #[cfg(feature = "planted-bugs")]
        return PLANTED.get() == Some(self);
        #[cfg(not(feature = "planted-bugs"))]
        false
    }
}
