//! The exports to this machine: vhost-user-blk for virtual machines, and ublk for its own kernel.
//!
//! SPDK has both, but its servers end with their bdev, and would not let a user outlast a disk that goes and returns.
//! Its ublk also deletes its devices at a stop, and its vhost neither lets a reactor sleep nor copies the data.

mod arena;
mod export;
mod lane;
mod lanes;
mod link;
mod ublk;
mod vhost;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_spdk::{Executor, blocking, within};
use bdev_zcache::internal::control;
use zcache_control::fault::{Fault, FaultKind};

use self::export::{Export, ring};
use self::link::Hold;
pub use self::ublk::device::release as release_ublk;
use self::ublk::device::{self, Owner};
use self::ublk::driver::Driver;
use crate::config::{Config, Local};

/// How long a start or a reload waits for an export, which goes on by itself if its disk is slow.
const PATIENCE: Duration = Duration::from_secs(5);

/// The part of SPDK's memory that one export takes.
pub fn buffer_bytes(cores: usize) -> u64 {
    (cores.min(lanes::MOST_LANES) * arena::ARENA_BYTES) as u64
}

/// What `serve --check` can tell of an export. It blocks.
pub fn foresee(local: &Local) -> Result<()> {
    match local {
        Local::Vhost(vhost) => vhost::socket::check(vhost),
        Local::Ublk(_) => Driver::foresee(),
    }
}

/// The exports of a running target. It belongs to the application thread.
#[derive(Default)]
pub struct Locals {
    exports: Rc<RefCell<Vec<Rc<Export>>>>,
    wanted: RefCell<Vec<Local>>,
    owner: Cell<Owner>,
}

impl Locals {
    fn those(&self, is_meant: impl Fn(&Export) -> bool) -> Vec<Rc<Export>> {
        self.exports.borrow().iter().filter(|it| is_meant(it)).cloned().collect()
    }

    /// Refuses a config whose new exports cannot work, or that takes away a device which is in use.
    pub async fn check(&self, config: &Config) -> Result<()> {
        let running: Vec<_> = self.exports.borrow().iter().map(|it| it.local.clone()).collect();
        let wanted = self.wanted.borrow().clone();
        for (key, local) in config.locals().filter(|(_, it)| !wanted.contains(it)) {
            let is_ours = running.iter().any(|it| it.path() == local.path());
            let check = move || match local {
                Local::Vhost(vhost) if is_ours => vhost::socket::check(&vhost),
                Local::Vhost(it) => {
                    vhost::socket::check(&it).and_then(|()| vhost::socket::check_unused(&it.socket))
                }
                Local::Ublk(_) => Driver::open().map(drop),
            };
            blocking::run_apart(|| Ok(check())).await?.with_context(|| config.place(&key))?;
        }
        let leaves = |old: &Local| wanted.contains(old) && config.locals().all(|(_, new)| new != *old);
        for path in running.iter().filter(|it| matches!(it, Local::Ublk(_)) && leaves(it)).map(Local::path) {
            let silence = anyhow!("{} does not answer, and may be in use", path.display());
            let checked =
                within(PATIENCE, blocking::run_apart(move || Ok(device::check_unused(&path)))).await;
            checked.ok_or(silence)?.map_err(Into::into).flatten().with_context(|| config.place("ublk"))?;
        }
        Ok(())
    }

    pub fn adopt(&self, config: &Config) {
        self.wanted.replace(config.locals().map(|(_, local)| local).collect());
        self.owner.set(Owner::of(&config.full_path()));
    }

    /// Starts the export that has these words, or tells it that its volume is back. A failure becomes its fault.
    pub async fn add(&self, volume: &str, words: &str) {
        let wanted =
            self.wanted.borrow().iter().find(|it| it.volume() == volume && it.to_string() == words).cloned();
        let Some(local) = wanted else { return };
        let running = self.those(|it| it.local == local && !it.is_leaving.get()).pop();
        let export = running.unwrap_or_else(|| self.start(local));
        export.offer();
        within(PATIENCE, control().until(|| export.has_tried.get() || export.is_over())).await;
    }

    fn start(&self, local: Local) -> Rc<Export> {
        self.those(|it| it.local.path() == local.path()).iter().for_each(|it| it.leave());
        // An old request must not overwrite a new one.
        let earlier = self.those(|it| it.is_leaving.get() && it.local.volume() == local.volume());
        let (export, all) = (Export::new(local, self.owner.get()), Rc::clone(&self.exports));
        all.borrow_mut().push(Rc::clone(&export));
        let running = Rc::clone(&export);
        Executor::current().spawn(async move {
            let cause = "it waits for the requests of the volume's earlier export";
            running.failure.replace(has_any(&all, &earlier).then(|| cause.to_owned()));
            control().until(|| running.is_over() || !has_any(&all, &earlier)).await;
            running.run().await;
            all.borrow_mut().retain(|it| !Rc::ptr_eq(it, &running));
            ring();
        });
        export
    }

    pub async fn remove(&self, volume: &str, words: &str) {
        self.end(self.those(|it| it.local.volume() == volume && it.local.to_string() == words)).await;
    }

    async fn end(&self, exports: Vec<Rc<Export>>) {
        exports.iter().for_each(|it| it.leave());
        within(PATIENCE, control().until(|| !has_any(&self.exports, &exports))).await;
    }

    /// Waits until a volume's exports have no running request.
    pub async fn hold(&self, volume: &str) -> Vec<Hold> {
        let exports = self.those(|it| it.local.volume() == volume && !it.is_leaving.get());
        let holds = exports.iter().filter_map(|it| Some(it.link()?.hold())).collect();
        for export in exports {
            export.drain().await;
        }
        holds
    }

    /// Takes away what the config lacks and no volume will: the exports of those that are down, and the devices that
    /// an earlier run has left.
    pub async fn sweep(&self) {
        let (wanted, owner) = (self.wanted.borrow().clone(), self.owner.get());
        self.end(self.those(|it| !wanted.contains(&it.local) && !it.is_connected() && !it.is_leaving.get()))
            .await;
        let running: Vec<_> = self.exports.borrow().iter().map(|it| it.local.clone()).collect();
        let paths: Vec<_> = wanted.iter().chain(&running).map(Local::path).collect();
        if let Some(Ok(Err(error))) =
            within(PATIENCE, blocking::run_apart(move || Ok(device::sweep(owner, &paths)))).await
        {
            log::warn!("cannot look for ublk devices that an earlier run has left: {error:#}");
        }
    }

    pub fn faults(&self) -> Vec<Fault> {
        let fault = |export: &Rc<Export>| {
            let place = export.local.path().display().to_string();
            Some(
                Fault::new(FaultKind::ListenerDown, "", place, export.fault()?)
                    .of_volume(export.local.volume()),
            )
        };
        self.exports.borrow().iter().filter_map(fault).collect()
    }
}

fn has_any(all: &RefCell<Vec<Rc<Export>>>, some: &[Rc<Export>]) -> bool {
    all.borrow().iter().any(|it| some.iter().any(|other| Rc::ptr_eq(it, other)))
}
