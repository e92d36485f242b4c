//! A host's FLUSH, which covers the write buffer, the disk, the flash and the mirror.

use super::VolumeChannel;
use crate::basics::planted::MirrorBug;
use crate::basics::status::Outcome;
use crate::device::error::IoError;
use crate::device::platform::{DeviceError, Platform};
use crate::staging::MirrorCommit;
use crate::tables::link::Side;

impl<P: Platform> VolumeChannel<P> {
    /// Makes every write that has been acknowledged survive power loss. It fails once after a flush of the disk or
    /// the flash has failed that may have lost such a write, unless the volume's other flash has the write.
    pub async fn flush(&self) -> Result<(), IoError> {
        let (flash_writes, twin) = (&self.volume().tables.flash_writes, self.io.twin());
        let twin = twin.filter(|_| !MirrorBug::DropMirrorFlush.is_planted());
        let twin_writes = twin.map(|twin| &twin.volume().tables.flash_writes).map(|it| (it, it.now()));
        let began = flash_writes.now();
        self.volume().log.note_flush();
        if self.volume().buffer.in_use.get() {
            self.flush_buffer().await?;
        }
        let covering = flash_writes.begin_covering(began);
        let twin_covering = twin_writes.map(|(writes, began)| (writes, writes.begin_covering(began)));
        let on_mirror = MirrorCommit::of(twin);
        let concerns_flash = || self.volume().wrote_back.get() && !self.volume().has_left_flash();
        let result = self.flush_devices(concerns_flash()).await;
        let home_is_sound = !(flash_writes.end_covering(covering, Outcome::of(&result)) && concerns_flash());
        let committed = on_mirror.has_succeeded().await;
        let outcome = Outcome::succeeded_if(committed);
        let mirror_is_sound = !twin_covering
            .is_some_and(|(writes, covering)| writes.end_covering(covering, outcome))
            && committed;
        let is_durable = match (home_is_sound, mirror_is_sound) {
            (true, true) => true,
            (true, false) => self.io.do_without(Side::Mirror).await,
            (false, true) => self.io.do_without(Side::Home).await,
            (false, false) => false,
        };
        result.and(if is_durable { Ok(()) } else { Err(IoError::FlashFailed) })
    }

    async fn flush_devices(&self, concerns_flash: bool) -> Result<(), IoError> {
        // The commit flushes the flash, and tells the journal which blocks a load must find.
        let ticket = self.cache().status.ticket();
        if concerns_flash {
            self.cache().status.request_commit(ticket);
        }
        let flushed = self.io.flush_disk().await;
        if self.volume().disk_writes.take_unreported_failure() {
            return Err(DeviceError::Failed.into());
        }
        flushed?;
        if concerns_flash {
            self.io.require(self.io.channel.parking.committed(self.cache(), ticket).await).await
        } else {
            Ok(())
        }
    }
}
