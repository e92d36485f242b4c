//! The operations on zones that the journal writer uses.

use std::ops::Range;

use super::Zones;
use super::table::JournalNeeds;
use super::table::Vacated;
use crate::background::roster::Portion;
use crate::basics::address::ZoneId;
use crate::device::format::frame::ZoneRecord;
use crate::device::platform::{DeviceError, Platform};

impl<P: Platform> Zones<P> {
    pub fn take_records(&self, portion: Portion) -> Vec<(ZoneId, ZoneRecord)> {
        self.table.borrow_mut().take_records(portion)
    }

    pub fn records(&self, zones: Range<u32>) -> Vec<(ZoneId, ZoneRecord)> {
        self.table.borrow().records(zones)
    }

    pub fn set_journal_needs(&self, needs: JournalNeeds) {
        self.table.borrow_mut().set_journal_needs(needs);
    }

    /// Whether the zones that are free of dirty data outnumber `count` times the journal's reserve.
    pub fn has_journal_reserves(&self, count: usize) -> bool {
        let table = self.table.borrow();
        table.free_of_dirty_data() > count * table.journal_reserve()
    }

    /// Takes a zone that holds no records, if there is one.
    pub fn take_unused(&self) -> Option<Vacated> {
        self.table.borrow_mut().take_unused(&self.cache)
    }

    /// Resets a zone, and makes it the journal's.
    pub async fn open_for_journal(&self, zone: Vacated) -> Result<ZoneId, DeviceError> {
        self.wake_supplier();
        let zone = self.wipe(zone).await?;
        Ok(self.table.borrow_mut().give_to_journal(zone))
    }

    /// Notes that a zone of the journal could not be finished, and so counts against the active limit.
    pub fn note_unfinished(&self, zone: ZoneId) {
        self.table.borrow_mut().note_active(zone);
    }

    /// Takes back the zones of a journal that a newer checkpoint has replaced.
    pub fn discard_journal(&self, zones: Vec<ZoneId>) {
        zones.into_iter().for_each(|zone| self.table.borrow_mut().discard(zone));
        self.wake_supplier();
    }

    /// Retires a zone of a journal whose checkpoint failed.
    pub fn give_up_journal_zone(&self, zone: ZoneId) {
        self.table.borrow_mut().retire(&self.cache, zone, self.context.now_ns());
    }
}
