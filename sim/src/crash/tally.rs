//! Counts of what the simulation has exercised.

/// What the simulation has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Kills and power losses.
    pub crashes: u64,
    /// Those of them that were power losses.
    pub power_losses: u64,
    /// Those of them that came while the cache was loading or a volume was being attached.
    pub crashes_in_recovery: u64,
    /// Clean stops.
    pub stops: u64,
    /// Host requests that ended.
    pub requests: u64,
    /// Blocks that the cache served.
    pub hit_blocks: u64,
    /// Dirty blocks found after a restart.
    pub recovered_dirty_blocks: u64,
    /// Blocks that were prefetched.
    pub prefetched_blocks: u64,
    /// Zones evicted.
    pub evicted_zones: u64,
    /// Device operations that were made to fail.
    pub faults: u64,
    /// Dirty blocks that were in a write buffer at a crash.
    pub lost_buffer_blocks: u64,
    /// Blocks that write buffers wrote out.
    pub buffer_written_blocks: u64,
    /// Blocks that left a full write buffer.
    pub buffer_evicted_blocks: u64,
    /// Appends that were sent a second time.
    pub repeated_appends: u64,
    /// Zones with a summary of several blocks, counted at each load.
    pub long_zones: u64,
    /// Starts with another flash than the last.
    pub flash_changes: u64,
    /// Disks that were refused because of their earlier use with another cache.
    pub handover_refusals: u64,
    /// Times that dirty data was given up: by force, by forgetting a volume, or for another flash.
    pub give_ups: u64,
    /// Loads that were refused for lost dirty blocks, and then salvaged.
    pub salvages: u64,
    /// Loads that were refused for a lost journal, and then formatted.
    pub formats: u64,
    /// Times that a disk or a flash grew.
    pub growths: u64,
    /// Times that a disk was mounted and edited without the cache.
    pub direct_mounts: u64,
    /// Clean copies that a verify compared with the disk.
    pub verified_blocks: u64,
    /// Dirty blocks that compaction copied.
    pub compacted_blocks: u64,
    /// Crashes of machines whose first flash has stripes.
    pub striped_crashes: u64,
    /// Dirty blocks that compaction copied on those machines.
    pub striped_compacted_blocks: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.crashes += other.crashes;
        self.power_losses += other.power_losses;
        self.crashes_in_recovery += other.crashes_in_recovery;
        self.stops += other.stops;
        self.requests += other.requests;
        self.hit_blocks += other.hit_blocks;
        self.recovered_dirty_blocks += other.recovered_dirty_blocks;
        self.prefetched_blocks += other.prefetched_blocks;
        self.evicted_zones += other.evicted_zones;
        self.faults += other.faults;
        self.lost_buffer_blocks += other.lost_buffer_blocks;
        self.buffer_written_blocks += other.buffer_written_blocks;
        self.buffer_evicted_blocks += other.buffer_evicted_blocks;
        self.repeated_appends += other.repeated_appends;
        self.long_zones += other.long_zones;
        self.flash_changes += other.flash_changes;
        self.handover_refusals += other.handover_refusals;
        self.give_ups += other.give_ups;
        self.salvages += other.salvages;
        self.formats += other.formats;
        self.growths += other.growths;
        self.direct_mounts += other.direct_mounts;
        self.verified_blocks += other.verified_blocks;
        self.compacted_blocks += other.compacted_blocks;
        self.striped_crashes += other.striped_crashes;
        self.striped_compacted_blocks += other.striped_compacted_blocks;
    }
}
