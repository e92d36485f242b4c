//! One run of the target. Each method steps the executor, so any of them can end in the planned kill.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use zcache_control::{Control, Records, Refusal, Reloaded, Supervisor};
use zcache_sim::device::{Executor, Halt, Job, Schedule, SimPlatform};

use crate::devices::Kernel;
use crate::file::File;
use crate::hosts::Front;
use crate::machine::{Caches, Computer};
use crate::outside::{Namespaces, Paths};
use crate::world::World;

/// How long the target waits for SPDK's shutdown, before it ends without it.
const GRACE: Duration = Duration::from_secs(10);

pub struct Process {
    pub executor: Rc<Executor>,
    pub control: Rc<Control<Computer>>,
    pub supervisor: Rc<Supervisor<Computer, Paths, Namespaces>>,
    _end: KillOnDrop,
}

struct KillOnDrop(Rc<Control<Computer>>);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let Computer { kernel, fronts, caches, .. } = &self.0.machine;
        kernel.platform.executor.kill();
        self.0.dissolve();
        drop((fronts.take(), caches.0.take()));
        // Dropping a claim spawns a task.
        while kernel.platform.executor.live_tasks() > 0 {
            kernel.platform.executor.kill();
        }
    }
}

impl Process {
    pub fn new(world: &Rc<World>, rng: &mut Rng) -> Self {
        let schedule = if rng.u8(..4) == 0 { Schedule::Orderly } else { Schedule::Hostile };
        let executor = Executor::new(rng.u64(..), schedule, Arc::default());
        let kernel = Rc::new(Kernel {
            world: Rc::clone(world),
            platform: SimPlatform { executor: Rc::clone(&executor), core: 0, notes: Default::default() },
            records: RefCell::new(Records::new(Box::new(world.folder.clone()), rng.u64(..).to_string())),
            bell: Default::default(),
            bdevs: RefCell::default(),
        });
        let caches = Rc::<Caches>::default();
        executor.add_ticker(0, caches.clone());
        let control = Control::new(Computer {
            kernel: Rc::clone(&kernel),
            caches,
            fronts: RefCell::default(),
            rng: RefCell::new(rng.fork()),
            outages: RefCell::default(),
            haste: if rng.u8(..64) == 0 { 1 } else { 16 },
        });
        let export = Namespaces { control: Rc::clone(&control), by_number: RefCell::default() };
        let supervisor = Supervisor::new(&control, Paths { kernel, opened: Cell::new(0) }, export);
        Self { _end: KillOnDrop(Rc::clone(&control)), executor, control, supervisor }
    }

    pub fn machine(&self) -> &Computer {
        &self.control.machine
    }

    pub fn fronts(&self) -> Vec<Rc<Front>> {
        self.machine().fronts.borrow().values().cloned().collect()
    }

    pub fn run<T: 'static>(&self, what: &str, work: impl Future<Output = T> + 'static) -> Result<T, Halt> {
        self.executor.join(what, &self.executor.spawn(0, work))
    }

    /// Lets time pass on the control plane's clock, until `is_over`. Returns whether that came.
    pub fn wait(&self, duration: Duration, is_over: impl Fn() -> bool) -> Result<bool, Halt> {
        let (executor, duration_ns) =
            (Rc::clone(&self.executor), (duration / self.machine().haste).as_nanos());
        let alarm = self.executor.spawn(0, async move { executor.sleep(duration_ns as u64).await });
        self.executor.run_until("a pause", || alarm.is_done() || is_over()).map(|()| is_over())
    }

    pub fn start(&self, file: &File) -> Result<Result<(), Refusal>, Halt> {
        let (supervisor, plan) = (Rc::clone(&self.supervisor), file.plan());
        self.run("the start", async move { supervisor.start(plan).await.map(drop) })
    }

    pub fn begin_reload(&self, file: &File, is_dry: bool) -> Result<Result<Reloaded, Refusal>, Halt> {
        let (supervisor, plan) = (Rc::clone(&self.supervisor), file.plan());
        self.run("an admission", async move { supervisor.begin_reload(async || Ok(plan), is_dry).await })
    }

    pub fn finish_reload(&self, begun: Reloaded) -> Job<Result<Reloaded, Refusal>> {
        let supervisor = Rc::clone(&self.supervisor);
        self.executor.spawn(0, async move { supervisor.finish_reload(begun).await })
    }

    /// Stops as the target does. Without a device that hangs, that must end every task.
    pub fn stop(&self) -> Result<(), Halt> {
        let (control, world) = (Rc::clone(&self.control), &self.machine().kernel.world);
        let shutdown = self.executor.spawn(0, async move {
            control.stop().await;
            let (kernel, fronts) = (&control.machine.kernel, control.machine.fronts.borrow().clone());
            for front in fronts.values() {
                front.has_host.set(true);
                front.gate.set(zcache_control::Gate::Failing);
                kernel.until(|| !front.is_running.get()).await;
                front.is_published.set(false);
                kernel.ring();
                kernel.until(|| front.is_finished.get()).await;
            }
        });
        if world.units().iter().any(|unit| unit.hangs.get()) {
            if !self.wait(GRACE, || shutdown.is_done())? {
                world.count("exit past a hung device");
                let control = Rc::clone(&self.control);
                self.run("the exit", async move { control.exit().await })?;
            }
            return Ok(());
        }
        self.executor.join("the stop", &shutdown)?;
        if self.control.longest_wait().is_some() {
            return Err(Halt::Failed("a device is still claimed after the stop".to_owned()));
        }
        world.count("stop");
        Ok(())
    }
}
