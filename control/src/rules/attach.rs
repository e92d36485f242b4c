//! Whether a disk may be attached to a cache, from what the flash says, what the state folder says, what the disk
//! shows and what the operator gave.
//!
//! The manual's page on the control plane has these rules as a table. The engine then looks for signs that the disk
//! was written without its cache, which only a loaded cache can.

use uuid::Uuid;
use zcache_engine::{AttachError, Glance, HandoverError, MAX_VOLUMES, Pairing, VolumeReport};

use super::Load;
use crate::identity::{DiskFacts, Medium};
use crate::leave::{Leave, Subject};
use crate::planted::Bug;
use crate::records::{Filed, Records, View};
use crate::refusal::{Refusal, RefusalKind};

/// A volume that a cache has on record, and that is not attached.
#[derive(Clone, Debug)]
pub(crate) struct Listed {
    pub volume: VolumeReport,
    /// A note says that its disk has gone on without this flash, so that none of its copies count.
    pub is_stale: bool,
    pub pairing: Option<Pairing>,
}

impl Listed {
    fn dirty_blocks(&self) -> u64 {
        if self.is_stale { 0 } else { self.volume.dirty_blocks }
    }
}

pub(crate) struct AttachCase<'a> {
    pub name: &'a str,
    pub disk: &'a DiskFacts,
    /// `None` for a flash that is yet to be made.
    pub flash: Option<&'a Medium>,
    /// `None` for a cache that is yet to be made.
    pub cache: Option<Glance>,
    /// How the flash is about to be opened.
    pub load: &'a Load,
    pub listed: &'a [Listed],
    /// The number of volumes that are attached to the cache.
    pub attached: usize,
    pub view: &'a View,
    /// Whether another device that is open has the identity of this disk, so that records of it may be of that one.
    pub has_twin: bool,
    /// The volume is served from its holder, and will be cleaned before this attach.
    pub is_moving: bool,
    pub leave: &'a Leave,
}

/// How to attach a disk.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Admitted {
    /// The UUID that the cache has on record for the volume.
    pub uuid: Option<Uuid>,
    /// The volumes to drop from the cache first, since their copies are of this disk and must not be served.
    pub drops: Vec<String>,
    /// The identity that an earlier release gave the disk on this cache.
    pub former_identity: Option<String>,
    /// The files of the records that this disk's takes the place of.
    pub supersedes: Vec<String>,
    /// What the operator's keys act on.
    pub uses: Vec<Subject>,
}

