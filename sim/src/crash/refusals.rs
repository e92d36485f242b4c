//! The cases in which a load may be refused, and the remedy for each. docs/failures.md lists the same ones.
//!
//! | Refusal | Only after | Remedy |
//! |---|---|---|
//! | The flash fails | An error of the flash in this load | Load again |
//! | Dirty blocks are lost | Rot, or a zone that went offline; once | Salvage; no more blocks than were reported read as older data |
//! | The journal is damaged, or may go on elsewhere | A zone of the journal that went offline; any offline zone | Format, and give up the dirty data |
//! | The flash holds data that is not a cache | Rot, or a zone of the journal that went offline; once | Format |

use std::rc::Rc;

use zcache_engine::{BLOCK_BYTES, OpenError};

use super::error::Error;
use super::history::{History, failed};
use crate::device::Crash;

/// The most blocks that one header names.
const RECORD_BLOCKS: u64 = 63;

impl History {
    /// Arranges the remedy for a refused load. Fails if no injected fault explains the refusal.
    pub(super) fn answer_refusal(&mut self, refusal: OpenError) -> Result<(), Error> {
        let trouble = &self.world.trouble;
        match refusal {
            OpenError::DirtyLost { .. } if trouble.may_have_lost_a_header() && self.tally.salvages == 0 => {
                self.needs_salvage = true
            }
            OpenError::Damaged(cause) if trouble.has_offline_zone() && cause.contains("may go on") => {
                self.format_next()
            }
            OpenError::Damaged(_) | OpenError::Foreign { .. } if trouble.may_have_lost_the_journal() => {
                self.format_next();
            }
            // Rot makes a blank flash look as if it held someone else's data.
            OpenError::Foreign { .. } if trouble.may_have_lost_a_header() && self.tally.formats == 0 => {
                self.format_next()
            }
            OpenError::Device { .. } if trouble.flash_has_failed() => {}
            refusal => return Err(refusal.into()),
        }
        Ok(())
    }

    fn format_next(&mut self) {
        (self.rig.format, self.changed_flash) = (true, true);
        self.tally.formats += 1;
    }

    /// A life without faults, which salvages the cache and learns which blocks went back to older data.
    pub(super) fn salvage(&mut self) -> Result<(), Error> {
        let lost_blocks = self.rig.inspect()?.lost_dirty_blocks;
        log::debug!("a salvage gives up {lost_blocks} blocks");
        if lost_blocks > RECORD_BLOCKS && !self.world.trouble.has_offline_zone() {
            return Err(failed(format!("one rotten block cost {lost_blocks} dirty blocks")));
        }
        (self.rig.salvage, self.rig.crash_after_steps) = (true, u64::MAX);
        let mut target = self.rig.start()?;
        self.rig.salvage = false;
        let (world, mut older_blocks) = (Rc::clone(&self.world), 0);
        for (disk, known) in world.disks.iter().enumerate() {
            self.attach(&mut target, disk, true)?;
            older_blocks +=
                known.checked.salvage(|| self.read_in_pieces(&target, disk, BLOCK_BYTES as u64))?;
        }
        if older_blocks > lost_blocks {
            return Err(failed(format!(
                "a salvage of {lost_blocks} blocks took {older_blocks} back to older data"
            )));
        }
        target.stop()?;
        self.rig.crash(Crash::Kill);
        self.tally.salvages += 1;
        Ok(())
    }
}
