//! The keys that give data up, and what each may reach.
//!
//! A key of an RPC is given for that one call, and reaches whatever is in its way. A key of the file may be left
//! there for years. So it is bound to what the first start or reload finds, and to nothing once its volume is served.

use serde::{Deserialize, Serialize};

/// What a key acts on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Subject {
    /// `format`: what the flash of this identity holds.
    Content(String),
    /// `salvage`: the damage of this cache.
    Damage(u64),
    /// `accept_disk`: the disk of this identity.
    Disk(String),
    /// `abandon_dirty`: the dirty data on this cache, which is out of reach.
    Unreachable(u64),
    /// `abandon_dirty`: the dirty data on this cache, which is out of date.
    Outdated(u64),
}

impl Subject {
    pub(crate) fn key(&self) -> &'static str {
        match self {
            Self::Content(_) => "format",
            Self::Damage(_) => "salvage",
            Self::Disk(_) => "accept_disk",
            Self::Unreachable(_) | Self::Outdated(_) => "abandon_dirty",
        }
    }
}

/// What one key may reach.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Grant {
    /// The key is not set.
    #[default]
    Nothing,
    /// Whatever is in its way now.
    Anything,
    /// What it was bound to. That is nothing once it has acted.
    Only(Vec<Subject>),
}

impl From<bool> for Grant {
    fn from(is_set: bool) -> Self {
        if is_set { Self::Anything } else { Self::Nothing }
    }
}

/// What the operator allows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Leave {
    /// To erase the flash.
    pub format: Grant,
    /// To load a damaged cache.
    pub salvage: Grant,
    /// To take a disk for the one on record.
    pub accept_disk: Grant,
    /// To give up dirty data that a change of flash has cut off.
    pub abandon_dirty: Grant,
    /// The keys come from the file. Its `format` never erases dirty data, nor a cache that is running.
    pub is_standing: bool,
}

impl Leave {
    pub(crate) const CACHE_KEYS: [&str; 2] = ["format", "salvage"];
    pub(crate) const VOLUME_KEYS: [&str; 2] = ["accept_disk", "abandon_dirty"];

    /// The keys of the file, each as `grant` has it.
    pub(crate) fn standing(grant: impl FnMut(&'static str) -> Grant) -> Self {
        let [format, salvage, accept_disk, abandon_dirty] =
            [Self::CACHE_KEYS[0], Self::CACHE_KEYS[1], Self::VOLUME_KEYS[0], Self::VOLUME_KEYS[1]].map(grant);
        Self { format, salvage, accept_disk, abandon_dirty, is_standing: true }
    }

    fn grant(&self, subject: &Subject) -> &Grant {
        match subject {
            Subject::Content(_) => &self.format,
            Subject::Damage(_) => &self.salvage,
            Subject::Disk(_) => &self.accept_disk,
            Subject::Unreachable(_) | Subject::Outdated(_) => &self.abandon_dirty,
        }
    }

    pub(crate) fn covers(&self, subject: &Subject) -> bool {
        match self.grant(subject) {
            Grant::Nothing => false,
            Grant::Anything => true,
            Grant::Only(subjects) => subjects.contains(subject),
        }
    }

    /// What to add to a refusal that asks for a key which is set already.
    pub(crate) fn why_not(&self, subject: &Subject) -> Option<String> {
        (*self.grant(subject) != Grant::Nothing).then(|| {
            format!(
                "`{}` is set, but was given for something else; take it out of the file, start or reload once, \
                 and set it again",
                subject.key()
            )
        })
    }
}
