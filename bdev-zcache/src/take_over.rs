//! Takes fenced devices from the target that has them, for a target that is about to start on this state folder.

use std::rc::Rc;
use std::time::Duration;

use zcache_control::{Machine, Refusal, RefusalKind, Role, Testament};

use crate::claimed::Claimed;
use crate::fence::{LEASE, record_owner, recorded_owner, unsupported};
use crate::machine::control;
use crate::platform::Device;
use crate::random::random;
use crate::records::try_in_state_folder;

/// For clocks that run at different rates, and for requests that had started within the lease.
const MARGIN: Duration = Duration::from_secs(1);

/// What becomes of the devices.
#[derive(Clone, Copy, PartialEq)]
pub enum Seizure {
    /// They are taken, unless the dirty data of one of the disks is out of reach.
    Careful,
    /// They are taken in any case.
    Forced,
    /// They are taken, and left without a reservation.
    Release,
}

/// A fenced device.
pub struct Estate {
    /// What messages call it.
    pub place: String,
    /// Its bdev.
    pub bdev: String,
    /// What it is used as.
    pub role: Role,
}

struct Found<'a> {
    estate: &'a Estate,
    device: Rc<Claimed>,
    key: Option<u64>,
    testament: Testament,
    must_be_taken: bool,
    /// Of a flash that holds a cache.
    cache_id: Option<u64>,
    /// It keeps the connection's queue open between commands.
    _channel: Option<Device>,
}

impl<'a> Found<'a> {
    async fn at(estate: &'a Estate, seizure: Seizure) -> Result<Self, Refusal> {
        let device = Claimed::new(estate.role, &estate.bdev)?;
        let _channel = Device::open(&device.opener, 0);
        let key = device.opener.reservation_key().await.map_err(unsupported)?;
        let (known, recorded) = (key.and_then(Testament::of_key), recorded_owner(&device.info).await?);
        let is_own = known.zip(recorded).is_some_and(|(it, owner)| it.owner() == owner);
        let must_be_taken = seizure == Seizure::Release || !is_own && (key, recorded) != (None, None);
        let cache_id = match estate.role {
            Role::Flash => control().machine.glance(&device).await.ok().map(|it| it.cache_id),
            Role::Disk => None,
        };
        let testament = known.unwrap_or(Testament::UNKNOWN);
        Ok(Self { estate, device, key, testament, must_be_taken, cache_id, _channel })
    }

    /// The flash among `all` that has this disk's dirty data.
    fn heir<'b>(&self, all: &'b [Self]) -> Option<&'b Self> {
        all.iter().find(|it| it.cache_id.is_some_and(|id| self.testament.leaves_data_to(id)))
    }

    fn lacks_data(&self, all: &[Self]) -> bool {
        self.estate.role == Role::Disk && !self.testament.is_clean() && self.heir(all).is_none()
    }

    /// Tells the state folder what this target now has. Returns a line for the operator.
    async fn settle(&self, all: &[Self], owner: u64, seizure: Seizure) -> Result<String, Refusal> {
        if seizure == Seizure::Release {
            self.device.opener.end_reservation().await.map_err(unsupported)?;
            return record_owner(&self.device.info, None).await.map(|()| "released".to_owned());
        }
        let (heir, is_clean) = (self.heir(all), self.testament.is_clean());
        if self.estate.role == Role::Disk {
            let (disk, mut cache) = (self.device.medium().await?, None);
            if let Some(heir) = heir {
                cache = heir.cache_id.zip(Some(heir.device.medium().await?));
            }
            let inherited = try_in_state_folder(move |records| {
                records.inherit(&disk, !is_clean, cache.as_ref().map(|(id, flash)| (*id, flash)))
            });
            inherited.await?;
        }
        record_owner(&self.device.info, Some(owner)).await?;
        Ok(match (self.estate.role, heir) {
            (Role::Flash, _) => "taken".to_owned(),
            (Role::Disk, Some(heir)) => format!("taken; its dirty data is on {}", heir.estate.place),
            (Role::Disk, None) if is_clean => "taken; it has no dirty data".to_owned(),
            (Role::Disk, None) => {
                "taken; its dirty data is out of reach, and only abandon_dirty serves it".to_owned()
            }
        })
    }
}

/// Returns a line for each device. If it is interrupted, it can be run again. Await it on the application thread.
pub async fn take_over(estates: &[Estate], seizure: Seizure) -> Result<Vec<String>, Refusal> {
    let mut all = Vec::new();
    for estate in estates {
        all.push(Found::at(estate, seizure).await.map_err(|it| it.at(&estate.place))?);
    }
    // A target that lost its mirror first would go on alone, and so leave the mirror out of date.
    all.sort_by_key(|it| it.estate.role == Role::Flash);
    // Another target's flash may have copies of any disk. Only the disk's key can say whether those are current.
    if all.iter().any(|it| it.must_be_taken && it.estate.role == Role::Flash) {
        let is_untold =
            |it: &&mut Found| it.estate.role == Role::Disk && it.testament == it.testament.revoked();
        all.iter_mut().filter(is_untold).for_each(|it| it.must_be_taken = true);
    }
    let (taken, kept): (Vec<_>, Vec<_>) = all.iter().partition(|it| it.must_be_taken);
    if let Some(disk) = taken.iter().find(|it| seizure == Seizure::Careful && it.lacks_data(&all)) {
        return Err(RefusalKind::DirtyElsewhere
            .because(
                "its reservation names no flash within reach that has all of its data, so nothing was taken; go back \
                 to the machine that served it last, or use --force and abandon_dirty to give its dirty data up",
            )
            .at(&disk.estate.place));
    }
    let mut owners = Vec::new();
    for Found { estate, device, key, testament, .. } in &taken {
        let own = testament.passed_on(random());
        let changed = |_| {
            RefusalKind::Busy
                .because("its reservation has just changed, or its target keeps none that persist")
        };
        device.opener.reserve(own.key(), *key).await.map_err(|it| changed(it).at(&estate.place))?;
        owners.push(own.owner());
    }
    if !taken.is_empty() {
        async_spdk::sleep(LEASE + MARGIN).await;
    }
    let mut lines =
        Vec::from_iter(kept.iter().map(|it| format!("{}: no other target has it", it.estate.place)));
    for (found, owner) in taken.into_iter().zip(owners) {
        let place = &found.estate.place;
        lines.push(format!(
            "{place}: {}",
            found.settle(&all, owner, seizure).await.map_err(|it| it.at(place))?
        ));
    }
    Ok(lines)
}

impl Drop for Found<'_> {
    fn drop(&mut self) {
        let device = Rc::clone(&self.device);
        async_spdk::Executor::current().spawn(async move { device.free().await });
    }
}
