//! Opens the lower bdevs, refuses unsuitable ones, and describes the flash to the engine.

use std::sync::Arc;

use async_spdk::{Access, BdevInfo, Changes, Descriptor, Opener, Zone, ZoneState};
use zcache_control::{Refusal, RefusalKind, Role};
use zcache_engine::{FlashInfo, OpenError, ZoneCondition, ZoneReport, ZonedInfo};

use crate::medium::bottom_of;
use crate::platform::{Device, device_error};
use crate::{Error, MODULE_NAME};

/// Looks up the bdev that the parameter `key` names.
pub(crate) fn find(key: &'static str, bdev: &str) -> Result<BdevInfo, Error> {
    let missing = || Error::Bdev { key, bdev: bdev.to_owned(), cause: async_spdk::OpenError::NotFound };
    BdevInfo::find(bdev).ok_or_else(missing)
}

pub(crate) fn open(key: &'static str, bdev: &str, access: Access) -> Result<(Descriptor, Changes), Error> {
    Descriptor::open(bdev, access).map_err(|cause| Error::Bdev { key, bdev: bdev.to_owned(), cause })
}

pub(crate) const NO_CHANNEL: &str = "a channel to it cannot be opened, for lack of AIO slots (raise fs.aio-max-nr), \
                                     descriptors, or memory (give the target more, or larger iobuf pools)";

/// Why a host-managed block device is refused.
pub const HOST_MANAGED: &str = "it is a host-managed zoned device, which takes no random writes through the kernel; give a \
    ZNS drive as `pcie`, bound to vfio-pci, and put dm-zoned on an SMR disk";

pub(crate) fn removed() -> Refusal {
    RefusalKind::Missing.because("it was removed")
}

pub(crate) fn no_channel(bdev: &Opener) -> Refusal {
    if bdev.is_removed() { removed() } else { RefusalKind::NoMemory.because(NO_CHANNEL) }
}

/// Why a bdev can be neither a flash nor a disk, if there is such a reason.
fn flaw(bdev: &BdevInfo) -> Option<String> {
    let BdevInfo { block_bytes, metadata_bytes, write_unit_blocks, .. } = bdev;
    if *metadata_bytes > 0 {
        Some(format!(
            "its blocks carry {metadata_bytes} bytes of metadata (or DIF); format it without metadata"
        ))
    } else if ![512, 4096].contains(block_bytes) {
        Some(format!("its block size is {block_bytes} bytes, but must be 512 or 4096"))
    } else if *write_unit_blocks > 1 {
        Some(format!(
            "it takes writes only in units of {write_unit_blocks} blocks, and zcache writes single ones"
        ))
    } else {
        None
    }
}

fn is_read_only(bdev: &BdevInfo) -> bool {
    bottom_of(bdev).0.details["aio"]["readonly"] == true
}

/// Says why a bdev cannot serve in a role.
pub(crate) fn check_role(role: Role, bdev: &BdevInfo) -> Result<(), String> {
    match flaw(bdev) {
        Some(cause) => Err(cause),
        None if role == Role::Disk && bdev.zoning.is_some() => {
            Err("it is zoned, but a disk must take random writes; are the two bdevs swapped?".to_owned())
        }
        None => Ok(()),
    }
}

/// Refuses a disk that depends on its flash, and a flash that cannot be written.
pub(crate) fn check_pair(disk: &BdevInfo, flash: &BdevInfo) -> Result<(), Error> {
    let refuse = |key, bdev: &BdevInfo, cause: &str| {
        Err(Error::Unsuitable { key, bdev: bdev.name.clone(), cause: cause.to_owned() })
    };
    if bottom_of(disk).0.details[&*MODULE_NAME.to_string_lossy()]["cache_bdev"] == *flash.name {
        refuse("backing_bdev", disk, "it is a volume of the same cache, which cannot clean into itself")
    } else if is_read_only(flash) {
        refuse("cache_bdev", flash, "it is read-only; create it without readonly")
    } else {
        Ok(())
    }
}

