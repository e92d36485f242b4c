//! Keeps a volume's mirror in step with its home.
//!
//! Invariant: for each block, the mirror's dirty copy, or else the disk, has data that a host may be given. So a dirty
//! write goes to both flashes, and a dirty copy leaves the mirror only after the disk has flushed what replaces it.
//!
//! Whoever changes a block's copy on the mirror holds the block's claim in the home, and then takes its twin's.

use futures_util::future::join;

use super::dirty_copy::DirtyCopy;
use super::{Grouping, VolumeIo};
use crate::basics::address::Key;
use crate::basics::status::Ticket;
use crate::basics::task::NEVER;
use crate::device::error::IoError;
use crate::device::format::record::{CopyInfo, CopyKind};
use crate::device::platform::Platform;
use crate::tables::cache::Copies;
use crate::tables::claims::{BlockSet, Claim, Claimed, ListClaim};
use crate::tables::link::{MirrorState, Side};
use crate::tables::parking::Until;

/// A commit of the mirror that has been requested, if the volume has a mirror.
#[must_use]
pub(crate) struct MirrorCommit<'a, P: Platform>(Option<(&'a VolumeIo<P>, Ticket)>);

impl<'a, P: Platform> MirrorCommit<'a, P> {
    pub fn of(twin: Option<&'a VolumeIo<P>>) -> Self {
        Self(twin.map(|twin| {
            let ticket = twin.cache().status.ticket();
            twin.cache().status.request_commit(ticket);
            (twin, ticket)
        }))
    }

    pub async fn has_succeeded(self) -> bool {
        match self.0 {
            Some((twin, ticket)) => twin.channel.parking.committed(twin.cache(), ticket).await,
            None => true,
        }
    }
}

impl<P: Platform> VolumeIo<P> {
    /// The access to the volume's twin, unless the volume has no mirror or has gone on without it.
    #[inline]
    pub fn twin(&self) -> Option<&Self> {
        self.twin
            .as_deref()
            .filter(|_| self.volume().link().is_some_and(|link| !link.has_dropped(Side::Mirror)))
    }

    /// The key of a block in this half of the volume.
    #[inline]
    pub fn key_of(&self, block: u64) -> Key {
        Key::new(self.volume().id, block)
    }

    /// Has the volume go on without a flash that has failed it. Returns false if it cannot.
    #[cold]
    pub async fn do_without(&self, side: Side) -> bool {
        let Some(link) = self.volume().link() else { return false };
        link.doubt(side);
        let (status, ticket) = (&self.cache().status, link.verdicts.ticket());
        link.verdicts.request(ticket);
        status.attention.set(true);
        loop {
            let pulse = status.pulse();
            let is_final = matches!(link.state(), MirrorState::MirrorLost | MirrorState::HomeLost);
            if is_final || link.verdicts.outcome(ticket).is_some() {
                return link.has_dropped(side);
            }
            self.channel.parking.park(Until::Announced(pulse), NEVER).await;
        }
    }

    /// Turns a failed commit of the mirror into an error, unless the volume can go on without it.
    pub async fn require_of_mirror(&self, commit: MirrorCommit<'_, P>) -> Result<(), IoError> {
        let goes_on = commit.has_succeeded().await || self.do_without(Side::Mirror).await;
        if goes_on { Ok(()) } else { Err(IoError::FlashFailed) }
    }

    /// Puts new versions of claimed blocks on both flashes.
    pub(super) async fn append_mirrored(
        &self,
        claim: &(impl Claimed + ?Sized),
        keys: impl Iterator<Item = Key> + Clone,
        copy: impl Fn(usize, &mut [u8]) -> CopyInfo,
        grouping: Grouping,
    ) -> bool {
        let takes_writes = |twin: &&Self| {
            matches!(self.volume().mirror_state(), Some(MirrorState::Filling | MirrorState::Whole))
                && !twin.cache().is_failed()
        };
        let Some(twin) = self.twin().filter(takes_writes) else { return false };
        let blocks = keys.clone().map(Key::block);
        let mut twin_claim = ListClaim::new(&twin.volume().tables.claims, blocks.clone());
        for block in blocks.clone() {
            twin_claim.add(twin.claim(BlockSet::one(block)).await);
        }
        let theirs = twin.append_here(&twin_claim, blocks.map(|block| twin.key_of(block)), &copy, grouping);
        if grouping == Grouping::Merged {
            // If it must go to the disk after all, it reads its blocks again. So the home never has one alone.
            return theirs.await && self.append_here(claim, keys, &copy, grouping).await;
        }
        join(self.append_here(claim, keys, &copy, grouping), theirs).await == (true, true)
    }

    /// Reads the mirror's copy of a claimed dirty block.
    pub async fn read_mirrored(&self, claim: &Claim<'_>, key: Key) -> Option<DirtyCopy<'_, P>> {
        claim.check(key);
        // A mirror that is being dropped may have missed writes.
        let twin = self.twin().filter(|_| self.volume().mirror_state() != Some(MirrorState::DroppingMirror));
        let (twin, (_, own)) = twin.zip(self.cache().dirty_copy(key))?;
        let twin_claim = twin.claim(BlockSet::one(key.block())).await;
        // The two differ only after a write that has failed on one, and then either may be served.
        let copy = twin.read_dirty(&twin_claim, twin.key_of(key.block())).await;
        copy.filter(|copy| copy.info.kind != CopyKind::Partial || own.kind == CopyKind::Partial)
    }

    /// The same for a block that the home cannot give. The home gets it again, if it still takes writes.
    #[cold]
    pub async fn restore(&self, claim: &Claim<'_>, key: Key) -> Option<DirtyCopy<'_, P>> {
        let copy = self.read_mirrored(claim, key).await?;
        let store = |_, block: &mut [u8]| {
            block.copy_from_slice(copy.bytes());
            copy.info
        };
        if !self.cache().is_failed()
            && !self.volume().has_left_flash()
            && self.append_here(claim, [key].into_iter(), store, Grouping::Compacted).await
        {
            self.disk.counters.repaired_blocks.add(1);
        }
        Some(copy)
    }

    /// Drops a twin's copy, whose data the disk has flushed or no host was promised. Later writes to the disk wait
    /// until the mirror has recorded that.
    pub fn drop_mirrored(&self, twin_claim: &Claim<'_>, block: u64) {
        if self.cache().drop_copy(twin_claim, self.key_of(block), Copies::All).is_some() {
            self.volume().unseen_drop.note(self.cache().status.ticket());
        }
    }
}
