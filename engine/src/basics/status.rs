//! The shared flags and counters through which the channels and the keeper communicate. Waiters poll them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;

/// A flag that is read far more often than it changes.
#[derive(Default)]
pub(crate) struct Flag(AtomicBool);

impl Flag {
    #[inline]
    pub fn get(&self) -> bool {
        self.0.load(SeqCst)
    }

    /// Writes only if the value changes, so that readers on other cores keep their copy of the cache line.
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
    /// The journal may still list copies that the index has dropped. A writer cannot tell which, so every
    /// write to a disk waits for a commit first.
    pub journal_behind: Flag,
    /// No zone can be freed just now, so appends give up rather than wait.
    pub starved: Flag,
    /// The cache is full: making room for new data evicts cached blocks.
    pub full: Flag,
    /// Rewrites are leaving clean zones mostly dead, so the room is too scarce for blocks that were never seen before.
    pub rewritten: Flag,
    /// No block was missed or written to the flash since the keeper's last heartbeat, so the placement needs
    /// only a sample of the hits.
    pub quiet: Flag,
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

/// Identifies the first round of a keeper's job that starts after the ticket was taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

/// The latest of the tickets that any thread has noted.
#[derive(Default)]
pub(crate) struct LatestTicket(AtomicU64);

impl LatestTicket {
    pub fn note(&self, ticket: Ticket) {
        self.0.fetch_max(ticket.0, SeqCst);
    }

    /// If none was noted, a ticket whose round counts as having succeeded.
    pub fn get(&self) -> Ticket {
        Ticket(self.0.load(SeqCst))
    }
}

/// Numbers the rounds of a job such as the journal's commit. One round serves every request that was made
/// before it started.
#[derive(Default)]
pub(crate) struct Rounds {
    wanted: AtomicU64,
    started: AtomicU64,
    ended: AtomicU64,
    succeeded: AtomicU64,
}

impl Rounds {
    /// The ticket of the next round to start, which covers every change made so far.
    pub fn ticket(&self) -> Ticket {
        Ticket(self.started.load(SeqCst) + 1)
    }

    /// Asks for the ticket's round. Returns true if nobody had asked for it yet, so the keeper must be woken.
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
    /// How many flushes of the flash have failed.
    pub failed_flushes: Arc<CachePadded<AtomicU64>>,
    /// The sequence number of the latest record.
    pub sequence: CachePadded<AtomicU64>,
    /// Rises whenever the keeper does something that a parked task may be waiting for.
    pulse: CachePadded<AtomicU64>,
    /// The rounds of the journal's commits.
    commits: CachePadded<Rounds>,
}

impl Status {
    pub fn pulse(&self) -> u64 {
        self.pulse.load(SeqCst)
    }

    pub fn announce(&self) {
        self.pulse.fetch_add(1, SeqCst);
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
