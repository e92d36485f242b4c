//! Commits the journal on request, and decides what happens when that fails.
//!
//! While the journal cannot be written the cache is degraded: nothing new is cached. A volume with
//! dirty data then refuses writes. A clean one is set free to go on from its disk, once the platform
//! has noted that its copies must not be believed after a restart. The first commits that succeed
//! again bring the journal up to date and undo all of this.

use uuid::Uuid;

use super::journal::{Journal, JournalError};
use super::state::{Stage, State};
use crate::platform::{DeviceError, Platform};

/// The journals that a commit tries, each in other zones, before the cache is degraded.
pub(super) const COMMIT_TRIES: usize = 4;
/// The pause between two commits of a degraded cache.
const RETRY_NS: u64 = 100_000_000;
/// Lets the writes that were completing as the cache degraded show in the counts of dirty blocks.
const SETTLE_NS: u64 = 1_000_000;

impl<P: Platform> State<P> {
    pub(super) async fn run_committer(&self, mut journal: Journal) {
        let (status, conditions) = (&self.cache.status, &self.cache.status.conditions);
        while self.stage.get() != Stage::Stopped {
            if !status.commit_is_wanted() {
                self.committer.wait().await;
                continue;
            }
            let ticket = status.start_commit();
            let tries = if conditions.degraded.get() { 1 } else { COMMIT_TRIES };
            let mut result = self.try_commit(&mut journal, tries).await;
            if result.is_ok() && conditions.degraded.get() {
                result = self.recover(&mut journal).await;
            }
            match result {
                Ok(()) => conditions.journal_behind.set(false),
                Err(error) => self.degrade(error).await,
            }
            status.end_commit(ticket, result.is_ok());
            if result.is_err() && !conditions.removed.get() {
                self.wait_for(self.now_ns() + RETRY_NS, || !self.is_running()).await;
            }
        }
        if !self.cache.is_failed() {
            self.wipe_discarded().await;
        }
    }

    pub(super) async fn try_commit(&self, journal: &mut Journal, tries: usize) -> Result<(), JournalError> {
        let mut result = Err(DeviceError::Removed.into());
        for _ in 0..tries {
            if self.cache.status.conditions.removed.get() {
                break;
            }
            result = journal.commit(self).await;
            match result {
                Ok(()) => break,
                Err(JournalError::Device(DeviceError::Removed)) => {
                    self.cache.status.conditions.removed.set(true)
                }
                Err(_) => {}
            }
        }
        result
    }

    async fn degrade(&self, error: JournalError) {
        let conditions = &self.cache.status.conditions;
        if !conditions.degraded.get() {
            log::error!("the journal cannot be written: {error}; the cache takes no new data");
        }
        conditions.journal_behind.set(true);
        conditions.degraded.set(true);
        if !conditions.removed.get() {
            // The cleaner may be asked to rescue dirty data, and needs it durable first.
            let _ = self.flash().flush().await;
        }
        let mut bound = self.volumes();
        bound.retain(|attached| !attached.volume().outrun.get() && attached.volume().dirty_blocks() == 0);
        if !bound.is_empty() {
            self.wait_for(self.now_ns() + SETTLE_NS, || false).await;
        }
        for attached in bound.iter().filter(|attached| attached.volume().dirty_blocks() == 0) {
            log::warn!("volume '{}' has no dirty data, and goes on from its disk", attached.volume().name());
            let notes = self.catalog.borrow().notes(attached.volume().id);
            self.set_notes(notes, true).await;
            attached.volume().outrun.set(true);
        }
    }

    pub(super) async fn set_notes(&self, notes: Vec<Uuid>, outrun: bool) {
        for note in notes {
            self.platform.note_outrun(note, outrun).await;
        }
    }

    async fn clear_replaced_notes(&self) {
        let notes = self.catalog.borrow_mut().take_replaced_notes();
        self.set_notes(notes, false).await;
    }

    async fn recover(&self, journal: &mut Journal) -> Result<(), JournalError> {
        self.clear_replaced_notes().await;
        for attached in self.volumes() {
            attached.volume().outrun.set(false);
            self.catalog.borrow_mut().replace_note(attached.volume().id);
        }
        // This commit covers the invalidations of the last writes that did not wait, and only then
        // disowns the notes.
        self.try_commit(journal, 1).await?;
        self.clear_replaced_notes().await;
        self.cache.status.conditions.degraded.set(false);
        log::info!("the journal can be written again, and the cache is back in use");
        self.supplier.raise();
        Ok(())
    }
}
