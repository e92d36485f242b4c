//! Gets hold of a volume's devices, and knows which of them keeps it waiting.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use super::Supervisor;
use super::outside::{Export, Site};
use super::plan::{Spec, Wanted};
use super::pool::Opened;
use crate::identity::DiskFacts;
use crate::machine::{Machine, Role};
use crate::records::{FormerHomes, Home};
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::{Claim, Control};

/// A device that is open and claimed.
pub(super) struct Grip<M: Machine> {
    pub claim: Claim<M>,
    pub opened: Rc<Opened>,
}

impl<M: Machine> Clone for Grip<M> {
    fn clone(&self) -> Self {
        Self { claim: self.claim.clone(), opened: Rc::clone(&self.opened) }
    }
}

/// The devices that one task has turned to.
#[derive(Default)]
pub(super) struct Errand {
    /// Each with its role, its address and its bdev.
    reached: RefCell<Vec<(Role, String, String)>>,
    /// The one that is being opened, and since when.
    opening: RefCell<Option<(Role, String)>>,
    since: Cell<Duration>,
}

impl Errand {
    pub fn add(&self, role: Role, address: &str, bdev: &str) {
        self.reached.borrow_mut().push((role, address.to_owned(), bdev.to_owned()));
    }

    /// The role and the address of a device that has kept the task waiting for `limit`.
    pub fn stalled<M: Machine>(&self, control: &Control<M>, limit: Duration) -> Option<(Role, String)> {
        let opening =
            self.opening.borrow().clone().filter(|_| control.machine.now() >= self.since.get() + limit);
        let reached = self.reached.borrow();
        let slow = || reached.iter().find(|(.., bdev)| control.waited(bdev) >= limit);
        opening.or_else(|| slow().map(|(role, address, _)| (*role, address.clone())))
    }
}

/// The flash that may hold a volume's dirty data, if the file names another.
pub(super) struct Earlier<M: Machine> {
    pub found: Option<(Grip<M>, Home)>,
    /// Why it was not found. An operator who does not know that may give up data that is still within reach.
    pub remarks: Vec<String>,
}

impl<M: Machine> Default for Earlier<M> {
    fn default() -> Self {
        Self { found: None, remarks: Vec::new() }
    }
}

impl<M: Machine> Earlier<M> {
    pub fn explain(&self, refusal: Refusal) -> Refusal {
        self.remarks.iter().fold(refusal, Refusal::and)
    }
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    pub(super) async fn grip(
        &self,
        errand: &Errand,
        role: Role,
        (name, spec): (&str, &Spec),
        is_known: bool,
    ) -> Result<Grip<M>, Refusal> {
        errand.opening.replace(Some((role, spec.address.clone())));
        errand.since.set(self.control.machine.now());
        let opened = self.pool.open(role, name, spec, is_known).await;
        errand.opening.take();
        self.hold(errand, role, opened?).await
    }

    pub(super) async fn hold(
        &self,
        errand: &Errand,
        role: Role,
        opened: Rc<Opened>,
    ) -> Result<Grip<M>, Refusal> {
        errand.add(role, &opened.spec.address, &opened.bdev);
        Ok(Grip { claim: self.control.claim(role, &opened.bdev).await?, opened })
    }

    /// Follows the disk's record to the flash that may hold its dirty data, unless that is `flash`. It does not look
    /// at the address that `was_tried`.
    pub(super) async fn find_earlier(
        &self,
        errand: &Errand,
        wanted: &Wanted,
        disk: &DiskFacts,
        (flash, was_tried): (Option<&Claim<M>>, &str),
    ) -> Result<Earlier<M>, Refusal> {
        let (view, mut earlier) = (self.control.view().await?, Earlier::default());
        let Some(record) = view.of_disk(disk)?.map(|it| it.record).filter(|it| it.may_be_dirty) else {
            return Ok(earlier);
        };
        let is_holder = async |flash: &Claim<M>| {
            flash.glance().await.map(|glance| record.holder_for(Some(glance)) == glance.cache_id)
        };
        if let Some(flash) = flash
            && is_holder(flash).await == Ok(true)
        {
            return Ok(earlier);
        }
        let file = FormerHomes::file(&wanted.name, &wanted.disk.address);
        let former =
            self.control.machine.records(move |records| records.files.load::<FormerHomes>(&file)).await?;
        // Two flashes may have swapped names, so one that is open under another comes first.
        let open = self.control.flash_known_as(&record.flash).and_then(|bdev| self.pool.with_bdev(&bdev));
        let renamed = open
            .map(|it| Home { flash: it.spec.keys.clone(), ..record.home.clone().unwrap_or(wanted.home()) });
        let mut tried = vec![was_tried.to_owned()];
        for home in renamed.into_iter().chain(record.home.clone()).chain(former.unwrap_or_default().flashes) {
            let spec = self.pool.site.spec_of(&home.flash);
            let Some(spec) = spec.filter(|it| it.is_lasting && !tried.contains(&it.address)) else {
                continue;
            };
            tried.push(spec.address.clone());
            let reach = async {
                let grip = self.grip(errand, Role::Flash, (&wanted.cache.name, &spec), true).await?;
                let is_it = is_holder(&grip.claim).await?;
                is_it
                    .then_some(grip)
                    .ok_or_else(|| RefusalKind::Outdated.because("it holds another cache by now"))
            };
            match reach.await {
                Ok(grip) => return Ok(Earlier { found: Some((grip, home)), ..earlier }),
                Err(refusal) => {
                    earlier
                        .remarks
                        .push(format!("its earlier flash {} was tried too: {refusal}", spec.address));
                }
            }
        }
        Ok(earlier)
    }

    /// Refuses a disk that is on record for another volume of the file. Its cache would take that for a rename.
    pub(super) async fn check_owner(&self, wanted: &Wanted, disk: &DiskFacts) -> Result<(), Refusal> {
        let (view, leave) = (self.control.view().await?, self.keys.borrow().leave(wanted, false));
        let record = view.of_disk(disk)?.map(|it| it.record).filter(|it| !it.is_detached);
        match record.map(|it| it.volume_name()).filter(|&owner| owner != wanted.name) {
            Some(owner) if self.tenant(owner).is_some_and(|it| it.is_wanted.get()) && !leave.covers(&disk.subject()) => {
                Err(RefusalKind::WrongDisk.because(format_args!(
                    "its disk is that of volume '{owner}'; have two devices swapped names? If not, set accept_disk to true"
                )))
            }
            _ => Ok(()),
        }
    }

    /// The address of a flash that may hold dirty data of a volume whose disk is away, unless it `is_named`.
    pub(super) async fn stranded_on(
        &self,
        wanted: &Wanted,
        is_named: impl Fn(&str) -> bool,
    ) -> Option<String> {
        let view = self.control.view().await.ok()?;
        let records =
            view.all().map(|it| it.record).filter(|it| it.may_be_dirty && it.volume_name() == wanted.name);
        let homes = records.filter_map(|it| it.home.as_ref()).filter(|it| it.disk == wanted.disk.address);
        let mut flashes =
            homes.filter_map(|home| self.pool.site.spec_of(&home.flash)).map(|spec| spec.address);
        flashes.find(|address| !is_named(address))
    }
}
