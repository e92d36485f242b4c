//! What the reservation key of a fenced disk tells another target: who has the disk, and which caches have its dirty
//! data. It is the part of the disk's record that must outlast the machine with the state folder.

use zcache_engine::{Holder, Standby};

/// The fields, from the lowest bit: the tags of the standby and of the holder, the owner, two flags, and a mark.
const TAG_BITS: u32 = 18;
const OWNER_BITS: u32 = 22;
const TAGS: u64 = (1 << (2 * TAG_BITS)) - 1;
const OWNER: u64 = ((1 << OWNER_BITS) - 1) << (2 * TAG_BITS);
const IS_CLEAN: u64 = 1 << 58;
/// It changes with each process, since a host can only preempt a key other than its own.
const TURN: u64 = 1 << 59;
const MARK: u64 = 0xc << 60;

/// A reservation key that zcache has set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Testament(u64);

/// Never 0, which stands for no cache.
fn tag(cache_id: u64) -> u64 {
    cache_id % ((1 << TAG_BITS) - 1) + 1
}

impl Testament {
    /// It has no owner, and says that there may be dirty data in no known cache.
    pub const UNKNOWN: Self = Self(MARK);

    /// `None` for the key of another program.
    pub fn of_key(key: u64) -> Option<Self> {
        (key >> 60 == MARK >> 60).then_some(Self(key))
    }

    /// As a key.
    pub fn key(self) -> u64 {
        self.0
    }

    /// The number that the target which has the device keeps in its state folder.
    pub fn owner(self) -> u64 {
        (self.0 & OWNER) >> (2 * TAG_BITS)
    }

    /// For the next process of the same owner.
    #[must_use]
    pub fn renewed(self) -> Self {
        Self(self.0 ^ TURN)
    }

    /// For another owner, whose number is drawn from `random`.
    #[must_use]
    pub fn passed_on(self, random: u64) -> Self {
        let owner = (self.owner() + 1 + random % ((1 << OWNER_BITS) - 1)) << (2 * TAG_BITS);
        Self(self.0 & !OWNER | owner & OWNER)
    }

    /// It names no cache, so that none can take the disk over.
    #[must_use]
    pub fn revoked(self) -> Self {
        Self(self.0 & !(TAGS | IS_CLEAN))
    }

    /// With this holder and this standby.
    #[must_use]
    pub fn with_standby(self, holder: Holder, standby: Option<Standby>) -> Self {
        let tags = tag(holder.cache_id) << TAG_BITS | standby.map_or(0, |it| tag(it.cache_id));
        Self(self.revoked().0 | tags | if holder.may_be_dirty { 0 } else { IS_CLEAN })
    }

    /// With this holder. The standby stays if the holder does.
    #[must_use]
    pub fn with_holder(self, holder: Holder) -> Self {
        let alone = self.with_standby(holder, None).0;
        let is_same = (alone ^ self.0) & TAGS < 1 << TAG_BITS;
        Self(if is_same { alone | self.0 & TAGS } else { alone })
    }

    /// Whether the disk has all of the volume's data.
    pub fn is_clean(self) -> bool {
        self.0 & IS_CLEAN != 0
    }

    /// Whether the disk lacks data, all of which this cache has.
    pub fn leaves_data_to(self, cache_id: u64) -> bool {
        let tags = self.0 & TAGS;
        !self.is_clean() && [tags >> TAG_BITS, tags % (1 << TAG_BITS)].contains(&tag(cache_id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOME: u64 = u64::MAX;
    const MIRROR: u64 = 0;

    fn holder(cache_id: u64, may_be_dirty: bool) -> Holder {
        Holder { cache_id, may_be_dirty }
    }

    #[test]
    fn only_a_cache_with_all_dirty_data_is_an_heir() {
        let heirs = |it: Testament| [HOME, MIRROR].map(|id| it.leaves_data_to(id));
        let whole = Testament::UNKNOWN.with_standby(holder(HOME, true), Some(Standby::new(MIRROR, 1)));
        let clean = whole.with_holder(holder(HOME, false));
        assert_eq!([Testament::UNKNOWN, whole.revoked(), clean].map(heirs), [[false; 2]; 3]);
        assert_eq!(
            [whole, clean.with_holder(holder(HOME, true)), whole.renewed()].map(heirs),
            [[true; 2]; 3]
        );
        assert_eq!(heirs(whole.with_standby(holder(HOME, true), None)), [true, false]);
        assert_eq!(heirs(whole.with_holder(holder(MIRROR, true))), [false, true]);
        assert_eq!([whole, clean, clean.revoked()].map(Testament::is_clean), [false, true, false]);
    }

    #[test]
    fn a_new_owner_always_has_another_number_and_the_same_data() {
        let first = Testament::UNKNOWN.with_holder(holder(HOME, true)).passed_on(7);
        for random in [0, 7, (1 << OWNER_BITS) - 2, (1 << OWNER_BITS) - 1, u64::MAX] {
            let next = first.passed_on(random);
            assert!(next.owner() != first.owner() && next.leaves_data_to(HOME));
            assert_eq!(Testament::of_key(next.key()), Some(next));
        }
        assert_eq!((first.renewed().owner(), Testament::of_key(0x1234)), (first.owner(), None));
    }
}
