//! The task of one volume of the file. It observes, asks [`super::step`] what to do, and does that. Each volume has
//! its own, so one that waits for a clean or for a hung device holds up no other.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use uuid::Uuid;

use super::outside::{Export, Site};
use super::plan::{Outlet, Wanted};
use super::pool::Opened;
use super::reach::Errand;
use super::step::Rest;
use super::{LOOK, Supervisor};
use crate::fault::{Fault, FaultKind};
use crate::machine::{Machine, Role};
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::{Claim, no_answer};

/// The pause after a refusal doubles up to this, since each try may read a whole cache.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Configs are numbered as they are adopted.
pub(super) type Generation = u64;

pub(super) struct Tenant<M: Machine> {
    pub rank: u64,
    /// Its entry in the latest file that had one.
    pub wanted: RefCell<Rc<Wanted>>,
    pub is_wanted: Cell<bool>,
    /// The UUID of the volume that it was renamed from.
    pub inherited: Cell<Option<Uuid>>,
    /// The latest config for which hosts have got what they will get, and the latest that it has acted on in full.
    pub placed: Cell<Generation>,
    pub done: Cell<Generation>,
    /// Whether it is at work now.
    pub is_busy: Cell<bool>,
    /// Why it is not as the file wants it, other than that a device is missing.
    pub refusal: RefCell<Option<Refusal>>,
    pub faults: RefCell<Vec<Fault>>,
    /// The latest config whose options it has got.
    pub options_of: Cell<Generation>,
    errand: RefCell<Rc<Errand>>,
    /// The volume that it waits for, whose task may wait for devices of its own.
    pub predecessor: RefCell<Option<String>>,
    /// The entry whose devices it is looking at.
    pub looks_for: RefCell<Option<Rc<Wanted>>>,
    /// Where it is exported.
    pub outlets: RefCell<Vec<Outlet>>,
    /// The config under which it was last seen served.
    pub served_in: Cell<Option<Generation>>,
    /// The devices that it keeps open, also while it is detached.
    pub pins: RefCell<Vec<Rc<Opened>>>,
    /// The admission's claims, which it keeps until it has its own, so that no flash is read twice.
    pub claims: RefCell<Vec<Claim<M>>>,
}

impl<M: Machine> Tenant<M> {
    pub fn new(wanted: Rc<Wanted>, rank: u64) -> Self {
        Self {
            rank,
            wanted: RefCell::new(wanted),
            is_wanted: Cell::new(true),
            inherited: Cell::new(None),
            placed: Cell::new(0),
            done: Cell::new(0),
            is_busy: Cell::new(true),
            refusal: RefCell::default(),
            faults: RefCell::default(),
            options_of: Cell::new(0),
            errand: RefCell::default(),
            predecessor: RefCell::default(),
            looks_for: RefCell::default(),
            outlets: RefCell::default(),
            served_in: Cell::new(None),
            pins: RefCell::default(),
            claims: RefCell::default(),
        }
    }

    pub fn wanted(&self) -> Rc<Wanted> {
        Rc::clone(&self.wanted.borrow())
    }

    pub fn errand(&self) -> Rc<Errand> {
        Rc::clone(&self.errand.borrow())
    }

    /// Stops waiting for devices that the file no longer names.
    pub fn drop_outdated_look(&self) {
        let is_outdated = |old: &mut Rc<Wanted>| !self.is_wanted.get() || !old.has_devices_of(&self.wanted());
        if self.looks_for.borrow_mut().take_if(is_outdated).is_some() {
            self.errand.take();
        }
    }

    pub fn name(&self) -> String {
        self.wanted().name.clone()
    }

