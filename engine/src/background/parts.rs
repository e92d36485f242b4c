//! Turns a loaded cache into a running one, and stops it again.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use super::context::{Context, Stage, TaskGroup};
use super::journal::{JOURNAL_BUFFER_BYTES, Journal, Start};
use super::roster::Roster;
use super::sizing::Sizing;
use super::volumes::Volumes;
use super::zones::{Zones, sealers};
use super::{heartbeat, read_buffer};
use crate::basics::address::BLOCK_BYTES;
use crate::basics::task::Signal;
use crate::device::error::OpenError;
use crate::device::format::label::LABEL_BLOCKS;
use crate::device::platform::{FlashInfo, Platform};
use crate::recovery::{self, OpenRequest};
use crate::tables::cache::Cache;
use crate::tables::flash_writes::Moment;
use crate::tables::summary_reader::SUMMARY_READER_BYTES;

const FLUSH_TRIES: usize = 4;

/// Flushes even if nothing was appended.
async fn flush_with_retries<P: Platform>(context: &Context<P>) -> Result<(), OpenError> {
    context.cache.status.unflushed.set(true);
    let mut result = Ok(());
    for _ in 0..FLUSH_TRIES {
        result = context.flash().flush().await;
        if result.is_ok() {
            break;
        }
    }
    result.map_err(|cause| OpenError::Device { action: "flush the flash".into(), cause })
}

/// A killed target may have left acknowledged writes in the flash's volatile cache. If a flush of this load has
/// failed, the hosts of the volumes with dirty data must hear of it.
fn note_unflushed_writes(cache: &Cache) {
    if cache.status.failed_flushes.load(SeqCst) > 0 {
        let dirty = cache.all_volume_tables().filter(|tables| tables.zone_counts.total().dirty > 0);
        dirty.for_each(|tables| tables.flash_writes.note_written(Moment::EARLIEST));
    }
}

/// The parts of a running keeper. The journal belongs to its own task.
pub(super) struct Parts<P: Platform> {
    pub context: Rc<Context<P>>,
    pub roster: Rc<Roster<P>>,
    pub zones: Rc<Zones<P>>,
    pub volumes: Rc<Volumes<P>>,
    pub sizing: Rc<Sizing<P>>,
    commit_wanted: Rc<Signal>,
    read_buffer_wanted: Rc<Signal>,
    /// The early tasks exit at `Stage::Draining`, the late tasks at `Stage::Stopped`.
    early_tasks: TaskGroup,
    late_tasks: TaskGroup,
    is_stopping: Cell<bool>,
}

