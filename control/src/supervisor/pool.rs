//! The devices that are open for the config. Each is found by where its address leads now, never by the address.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::outside::{Presence, Site};
use super::plan::Spec;
use crate::machine::{Machine, Role};
use crate::planted::Bug;
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::Control;

/// A device stays open while someone has this, or the control plane holds its bdev.
pub(super) struct Opened {
    pub bdev: String,
    pub spec: Spec,
    /// Where its address led.
    pub node: String,
    closing_since: Cell<Option<std::time::Duration>>,
}

pub(super) struct Pool<M: Machine, S> {
    control: Rc<Control<M>>,
    pub site: S,
    opened: RefCell<Vec<Rc<Opened>>>,
    /// The nodes that are being opened.
    opening: RefCell<Vec<String>>,
}

impl<M: Machine, S: Site> Pool<M, S> {
    pub fn new(control: &Rc<Control<M>>, site: S) -> Rc<Self> {
        Rc::new(Self {
            control: Rc::clone(control),
            site,
            opened: RefCell::default(),
            opening: RefCell::default(),
        })
    }

    /// Whether its bdev is still there.
    pub fn is_alive(&self, opened: &Opened) -> bool {
        opened.closing_since.get().is_none() && self.control.machine.resolve(&opened.bdev).is_some()
    }

    pub fn with_bdev(&self, bdev: &str) -> Option<Rc<Opened>> {
        self.opened.borrow().iter().find(|it| it.bdev == bdev && self.is_alive(it)).cloned()
    }

    /// Opens a device unless it is open. One that is absent is refused as `Missing` if it `is_known`, and otherwise
    /// for the reason that the site gives. The future must not be dropped.
    pub async fn open(
        self: &Rc<Self>,
        role: Role,
        name: &str,
        spec: &Spec,
        is_known: bool,
    ) -> Result<Rc<Opened>, Refusal> {
        if Bug::FindByPath.is_planted()
            && let Some(opened) = self.opened.borrow().iter().find(|it| it.spec == *spec && self.is_alive(it))
        {
            return Ok(Rc::clone(opened));
        }
        let node = match self.site.find(name, spec).await? {
            Presence::At(node) => node,
            Presence::Absent { cause, .. } if is_known => return Err(RefusalKind::Missing.because(cause)),
            Presence::Absent { .. } => spec.address.clone(),
        };
        let at_node = || self.opened.borrow().iter().find(|it| it.node == node).cloned();
        let is_free = || {
            self.sweep_if(|it| !self.is_alive(it) || it.node == node && it.spec.variant != spec.variant);
            !self.opening.borrow().contains(&node)
                && at_node().is_none_or(|it| self.is_alive(&it) && !self.control.is_freeing(&it.bdev))
        };
        self.control.until(|| is_free() || self.control.is_stopping()).await;
        self.control.check_running()?;
        match at_node() {
            Some(opened) if opened.spec.variant == spec.variant => return Ok(opened),
            Some(_) => {
                let cause = "it is in use with other settings; changing those needs a restart";
                return Err(RefusalKind::Unsuitable.because(cause));
            }
            None => self.opening.borrow_mut().push(node.clone()),
        }
        let opened = self.site.open(role, name, spec).await;
        self.opening.borrow_mut().retain(|other| *other != node);
        self.control.ring();
        let (bdev, node) = opened.map_err(|refusal| match refusal.kind {
            RefusalKind::Missing | RefusalKind::Busy if !is_known => RefusalKind::Unsuitable.because(refusal),
            _ => refusal,
        })?;
        let opened = Rc::new(Opened { bdev, spec: spec.clone(), node, closing_since: Cell::new(None) });
        self.opened.borrow_mut().push(Rc::clone(&opened));
        Ok(opened)
    }

    fn is_unused(&self, opened: &Rc<Opened>) -> bool {
        Rc::strong_count(opened) == 1 && !self.control.holds(&opened.bdev)
    }

    /// Starts to close the devices that nothing uses, and those that are gone.
    pub fn sweep(self: &Rc<Self>) {
        self.sweep_if(|_| true);
    }

    fn sweep_if(self: &Rc<Self>, is_meant: impl Fn(&Opened) -> bool) {
        for opened in
            self.opened.borrow().iter().filter(|it| it.closing_since.get().is_none() && is_meant(it))
        {
            if self.is_unused(opened) || !self.is_alive(opened) {
                opened.closing_since.set(Some(self.control.machine.now()));
                let (pool, opened) = (Rc::clone(self), Rc::clone(opened));
                self.control.spawn(async move |control| {
                    pool.site.close(&opened.bdev).await;
                    pool.opened.borrow_mut().retain(|other| !Rc::ptr_eq(other, &opened));
                    control.ring();
                });
            }
        }
    }

    /// Waits until the devices that nothing uses are closed, unless they hang.
    pub async fn settle(self: &Rc<Self>) {
        use crate::volumes::STALL;
        let (control, patience) = (&self.control, super::PROBE_PATIENCE);
        let is_going = |it: &Rc<Opened>| match it.closing_since.get() {
            Some(since) => control.machine.now() < since + patience,
            None => control.is_freeing(&it.bdev) && control.waited(&it.bdev) < STALL,
        };
        let is_settled = || {
            self.sweep();
            !self.opened.borrow().iter().any(is_going)
        };
        control.until(|| control.is_stopping() || is_settled()).await;
    }
}
