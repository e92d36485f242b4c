//! The volumes that the cache has on record, attached or not.

use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use super::Portion;
use crate::basics::address::VolumeId;
use crate::basics::planted::Bug;
use crate::device::format::frame::{Fact, SectorRecord, VolumeRecord};
use crate::device::pairing::Pairing;
use crate::recovery::Recorded;

pub(in crate::background) struct Catalog {
    volumes: BTreeMap<VolumeId, Recorded>,
    changed: BTreeSet<VolumeId>,
    flushed_changed: BTreeSet<VolumeId>,
    /// Volumes that are being attached or forgotten.
    busy: BTreeSet<VolumeId>,
    /// Previous stale note IDs whose replacement has not been committed successfully. The journal on the
    /// flash may hold either the previous ID or the new one.
    replaced_notes: BTreeMap<VolumeId, Uuid>,
    random: fastrand::Rng,
}

impl Catalog {
    pub fn new(volumes: BTreeMap<VolumeId, Recorded>, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self {
            volumes,
            changed: BTreeSet::new(),
            flushed_changed: BTreeSet::new(),
            busy: BTreeSet::new(),
            replaced_notes: BTreeMap::new(),
            random,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (VolumeId, &VolumeRecord)> {
        self.volumes.iter().map(|(&id, recorded)| (id, &recorded.record))
    }

    pub fn get(&self, id: VolumeId) -> Option<&Recorded> {
        self.volumes.get(&id)
    }

    /// The volume recorded for the disk with this identity, or else the volume with this name.
    pub fn find(&self, name: &str, identity: &str) -> Option<(VolumeId, &VolumeRecord)> {
        self.iter().find(|(_, record)| record.identity == identity).or_else(|| self.named(name))
    }

    pub fn named(&self, name: &str) -> Option<(VolumeId, &VolumeRecord)> {
        self.iter().find(|(_, record)| record.name == name)
    }

    pub fn is_busy(&self, id: VolumeId) -> bool {
        self.busy.contains(&id)
    }

    /// Reserves a volume's number while an attach or an erase is in progress.
    pub fn begin_change(&mut self, id: VolumeId) {
        self.busy.insert(id);
    }

    pub fn end_change(&mut self, id: VolumeId) {
        self.busy.remove(&id);
    }

    pub fn unused_id(&self) -> Option<VolumeId> {
        (0..=u8::MAX).map(VolumeId).find(|id| !self.volumes.contains_key(id) && !self.busy.contains(id))
    }

    pub fn new_note(&mut self) -> Uuid {
        Uuid::from_u128(self.random.u128(..))
    }

    /// Every stale note ID that the journal on the flash may hold for the volume.
    pub fn notes(&self, id: VolumeId) -> Vec<Uuid> {
        let current = self.volumes.get(&id).map(|recorded| &recorded.record.note);
        let replaced = self.replaced_notes.get(&id).filter(|_| !Bug::ForgetReplacedNote.is_planted());
        current.into_iter().chain(replaced).copied().collect()
    }

    /// Gives the volume a new stale note ID. The current ID must already be committed, because only one
    /// previous ID is remembered.
    pub fn replace_note(&mut self, id: VolumeId) {
        let mut note = self.new_note();
        self.update(id, |record| std::mem::swap(&mut record.note, &mut note));
        self.replaced_notes.insert(id, note);
    }

    /// Remembers the stale note ID that the flash holds until the next commit succeeds. Pass `None` once it
    /// has succeeded.
    pub fn set_replaced_note(&mut self, id: VolumeId, note: Option<Uuid>) {
        match note {
            Some(note) => self.replaced_notes.insert(id, note),
            None => self.replaced_notes.remove(&id),
        };
    }

    /// Takes the previous stale note IDs. Call it after a successful commit, which makes them obsolete.
    pub fn take_replaced_notes(&mut self) -> Vec<Uuid> {
        std::mem::take(&mut self.replaced_notes).into_values().collect()
    }

    pub fn insert(&mut self, id: VolumeId, recorded: Recorded) {
        self.volumes.insert(id, recorded);
        self.changed.insert(id);
    }

    pub fn remove(&mut self, id: VolumeId) {
        self.volumes.remove(&id);
        self.changed.insert(id);
    }

    pub fn update(&mut self, id: VolumeId, change: impl FnOnce(&mut VolumeRecord)) {
        let Some(recorded) = self.volumes.get_mut(&id) else { return };
        let before = recorded.record.clone();
        change(&mut recorded.record);
        if recorded.record != before {
            self.changed.insert(id);
        }
    }

    pub fn flushed_sequence(&self, id: VolumeId) -> u64 {
        self.volumes.get(&id).map_or(0, |recorded| recorded.flushed_sequence)
    }

    pub fn set_flushed_sequence(&mut self, id: VolumeId, sequence: u64) {
        if let Some(recorded) = self.volumes.get_mut(&id) {
            recorded.flushed_sequence = sequence;
            self.flushed_changed.insert(id);
        }
    }

    pub fn set_superblocks(&mut self, id: VolumeId, superblocks: Vec<SectorRecord>) {
        if let Some(recorded) = self.volumes.get_mut(&id) {
            recorded.superblocks = superblocks;
            self.changed.insert(id);
        }
    }

    pub fn set_pairing(&mut self, id: VolumeId, pairing: Pairing) {
        if let Some(recorded) = self.volumes.get_mut(&id) {
            recorded.pairing = Some(pairing);
            self.changed.insert(id);
        }
    }

    /// The facts that the journal lacks, or all that a checkpoint needs.
    pub fn take_facts(&mut self, portion: Portion) -> Vec<Fact> {
        let (mut changed, flushed_changed) =
            (std::mem::take(&mut self.changed), std::mem::take(&mut self.flushed_changed));
        if portion == Portion::All {
            changed = self.volumes.keys().copied().collect();
        }
        let records = changed.iter().map(|&id| {
            self.volumes
                .get(&id)
                .map_or(Fact::VolumeGone(id), |recorded| Fact::Volume(id, recorded.record.clone()))
        });
        let flushed = changed
            .union(&flushed_changed)
            .filter_map(|&id| Some(Fact::FlushedSequence(id, self.volumes.get(&id)?.flushed_sequence)));
        let superblocks = changed
            .iter()
            .filter_map(|&id| Some(Fact::Superblocks(id, self.volumes.get(&id)?.superblocks.clone())));
        let pairings =
            changed.iter().filter_map(|&id| Some(Fact::Pairing(id, self.volumes.get(&id)?.pairing?)));
        records.chain(pairings).chain(flushed).chain(superblocks).collect()
    }
}
