//! What an admission does about mirrors. A flash that has been served does not hold up a start while each of its
//! volumes has another.

use std::rc::Rc;

use zcache_engine::Lead;

use super::admission::{Candidate, Judged, Reached, Terms};
use super::memory::was_served;
use super::outside::{Export, Site};
use super::plan::Wanted;
use super::reach::{Errand, Grip};
use super::{PROBE_PATIENCE, Supervisor};
use crate::leave::{Grant, Leave, Subject};
use crate::machine::{Machine, Role};
use crate::refusal::Refusal;
use crate::volumes::{Order, Pair, dispute};

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    /// Whether the file can be applied without the flash of `half`.
    pub(super) async fn is_spare(&self, half: &Wanted, volumes: &[Rc<Wanted>], terms: Terms<'_>) -> bool {
        let address = half.cache.flash.address.clone();
        terms.is_start
            && volumes.iter().all(|it| it.cache.name != half.cache.name || it.mirror.is_some())
            && self.control.machine.records(move |records| was_served(records, &address)).await
    }

    /// Applies the rules for a load to a volume's mirror. Returns what the keys of that cache act on.
    pub(super) async fn foresee_mirror(
        &self,
        candidate: &Candidate<M>,
        terms: Terms<'_>,
    ) -> Result<Option<Vec<Subject>>, (Rc<Wanted>, Refusal)> {
        let Some((half, Reached::There(Grip { claim, .. }, _), _)) = candidate.halves().nth(1) else {
            return Ok(None);
        };
        let (control, flash) = (&self.control, claim.clone());
        let (order, is_thorough) =
            (half.order("", "", half.home(), terms.keys.leave(half, true)), !terms.is_start);
        let judged = control.start(async move |control| {
            let pair = Pair { order: &order, flash: Some(&flash), disk: None, is_moving: false, is_thorough };
            control.judge(&pair).await.map(|verdict| verdict.uses().cloned().collect())
        });
        let gives_up = || control.waited(&claim.bdev) >= PROBE_PATIENCE || control.is_stopping();
        let judged = control.unless(gives_up, judged).await.transpose();
        judged.map_err(|refusal| (Rc::clone(half), half.blame_device(Role::Flash, refusal)))
    }

    /// Corrects what was `judged` of a volume that is not served and of its own flash, by what its mirror has.
    pub(super) async fn judge_with_mirror(
        &self,
        errand: &Errand,
        wanted: &Wanted,
        (disk, flash, mirror): (&Reached<M>, &Reached<M>, &Grip<M>),
        leave: Leave,
        judged: Judged<M>,
    ) -> Judged<M> {
        let (control, Reached::There(disk, Some(facts))) = (&self.control, disk) else {
            return judged;
        };
        // With a record, the usual start needs no pass through the mirror's journal.
        if judged.is_ok() && control.view().await?.of_disk(facts)?.is_some() {
            return judged;
        }
        let order = order_to_read(errand, wanted, mirror, leave);
        let own = flash.grip().map(|it| &it.claim).filter(|_| judged.is_ok());
        match (control.lead(&order, (own, &mirror.claim), facts).await?, judged, order.on_mirror()) {
            (Lead::Disputed, Ok(Some((mut uses, earlier))), _) => {
                let subject = Subject::Outdated(mirror.claim.glance().await?.cache_id);
                order.leave.spend(subject, &mut uses, dispute(&mirror.claim))?;
                Ok(Some((uses, earlier)))
            }
            (Lead::Mirror, Err(refusal), Some(order)) if !refusal.kind.is_about_the_call() => {
                let (flash, disk) = (Some(&mirror.claim), Some((&disk.claim, facts)));
                let pair = Pair { order: &order, flash, disk, is_moving: false, is_thorough: false };
                let verdict = control.judge(&pair).await.map_err(|_| refusal)?;
                Ok(Some((verdict.uses().cloned().collect(), None)))
            }
            (_, judged, _) => judged,
        }
    }

    /// What the volume's `abandon_dirty` gives up on its mirror, while its own flash leads.
    pub(super) async fn abandoned_on_mirror(
        &self,
        errand: &Errand,
        wanted: &Wanted,
        (disk, flash, mirror): (&Reached<M>, &Reached<M>, &Grip<M>),
        leave: Leave,
    ) -> Option<Subject> {
        let (control, own) =
            (&self.control, &flash.grip().filter(|_| leave.abandon_dirty != Grant::Nothing)?.claim);
        let facts = match (control.find(&wanted.name), disk) {
            (Ok(volume), _) => volume.facts(),
            (_, Reached::There(_, facts)) => facts.clone()?,
            _ => return None,
        };
        let order = order_to_read(errand, wanted, mirror, leave);
        let rival = control.rival(&order, &mirror.claim, &facts).await.filter(|it| order.leave.covers(it))?;
        (control.lead(&order, (Some(own), &mirror.claim), &facts).await.ok()? == Lead::Home).then_some(rival)
    }
}

/// The order by which both flashes of a volume are read. It tells `errand` that the mirror will be.
fn order_to_read<M: Machine>(errand: &Errand, wanted: &Wanted, mirror: &Grip<M>, leave: Leave) -> Order {
    errand.add(Role::Flash, &mirror.opened.spec.address, &mirror.claim.bdev);
    let no_keys = Leave { is_standing: true, ..Leave::default() };
    let second = wanted.mirror.as_ref().map(|half| half.second(&mirror.claim.bdev, no_keys));
    Order { second, rank: Some(0), ..wanted.order("", "", wanted.home(), leave) }
}
