//! What a registered bdev says about itself.

use std::ffi::{CStr, CString};

use serde_json::Value;
use spdk_sys as sys;
use uuid::Uuid;

use crate::json;
use crate::thread::assert_app_thread;

/// A snapshot of a bdev's properties.
#[derive(Clone, Debug)]
pub struct BdevInfo {
    /// Its name, never an alias.
    pub name: String,
    /// The module that provides it.
    pub module: String,
    /// Its UUID. Many modules pick a new random one at each start.
    pub uuid: Uuid,
    /// The size of a logical block.
    pub block_bytes: u32,
    /// Its size.
    pub size_bytes: u64,
    /// The metadata of each block, protection information included.
    pub metadata_bytes: u32,
    /// The least number of blocks in a write.
    pub write_unit_blocks: u32,
    /// Whether completed writes may sit in a volatile cache.
    pub write_cache: bool,
    /// Whether it takes FLUSH.
    pub can_flush: bool,
    /// Whether it takes UNMAP.
    pub can_unmap: bool,
    /// `None` unless it is zoned.
    pub zoning: Option<Zoning>,
    /// The `driver_specific` object of `bdev_get_bdevs`.
    pub details: Value,
}

/// The geometry and limits of a zoned bdev. A limit that is not stated is `None`.
#[derive(Clone, Copy, Debug)]
pub struct Zoning {
    /// The distance between the starts of two zones.
    pub zone_bytes: u64,
    /// The number of zones.
    pub zones: u64,
    /// Whether it takes appends.
    pub can_append: bool,
    /// The longest append.
    pub max_append_bytes: Option<u64>,
    /// The most open zones.
    pub max_open_zones: Option<u32>,
    /// The most zones that are open or closed.
    pub max_active_zones: Option<u32>,
    /// Whether zone reports are fetched by NVMe passthrough, which SPDK allows only on a descriptor that is
    /// open for writing.
    pub reports_by_passthru: bool,
}

impl BdevInfo {
    /// Looks a bdev up by its name, an alias or its UUID.
    ///
    /// # Panics
    /// Unless called on the application thread.
    pub fn find(name: &str) -> Option<Self> {
        assert_app_thread();
        let name = CString::new(name).ok()?;
        // SAFETY: bdevs are destroyed on the application thread, so this one outlives the call.
        unsafe {
            let bdev = sys::spdk_bdev_get_by_name(name.as_ptr());
            (!bdev.is_null()).then(|| Self::of(bdev))
        }
    }

    /// Like [`Self::find`], for the name alone, which is much cheaper.
    pub fn name_of(name: &str) -> Option<String> {
        assert_app_thread();
        let name = CString::new(name).ok()?;
        // SAFETY: as in `find`, and a bdev's name is terminated.
        unsafe {
            let bdev = sys::spdk_bdev_get_by_name(name.as_ptr());
            (!bdev.is_null())
                .then(|| CStr::from_ptr(sys::spdk_bdev_get_name(bdev)).to_string_lossy().into_owned())
        }
    }

    /// # Safety
    /// `bdev` must be registered throughout the call.
    pub(crate) unsafe fn of(bdev: *mut sys::spdk_bdev) -> Self {
        let stated = |limit: u32| (limit > 0).then_some(limit);
        // SAFETY: the caller vouches for the bdev, and its strings are terminated.
        unsafe {
            let block_bytes = sys::spdk_bdev_get_block_size(bdev);
            let bytes = |blocks: u64| blocks * u64::from(block_bytes);
            let supports = |io_type| sys::spdk_bdev_io_type_supported(bdev, io_type);
            Self {
                name: CStr::from_ptr(sys::spdk_bdev_get_name(bdev)).to_string_lossy().into_owned(),
                module: CStr::from_ptr(sys::spdk_bdev_get_module_name(bdev)).to_string_lossy().into_owned(),
                uuid: Uuid::from_bytes((*sys::spdk_bdev_get_uuid(bdev)).u.raw),
                block_bytes,
                size_bytes: bytes(sys::spdk_bdev_get_num_blocks(bdev)),
                metadata_bytes: sys::spdk_bdev_get_md_size(bdev),
                write_unit_blocks: sys::spdk_bdev_get_write_unit_size(bdev),
                write_cache: sys::spdk_bdev_has_write_cache(bdev),
                can_flush: supports(sys::SPDK_BDEV_IO_TYPE_FLUSH),
                can_unmap: supports(sys::SPDK_BDEV_IO_TYPE_UNMAP),
                zoning: sys::spdk_bdev_is_zoned(bdev).then(|| Zoning {
                    zone_bytes: bytes(sys::spdk_bdev_get_zone_size(bdev)),
                    zones: sys::spdk_bdev_get_num_zones(bdev),
                    can_append: supports(sys::SPDK_BDEV_IO_TYPE_ZONE_APPEND),
                    max_append_bytes: stated(sys::spdk_bdev_get_max_zone_append_size(bdev))
                        .map(|blocks| bytes(blocks.into())),
                    max_open_zones: stated(sys::spdk_bdev_get_max_open_zones(bdev)),
                    max_active_zones: stated(sys::spdk_bdev_get_max_active_zones(bdev)),
                    reports_by_passthru: supports(sys::SPDK_BDEV_IO_TYPE_NVME_IO)
                        && (*bdev).max_segment_size == u32::MAX,
                }),
                details: json::capture(|writer| {
                    sys::spdk_json_write_object_begin(writer);
                    sys::spdk_bdev_dump_info_json(bdev, writer);
                    sys::spdk_json_write_object_end(writer);
                }),
            }
        }
    }

    /// The size of a physical block, as the bdev states it; `None` once the bdev is gone.
    ///
    /// # Panics
    /// Unless called on the application thread.
    pub fn physical_block_bytes(&self) -> Option<u32> {
        assert_app_thread();
        let name = crate::logging::c_text(&self.name);
        // SAFETY: bdevs are destroyed on the application thread, so this one outlives the call.
        unsafe {
            let bdev = sys::spdk_bdev_get_by_name(name.as_ptr());
            (!bdev.is_null()).then(|| sys::spdk_bdev_get_physical_block_size(bdev))
        }
    }

    /// The calls that `save_config` would record for the bdev's module as a whole, as an array.
    ///
    /// # Panics
    /// Unless called on the application thread.
    pub fn module_config(&self) -> Value {
        assert_app_thread();
        let name = crate::logging::c_text(&self.module);
        // SAFETY: modules live for ever, and write their config on the application thread.
        json::capture(|writer| unsafe {
            sys::spdk_json_write_array_begin(writer);
            let module = sys::spdk_bdev_module_list_find(name.as_ptr());
            if let Some(write_config) = module.as_ref().and_then(|module| module.config_json) {
                write_config(writer);
            }
            sys::spdk_json_write_array_end(writer);
        })
    }
}
