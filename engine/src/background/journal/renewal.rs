//! A checkpoint that is written a step at a time, behind the changes of successive commits.
//!
//! Each line of block states is read when its turn comes, and any later change of it follows in the journal. So
//! once the last step is durable, the journal from the first step on describes the whole cache.

use std::collections::VecDeque;
use std::ops::Range;

use crate::basics::address::ZoneId;
use crate::device::format::frame::{Content, Fact, ZoneRecord};
use crate::tables::block_states::BlockStates;

/// The lines of one step: about as many as one write holds.
pub(super) const STEP_LINES: usize = 1024;

pub(super) struct Renewal {
    /// How many of the journal's zones come before the one from which a replay will start.
    pub outdated_zones: usize,
    /// The number of that zone's first frame.
    pub first_frame: u64,
    /// What the steps so far have added to the journal.
    pub bytes: usize,
    /// The lines that are left. `None` before the first step.
    lines: Option<VecDeque<Range<usize>>>,
}

impl Renewal {
    pub fn new(outdated_zones: usize, first_frame: u64) -> Self {
        Self { outdated_zones, first_frame, bytes: 0, lines: None }
    }

    pub fn has_begun(&self) -> bool {
        self.lines.is_some()
    }

    /// Whether every line has had its turn.
    pub fn is_complete(&self) -> bool {
        self.lines.as_ref().is_some_and(VecDeque::is_empty)
    }

    /// The facts with which the first step starts, from all the records of zones and of volumes.
    pub fn begin(
        &mut self,
        states: &BlockStates,
        zones: Vec<(ZoneId, ZoneRecord)>,
        volumes: Vec<Fact>,
    ) -> Vec<Fact> {
        let used = zones.iter().filter(|(_, record)| record.content != Content::Nothing);
        self.lines = Some(used.map(|&(zone, _)| states.lines_of(zone)).collect());
        let zones = zones.into_iter().map(|(zone, record)| Fact::Zone(zone, record));
        [Fact::CheckpointStart].into_iter().chain(zones).chain(volumes).collect()
    }

    /// Takes the numbers of up to `most` lines, for the next step.
    pub fn take_lines(&mut self, most: usize) -> Vec<usize> {
        let mut taken = Vec::new();
        while let Some(lines) = &mut self.lines
            && let Some(front) = lines.front_mut().filter(|_| taken.len() < most)
        {
            taken.extend(front.by_ref().take(most - taken.len()));
            if front.start == front.end {
                lines.pop_front();
            }
        }
        taken
    }
}
