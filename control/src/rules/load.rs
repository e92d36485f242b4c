//! Whether a flash may be loaded or formatted. Both write to it, so every refusal comes before either.
//!
//! The manual's page on the control plane has these rules as a table.

use zcache_engine::{BLOCK_BYTES, Glance, Holder};
use zcache_text::size;

use super::Content;
use crate::identity::Medium;
use crate::leave::{Grant, Leave, Subject};
use crate::planted::Bug;
use crate::records::{Filed, Record, View};
use crate::refusal::{Refusal, RefusalKind};

pub(crate) struct LoadCase<'a> {
    pub medium: &'a Medium,
    pub content: &'a Content,
    pub view: &'a View,
    /// The flash of a running cache that has the identity of this one's.
    pub twin: Option<(&'a str, &'a Medium)>,
    /// Whether it holds a cache that has lost its flash, and still serves volumes.
    pub is_awaited: bool,
    /// Whether the disk that it is to cache looks like a flash itself.
    pub disk_is_like_a_cache: bool,
    pub leave: &'a Leave,
}

/// How to open a flash.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Load {
    pub format: bool,
    pub salvage: bool,
    /// The flash whose content the operator gives up, whatever it is.
    pub erased_flash: Option<Medium>,
    /// The cache that the format erases.
    pub erased_cache: Option<Glance>,
    /// That cache was read, and has no dirty data. Then its mirrors have none either.
    pub is_cache_clean: bool,
    /// What the operator's keys act on.
    pub uses: Vec<Subject>,
}

impl Load {
    /// Whether the format takes with it any dirty data that a record warns of.
    pub fn erases(&self, record: &Record) -> bool {
        let erases_flash = self.erased_flash.as_ref().is_some_and(|flash| flash.goes_by(&record.flash));
        let erases_cache =
            self.erased_cache.is_some_and(|cache| record.holder_for(Some(cache)) == cache.cache_id);
        if record.standby.is_some() {
            erases_cache && self.is_cache_clean
        } else {
            erases_flash || erases_cache
        }
    }

    pub fn erases_standby(&self, record: &Record) -> bool {
        record
            .standby
            .as_ref()
            .zip(self.erased_cache)
            .is_some_and(|(it, cache)| it.cache_id == cache.cache_id)
    }
}

impl Record {
    /// Whether the flash is an image of the holder from before this record was written.
    pub(crate) fn is_ahead_of(&self, flash: Glance) -> bool {
        self.cache_id == flash.cache_id
            && flash.epoch.is_some_and(|epoch| epoch < self.epoch)
            && !Bug::TrustOlderImage.is_planted()
    }

    /// The holder, as seen from `flash`. An older image of the holder counts as another cache.
    pub(crate) fn holder_for(&self, flash: Option<Glance>) -> u64 {
        if flash.is_some_and(|flash| self.is_ahead_of(flash)) { !self.cache_id } else { self.cache_id }
    }

    pub(crate) fn holder(&self) -> Holder {
        Holder { cache_id: self.cache_id, may_be_dirty: self.may_be_dirty }
    }
}

impl Leave {
    /// Passes if the key for `subject` covers it, and adds it to `uses`.
    pub(crate) fn spend(
        &self,
        subject: Subject,
        uses: &mut Vec<Subject>,
        refusal: Refusal,
    ) -> Result<(), Refusal> {
        if self.covers(&subject) {
            uses.push(subject);
            return Ok(());
        }
        Err(self.why_not(&subject).into_iter().fold(refusal, Refusal::and))
    }
}

