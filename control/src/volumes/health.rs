//! Watches the devices of the running volumes and the state folder, and lists what is wrong.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use zcache_engine::{BLOCK_BYTES, MirrorState, VolumeReport};
use zcache_text::size;

use super::{Claim, Control, STALL, Served, no_answer};
use crate::fault::{Fault, FaultKind};
use crate::machine::Machine;

const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Watch {
    is_running: Cell<bool>,
    /// The faults that the log has told of, and that nothing else logs.
    logged: RefCell<Vec<Fault>>,
    /// The state folder's path, and why it takes no writes.
    folder: RefCell<(String, Option<String>)>,
    /// When the look at the folder began that is under way.
    looking: Cell<Option<Duration>>,
}

/// The fault of a volume whose dirty data is on a flash that does not serve it.
pub(crate) fn absent_dirty(cache: &str, flash: &str, absent: &VolumeReport) -> Fault {
    let dirty = size::format(absent.dirty_blocks * BLOCK_BYTES as u64);
    let cause = format!("the volume is not attached, and {dirty} of its data are only on the flash {flash}");
    Fault::new(FaultKind::AbsentDirty, cache, absent.disk.clone(), cause).of_volume(&absent.name)
}

impl<M: Machine> Control<M> {
    /// Keeps the times of errors up to date, logs new faults and acts on hangs, while there are volumes.
    pub(super) fn keep_watch(self: &Rc<Self>) {
        if self.health.is_running.replace(true) {
            return;
        }
        self.spawn(async |this| {
            let is_over = || this.volumes.borrow().is_empty();
            while !is_over() {
                this.look_at_folder();
                this.give_up_hung_flashes();
                let mut faults = this.device_faults();
                faults.extend(this.folder_fault());
                this.log_changes(faults);
                this.pause(PERIOD, is_over).await;
            }
            this.health.is_running.set(false);
        });
    }

    fn log_changes(&self, mut faults: Vec<Fault>) {
        use FaultKind::{Degraded, DiskStalled, FlashStalled, OutOfResources, StateFolder, Unmirrored};
        faults.retain(|it| {
            matches!(
                it.kind,
                Degraded | DiskStalled | FlashStalled | OutOfResources | StateFolder | Unmirrored
            )
        });
        let before = self.health.logged.replace(faults.clone());
        let is_in = |list: &[Fault], it: &Fault| {
            list.iter().any(|other| (other.kind, &other.device) == (it.kind, &it.device))
        };
        for fault in faults.iter().filter(|it| !is_in(&before, it)) {
            log::error!("{fault}");
        }
        for Fault { kind, device, .. } in before.iter().filter(|it| !is_in(&faults, it)) {
            log::info!("{device}: the fault {kind} has ended");
        }
    }

    /// The folder may hang too, so this does not wait for it.
    pub(crate) fn look_at_folder(self: &Rc<Self>) {
        if self.health.looking.get().is_none() {
            self.health.looking.set(Some(self.machine.now()));
            self.spawn(async |this| {
                let disks: Vec<_> = this.volumes.borrow().iter().map(|volume| volume.facts.clone()).collect();
                let look = this.machine.records(move |records| {
                    records.restore(&disks);
                    (records.files.path(), records.files.trouble())
                });
                this.health.folder.replace(look.await);
                this.health.looking.set(None);
                this.ring();
            });
        }
    }

    fn folder_fault(&self) -> Option<Fault> {
        let (path, trouble) = self.health.folder.borrow().clone();
        let hangs = self.health.looking.get().is_some_and(|since| self.machine.now() >= since + STALL);
        Some(Fault::new(FaultKind::StateFolder, "", path, hangs.then(no_answer).or(trouble)?))
    }

