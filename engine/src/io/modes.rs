//! What each mode does with a read and with a write.

use crate::options::Mode;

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

#[derive(Clone, Copy, Debug)]
pub(super) struct Paths {
    /// Whether clean copies serve reads. Dirty ones always do.
    pub reads_clean: bool,
    pub fills_misses: bool,
    pub write: WritePath,
}

impl Paths {
    #[inline]
    pub fn of(mode: Mode) -> Self {
        let (reads_clean, fills_misses, write) = match mode {
            Mode::WriteThrough => (true, true, WritePath::Disk(Refill::All)),
            Mode::WriteBack => (true, true, WritePath::Flash),
            Mode::WriteAround => (true, true, WritePath::Disk(Refill::Cached)),
            Mode::WriteOnly => (true, false, WritePath::Flash),
            Mode::WriteInvalidate => (true, true, WritePath::Disk(Refill::Nothing)),
            Mode::PassThrough => (false, false, WritePath::Disk(Refill::Nothing)),
        };
        Self { reads_clean, fills_misses, write }
    }
}

impl Mode {
    /// Whether writes are acknowledged from the flash, before the disk has them.
    pub fn writes_back(self) -> bool {
        matches!(Paths::of(self).write, WritePath::Flash)
    }
}