/// Whether a FLUSH really makes writes durable. SPDK's NVMe bdev completes a FLUSH without sending it to the
/// drive unless `enable_flush` is set, which matters if the drive has a volatile write cache.
pub(crate) fn flush_reaches_medium(bdev: &BdevInfo) -> bool {
    let (bottom, _) = bottom_of(bdev);
    let sends_flush = || {
        let calls = bottom.module_config();
        calls.as_array().into_iter().flatten().all(|call| call["params"]["enable_flush"] != false)
    };
    bdev.can_flush && (bottom.module != "nvme" || !bottom.write_cache || sends_flush())
}

fn zone_report(zone: Zone) -> ZoneReport {
    let condition = match zone.state {
        ZoneState::Empty => ZoneCondition::Empty,
        ZoneState::Active => ZoneCondition::Active { written_bytes: zone.written_bytes },
        ZoneState::Full => ZoneCondition::Full,
        ZoneState::ReadOnly => ZoneCondition::ReadOnly,
        ZoneState::Offline | ZoneState::Conventional => ZoneCondition::Offline,
    };
    ZoneReport { capacity_bytes: zone.capacity_bytes, condition }
}

/// A suitable flash, whose zones are yet to be reported.
pub(crate) struct FlashProbe {
    bdev: BdevInfo,
    info: FlashInfo,
}

impl FlashProbe {
    pub(crate) fn new(bdev: &BdevInfo) -> Result<Self, Error> {
        let bdev = bdev.clone();
        let no_append = bdev.zoning.is_some_and(|zoning| !zoning.can_append);
        let no_append =
            no_append.then(|| "it is zoned but has no zone append; attach it as an NVMe bdev".to_owned());
        if let Some(cause) = flaw(&bdev).or(no_append) {
            return Err(Error::Unsuitable { key: "cache_bdev", bdev: bdev.name, cause });
        }
        let info = FlashInfo {
            block_bytes: bdev.block_bytes,
            size_bytes: bdev.size_bytes,
            can_flush: flush_reaches_medium(&bdev),
            can_unmap: bdev.can_unmap,
            // The bdev layer splits a long write, but never an append.
            max_write_bytes: bdev.zoning.and_then(|zoning| zoning.max_append_bytes),
            zoned: None,
        };
        Ok(Self { bdev, info })
    }

    /// Opens this thread's SPDK channel to the flash, and asks for its zones or placement handles while that channel is
    /// open.
    ///
    /// If the report had a channel of its own, closing it would delete an NVMe queue, and the next channel
    /// would reuse the queue's ID at once. Linux's NVMe-oF target refuses that until it has freed the old
    /// queue.
    pub(crate) async fn finish(self, flash: &Opener) -> Result<(Device, FlashInfo), Error> {
        let (bdev, mut info) = (self.bdev.name.clone(), self.info);
        let mut device =
            Device::open(flash, 0).ok_or_else(|| Error::Resources(format!("a channel to '{bdev}'")))?;
        device.placement = flash.placement(&self.bdev).await.map(Arc::new);
        info.max_write_bytes =
            info.max_write_bytes.or(device.placement.as_ref().map(|it| it.max_write_bytes));
        if let Some(zoning) = self.bdev.zoning {
            let zones = flash.report_zones(zoning).await.map_err(|error| Error::Open {
                bdev,
                cause: OpenError::Device {
                    action: "get a report of its zones".to_owned(),
                    cause: device_error(error),
                },
            })?;
            info.zoned = Some(ZonedInfo {
                zone_bytes: zoning.zone_bytes,
                max_active_zones: zoning.max_open_zones.into_iter().chain(zoning.max_active_zones).min(),
                zones: zones.into_iter().map(zone_report).collect(),
            });
        }
        Ok((device, info))
    }
}