    pub fn fault(&self, kind: FaultKind, device: &str, cause: String) -> Fault {
        let wanted = self.wanted();
        Fault::new(kind, &wanted.cache.name, device.to_owned(), cause).of_volume(&wanted.name)
    }
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    pub(super) async fn tend_volume(self: Rc<Self>, tenant: Rc<Tenant<M>>) {
        let (control, name, mut backoff) = (&self.control, tenant.name(), LOOK);
        while !control.is_stopping() {
            let generation = self.generation.get();
            tenant.is_busy.set(true);
            let outcome = self.advance(&tenant, generation).await;
            let rest = self.conclude(&tenant, generation, outcome);
            if rest == Ok(Some(Rest::Gone)) && !tenant.is_wanted.get() {
                break;
            }
            let pause = match &rest {
                Ok(None | Some(Rest::Settled)) => Duration::from_secs(u32::MAX.into()),
                Ok(_) | Err(RefusalKind::Missing | RefusalKind::StateFolder) => LOOK,
                Err(kind) if kind.is_busy() => LOOK,
                Err(_) => backoff,
            };
            backoff = if rest.is_ok() { LOOK } else { LONGEST_PAUSE.min(2 * backoff) };
            // A volume that has lost its flash meanwhile must look for it at once.
            let state = || control.find(&name).ok().map(|it| (it.has_lost_flash(), it.lacks_mirror()));
            let before = if rest == Ok(Some(Rest::Settled)) { Some((false, false)) } else { state() };
            let has_lost_flash = matches!(before, Some((true, _)));
            if has_lost_flash {
                backoff = LOOK;
            }
            let pause = if has_lost_flash { LOOK } else { pause };
            let has_changed =
                || state() != before || self.generation.get() != generation || control.is_stopping();
            control.pause(pause, has_changed).await;
        }
        self.tenants.borrow_mut().retain(|other| !Rc::ptr_eq(other, &tenant));
        tenant.claims.take();
        self.publish();
    }

    /// Notes how far a volume has come, for the faults and for a reload that waits.
    fn conclude(
        &self,
        tenant: &Tenant<M>,
        generation: Generation,
        outcome: Result<(Option<Rest>, Vec<Fault>), Refusal>,
    ) -> Result<Option<Rest>, RefusalKind> {
        let (wanted, is_served) = (tenant.wanted(), self.control.find(&tenant.name()).is_ok());
        let faults = match &outcome {
            Ok((_, faults)) => faults.clone(),
            Err(Refusal { kind: RefusalKind::Stopping, .. }) => Vec::new(),
            Err(Refusal { kind, message }) => {
                let kind = match kind {
                    _ if kind.is_shortage() => FaultKind::OutOfResources,
                    _ if is_served => FaultKind::NotApplied,
                    _ => FaultKind::NotAttached,
                };
                let role = if is_served && tenant.is_wanted.get() { Role::Flash } else { Role::Disk };
                let fault = tenant.fault(kind, &wanted.spec(role).address, message.clone());
                vec![if is_served { fault } else { fault.down() }]
            }
        };
        if !is_served && !matches!(outcome, Ok((None, _))) {
            // The right device may take the place of one that was refused.
            tenant.pins.borrow_mut().retain(|opened| !opened.spec.is_lasting);
        }
        let had_faults = !tenant.faults.replace(faults).is_empty();
        if had_faults && matches!(outcome, Ok((Some(Rest::Settled), _))) {
            log::info!("volume '{}' is served from its own devices", wanted.name);
        }
        tenant.refusal.replace(outcome.as_ref().err().cloned());
        tenant.claims.take();
        tenant.errand.take();
        tenant.is_busy.set(false);
        tenant.placed.set(generation);
        tenant.done.set(generation);
        self.publish();
        self.control.ring();
        outcome.map(|(rest, _)| rest).map_err(|refusal| refusal.kind)
    }

    /// The fault of a device that has kept a volume's task waiting for `limit`.
    pub(super) fn stall_of(&self, tenant: &Tenant<M>, limit: Duration) -> Option<Fault> {
        let stalled = |tenant: &Tenant<M>| tenant.errand().stalled(&self.control, limit);
        let predecessor = || self.tenant(tenant.predecessor.borrow().as_ref()?);
        let (role, address) = stalled(tenant).or_else(|| stalled(&*predecessor()?))?;
        let kind = if role == Role::Disk { FaultKind::DiskStalled } else { FaultKind::FlashStalled };
        let fault = tenant.fault(kind, &address, no_answer());
        Some(if self.control.find(&tenant.name()).is_ok() { fault } else { fault.down() })
    }
}
