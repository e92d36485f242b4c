//! The state machine of a drive's zones, and what a power loss does to it.
//!
//! A zone comes back in a state that it has had since its last flush, perhaps with its last append
//! cut short. Nothing that followed that state survives, and the active limit still holds.

use fastrand::Rng;
use zcache_engine::{ZoneCondition, ZoneReport};

use super::medium::{Completed, OperationId, Survival};
use super::request::Operation;
use super::shape::Zoning;

#[derive(Clone, Copy, Debug, Default)]
struct State {
    written_bytes: u64,
    full: bool,
}

impl State {
    fn is_active(self) -> bool {
        self.written_bytes > 0 && !self.full
    }
}

#[derive(Clone, Copy)]
struct Change {
    id: OperationId,
    operation: Operation,
    after: State,
}

#[derive(Clone, Default)]
struct Zone {
    state: State,
    durable: State,
    unflushed: Vec<Change>,
    /// Read-only or offline.
    broken: Option<ZoneCondition>,
}

#[derive(Clone)]
pub(super) struct Zones {
    zoning: Zoning,
    zones: Vec<Zone>,
}

impl Zones {
    pub fn new(zoning: Zoning, size_bytes: u64) -> Self {
        let mut zones =
            Self { zoning, zones: vec![Zone::default(); (size_bytes / zoning.zone_bytes) as usize] };
        zones.restart();
        zones
    }

    fn index(&self, offset: u64) -> usize {
        (offset / self.zoning.zone_bytes) as usize
    }

    pub fn active(&self) -> u32 {
        self.zones.iter().filter(|zone| zone.broken.is_none() && zone.state.is_active()).count() as u32
    }

    pub fn broken(&self, offset: u64) -> Option<ZoneCondition> {
        self.zones.get(self.index(offset))?.broken
    }

    pub fn break_zone(&mut self, zone: usize, condition: ZoneCondition) {
        self.zones[zone].broken = Some(condition);
    }

    pub fn report(&self) -> Vec<ZoneReport> {
        let report = |zone: &Zone| ZoneReport {
            capacity_bytes: self.zoning.capacity_bytes,
            condition: zone.broken.unwrap_or(match zone.state {
                State { full: true, .. } => ZoneCondition::Full,
                State { written_bytes: 0, .. } => ZoneCondition::Empty,
                State { written_bytes, .. } => ZoneCondition::Active { written_bytes },
            }),
        };
        self.zones.iter().map(report).collect()
    }

    /// Whether an append to the zone would exceed the limit on active zones.
    pub fn would_pass_limit(&self, zone_offset: u64) -> bool {
        self.zones[self.index(zone_offset)].state.written_bytes == 0
            && self.zoning.max_active_zones.is_some_and(|limit| self.active() >= limit)
    }

    /// Takes room at the write pointer and returns its offset, or names the rule that forbids it.
    pub fn append(&mut self, id: OperationId, zone_offset: u64, bytes: u64) -> Result<u64, &'static str> {
        let State { written_bytes, full } = self.zones[self.index(zone_offset)].state;
        let end_bytes = written_bytes + bytes;
        if full {
            return Err("the zone is full");
        }
        if end_bytes > self.zoning.capacity_bytes {
            return Err("it passes the zone's capacity");
        }
        if self.would_pass_limit(zone_offset) {
            return Err("it passes the limit on active zones");
        }
        let after = State { written_bytes: end_bytes, full: end_bytes == self.zoning.capacity_bytes };
        self.change(zone_offset, Change { id, operation: Operation::Append, after });
        Ok(zone_offset + written_bytes)
    }

    pub fn reset(&mut self, id: OperationId, zone_offset: u64) {
        self.change(zone_offset, Change { id, operation: Operation::Reset, after: State::default() });
    }

    pub fn finish(&mut self, id: OperationId, zone_offset: u64) {
        let after = State { full: true, ..self.zones[self.index(zone_offset)].state };
        self.change(zone_offset, Change { id, operation: Operation::Finish, after });
    }

    fn change(&mut self, zone_offset: u64, change: Change) {
        let index = self.index(zone_offset);
        self.zones[index].state = change.after;
        self.zones[index].unflushed.push(change);
    }

    pub fn flush(&mut self, completed: &Completed) {
        for zone in &mut self.zones {
            if let Some(last) = zone.unflushed.iter().rposition(|change| completed.contains(change.id)) {
                zone.durable = zone.unflushed[last].after;
                zone.unflushed.drain(..=last);
            }
        }
    }

    /// Shows the zones as a new process finds them.
    pub fn restart(&mut self) {
        if self.zoning.emulated {
            let state = State { written_bytes: self.zoning.capacity_bytes, full: true };
            for zone in &mut self.zones {
                *zone = Zone { state, durable: state, unflushed: Vec::new(), broken: zone.broken };
            }
        }
    }

    /// Rolls each zone back. Returns a function that says whether the data that an operation wrote at an
    /// offset may survive that rollback.
    pub fn lose_power(
        &mut self,
        sector_bytes: u64,
        rng: &mut Rng,
    ) -> impl Fn(u64, OperationId) -> Survival + use<> {
        let mut kept: Vec<usize> = Vec::new();
        let latest: Vec<State> = self.zones.iter().map(|zone| zone.state).collect();
        for zone in &mut self.zones {
            let changes = if rng.bool() { zone.unflushed.len() } else { rng.usize(..=zone.unflushed.len()) };
            let state_after =
                |changes: usize| changes.checked_sub(1).map_or(zone.durable, |i| zone.unflushed[i].after);
            let mut state = state_after(changes);
            if changes > 0 && zone.unflushed[changes - 1].operation == Operation::Append && rng.u8(..4) == 0 {
                let sectors =
                    state_after(changes - 1).written_bytes / sector_bytes..state.written_bytes / sector_bytes;
                state = State { written_bytes: rng.u64(sectors) * sector_bytes, full: false };
            }
            zone.state = state;
            kept.push(changes);
        }
        for index in 0..self.zones.len() {
            if self.zoning.max_active_zones.is_some_and(|limit| self.active() > limit)
                && !latest[index].is_active()
            {
                self.zones[index].state = latest[index];
                kept[index] = self.zones[index].unflushed.len();
            }
        }
        let before = self.clone();
        for zone in &mut self.zones {
            zone.durable = zone.state;
            zone.unflushed.clear();
        }
        move |offset, id| {
            let index = before.index(offset);
            let zone = &before.zones[index];
            // The operation is not in `unflushed`, because a later change of its zone was flushed. Its place
            // in the zone is durable, but its data may not be.
            let Some(position) = zone.unflushed.iter().position(|change| change.id == id) else {
                return Survival::Maybe;
            };
            if position >= kept[index] {
                Survival::Never
            } else if zone.unflushed[position].operation == Operation::Reset {
                Survival::Surely
            } else if offset % before.zoning.zone_bytes < zone.state.written_bytes
                || zone.unflushed[position..kept[index]]
                    .iter()
                    .any(|change| change.operation == Operation::Reset)
            {
                Survival::Maybe
            } else {
                Survival::Never
            }
        }
    }
}