pub(crate) fn decide_load(case: &LoadCase) -> Result<Load, Refusal> {
    let LoadCase { content, view, leave, .. } = *case;
    if !Bug::FormatAnyDevice.is_planted() {
        check_role(case)?;
    }
    let formats = leave.format != Grant::Nothing && !(leave.is_standing && case.is_awaited);
    if let Some((bdev, running)) = case.twin.filter(|_| !Bug::LoadSecondNode.is_planted()) {
        if running.is_nameless() || case.medium.is_nameless() {
            return Err(RefusalKind::SameDevice.because(format_args!(
                "it holds the cache that is running on '{bdev}', and may be the same device"
            )));
        } else if !formats {
            return Err(RefusalKind::SameDevice.because(format_args!(
                "it holds a copy of the cache that is running on '{bdev}'; set format to true to erase it"
            )));
        }
    }
    let mut load = Load::default();
    match content {
        _ if formats => return decide_format(case),
        Content::Blank => {}
        Content::Other(refusal) => return Err(refusal.clone()),
        Content::Cache(glance, survey) => {
            if let Some(Filed { file, record }) =
                view.all().find(|it| it.record.may_be_dirty && it.record.is_ahead_of(*glance))
            {
                let refusal = RefusalKind::DirtyElsewhere.because(format_args!(
                    "it is an older image of the flash of volume '{}', says {}, and may lack dirty data; bring back \
                     the flash itself, or set abandon_dirty to true to give that data up",
                    record.volume_name(),
                    view.path(file)
                ));
                leave.spend(Subject::Unreachable(!glance.cache_id), &mut load.uses, refusal)?;
            }
            if let Some(damage) = survey.as_ref().and_then(|survey| survey.damage.clone()) {
                leave.spend(Subject::Damage(glance.cache_id), &mut load.uses, damage.into())?;
                load.salvage = true;
            }
        }
    }
    Ok(load)
}

/// Refuses a device that is on record as a disk, even a blank one: all of its data may still be on a flash.
fn check_role(&LoadCase { medium, content, view, .. }: &LoadCase) -> Result<(), Refusal> {
    view.of(medium, None)?;
    let is_a_holder =
        content.glance().is_some_and(|it| view.all().any(|by| by.record.cache_id == it.cache_id));
    match view.as_disk(medium).next().filter(|_| !is_a_holder) {
        None => Ok(()),
        Some(Filed { file, record }) => Err(RefusalKind::WrongRole.because(format_args!(
            "it is the disk of volume '{}', says {}; have two devices swapped names? To use it as a flash, detach \
             that volume, or delete that file",
            record.volume_name(),
            view.path(file)
        ))),
    }
}

fn decide_format(case: &LoadCase) -> Result<Load, Refusal> {
    let (mut load, subject) = (Load::default(), Subject::Content(case.medium.identity.clone()));
    (load.format, load.erased_cache) = (true, case.content.glance());
    if case.leave.covers(&subject) && !(case.leave.is_standing && load.erased_cache.is_some()) {
        load.erased_flash = Some(case.medium.clone());
        load.uses.push(subject.clone());
    }
    match case.content {
        _ if !case.leave.is_standing => {}
        Content::Blank => {}
        Content::Cache(_, survey) => {
            let dirty_blocks = survey.as_ref().map_or(u64::MAX, |survey| {
                survey.lost_dirty_blocks + survey.volumes.iter().map(|(it, _)| it.dirty_blocks).sum::<u64>()
            });
            if dirty_blocks > 0 {
                return Err(RefusalKind::WouldErase.because(format_args!(
                    "the flash holds a cache with {} of dirty data; remove `format` to load it. Only the RPC \
                     bdev_zcache_create erases dirty data",
                    size::format(dirty_blocks.saturating_mul(BLOCK_BYTES as u64))
                )));
            }
            load.is_cache_clean = true;
        }
        Content::Other(refusal) => match refusal.kind {
            _ if Bug::FormatAnyDevice.is_planted() => {}
            RefusalKind::Foreign if case.disk_is_like_a_cache => {
                return Err(RefusalKind::WrongRole.because(
                    "it holds other data, and the disk holds a cache; have the two swapped names? Only the RPC \
                     bdev_zcache_create erases it",
                ));
            }
            RefusalKind::Foreign
            | RefusalKind::Damaged
            | RefusalKind::Geometry
            | RefusalKind::NewerVersion => {
                case.leave.spend(subject, &mut Vec::new(), refusal.clone())?;
            }
            RefusalKind::DeviceFailed | RefusalKind::NoMemory => {
                return Err(RefusalKind::WouldErase.because(format_args!(
                    "cannot tell whether the flash holds dirty data: {refusal}. The RPC bdev_zcache_create erases a \
                     flash without looking"
                )));
            }
            _ => return Err(refusal.clone()),
        },
    }
    Ok(load)
}
