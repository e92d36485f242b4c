//! Makes a volume of a disk and a flash.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use zcache_engine::{Lead, VolumeSettings};

use super::{Claim, Control, Order, Pair, Served, State, taken};
use crate::identity::DiskFacts;
use crate::machine::{Machine, Role};
use crate::options::overlay;
use crate::refusal::{Refusal, RefusalKind};

impl<M: Machine> Control<M> {
    /// Loads the cache on the order's flash, or formats a blank one, and serves the order's disk through it.
    pub async fn create(self: &Rc<Self>, order: Order) -> Result<(), Refusal> {
        let order = order.with_named_mirror();
        let named = [&order.flash, &order.disk].into_iter().chain(order.second.as_ref().map(|it| &it.flash));
        let bdevs: Vec<_> = named.filter_map(|it| self.machine.resolve(it)).collect();
        self.call(&bdevs, async |this| this.serve(order).await).await
    }

    /// Like [`Self::create`], and waits for as long as that takes.
    pub(crate) async fn serve(self: &Rc<Self>, order: Order) -> Result<(), Refusal> {
        self.check_running()?;
        let name = order.name.clone();
        let is_used = self.machine.resolve(&name).is_some() || self.find(&name).is_ok();
        if is_used || !self.reserved.borrow_mut().insert(name.clone()) {
            return Err(taken("name", &name));
        }
        let served = self.claim_and_serve(order).await;
        self.reserved.borrow_mut().remove(&name);
        self.ring();
        served
    }

    async fn claim_and_serve(self: &Rc<Self>, order: Order) -> Result<(), Refusal> {
        let flash = match self.claim(Role::Flash, &order.flash).await {
            Err(refusal) if order.second.is_none() => return Err(refusal),
            claimed => claimed,
        };
        if let Some(flash) =
            flash.iter().find(|it| self.machine.resolve(&order.disk).as_ref() == Some(&it.bdev))
        {
            let cause = "it is the cache_bdev too; the flash and the disk must not be the same bdev";
            return Err(RefusalKind::SameDevice.because(cause).at(Role::Disk.name(&flash.bdev)));
        }
        let disk = self.claim(Role::Disk, &order.disk).await?;
        if let Some(user) = disk.user() {
            let cause = format!("it is in use: the volume `{user}` uses this device");
            return Err(RefusalKind::Busy.because(cause).at(disk.name()));
        }
        disk.user.replace(Some(order.name.clone()));
        self.attach_and_publish(order, flash.as_ref().map_err(Refusal::clone), &disk)
            .await
            .inspect_err(|_| drop(disk.user.take()))
    }

    async fn attach_and_publish(
        self: &Rc<Self>,
        order: Order,
        flash: Result<&Claim<M>, Refusal>,
        disk: &Claim<M>,
    ) -> Result<(), Refusal> {
        if let Some(uuid) =
            order.uuid.map(|it| it.to_string()).filter(|it| self.machine.resolve(it).is_some())
        {
            return Err(taken("uuid", &uuid));
        }
        let facts = self.examine_disk(disk, &order).await?;
        let settings = overlay(VolumeSettings::default(), &order.options)?;
        let volume_bytes = self.machine.check_memory(&settings.options, None).await?;
        if let Ok(flash) = flash {
            self.check_newcomer(&order, flash, &settings.controls, facts.size_bytes).await?;
        }
        let (flash, second) = self.open_flashes(&order, flash, (disk, &facts), volume_bytes).await?;
        self.check_running()?;

        let (name, rank) = (order.name.clone(), order.rank.unwrap_or_else(|| self.next_rank()));
        let seat = self.attach_either(order, (flash, second.as_ref()), (disk, &facts), true).await?;
        let volume = Rc::new(Served {
            name,
            rank,
            front: Rc::new(self.machine.front(&disk.handle, &facts, seat.route())),
            disk: disk.clone(),
            facts,
            seat: RefCell::new(Rc::new(seat)),
            state: Cell::new(State::Serving),
            is_moving: Cell::new(false),
            has_local_outlet: Cell::new(false),
            ending: RefCell::default(),
            changing: Default::default(),
            disk_errors: Default::default(),
            checksum_errors: Default::default(),
            retry: Default::default(),
        });
        if let Err(refusal) = self.publish(&volume) {
            self.release(&volume).await;
            return Err(refusal);
        }
        self.warn_of_power_loss(&volume);
        let at = self.volumes.borrow().partition_point(|other| other.rank <= rank);
        self.volumes.borrow_mut().insert(at, Rc::clone(&volume));
        self.last_settings.borrow_mut().remove(&volume.name);
        self.machine.outages(|outages| outages.take_lost(&volume.name));
        self.spawn(async |this| this.live(volume).await);
        self.keep_watch();
        self.tidy_up();
        Ok(())
    }

    /// Loads the caches of the order's flash and of its mirror. A volume that has had both can do without either.
    async fn open_flashes<'a>(
        self: &Rc<Self>,
        order: &Order,
        flash: Result<&'a Claim<M>, Refusal>,
        disk: (&Claim<M>, &DiskFacts),
        volume_bytes: u64,
    ) -> Result<(Result<&'a Claim<M>, Refusal>, Option<Claim<M>>), Refusal> {
        let has_pairing = async |flash: &Claim<M>| {
            self.standing(flash, order, disk.1).await.is_some_and(|it| it.pairing.is_some())
        };
        let second = match self.open_second(order, disk).await {
            Ok(second) => second,
            Err(_) if order.is_of_file() => None,
            Err(refusal) if refusal.kind != RefusalKind::Parameter && has_pairing(flash.clone()?).await => {
                None
            }
            Err(refusal) => return Err(refusal),
        };
        if let Some(mirror) = &second
            && (has_pairing(mirror).await || self.lead(order, (None, mirror), disk.1).await? == Lead::Mirror)
        {
            let opened = async { self.open_for_any_disk(flash.clone()?, order).await.and(flash) };
            return match opened.await {
                // These say nothing against the flash, which keeps its lead.
                Err(refusal) if refusal.kind.is_about_the_call() => Err(refusal),
                opened => Ok((opened, second)),
            };
        }
        let flash = flash?;
        let pair = Pair { order, flash: Some(flash), disk: Some(disk), is_moving: false, is_thorough: false };
        self.open(flash, &pair, volume_bytes).await.map(|_| (Ok(flash), second))
    }

    /// Registers the volume's bdev, with its limits.
    pub(super) fn publish(&self, volume: &Served<M>) -> Result<(), Refusal> {
        self.machine.limit(&volume.front, &volume.settings().controls);
        self.machine.publish(&volume.front)
    }
}
