//! What two flashes and the state folder record of a mirrored volume, and which flash that makes the current one.
//!
//! Invariants:
//! - A flash in the role `Lead` or `Copy` holds no acknowledged write that its partner lacks. Before it takes one, it
//!   records itself as `Alone`, and the state folder ceases to name a standby.
//! - The lead raises its epoch first, and the copy follows. So the lead is at most one ahead, and never behind, unless
//!   one of them is an older image of itself.
//! - Going on alone raises the epoch past any that the partner can have.

use strum::FromRepr;

use super::platform::{Holder, Standby};

/// A flash's part in a mirrored volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromRepr)]
#[repr(u8)]
#[non_exhaustive]
pub enum PairRole {
    /// It serves the volume, and its partner has all of the dirty data too.
    Lead,
    /// It has all of its partner's dirty data.
    Copy,
    /// It has only some of its partner's dirty data.
    Filling,
    /// It has served the volume without its partner.
    Alone,
}

/// What a flash records of a volume that is or was mirrored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pairing {
    /// The identity of the other cache.
    pub partner: u64,
    /// This flash's part.
    pub role: PairRole,
    /// It rises as the volume is written.
    pub epoch: u64,
}

impl Pairing {
    /// That of a flash which goes on without its partner, after either of them had reached `epoch`.
    pub(crate) fn alone(partner: u64, epoch: u64) -> Self {
        Self { partner, role: PairRole::Alone, epoch: epoch.saturating_add(2) }
    }

    fn is_behind(self, other: Self) -> bool {
        self.epoch < other.epoch || self.role == PairRole::Filling
    }

    /// Whether the state folder allows the cache with this pairing to take the volume over from its holder.
    pub fn may_take_over(self, cache_id: u64, standby: Option<Standby>) -> bool {
        self.role != PairRole::Filling
            && standby.is_some_and(|standby| standby.cache_id == cache_id && standby.epoch <= self.epoch)
    }

    /// Whether the cache with this pairing has only copies that another has too, or has outdated. They can then be
    /// dropped without the operator's word.
    pub fn is_dispensable(self, cache_id: u64, holder: Option<Holder>, standby: Option<Standby>) -> bool {
        let successor = holder.filter(|it| it.cache_id != cache_id && !self.may_take_over(cache_id, standby));
        match self.role {
            PairRole::Filling => true,
            PairRole::Copy => successor.is_some(),
            PairRole::Lead => successor.is_some_and(|it| it.cache_id == self.partner),
            PairRole::Alone => false,
        }
    }
}

/// What one cache has of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Standing {
    /// The cache's identity.
    pub cache_id: u64,
    /// Its dirty blocks of the disk; `None` if it has no volume on record for it.
    pub dirty_blocks: Option<u64>,
    /// `None` if it has never been part of a mirror for the disk.
    pub pairing: Option<Pairing>,
}

/// Which of its two caches a volume must be served from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lead {
    /// Its own, as far as the rules for any attach allow.
    Home,
    /// Its mirror.
    Mirror,
    /// Nothing tells whether the mirror's dirty data is the newer.
    Disputed,
}

impl Standing {
    /// That of a cache which has nothing of the disk.
    pub const fn new(cache_id: u64) -> Self {
        Self { cache_id, dirty_blocks: None, pairing: None }
    }

    /// The same, with a volume on record.
    #[must_use]
    pub const fn with(self, dirty_blocks: u64, pairing: Option<Pairing>) -> Self {
        Self { dirty_blocks: Some(dirty_blocks), pairing, ..self }
    }

    fn is_dirty(self) -> bool {
        self.dirty_blocks.is_some_and(|blocks| blocks > 0)
    }

    fn pairing_with(self, other: Self) -> Option<Pairing> {
        self.pairing.filter(|pairing| pairing.partner == other.cache_id)
    }

    /// Whether this is the standby, and `other` is not the holder as it last was.
    fn replaces(self, other: Option<Self>, holder: Holder, standby: Option<Standby>) -> bool {
        let Some(own) = self.pairing.filter(|it| it.may_take_over(self.cache_id, standby)) else {
            return false;
        };
        match other {
            None => true,
            Some(other) if other.cache_id != holder.cache_id => holder.may_be_dirty,
            Some(other) => other.pairing_with(self).is_none_or(|theirs| theirs.is_behind(own)),
        }
    }

    /// Whether `mirror` has been this cache's complete copy up to the end of their last run.
    pub(crate) fn is_in_step_with(self, mirror: Self) -> bool {
        self.pairing_with(mirror).zip(mirror.pairing_with(self)).is_some_and(|(ours, theirs)| {
            (ours.role, theirs.role) == (PairRole::Lead, PairRole::Copy)
                && matches!(ours.epoch.checked_sub(theirs.epoch), Some(0 | 1))
        })
    }
}

