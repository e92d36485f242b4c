//! Decides which of the blocks that have passed through a request are cached, and stages them.

use super::VolumeChannel;
use super::payload::Payload;
use crate::basics::bits::BlockMask;
use crate::basics::options::AdmissionKind;
use crate::device::format::record::CopyInfo;
use crate::device::platform::Platform;
use crate::policy::cost::Access;
use crate::tables::claims::Claim;
use crate::tables::classes::Class;

/// Where some blocks come from, which says something of their worth.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Miss,
    /// The disk gives them without a seek of their own.
    Stream,
    /// The blocks that `were_cached` before the write are admitted unless the write budget is nearly spent.
    Write {
        were_cached: BlockMask,
    },
}

impl<P: Platform> VolumeChannel<P> {
    /// Offers blocks that are not in the index to the cache. Those that are admitted are staged, if there is room.
    #[inline(always)]
    pub(super) fn fill(
        &self,
        claim: &Claim<'_>,
        payload: &impl Payload<P>,
        offered: BlockMask,
        source: Source,
        access: Access,
    ) {
        let (cache, volume, counters, channel) =
            (self.cache(), self.volume(), self.counters(), &self.io.channel);
        let were_cached =
            if let Source::Write { were_cached } = source { were_cached } else { BlockMask::NONE };
        let (conditions, is_scan) =
            (&cache.status.conditions, source == Source::Stream && !volume.short_streams.admits_new());
        let is_selective = conditions.full.get()
            && (is_scan || conditions.rewritten.get() || cache.options.admission == AdmissionKind::Frequent);
        let has_room = offered.is_empty() || self.io.take_room(offered.count());
        let (mut before, mut familiar_blocks) = (None, 0);
        for at in offered.positions() {
            let key = payload.first().plus(at);
            let own = cache.placement.miss(key);
            let neighbour = before.replace((at, own)).filter(|&(before_at, _)| before_at + 1 == at);
            let verdict = neighbour.map_or(own, |(_, previous)| own.after(previous));
            familiar_blocks += u64::from(verdict.frequent);
            channel.shared.missed_blocks.add(1);
            if is_selective && !verdict.frequent && !were_cached.contains(at) {
                counters.bypassed_blocks.add(is_scan.into());
            } else if cache.allowance.is_tight()
                && !cache.allowance.admits(
                    key,
                    verdict,
                    were_cached.contains(at),
                    channel.shared.missed_blocks.get(),
                )
            {
                counters.over_budget_blocks.add(1);
            } else {
                let class = cache.open_zones.plan().clean(verdict.temperature, volume.groups[access].level());
                let kind = volume.disk_writes.kind_of_fill(key.block());
                let staged = has_room
                    && channel.stage_fill(claim, key, class, |block| CopyInfo {
                        kind,
                        ..payload.copy_for_flash(at, block)
                    });
                if staged { &counters.fill_blocks } else { &counters.dropped_fill_blocks }.add(1);
            }
        }
        if source == Source::Stream {
            volume.short_streams.note(offered.count(), familiar_blocks, cache.geometry.capacity_blocks());
        }
    }

    /// Caches pinned blocks that a write has just put on the disk. No policy may turn them away, so it waits for room.
    #[cold]
    pub(super) async fn fill_pinned(&self, claim: &Claim<'_>, payload: &impl Payload<P>, pinned: BlockMask) {
        let channel = &self.io.channel;
        for at in pinned.positions() {
            channel.parking.until(|| channel.has_room_for_fill(Class::COLD).then_some(())).await;
            let key = payload.first().plus(at);
            let kind = self.volume().disk_writes.kind_of_fill(key.block());
            let copy = |block: &mut [u8]| CopyInfo { kind, ..payload.copy_for_flash(at, block) };
            self.counters().fill_blocks.add(channel.stage_fill(claim, key, Class::COLD, copy).into());
        }
    }
}
