//! The words through which the cores and the keeper talk. Nobody waits on them except by polling.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;

/// [`Conditions::pressure`] when dirty data is at its limit.
pub(crate) const FULL_PRESSURE: u32 = 1024;

/// A flag that is read far more often than it changes.
#[derive(Default)]
pub(crate) struct Flag(AtomicBool);

impl Flag {
    #[inline]
    pub fn get(&self) -> bool {
        self.0.load(SeqCst)
    }

    /// Takes the cache line only if the value changes.
    #[inline]
    pub fn set(&self, value: bool) {
        if self.get() != value {
            self.0.store(value, SeqCst);
        }
    }

    #[inline]
    pub fn take(&self) -> bool {
        self.get() && self.0.swap(false, SeqCst)
    }
}

/// What the I/O paths must know about the cache as a whole.
#[derive(Default)]
pub(crate) struct Conditions {
    /// The flash is gone.
    pub removed: Flag,
    /// The journal cannot be written, so nothing new is cached.
    pub degraded: Flag,
    /// The index lacks copies that the journal still has, so every write to a disk waits for a commit.
    pub journal_behind: Flag,
    /// No zone can be freed just now, so appends give up rather than wait.
    pub starved: Flag,
    /// New data evicts old.
    pub full: Flag,
    /// Nothing was missed or written back of late, so the placement needs only a sample of the hits.
    pub quiet: Flag,
    /// How hard writers are slowed, from 0 to [`FULL_PRESSURE`].
    pub pressure: AtomicU32,
}

/// How a piece of work ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Succeeded,
    Failed,
}

impl Outcome {
    #[inline]
    pub fn of<T, E>(result: &Result<T, E>) -> Self {
        Self::succeeded_if(result.is_ok())
    }

    #[inline]
    pub fn succeeded_if(condition: bool) -> Self {
        if condition { Self::Succeeded } else { Self::Failed }
    }
}

/// A round of the keeper's work that starts after the ticket was taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

/// Numbers the rounds of a job that many may ask for, and that one round does for all.
#[derive(Default)]
pub(crate) struct Rounds {
    wanted: AtomicU64,
    started: AtomicU64,
    ended: AtomicU64,
    succeeded: AtomicU64,
}

impl Rounds {
    /// The ticket for every change made so far.
    pub fn ticket(&self) -> Ticket {
        Ticket(self.started.load(SeqCst) + 1)
    }

    /// Returns whether the request is news to the keeper.
    pub fn request(&self, ticket: Ticket) -> bool {
        self.wanted.fetch_max(ticket.0, SeqCst) < ticket.0
    }

    pub fn is_wanted(&self) -> bool {
        self.wanted.load(SeqCst) > self.started.load(SeqCst)
    }

    pub fn start(&self) -> Ticket {
        Ticket(self.started.fetch_add(1, SeqCst) + 1)
    }

    pub fn end(&self, ticket: Ticket, outcome: Outcome) {
        if outcome == Outcome::Succeeded {
            self.succeeded.store(ticket.0, SeqCst);
        }
        self.ended.store(ticket.0, SeqCst);
    }

    /// Fails every round that is still to come.
    pub fn close(&self) {
        self.end(Ticket(u64::MAX), Outcome::Failed);
    }

    /// Whether the ticket's round, or a later one, succeeded; `None` until it has ended.
    pub fn outcome(&self, ticket: Ticket) -> Option<bool> {
        (self.ended.load(SeqCst) >= ticket.0).then(|| self.succeeded.load(SeqCst) >= ticket.0)
    }
}

#[derive(Default)]
pub(crate) struct Status {
    pub conditions: CachePadded<Conditions>,
    /// The keeper has something to look at.
    pub attention: CachePadded<Flag>,
    /// An append completed after the last flush of the flash began.
    pub unflushed: CachePadded<Flag>,
    /// The sequence number of the latest record.
    pub sequence: CachePadded<AtomicU64>,
    /// Counts the keeper's deeds that someone may be waiting for.
    pulse: CachePadded<AtomicU64>,
    /// The journal's.
    commits: CachePadded<Rounds>,
}

impl Status {
    pub fn pulse(&self) -> u64 {
        self.pulse.load(SeqCst)
    }

    pub fn announce(&self) {
        self.pulse.fetch_add(1, SeqCst);
    }

    pub fn pressure(&self) -> u32 {
        self.conditions.pressure.load(Relaxed)
    }

    /// The ticket of the commit that makes every change so far durable.
    pub fn ticket(&self) -> Ticket {
        self.commits.ticket()
    }

    pub fn request_commit(&self, ticket: Ticket) {
        if self.commits.request(ticket) {
            self.attention.set(true);
        }
    }

    pub fn commit_is_wanted(&self) -> bool {
        self.commits.is_wanted()
    }

    pub fn start_commit(&self) -> Ticket {
        self.commits.start()
    }

    pub fn end_commit(&self, ticket: Ticket, outcome: Outcome) {
        self.commits.end(ticket, outcome);
        self.announce();
    }

    pub fn outcome(&self, ticket: Ticket) -> Option<bool> {
        self.commits.outcome(ticket)
    }
}
