//! What has become of the two flashes so far.

use crate::device::{Drive, SharedDrive};

pub(super) struct Losses {
    /// The flash that has had faults since it was loaded, or is away.
    pub victim: Option<usize>,
    pub is_away: bool,
    /// Which flashes must stay sound.
    pub is_spared: [bool; 2],
    /// An image may then name a third cache, which only the state folder can tell to be the older.
    pub has_replaced: bool,
    /// A start was rightly refused, which ends the history.
    pub needs_operator: bool,
    pub cache_ids: [u64; 2],
    pub images: [Drive; 2],
}

impl Losses {
    pub fn new(flashes: &[SharedDrive; 2]) -> Self {
        let images = flashes.each_ref().map(|flash| flash.lock().clone());
        Self {
            victim: None,
            is_away: false,
            is_spared: [true; 2],
            has_replaced: false,
            needs_operator: false,
            cache_ids: [0; 2],
            images,
        }
    }

    pub fn fails(&self, flash: usize) -> bool {
        self.victim == Some(flash)
    }

    pub fn is_away(&self, flash: usize) -> bool {
        self.fails(flash) && self.is_away
    }
}
