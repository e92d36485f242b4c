//! The facts that a checkpoint consists of, whether it is written at once or in steps.

use std::collections::VecDeque;
use std::ops::Range;

use crate::basics::address::ZoneId;
use crate::device::format::frame::{Content, Fact, ZoneRecord};
use crate::device::format::line::Runs;
use crate::tables::block_states::BlockStates;

/// The numbers of the lines of the zones that hold anything.
pub(super) fn lines_in_use(states: &BlockStates, zones: &[(ZoneId, ZoneRecord)]) -> VecDeque<Range<usize>> {
    let used = zones.iter().filter(|(_, record)| record.content != Content::Nothing);
    used.map(|&(zone, _)| states.lines_of(zone)).collect()
}

/// Reads each line when its turn comes, writes it as runs if it has few enough, and leaves out the blank ones.
pub(super) fn line_facts(
    states: &BlockStates,
    numbers: impl IntoIterator<Item = usize>,
) -> impl Iterator<Item = Fact> {
    let lines = numbers.into_iter().map(|number| states.line(number)).filter(|line| !line.is_blank());
    lines.map(|line| Runs::of(&line).map_or(Fact::Line(line), Fact::Runs))
}

pub(super) fn record_facts(
    zones: Vec<(ZoneId, ZoneRecord)>,
    volumes: Vec<Fact>,
) -> impl Iterator<Item = Fact> {
    zones.into_iter().map(|(zone, record)| Fact::Zone(zone, record)).chain(volumes)
}
