//! The rules by which a flash is loaded and a disk is attached. They are pure functions of what was observed, and
//! the file, `zcache set` and the RPCs all pass them.

mod attach;
mod load;
#[cfg(test)]
mod tests;

use uuid::Uuid;
use zcache_engine::{Glance, Mode, Pairing, Survey, VolumeOptions, VolumeReport};

pub use self::attach::check_new_flash;
pub(crate) use self::attach::{Admitted, AttachCase, Listed, admit, vouch_for};
pub(crate) use self::load::{Load, LoadCase, decide_load};
use crate::identity::{Medium, Storage};
use crate::refusal::{Refusal, RefusalKind};

/// What a flash holds whose cache is not running.
#[derive(Clone, Debug)]
pub(crate) enum Content {
    Blank,
    /// Its volumes are read only if a decision needs them.
    Cache(Glance, Option<Survey>),
    /// Nothing that can be loaded.
    Other(Refusal),
}

/// What a cache has on record of a volume that is not attached.
pub(crate) struct Entry {
    pub volume: VolumeReport,
    /// The ID of its stale note.
    pub note: Uuid,
    pub pairing: Option<Pairing>,
}

impl Content {
    pub fn glance(&self) -> Option<Glance> {
        if let Self::Cache(glance, _) = self { Some(*glance) } else { None }
    }

    /// Its volumes, if they were read.
    pub fn volumes(&self) -> Vec<Entry> {
        let Self::Cache(_, Some(survey)) = self else { return Vec::new() };
        let entry = |(volume, note): &(VolumeReport, Uuid)| Entry {
            volume: volume.clone(),
            note: *note,
            pairing: survey.pairings.get(&volume.name).copied(),
        };
        survey.volumes.iter().map(entry).collect()
    }
}

/// Refuses a flash that would lose the data of a disk that lasts, unless the volume `is_scratch`.
pub fn check_storage(flash: Storage, disk: Storage, mode: Mode, is_scratch: bool) -> Result<(), Refusal> {
    match flash {
        _ if disk != Storage::Lasting || is_scratch => Ok(()),
        Storage::Null => Err(RefusalKind::Unsuitable
            .because("a null flash would serve garbage for this disk's data; pair it with `null_device` or `malloc`")),
        Storage::Memory if mode.writes_back() => Err(RefusalKind::Parameter.because(
            "a malloc flash loses its dirty data when the target stops; use write-through or a lasting flash, or \
             create the volume with `scratch` if its data may be lost",
        )),
        _ => Ok(()),
    }
}

/// Refuses a write buffer for a volume that is exported to this machine.
pub fn check_local_buffer(options: &VolumeOptions, is_scratch: bool) -> Result<(), Refusal> {
    if options.write_buffer_mib == 0 || !options.mode.writes_back() || is_scratch {
        return Ok(());
    }
    Err(RefusalKind::Parameter.because(
        "a volume under `vhost` or `ublk` cannot have a write buffer, since its user would outlast a kill of the \
         target without learning of the lost writes; set write_buffer_mib to 0, or `scratch` if its data may be lost",
    ))
}

/// A device that is in use, or about to be.
#[derive(Clone, Copy)]
pub(crate) struct InUse<'a> {
    pub bdev: &'a str,
    pub medium: &'a Medium,
    pub disk_id: Option<&'a str>,
}

/// Refuses a second way to a device. SPDK's claims do not catch that, since they apply to bdevs.
///
/// Two devices that state one identity are taken for one, such as a disk with two paths. Only the operator can say
/// that they are two, by giving each a `disk_id`.
pub(crate) fn check_distinct(device: InUse, other: InUse) -> Result<(), Refusal> {
    let (bdev, identity) = (other.bdev, device.medium.name());
    let are_told_apart = device.disk_id.zip(other.disk_id).is_some_and(|(ours, theirs)| ours != theirs);
    if device.medium.overlaps(other.medium) {
        Err(RefusalKind::SameDevice
            .because(format_args!("it is in use: it is the same file or device as '{bdev}'")))
    } else if identity == other.medium.name() && !are_told_apart {
        Err(RefusalKind::SameDevice.because(format_args!(
            "it is in use, or has the same identity as '{bdev}': {identity}; if these are two disks, give each a \
             `disk_id` of its own"
        )))
    } else {
        Ok(())
    }
}
