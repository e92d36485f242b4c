//! The supervisor's [`Site`] and [`Export`].

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use serde_json::Value;
use zcache_control::fault::Fault;
use zcache_control::{Control, Export, Outlet, Presence, Refusal, RefusalKind, Role, Site, Spec, Storage};

use crate::devices::{Bdev, Kernel};
use crate::hosts::Front;
use crate::machine::Computer;
use crate::world::{Node, Unit};

/// The path that stands for a flash in memory.
pub const MEMORY: &str = "memory";
const CALL_NS: u64 = 50_000;

pub fn spec(path: &str) -> Spec {
    Spec { address: path.to_owned(), variant: String::new(), keys: path.into(), is_lasting: path != MEMORY }
}

pub struct Paths {
    pub kernel: Rc<Kernel>,
    pub opened: Cell<u64>,
}

impl Paths {
    async fn look(&self, path: &str) -> Result<(Rc<Unit>, String), Refusal> {
        let node = || self.kernel.world.paths.borrow().get(path).cloned().filter(|it| !it.unit.is_away.get());
        self.kernel.platform.executor.sleep(CALL_NS).await;
        self.kernel
            .until(|| node().is_none_or(|it| !it.unit.hangs.get() || !it.unit.hangs_at_open.get()))
            .await;
        let Node { unit, is_second } =
            node().ok_or_else(|| RefusalKind::Missing.because("it does not exist"))?;
        let node = format!("{} {} {is_second}", unit.name(), unit.life.get());
        Ok((unit, node))
    }
}

impl Site for Paths {
    async fn find(&self, name: &str, spec: &Spec) -> Result<Presence, Refusal> {
        if !spec.is_lasting {
            return Ok(Presence::At(name.to_owned()));
        }
        let absent = |refusal: Refusal| Presence::Absent { cause: refusal.message, can_make: false };
        Ok(self.look(&spec.address).await.map_or_else(absent, |(_, node)| Presence::At(node)))
    }

    async fn open(&self, _: Role, name: &str, spec: &Spec) -> Result<(String, String), Refusal> {
        let number = self.opened.replace(self.opened.get() + 1);
        let (unit, node) = match spec.is_lasting {
            true => self.look(&spec.address).await?,
            false => (Unit::flash(&format!("memory{number}"), number, Storage::Memory), name.to_owned()),
        };
        let mut bdevs = self.kernel.bdevs.borrow_mut();
        let name = if bdevs.contains_key(name) { format!("{name}_{number}") } else { name.to_owned() };
        let (life, is_claimed, waiting_ns) = (unit.life.get(), Cell::new(false), Cell::new(None));
        bdevs.insert(
            name.clone(),
            Rc::new(Bdev {
                name: name.clone(),
                unit,
                life,
                is_claimed,
                starts: Cell::default(),
                waiting_ns,
                is_given_up: Cell::new(false),
            }),
        );
        Ok((name, node))
    }

    async fn close(&self, bdev: &str) {
        if self.kernel.bdevs.borrow().get(bdev).is_none_or(|it| it.is_claimed.get() && !it.is_gone()) {
            self.kernel.fail(format!("'{bdev}' is closed twice, or while it is claimed"));
        }
        self.kernel.platform.executor.sleep(CALL_NS).await;
        if self.kernel.bdevs.borrow_mut().remove(bdev).is_some_and(|it| it.is_claimed.get() && !it.is_gone())
        {
            self.kernel.fail(format!("'{bdev}' was claimed while it was being closed"));
        }
    }

    async fn make(&self, _: &Spec) -> Result<(), Refusal> {
        unreachable!("no path can be made")
    }

    async fn unmake(&self, _: &Spec) {
        unreachable!("no path can be made")
    }

    fn spec_of(&self, keys: &Value) -> Option<Spec> {
        keys.as_str().map(spec)
    }

    fn stand_in(&self) -> Spec {
        spec(MEMORY)
    }

    async fn shortages(&self) -> Vec<Fault> {
        Vec::new()
    }
}

/// One subsystem.
pub struct Namespaces {
    pub control: Rc<Control<Computer>>,
    pub by_number: RefCell<BTreeMap<u32, Weak<Front>>>,
}

impl Namespaces {
    pub fn at(&self, number: u32) -> Option<Rc<Front>> {
        self.by_number.borrow().get(&number)?.upgrade().filter(|front| front.is_published.get())
    }
}

impl Export for Namespaces {
    type Plan = ();

    async fn check(&self, _: &(), _: bool) -> Result<Vec<String>, Refusal> {
        Ok(Vec::new())
    }

    async fn discard(&self) {}

    async fn adopt(&self, (): ()) -> Result<(), Refusal> {
        self.control.machine.kernel.platform.executor.sleep(CALL_NS).await;
        Ok(())
    }

    async fn add(&self, volume: &str, outlet: &Outlet) -> Result<(), Refusal> {
        self.control.machine.kernel.platform.executor.sleep(CALL_NS).await;
        let Outlet::Namespace { number, .. } = *outlet else {
            unreachable!("the files have only namespaces")
        };
        let front = self.control.machine.fronts.borrow().get(volume).cloned();
        match (front, self.at(number)) {
            (None, _) => Err(RefusalKind::Unsuitable.because("there is no such bdev")),
            (_, Some(other)) if other.name != volume => {
                Err(RefusalKind::Unsuitable.because("its number is taken"))
            }
            (Some(front), _) => {
                self.by_number.borrow_mut().insert(number, Rc::downgrade(&front));
                Ok(())
            }
        }
    }

    async fn remove(&self, volume: &str, outlet: &Outlet) -> Result<(), Refusal> {
        let kernel = &self.control.machine.kernel;
        let Outlet::Namespace { number, .. } = *outlet else {
            unreachable!("the files have only namespaces")
        };
        if let Some(front) = self.at(number).filter(|front| front.name == volume) {
            if front.is_running.get() {
                kernel.fail(format!("'{volume}' leaves its subsystem under a request"));
            }
            self.by_number.borrow_mut().remove(&number);
        }
        kernel.platform.executor.sleep(CALL_NS).await;
        Ok(())
    }

    async fn hold(&self, _: &str) -> impl Sized {}

    async fn open(&self) -> Vec<Fault> {
        Vec::new()
    }

    fn faults(&self) -> Vec<Fault> {
        Vec::new()
    }
}
