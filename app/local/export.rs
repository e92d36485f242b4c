//! The life of one export. It has a task of its own on the application thread, so that it holds up no other.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use async_spdk::within;
use bdev_zcache::internal::control;
use zcache_control::Machine;

use super::link::{Link, Opened};
use super::ublk::device::Owner;
use super::{PATIENCE, ublk, vhost};
use crate::config::Local;

const RETRY: Duration = Duration::from_secs(2);
/// It is less than a reload waits, so that its report has the fault.
const SLOW_START: Duration = PATIENCE.saturating_sub(Duration::from_millis(500));

enum Server {
    Vhost(vhost::Server),
    Ublk(ublk::Server),
}

pub struct Export {
    pub local: Local,
    owner: Owner,
    link: RefCell<Option<Arc<Link>>>,
    server: RefCell<Option<Rc<Server>>>,
    /// The volume has a bdev that was not yet opened.
    is_offered: Cell<bool>,
    /// It has tried to start since the latest offer.
    pub has_tried: Cell<bool>,
    pub is_leaving: Cell<bool>,
    pub failure: RefCell<Option<String>>,
}

/// Makes the tasks that wait check their conditions.
pub fn ring() {
    control().machine.bell().notify(usize::MAX);
}

impl Export {
    pub fn new(local: Local, owner: Owner) -> Rc<Self> {
        let (link, server, is_offered, has_tried, is_leaving, failure) = Default::default();
        Rc::new(Self { local, owner, link, server, is_offered, has_tried, is_leaving, failure })
    }

    /// Call it whenever the volume has got a bdev.
    pub fn offer(&self) {
        if !self.is_connected() {
            self.is_offered.set(true);
            self.has_tried.set(false);
            ring();
        }
    }

    pub fn leave(&self) {
        self.is_leaving.set(true);
        ring();
    }

    pub fn link(&self) -> Option<Arc<Link>> {
        self.link.borrow().clone()
    }

    pub fn is_connected(&self) -> bool {
        self.link().is_some_and(|link| link.is_connected())
    }

    pub fn is_over(&self) -> bool {
        self.is_leaving.get() || control().is_stopping()
    }

    fn server(&self) -> Option<Rc<Server>> {
        self.server.borrow().clone()
    }

    /// Waits until no request runs. The link must be held.
    pub async fn drain(&self) {
        match self.server().as_deref() {
            Some(Server::Vhost(server)) => server.drain().await,
            Some(Server::Ublk(server)) => server.drain().await,
            None => {}
        }
    }

    pub fn fault(&self) -> Option<String> {
        match self.server().as_deref() {
            _ if self.is_leaving.get() => None,
            Some(Server::Vhost(server)) => self.failure.borrow().clone().or_else(|| server.fault()),
            _ => self.failure.borrow().clone(),
        }
    }

    /// Returns once the export has left or the target stops, and all of its requests have ended.
    pub async fn run(&self) {
        let size = || self.link().map(|link| link.size_bytes());
        while !self.is_over() {
            let failure = self.start_or_report().await.err().map(|error| format!("{error:#}"));
            let (has_failed, known_size) = (failure.is_some(), size());
            self.failure.replace(failure);
            self.has_tried.set(true);
            ring();
            let is_due = || self.is_over() || self.is_lost() || !self.has_tried.get() || size() != known_size;
            match has_failed {
                true => _ = within(RETRY, control().until(is_due)).await,
                false => control().until(is_due).await,
            }
            match self.server().as_deref() {
                _ if size() == known_size => {}
                Some(Server::Vhost(server)) => server.announce_size(),
                Some(Server::Ublk(server)) => server.announce_size().await,
                None => {}
            }
        }
        self.end(self.is_leaving.get()).await;
        self.link.take();
    }

    fn is_lost(&self) -> bool {
        matches!(self.server().as_deref(), Some(Server::Ublk(server)) if server.is_lost())
    }

    /// A start that takes long is a fault until it ends.
    async fn start_or_report(&self) -> Result<()> {
        let mut start = pin!(self.start());
        if let Some(outcome) = within(SLOW_START, &mut start).await {
            return outcome;
        }
        self.failure
            .replace(Some("it has not started yet, since its disk or the kernel does not answer".to_owned()));
        start.await
    }

    /// Does whatever is still to do for the export to work.
    async fn start(&self) -> Result<()> {
        if self.is_lost() {
            self.end(true).await;
        }
        if self.is_offered.get() {
            let opened = Opened::new(self.local.volume()).context("the volume's bdev")?;
            self.is_offered.set(false);
            match self.link().filter(|link| link.identity == opened.identity()) {
                Some(link) => {
                    link.follow(opened);
                    if let Some(Server::Vhost(server)) = self.server().as_deref() {
                        server.announce_size();
                    }
                }
                // Those who were using another disk under this name must not go on with this one.
                None => {
                    let link = Link::new(opened);
                    self.end(true).await;
                    self.link.replace(Some(link));
                }
            }
        }
        if let (Some(link), None) = (self.link().filter(|link| link.is_connected()), self.server()) {
            let server = match self.local.clone() {
                Local::Vhost(vhost) => Server::Vhost(vhost::Server::start(vhost, &link).await?),
                Local::Ublk(ublk) => {
                    Server::Ublk(ublk::Server::start(ublk, self.owner, &link, || self.is_over()).await?)
                }
            };
            self.server.replace(Some(Rc::new(server)));
        }
        Ok(())
    }

    async fn end(&self, is_for_good: bool) {
        let Some(server) = self.server.take() else { return };
        // A drain may have it.
        control().until(|| Rc::strong_count(&server) == 1).await;
        match Rc::into_inner(server) {
            Some(Server::Vhost(server)) => server.end().await,
            Some(Server::Ublk(server)) => server.end(is_for_good).await,
            None => {}
        }
    }
}
