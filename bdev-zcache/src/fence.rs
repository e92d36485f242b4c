//! Keeps two targets from using one remote device, with an NVMe reservation.
//!
//! Invariants:
//! - Only the holder of the reservation can write to the device, or change its key.
//! - A disk's key never names a cache that lacks an acknowledged write. It changes before the state folder does.
//! - A volume starts a request only within [`LEASE`] of a moment at which this target had its disk. A target that takes
//!   the disk waits for longer than that.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use async_spdk::{AppLocal, BdevInfo, Opener};
use rustix::time::{ClockId, clock_gettime};
use uuid::Uuid;
use zcache_control::{Refusal, RefusalKind, Testament};

use crate::random::random;
use crate::records::try_in_state_folder;

pub(crate) const LEASE: Duration = Duration::from_secs(5);
/// The kind of file that has this target's number as the owner of a device.
const OWNER_FILE: &str = "fence";

static FENCED_BDEVS: AppLocal<RefCell<BTreeSet<String>>> = AppLocal::new(RefCell::default);
/// The devices that this process has tried to reserve. Each process is another NVMe host.
static TRIED: AppLocal<RefCell<BTreeSet<Uuid>>> = AppLocal::new(RefCell::default);

/// Says whether each later claim of this bdev takes its reservation. Call it on the application thread.
pub fn set_fenced(bdev: &str, is_fenced: bool) {
    let mut bdevs = FENCED_BDEVS.get().borrow_mut();
    _ = if is_fenced { bdevs.insert(bdev.to_owned()) } else { bdevs.remove(bdev) };
}

pub(crate) fn is_fenced(bdev: &str) -> bool {
    FENCED_BDEVS.get().borrow().contains(bdev)
}

/// This clock goes on while the machine is suspended.
fn now_ms() -> u64 {
    Duration::try_from(clock_gettime(ClockId::Boottime)).map_or(u64::MAX, |it| it.as_millis() as u64)
}

pub(crate) fn unsupported(_: async_spdk::IoError) -> Refusal {
    RefusalKind::Missing.because(
        "it cannot be reserved; `fence` needs a target with reservations that persist, such as SPDK's with a ptpl_file",
    )
}

/// This target's number as the owner of a device, if it has had the device.
pub(crate) async fn recorded_owner(bdev: &BdevInfo) -> Result<Option<u64>, Refusal> {
    let key = bdev.uuid.to_string();
    try_in_state_folder(move |records| records.load(&key, OWNER_FILE)).await.map(Option::flatten)
}

pub(crate) async fn record_owner(bdev: &BdevInfo, owner: Option<u64>) -> Result<(), Refusal> {
    let key = bdev.uuid.to_string();
    try_in_state_folder(move |records| records.save(&key, OWNER_FILE, &owner)).await
}

/// A device's reservation, which this target has taken.
pub(crate) struct Fence {
    opener: Opener,
    owner: u64,
    /// 0 once the reservation is lost, which an answer that comes late cannot undo.
    lease_end_ms: AtomicU64,
    changing: futures_util::lock::Mutex<()>,
}

impl Fence {
    /// Takes the reservation if this target had it last, or if none ever has.
    pub async fn take(bdev: &BdevInfo, opener: &Opener) -> Result<Arc<Self>, Refusal> {
        let (recorded, began_ms) = (recorded_owner(bdev).await?, now_ms());
        let key = opener.reservation_key().await.map_err(unsupported)?;
        let is_first_try = TRIED.get().borrow_mut().insert(bdev.uuid);
        let owner = match (key.and_then(Testament::of_key), key, recorded) {
            (Some(held), _, Some(owner)) if held.owner() == owner => {
                if is_first_try || !opener.holds_reservation(held.key()).await {
                    opener.reserve(held.renewed().key(), key).await.map_err(unsupported)?;
                }
                owner
            }
            (_, None, None) => {
                let first = Testament::UNKNOWN.passed_on(random());
                opener.reserve(first.key(), None).await.map_err(unsupported)?;
                if let Err(refusal) = record_owner(bdev, Some(first.owner())).await {
                    _ = opener.end_reservation().await;
                    return Err(refusal);
                }
                first.owner()
            }
            (_, None, Some(_)) => {
                return Err(RefusalKind::Busy.because(
                    "its reservation is gone, so another target may have used it; if none has, run `zcache take-over \
                     --release`",
                ));
            }
            _ => {
                let cause =
                    "it is fenced: another target has reserved it; `zcache take-over` takes it from that one";
                return Err(RefusalKind::Busy.because(cause));
            }
        };
        let lease_end_ms = AtomicU64::new(began_ms + LEASE.as_millis() as u64);
        Ok(Arc::new(Self { opener: opener.clone(), owner, lease_end_ms, changing: Default::default() }))
    }

    pub fn has_lease(&self) -> bool {
        now_ms() < self.lease_end_ms.load(Relaxed)
    }

    /// The device's key, or `None` if this target has lost the reservation.
    async fn look(&self) -> Result<Option<Testament>, async_spdk::IoError> {
        let began_ms = now_ms();
        let own = self.opener.reservation_key().await?.and_then(Testament::of_key);
        let own = own.filter(|it| it.owner() == self.owner);
        let renewed = |end_ms: u64| own.map_or(0, |_| end_ms.max(began_ms + LEASE.as_millis() as u64));
        let had =
            self.lease_end_ms.fetch_update(Relaxed, Relaxed, |end_ms| (end_ms > 0).then(|| renewed(end_ms)));
        Ok(own.filter(|_| had.is_ok()))
    }

    /// Renews the lease. It returns true only if the reservation is known to be lost.
    pub async fn is_lost(&self) -> bool {
        self.look().await == Ok(None)
    }

    async fn change(&self, change: impl FnOnce(Testament) -> Testament) -> Option<()> {
        let _changing = self.changing.lock().await;
        let old = self.look().await.ok()??;
        match change(old) {
            new if new == old => Some(()),
            new => self.opener.change_reservation_key(old.key(), new.key()).await.ok(),
        }
    }

    /// By the identities of their disks. It is locked only when a disk's record is written.
    fn of_disks() -> MutexGuard<'static, Vec<(String, Weak<Self>)>> {
        static FENCES: Mutex<Vec<(String, Weak<Fence>)>> = Mutex::new(Vec::new());
        FENCES.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has its key follow the record of the disk with this identity.
    pub fn follow(self: &Arc<Self>, disk: String) {
        let mut fences = Self::of_disks();
        fences.retain(|(other, fence)| *other != disk && fence.strong_count() > 0);
        fences.push((disk, Arc::downgrade(self)));
    }

    /// What changes a disk's key, if it is fenced.
    pub fn change_key<C: FnOnce(Testament) -> Testament>(
        disk: &str,
        change: C,
    ) -> Option<impl Future<Output = Result<(), String>> + use<C>> {
        let (disk, fence) = Self::of_disks().iter().find(|(other, _)| other == disk).cloned()?;
        let fence = fence.upgrade()?;
        let failure =
            move || format!("cannot change the reservation of {disk}; another target may have taken it");
        Some(async move { fence.change(change).await.ok_or_else(failure) })
    }
}
