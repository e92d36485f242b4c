//! Decides what is done about dirty data: how fast each volume may write, which disks are cleaned, and which zone is
//! compacted. [`decide`] is a pure function of what the keeper has observed.
//!
//! One dirty block keeps its whole zone from eviction, so everything here is counted in zones. A volume is *charged*
//! for the zones that hold its dirty blocks. It may have the zones that the other volumes do not need, less some room
//! for them to grow. It is slowed only when its own charge nears that share, so a quiet volume does not pay for a flood.

#[cfg(test)]
mod tests;

use crate::basics::address::ZoneId;
use crate::basics::stats::ThrottleReason;

/// The part of the usable zones that may be dirty.
const LIMIT: f64 = 0.95;
/// The part of the limit that is one *step*. Compaction starts one step before a volume's share is used up.
const STEP: f64 = 1.0 / 30.0;
/// The part of the limit that the volume with the most dirty zones leaves to the others, if it rewrites nothing.
const LEFT_FOR_OTHERS: f64 = 0.25;
/// A quick disk starts to clean this many steps before its volume's share is used up.
const QUICK_DISK_STEPS: f64 = 3.0;
/// The part of its share from which a slow disk is swept, and its writers are slowed.
const SWEEP_FROM: f64 = 0.65;
/// A volume is *flooded* while its dirty blocks alone would fill this part of its share.
const FLOOD: f64 = 0.5;
/// From this part of rewrites on, a volume's hosts are working on a set of blocks that the cache can absorb.
const ABSORBING: f64 = 1.0 / 3.0;
/// The fullest zone that is worth compacting, if no write is a rewrite and if all are. Copying pays the more, the
/// likelier the hosts are to overwrite what is copied.
const WORTH_COMPACTING: [f64; 2] = [0.12, 0.66];
/// The fullest zone that is compacted for room in front of a slow disk. That copies six blocks for each that it frees.
const FULLEST_VICTIM: f64 = 0.85;
/// The fullest zone that is compacted to keep popular clean zones.
const FULLEST_FOR_READS: f64 = 0.5;
/// From this part of misses in what the flash takes in, zones up to `FULLEST_FOR_FILLS` are compacted so that half of
/// the cache can take fills. That saves a slow disk from reading the same blocks again.
const MANY_MISSES: f64 = 0.1;
const FULLEST_FOR_FILLS: f64 = 1.0 / 3.0;
/// The bounds on the *pressure* of a flooded volume. At a pressure `p`, a block takes `p / (1 - p)` of the time to clean
/// one, so at 0.5 writers run at the cleaner's pace.
const PRESSURE: [f64; 2] = [0.4, 0.6];
/// The time to clean a block, until the cleaner has measured it.
const ASSUMED_BLOCK_NS: u64 = 200_000;
/// The longest that a write is slowed.
pub(crate) const LONGEST_DELAY_NS: u64 = 500_000_000;
/// How long a write that finds no room waits for the cleaner, before it goes to the disk itself.
pub(crate) const CLEANER_WAIT_NS: u64 = 50_000_000;
/// The same while compaction is freeing a zone, which takes about a second if the zone is large.
const COMPACTION_WAIT_NS: u64 = 3_000_000_000;

/// What was observed of a cache, in zones.
#[derive(Clone, Debug, Default)]
pub(crate) struct CacheFacts {
    /// Those that are neither retired, nor the journal's, nor needed for minimums and pins.
    pub usable: usize,
    pub open: usize,
    /// Whether so many may be open that they would take the place of clean data.
    pub has_stripes: bool,
    pub journal_reserve: usize,
    /// The sealed ones with dirty blocks.
    pub dirty: usize,
    /// The clean ones that are read often.
    pub popular: usize,
    /// The most that are evicted ahead of need.
    pub evicted_ahead: usize,
    /// The part of the flash's recent intake that was missed blocks.
    pub miss_share: f64,
    pub may_compact: bool,
    /// Compaction has emptied a zone but for a few blocks that were busy, and will try those again soon.
    pub awaits_claims: bool,
    /// No zone can be evicted.
    pub is_starved: bool,
}

