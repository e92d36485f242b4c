//! Watches the devices of the running volumes, and lists what is wrong.

use std::rc::Rc;
use std::time::Duration;

use async_spdk::{NonBlocking, sleep};
use zcache_engine::BLOCK_BYTES;
use zcache_text::size;

use crate::cache::LiveCache;
use crate::fault::{self, Fault, FaultKind};
use crate::registry::registry;
use crate::volume::LiveVolume;

const PERIOD: Duration = Duration::from_secs(1);

/// Why a device's requests fail. Only an AIO bdev tells.
fn cause_of(device: Option<&NonBlocking>) -> String {
    device
        .and_then(NonBlocking::last_error)
        .map_or("the device reported an error".to_owned(), |error| error.to_string())
}

impl LiveVolume {
    /// Keeps the times of errors up to date, and notices a device that has grown or gone. It runs for ever.
    pub(crate) async fn watch(&self) {
        loop {
            sleep(PERIOD).await;
            drop((self.faults(), faults_of(&self.cache())));
            let flash = self.cache().non_blocking.borrow().clone();
            for device in self.non_blocking.iter().chain(&flash) {
                device.follow_size().await;
            }
        }
    }

    fn faults(&self) -> Vec<Fault> {
        let (stats, cache, disk) = (self.engine().stats(), self.cache(), &self.frontend.disk);
        let (on_disk, on_flash) = (disk.medium.name_with(&disk.bdev), cache.medium.name_with(&cache.bdev));
        let mut faults = Vec::new();
        let mut add = |kind, device: &String, cause| {
            faults.push(Fault::new(kind, &cache.bdev, device.clone(), cause).of_volume(self.name()));
        };
        if let Some(first) = stats.clean_failed_offsets.first().filter(|_| stats.dirty_blocks > 0) {
            let blocks = stats.clean_failed_blocks;
            add(
                FaultKind::NotCleaned,
                &on_disk,
                format!("{blocks} blocks not cleaned, the first at byte {first}"),
            );
        }
        if self.disk_errors.note(stats.backing_errors) {
            add(FaultKind::DiskErrors, &on_disk, cause_of(self.non_blocking.as_ref()));
        }
        if self.checksum_errors.note(stats.checksum_errors) {
            add(FaultKind::ChecksumErrors, &on_flash, "blocks came back damaged".to_owned());
        }
        faults
    }
}

fn faults_of(cache: &LiveCache) -> Vec<Fault> {
    let (stats, cause) = (cache.shared.stats(), cause_of(cache.non_blocking.borrow().as_ref()));
    let fault = |kind, cause| Fault::new(kind, &cache.bdev, cache.medium.name_with(&cache.bdev), cause);
    let has_errors = cache.errors.note(stats.flash_errors);
    if cache.is_flash_removed() {
        return vec![fault(FaultKind::FlashMissing, "the flash was removed".to_owned())];
    }
    let mut faults = Vec::new();
    if stats.flash_failed {
        faults.push(fault(FaultKind::FlashFailed, format!("the journal cannot be written: {cause}")));
    } else if has_errors {
        faults.push(fault(FaultKind::FlashErrors, cause));
    }
    if stats.retired_zones > 0 {
        faults.push(fault(FaultKind::ZonesRetired, format!("{} zones are out of use", stats.retired_zones)));
    }
    faults
}

/// Everything that is wrong now.
pub(crate) async fn faults() -> Vec<Fault> {
    let (mut faults, mut caches) = (fault::on_record(), Vec::<Rc<LiveCache>>::new());
    for volume in registry().volumes() {
        let cache = volume.cache();
        if !caches.iter().any(|seen| Rc::ptr_eq(seen, &cache)) {
            faults.extend(faults_of(&cache));
            caches.push(cache);
        }
        faults.extend(volume.faults());
    }
    for cache in caches {
        for absent in cache.with_keeper(|keeper| async move { keeper.absent_volumes() }).await {
            let is_known =
                faults.iter().any(|fault| fault.down && fault.volume.as_ref() == Some(&absent.name));
            if absent.dirty_blocks > 0 && !is_known {
                let dirty = size::format(absent.dirty_blocks * BLOCK_BYTES as u64);
                let cause =
                    format!("the volume is not attached, and {dirty} of its data are only on the flash");
                faults.push(
                    Fault::new(FaultKind::AbsentDirty, &cache.bdev, absent.disk, cause)
                        .of_volume(&absent.name),
                );
            }
        }
    }
    faults
}