impl<P: Platform> Parts<P> {
    pub async fn start(
        platform: P,
        flash: P::Device,
        info: &FlashInfo,
        request: &OpenRequest,
        starts: Option<recovery::ZoneStarts>,
    ) -> Result<Self, OpenError> {
        let mut loaded = recovery::load(&platform, &flash, info, request, starts).await?;
        loaded.defer_to_partners();
        loaded.findings.notes.iter().for_each(|note| log::warn!("{note}"));
        let allocate = |bytes| platform.allocate(bytes).ok_or(OpenError::Buffers);
        let journal_buffer = allocate(JOURNAL_BUFFER_BYTES)?;
        let sealer_buffers = (0..sealers(&loaded.cache.geometry))
            .map(|_| allocate(SUMMARY_READER_BYTES))
            .collect::<Result<Vec<_>, _>>()?;

        let epoch = loaded.epoch();
        let context = Context::new(loaded.cache, platform, flash);
        let roster =
            Roster::new(context.cache.clone(), loaded.volumes, request.seed ^ epoch.rotate_right(16));
        let zones = Zones::new(Rc::clone(&context), Rc::clone(&roster), &loaded.zones, request.seed);
        if context.cache.geometry.origin_bytes > 0 {
            let buffer = context.platform.allocate(LABEL_BLOCKS * BLOCK_BYTES).ok_or(OpenError::Buffers)?;
            let refusal = |cause| OpenError::Device { action: "write its label".to_owned(), cause };
            context.flash().write_label(buffer).await.map_err(refusal)?;
        }
        // If the target was killed, what the load just read may still be only in the flash's volatile cache.
        // It must be durable before any zone is reused on the strength of it.
        flush_with_retries(&context).await?;
        zones.sort(&loaded.conditions, &loaded.heads, &loaded.journal, &loaded.had_dirty);
        zones.close_interrupted(&loaded.conditions, &loaded.interrupted).await;
        if loaded.journal.is_empty() {
            // When formatting, erase any previous cache's journal before its other zones are overwritten, so
            // that a crash cannot leave that cache loadable but incomplete. Its earlier zones go first, since
            // without the later ones they would pass for a whole journal. For the same reason, it stops at a
            // zone that cannot be erased. After a crash, a load of the old cache then reports what the format
            // has overwritten.
            while !zones.has_indelible_head() && zones.wipe_oldest_discarded().await {
                flush_with_retries(&context).await?;
            }
        }
        let start = Start { epoch, previous: loaded.journal, seed: request.seed, buffer: journal_buffer };
        let journal =
            Journal::start(Rc::clone(&context), Rc::clone(&zones), Rc::clone(&roster), start).await?;
        if !loaded.interrupted.is_empty() {
            note_unflushed_writes(&context.cache);
        }
        zones.wipe_discarded().await;
        zones.survey();

        let volumes = Volumes::new(Rc::clone(&context), Rc::clone(&zones), Rc::clone(&roster));
        let (commit_wanted, early_tasks, late_tasks) =
            (Rc::default(), TaskGroup::default(), TaskGroup::default());
        context.spawn(&late_tasks, journal.run(Rc::clone(&commit_wanted)));
        context.spawn(&late_tasks, Rc::clone(&volumes).run_holders());
        for (number, buffer) in sealer_buffers.into_iter().enumerate() {
            let zones = Rc::clone(&zones);
            context.spawn(&late_tasks, async move { zones.run_sealer(number, buffer).await });
        }
        let sizing = Sizing::new(Rc::clone(&context), Rc::clone(&roster));
        let supplied = Rc::clone(&zones);
        context.spawn(&early_tasks, async move { supplied.run_supplier().await });
        context.spawn(
            &early_tasks,
            heartbeat::run(context.clone(), zones.clone(), roster.clone(), volumes.clone(), sizing.clone()),
        );
        let (read_buffer_wanted, is_stopping) = (Rc::default(), Cell::new(false));
        context.spawn(&early_tasks, read_buffer::run(Rc::clone(&context), Rc::clone(&read_buffer_wanted)));
        Ok(Self {
            context,
            roster,
            zones,
            volumes,
            sizing,
            commit_wanted,
            read_buffer_wanted,
            early_tasks,
            late_tasks,
            is_stopping,
        })
    }

    /// Wakes the tasks for which a channel has left work.
    pub fn attend(&self) {
        if self.context.cache.status.commit_is_wanted() {
            self.commit_wanted.raise();
        }
        let read_buffer = &self.context.cache.read_buffer;
        if read_buffer.has_run_dry.get() || read_buffer.is_outdated() {
            self.read_buffer_wanted.raise();
        }
        if self.context.cache.samples.is_due() {
            self.sizing.absorb_samples();
        }
        self.context.count_writes();
        self.zones.watch_open_zones();
        self.zones.wake_supplier();
        self.volumes.attend();
    }

    pub async fn stop(&self) {
        let (context, zones) = (&self.context, &self.zones);
        if self.is_stopping.replace(true) {
            return;
        }
        context.close_channel().await;
        context.enter(Stage::Draining);
        zones.wake_supplier();
        self.read_buffer_wanted.raise();
        context.parking.notify();
        context.join(&self.early_tasks).await;
        zones.seal_all().await;
        context.commit().await;
        context.enter(Stage::Stopped);
        zones.wake_sealers();
        self.commit_wanted.raise();
        self.volumes.wake_holders();
        context.join(&self.late_tasks).await;
    }
}
