//! What the two halves of a mirrored volume share: the volume in its *home* cache, which hosts use, and its *twin* in
//! the mirror cache, which holds the same dirty blocks and no clean ones.
//!
//! Only the home's keeper changes the state, except that anyone may give up a mirror that is still being filled.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use strum::FromRepr;

use crate::basics::status::{Flag, Rounds};
use crate::device::format::frame::VolumeRecord;
use crate::device::pairing::Pairing;
use crate::policy::pressure::DiskFacts;
use crate::tables::cache::Cache;
use crate::tables::superblocks::Superblocks;

/// Which flashes a mirrored volume relies on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromRepr)]
#[repr(u8)]
#[non_exhaustive]
pub enum MirrorState {
    /// The mirror gets every write, but lacks some earlier dirty data.
    #[default]
    Filling,
    /// Either flash could go on alone.
    Whole,
    /// The home has yet to record that it goes on alone. Until then, requests still need the mirror.
    DroppingMirror,
    /// The mirror has yet to record that it goes on alone. Until then, requests still need the home.
    DroppingHome,
    /// The mirror is out of date. It takes a new attach to use it again.
    MirrorLost,
    /// The home is out of date. Dirty blocks are read from the mirror, and writes go to the disk, until the volume is
    /// attached to the mirror's cache.
    HomeLost,
}

/// One of the two flashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Home,
    Mirror,
}

/// The home's cache, and the superblocks of the disk, which both flashes record.
pub(crate) struct Home {
    pub cache: Arc<Cache>,
    pub superblocks: Arc<Superblocks>,
}

#[derive(Default)]
pub(crate) struct Link {
    state: AtomicU8,
    /// The flashes and the state folder have recorded the state `Whole`.
    pub is_confirmed: Flag,
    /// For each side: a commit or a flush of it has failed.
    doubts: [Flag; 2],
    /// The rounds in which the home's keeper acts on doubts.
    pub verdicts: Rounds,
    /// What the mirror's keeper is to record next, and the rounds in which it does.
    pub entry: ArcSwapOption<(VolumeRecord, Pairing)>,
    pub entries: Rounds,
    pub home: OnceLock<Home>,
    /// What the home's cleaner has measured, from which the mirror sets the pace of writes.
    pub disk: ArcSwapOption<DiskFacts>,
    /// The mirror is short of room, and only the home's cleaner can free it.
    pub wants_cleaning: Flag,
    /// That cleaner has dropped copies since the mirror last counted them.
    pub has_cleaned: Flag,
}

impl Link {
    #[inline]
    pub fn state(&self) -> MirrorState {
        MirrorState::from_repr(self.state.load(SeqCst)).unwrap_or(MirrorState::MirrorLost)
    }

    /// Returns false if the state is not `from`.
    pub fn change(&self, from: MirrorState, to: MirrorState) -> bool {
        self.state.compare_exchange(from as u8, to as u8, SeqCst, SeqCst).is_ok()
    }

    #[inline]
    pub fn is_protecting(&self) -> bool {
        self.state() == MirrorState::Whole && self.is_confirmed.get()
    }

    /// Whether requests may go on without a side.
    #[inline]
    pub fn has_dropped(&self, side: Side) -> bool {
        self.state() == if side == Side::Home { MirrorState::HomeLost } else { MirrorState::MirrorLost }
    }

    /// Whether the mirror is, or may be, on record as able to go on without the home.
    pub fn binds_mirror(&self) -> bool {
        !matches!(self.state(), MirrorState::Filling | MirrorState::MirrorLost)
    }

    pub fn doubt(&self, side: Side) {
        self.doubts[side as usize].set(true);
        // Nothing relies on a mirror that is still being filled.
        self.change(MirrorState::Filling, MirrorState::MirrorLost);
    }

    pub fn ask_for_cleaning(&self, is_wanted: bool) {
        self.wants_cleaning.set(is_wanted);
        self.home.get().filter(|_| is_wanted).inspect(|home| home.cache.status.attention.set(true));
    }

    pub fn doubts(&self, side: Side) -> bool {
        self.doubts[side as usize].get()
    }
}
