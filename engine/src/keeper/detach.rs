//! The ways in which a volume leaves: released with its blocks kept, or removed with them.

use std::rc::Rc;

use super::Keeper;
use super::attach::Attached;
use super::evict::BUCKETS_AT_ONCE;
use super::state::State;
use crate::address::VolumeId;
use crate::error::CleanError;
use crate::index::Location;
use crate::platform::Platform;
use crate::volume::Volume;
use crate::wait::yield_now;

impl<P: Platform> Keeper<P> {
    /// Lets go of the disk. The volume stays on record, with its clean and dirty blocks. Its ports
    /// must be idle.
    pub async fn release(&self, volume: &Volume) {
        let state = &self.0;
        let Some(attached) = state.find(volume) else { return };
        state.dismiss(&attached).await;
        if volume.superblocks.repartitioned.take() {
            state.watch_new_partitions(&attached.disk).await;
        }
        if attached.disk.flush_host_writes().await.is_ok() {
            // The disk changes no more, so fills that are still staged can be believed too.
            state.catalog.borrow_mut().trust(volume.id, u64::MAX);
        }
        state.catalog.borrow_mut().update(volume.id, |record| record.size_bytes = volume.size_bytes());
        state.commit().await;
        if volume.dirty_blocks() == 0 {
            state.record_clean(&attached.identity).await;
        }
        state.attached.borrow_mut().remove(&volume.id);
    }

    /// Records a released volume's [`crate::DiskInfo::change_stamp`], to be compared at the next attach.
    pub fn record_stamp(&self, volume: &Volume, stamp: u64) {
        self.0.catalog.borrow_mut().update(volume.id, |record| record.stamp = Some(stamp));
    }

    /// Cleans the volume, or with `force` gives up its dirty data, and then forgets it. Its ports must
    /// be idle. After an error it is still attached.
    pub async fn remove(&self, volume: &Volume, force: bool) -> Result<(), CleanError> {
        let state = &self.0;
        let attached = state.find(volume).ok_or(CleanError::Detached)?;
        if !force {
            self.clean(volume).await?;
            // A clean ends after a few passes, even if it had to pass over some blocks in each.
            if let blocks @ 1.. = volume.dirty_blocks() {
                return Err(CleanError::Failed { blocks, offsets: volume.failed_offsets() });
            }
        }
        attached.forced.set(force);
        state.dismiss(&attached).await;
        let _ = attached.disk.flush_host_writes().await;
        state.erase(volume.id).await;
        state.attached.borrow_mut().remove(&volume.id);
        Ok(())
    }

    /// Forgets a volume that has no disk, and gives up its dirty data. Returns false if there is none
    /// of that name.
    pub async fn forget(&self, name: &str) -> bool {
        let state = &self.0;
        let found = state.catalog.borrow().named(name).map(|(id, _)| id);
        let Some(id) = found.filter(|id| !state.attached.borrow().contains_key(id)) else {
            return false;
        };
        let idle = !state.catalog.borrow().busy.contains(&id);
        if idle {
            state.erase(id).await;
        }
        idle
    }
}

impl<P: Platform> State<P> {
    pub(super) fn find(&self, volume: &Volume) -> Option<Rc<Attached<P>>> {
        let attached = self.attached.borrow().get(&volume.id).cloned();
        attached.filter(|attached| std::ptr::eq(attached.volume(), volume) && !attached.leaving.get())
    }

    /// Ends the volume's tasks.
    async fn dismiss(&self, attached: &Attached<P>) {
        attached.leaving.set(true);
        attached.truster.raise();
        attached.bufferer.raise();
        attached.prefetcher.raise();
        attached.cleaner.signal.raise();
        self.parking.notify();
        self.parking.until(|| (attached.tasks.get() == 0).then_some(())).await;
    }

    /// Drops a volume's record and blocks.
    async fn erase(&self, id: VolumeId) {
        let notes = self.catalog.borrow().notes(id);
        let disk = self.catalog.borrow().get(id).map(|recorded| recorded.record.identity.clone());
        // The record goes first, and at once: a load ignores the blocks of a volume without one, so a
        // crash cannot leave some of the dirty data. Its number stays taken until they are dead.
        self.catalog.borrow_mut().busy.insert(id);
        self.catalog.borrow_mut().remove(id);
        if !self.commit().await {
            self.set_notes(notes, true).await;
        }
        self.purge(id, true).await;
        self.commit().await;
        if let Some(disk) = disk {
            self.record_clean(&disk).await;
        }
        self.catalog.borrow_mut().busy.remove(&id);
    }

    /// Drops the clean copies of a volume that has no I/O, and with `dirty_too` all of them.
    pub(super) async fn purge(&self, id: VolumeId, dirty_too: bool) {
        let (cache, index) = (&self.cache, &self.cache.index);
        let doomed = |location| dirty_too || !matches!(location, Location::Flash { dirty: true, .. });
        loop {
            // Another volume's insert may move an entry past the scan, or hold its claim just then.
            let mut skipped = false;
            for start in (0..index.buckets()).step_by(BUCKETS_AT_ONCE) {
                let entries =
                    index.scan(start..start + BUCKETS_AT_ONCE).filter(|entry| doomed(entry.location));
                for key in entries.map(|entry| index.key_of(entry.slot)).filter(|key| key.volume() == id) {
                    skipped |= cache.try_claim(key).map(|_claim| cache.drop_copy(key, doomed)).is_none();
                }
                yield_now().await;
            }
            let count = cache.volume_count(id);
            if !skipped && count.cached == if dirty_too { 0 } else { count.dirty } {
                break;
            }
        }
        self.observe_all().await;
    }
}