pub(crate) fn admit(case: &AttachCase) -> Result<Admitted, Refusal> {
    let mut admitted = Admitted::default();
    let vouched = case.disk.subject();
    if case.leave.covers(&vouched) {
        admitted.uses.push(vouched.clone());
    }
    let vouch = |refusal| case.leave.spend(vouched.clone(), &mut Vec::new(), refusal);
    let own = case.view.of_disk(case.disk)?;
    let listed = find_listed(case, &mut admitted, vouch)?;
    let mut earlier = check_records(case, own, vouch)?;
    // The cache's copies are of the disk that it has on record, which is this one unless this is a copy.
    let mut of_listed = own;
    if let (Some(Listed { volume, .. }), Some(flash), None) = (listed, case.flash, &admitted.former_identity)
        && volume.disk != case.disk.identity()
    {
        earlier.extend(case.view.of_absent(&volume.disk, flash)?);
        of_listed = earlier.iter().find(|it| it.record.disk == volume.disk).copied();
    }
    admitted.supersedes = earlier.iter().map(|it| it.file.to_owned()).collect();

    let cache_id = case.cache.map(|cache| cache.cache_id);
    let paired = listed.filter(|it| !it.is_stale).and_then(|it| it.pairing).zip(cache_id);
    let takes_over = |it: &Filed| {
        own.is_some_and(|own| own.file == it.file)
            && paired.is_some_and(|(pairing, this)| pairing.may_take_over(this, it.record.standby()))
    };
    let is_other = |it: &Filed| Some(it.record.holder_for(case.cache)) != cache_id && !takes_over(it);
    for other in own.iter().chain(&earlier).filter(|it| is_other(it) && it.record.may_be_dirty) {
        if !case.is_moving && !case.load.erases(other.record) {
            let cache_id = other.record.holder_for(case.cache);
            let refusal = explain(HandoverError::DirtyElsewhere { cache_id }, *other, case.view);
            case.leave.spend(Subject::Unreachable(cache_id), &mut admitted.uses, refusal)?;
        }
    }
    let successor = of_listed.filter(is_other);
    if let Some(listed) = listed.filter(|_| successor.is_some() || case.is_moving) {
        let is_dispensable = successor.is_some_and(|it| it.record.is_inherited)
            || paired.zip(of_listed).is_some_and(|((pairing, this), Filed { record, .. })| {
                pairing.is_dispensable(
                    this,
                    Some(record.holder()),
                    record.standby().filter(|_| !case.is_moving),
                )
            });
        if let (dirty_blocks @ 1.., Some(this), false) = (listed.dirty_blocks(), cache_id, is_dispensable) {
            let error = |cache_id| HandoverError::Superseded { cache_id, dirty_blocks };
            let refusal = match successor {
                Some(other) => explain(error(other.record.holder_for(case.cache)), other, case.view),
                None => error(0).into(),
            };
            case.leave.spend(Subject::Outdated(this), &mut admitted.uses, refusal)?;
        }
        admitted.drops.push(listed.volume.name.clone());
    }
    admitted.uuid = listed.filter(|_| !case.is_moving).map(|listed| listed.volume.uuid);
    if listed.is_none() && case.attached + case.listed.len() - admitted.drops.len() >= MAX_VOLUMES {
        return Err(AttachError::Full.into());
    }
    Ok(admitted)
}

/// Finds the volume that the cache has on record for this disk, or else for this name.
fn find_listed<'a>(
    case: &AttachCase<'a>,
    admitted: &mut Admitted,
    vouch: impl Fn(Refusal) -> Result<(), Refusal>,
) -> Result<Option<&'a Listed>, Refusal> {
    let (identity, former) = (case.disk.identity(), case.disk.former_identity());
    let mut by_disk = case.listed.iter().find(|it| it.volume.disk == identity);
    let mut by_name = None;
    for listed @ Listed { volume, .. } in case.listed {
        let (name, dirty_blocks, is_named) = (&volume.name, listed.dirty_blocks(), volume.name == case.name);
        if case.disk.is_shifted(&volume.disk) {
            // Dirty blocks would land in the wrong place, whatever the operator vouches for.
            if dirty_blocks > 0 {
                return Err(RefusalKind::WrongDisk.because(format_args!(
                    "volume '{name}' has {dirty_blocks} dirty blocks for this disk at another offset; serve it as \
                     before, and detach it"
                )));
            }
            admitted.drops.push(name.clone());
        } else if volume.disk == former && by_disk.is_none() {
            // Another file may have had that identity too, so it takes the name to make a match.
            if !is_named && dirty_blocks == 0 {
                admitted.drops.push(name.clone());
                continue;
            } else if !is_named {
                vouch(RefusalKind::WrongDisk.because(format_args!(
                    "volume '{name}' has {dirty_blocks} dirty blocks for a disk that may be this one; serve that \
                     volume once, or set accept_disk to true if this is its disk"
                )))?;
            }
            (by_disk, admitted.former_identity) = (Some(listed), Some(former.clone()));
        } else if is_named && volume.disk != identity {
            by_name = Some(listed);
        }
    }
    if let Some(Listed { volume, .. }) = by_name {
        let refusal = Refusal::from(AttachError::WrongDisk {
            volume: volume.name.clone(),
            recorded: volume.disk.clone(),
            found: identity,
            dirty_blocks: volume.dirty_blocks,
        });
        // A disk that is on record for another volume is certainly the wrong one for this name.
        if by_disk.is_some() || case.is_moving { Err(refusal) } else { vouch(refusal) }?;
    }
    match by_disk.or(by_name) {
        Some(Listed { volume, .. }) if case.disk.size_bytes < volume.size_bytes => {
            Err(AttachError::Shrunk { recorded_bytes: volume.size_bytes, found_bytes: case.disk.size_bytes }
                .into())
        }
        found => Ok(found),
    }
}

