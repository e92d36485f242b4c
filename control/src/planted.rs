//! Deliberate faults, with which the crash simulation proves that it can catch real ones.
//! Without the `planted-bugs` feature none can be switched on, and the checks compile to nothing.

/// A rule that the control plane can be told to leave out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
#[non_exhaustive]
pub enum Bug {
    /// `format` erases whatever has no dirty data, at every start.
    FormatAnyDevice,
    /// A flash is loaded although a running cache is on the same device.
    LoadSecondNode,
    /// An open device is found by the text of its path.
    FindByPath,
    /// Two files with one inode number and birth time have one identity.
    ShareFileIdentity,
    /// `abandon_dirty` gives up whatever is in its way, at every start.
    AbandonAnything,
    /// A stale note that cannot be stored counts as stored.
    IgnoreLostNote,
    /// A volume that has lost its flash during a move does not look for it again.
    ForgetEarlierFlash,
    /// A reload does not say that it closes a flash with dirty data.
    CloseInSilence,
    /// A change of options is not checked against the devices.
    SetAnyMode,
    /// A `disk_id` is believed, whatever the device is on record as.
    TrustDiskId,
    /// An older image of a flash is taken for the flash.
    TrustOlderImage,
}

#[cfg(feature = "planted-bugs")]
thread_local! {
    static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}

/// Plants `bug` in every control plane that runs on this thread.
#[cfg(feature = "planted-bugs")]
pub fn plant(bug: Option<Bug>) {
    PLANTED.set(bug);
}

impl Bug {
    pub(crate) fn is_planted(self) -> bool {
        #[cfg(feature = "planted-bugs")]
        return PLANTED.get() == Some(self);
        #[cfg(not(feature = "planted-bugs"))]
        false
    }
}
