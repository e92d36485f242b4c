//! Says which namespaces' new commands must wait. Any thread may ask, and nothing here locks.
//!
//! A hold takes effect only in a program with [`fence_dead_queues`](crate::fence_dead_queues).

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use spdk_sys as sys;

const SLOT_COUNT: usize = 4096;
/// A slot counts holds in its low bits. Above them it has their key, since no address needs more bits.
const COUNT_BITS: u32 = 16;
const MOST_COUNT: u64 = (1 << COUNT_BITS) - 1;

/// How many [`Alert`]s exist.
static ALERTS: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));
static SLOTS: [AtomicU64; SLOT_COUNT] = [const { AtomicU64::new(0) }; SLOT_COUNT];
/// No slot from this one on has ever been used.
static USED_SLOTS: AtomicUsize = AtomicUsize::new(0);
/// The holds on changes that found no slot. They apply to every namespace.
static WITHOUT_SLOT: AtomicUsize = AtomicUsize::new(0);

/// The commands that a hold applies to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    Changes = 0,
    Everything = 1,
}

/// The namespace is aligned, so the scope fits in the lowest bit of its address.
fn key(namespace: *mut sys::spdk_nvmf_ns, scope: Scope) -> u64 {
    (namespace.addr() as u64 | scope as u64) << COUNT_BITS
}

/// While this is false, no command needs to be looked at.
#[inline]
pub(crate) fn is_alert() -> bool {
    ALERTS.load(Relaxed) != 0
}

pub(crate) fn is_held(namespace: *mut sys::spdk_nvmf_ns, is_change: bool) -> bool {
    let applies = |slot: u64| {
        let has = |scope| slot & !MOST_COUNT == key(namespace, scope);
        slot & MOST_COUNT != 0 && (has(Scope::Everything) || is_change && has(Scope::Changes))
    };
    SLOTS.iter().take(USED_SLOTS.load(SeqCst)).any(|slot| applies(slot.load(SeqCst)))
        || is_change && WITHOUT_SLOT.load(SeqCst) != 0
}

/// Keeps [`is_alert`] true.
pub(crate) struct Alert(());

impl Alert {
    pub fn new() -> Self {
        ALERTS.fetch_add(1, SeqCst);
        Self(())
    }
}

impl Drop for Alert {
    fn drop(&mut self) {
        ALERTS.fetch_sub(1, SeqCst);
    }
}

/// Makes new commands of a namespace wait, until it is dropped. It uses only the namespace's address.
pub(crate) struct Hold {
    slot: Option<&'static AtomicU64>,
    _alert: Alert,
}

impl Hold {
    pub fn new(namespace: *mut sys::spdk_nvmf_ns, scope: Scope) -> Self {
        let (key, alert) = (key(namespace, scope), Alert::new());
        let join = |slot: u64| match slot & MOST_COUNT {
            0 => Some(key + 1),
            count => (slot - count == key && count < MOST_COUNT).then(|| slot + 1),
        };
        let found =
            SLOTS.iter().enumerate().find(|(_, slot)| slot.fetch_update(SeqCst, SeqCst, join).is_ok());
        match found {
            Some((index, _)) => USED_SLOTS.fetch_max(index + 1, SeqCst),
            None => WITHOUT_SLOT.fetch_add(1, SeqCst),
        };
        Self { slot: found.map(|(_, slot)| slot), _alert: alert }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        match self.slot {
            Some(slot) => _ = slot.fetch_sub(1, SeqCst),
            None => _ = WITHOUT_SLOT.fetch_sub(1, SeqCst),
        }
    }
}
