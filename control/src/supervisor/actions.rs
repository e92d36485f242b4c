//! Observes one volume of the file, and carries out the steps of its state machine.

use std::rc::Rc;

use zcache_engine::{CacheSettings, Mode};

use super::Supervisor;
use super::look::Found;
use super::memory::Seen;
use super::outside::{Export, Site};
use super::plan::{Outlet, Wanted};
use super::step::{Devices, Exported, Rest, Situation, Step};
use super::tenant::{Generation, Tenant};
use crate::fault::{Fault, FaultKind};
use crate::leave::{Grant, Leave};
use crate::machine::{Machine, Role};
use crate::options::{fields, overlay};
use crate::planted::Bug;
use crate::records::{FormerHomes, Home};
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::Source;
use crate::volumes::{Order, STALL, Second, Served};

/// One pass of a volume's task, up to its next rest.
struct Pass<'a, M: Machine, S, X> {
    supervisor: &'a Rc<Supervisor<M, S, X>>,
    tenant: &'a Tenant<M>,
    wanted: Rc<Wanted>,
    is_wanted: bool,
    generation: Generation,
    found: Option<Found<M>>,
    is_exported: bool,
}

fn overtaken() -> Refusal {
    RefusalKind::Busy.because("a later reload has changed it")
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    /// Takes a volume as far as its devices allow. Returns where it rests, which is `None` if the operator has detached
    /// it, and the faults of that state.
    pub(super) async fn advance(
        self: &Rc<Self>,
        tenant: &Tenant<M>,
        generation: Generation,
    ) -> Result<(Option<Rest>, Vec<Fault>), Refusal> {
        let (wanted, is_wanted) = (tenant.wanted(), tenant.is_wanted.get());
        let mut pass =
            Pass { supervisor: self, tenant, wanted, is_wanted, generation, found: None, is_exported: false };
        loop {
            self.control.check_running()?;
            if pass.notice_end().await {
                return Ok((None, Vec::new()));
            }
            let step = pass.observe().next();
            log::debug!("volume '{}': {step:?}", pass.wanted.name);
            if step.is_long() {
                tenant.placed.set(generation);
                self.control.ring();
            }
            match pass.take(step).await {
                Ok(None) => {}
                Ok(Some(rested)) => return Ok(rested),
                Err(refusal) if refusal.kind.is_busy() && self.generation.get() != generation => {
                    return Ok((Some(Rest::Overtaken), Vec::new()));
                }
                Err(refusal) => return Err(refusal),
            }
        }
    }
}

