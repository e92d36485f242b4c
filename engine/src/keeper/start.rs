//! Turns a loaded cache into a running one.
//!
//! No zone stays open across a restart, so crashes never use up the active limit. The first commit is
//! a checkpoint, which settles every doubt of the load before any request is served.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::OpenRequest;
use super::book::{Book, Phase};
use super::catalog::Catalog;
use super::commit::COMMIT_TRIES;
use super::evict::Ranking;
use super::journal::{JOURNAL_BUFFER_BYTES, Journal, JournalError};
use super::seal::SEALERS;
use super::state::{Stage, State};
use crate::address::{BLOCK_BYTES_U64, ZoneId};
use crate::error::OpenError;
use crate::format::frame::Content;
use crate::format::summary;
use crate::lister::{LISTER_BYTES, Lister};
use crate::memory::Buffer;
use crate::open_zones::Class;
use crate::platform::{DeviceError, FlashInfo, Platform, ZoneCondition};
use crate::recovery::{self, Heads, Loaded};
use crate::status::Ticket;
use crate::wait::Parking;

impl<P: Platform> State<P> {
    pub(super) async fn start(
        platform: P,
        device: P::Device,
        info: &FlashInfo,
        request: &OpenRequest,
    ) -> Result<Rc<Self>, OpenError> {
        let Loaded {
            cache,
            conditions,
            zones,
            volumes,
            heads,
            journal: old_journal,
            interrupted,
            had_dirty,
            findings,
            ..
        } = recovery::load(&platform, &device, info, request).await?;
        findings.notes.iter().for_each(|note| log::warn!("{note}"));
        let allocate = |bytes| platform.allocate(bytes).ok_or(OpenError::Buffers);
        let (journal_buffer, lister_buffer) = (allocate(JOURNAL_BUFFER_BYTES)?, allocate(LISTER_BYTES)?);
        let sealer_buffers = (0..SEALERS).map(|_| allocate(LISTER_BYTES)).collect::<Result<Vec<_>, _>>()?;
        let state = Rc::new(Self {
            book: RefCell::new(Book::new(&zones)),
            ranking: RefCell::new(Ranking::new(&cache, request.seed)),
            cost_levels: Cell::new(1),
            prefetch_zones: RefCell::default(),
            catalog: RefCell::new(Catalog::new(
                volumes,
                request.seed ^ heads.latest_epoch().rotate_right(16),
            )),
            cache: Arc::new(cache),
            platform: Rc::new(platform),
            device: Rc::new(device),
            core: Default::default(),
            parking: Parking::new(),
            attached: RefCell::default(),
            committer: Default::default(),
            supplier: Default::default(),
            registrar: Default::default(),
            sealers: Default::default(),
            aged_blocks: Cell::new(0),
            unmap_budget: Default::default(),
            stage: Cell::new(Stage::Running),
            early_tasks: Rc::default(),
            late_tasks: Rc::default(),
        });
        // A killed target may have left what was just read in the flash's volatile cache.
        state.cache.status.unflushed.set(true);
        state.sort_zones(&conditions, &heads, &old_journal, &had_dirty);
        state.close_zones(&conditions, &interrupted, lister_buffer).await;
        if old_journal.is_empty() {
            // An old cache must be gone before a new one writes over parts of it.
            state.wipe_discarded().await;
        }
        let mut journal =
            Journal::new(&state.cache, heads.latest_epoch(), old_journal, request.seed, journal_buffer);
        let ticket = state.cache.status.start_commit();
        state.try_commit(&mut journal, COMMIT_TRIES).await.map_err(|error| match error {
            JournalError::Device(cause) => OpenError::Device { action: "write the journal".into(), cause },
            _ => OpenError::Device {
                action: "find a writable zone for the journal".into(),
                cause: DeviceError::Failed,
            },
        })?;
        state.cache.status.end_commit(ticket, true);
        state.cache.status.conditions.journal_behind.set(false);
        state.wipe_discarded().await;
        state.update_pressure();

        state.spawn(&state.late_tasks, async |state| state.run_committer(journal).await);
        state.spawn(&state.late_tasks, async |state| state.run_registrar().await);
        for (number, buffer) in sealer_buffers.into_iter().enumerate() {
            state.spawn(&state.late_tasks, async move |state| state.run_sealer(number, buffer).await);
        }
        state.spawn(&state.early_tasks, async |state| state.run_supplier().await);
        state.spawn(&state.early_tasks, async |state| state.run_heartbeat().await);
        Ok(state)
    }

    fn sort_zones(
        &self,
        conditions: &[ZoneCondition],
        heads: &Heads,
        journal: &[ZoneId],
        had_dirty: &[ZoneId],
    ) {
        let mut book = self.book.borrow_mut();
        for &(zone, _) in heads.found.iter().filter(|(zone, _)| zone.index() < conditions.len()) {
            book[zone].stale_head = true;
        }
        journal.iter().for_each(|&zone| book[zone].phase = Phase::Journal);
        let mut sealed = Vec::new();
        for (zone, &condition) in self.cache.geometry.zone_ids().zip(conditions) {
            book[zone].is_empty = condition == ZoneCondition::Empty;
            book.set_active(zone, matches!(condition, ZoneCondition::Active { .. }));
            self.cache.sealed[zone.index()]
                .store(book[zone].record.generation, std::sync::atomic::Ordering::SeqCst);
            if book[zone].record.content != Content::Nothing {
                sealed.push(zone);
            } else if book[zone].phase == Phase::Journal {
            } else if matches!(condition, ZoneCondition::Offline | ZoneCondition::ReadOnly) {
                book[zone].phase = Phase::Retired;
                book.count_retired(&self.cache, 1);
            } else if book[zone].stale_head {
                book.discarded.push(zone);
            } else {
                book.release(zone);
            }
        }
        // Zones that were used least go first, which spreads the wear across restarts.
        let mut free = Vec::from(std::mem::take(&mut book.free));
        free.sort_by_key(|&zone| book[zone].record.generation);
        book.free = free.into();
        drop(book);
        for zone in sealed {
            let dirty = had_dirty.binary_search(&zone).is_ok();
            self.note_opened(zone, if dirty { Class::Dirty } else { Class::COLD });
            self.note_sealed(zone);
            if !dirty {
                self.book.borrow_mut()[zone].clean_by = Ticket::default();
            }
        }
    }

    /// Gives the interrupted zones a summary where they still take one, and finishes every active zone.
    async fn close_zones(&self, conditions: &[ZoneCondition], interrupted: &[ZoneId], buffer: Buffer) {
        let (geometry, mut lister) = (&self.cache.geometry, Lister::new(&self.cache, self.flash(), buffer));
        for &zone in interrupted {
            let Content::Sealed { written_blocks, .. } = self.book.borrow()[zone].record.content else {
                continue;
            };
            let takes_summary = match conditions[zone.index()] {
                ZoneCondition::Active { written_bytes } => {
                    written_bytes.div_ceil(BLOCK_BYTES_U64) + u64::from(summary::blocks_for(written_blocks))
                        <= geometry.zone_blocks.into()
                }
                _ => !geometry.zoned,
            };
            let summary_offset =
                if takes_summary { lister.write_summary(zone, written_blocks).await } else { None };
            self.book.borrow_mut().set_content(zone, Content::Sealed { written_blocks, summary_offset });
        }
        for (zone, condition) in geometry.zone_ids().zip(conditions) {
            if matches!(condition, ZoneCondition::Active { .. }) {
                self.finish(zone).await;
            }
        }
    }
}
