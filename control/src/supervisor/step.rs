//! The state machine of one volume of the file: from how things are, to what to do next. It does no I/O.

/// Whether hosts find the volume where the file wants them to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exported {
    AsWanted,
    Elsewhere,
    NotYet,
}

/// What a look at the volume's devices has found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Devices {
    pub has_disk: bool,
    /// A volume that has left the file still has the disk.
    pub disk_is_taken: bool,
    pub has_flash: bool,
    /// The volume is served from the flash that the file names.
    pub is_at_home: bool,
    /// Another flash may hold the volume's dirty data, and is within reach.
    pub has_earlier_flash: bool,
    pub has_mirror: bool,
    /// The volume is served with another mirror than it could have, or with none.
    pub needs_other_mirror: bool,
    /// A flash has failed the volume a moment ago, and is not tried again yet.
    pub is_distrusted: bool,
    /// The file gives it a mirror that it lacks.
    pub lacks_mirror: bool,
    /// Its only flash was given up, and cannot be used again while any volume is on it.
    pub blocks_its_flash: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Situation {
    pub is_wanted: bool,
    pub is_served: bool,
    /// A delete, or the loss of its disk, is ending it.
    pub is_leaving: bool,
    pub exported: Exported,
    pub has_options: bool,
    /// `None` until they have been looked at.
    pub devices: Option<Devices>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    AwaitEnd,
    Unexport,
    Detach,
    Export,
    Look,
    AwaitPredecessor,
    ServeFromEarlierFlash,
    Serve,
    ServeFromMirror,
    ServeWithoutFlash,
    ReturnToEarlierFlash,
    Move,
    SetOptions,
    SetMirror,
    Rest(Rest),
}

/// The states in which a volume stays until something changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rest {
    Settled,
    AwaitingDisk,
    AwaitingFlash,
    Gone,
    /// A later file has come while it waited.
    Overtaken,
}

impl Step {
    /// Whether it waits for a clean, which may take hours. Hosts have been given what they will get by then.
    pub fn is_long(self) -> bool {
        matches!(self, Self::Detach | Self::AwaitPredecessor | Self::Move)
    }
}

impl Situation {
    pub fn next(self) -> Step {
        match (self.is_served, self.exported, self.devices) {
            _ if self.is_leaving => Step::AwaitEnd,
            (true, Exported::Elsewhere, _) => Step::Unexport,
            (true, ..) if !self.is_wanted => Step::Detach,
            (false, ..) if !self.is_wanted => Step::Rest(Rest::Gone),
            (true, Exported::NotYet, _) => Step::Export,
            (.., None) => Step::Look,
            (false, _, Some(devices)) => match devices {
                Devices { has_disk: false, .. } => Step::Rest(Rest::AwaitingDisk),
                Devices { disk_is_taken: true, .. } => Step::AwaitPredecessor,
                Devices { has_earlier_flash: true, .. } => Step::ServeFromEarlierFlash,
                Devices { has_flash: true, .. } => Step::Serve,
                Devices { has_mirror: true, .. } => Step::ServeFromMirror,
                _ => Step::ServeWithoutFlash,
            },
            (true, _, Some(devices)) => match devices {
                Devices { has_earlier_flash: true, .. } => Step::ReturnToEarlierFlash,
                Devices { is_distrusted: true, .. } if self.has_options => Step::Rest(Rest::AwaitingFlash),
                Devices { has_flash: true, is_at_home: false, .. } => Step::Move,
                _ if !self.has_options => Step::SetOptions,
                Devices { blocks_its_flash: true, .. } => Step::ServeWithoutFlash,
                Devices { needs_other_mirror: true, .. } => Step::SetMirror,
                Devices { is_at_home: true, lacks_mirror: false, .. } => Step::Rest(Rest::Settled),
                _ => Step::Rest(Rest::AwaitingFlash),
            },
        }
    }
}