    fn volume_faults(&self, volume: &Served<M>) -> Vec<Fault> {
        let (machine, stats, flash, now) =
            (&self.machine, volume.engine().stats(), volume.flash(), self.machine.now());
        let mut faults = Vec::new();
        let mut add = |kind, device: &Claim<M>, cause| {
            faults.push(
                Fault::new(kind, &flash.bdev, machine.describe(&device.handle), cause)
                    .of_volume(&volume.name),
            );
        };
        if volume.disk.waited(machine) >= STALL {
            add(FaultKind::DiskStalled, &volume.disk, no_answer());
        }
        if stats.dirty_blocks > 0 || volume.settings().options.mode.writes_back() {
            for device in [&flash, &volume.disk] {
                if let Some(array) = machine.condition(&device.handle).degraded_array {
                    add(FaultKind::Degraded, device, format!("the MD array {array} is degraded"));
                }
            }
        }
        if volume.engine().is_unmirrored() {
            let cause = match (volume.mirror(), volume.retry.cause.borrow().clone()) {
                (Some(mirror), _) if volume.engine().mirror_state() == Some(MirrorState::Filling) => {
                    format!("its dirty data is being copied to '{}'", mirror.bdev)
                }
                (None, Some(cause)) => cause,
                _ => "its other flash is missing, or cannot be used".to_owned(),
            };
            add(FaultKind::Unmirrored, &flash, format!("this is its only flash: {cause}"));
        }
        if let Some(cause) = machine.shortage(&volume.front) {
            add(FaultKind::OutOfResources, &volume.disk, cause);
        }
        if let Some(first) = stats.clean_failed_offsets.first().filter(|_| stats.dirty_blocks > 0) {
            let blocks = stats.clean_failed_blocks;
            add(
                FaultKind::NotCleaned,
                &volume.disk,
                format!("{blocks} blocks not cleaned, the first at byte {first}"),
            );
        }
        if volume.disk_errors.note(stats.backing_errors, now) {
            add(FaultKind::DiskErrors, &volume.disk, machine.last_error(&volume.disk.handle));
        }
        if volume.checksum_errors.note(stats.checksum_errors, now) {
            add(FaultKind::ChecksumErrors, &flash, "blocks came back damaged".to_owned());
        }
        faults
    }

    fn cache_faults(&self, flash: &Claim<M>) -> Vec<Fault> {
        let Some(cache) = flash.loaded() else { return Vec::new() };
        let (stats, cause) = (cache.shared.stats(), self.machine.last_error(&flash.handle));
        let fault = |kind, cause| Fault::new(kind, &flash.bdev, self.machine.describe(&flash.handle), cause);
        let has_errors = cache.errors.note(stats.flash_errors, self.machine.now());
        if flash.is_given_up() && flash.waited(&self.machine) >= STALL {
            return vec![fault(FaultKind::FlashStalled, no_answer())];
        } else if flash.is_gone() {
            let cause = if flash.is_given_up() {
                "was given up: it hung, or lost its reservation"
            } else {
                "was removed"
            };
            return vec![fault(FaultKind::FlashMissing, format!("the flash {cause}"))];
        }
        let mut faults = Vec::new();
        if flash.waited(&self.machine) >= STALL {
            faults.push(fault(FaultKind::FlashStalled, no_answer()));
        }
        if stats.flash_failed {
            faults.push(fault(FaultKind::FlashFailed, format!("the journal cannot be written: {cause}")));
        } else if has_errors {
            faults.push(fault(FaultKind::FlashErrors, cause));
        }
        if stats.retired_zones > 0 {
            faults.push(fault(
                FaultKind::ZonesRetired,
                format!("{} zones are out of use", stats.retired_zones),
            ));
        }
        faults
    }

    /// The flashes that volumes are served from, or mirrored on.
    pub(crate) fn flashes(&self) -> Vec<Claim<M>> {
        let mut flashes = Vec::new();
        for flash in self.volumes.borrow().iter().flat_map(|volume| volume.flashes()) {
            if !flashes.contains(&flash) {
                flashes.push(flash);
            }
        }
        flashes
    }

    fn device_faults(&self) -> Vec<Fault> {
        let of_caches = self.flashes().into_iter().flat_map(|flash| self.cache_faults(&flash));
        of_caches.chain(self.volumes().iter().flat_map(|volume| self.volume_faults(volume))).collect()
    }

    /// Everything that is wrong now.
    pub async fn faults(self: &Rc<Self>) -> Vec<Fault> {
        self.look_at_folder();
        self.pause(PERIOD, || {
            self.health.looking.get().is_none_or(|since| self.machine.now() >= since + PERIOD)
        })
        .await;
        let mut faults = self.machine.outages(|it| [&it.reported[..], &it.lost].concat());
        for fault in self.device_faults().into_iter().chain(self.folder_fault()) {
            if faults
                .iter()
                .all(|it| (it.kind, &it.volume) != (fault.kind, &fault.volume) || fault.volume.is_none())
                || fault.kind == FaultKind::Degraded
            {
                faults.push(fault);
            }
        }
        for flash in self.flashes() {
            for absent in flash.absent_volumes().await.iter().filter(|absent| absent.dirty_blocks > 0) {
                let name = Some(&absent.name);
                let is_known =
                    |it: &Fault| it.volume.as_ref() == name && (it.down || it.kind == FaultKind::AbsentDirty);
                if !faults.iter().any(is_known) && !self.reserved.borrow().contains(&absent.name) {
                    faults.push(absent_dirty(&flash.bdev, &self.machine.describe(&flash.handle), absent));
                }
            }
        }
        faults
    }
}