/// What was observed of a volume. The default is one without a disk.
#[derive(Clone, Debug, Default)]
pub(crate) struct VolumeFacts {
    /// Each sealed zone with dirty blocks is split among the volumes, in proportion to those blocks.
    pub charge: f64,
    /// The zones that its dirty blocks would fill.
    pub dirty: f64,
    /// The emptiest of its zones that can be compacted, with the part of it that is dirty.
    pub emptiest: Option<(ZoneId, f64)>,
    /// One of its zones has been compacted but for a few busy blocks. They stay busy while its disk hangs.
    pub awaits_claims: bool,
    /// The part of its recent writes that replaced a dirty block.
    pub rewrite_share: f64,
    /// `cache_max`.
    pub most: Option<f64>,
    pub writes_back: bool,
    /// `None` while its cleaner fails, or it has no disk.
    pub disk: Option<DiskFacts>,
    /// Whether it was told last time that it is behind.
    pub was_behind: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DiskFacts {
    /// Whether the order of writes matters to it; `None` until the cleaner knows.
    pub is_slow: Option<bool>,
    /// The recent time to clean one block.
    pub block_ns: Option<u64>,
}

/// How fast a volume may add dirty data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Pace {
    #[default]
    Free,
    Slowed {
        block_ns: u64,
    },
    /// A write waits this long for room, and then goes to the disk.
    Stopped {
        wait_ns: u64,
    },
}

/// What one volume should do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Orders {
    pub pace: Pace,
    pub reason: ThrottleReason,
    /// Its cleaner goes through all of its dirty data at full speed.
    pub sweeps: bool,
    /// Its cleaner empties its oldest zones at full speed. That comes before a sweep.
    pub cleans_oldest: bool,
    /// Its writes go to other zones than those of the volumes whose disks keep up.
    pub is_behind: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Decision {
    /// For each volume.
    pub orders: Vec<Orders>,
    /// The zone to compact.
    pub victim: Option<ZoneId>,
    /// How many more zones may become dirty before any is compacted.
    pub room_before_compaction: f64,
}

impl CacheFacts {
    /// The most zones that may be dirty, if `set_aside` clean ones are to stay.
    fn limit(&self, set_aside: usize) -> f64 {
        let usable = self.usable.saturating_sub(set_aside);
        let stripes = if self.has_stripes { self.open } else { 0 };
        // Beside the open zones and the journal's reserve, one zone must be ready and one evictable.
        let most = usable.saturating_sub(self.open + self.journal_reserve + 2);
        (usable.saturating_sub(stripes) as f64 * LIMIT).floor().min(most as f64).max(1.0)
    }

    fn room(&self, set_aside: usize) -> f64 {
        self.limit(set_aside) - self.dirty as f64
    }

    /// Dirty data may always take half of the zones.
    fn popular(&self) -> usize {
        self.popular.min(self.usable / 2)
    }

    /// The room that is left if clean data has all that compaction would free for it, from a zone with this part dirty.
    fn room_beside_reads(&self, dirty_share: f64, is_slow: bool) -> f64 {
        if is_slow && self.miss_share >= MANY_MISSES && dirty_share <= FULLEST_FOR_FILLS {
            return self.room(self.usable / 2);
        }
        let wanted = self.popular() + self.popular().min(self.evicted_ahead);
        self.room(if dirty_share <= FULLEST_FOR_READS { wanted } else { 0 })
    }
}

impl VolumeFacts {
    fn is_slow(&self) -> bool {
        self.disk.is_none_or(|disk| disk.is_slow != Some(false))
    }

