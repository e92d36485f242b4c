//! Changes the disk for a host, in the order that keeps every crash safe.
//!
//! A clean copy must be durably gone before the disk changes, or a crash would revive old data. A
//! dirty copy must stay until the disk has flushed the change, or a crash would uncover older data.

use std::sync::atomic::Ordering::SeqCst;

use super::{MirrorCommit, VolumeIo};
use crate::basics::address::Key;
use crate::basics::bits::BlockMask;
use crate::basics::planted::{Bug, MirrorBug};
use crate::basics::task::in_slices;
use crate::device::error::IoError;
use crate::device::platform::{Device, DeviceError, Extent, Platform};
use crate::tables::cache::Copies;
use crate::tables::claims::{BlockSet, Claim, Claimed, WideClaim};
use crate::tables::disk::Disk;
use crate::tables::index::Location;
use crate::tables::parking::Until;
use crate::tables::superblocks::Sector;

/// The longest that a write waits for others to share its commit, while the disk has enough to do.
const BUSY_DISK_WAIT_NS: u64 = 20_000_000;
/// The index lookups after which the task yields to the thread's other work.
const LOOKUPS_AT_ONCE: usize = 256;
/// Scanning a full bucket of the index costs about as much as this many lookups.
const LOOKUPS_PER_BUCKET: usize = 4;
const PREFETCH_DISTANCE: usize = 8;

/// What the blocks may have on the flash that the index does not show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leftovers {
    Nothing,
    /// Copies from a write-back that has just failed. A load would take them for dirty data until the next
    /// commit.
    OfFailedWriteBack,
}

/// The disk, once no crash can revive a clean copy of the blocks that are to change. Only
/// [`VolumeIo::change_disk`] makes one, and a host's change reaches the disk only through one.
pub(crate) struct WritableDisk<'a, D>(&'a Disk<D>);

impl<D: Device> WritableDisk<'_, D> {
    #[inline]
    pub fn device(&self) -> &D {
        &self.0.device
    }

    /// Counts a change that has ended, which the next flush of the disk must cover.
    pub fn was_written<T>(&self, result: Result<T, DeviceError>, bytes: usize) -> Result<(), DeviceError> {
        self.0.volume.disk_writes.ended.fetch_add(1, SeqCst);
        self.0.was_written(result, bytes)
    }
}

enum RangeClaim<'a> {
    Short(Claim<'a>),
    Wide(WideClaim<'a>),
}

impl Claimed for RangeClaim<'_> {
    fn covers(&self, block: u64) -> bool {
        match self {
            Self::Short(claim) => claim.covers(block),
            Self::Wide(claim) => claim.covers(block),
        }
    }
}

/// The copies that the index had for a range of blocks.
#[derive(Default)]
struct Had {
    /// Which of the first 64 blocks had a copy.
    cached: BlockMask,
    on_flash: bool,
    dirty: bool,
}

impl<P: Platform> VolumeIo<P> {
    /// Records in the journal the superblock fingerprints that a change of claimed blocks will leave on the
    /// disk. [`Self::change_disk`] must follow: if an earlier commit of the same fingerprints failed, this
    /// function does not commit again, but that one does.
    pub async fn prepare_change(
        &self,
        extent: Extent,
        content: impl Fn(u64, &mut Sector),
    ) -> Result<(), IoError> {
        if !self.disk.expect_superblocks(extent, content).await? {
            return Ok(());
        }
        let on_mirror = MirrorCommit::of(self.twin());
        let committed = self.volume().has_left_flash() || self.channel.parking.commit(self.cache()).await;
        self.require(committed).await.and(self.require_of_mirror(on_mirror).await)
    }

