//! Decides which namespace may take more of a pool of buffers.
//!
//! A namespace may take more while it holds fewer than are free. So one that never gives any back ends up with
//! half of the pool, and `n` such namespaces with one part in `n + 1` each.

use std::collections::{BTreeMap, VecDeque};

/// A subsystem's address, and the number of one of its namespaces.
pub(super) type Namespace = (usize, u32);

/// A request, by its address, and the buffers that it needs.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub request: usize,
    pub namespace: Namespace,
    pub buffers: usize,
    pub bytes: u32,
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

    /// Returns whether the request may take its buffers now. Otherwise it waits for [`Self::admit_next`].
    pub fn admit(&mut self, need: Need) -> bool {
        let share = self.shares.entry(need.namespace).or_default();
        let is_admitted = share.waiting.is_empty() && share.held <= self.pool.saturating_sub(self.held);
        if is_admitted {
            (share.held, self.held) = (share.held + need.buffers, self.held + need.buffers);
            self.holders.insert(need.request, need);
        } else {
            share.waiting.push_back(need);
        }
        is_admitted
    }

    /// Admits a waiting request, if one may go on.
    pub fn admit_next(&mut self) -> Option<Need> {
        let free = self.pool.saturating_sub(self.held);
        let ready = self.shares.values_mut().filter(|share| !share.waiting.is_empty() && share.held <= free);
        let share = ready.min_by_key(|share| share.held)?;
        let need = share.waiting.pop_front()?;
        (share.held, self.held) = (share.held + need.buffers, self.held + need.buffers);
        self.holders.insert(need.request, need);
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
