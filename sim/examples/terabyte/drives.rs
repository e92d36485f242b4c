//! The two kinds of zoned drive that are modelled.

use crate::devices::Model;

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Drive {
    /// Zones of 2,048 MiB that hold 1,077, of which 14 may be active
    Zn540,
    /// Zones of 96 MiB that write 40 MB/s each, of which 384 may be active
    Pm1731a,
}

impl Drive {
    /// Such a drive, cut to a capacity of `gib`.
    pub fn model(self, gib: u64) -> Model {
        let (zone_mib, capacity_mib, active_zones, zone_block_ns) = match self {
            Self::Zn540 => (2048, 1077, 14, 0),
            Self::Pm1731a => (96, 96, 384, 102_400),
        };
        Model {
            zones: (gib << 10) / capacity_mib,
            zone_bytes: zone_mib * MIB,
            capacity_bytes: capacity_mib * MIB,
            active_zones,
            zone_block_ns,
            reset_ns: 16_000_000,
            finish_ns: 900_000_000,
        }
    }
}
