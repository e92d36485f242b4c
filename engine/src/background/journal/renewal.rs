//! A checkpoint that is written a step at a time, behind the changes of successive commits.
//!
//! Each zone's record and each line of block states is read when its turn comes, a zone's record before its lines.
//! Any later change of them follows in the journal. So once the last step is durable, the journal from the first step
//! on describes the whole cache.
//!
//! Invariants:
//! - The first step starts with `CheckpointStart`, and no line is taken before it.
//! - Every zone has one turn, in order, and so has each line of a zone that is in use.
//! - A renewal never starts at frame 0, which in a head means that no replay starts there.

use std::collections::VecDeque;
use std::ops::Range;

use super::facts::{lines_in_use, record_facts};
use crate::basics::address::ZoneId;
use crate::device::format::frame::{Fact, ZoneRecord};
use crate::tables::block_states::BlockStates;

/// The lines of one step: about as many as one write holds without runs. A step also has the records of up to as
/// many zones.
pub(super) const STEP_LINES: usize = 1024;

pub(super) struct Renewal {
    /// How many of the journal's zones come before the one from which a replay will start.
    pub outdated_zones: usize,
    /// The number of that zone's first frame.
    pub first_frame: u64,
    /// What the steps so far would have added to the journal without runs.
    pub bytes: usize,
    has_begun: bool,
    /// The zones whose records are left, and the lines that are left of the others.
    zones: Range<u32>,
    lines: VecDeque<Range<usize>>,
}

impl Renewal {
    pub fn new(outdated_zones: usize, first_frame: u64, zones: u32) -> Self {
        debug_assert!(outdated_zones > 0 && first_frame > 0, "a renewal follows a checkpoint");
        Self {
            outdated_zones,
            first_frame,
            bytes: 0,
            has_begun: false,
            zones: 0..zones,
            lines: VecDeque::new(),
        }
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    /// Whether every record and every line has had its turn.
    pub fn is_complete(&self) -> bool {
        self.zones.is_empty() && self.lines.is_empty()
    }

    /// The facts with which the next step starts: the records of up to `most` zones, and in the first step all that
    /// is recorded of the volumes.
    pub fn take_records(
        &mut self,
        states: &BlockStates,
        most: usize,
        records: impl FnOnce(Range<u32>) -> Vec<(ZoneId, ZoneRecord)>,
        volumes: impl FnOnce() -> Vec<Fact>,
    ) -> Vec<Fact> {
        debug_assert!(most > 0 && !self.is_complete(), "a step must make progress");
        let end = self.zones.end.min(self.zones.start + most as u32);
        let turn = std::mem::replace(&mut self.zones.start, end)..end;
        let zones = records(turn.clone());
        debug_assert!(zones.iter().all(|(zone, _)| turn.contains(&zone.0)), "a zone is out of turn");
        self.lines.extend(lines_in_use(states, &zones));
        if std::mem::replace(&mut self.has_begun, true) {
            record_facts(zones, Vec::new()).collect()
        } else {
            [Fact::CheckpointStart].into_iter().chain(record_facts(zones, volumes())).collect()
        }
    }

    /// Takes the numbers of up to `most` lines, for the next step.
    pub fn take_lines(&mut self, most: usize) -> Vec<usize> {
        debug_assert!(self.has_begun, "a replay would skip these lines");
        let mut taken = Vec::new();
        while let Some(front) = self.lines.front_mut().filter(|_| taken.len() < most) {
            taken.extend(front.by_ref().take(most - taken.len()));
            if front.start == front.end {
                self.lines.pop_front();
            }
        }
        debug_assert!(taken.is_sorted_by(|a, b| a < b), "a line is out of turn");
        taken
    }
}
