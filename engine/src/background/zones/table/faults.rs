//! Zones whose finish or reset has failed.

use std::sync::atomic::Ordering::Relaxed;

use super::{Phase, Vacated, ZoneTable};
use crate::basics::address::ZoneId;
use crate::device::format::frame::Content;
use crate::tables::cache::Cache;

const FIRST_RETRY_NS: u64 = 2_000_000_000;
const MOST_DOUBLINGS: u8 = 10;

/// A step that failed, and is due to be tried again.
pub(in crate::background::zones) enum Retry {
    Reset(Vacated),
    Finish(ZoneId),
}

impl ZoneTable {
    pub fn note_finished(&mut self, zone: ZoneId) {
        self.note_inactive(zone);
        self.zone_mut(zone).failures = 0;
    }

    /// Notes a failed finish or reset, and when to try again: a device may recover.
    pub fn note_failure(&mut self, zone: ZoneId, now_ns: u64) {
        let failures = self[zone].failures;
        self.zone_mut(zone).failures = failures.saturating_add(1);
        self.retries.insert((now_ns + (FIRST_RETRY_NS << failures.min(MOST_DOUBLINGS)), zone));
        // After three failures, assume that the zone is read-only or offline. Such zones do not count against
        // the device's active limit.
        if failures >= 2 {
            self.note_inactive(zone);
        }
    }

    /// Takes a zone that holds nothing out of use.
    pub fn retire(&mut self, cache: &Cache, zone: ZoneId, now_ns: u64) {
        self.set_content(zone, Content::Nothing);
        self.advance(zone, Phase::Retired);
        self.zone_mut(zone).is_empty = false;
        self.note_failure(zone, now_ns);
        self.count_retired(cache, 1);
    }

    pub(super) fn count_retired(&mut self, cache: &Cache, change: i32) {
        self.retired = self.retired.saturating_add_signed(change);
        cache.retired_zones.store(self.retired.into(), Relaxed);
    }

    pub fn has_retries(&self) -> bool {
        !self.retries.is_empty()
    }

    /// Takes the next retry that is due, and moves its zone into the phase for it. Skips zones that no longer
    /// need their retry.
    pub fn take_retry(&mut self, cache: &Cache, now_ns: u64) -> Option<Retry> {
        loop {
            self.retries.first().filter(|(at_ns, _)| *at_ns <= now_ns)?;
            let (_, zone) = self.retries.pop_first()?;
            match self[zone].phase {
                Phase::Retired => {
                    self.count_retired(cache, -1);
                    return Some(Retry::Reset(self.vacate_unused(zone)));
                }
                Phase::Sealed if self[zone].failures > 0 => {
                    self.advance(zone, Phase::Finishing);
                    return Some(Retry::Finish(zone));
                }
                _ => {}
            }
        }
    }

    pub fn end_retried_finish(&mut self, zone: ZoneId) {
        self.advance(zone, Phase::Sealed);
    }
}