    /// Runs `change` on blocks of the disk, and drops their copies. Returns which of the first 64 had one.
    pub async fn change_disk(
        &self,
        claim: &impl Claimed,
        first: Key,
        blocks: usize,
        leftovers: Leftovers,
        change: impl AsyncFnOnce(&WritableDisk<'_, P::Device>) -> Result<(), DeviceError>,
    ) -> Result<BlockMask, IoError> {
        let had = self.drop_copies(claim, first, blocks, Copies::Clean).await;
        let (mut mirrored, mut twin_commits) = (None, false);
        if let Some(twin) = self.twin().filter(|_| !MirrorBug::KeepMirroredCopy.is_planted()) {
            let (first, claim) = (twin.key_of(first.block()), twin.claim_range(first.block(), blocks).await);
            let had = twin.drop_copies(&claim, first, blocks, Copies::Clean).await;
            twin_commits = twin.must_commit(&had, leftovers)
                && (had.dirty || !MirrorBug::ReviveMirroredCopy.is_planted());
            mirrored = had.dirty.then_some((twin, claim, first));
        }
        let commits = self.must_commit(&had, leftovers) && !Bug::DropInvalidation.is_planted();
        self.commit_sides(commits, twin_commits).await?;
        let slot = self.queue_write().await;
        let failed_flushes = || self.volume().disk_writes.failed_flushes.load(SeqCst);
        let failed_before = failed_flushes();
        let result = change(&WritableDisk(&self.disk)).await;
        drop(slot);
        self.volume().drop_guesses(first.block()..first.block() + blocks as u64);
        self.volume().disk_writes.note_changed(first.block(), blocks as u64);
        if had.dirty || mirrored.is_some() {
            result.inspect_err(|_| self.disk.doubt())?;
            self.flush_disk().await?;
            // Someone else's flush may have failed, and lost a part of the change.
            if failed_flushes() != failed_before {
                return Err(DeviceError::Failed.into());
            }
            self.drop_copies(claim, first, blocks, Copies::All).await;
            if let Some((twin, claim, first)) = &mirrored {
                twin.drop_copies(claim, *first, blocks, Copies::All).await;
            }
            self.commit_sides(had.dirty, mirrored.is_some()).await?;
        }
        Ok(result.map(|()| had.cached)?)
    }

    async fn claim_range(&self, first: u64, blocks: usize) -> RangeClaim<'_> {
        let range = first..first + blocks as u64;
        match blocks {
            ..=64 => RangeClaim::Short(self.claim(BlockSet::run(range)).await),
            _ => RangeClaim::Wide(self.claim_wide(range).await),
        }
    }

    /// Whether this flash must be committed before the disk changes. A dirty copy needs a commit too: the journal may
    /// still show the older copies that it replaced as live.
    fn must_commit(&self, had: &Had, leftovers: Leftovers) -> bool {
        leftovers != Leftovers::Nothing
            || had.on_flash
            || self.may_revive_a_dropped_copy()
            || self.cache().status.conditions.journal_behind.get()
    }

    async fn commit_sides(&self, home: bool, mirror: bool) -> Result<(), IoError> {
        let on_mirror = MirrorCommit::of(self.twin().filter(|_| mirror));
        let at_home = if home { self.commit_invalidation().await } else { Ok(()) };
        at_home.and(self.require_of_mirror(on_mirror).await)
    }

    fn may_revive_a_dropped_copy(&self) -> bool {
        self.cache().status.outcome(self.volume().unseen_drop.get()) != Some(true)
            && !Bug::RevivePartialCopy.is_planted()
    }

    /// Drops the `copies` of claimed blocks. It looks each block up, unless a scan of the index is less work.
    async fn drop_copies(&self, claim: &impl Claimed, first: Key, blocks: usize, copies: Copies) -> Had {
        let (index, mut had) = (&self.cache().index, Had::default());
        let mut drop_copy = |key: Key| {
            let Some(location) = self.cache().drop_copy(claim, key, copies) else { return };
            if let at @ ..64 = key.block() - first.block() {
                had.cached |= BlockMask::one(at as usize);
            }
            had.on_flash |= matches!(location, Location::Flash { .. });
            had.dirty |= Copies::Dirty.include(location);
        };
        if blocks > index.buckets() * LOOKUPS_PER_BUCKET {
            // A scan can miss only an entry that moves, and the entries of claimed blocks do not.
            let is_claimed = |key: &Key| key.bits().wrapping_sub(first.bits()) < blocks as u64;
            in_slices(index.buckets(), LOOKUPS_AT_ONCE / LOOKUPS_PER_BUCKET, |buckets| {
                index
                    .scan(buckets)
                    .map(|entry| index.key_of(entry.slot))
                    .filter(is_claimed)
                    .for_each(&mut drop_copy);
            })
            .await;
        } else {
            in_slices(blocks, LOOKUPS_AT_ONCE, |slice| {
                for at in slice {
                    if at + PREFETCH_DISTANCE < blocks {
                        index.prefetch(first.plus(at + PREFETCH_DISTANCE));
                    }
                    drop_copy(first.plus(at));
                }
            })
            .await;
        }
        had
    }

    /// Commits the journal, together with other writers. While the disk is busy with earlier writes, it first
    /// waits for more writers to share the commit, since that wait does not leave the disk idle.
    async fn commit_invalidation(&self) -> Result<(), IoError> {
        if self.volume().has_left_flash() {
            return Ok(());
        }
        let (status, parking) = (&self.cache().status, &self.channel.parking);
        let (ticket, deadline_ns) = (status.ticket(), self.channel.now_ns() + BUSY_DISK_WAIT_NS);
        self.writes_before_commit.update(|writes| writes + 1);
        parking.notify();
        while self.writes_before_commit.get() < 2 * self.writes_on_disk.get()
            && status.outcome(ticket).is_none()
            && self.channel.now_ns() < deadline_ns
        {
            parking.park(Until::Notified(parking.notifications()), deadline_ns).await;
        }
        let committed = self.channel.commit_together(ticket).await;
        self.writes_before_commit.update(|writes| writes - 1);
        self.require(committed).await
    }
}
