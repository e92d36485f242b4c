//! What the supervisor keeps in the state folder beside the disks' records: which addresses have been served, and
//! what the file's keys for one start are bound to.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::plan::Wanted;
use crate::leave::{Grant, Leave, Subject};
use crate::planted::Bug;
use crate::records::{Files, Records};
use crate::refusal::Refusal;

/// An address that has been served, so that its absence is no typing error.
#[derive(Serialize, Deserialize)]
pub(super) struct Seen {
    device: String,
    /// Whether a volume was still on it, so that `create` must not make an empty file in its place.
    pub in_use: bool,
}

impl Seen {
    pub fn of(records: &Records, address: &str) -> Option<Self> {
        records
            .load(address, "seen")
            .unwrap_or_else(|_| Some(Self { device: address.to_owned(), in_use: true }))
    }

    /// Without the file, the next start only needs the device to be there.
    pub fn note(records: &mut Records, address: String, in_use: bool) {
        if let Err(refusal) = records.save(&address.clone(), "seen", &Self { device: address, in_use }) {
            log::warn!("{refusal}");
        }
    }
}

/// Whether the device at this address has been served.
pub fn was_served(records: &Records, address: &str) -> bool {
    Seen::of(records, address).is_some()
}

/// Whether a start or a reload has seen a key for one start in this config file, and none has seen it gone.
pub fn has_used_keys(records: &Records, file: &str) -> bool {
    Keys::load(records, file) != Ok(Keys::default())
}

/// What each key of a file is bound to, by its cache or volume and its name. A key that is not here is new.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Keys(BTreeMap<String, Vec<Subject>>);

fn entry(wanted: &Wanted, key: &str) -> String {
    format!("{}.{key}", if Leave::CACHE_KEYS.contains(&key) { &wanted.cache.name } else { &wanted.name })
}

impl Keys {
    pub fn load(records: &Records, file: &str) -> Result<Self, Refusal> {
        records.load(file, "keys").map(Option::unwrap_or_default)
    }

    pub fn save(&self, records: &mut Records, file: &str) -> Result<(), Refusal> {
        if self.0.is_empty() {
            records.files.remove(&Files::name(file, "keys"))
        } else {
            records.save(file, "keys", self)
        }
    }

    /// Forgets the keys that have left the file, so that they are new when they return.
    pub fn retain(&mut self, volumes: &[std::rc::Rc<Wanted>]) {
        self.0.retain(|name, _| {
            volumes
                .iter()
                .flat_map(Wanted::halves)
                .any(|it| it.keys.iter().any(|key| entry(it, key) == *name))
        });
    }

    /// What a volume's keys allow. A new one reaches anything while it is being bound, and nothing otherwise.
    pub fn leave(&self, wanted: &Wanted, is_binding: bool) -> Leave {
        Leave::standing(|key| match self.0.get(&entry(wanted, key)) {
            _ if !wanted.keys.contains(&key) => Grant::Nothing,
            _ if key == "abandon_dirty" && Bug::AbandonAnything.is_planted() => Grant::Anything,
            Some(subjects) => Grant::Only(subjects.clone()),
            None if is_binding => Grant::Anything,
            None => Grant::Only(Vec::new()),
        })
    }

    /// Binds those of a volume's keys that `before` lacks to what they were found to act on.
    pub fn bind(&mut self, before: &Self, wanted: &Wanted, uses: &[Subject]) {
        for (key, name) in wanted.keys.iter().map(|&key| (key, entry(wanted, key))) {
            if !before.0.contains_key(&name) {
                self.0.entry(name).or_default().extend(uses.iter().filter(|it| it.key() == key).cloned());
            }
        }
    }

    /// Takes the keys of `bound` that it lacks. Those that it has may have been spent since.
    pub fn add_new(&mut self, bound: Self) {
        bound.0.into_iter().for_each(|(name, subjects)| _ = self.0.entry(name).or_insert(subjects));
    }

    /// Binds a volume's keys to nothing.
    pub fn spend(&mut self, wanted: &Wanted) {
        self.0.extend(wanted.keys.iter().map(|key| (entry(wanted, key), Vec::new())));
    }
}
