//! Refuses a file whose minimums and pins do not fit into their caches.

use std::rc::Rc;

use super::Supervisor;
use super::admission::{Candidate, Reached};
use super::outside::{Export, Site};
use crate::machine::Machine;
use crate::refusal::Refusal;
use crate::volumes::{Claimant, STALL};

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    /// It passes over a flash that is away or does not answer. Its engine keeps only the shares that fit.
    pub(super) async fn check_shares(self: &Rc<Self>, candidates: &[Candidate<M>]) -> Result<(), Refusal> {
        let control = &self.control;
        for sharing in candidates.chunk_by(|a, b| a.wanted.cache.name == b.wanted.cache.name) {
            let settings: Vec<_> = sharing.iter().map(|it| it.wanted.settings()).collect();
            let last = settings.iter().rposition(|it| it.controls.has_share());
            let Some((last, flash)) = last.zip(sharing[0].flash.grip()) else { continue };
            let (claim, end) = (flash.claim.clone(), control.machine.now() + STALL);
            let measured = control.start(async move |control| control.cache_size(&claim).await);
            let Some(Ok(size)) =
                control.unless(|| control.machine.now() >= end || control.is_stopping(), measured).await
            else {
                continue;
            };
            let claimants = sharing.iter().zip(&settings).map(|(candidate, settings)| {
                let name = &candidate.wanted.name;
                let size_bytes = match &*candidate.disk {
                    Reached::There(_, Some(facts)) => Some(facts.size_bytes),
                    _ => control.find(name).ok().map(|served| served.engine().size_bytes()),
                };
                Claimant { name, controls: &settings.controls, size_bytes }
            });
            let claimants: Vec<_> = claimants.collect();
            // The volumes are added one by one, so that a refusal points at the first that does not fit.
            for count in 1..=last + 1 {
                let checked = control.check_shares(&flash.claim, size, &claimants[..count], |name| {
                    self.tenant(name).is_none()
                });
                checked.map_err(|refusal| sharing[count - 1].wanted.blame("", refusal))?;
            }
        }
        Ok(())
    }
}
