//! Polls one of a guest's queues.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use async_spdk::rest::{self, Alarm};
use async_spdk::{Executor, TaskSlab};

use super::block::Request;
use super::ring::{Chain, MOST_DESCRIPTORS, Ring};
use crate::local::lane::Lane;
use crate::local::lanes::Queue;

/// The most requests that start in one poll.
const BATCH: u16 = 32;

/// What a queue is started with.
pub struct Parts {
    pub ring: Ring,
    /// The requests that an earlier target has left running.
    pub unanswered: Vec<u16>,
    /// The eventfds by which the guest announces requests, and by which it gets interrupts.
    pub kick: Arc<File>,
    pub call: Option<Arc<File>>,
    pub can_flush: bool,
}

pub struct GuestQueue {
    lane: Rc<Lane>,
    ring: Ring,
    unanswered: RefCell<Vec<u16>>,
    call: RefCell<Option<Arc<File>>>,
    can_flush: bool,
    tasks: TaskSlab,
    /// They keep their capacity from one request to the next.
    spare_chains: RefCell<Vec<Chain>>,
    has_completions: Cell<bool>,
    /// What the guest was last told. Each kick costs it an exit, so it sends them only while the reactor may sleep.
    wants_kicks: Cell<Option<bool>>,
    is_broken: Cell<bool>,
    _alarm: Alarm<Arc<File>>,
}

impl GuestQueue {
    pub fn new(lane: Rc<Lane>, Parts { ring, unanswered, kick, call, can_flush }: Parts) -> io::Result<Self> {
        let this = Self {
            lane,
            ring,
            unanswered: RefCell::new(unanswered),
            call: RefCell::default(),
            can_flush,
            tasks: TaskSlab::new(Executor::current(), MOST_DESCRIPTORS.into()),
            spare_chains: RefCell::default(),
            has_completions: Cell::new(false),
            wants_kicks: Cell::new(None),
            is_broken: Cell::new(false),
            _alarm: Alarm::on(kick)?,
        };
        this.set_call(call);
        Ok(this)
    }

    /// It interrupts the guest, since an earlier target or descriptor may have lost an interrupt.
    pub fn set_call(&self, call: Option<Arc<File>>) {
        self.call.replace(call);
        self.interrupt();
    }

    fn interrupt(&self) {
        if let Some(call) = &*self.call.borrow() {
            let _ = rustix::io::write(call, &1u64.to_ne_bytes());
        }
    }

    /// Leaves the ring as a device that does not poll expects it. Returns the index of the next request.
    pub fn leave(&self) -> u16 {
        self.ring.ask_for_kicks(true);
        self.ring.next_available()
    }

    #[cold]
    fn give_up(&self) {
        if !self.is_broken.replace(true) {
            log::error!(
                "volume '{}': its guest has broken a virtio queue, which now waits for a reset of the device",
                self.lane.link.volume
            );
        }
    }

    /// Returns whether it started any request.
    fn start_requests(self: &Rc<Self>) -> Option<bool> {
        let is_drowsy = rest::is_drowsy();
        if self.wants_kicks.replace(Some(is_drowsy)) != Some(is_drowsy) {
            self.ring.ask_for_kicks(is_drowsy)?;
        }
        let (unanswered, waiting) = (self.unanswered.take(), self.ring.waiting()?);
        let has_work = waiting > 0 || !unanswered.is_empty();
        unanswered.into_iter().try_for_each(|head| self.start(head))?;
        (0..waiting.min(BATCH)).try_for_each(|_| self.start(self.ring.take()?))?;
        Some(has_work)
    }

    fn start(self: &Rc<Self>, head: u16) -> Option<()> {
        let this = Rc::clone(self);
        self.tasks.reserve()?.spawn(|| async move {
            let mut chain = this.spare_chains.borrow_mut().pop().unwrap_or_default();
            if this.serve(head, &mut chain).await.is_none() {
                this.give_up();
            }
            this.spare_chains.borrow_mut().push(chain);
        });
        Some(())
    }

    async fn serve(&self, head: u16, chain: &mut Chain) -> Option<()> {
        self.ring.read_chain(head, chain)?;
        let written_bytes =
            Request { memory: &self.ring.memory, chain }.run(&self.lane, self.can_flush).await?;
        self.has_completions.set(true);
        self.ring.complete(head, written_bytes)
    }
}

impl Queue for GuestQueue {
    fn poll(self: &Rc<Self>, may_start: bool) -> bool {
        let had_completions = self.has_completions.take();
        if had_completions && self.ring.wants_interrupt() {
            self.interrupt();
        }
        let started = (may_start && !self.is_broken.get()).then(|| self.start_requests());
        if started == Some(None) {
            self.give_up();
        }
        had_completions || started == Some(Some(true))
    }
}
