//! What each mode does with a read and with a write.

use crate::basics::options::Mode;
use crate::policy::sizing::Touch;
use crate::tables::cache::Copies;

/// Which blocks of a write to the disk are cached afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refill {
    All,
    /// Those that were cached before.
    Cached,
    Nothing,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum WritePath {
    Flash,
    Disk(Refill),
}

impl WritePath {
    #[inline]
    pub fn touch(self) -> Touch {
        match self {
            Self::Flash | Self::Disk(Refill::All) => Touch::Write,
            Self::Disk(Refill::Cached) => Touch::Refresh,
            Self::Disk(Refill::Nothing) => Touch::WritePast,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Paths {
    /// The copies that serve reads.
    pub reads: Copies,
    pub fills_misses: bool,
    pub write: WritePath,
}

impl Paths {
    #[inline]
    pub fn of(mode: Mode) -> Self {
        let (reads, fills_misses, write) = match mode {
            Mode::WriteThrough => (Copies::All, true, WritePath::Disk(Refill::All)),
            Mode::WriteBack => (Copies::All, true, WritePath::Flash),
            Mode::WriteAround => (Copies::All, true, WritePath::Disk(Refill::Cached)),
            Mode::WriteOnly => (Copies::All, false, WritePath::Flash),
            Mode::WriteInvalidate => (Copies::All, true, WritePath::Disk(Refill::Nothing)),
            Mode::PassThrough => (Copies::Dirty, false, WritePath::Disk(Refill::Nothing)),
        };
        Self { reads, fills_misses, write }
    }
}

impl Mode {
    pub(crate) fn fills_misses(self) -> bool {
        Paths::of(self).fills_misses
    }

    /// Whether writes are acknowledged from the flash, before the disk has them.
    pub fn writes_back(self) -> bool {
        matches!(Paths::of(self).write, WritePath::Flash)
    }
}