    fn worth_compacting(&self, cache: &CacheFacts) -> f64 {
        let [least, most] = WORTH_COMPACTING;
        if cache.may_compact { (least + self.rewrite_share).min(most) } else { 0.0 }
    }

    /// The zones that compaction could not take back from it at a fair cost.
    fn need(&self, cache: &CacheFacts) -> f64 {
        // Without compaction this divides by zero, and `min` takes the charge.
        self.charge.min(self.dirty / self.worth_compacting(cache))
    }

    /// Its emptiest zone, unless that is too full to compact. A quick disk frees the oldest zones soon enough.
    fn victim(&self, cache: &CacheFacts) -> Option<(ZoneId, f64)> {
        let fullest = if self.is_slow() { FULLEST_VICTIM } else { self.worth_compacting(cache) };
        self.emptiest.filter(|&(_, share)| share <= fullest && cache.may_compact && !cache.is_starved)
    }
}

/// A volume's part of the limit, in zones.
struct Standing {
    /// The most that it may be charged for.
    share: f64,
    /// That, less its part of the room for popular clean zones. It is slowed for this, but never stopped.
    polite_share: f64,
    step: f64,
    /// Its charge, as a part of the highest. The volume with the most gives way first.
    weight: f64,
    has_neighbours: bool,
    is_absorbing: bool,
    is_capped: bool,
}

/// Sums over all volumes.
struct Totals {
    need: f64,
    highest_charge: f64,
    writers: usize,
}

impl Standing {
    fn of(volume: &VolumeFacts, cache: &CacheFacts, totals: &Totals) -> Self {
        let (limit, weight) = (cache.limit(0), volume.charge / totals.highest_charge);
        let has_neighbours = totals.writers > usize::from(volume.writes_back);
        // Less is left by a volume whose zones compaction can free, should the others come to need them.
        let left =
            limit * LEFT_FOR_OTHERS * (1.0 - volume.worth_compacting(cache)) * f64::from(has_neighbours);
        let available = limit - (totals.need - volume.need(cache)) - left * weight;
        // Reads must not slow writers that the cache could absorb.
        let is_absorbing = cache.may_compact && volume.rewrite_share >= ABSORBING;
        let for_reads = (limit - cache.limit(cache.popular())) * f64::from(!is_absorbing);
        let most = volume.most.map_or(limit, |most| most.clamp(1.0, limit));
        Self {
            share: available.min(most),
            polite_share: (available - for_reads * weight).min(most),
            step: (most * STEP).max(1.0).min(most / 2.0),
            weight,
            has_neighbours,
            is_absorbing,
            is_capped: most < available,
        }
    }
}

pub(crate) fn decide(cache: &CacheFacts, volumes: &[VolumeFacts]) -> Decision {
    let totals = Totals {
        need: volumes.iter().map(|volume| volume.need(cache)).sum(),
        highest_charge: volumes.iter().map(|volume| volume.charge).fold(f64::EPSILON, f64::max),
        writers: volumes.iter().filter(|volume| volume.writes_back).count(),
    };
    let any_victim = volumes.iter().any(|volume| volume.victim(cache).is_some());
    let mut decision = Decision { room_before_compaction: f64::MAX, ..Decision::default() };
    let mut least_share = f64::MAX;
    for volume in volumes {
        let standing = Standing::of(volume, cache, &totals);
        let lead = |dirty_share| {
            (standing.share - volume.charge).min(cache.room_beside_reads(dirty_share, volume.is_slow()))
                - standing.step
        };
        decision.room_before_compaction = decision.room_before_compaction.min(lead(0.0));
        // While a zone waits for a few busy blocks, its other copies already take room.
        let lacks_room = cache.awaits_claims && cache.room(0) <= 0.0
            || volume.awaits_claims && standing.has_neighbours && volume.charge >= standing.share;
        if let Some((zone, share)) = volume.victim(cache)
            && lead(share) <= 0.0
            && (!lacks_room || share <= WORTH_COMPACTING[0])
            && share < least_share
        {
            (decision.victim, least_share) = (Some(zone), share);
        }
        decision.orders.push(orders_for(volume, &standing, cache, any_victim));
    }
    decision
}

