//! A zone as `bdev_zcache_get_zones` shows it.

use super::phase::Phase;
use super::table::ZoneTable;
use crate::basics::address::ZoneId;
use crate::basics::stats::{ZoneState, ZoneStats};
use crate::device::format::frame::Content;
use crate::policy::MAX_TEMPERATURES;
use crate::tables::cache::Cache;
use crate::tables::classes::Class;

impl ZoneTable {
    pub fn describe(&self, cache: &Cache, id: ZoneId) -> ZoneStats {
        const TEMPERATURES: [&str; MAX_TEMPERATURES] = ["cold", "warm", "warm", "hot"];
        let (zone, count) = (&self[id], cache.zone_count(id));
        let (state, written_blocks) = match (zone.phase, zone.record.content) {
            (Phase::Journal | Phase::Discarded, _) => (ZoneState::Journal, 0),
            (Phase::Retired, _) => (ZoneState::Retired, 0),
            (_, Content::Sealed { written_blocks, .. }) => (ZoneState::Full, written_blocks),
            (Phase::Offered | Phase::Sealing, _) if zone.class.is_some() => {
                (ZoneState::Open, cache.open_zones.completed_blocks(id))
            }
            _ => (ZoneState::Free, 0),
        };
        let hottest = cache.placement.temperatures() - 1;
        let class =
            zone.class.filter(|_| matches!(state, ZoneState::Open | ZoneState::Full)).map(
                |class| match class {
                    Class::Dirty | Class::Lasting | Class::Mirrored => "dirty",
                    Class::Kept => "kept",
                    Class::Prefetched => "prefetched",
                    Class::Clean { temperature, .. } => {
                        TEMPERATURES
                            [(usize::from(temperature) * (MAX_TEMPERATURES - 1) / hottest.max(1)).min(3)]
                    }
                },
            );
        ZoneStats {
            zone: id.0,
            state,
            class: class.map(str::to_owned),
            generation: zone.record.generation,
            capacity_blocks: cache.geometry.zone_blocks,
            written_blocks,
            cached_blocks: count.cached as u32,
            dirty_blocks: count.dirty as u32,
            hits: zone.usage.hits
                + u64::from(cache.channels.zone_hits(id).wrapping_sub(zone.usage.hits_seen)),
            score: zone.usage.score,
        }
    }
}