impl<M: Machine, S: Site, X: Export> Pass<'_, M, S, X> {
    fn served(&self) -> Option<Rc<Served<M>>> {
        self.supervisor.control.find(&self.wanted.name).ok()
    }

    /// Whether it has had this file's options. Only the next file undoes `zcache set`.
    fn has_options(&self) -> bool {
        self.tenant.options_of.get() == self.generation
    }

    /// Takes note if the volume has ended since it was last seen. Returns whether it is to stay away: a volume that
    /// the operator has detached comes back only at a reload.
    async fn notice_end(&mut self) -> bool {
        let (tenant, control) = (self.tenant, &self.supervisor.control);
        if let Some(volume) = self.served() {
            tenant.served_in.set(Some(self.generation));
            volume.has_local_outlet.set(self.wanted.outlets.iter().any(Outlet::is_local));
            self.depend_on(&volume);
            return false;
        }
        let Some(served_in) = tenant.served_in.take() else { return false };
        (self.found, self.is_exported) = (None, false);
        tenant.outlets.take();
        if let Some(fault) = control.machine.outages(|outages| outages.take_lost(&self.wanted.name)) {
            tenant.faults.replace(vec![fault]);
            self.supervisor.publish();
            return false;
        }
        let disk = self.wanted.disk.clone();
        if disk.is_lasting && !self.supervisor.has_heir(&self.wanted) {
            control.machine.records(|records| Seen::note(records, disk.address, false)).await;
        }
        served_in == self.generation
            && tenant.is_wanted.get()
            && self.supervisor.generation.get() == served_in
    }

    /// Notes that the devices of a volume can keep this task waiting.
    fn depend_on(&self, volume: &Served<M>) {
        for device in [volume.disk()].into_iter().chain(&volume.flashes()) {
            let address = self.supervisor.pool.with_bdev(&device.bdev).map(|it| it.spec.address.clone());
            self.tenant.errand().add(device.role, address.as_ref().unwrap_or(&device.bdev), &device.bdev);
        }
    }

    fn observe(&self) -> Situation {
        let (served, is_wanted) = (self.served(), self.is_wanted);
        let devices = |found @ Found { disk, flash, earlier, .. }: &Found<M>| Devices {
            has_disk: !matches!(disk, Some(Err(_))),
            disk_is_taken: disk.iter().flatten().any(|disk| disk.claim.user().is_some()),
            has_flash: flash.is_ok(),
            is_at_home: served
                .as_ref()
                .zip(flash.as_ref().ok())
                .is_some_and(|(it, flash)| it.flash() == flash.claim),
            has_earlier_flash: earlier.found.is_some(),
            has_mirror: found.mirror().is_some(),
            needs_other_mirror: served.as_ref().is_some_and(|volume| {
                let mirror = found.mirror().map(|it| it.claim.clone()).filter(|it| *it != volume.flash());
                volume.mirror() != mirror && !volume.order().is_stand_in && !volume.has_lost_flash()
            }),
            is_distrusted: served
                .iter()
                .any(|it| it.distrust(self.supervisor.control.machine.now()).is_some()),
            lacks_mirror: served.iter().any(|it| it.lacks_mirror()),
            blocks_its_flash: served.iter().any(|it| it.flash().is_given_up() && it.mirror().is_none()),
        };
        Situation {
            is_wanted,
            is_served: served.is_some(),
            is_leaving: served.as_ref().is_some_and(|volume| volume.is_leaving()),
            exported: match self.stale_outlet() {
                Some(_) => Exported::Elsewhere,
                _ if is_wanted && !self.wanted.outlets.is_empty() && !self.is_exported => Exported::NotYet,
                _ => Exported::AsWanted,
            },
            has_options: self.has_options(),
            devices: self.found.as_ref().map(devices),
        }
    }

    /// Returns the rest that the step ends in, if it does.
    async fn take(&mut self, step: Step) -> Result<Option<(Option<Rest>, Vec<Fault>)>, Refusal> {
        let (supervisor, wanted) = (self.supervisor, Rc::clone(&self.wanted));
        let control = &supervisor.control;
        match step {
            Step::AwaitEnd => {
                control
                    .until(|| control.is_stopping() || self.served().is_none_or(|it| !it.is_leaving()))
                    .await;
                (self.found, self.is_exported) = (None, false);
            }
            Step::Unexport => self.unexport().await?,
            Step::Detach => self.detach().await?,
            Step::Export => self.export().await?,
            Step::Look => self.found = Some(self.look().await?),
            Step::AwaitPredecessor => self.await_predecessor().await?,
            Step::ServeFromEarlierFlash | Step::Serve | Step::ReturnToEarlierFlash | Step::Move => {
                self.place().await?
            }
            Step::ServeFromMirror => self.take_over().await?,
            Step::SetMirror => self.set_mirror().await.map_err(|refusal| wanted.blame("", refusal))?,
            Step::ServeWithoutFlash => match self.stand_in().await {
                Err(refusal) if refusal.kind != RefusalKind::Stopping && self.served().is_some() => {
                    return Ok(Some((Some(Rest::AwaitingFlash), self.rest(Rest::AwaitingFlash).await)));
                }
                Err(refusal) if refusal.kind != RefusalKind::Stopping => {
                    let fault = self.flash_fault(&refusal.message).map(Fault::down);
                    let fault = fault.into_iter().chain(self.mirror_fault());
                    return Ok(Some((Some(Rest::AwaitingFlash), Vec::from_iter(fault))));
                }
                served => served?,
            },
            Step::SetOptions => self.set_options().await.map_err(|refusal| wanted.blame("", refusal))?,
            Step::Rest(rest) => return Ok(Some((Some(rest), self.rest(rest).await))),
        }
        Ok(None)
    }

    /// An outlet that the volume has and should not have. Local ones come first.
    fn stale_outlet(&self) -> Option<Outlet> {
        let outlets = self.tenant.outlets.borrow();
        let stale = outlets.iter().filter(|it| !self.is_wanted || !self.wanted.outlets.contains(it));
        stale.max_by_key(|it| it.is_local()).cloned()
    }

    async fn unexport(&self) -> Result<(), Refusal> {
        let (supervisor, tenant, name) = (self.supervisor, self.tenant, &self.wanted.name);
        let Some(outlet) = self.stale_outlet() else { return Ok(()) };
        let (control, remove) = (&supervisor.control, supervisor.export.remove(name, &outlet));
        if outlet.is_local() {
            remove.await?;
        } else {
            let is_back = || tenant.is_wanted.get() && tenant.wanted().outlets.contains(&outlet);
            // The requests that arrive during the removal fail, and those of the other outlets must not.
            let held = control.unless(|| is_back() || control.is_stopping(), supervisor.export.hold(name));
            let _held = held.await.ok_or_else(overtaken)?;
            let removed = control.without_requests(&*control.find(name)?, is_back, remove).await?;
            removed.unwrap_or_else(|| Err(overtaken()))?;
        }
        tenant.outlets.borrow_mut().retain(|it| *it != outlet);
        control.ring();
        Ok(())
    }

    async fn detach(&self) -> Result<(), Refusal> {
        let (supervisor, tenant, wanted) = (self.supervisor, self.tenant, &*self.wanted);
        let (control, is_back) = (&supervisor.control, || tenant.is_wanted.get());
        // Its dirty data can be cleaned only once its flash is back.
        if let Some(facts) = self.served().filter(|it| it.has_lost_flash()).map(|it| it.facts())
            && let Some((flash, home)) =
                supervisor.find_earlier(&tenant.errand(), wanted, &facts, (None, "")).await?.found
        {
            let order =
                wanted.order("", &flash.claim.bdev, home, Leave { is_standing: true, ..Leave::default() });
            control
                .carry(&*control.find(&wanted.name)?, Order { rank: Some(tenant.rank), ..order }, is_back)
                .await?;
        }
        control.detach(control.find(&wanted.name)?, false, is_back).await
    }

    async fn export(&mut self) -> Result<(), Refusal> {
        let (supervisor, wanted) = (self.supervisor, &self.wanted);
        for outlet in &wanted.outlets {
            let is_other =
                |it: &Rc<Tenant<M>>| it.name() != wanted.name && it.outlets.borrow().contains(outlet);
            let is_free =
                || supervisor.control.is_stopping() || !supervisor.tenants.borrow().iter().any(is_other);
            supervisor.control.pause(STALL, is_free).await;
            supervisor.export.add(&wanted.name, outlet).await.map_err(|refusal| wanted.blame("", refusal))?;
            self.tenant.outlets.borrow_mut().retain(|it| it != outlet);
            self.tenant.outlets.borrow_mut().push(outlet.clone());
        }
        self.is_exported = true;
        Ok(())
    }

    /// A device may hang, so the look is a task of its own. It is left to itself once the file names other devices.
    async fn look(&self) -> Result<Found<M>, Refusal> {
        let (supervisor, tenant) = (Rc::clone(self.supervisor), self.tenant);
        let (wanted, errand) = (Rc::clone(&self.wanted), tenant.errand());
        tenant.looks_for.replace(Some(Rc::clone(&wanted)));
        let look = self.supervisor.control.start(async move |_| supervisor.look(&errand, &wanted).await);
        let found = self.supervisor.control.unless(|| tenant.looks_for.borrow().is_none(), look).await;
        let found = tenant.looks_for.take().and(found).unwrap_or_else(|| Err(overtaken()))?;
        if let Some(Ok(disk)) = &found.disk {
            tenant.pins.replace(vec![Rc::clone(&disk.opened)]);
        }
        Ok(found)
    }

    /// Waits until the volume that this one was renamed from is detached.
    async fn await_predecessor(&mut self) -> Result<(), Refusal> {
        let supervisor = self.supervisor;
        let Some(Found { disk: Some(Ok(disk)), .. }) = self.found.take() else { return Ok(()) };
        if let Some(predecessor) = disk.claim.user().and_then(|user| supervisor.control.find(&user).ok()) {
            self.depend_on(&predecessor);
        }
        let is_going = |user: &String| {
            let tenant = supervisor.tenant(user);
            tenant.is_some_and(|it| {
                !it.is_wanted.get() && (it.is_busy.get() || it.done.get() < self.generation)
            })
        };
        let is_over =
            || supervisor.generation.get() != self.generation || !disk.claim.user().iter().any(is_going);
        self.tenant.predecessor.replace(disk.claim.user());
        supervisor.control.until(is_over).await;
        self.tenant.predecessor.take();
        disk.claim.user().map_or(Ok(()), |user| {
            let refusal = RefusalKind::Busy.because(format_args!("the volume `{user}` uses this device"));
            Err(self.wanted.blame_device(Role::Disk, refusal))
        })
    }

    /// What an order for the bdev `flash` says of the mirror.
    fn second(&self, found: &Found<M>, flash: &str) -> Option<Second> {
        let (half, mirror) =
            self.wanted.mirror.as_ref().zip(found.mirror().filter(|it| it.claim.bdev != flash))?;
        Some(half.second(&mirror.claim.bdev, self.supervisor.keys.borrow().leave(half, false)))
    }

    fn order(&self, found: &Found<M>, flash: &str, home: Home, leave: Leave) -> Order {
        let disk = found.disk.iter().flatten().next().map_or("", |disk| &disk.claim.bdev);
        let mut order = self.wanted.order(disk, flash, home, leave);
        order.second = self.second(found, flash);
        let (served, control) = (self.served(), &self.supervisor.control);
        let settings =
            served.as_ref().map(|it| it.engine().settings()).or_else(|| control.last_settings(&order.name));
        if let Some(mut settings) = settings.filter(|_| self.has_options()) {
            if served.is_some_and(|it| it.order().is_stand_in) {
                settings.options.mode = self.wanted.settings().options.mode;
            }
            order.options.extend(fields(&settings));
        }
        (order.uuid, order.rank) = (order.uuid.or(self.tenant.inherited.get()), Some(self.tenant.rank));
        order
    }

    /// Creates the volume on a flash, or moves it there: the earlier one if there is one, and otherwise the file's.
    async fn place(&mut self) -> Result<(), Refusal> {
        let (supervisor, wanted) = (self.supervisor, Rc::clone(&self.wanted));
        let (Some(found), leave) = (self.found.take(), supervisor.keys.borrow().leave(&wanted, false)) else {
            return Ok(());
        };
        let order = match (&found.earlier.found, &found.flash) {
            (Some((flash, home)), _)
                if !(Bug::AbandonAnything.is_planted() && leave.abandon_dirty == Grant::Anything) =>
            {
                let leave = Leave { accept_disk: leave.accept_disk, is_standing: true, ..Leave::default() };
                self.order(&found, &flash.claim.bdev, home.clone(), leave)
            }
            (_, Ok(flash)) => self.order(&found, &flash.claim.bdev, wanted.home(), leave),
            (_, Err(cause)) => return Err(RefusalKind::Missing.because(cause)),
        };
        let placed = match self.served() {
            None if found.disk.is_none() => return Ok(()),
            None => supervisor.control.serve(order).await,
            Some(volume) => {
                let is_overtaken =
                    || !self.tenant.is_wanted.get() || self.tenant.wanted().cache.flash != wanted.cache.flash;
                supervisor.control.carry(&volume, order, is_overtaken).await
            }
        };
        placed.map_err(|refusal| match refusal.kind {
            RefusalKind::WouldErase => wanted.blame_cache(".format", refusal),
            _ => wanted.blame("", found.earlier.explain(refusal)),
        })?;
        self.note_served();
        if found.earlier.found.is_none() && found.flash.iter().any(|it| it.claim.loaded().is_some()) {
            supervisor.arrive(&wanted).await;
        }
        Ok(())
    }

    /// Serves the volume from its mirror, while its own flash is missing. If the mirror lacks its data, it counts as
    /// missing too.
    async fn take_over(&mut self) -> Result<(), Refusal> {
        let Some(found) = &self.found else { return Ok(()) };
        let leave = self.supervisor.keys.borrow().leave(&self.wanted, false);
        match self.supervisor.control.serve(self.order(found, "", self.wanted.home(), leave)).await {
            Ok(()) => {
                self.found = None;
                self.note_served();
            }
            Err(Refusal { kind: RefusalKind::Missing, .. }) => {
                let cause = "it does not have all of the volume's dirty data";
                self.found.iter_mut().for_each(|found| found.mirror = Some(Err(cause.to_owned())));
            }
            Err(refusal) => return Err(self.wanted.blame("", refusal)),
        }
        Ok(())
    }

    async fn set_mirror(&mut self) -> Result<(), Refusal> {
        let (Some(found), control) = (self.found.take(), &self.supervisor.control) else { return Ok(()) };
        let volume = control.find(&self.wanted.name)?;
        let leave = self.supervisor.keys.borrow().leave(&self.wanted, false);
        control.set_mirror(&volume, self.second(&found, &volume.flash().bdev), leave.abandon_dirty).await
    }

    fn note_served(&mut self) {
        self.tenant.served_in.set(Some(self.generation));
        self.tenant.inherited.take();
        if self.tenant.faults.take().iter().any(|fault| fault.down) {
            log::info!("volume '{}' is served again", self.wanted.name);
        }
        self.supervisor.publish();
        self.tenant.options_of.set(self.generation);
    }

    /// Serves the disk through a cache in memory that holds nothing. That cache becomes the disk's holder, so the
    /// flash's copies are dropped when it returns.
    async fn stand_in(&mut self) -> Result<(), Refusal> {
        let (supervisor, Some(found)) = (self.supervisor, &self.found) else { return Ok(()) };
        let (name, spec) = (format!("{}_missing", self.wanted.cache.name), supervisor.pool.site.stand_in());
        let flash = supervisor.grip(&self.tenant.errand(), Role::Flash, (&name, &spec), false).await?;
        let home = Home { options: Default::default(), ..self.wanted.home() };
        let order =
            self.order(found, &flash.claim.bdev, home, Leave { is_standing: true, ..Leave::default() });
        let mut order = Order { is_stand_in: true, home: None, second: None, ..order };
        order.options.insert("mode".to_owned(), Mode::PassThrough.to_string().into());
        let served = match self.served() {
            Some(volume) => supervisor.control.carry(&volume, order, || !self.tenant.is_wanted.get()).await,
            None if found.disk.is_none() => Err(overtaken()),
            None => supervisor.control.serve(order).await,
        };
        served.map_err(|refusal| found.earlier.explain(refusal))?;
        self.found = None;
        self.note_served();
        Ok(())
    }

    async fn set_options(&mut self) -> Result<(), Refusal> {
        let volume = self.supervisor.control.find(&self.wanted.name)?;
        let (mut changes, running) = (fields(&self.wanted.settings()), volume.cache().settings());
        if volume.order().is_stand_in {
            changes.remove("mode");
        } else {
            changes.extend(fields(&self.wanted.wear()));
        }
        let settings = volume.engine().settings();
        if overlay(settings.clone(), &changes)? != settings
            || overlay::<CacheSettings>(running.clone(), &changes)? != running
        {
            self.supervisor.control.change_options(&volume, &changes, Source::File).await?;
        }
        self.tenant.options_of.set(self.generation);
        Ok(())
    }

    fn flash_fault(&self, consequence: &str) -> Option<Fault> {
        let cause = format!("{}; {consequence}", self.found.as_ref()?.flash.as_ref().err()?);
        Some(self.tenant.fault(FaultKind::FlashMissing, &self.wanted.cache.flash.address, cause))
    }

    fn mirror_fault(&self) -> Option<Fault> {
        let (half, found) = self.wanted.mirror.as_ref().zip(self.found.as_ref()?.mirror.as_ref())?;
        let cause = format!("{}; it is the volume's mirror", found.as_ref().err()?);
        Some(self.tenant.fault(FaultKind::FlashMissing, &half.cache.flash.address, cause))
    }

    /// Returns the faults of the state.
    async fn rest(&mut self, rest: Rest) -> Vec<Fault> {
        let (supervisor, tenant, wanted) = (self.supervisor, self.tenant, &*self.wanted);
        match (rest, &self.found) {
            (Rest::AwaitingDisk, Some(Found { disk: Some(Err(cause)), .. })) => {
                let missing =
                    tenant.fault(FaultKind::DiskMissing, &wanted.disk.address, cause.clone()).down();
                let stranded = supervisor
                    .stranded_on(wanted, |it| it == wanted.cache.flash.address)
                    .await
                    .map(|flash| {
                        let cause =
                            "it may hold dirty data of this volume; keep it connected until the disk is back";
                        tenant.fault(FaultKind::AbsentDirty, &flash, cause.to_owned())
                    });
                [missing].into_iter().chain(stranded).collect()
            }
            // The module itself reports a flash that was removed under a volume.
            (Rest::AwaitingFlash, _) => {
                let mirror = self.found.as_ref().and_then(Found::mirror).map(|it| it.claim.clone());
                let source =
                    self.served().filter(|it| it.order().is_stand_in || !it.has_lost_flash()).map(|it| {
                        match it {
                            _ if it.order().is_stand_in => "its disk alone",
                            _ if Some(it.flash()) == mirror => "its mirror",
                            _ => "its earlier flash",
                        }
                    });
                let own = source
                    .and_then(|source| self.flash_fault(&format!("the volume is served from {source}")));
                own.into_iter().chain(self.mirror_fault()).collect()
            }
            (Rest::Settled, _) => {
                self.found = None;
                for half in self.wanted.halves() {
                    supervisor.arrive(half).await;
                }
                if let Some((half, mirror)) =
                    wanted.mirror.as_ref().zip(self.served().and_then(|it| it.mirror()))
                {
                    mirror.loaded().inspect(|cache| cache.shared.set_wear_options(half.wear()));
                }
                Vec::new()
            }
            _ => Vec::new(),
        }
    }
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    /// Notes that a volume is on the devices that the file names, so that its keys for one start must not act again.
    async fn arrive(&self, wanted: &Wanted) {
        self.keys.borrow_mut().spend(wanted);
        let specs = [&wanted.disk, &wanted.cache.flash].into_iter().filter(|spec| spec.is_lasting);
        let addresses: Vec<_> = specs.map(|spec| spec.address.clone()).collect();
        let former = FormerHomes::file(&wanted.name, &wanted.disk.address);
        let noted = self.control.machine.records(move |records| {
            addresses.into_iter().for_each(|address| Seen::note(records, address, true));
            // The disk's record names the flash now, so a file that stays is not needed, and does no harm.
            let _ = records.files.remove(&former);
        });
        noted.await;
        if let Err(refusal) = self.save_keys().await {
            log::warn!("{refusal}");
        }
    }

    /// Whether a volume of the file has taken over the address of this one's disk.
    fn has_heir(&self, wanted: &Wanted) -> bool {
        let is_heir = |it: &Wanted| it.name != wanted.name && it.disk.address == wanted.disk.address;
        self.tenants.borrow().iter().any(|it| it.is_wanted.get() && is_heir(&it.wanted()))
    }
}
