//! Reads a volume's pinned ranges into the cache, and counts how much of them is there.
//!
//! Eviction and writes keep a pinned block cached, but a discard, a verify or a crash may drop one. So the ranges are
//! gone through again whenever the volume has changed. The disk is read only for blocks that are missing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Volumes;
use super::warm::GROUP_BLOCKS;
use crate::background::fetch::fetch;
use crate::background::roster::Attached;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64};
use crate::basics::memory::Buffer;
use crate::basics::options::{Mode, Pins};
use crate::basics::task::yield_now;
use crate::device::platform::Platform;
use crate::staging::VolumeIo;
use crate::tables::classes::Class;

/// The pause after a pass, for each pinned block. It keeps the lookups to a small part of the keeper's time.
const PAUSE_BLOCK_NS: u64 = 5_000;
/// The pause after a pass in which the disk has failed a read.
const FAILED_PAUSE_NS: u64 = 60_000_000_000;
const ROOM_PAUSE_NS: u64 = 250_000;

impl<P: Platform> Volumes<P> {
    pub(super) async fn run_pinner(&self, attached: &Attached<P>) {
        let volume = attached.volume();
        let (mut pins, mut due_ns, mut last_seen, mut was_granted) = (volume.share.pins(), 0, None, true);
        while !attached.is_leaving() {
            if !Arc::ptr_eq(&pins, &volume.share.pins()) {
                (pins, due_ns, last_seen) = (volume.share.pins(), 0, None);
            }
            let is_granted = !volume.share.keeps_blocks() || self.is_granted(attached);
            if std::mem::replace(&mut was_granted, is_granted) && !is_granted {
                log::warn!("volume '{}': its cache has no room for its cache_min and pinned", volume.name());
            }
            let can_pin =
                pins.blocks() > 0 && self.can_pin(attached, &pins) && self.context.now_ns() >= due_ns;
            let seen =
                can_pin.then(|| (volume.tables.zone_counts.total(), volume.total(|it| &it.fill_blocks)));
            if can_pin && seen != last_seen {
                let errors = attached.disk.counters.backing_errors.get();
                let is_whole = self.pin(attached, &pins).await == Some(true);
                let has_failed = attached.disk.counters.backing_errors.get() != errors;
                due_ns = self.context.now_ns()
                    + if has_failed { FAILED_PAUSE_NS } else { pins.blocks() * PAUSE_BLOCK_NS };
                last_seen = seen.filter(|_| is_whole);
            }
            attached.signals.pinner.wait().await;
        }
    }

    fn is_granted(&self, attached: &Attached<P>) -> bool {
        self.roster.guarantees().iter().any(|it| std::ptr::eq(&*it.attached, attached))
    }

    fn can_pin(&self, attached: &Attached<P>, pins: &Arc<Pins>) -> bool {
        Arc::ptr_eq(pins, &attached.volume().share.pins())
            && attached.volume().mode() != Mode::PassThrough
            && !self.cache.is_failed()
            && self.is_granted(attached)
    }

    /// Goes through the ranges once. Returns whether all of their blocks are cached, or `None` if it was cut short.
    async fn pin(&self, attached: &Attached<P>, pins: &Arc<Pins>) -> Option<bool> {
        let (io, share) = (attached.io(&self.context)?, &attached.volume().share);
        let (mut buffer, end) = (None, attached.volume().size_bytes() / BLOCK_BYTES_U64);
        let groups = pins.runs().iter().flat_map(|run| {
            let end = end.min(run.end);
            (run.start..end)
                .step_by(GROUP_BLOCKS as usize)
                .map(move |first| first..end.min(first + GROUP_BLOCKS))
        });
        let (mut cached_blocks, mut is_whole) = (0, true);
        for group in groups {
            if !io.absent(group.clone()).is_empty() {
                buffer = Some(self.read_in(attached, &io, pins, group.clone(), buffer).await?);
            }
            let absent = io.absent(group.clone());
            (cached_blocks, is_whole) =
                (cached_blocks + group.end - group.start - absent.count(), is_whole && absent.is_empty());
            (!attached.is_leaving() && Arc::ptr_eq(pins, &share.pins())).then_some(())?;
            share.pinned_cached_blocks.fetch_max(cached_blocks, SeqCst);
            yield_now().await;
        }
        io.channel.send_fills();
        share.pinned_cached_blocks.store(cached_blocks, SeqCst);
        Some(is_whole)
    }

    async fn read_in(
        &self,
        attached: &Attached<P>,
        io: &VolumeIo<P>,
        pins: &Arc<Pins>,
        group: Range<u64>,
        buffer: Option<Buffer>,
    ) -> Option<Buffer> {
        // It waits for a spare zone, so that it does not use up the room in which eviction saves kept blocks.
        // It also waits until other blocks have made room within `cache_max`.
        while !(self.cache.open_zones.has_spare()
            && io.channel.has_room_for_fill(Class::COLD)
            && io.take_room(io.absent(group.clone()).count()))
        {
            self.zones.wake_supplier();
            (self.can_pin(attached, pins) && !self.cache.status.conditions.starved.get()).then_some(())?;
            self.context.wait_for(self.context.now_ns() + ROOM_PAUSE_NS, || attached.is_leaving()).await;
        }
        let buffer =
            buffer.or_else(|| self.context.platform.allocate(GROUP_BLOCKS as usize * BLOCK_BYTES))?;
        self.can_pin(attached, pins).then_some(())?;
        Some(fetch(io, group, Class::Kept, buffer).await.0)
    }
}
