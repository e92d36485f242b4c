//! Keeps a record for each disk in the state folder, outside the flash: which cache used the disk last (its
//! holder), and whether that cache may have dirty data for it.
//!
//! | The record names | This cache has | An attach |
//! |---|---|---|
//! | This cache, or there is no record | Anything | Keeps the cache's copies |
//! | Another, with this cache as its standby | The complete copy | Takes the volume over |
//! | Another, which may be dirty | Anything | Is refused, until the operator gives that data up |
//! | Another | Dirty copies that were mirrored | Drops them |
//! | Another | Other dirty copies | Is refused, until the operator gives them up |
//! | Another | Clean copies at most | Drops them |
//!
//! A cache is recorded as the holder only after its outdated copies are durably gone, and before it serves a
//! request. The record says "may be dirty" from before the first dirty write until the volume is detached
//! without dirty data.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::background::context::Context;
use crate::background::roster::{Attached, Roster};
use crate::basics::address::VolumeId;
use crate::basics::planted::Bug;
use crate::basics::status::Outcome;
use crate::basics::task::Signal;
use crate::device::error::HandoverError;
use crate::device::pairing::{PairRole, Standing};
use crate::device::platform::{Holder, Platform, Standby};

/// After a holder record could not be written, the volume's writes go to the disk for this long before the
/// record is tried again.
const RETRY_NS: u64 = 5_000_000_000;

/// What an attach does if the disk has moved between caches and one of them may still hold dirty data for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Handover {
    /// The attach is refused.
    #[default]
    KeepDirty,
    /// The dirty data is discarded.
    AbandonDirty,
}

/// What the state folder said of a disk, before an attach.
pub(super) struct Past {
    pub holder: Option<Holder>,
    pub standby: Option<Standby>,
    /// The volume's mirror is still its complete copy.
    pub keeps_mirror: bool,
    /// Another cache has had the disk since this one made its copies.
    pub is_superseded: bool,
}

pub(super) struct Holders<P: Platform> {
    context: Rc<Context<P>>,
    roster: Rc<Roster<P>>,
    /// Raised when a volume's first dirty write is waiting for its holder record to be updated.
    pub wanted: Signal,
    /// For each volume whose record could not be written, when to try again.
    retry_ns: RefCell<BTreeMap<VolumeId, u64>>,
}

impl<P: Platform> Holders<P> {
    pub fn new(context: Rc<Context<P>>, roster: Rc<Roster<P>>) -> Self {
        Self { context, roster, wanted: Signal::default(), retry_ns: RefCell::default() }
    }

    /// Lets a new attachment of the volume try the state folder at once.
    pub fn forget_failures(&self, volume: VolumeId) {
        self.retry_ns.borrow_mut().remove(&volume);
    }

    /// Decides the attach by the table in this module's documentation. `recorded` is the disk that this cache
    /// has on record for the volume that it has as `own`. It differs from `disk` if the operator has moved
    /// the volume's data to a new disk.
    pub(super) async fn check_holder(
        &self,
        disk: &str,
        recorded: Option<&str>,
        own: Standing,
        handover: Handover,
    ) -> Result<Past, HandoverError> {
        let read =
            async |disk| self.context.platform.read_holder(disk).await.map_err(HandoverError::StateFolder);
        let holder = read(disk).await?;
        let of_recorded = match recorded {
            Some(recorded) if recorded != disk => read(recorded).await?,
            _ => recorded.and(holder),
        };
        let standby = self.context.platform.read_standby(disk).await.map_err(HandoverError::StateFolder)?;
        let takes_over = own.pairing.is_some_and(|it| it.may_take_over(own.cache_id, standby));
        let is_dispensable =
            own.pairing.is_some_and(|it| it.is_dispensable(own.cache_id, of_recorded, standby));
        let dirty_blocks = own.dirty_blocks.filter(|_| !is_dispensable).unwrap_or(0);
        // Without a record, only a mirror that was being filled tells of the cache that has the dirty data.
        let filled_from = own.pairing.filter(|it| it.role == PairRole::Filling && holder.is_none());
        let filled_from = filled_from.map(|it| Holder { cache_id: it.partner, may_be_dirty: true });
        let is_other = |holder: &Holder| holder.cache_id != own.cache_id && !takes_over;
        let successor = of_recorded.filter(is_other).filter(|_| !Bug::ServeSupersededCopies.is_planted());
        if let Some(Holder { cache_id, .. }) = holder
            .filter(is_other)
            .into_iter()
            .chain(successor)
            .chain(filled_from)
            .find(|other| other.may_be_dirty)
        {
            if handover == Handover::KeepDirty {
                return Err(HandoverError::DirtyElsewhere { cache_id });
            }
            log::warn!("any dirty data that the cache {cache_id:016x} has of the disk '{disk}' is given up");
        }
        match successor {
            Some(Holder { cache_id, .. }) if dirty_blocks > 0 && handover == Handover::KeepDirty => {
                Err(HandoverError::Superseded { cache_id, dirty_blocks })
            }
            _ => Ok(Past {
                holder,
                standby,
                keeps_mirror: false,
                is_superseded: successor.is_some() || is_dispensable,
            }),
        }
    }

