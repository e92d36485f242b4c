//! Reads a range of a volume into the cache.
//!
//! It walks the range in address order with one read in flight, so hosts keep most of the disk's time.

use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use super::Volumes;
use crate::background::fetch::fetch;
use crate::background::roster::Attached;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64};
use crate::basics::memory::Buffer;
use crate::basics::task::yield_now;
use crate::device::platform::{Extent, Platform};
use crate::policy::cost::Access;
use crate::staging::VolumeIo;
use crate::tables::volume::Volume;

pub(super) const GROUP_BLOCKS: u64 = 64;
/// A group whose blocks are busy or find no room is tried so often, after pauses that double from the first.
const MOST_TRIES: u32 = 14;
const FIRST_PAUSE_NS: u64 = 250_000;

impl<P: Platform> Volumes<P> {
    pub fn start_warm(self: &Rc<Self>, volume: &Volume, extent: Extent) {
        let Some(attached) = self.roster.find(volume) else { return };
        let end = extent.offset.saturating_add(extent.bytes).div_ceil(BLOCK_BYTES_U64);
        let end = if extent.bytes == 0 { 0 } else { end.min(volume.size_bytes() / BLOCK_BYTES_U64) };
        let blocks = (extent.offset / BLOCK_BYTES_U64).min(end)..end;
        volume.warm_left_blocks.store(blocks.end - blocks.start, SeqCst);
        attached.to_warm.replace(blocks);
        if !volume.warming.get() {
            volume.warming.set(true);
            let (volumes, warmed) = (Rc::clone(self), Rc::clone(&attached));
            self.context.spawn(&attached.tasks, async move {
                volumes.warm(&warmed).await;
                warmed.volume().warming.set(false);
            });
        }
    }

    fn can_warm(&self, attached: &Attached<P>) -> bool {
        !attached.is_leaving() && !self.cache.is_failed() && !self.cache.allowance.is_spent()
    }

    async fn warm(&self, attached: &Attached<P>) -> Option<()> {
        let io = attached.io(&self.context)?;
        let mut buffer = self.context.platform.allocate(GROUP_BLOCKS as usize * BLOCK_BYTES)?;
        while self.can_warm(attached) && !attached.to_warm.borrow().is_empty() {
            let Range { start, end } = attached.to_warm.take();
            let group = start..end.min(start + GROUP_BLOCKS);
            attached.volume().warm_left_blocks.store(end - group.end, SeqCst);
            attached.to_warm.replace(group.end..end);
            buffer = self.warm_group(attached, &io, group, buffer).await;
            yield_now().await;
            // The last record is sent at once, so that the statistics soon show all of the range.
            if attached.to_warm.borrow().is_empty() {
                io.channel.send_fills();
            }
        }
        Some(())
    }

    async fn warm_group(
        &self,
        attached: &Attached<P>,
        io: &VolumeIo<P>,
        group: Range<u64>,
        mut buffer: Buffer,
    ) -> Buffer {
        let counters = &attached.disk.counters;
        for tries in 0..MOST_TRIES {
            let class = self.cache.open_zones.plan().clean(0, io.volume().groups[Access::Random].level());
            let errors = io.disk.counters.backing_errors.get();
            let (returned, fetched) = fetch(io, group.clone(), class, buffer).await;
            buffer = returned;
            counters.warmed_blocks.add(fetched.count());
            let disk_failed = io.disk.counters.backing_errors.get() != errors;
            if disk_failed || io.absent(group.clone()).is_empty() || !self.can_warm(attached) {
                break;
            }
            let retry_ns = self.context.now_ns() + (FIRST_PAUSE_NS << tries);
            self.context.wait_for(retry_ns, || attached.is_leaving()).await;
        }
        counters.warm_failed_blocks.add(io.absent(group).count());
        buffer
    }
}