/// Refuses a device that the state folder knows as something else. Returns the records that the operator has
/// overruled.
fn check_records<'a>(
    case: &AttachCase<'a>,
    own: Option<Filed>,
    vouch: impl Fn(Refusal) -> Result<(), Refusal>,
) -> Result<Vec<Filed<'a>>, Refusal> {
    let (medium, view) = (&case.disk.medium, case.view);
    let is_its_own =
        |it: Filed| !it.record.is_detached && it.record.medium.iter().all(|it| it == medium.name());
    if own.is_some_and(is_its_own) || case.is_moving {
        return Ok(Vec::new());
    }
    if let Some(Filed { file, record }) = view.as_flash(medium).next() {
        return Err(RefusalKind::WrongRole.because(format_args!(
            "it is the flash of volume '{}', says {}; have two devices swapped names? To use it as a disk, detach \
             that volume, or delete that file",
            record.volume_name(),
            view.path(file)
        )));
    }
    // A path says nothing of which disk is behind it, and a twin's records are not this disk's.
    let is_known = !medium.is_nameless() && !case.has_twin && !Bug::TrustDiskId.is_planted();
    let others: Vec<_> = view.as_disk(medium).filter(|_| is_known).collect();
    for Filed { file, record } in &others {
        vouch(RefusalKind::WrongDisk.because(format_args!(
            "it is on record as '{}', the disk of volume '{}', says {}; have two disks swapped names? Give it the \
             `disk_id` that it had, or set accept_disk to true if it is this volume's",
            record.disk,
            record.volume_name(),
            view.path(file)
        )))?;
    }
    Ok(others)
}

fn explain(error: HandoverError, other: Filed, view: &View) -> Refusal {
    let Refusal { kind, message } = error.into();
    kind.because(format_args!(
        "{message}. The other flash is '{}'{}, says {}; if that is known to be wrong, delete that file",
        other.record.flash,
        if other.record.standby.is_some() { ", and it has a mirror" } else { "" },
        view.path(other.file)
    ))
}

/// Refuses to serve a disk without its flash, unless its record says that it holds all of the volume's data.
pub(crate) fn vouch_for(view: &View, disk: &DiskFacts, name: &str) -> Result<(), Refusal> {
    let is_its_own = |it: &Filed| {
        [disk.identity(), disk.former_identity()].contains(&it.record.disk)
            && (it.record.medium.iter().all(|it| it == disk.medium.name())
                || view.as_disk(&disk.medium).next().is_none())
    };
    match view.of_disk(disk)?.filter(is_its_own).map(|it| (it.record, &it.record.volume)) {
        Some((record, Some(_))) if record.may_be_dirty => Err(RefusalKind::DirtyElsewhere
            .because(format_args!("the flash '{}' may hold dirty data of this disk", record.flash))),
        Some((_, Some(volume))) if volume.name == name => Ok(()),
        Some((_, Some(volume))) => {
            Err(RefusalKind::WrongDisk.because(format_args!("it is the disk of volume '{}'", volume.name)))
        }
        _ => Err(RefusalKind::DirtyElsewhere
            .because("the state folder does not say that this disk holds all of the volume's data")),
    }
}

/// Fails if a cache may hold dirty data of a disk, so that a new one would refuse it.
pub fn check_new_flash(records: &mut Records, disk: &Medium, disk_id: Option<&str>) -> Result<(), Refusal> {
    let view = records.view()?;
    match view.of(disk, disk_id)? {
        Some(other @ Filed { record, .. }) if record.may_be_dirty => {
            Err(explain(HandoverError::DirtyElsewhere { cache_id: record.cache_id }, other, &view))
        }
        _ => Ok(()),
    }
}
