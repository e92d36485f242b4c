//! Which placement handle each zone is written through, on a drive with Flexible Data Placement.
//!
//! Handle 0 is the journal's, whose zones die in the order in which they were written. Where zones are as large as
//! reclaim units, an open zone has a handle to itself, which gets a new unit when the zone is sealed. So a unit holds
//! one zone, and the drive never has to copy. Smaller zones share the handle of their class.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;

use super::classes::Class;
use crate::basics::address::ZoneId;
use crate::device::geometry::Geometry;

pub(crate) const JOURNAL_HANDLE: u8 = 0;

pub(crate) struct Handles {
    count: u8,
    /// It is empty unless each zone fills a unit.
    of_zones: Box<[AtomicU8]>,
}

impl Handles {
    pub fn new(geometry: &Geometry) -> Self {
        let zones = if geometry.fills_units() { geometry.zones } else { 0 };
        Self {
            count: geometry.handles,
            of_zones: (0..zones).map(|_| AtomicU8::new(JOURNAL_HANDLE)).collect(),
        }
    }

    /// Gives a zone its handle, before it is offered.
    pub fn assign(&self, zone: ZoneId, handle: u8) {
        self.of_zones.get(zone.index()).inspect(|of_zone| of_zone.store(handle, SeqCst));
    }

    /// The handle of a zone that holds records of the class that `class` gives.
    #[inline]
    pub fn of(&self, zone: ZoneId, class: impl FnOnce() -> Option<Class>) -> u8 {
        if self.count == 0 {
            return JOURNAL_HANDLE;
        }
        let of_class = |class: Class| match class.temperature() {
            None if class == Class::Dirty => 1,
            None => 2,
            Some(temperature) => 3 + temperature,
        };
        match self.of_zones.get(zone.index()) {
            Some(handle) => handle.load(SeqCst),
            None => class().map_or(JOURNAL_HANDLE, of_class).min(self.count - 1),
        }
    }
}
