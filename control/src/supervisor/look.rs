//! Finds, opens and reads the devices of one volume of the file. It writes to none.

use super::Supervisor;
use super::outside::{Export, Site};
use super::plan::Wanted;
use super::reach::{Earlier, Errand, Grip};
use crate::leave::Leave;
use crate::machine::{Machine, Role};
use crate::planted::Bug;
use crate::refusal::{Refusal, RefusalKind};

/// What a look at a volume's devices has found. A device that is missing has the cause.
pub(super) struct Found<M: Machine> {
    /// `None` for a volume that is served.
    pub disk: Option<Result<Grip<M>, String>>,
    pub flash: Result<Grip<M>, String>,
    pub earlier: Earlier<M>,
}

fn missing<T>(reached: Result<T, Refusal>) -> Result<Result<T, String>, Refusal> {
    match reached {
        Err(Refusal { kind: RefusalKind::Missing, message }) => Ok(Err(message)),
        other => other.map(Ok),
    }
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    pub(super) async fn look(&self, errand: &Errand, wanted: &Wanted) -> Result<Found<M>, Refusal> {
        let served = || self.control.find(&wanted.name).ok();
        let reach = async |role| {
            let reached = match self.home_of(&wanted.cache).filter(|_| role == Role::Flash) {
                Some(opened) => self.hold(errand, role, opened).await,
                None => self.grip(errand, role, (&wanted.bdev_name(role), wanted.spec(role)), true).await,
            };
            missing(reached).map_err(|refusal| wanted.blame_device(role, refusal))
        };
        // The volume may end meanwhile, so it is not held on to.
        let (mut disk, mut facts) = (None, served().filter(|it| it.has_lost_flash()).map(|it| it.facts()));
        if served().is_none() {
            match disk.insert(reach(Role::Disk).await?) {
                Err(cause) => {
                    return Ok(Found { flash: Err(cause.clone()), disk, earlier: Earlier::default() });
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
        let flash = reach(Role::Flash).await?;
        if let Ok(flash) = &flash {
            self.note_home(&wanted.cache, &flash.opened);
            // If it hangs, it should do so here. The step that needs these answers reports their failure.
            if flash.claim.loaded().is_none() && flash.claim.examine(None).await.is_ok() {
                let _ = flash.claim.glance().await;
            }
        }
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
        if let Some(facts) = facts.filter(|_| disk.is_some() && (flash.is_ok() || earlier.found.is_some())) {
            self.check_owner(wanted, &facts).await.map_err(|refusal| wanted.blame("", refusal))?;
        }
        Ok(Found { disk, flash, earlier })
    }
}
