//! Keeps the estimate of the hit ratio at other sizes up to date.

use std::cell::RefCell;
use std::rc::Rc;

use super::context::Context;
use super::roster::Roster;
use crate::basics::stats::SizingPoint;
use crate::device::platform::Platform;
use crate::policy::sizing::Curve;

pub(super) struct Sizing<P: Platform> {
    context: Rc<Context<P>>,
    roster: Rc<Roster<P>>,
    curve: RefCell<Curve>,
}

impl<P: Platform> Sizing<P> {
    pub fn new(context: Rc<Context<P>>, roster: Rc<Roster<P>>) -> Rc<Self> {
        let curve = RefCell::new(Curve::new(context.cache.geometry.capacity_blocks()));
        Rc::new(Self { context, roster, curve })
    }

    pub fn absorb_samples(&self) {
        self.curve.borrow_mut().absorb(&self.context.cache.samples);
    }

    /// Takes in all that hosts have read so far.
    pub fn catch_up(&self) {
        self.absorb_samples();
        self.roster.for_each(|attached| {
            let volume = attached.volume();
            let hits = volume.sum_of_channels(|counters| &counters.read_hit_blocks);
            let reads = volume.sum_of_channels(|counters| &counters.read_blocks);
            let [reads_before, hits_before] = attached.sized_reads.replace([reads, hits]);
            self.curve.borrow_mut().note_real(
                reads - reads_before,
                hits - hits_before,
                self.context.now_ns(),
            );
        });
    }

    pub fn points(&self) -> Vec<SizingPoint> {
        self.catch_up();
        self.curve.borrow().points(self.context.cache.geometry.raw_bytes())
    }
}
