//! The facts that a checkpoint consists of, whether it is written at once or in steps.
//!
//! Invariants:
//! - A line as runs says exactly what the line says.
//! - A write names each zone once, in order.
//! - A volume's record comes before the other facts about it.

use std::collections::VecDeque;
use std::ops::Range;

use crate::basics::address::ZoneId;
use crate::device::format::frame::{Content, Fact, ZoneRecord};
use crate::device::format::line::{Line, Runs};
use crate::device::geometry::Geometry;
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
    lines.map(|line| {
        let runs = Runs::of(&line).inspect(|runs| debug_assert_eq!(runs.line(), Some(line)));
        runs.map_or(Fact::Line(line), Fact::Runs)
    })
}

pub(super) fn record_facts(
    zones: Vec<(ZoneId, ZoneRecord)>,
    volumes: Vec<Fact>,
) -> impl Iterator<Item = Fact> {
    debug_assert!(zones.is_sorted_by(|(a, _), (b, _)| a < b), "a zone is out of order");
    debug_assert!(
        volumes.is_sorted_by_key(|fact| !matches!(fact, Fact::Volume(..) | Fact::VolumeGone(_))),
        "a fact comes before its volume's record"
    );
    zones.into_iter().map(|(zone, record)| Fact::Zone(zone, record)).chain(volumes)
}

/// Whether the zone or line that a fact names is on the device, and can be as the fact says.
pub(super) fn fits(fact: &Fact, geometry: &Geometry) -> bool {
    match *fact {
        Fact::Line(Line { number, .. }) | Fact::Runs(Runs { number, .. }) => {
            (number as usize) < BlockStates::lines_for(geometry)
        }
        Fact::Zone(zone, record) => zone.0 < geometry.zones && geometry.has_room_for(record.content),
        _ => true,
    }
}