impl Lead {
    /// `home` is `None` if that flash is missing, or holds no cache that can be loaded. `holder` and `standby` are from
    /// the disk's record in the state folder.
    pub fn of(
        home: Option<Standing>,
        mirror: Standing,
        holder: Option<Holder>,
        standby: Option<Standby>,
    ) -> Self {
        let Some(holder) = holder else { return Self::without_record(home, mirror) };
        let takes_over = if holder.cache_id == mirror.cache_id {
            home.is_none_or(|home| holder.may_be_dirty && !home.replaces(Some(mirror), holder, standby))
        } else {
            mirror.replaces(home, holder, standby)
        };
        if takes_over { Self::Mirror } else { Self::Home }
    }

    /// What the two flashes can tell by themselves.
    fn without_record(home: Option<Standing>, mirror: Standing) -> Self {
        let Some(theirs) = mirror.pairing.filter(|it| it.role != PairRole::Filling) else {
            return Self::Home;
        };
        let is_behind =
            home.and_then(|home| home.pairing_with(mirror)).is_some_and(|ours| ours.is_behind(theirs));
        let may_have_served = |it: &Standing| {
            it.dirty_blocks.is_some() || it.cache_id == theirs.partner && theirs.role != PairRole::Alone
        };
        let Some(home) = home.filter(may_have_served) else { return Self::Mirror };
        let (winner, loser) = if is_behind { (Self::Mirror, home) } else { (Self::Home, mirror) };
        let is_certain = home.pairing_with(mirror).zip(mirror.pairing_with(home)).is_some()
            && loser.pairing.is_some_and(|it| it.role != PairRole::Alone);
        if is_certain || !loser.is_dirty() { winner } else { Self::Disputed }
    }
}

#[cfg(test)]
mod tests {
    use super::PairRole::{Alone, Copy, Filling};
    use super::*;

    const HOME: u64 = 1;
    const MIRROR: u64 = 2;
    const LEADS: PairRole = PairRole::Lead;

    fn dirty(cache_id: u64, role: PairRole, epoch: u64) -> Standing {
        Standing::new(cache_id).with(9, Some(Pairing { partner: HOME + MIRROR - cache_id, role, epoch }))
    }

    #[test]
    fn the_flashes_alone_tell_which_is_current() {
        let home = |role, epoch| Some(dirty(HOME, role, epoch));
        for (home, (role, epoch), expected) in [
            (home(LEADS, 5), (Copy, 5), Lead::Home),
            (home(LEADS, 5), (Copy, 1), Lead::Home),
            (home(LEADS, 4), (Copy, 5), Lead::Mirror),
            (home(LEADS, 6), (Alone, 7), Lead::Mirror),
            (home(Alone, 7), (Copy, 5), Lead::Home),
            (home(Alone, 7), (Filling, 9), Lead::Home),
            (home(Alone, 7), (Alone, 7), Lead::Disputed),
            (home(Alone, 3), (Alone, 7), Lead::Disputed),
            (None, (Copy, 5), Lead::Mirror),
            (None, (Filling, 5), Lead::Home),
            (Some(Standing::new(3)), (Copy, 5), Lead::Mirror),
            (Some(Standing::new(HOME)), (Copy, 5), Lead::Disputed),
            (Some(Standing::new(HOME)), (Alone, 5), Lead::Mirror),
        ] {
            assert_eq!(
                Lead::of(home, dirty(MIRROR, role, epoch), None, None),
                expected,
                "{home:?}, {role:?}"
            );
        }
    }

    #[test]
    fn with_a_record_only_its_holder_or_its_standby_serves() {
        let (mirror, lead) = (dirty(MIRROR, Copy, 5), Some(dirty(HOME, LEADS, 5)));
        let standby = |epoch| Some(Standby::new(MIRROR, epoch));
        for (home, cache_id, standby, expected) in [
            (lead, HOME, standby(5), Lead::Home),
            (None, HOME, standby(5), Lead::Mirror),
            (Some(Standing::new(3)), HOME, standby(4), Lead::Mirror),
            (Some(dirty(HOME, LEADS, 4)), HOME, standby(4), Lead::Mirror),
            (None, HOME, standby(6), Lead::Home),
            (None, HOME, None, Lead::Home),
            (lead, MIRROR, None, Lead::Mirror),
            (Some(Standing::new(HOME)), HOME, standby(5), Lead::Mirror),
            (Some(dirty(HOME, Copy, 9)), MIRROR, Some(Standby::new(HOME, 9)), Lead::Home),
        ] {
            let holder = Some(Holder { cache_id, may_be_dirty: true });
            assert_eq!(Lead::of(home, mirror, holder, standby), expected, "{home:?}, {standby:?}");
        }
    }
}
