//! Decides which namespace may take more of a pool of buffers.
//!
//! A namespace may take more while it holds fewer than are free. So one that never gives any back ends up with
//! half of the pool, and `n` such namespaces with one part in `n + 1` each.

use std::collections::{BTreeMap, VecDeque};

/// A namespace has a share for each transport, so that neither can starve the other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Namespace {
    /// The address of the transport's poll group.
    pub group: usize,
    /// The address of its subsystem.
    pub subsystem: usize,
    pub id: u32,
}

/// A request, by its address, and the buffers that it needs.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub request: usize,
    pub namespace: Namespace,
    pub buffers: usize,
    pub bytes: u32,
    /// How many free buffers its transport could reach when it came. Another transport may have the rest in its cache.
    pub reachable: usize,
}

#[derive(Default)]
struct Share {
    held: usize,
    /// It is bounded by the depth of the hosts' queues.
    waiting: VecDeque<Need>,
}

pub(super) struct Shares {
    pool: usize,
    held: usize,
    shares: BTreeMap<Namespace, Share>,
    holders: BTreeMap<usize, Need>,
}

impl Shares {
    pub fn new(pool: usize) -> Self {
        Self { pool, held: 0, shares: BTreeMap::new(), holders: BTreeMap::new() }
    }

    fn free(&self) -> usize {
        self.pool.saturating_sub(self.held)
    }

    /// Whether a new request of the namespace may take its buffers now.
    pub fn has_room(&self, namespace: Namespace, reachable: usize) -> bool {
        let has_room = |share: &Share| share.waiting.is_empty() && share.held <= self.free().min(reachable);
        self.shares.get(&namespace).is_none_or(has_room)
    }

    pub fn admit(&mut self, need: Need) {
        self.shares.entry(need.namespace).or_default().held += need.buffers;
        self.held += need.buffers;
        self.holders.insert(need.request, need);
    }

    /// Keeps the request for [`Self::admit_next`].
    pub fn keep_waiting(&mut self, need: Need) {
        self.shares.entry(need.namespace).or_default().waiting.push_back(need);
    }

    /// Admits a waiting request, if one may go on.
    pub fn admit_next(&mut self) -> Option<Need> {
        let free = self.free();
        let is_ready = |share: &&mut Share| {
            share.waiting.front().is_some_and(|need| share.held <= free.min(need.reachable))
        };
        let share = self.shares.values_mut().filter(is_ready).min_by_key(|share| share.held)?;
        let need = share.waiting.pop_front()?;
        self.admit(need);
        Some(need)
    }

    /// Takes back the buffers of a request. Returns whether it was admitted.
    #[inline]
    pub fn release(&mut self, request: usize) -> bool {
        let Some(need) = self.holders.remove(&request) else { return false };
        if let Some(share) = self.shares.get_mut(&need.namespace) {
            (share.held, self.held) = (share.held - need.buffers, self.held - need.buffers);
            if share.held == 0 && share.waiting.is_empty() {
                self.shares.remove(&need.namespace);
            }
        }
        true
    }

    pub fn has_waiting(&self) -> bool {
        self.shares.values().any(|share| !share.waiting.is_empty())
    }

    /// Forgets a request, if it waits. Returns whether it did.
    pub fn cancel(&mut self, request: usize) -> bool {
        self.shares.values_mut().any(|share| {
            let at = share.waiting.iter().position(|need| need.request == request);
            at.and_then(|at| share.waiting.remove(at)).is_some()
        })
    }
}
