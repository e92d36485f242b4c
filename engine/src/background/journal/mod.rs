//! Commits the journal on request, and decides what happens when that fails.
//!
//! While the journal cannot be written the cache is degraded: nothing new is cached. A volume with dirty data
//! then refuses writes. A volume without dirty data continues on its disk alone, once the platform has stored
//! a stale note, which makes the next attach drop the volume's cached copies. When commits succeed again,
//! they bring the journal up to date and undo all of this.

mod facts;
mod renewal;
mod writer;

use std::rc::Rc;
use std::sync::Arc;

pub(super) use writer::{JOURNAL_BUFFER_BYTES, Start};
use writer::{JournalError, Writer};

use super::context::Context;
use super::roster::Roster;
use super::zones::Zones;
use crate::basics::status::Outcome;
use crate::basics::task::Signal;
use crate::device::error::OpenError;
use crate::device::platform::{DeviceError, Platform};
use crate::tables::cache::Cache;
use crate::tables::link::Link;

/// How often a commit is tried before the cache is degraded. Each retry starts a new journal in other zones.
const COMMIT_TRIES: usize = 4;
/// The pause between two commits of a degraded cache.
const RETRY_NS: u64 = 100_000_000;
/// A delay before the dirty blocks are counted, so that the count includes the writes that were completing as
/// the cache degraded.
const SETTLE_NS: u64 = 1_000_000;

pub(super) struct Journal<P: Platform> {
    context: Rc<Context<P>>,
    cache: Arc<Cache>,
    zones: Rc<Zones<P>>,
    roster: Rc<Roster<P>>,
    writer: Writer<P>,
}

impl<P: Platform> Journal<P> {
    /// Writes the first checkpoint. It makes the load's decisions about doubtful blocks durable before any
    /// request is served, so that a later load cannot decide differently.
    pub async fn start(
        context: Rc<Context<P>>,
        zones: Rc<Zones<P>>,
        roster: Rc<Roster<P>>,
        start: Start,
    ) -> Result<Self, OpenError> {
        let writer = Writer::new(Rc::clone(&context), Rc::clone(&zones), Rc::clone(&roster), start);
        let mut journal = Self { cache: Arc::clone(&context.cache), context, zones, roster, writer };
        let ticket = journal.cache.status.start_commit();
        journal.try_commit(COMMIT_TRIES).await.map_err(|error| match error {
            JournalError::Device(cause) => OpenError::Device { action: "write the journal".into(), cause },
            _ => OpenError::Device {
                action: "find a writable zone for the journal".into(),
                cause: DeviceError::Failed,
            },
        })?;
        journal.cache.status.end_commit(ticket, Outcome::Succeeded);
        journal.cache.status.conditions.journal_behind.set(false);
        Ok(journal)
    }

    /// Commits whenever a commit is requested or a checkpoint is under way, until the keeper has stopped. `wanted`
    /// wakes this task.
    pub async fn run(mut self, wanted: Rc<Signal>) {
        let cache = Arc::clone(&self.cache);
        let (status, conditions) = (&cache.status, &cache.status.conditions);
        while !self.context.is_stopped() {
            // A commit to a removed flash ends without waiting, and takes the checkpoint no further.
            let renews = self.writer.is_renewing() && !conditions.removed.get();
            if !status.commit_is_wanted() && !renews {
                wanted.wait().await;
                continue;
            }
            let ticket = status.start_commit();
            let tries = if conditions.degraded.get() { 1 } else { COMMIT_TRIES };
            let mut result = self.try_commit(tries).await;
            if result.is_ok() && conditions.degraded.get() {
                result = self.recover().await;
            }
            match result {
                Ok(()) => conditions.journal_behind.set(false),
                Err(error) => self.degrade(error).await,
            }
            status.end_commit(ticket, Outcome::of(&result));
            if result.is_err() && !conditions.removed.get() {
                self.context.wait_for(self.context.now_ns() + RETRY_NS, || !self.context.is_running()).await;
            }
        }
        if !self.cache.is_failed() {
            self.zones.wipe_discarded().await;
        }
    }

    async fn try_commit(&mut self, tries: usize) -> Result<(), JournalError> {
        let mut result = Err(DeviceError::Removed.into());
        for _ in 0..tries {
            if self.cache.status.conditions.removed.get() {
                break;
            }
            result = self.writer.commit().await;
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
            // A requested clean may rescue dirty data to the disk without a commit. The data should be
            // durable on the flash before that, so try to flush it.
            let _ = self.context.flash().flush().await;
        }
        let mut bound = self.roster.volumes();
        bound.retain(|attached| {
            let volume = attached.volume();
            // Whether either half of a mirrored volume is out of date is recorded by the other.
            let is_paired = volume.link_to_home.is_some() || volume.link().is_some_and(Link::binds_mirror);
            attached.signals.pair.raise();
            !is_paired && !volume.flash_is_stale.get() && volume.dirty_blocks() == 0
        });
        if !bound.is_empty() {
            self.context.wait_for(self.context.now_ns() + SETTLE_NS, || false).await;
        }
        for attached in bound.iter().filter(|attached| attached.volume().dirty_blocks() == 0) {
            let (volume, disk) = (attached.volume(), &attached.disk_identity);
            let notes = self.roster.catalog().notes(volume.id);
            match self.context.set_stale_notes(disk, notes).await {
                Ok(()) => {
                    log::warn!("volume '{}' has no dirty data, and goes on from its disk", volume.name());
                    volume.flash_is_stale.set(true);
                }
                Err(error) => log::error!("{error}; the writes of volume '{}' fail meanwhile", volume.name()),
            }
        }
    }

    async fn clear_replaced_notes(&self) {
        let notes = self.roster.catalog_mut().take_replaced_notes();
        self.context.clear_stale_notes(notes).await;
    }

    async fn recover(&mut self) -> Result<(), JournalError> {
        self.clear_replaced_notes().await;
        for attached in self.roster.volumes() {
            attached.volume().flash_is_stale.set(false);
            self.roster.catalog_mut().replace_note(attached.volume().id);
        }
        // Writes to stale volumes did not wait for the journal. This commit records the last of the copies
        // that they dropped, and after those the new note IDs, so the old stale notes stay in effect until
        // the journal is up to date.
        self.try_commit(1).await?;
        self.clear_replaced_notes().await;
        self.cache.status.conditions.degraded.set(false);
        log::info!("the journal can be written again, and the cache is back in use");
        self.zones.wake_supplier();
        Ok(())
    }
}
