//! Lends [placement handles](crate::tables::handles) to the active zones, where each zone fills a reclaim unit.

use super::ZoneTable;
use crate::basics::address::ZoneId;
use crate::tables::cache::Cache;

impl ZoneTable {
    fn users_of(&self, handle: u8) -> u32 {
        self.handle_users.get(&handle).copied().unwrap_or(0)
    }

    /// Gives the zone the handle that the fewest zones hold. Free ones take turns, since they may lead to different
    /// dies.
    pub(super) fn lend_handle(&mut self, cache: &Cache, zone: ZoneId) {
        let handles = if cache.geometry.fills_units() { cache.geometry.handles } else { 0 };
        let in_turn = (self.last_handle + 1..handles).chain(1..=self.last_handle);
        if let Some(handle) = in_turn.min_by_key(|&handle| self.users_of(handle)) {
            *self.handle_users.entry(handle).or_default() += 1;
            (self.last_handle, self.zone_mut(zone).handle) = (handle, Some(handle));
            cache.handles.assign(zone, handle);
        }
    }

    pub(super) fn return_handle(&mut self, zone: ZoneId) {
        if let Some(handle) = self.zone_mut(zone).handle.take() {
            self.handle_users.entry(handle).and_modify(|users| *users -= 1);
        }
    }

    /// The zone's handle, unless another zone holds it too.
    pub fn own_handle(&self, zone: ZoneId) -> Option<u8> {
        self[zone].handle.filter(|&handle| self.users_of(handle) == 1)
    }
}
