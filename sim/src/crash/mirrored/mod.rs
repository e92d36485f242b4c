//! The crash simulation of a machine with two flashes, each of which mirrors the other's volumes.
//!
//! Either flash may fail, go, and return blank or as an older image of itself, while the target runs or while it is down.
//! A host's request may fail only if its volume has had no sound flash with all of its dirty data.

#[cfg(test)]
mod cleaned;
mod history;
mod losses;
mod placing;
mod target;
mod trouble;

pub(super) use history::History;

/// What the simulation of two flashes has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MirrorTally {
    /// Kills and power losses.
    pub crashes: u64,
    /// Host requests that ended.
    pub requests: u64,
    /// Flashes that began to fail, or were pulled, under a running target.
    pub failures: u64,
    /// Starts without one of the flashes.
    pub absences: u64,
    /// Flashes that came back blank, or as an older image.
    pub replacements: u64,
    /// Starts with an empty state folder.
    pub empty_folders: u64,
    /// Times that a volume went on from its mirror.
    pub take_overs: u64,
    /// The dirty blocks that it found there.
    pub rescued_blocks: u64,
    /// Dirty blocks that were restored from their other copy.
    pub repaired_blocks: u64,
}

impl std::ops::AddAssign for MirrorTally {
    fn add_assign(&mut self, other: Self) {
        self.crashes += other.crashes;
        self.requests += other.requests;
        self.failures += other.failures;
        self.absences += other.absences;
        self.replacements += other.replacements;
        self.empty_folders += other.empty_folders;
        self.take_overs += other.take_overs;
        self.rescued_blocks += other.rescued_blocks;
        self.repaired_blocks += other.repaired_blocks;
    }
}
