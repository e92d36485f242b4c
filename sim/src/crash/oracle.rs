//! The values that each sector of a volume may legally show.
//!
//! - A read may return the value of any write that had not been overwritten when the read began. A
//!   write is overwritten once another, which began after it ended, is acknowledged.
//! - A read that no write overlaps settles the sector: the other values are ruled out, as if overwritten.
//! - An unmap, and a write that fails or is interrupted by a crash, add a legal value and overwrite nothing.
//! - On a disk that cannot unmap, an unmap adds every value that the sectors of its whole blocks have had
//!   when it ends.
//! - After a failed write, reads settle its sectors only until the next crash, which makes the values that
//!   they ruled out legal again. Later crashes do not.
//! - A power loss makes values legal again that were overwritten since the last flush began, unless a FUA
//!   write overwrote them.
//! - So does the loss of a write buffer. Unlike a power loss, it does not make the surviving value durable,
//!   so a later power loss may roll the sector back again.
//! - After a salvage, a sector may show any value that it has ever had. That value is then its durable one.
//!
//! Time is a counter that every event advances.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hasher};

use zcache_engine::Extent;

const NEVER: u64 = u64::MAX;

/// A 64-bit fingerprint of a sector: the word itself if the sector repeats one word, and otherwise a hash.
fn value_of(sector: &[u8]) -> u64 {
    match sector.split_first_chunk() {
        Some((word, rest)) if rest == &sector[..rest.len()] => u64::from_le_bytes(*word),
        _ => {
            let mut hasher = DefaultHasher::new();
            hasher.write(sector);
            hasher.finish()
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Version {
    value: u64,
    began: u64,
    ended: u64,
    overwritten: u64,
    /// The time from which a read has ruled this value out, in this life of the target.
    ruled_out: u64,
    failed: bool,
    /// Whether a FUA write overwrote it.
    buried: bool,
    /// Whether it is legal because an unmap may have dropped what overwrote it.
    revived: bool,
}

impl Version {
    fn new(value: u64, began: u64, ended: u64) -> Self {
        Self {
            value,
            began,
            ended,
            overwritten: NEVER,
            ruled_out: NEVER,
            failed: false,
            buried: false,
            revived: false,
        }
    }

    fn revived(value: u64, unmap_began: u64) -> Self {
        Self { revived: true, ..Self::new(value, unmap_began, NEVER) }
    }

    fn is_legal(&self, read_began: u64) -> bool {
        self.overwritten.min(self.ruled_out) > read_began
    }

    fn survives_power_loss(&self, flushed: u64) -> bool {
        !self.buried && self.overwritten > flushed
    }
}

/// How a write ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Failed,
    /// An unmap, which may or may not have taken effect.
    Advised,
    Acknowledged,
    /// Acknowledged, with FUA.
    Durable,
}

/// Neighbouring sectors.
struct Region {
    offset: u64,
    sectors: Vec<Sector>,
}

struct Sector {
    versions: Vec<Version>,
    /// Every value that it was given.
    past: Vec<u64>,
}

pub(super) struct Oracle {
    sector_bytes: usize,
    /// In address order. Hosts never access the gaps between them.
    regions: Vec<Region>,
    /// While it is `Some`, a read may show older data, and its block is noted here.
    pub salvaged_blocks: Option<BTreeSet<u64>>,
    now: u64,
    /// When the latest flush that succeeded began.
    flushed: u64,
    /// When each read in flight began.
    reads: Vec<u64>,
}

impl Oracle {
    /// For a volume that durably holds `data`.
    pub fn new(sector_bytes: usize, data: &[u8]) -> Self {
        let mut oracle = Self {
            sector_bytes,
            regions: Vec::new(),
            salvaged_blocks: None,
            now: 0,
            flushed: 0,
            reads: Vec::new(),
        };
        oracle.add(0, data);
        oracle
    }

    /// Adds sectors that durably hold `data`. They must come after all existing sectors.
    pub fn add(&mut self, offset: u64, data: &[u8]) {
        if self.extents().last().is_none_or(|last| last.offset + last.bytes != offset) {
            self.regions.push(Region { offset, sectors: Vec::new() });
        }
        let first = |value| Sector { versions: vec![Version::new(value, 0, 0)], past: vec![value] };
        if let Some(region) = self.regions.last_mut() {
            region.sectors.extend(data.chunks(self.sector_bytes).map(value_of).map(first));
        }
    }

    pub fn extents(&self) -> Vec<Extent> {
        let extent = |region: &Region| Extent {
            offset: region.offset,
            bytes: (region.sectors.len() * self.sector_bytes) as u64,
        };
        self.regions.iter().map(extent).collect()
    }

    /// Advances the time, and returns it.
    pub fn tick(&mut self) -> u64 {
        self.now += 1;
        self.now
    }

    fn sectors(&mut self, offset: u64, bytes: usize) -> &mut [Sector] {
        let at = self.regions.partition_point(|region| region.offset <= offset) - 1;
        let region = &mut self.regions[at];
        &mut region.sectors[(offset - region.offset) as usize / self.sector_bytes..]
            [..bytes / self.sector_bytes]
    }

    pub fn begin_write(&mut self, offset: u64, data: &[u8]) -> u64 {
        let (began, flushed) = (self.tick(), self.flushed);
        let oldest_read = self.reads.first().copied().unwrap_or(began);
        let values = data.chunks(self.sector_bytes).map(value_of);
        for (Sector { versions, past }, value) in self.sectors(offset, data.len()).iter_mut().zip(values) {
            past.push(value);
            versions
                .retain(|version| version.overwritten > oldest_read || version.survives_power_loss(flushed));
            // An unmap that is under way may also drop whatever overwrites this value.
            let unmaps = versions.iter().filter(|it| it.revived && it.ended == NEVER).map(|it| it.began);
            for unmap in BTreeSet::from_iter(unmaps) {
                versions.push(Version::revived(value, unmap));
            }
            versions.push(Version::new(value, began, NEVER));
        }
        began
    }

    /// Makes the earlier values of some sectors legal again, as a part of the write that has just begun.
    pub fn revive_past(&mut self, began: u64, offset: u64, bytes: usize) {
        for Sector { versions, past } in self.sectors(offset, bytes) {
            versions.retain(|version| version.began != began);
            past.pop();
            versions.extend(BTreeSet::from_iter(&*past).into_iter().map(|&old| Version::revived(old, began)));
        }
    }

    pub fn end_write(&mut self, began: u64, offset: u64, bytes: usize, outcome: Outcome) {
        let now = self.tick();
        for version in self.sectors(offset, bytes).iter_mut().flat_map(|sector| &mut sector.versions) {
            if version.began == began {
                (version.ended, version.failed) = (now, outcome == Outcome::Failed);
            } else if version.ended < began && matches!(outcome, Outcome::Acknowledged | Outcome::Durable) {
                version.overwritten = version.overwritten.min(now);
                version.buried |= outcome == Outcome::Durable;
            }
        }
    }

    pub fn begin_read(&mut self) -> u64 {
        let began = self.tick();
        self.reads.push(began);
        began
    }

    /// Checks what a read returned; `data` is empty if it failed.
    pub fn end_read(&mut self, began: u64, offset: u64, data: &[u8]) -> Result<(), String> {
        self.reads.retain(|other| *other != began);
        let (sector_bytes, flushed) = (self.sector_bytes, self.flushed);
        let values = data.chunks(sector_bytes).map(value_of);
        let (is_salvaged, mut older_blocks) = (self.salvaged_blocks.is_some(), Vec::new());
        for (index, (Sector { versions, past }, value)) in
            self.sectors(offset, data.len()).iter_mut().zip(values).enumerate()
        {
            let at = offset + (index * sector_bytes) as u64;
            let is_legal = versions.iter().any(|version| version.value == value && version.is_legal(began));
            if !is_legal && is_salvaged && past.contains(&value) {
                *versions = vec![Version::new(value, 0, 0)];
                older_blocks.push(at / 4096);
            } else if !is_legal {
                let legal: Vec<_> = versions.iter().filter(|v| v.is_legal(began)).map(|v| v.value).collect();
                log::debug!("read began at {began}, last flush at {flushed}, history {versions:x?}");
                return Err(format!(
                    "byte {at} (block {}) shows {value:x}, but must be one of {legal:x?}",
                    at / 4096
                ));
            }
            let quiet_since = versions.iter().map(|version| version.ended).max().unwrap_or(0);
            if quiet_since < began {
                for version in versions.iter_mut().filter(|version| version.value != value) {
                    version.ruled_out = version.ruled_out.min(quiet_since);
                }
            }
        }
        self.salvaged_blocks.iter_mut().for_each(|blocks| blocks.extend(&older_blocks));
        Ok(())
    }

    /// Notes that the flush which began at `began` succeeded.
    pub fn end_flush(&mut self, began: u64) {
        self.flushed = self.flushed.max(began);
    }

    /// Makes the values legal again that a power loss could bring back. The drives keep their volatile
    /// caches, so nothing becomes durable.
    pub fn lose_unflushed(&mut self) {
        let flushed = self.flushed;
        self.crash(true);
        self.flushed = flushed;
    }

    /// Ends every operation in flight.
    pub fn crash(&mut self, loses_power: bool) {
        let (now, flushed) = (self.tick(), self.flushed);
        self.reads.clear();
        for Sector { versions, .. } in self.regions.iter_mut().flat_map(|region| &mut region.sectors) {
            let in_doubt =
                versions.iter().any(|version| version.failed && version.survives_power_loss(flushed));
            versions.retain_mut(|version| {
                let ruled_out = std::mem::replace(&mut version.ruled_out, NEVER);
                if !in_doubt {
                    version.overwritten = version.overwritten.min(ruled_out);
                }
                (version.ended, version.failed) = (version.ended.min(now), false);
                let survives = version.survives_power_loss(flushed);
                if loses_power {
                    version.overwritten = NEVER;
                }
                survives
            });
        }
        if loses_power {
            self.flushed = self.tick();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn oracle() -> Oracle {
        Oracle::new(512, &[0; 512])
    }

    fn write(oracle: &mut Oracle, byte: u8, outcome: Outcome) {
        let began = oracle.begin_write(0, &[byte; 512]);
        oracle.end_write(began, 0, 512, outcome);
    }

    fn reads(oracle: &mut Oracle, byte: u8) -> bool {
        let began = oracle.begin_read();
        oracle.end_read(began, 0, &[byte; 512]).is_ok()
    }

    #[test]
    fn an_acknowledged_write_survives_a_kill_but_not_a_power_loss() {
        let mut oracle = oracle();
        write(&mut oracle, 1, Outcome::Acknowledged);
        oracle.crash(false);
        assert!(!reads(&mut oracle, 0) && reads(&mut oracle, 1));
        oracle.crash(true);
        assert!(reads(&mut oracle, 0) && !reads(&mut oracle, 1));
    }

    #[test]
    fn a_flush_covers_only_what_was_acknowledged_before_it() {
        let mut oracle = oracle();
        write(&mut oracle, 1, Outcome::Acknowledged);
        let flush = oracle.tick();
        write(&mut oracle, 2, Outcome::Acknowledged);
        oracle.end_flush(flush);
        oracle.crash(true);
        assert!(!reads(&mut oracle, 0) && reads(&mut oracle, 1));
    }

    #[test]
    fn a_lost_buffer_takes_only_unflushed_writes() {
        let mut oracle = oracle();
        write(&mut oracle, 1, Outcome::Acknowledged);
        let flush = oracle.tick();
        oracle.end_flush(flush);
        write(&mut oracle, 2, Outcome::Acknowledged);
        assert!(reads(&mut oracle, 2));
        oracle.lose_unflushed();
        oracle.crash(false);
        assert!(!reads(&mut oracle, 0) && reads(&mut oracle, 1) && !reads(&mut oracle, 2));
    }

    #[test]
    fn a_fua_write_survives_a_power_loss() {
        let mut oracle = oracle();
        write(&mut oracle, 1, Outcome::Durable);
        oracle.crash(true);
        assert!(!reads(&mut oracle, 0) && reads(&mut oracle, 1));
    }

    #[test]
    fn a_write_in_flight_settles_on_one_value_after_a_crash() {
        let mut oracle = oracle();
        oracle.begin_write(0, &[1; 512]);
        assert!(reads(&mut oracle, 1) && reads(&mut oracle, 0) && !reads(&mut oracle, 2));
        oracle.crash(false);
        assert!(reads(&mut oracle, 0) && !reads(&mut oracle, 1));
        oracle.crash(false);
        assert!(!reads(&mut oracle, 1));
        let flush = oracle.tick();
        oracle.end_flush(flush);
        oracle.crash(true);
        assert!(!reads(&mut oracle, 1));
    }

    #[test]
    fn a_failed_write_is_in_doubt_until_after_the_next_crash() {
        let mut oracle = oracle();
        write(&mut oracle, 1, Outcome::Failed);
        assert!(reads(&mut oracle, 1) && !reads(&mut oracle, 0));
        oracle.crash(false);
        assert!(reads(&mut oracle, 0));
        oracle.crash(false);
        assert!(!reads(&mut oracle, 1));
    }

    #[test]
    fn one_wrong_byte_is_noticed() {
        let mut oracle = oracle();
        let mut data = [0; 512];
        data[511] = 1;
        let began = oracle.begin_read();
        assert!(oracle.end_read(began, 0, &data).is_err());
    }
}
