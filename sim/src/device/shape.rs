//! The fixed properties of a simulated drive.

/// A drive's geometry, capabilities and speed.
#[derive(Clone, Debug)]
pub struct Shape {
    /// 512 or 4096; also the unit in which writes tear.
    pub block_bytes: u32,
    /// The whole address space.
    pub size_bytes: u64,
    /// Whether it has a volatile cache. Without one, a write is durable once it completes.
    pub can_flush: bool,
    /// Whether it takes an unmap.
    pub can_unmap: bool,
    /// Whether a range that was reset or unmapped still shows its old bytes, rather than zeros.
    pub keeps_old_bytes: bool,
    /// The longest write or append.
    pub max_write_bytes: Option<u64>,
    /// `None` for an ordinary device.
    pub zoning: Option<Zoning>,
    /// How long operations take.
    pub latency: Latency,
}

/// The zones of a zoned drive.
#[derive(Clone, Copy, Debug)]
pub struct Zoning {
    /// The distance between the starts of two zones.
    pub zone_bytes: u64,
    /// The part of a zone that can be written.
    pub capacity_bytes: u64,
    /// The most zones that are neither empty nor full.
    pub max_active_zones: Option<u32>,
    /// Zones exist only in the process, as in SPDK's `zone_block`: each is full after a restart, and
    /// a failed append always advances the write pointer.
    pub emulated: bool,
}

/// The time that an operation takes.
#[derive(Clone, Copy, Debug)]
pub struct Latency {
    /// The mean. Latencies are uniformly distributed from half to one and a half times this.
    pub mean_ns: u64,
    /// The time for each KiB written. Writes queue for it, so it bounds the drive's bandwidth.
    pub write_kib_ns: u64,
}

impl Latency {
    /// A flash drive.
    pub const FLASH: Self = Self { mean_ns: 40_000, write_kib_ns: 0 };
    /// A quick hard disk.
    pub const DISK: Self = Self { mean_ns: 1_000_000, write_kib_ns: 0 };
}

impl Shape {
    /// A ZNS namespace with 14 active zones, and a gap after each zone's capacity that makes the
    /// zone size no power of two.
    pub fn zns(zones: u64, capacity_bytes: u64) -> Self {
        let zone_bytes = capacity_bytes + (12 << 10);
        Self {
            can_unmap: false,
            max_write_bytes: Some(128 << 10),
            zoning: Some(Zoning { zone_bytes, capacity_bytes, max_active_zones: Some(14), emulated: false }),
            ..Self::ssd(zones * zone_bytes)
        }
    }

    /// A stand-in for SPDK's `zone_block` over a base that cannot unmap.
    pub fn emulated_zones(zones: u64, capacity_bytes: u64) -> Self {
        let zone_bytes = capacity_bytes.next_power_of_two();
        Self {
            can_flush: false,
            can_unmap: false,
            zoning: Some(Zoning { zone_bytes, capacity_bytes, max_active_zones: None, emulated: true }),
            ..Self::ssd(zones * zone_bytes)
        }
    }

    /// An ordinary SSD.
    pub fn ssd(size_bytes: u64) -> Self {
        Self { keeps_old_bytes: true, latency: Latency::FLASH, ..Self::disk(4096, size_bytes) }
    }

    /// A hard disk with a write cache.
    pub fn disk(block_bytes: u32, size_bytes: u64) -> Self {
        Self {
            block_bytes,
            size_bytes,
            can_flush: true,
            can_unmap: true,
            keeps_old_bytes: false,
            max_write_bytes: None,
            zoning: None,
            latency: Latency::DISK,
        }
    }

    /// The same shape with another active limit.
    #[must_use]
    pub fn with_active_zones(mut self, limit: Option<u32>) -> Self {
        if let Some(zoning) = &mut self.zoning {
            zoning.max_active_zones = limit;
        }
        self
    }
}
