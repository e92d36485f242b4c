//! Finds, opens and reads the devices of one volume of the file. It writes to none.

use std::rc::Rc;

use super::outside::{Export, Site};
use super::plan::Wanted;
use super::reach::{Earlier, Errand, Grip};
use super::{PROBE_PATIENCE, Supervisor};
use crate::leave::Leave;
use crate::machine::{Machine, Role};
use crate::planted::Bug;
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::no_answer;

/// What a look at a volume's devices has found. A device that is missing has the cause.
pub(super) struct Found<M: Machine> {
    /// `None` for a volume that is served.
    pub disk: Option<Result<Grip<M>, String>>,
    pub flash: Result<Grip<M>, String>,
    /// `None` for a volume without one.
    pub mirror: Option<Result<Grip<M>, String>>,
    pub earlier: Earlier<M>,
}

impl<M: Machine> Found<M> {
    pub fn mirror(&self) -> Option<&Grip<M>> {
        self.mirror.as_ref()?.as_ref().ok()
    }
}

fn missing<T>(reached: Result<T, Refusal>) -> Result<Result<T, String>, Refusal> {
    match reached {
        Err(Refusal { kind: RefusalKind::Missing, message }) => Ok(Err(message)),
        other => other.map(Ok),
    }
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    pub(super) async fn look(
        self: &Rc<Self>,
        errand: &Errand,
        wanted: &Rc<Wanted>,
    ) -> Result<Found<M>, Refusal> {
        let served = || self.control.find(&wanted.name).ok();
        // The volume may end meanwhile, so it is not held on to.
        let (mut disk, mut facts) = (None, served().filter(|it| it.has_lost_flash()).map(|it| it.facts()));
        if served().is_none() {
            let reached =
                self.grip(errand, Role::Disk, (&wanted.bdev_name(Role::Disk), &wanted.disk), true).await;
            match disk.insert(missing(reached).map_err(|refusal| wanted.blame_device(Role::Disk, refusal))?) {
                Err(cause) => {
                    return Ok(Found {
                        flash: Err(cause.clone()),
                        disk,
                        mirror: None,
                        earlier: Earlier::default(),
                    });
                }
                Ok(Grip { claim, .. }) if claim.user().is_none() => {
                    let order = wanted.order(&claim.bdev, "", wanted.home(), Leave::default());
                    facts = Some(
                        self.control.examine_disk(claim, &order).await.map_err(|it| wanted.blame("", it))?,
                    );
                }
                Ok(_) => {}
            }
        } else if Bug::ForgetEarlierFlash.is_planted() {
            facts = None;
        }
        let (flash, mirror) = match &wanted.mirror {
            Some(half) => (self.probe(errand, wanted).await, Some(self.probe(errand, half).await)),
            None => (
                missing(self.reach_flash(errand, wanted).await)
                    .map_err(|it| wanted.blame_device(Role::Flash, it))?,
                None,
            ),
        };
        let earlier = match &facts {
            Some(facts) => {
                self.find_earlier(
                    errand,
                    wanted,
                    facts,
                    (flash.as_ref().ok().map(|it| &it.claim), &wanted.cache.flash.address),
                )
                .await
            }
            None => Ok(Earlier::default()),
        };
        let earlier = earlier.map_err(|refusal| wanted.blame("", refusal))?;
        let has_a_flash = flash.is_ok() || earlier.found.is_some() || matches!(mirror, Some(Ok(_)));
        if let Some(facts) = facts.filter(|_| disk.is_some() && has_a_flash) {
            self.check_owner(wanted, &facts).await.map_err(|refusal| wanted.blame("", refusal))?;
        }
        Ok(Found { disk, flash, mirror, earlier })
    }

    async fn reach_flash(&self, errand: &Errand, wanted: &Wanted) -> Result<Grip<M>, Refusal> {
        let flash = match self.home_of(&wanted.cache) {
            Some(opened) => self.hold(errand, Role::Flash, opened).await?,
            None => self.grip(errand, Role::Flash, (&wanted.cache.name, &wanted.cache.flash), true).await?,
        };
        self.note_home(&wanted.cache, &flash.opened);
        // If it hangs, it should do so here. The step that needs these answers reports their failure.
        if flash.claim.loaded().is_none() && flash.claim.examine(None).await.is_ok() {
            let _ = flash.claim.glance().await;
        }
        Ok(flash)
    }

    /// The same for either flash of a mirrored volume, which can do without one that is refused or does not answer.
    async fn probe(self: &Rc<Self>, of_volume: &Errand, half: &Rc<Wanted>) -> Result<Grip<M>, String> {
        let (control, address, name) = (&self.control, &half.cache.flash.address, half.name.clone());
        let is_stalled = |errand: &Errand| errand.stalled(control, PROBE_PATIENCE).is_some();
        if self.probes.borrow().get(address).is_some_and(|errand| is_stalled(errand)) {
            return Err(no_answer());
        }
        let errand = Rc::<Errand>::default();
        self.probes.borrow_mut().insert(address.clone(), Rc::clone(&errand));
        let (this, half, of_task) = (Rc::clone(self), Rc::clone(half), Rc::clone(&errand));
        let reached = control.start(async move |_| {
            let reached = this.reach_flash(&of_task, &half).await;
            this.probes.borrow_mut().retain(|_, errand| !Rc::ptr_eq(errand, &of_task));
            reached
        });
        let reached = control.unless(|| is_stalled(&errand), reached).await;
        let flash = reached.ok_or_else(no_answer)?.map_err(|refusal| refusal.message)?;
        let is_in_use = control.find(&name).is_ok_and(|volume| volume.flashes().contains(&flash.claim));
        if is_stalled(&errand) && !is_in_use {
            return Err(no_answer());
        }
        of_volume.add(Role::Flash, &flash.opened.spec.address, &flash.claim.bdev);
        Ok(flash)
    }
}
