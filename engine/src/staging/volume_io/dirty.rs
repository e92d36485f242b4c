//! Puts dirty blocks on the flash.

use super::VolumeIo;
use crate::basics::address::Key;
use crate::basics::task::NEVER;
use crate::device::format::record::CopyInfo;
use crate::device::platform::Platform;
use crate::tables::claims::Claimed;
use crate::tables::classes::Class;
use crate::tables::parking::Until;

/// Whether a write waits a moment for other writers to share its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grouping {
    Shared,
    /// As `Shared`, for a write that covers some block only in part.
    Merged,
    Alone,
    /// As `Alone`, and into a zone apart from those of the hosts' writes.
    Compacted,
}

impl<P: Platform> VolumeIo<P> {
    /// Puts new versions of claimed blocks on the flash, and on the mirror if there is one. Returns false if some must
    /// go to the disk instead.
    #[inline]
    pub async fn append_dirty(
        &self,
        claim: &(impl Claimed + ?Sized),
        keys: impl Iterator<Item = Key> + Clone,
        copy: impl Fn(usize, &mut [u8]) -> CopyInfo,
        grouping: Grouping,
    ) -> bool {
        match self.twin() {
            Some(_) => self.append_mirrored(claim, keys, copy, grouping).await,
            None => {
                !self.volume().must_write_through() && self.append_here(claim, keys, copy, grouping).await
            }
        }
    }

    /// The same for this half of the volume alone.
    #[inline]
    pub async fn append_here(
        &self,
        claim: &(impl Claimed + ?Sized),
        keys: impl Iterator<Item = Key>,
        copy: impl Fn(usize, &mut [u8]) -> CopyInfo,
        grouping: Grouping,
    ) -> bool {
        if !self.volume().wrote_back.get() && !self.announce_dirty_data().await {
            return false;
        }
        let is_copy = grouping == Grouping::Compacted;
        let class = match self.volume().link_to_home {
            _ if is_copy || self.volume().is_behind.get() => Class::Lasting,
            Some(_) => Class::Mirrored,
            None => Class::Dirty,
        };
        let flash_writes = &self.volume().tables.flash_writes;
        let began = flash_writes.now();
        let completion = self.channel.parking.until(|| self.channel.try_completion()).await;
        let mut blocks = 0;
        for (at, key) in keys.enumerate() {
            blocks += 1;
            if at > 0 {
                self.cache().index.prefetch(key);
            }
            self.channel
                .parking
                .until(|| {
                    self.channel
                        .stage_write(claim, key, class, &completion, |block| copy(at, block))
                        .then_some(())
                })
                .await;
        }
        if matches!(grouping, Grouping::Alone | Grouping::Compacted) {
            self.channel.send_writes(class);
        }
        // If the flash has failed meanwhile, the keeper may have seen no dirty data for this volume and set
        // its stale note. A load would then drop these blocks, so the caller must write them to the disk.
        let stored = self.channel.await_completion(completion).await.filter(|_| !self.cache().is_failed());
        let Some(rewritten_blocks) = stored else { return false };
        flash_writes.note_written(began);
        if !is_copy {
            self.channel.shared.dirtied_blocks.add(blocks);
            self.disk.counters.dirtied_blocks.add(blocks);
            self.disk.counters.rewritten_blocks.add(rewritten_blocks);
        }
        true
    }

    /// Waits until the state folder records that this cache may hold dirty data for the disk. Returns false
    /// if that cannot be recorded.
    #[cold]
    async fn announce_dirty_data(&self) -> bool {
        let (status, notices) = (&self.cache().status, &self.volume().dirty_notices);
        let ticket = notices.ticket();
        notices.request(ticket);
        status.attention.set(true);
        loop {
            let pulse = status.pulse();
            if self.volume().wrote_back.get() || notices.outcome(ticket).is_some() {
                return self.volume().wrote_back.get();
            }
            self.channel.parking.park(Until::Announced(pulse), NEVER).await;
        }
    }
}
