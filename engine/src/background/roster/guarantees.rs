//! The minimums and pins that eviction must honour.

use std::rc::Rc;
use std::sync::Arc;

use super::{Attached, Roster};
use crate::basics::options::Pins;
use crate::device::platform::Platform;

/// What eviction must leave one volume.
pub(in crate::background) struct Guarantee<P: Platform> {
    pub attached: Rc<Attached<P>>,
    pub least_blocks: u64,
    pub pins: Arc<Pins>,
}

impl<P: Platform> Roster<P> {
    /// Those of the attached volumes. The platform refuses shares that do not fit, but a volume may still come to a
    /// cache that is too small for it. It then gets no guarantee, since the cache could evict nothing otherwise.
    pub fn guarantees(&self) -> Vec<Guarantee<P>> {
        let (attached, mut room_blocks) = (self.attached.borrow(), self.cache.size().keepable_blocks());
        let keeping = attached.values().filter(|it| it.volume().share.keeps_blocks() && !it.is_leaving());
        let grant = |attached: &Rc<Attached<P>>| {
            let (least_blocks, pins) =
                (attached.volume().share.least_blocks(), attached.volume().share.pins());
            // A share of the capacity was rounded up to a block.
            room_blocks = (room_blocks + 1).checked_sub(least_blocks.max(pins.blocks()))?;
            Some(Guarantee { attached: Rc::clone(attached), least_blocks, pins })
        };
        keeping.filter_map(grant).collect()
    }
}
