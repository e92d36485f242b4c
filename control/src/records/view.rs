//! The records of all disks at one moment, and the ways to find one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use uuid::Uuid;

use super::record::{Record, file_name};
use crate::identity::{DiskFacts, Medium, without_offset};
use crate::refusal::{Refusal, RefusalKind};

#[derive(Clone, Default)]
pub(crate) struct View {
    /// How messages name the folder.
    pub(super) folder: String,
    /// By their files' names. A record that cannot be read has the cause.
    pub(super) records: BTreeMap<String, Result<Arc<Record>, String>>,
    /// The stale notes that earlier releases kept in files of their own.
    pub(super) loose_notes: BTreeSet<Uuid>,
}

/// A record, with the name of its file.
#[derive(Clone, Copy)]
pub(crate) struct Filed<'a> {
    pub file: &'a str,
    pub record: &'a Record,
}

/// The names of a disk's file: the one that this release gives it, and the one that earlier releases did.
pub(super) fn files_of(medium: &Medium, disk_id: Option<&str>) -> [String; 2] {
    [medium.name(), &medium.former_identity].map(|identity| {
        file_name(disk_id.unwrap_or(identity), medium.has_lasting_identity().then_some(identity))
    })
}

impl Filed<'_> {
    /// Whether it is about this device, under whatever `disk_id` and offset.
    fn is_about(self, medium: &Medium) -> bool {
        let whole = without_offset(&self.record.disk);
        match &self.record.medium {
            Some(identity) => identity == medium.name(),
            None if medium.goes_by(whole) => true,
            None => medium.has_lasting_identity() && files_of(medium, Some(whole))[1] == self.file,
        }
    }
}

impl View {
    pub fn path(&self, file: &str) -> String {
        format!("{}/{file}", self.folder)
    }

    /// A record that cannot be read refuses whatever depends on it.
    pub(super) fn get(&self, file: &str) -> Result<Option<Filed<'_>>, Refusal> {
        match self.records.get_key_value(file) {
            None => Ok(None),
            Some((file, Ok(record))) => Ok(Some(Filed { file, record })),
            Some((_, Err(cause))) => Err(RefusalKind::StateFolder.because(format_args!(
                "cannot read {}, which says what cache has this disk's dirty data: {cause}; mend it, or delete it \
                 if this is the flash that the disk was last used with",
                self.path(file)
            ))),
        }
    }

    /// Those that can be read.
    pub fn all(&self) -> impl Iterator<Item = Filed<'_>> {
        self.records.iter().filter_map(|(file, record)| Some(Filed { file, record: record.as_ref().ok()? }))
    }

    pub fn of(&self, medium: &Medium, disk_id: Option<&str>) -> Result<Option<Filed<'_>>, Refusal> {
        let [file, former] = files_of(medium, disk_id);
        self.get(&file)?.map_or_else(|| self.get(&former), |found| Ok(Some(found)))
    }

    pub fn of_disk(&self, disk: &DiskFacts) -> Result<Option<Filed<'_>>, Refusal> {
        self.of(&disk.medium, disk.disk_id.as_deref())
    }

    /// The record of a disk that is known only by what the cache on `flash` has on record.
    pub fn of_absent(&self, identity: &str, flash: &Medium) -> Result<Option<Filed<'_>>, Refusal> {
        let is_it = |it: &Filed| it.record.disk == identity && flash.goes_by(&it.record.flash);
        let by_name = || self.get(&file_name(without_offset(identity), None));
        self.all().find(is_it).map_or_else(by_name, |found| Ok(Some(found)))
    }

    /// The records that say that this device is the disk of a volume.
    pub fn as_disk(&self, medium: &Medium) -> impl Iterator<Item = Filed<'_>> {
        self.all().filter(|it| !it.record.is_detached && it.is_about(medium))
    }

    /// The records that say that this device is the flash or the mirror of a volume.
    pub fn as_flash(&self, medium: &Medium) -> impl Iterator<Item = Filed<'_>> {
        let names_it = |record: &Record| {
            medium.goes_by(&record.flash) || record.other_flashes.iter().any(|it| medium.goes_by(it))
        };
        self.all().filter(move |it| !it.record.is_detached && names_it(it.record))
    }

    pub fn is_noted(&self, note: Uuid) -> bool {
        self.loose_notes.contains(&note) || self.all().any(|it| it.record.stale_notes.contains(&note))
    }
}

#[cfg(test)]
impl View {
    /// The same, with a record for `disk`.
    pub fn with(mut self, disk: &DiskFacts, record: Record) -> Self {
        let [file, _] = files_of(&disk.medium, disk.disk_id.as_deref());
        let (disk, medium) = (disk.identity(), Some(disk.medium.identity.clone()));
        self.records.insert(file, Ok(Arc::new(Record { disk, medium, ..record })));
        self
    }
}
