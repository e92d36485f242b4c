//! One poll group's part of the pools of small and of large buffers.
//!
//! Most requests take one small buffer. So the first part of that pool is only counted, and namespaces are told
//! apart only for the requests that come while it is all taken.

use super::shares::{Namespace, Need, Shares};

/// One in this many small buffers is only counted.
const UNSHARED_ONE_IN: usize = 8;

/// The number of buffers in a pool, and the size of each.
pub(super) struct Pool {
    pub buffers: usize,
    pub buffer_bytes: u32,
}

/// Where a request comes from.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub namespace: Namespace,
    /// The free small and large buffers that its transport can reach.
    pub reachable: [usize; 2],
    /// Whether its transport can be told to go on with it. Otherwise that asks again by itself.
    pub can_resume: bool,
}

/// How a request may get its buffers.
#[derive(PartialEq)]
pub(super) enum Admission {
    /// At once. If it does get one, call [`Pools::count_unshared`].
    Unshared,
    /// At once, within its namespace's share.
    Shared,
    /// Once [`Pools::admit_next`] returns it, or else when its transport asks again.
    Later,
}

pub(super) struct Pools {
    small: Shares,
    large: Shares,
    small_bytes: u32,
    large_bytes: u32,
    unshared: usize,
    most_unshared: usize,
}

impl Pools {
    pub fn new(small: Pool, large: Pool) -> Self {
        let most_unshared = small.buffers / UNSHARED_ONE_IN;
        Self {
            small: Shares::new(small.buffers - most_unshared),
            large: Shares::new(large.buffers),
            small_bytes: small.buffer_bytes,
            large_bytes: large.buffer_bytes.max(1),
            unshared: 0,
            most_unshared,
        }
    }

    /// `origin` gives `None` for a request that cannot wait.
    #[inline]
    pub fn admit(
        &mut self,
        request: usize,
        bytes: u32,
        origin: impl FnOnce() -> Option<Origin>,
    ) -> Admission {
        let is_small = bytes <= self.small_bytes;
        if is_small && self.unshared < self.most_unshared {
            return Admission::Unshared;
        }
        let Some(Origin { namespace, reachable, can_resume }) = origin() else { return Admission::Unshared };
        let (shares, buffers) =
            if is_small { (&mut self.small, 1) } else { (&mut self.large, bytes.div_ceil(self.large_bytes)) };
        let reachable = reachable[usize::from(!is_small)];
        let need = Need { request, namespace, buffers: buffers as usize, bytes, reachable };
        if shares.has_room(namespace, reachable) {
            shares.admit(need);
            return Admission::Shared;
        }
        if can_resume {
            shares.keep_waiting(need);
        }
        Admission::Later
    }

    /// Whether a request of any size from there would be admitted.
    pub fn has_room(&self, namespace: Namespace, [small, large]: [usize; 2]) -> bool {
        self.small.has_room(namespace, small) && self.large.has_room(namespace, large)
    }

    #[inline]
    pub fn count_unshared(&mut self, bytes: u32) {
        self.unshared += usize::from(bytes <= self.small_bytes);
    }

    pub fn admit_next(&mut self) -> Option<Need> {
        self.small.admit_next().or_else(|| self.large.admit_next())
    }

    /// Takes back the buffers that a request has got, of `bytes` together. Returns whether one that waits may
    /// now go on.
    #[inline]
    pub fn free(&mut self, request: usize, bytes: usize) -> bool {
        let is_shared = self.release(request);
        if !is_shared && bytes <= self.small_bytes as usize {
            // It was not counted if it had to wait for SPDK's pool.
            self.unshared = self.unshared.saturating_sub(1);
        }
        is_shared && self.has_waiting()
    }

    /// Ends a request's part in a share. Returns whether it had one.
    #[inline]
    pub fn release(&mut self, request: usize) -> bool {
        self.small.release(request) || self.large.release(request)
    }

    pub fn has_waiting(&self) -> bool {
        self.small.has_waiting() || self.large.has_waiting()
    }

    /// Forgets a request, if it waits. Returns whether it did.
    pub fn cancel(&mut self, request: usize) -> bool {
        self.small.cancel(request) || self.large.cancel(request)
    }
}