    /// Names this cache as the disk's holder.
    pub(super) async fn take_over(
        &self,
        disk: &str,
        past: &Past,
        may_be_dirty: bool,
    ) -> Result<(), HandoverError> {
        let holder = Holder { cache_id: self.context.cache.id, may_be_dirty };
        if past.standby.is_some() && !past.keeps_mirror {
            return self
                .context
                .platform
                .write_standby(disk, holder, None)
                .await
                .map_err(HandoverError::StateFolder);
        }
        if past.holder == Some(holder) {
            // The record is already right. It is rewritten only so that the platform can update the flash's
            // location in it, so a failure does not matter.
            let _ = self.context.platform.write_holder(disk, holder).await;
            return Ok(());
        }
        let Err(error) = self.context.platform.write_holder(disk, holder).await else { return Ok(()) };
        // A disk without any record can be served, though not in write-back. So can one whose old record errs on
        // the safe side: it names this cache as possibly dirty.
        match self.context.platform.read_holder(disk).await {
            Ok(None) => log::warn!("{error}; a start with another flash will not be noticed"),
            Ok(Some(left)) if left.cache_id == holder.cache_id && left.may_be_dirty => log::warn!("{error}"),
            _ => return Err(HandoverError::StateFolder(error)),
        }
        Ok(())
    }

    /// Records that no mirror may take over a disk whose volume this cache has dropped, if this cache is its holder.
    pub(super) async fn dismiss_standby(&self, disk: &str) {
        let platform = &self.context.platform;
        if let Ok(Some(_)) = platform.read_standby(disk).await
            && let Ok(Some(holder)) = platform.read_holder(disk).await
            && holder.cache_id == self.context.cache.id
            && let Err(error) = platform.write_standby(disk, holder, None).await
        {
            log::warn!("{error}");
        }
    }

    /// Records that this cache has no dirty data for the disk, if this cache is its holder.
    pub(super) async fn record_clean(&self, disk: &str) {
        let dirty_here = Holder { cache_id: self.context.cache.id, may_be_dirty: true };
        if self.context.platform.read_holder(disk).await == Ok(Some(dirty_here))
            && let Err(error) =
                self.context.platform.write_holder(disk, Holder { may_be_dirty: false, ..dirty_here }).await
        {
            log::warn!("{error}");
        }
    }

    /// Marks a volume's disk "may be dirty" when its first dirty write asks for that. This task runs until
    /// the keeper stops, because a detaching volume's own tasks may still write dirty data.
    pub(super) async fn run(&self) {
        while !self.context.is_stopped() {
            match self
                .roster
                .volumes()
                .into_iter()
                .find(|attached| attached.volume().dirty_notices.is_wanted())
            {
                Some(attached) => self.record_dirty(&attached).await,
                None => self.wanted.wait().await,
            }
        }
    }

    async fn record_dirty(&self, attached: &Attached<P>) {
        let volume = attached.volume();
        let ticket = volume.dirty_notices.start();
        let retry_ns = self.retry_ns.borrow().get(&volume.id).copied().unwrap_or(0);
        if !volume.wrote_back.get() && self.context.now_ns() >= retry_ns {
            let holder =
                Holder { cache_id: self.context.cache.id, may_be_dirty: !Bug::DropDirtyRecord.is_planted() };
            match self.context.platform.write_holder(&attached.disk_identity, holder).await {
                Ok(()) => volume.wrote_back.set(true),
                Err(error) => {
                    log::error!("{error}; the writes of volume '{}' go to its disk meanwhile", volume.name());
                    self.retry_ns.borrow_mut().insert(volume.id, self.context.now_ns() + RETRY_NS);
                }
            }
        }
        volume.dirty_notices.end(ticket, Outcome::succeeded_if(volume.wrote_back.get()));
        self.context.cache.status.announce();
    }
}