fn orders_for(volume: &VolumeFacts, standing: &Standing, cache: &CacheFacts, any_victim: bool) -> Orders {
    let &Standing { share, polite_share, step, .. } = standing;
    let room_in = |share: f64| (share - volume.charge).min(cache.room(0));
    let (is_full, room) = (room_in(share) <= 0.0, room_in(polite_share));
    let lacks_own_room = share - volume.charge < cache.room(0);
    let can_compact = cache.awaits_claims && cache.may_compact && !cache.is_starved
        || if lacks_own_room { volume.victim(cache).is_some() } else { any_victim };

    // A sweep empties all of a volume's zones evenly, so it must take this part out of each before one is worth
    // compacting.
    let emptiest = volume.emptiest.map_or(volume.dirty / volume.charge.max(f64::EPSILON), |(_, share)| share);
    let excess = emptiest - volume.worth_compacting(cache);
    let is_flooded = !standing.is_absorbing && volume.dirty > FLOOD * polite_share.max(0.0);
    let is_crowded = volume.is_slow() && volume.charge > SWEEP_FROM * polite_share.max(0.0);
    let sweeps = volume.is_slow() && is_flooded || is_crowded && excess > 0.0;
    // A slow disk cleans one zone's scattered blocks far more slowly than it sweeps, so that is its last resort.
    let is_known_slow = volume.disk.is_some_and(|disk| disk.is_slow == Some(true));
    let cleans_oldest = cache.is_starved
        || if is_known_slow { is_full && !can_compact } else { room <= QUICK_DISK_STEPS * step };

    // The room that is left must last until the sweep has cleaned the excess away.
    let excess_zones = excess.max(0.0) * volume.charge;
    let lead = (room - step * if cache.may_compact { 1.0 } else { 2.0 }).max(0.0) + 0.5;
    let of_sweep = (excess_zones / (excess_zones + lead)).max(PRESSURE[0] * f64::from(is_flooded));
    // Compaction frees a zone far sooner than a disk could, so writers then wait only when no room is left.
    let of_shortage = (1.0 - room / (2.0 * step + 1.0)) * standing.weight * f64::from(!can_compact);
    let pressure = (of_sweep * f64::from(is_crowded)).max(of_shortage).min(PRESSURE[1]);

    let pace = match volume.disk {
        _ if is_full && can_compact => Pace::Stopped { wait_ns: COMPACTION_WAIT_NS },
        Some(_) if is_full && volume.charge > 0.0 => Pace::Stopped { wait_ns: CLEANER_WAIT_NS },
        _ if is_full => Pace::Stopped { wait_ns: 0 },
        Some(disk) if pressure > 0.0 && volume.charge > 0.0 => {
            let block_ns = disk.block_ns.unwrap_or(ASSUMED_BLOCK_NS) as f64 * pressure / (1.0 - pressure);
            Pace::Slowed { block_ns: (block_ns as u64).clamp(1, LONGEST_DELAY_NS) }
        }
        _ => Pace::Free,
    };
    let reason = match pace {
        Pace::Free => ThrottleReason::None,
        _ if standing.is_capped && lacks_own_room => ThrottleReason::CacheMax,
        Pace::Stopped { .. } if can_compact => ThrottleReason::Compaction,
        Pace::Stopped { .. } if volume.charge < step => ThrottleReason::CacheFull,
        _ if polite_share < cache.limit(0) - step => ThrottleReason::ShareUsed,
        _ => ThrottleReason::DiskBehind,
    };
    let is_behind = standing.has_neighbours
        && !standing.is_absorbing
        && (sweeps || volume.was_behind && volume.dirty >= step);
    Orders { pace, reason, sweeps, cleans_oldest, is_behind }
}
