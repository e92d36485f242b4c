//! Makes a volume of a disk and a flash.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use zcache_engine::{Mode, VolumeSettings};

use super::{Claim, Control, Order, Pair, Served, State, taken};
use crate::machine::{Machine, Role};
use crate::options::overlay;
use crate::refusal::{Refusal, RefusalKind};

impl<M: Machine> Control<M> {
    /// Loads the cache on the order's flash, or formats a blank one, and serves the order's disk through it.
    pub async fn create(self: &Rc<Self>, order: Order) -> Result<(), Refusal> {
        let bdevs = [&order.flash, &order.disk].map(|it| self.machine.resolve(it).unwrap_or_default());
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
        let flash = self.claim(Role::Flash, &order.flash).await?;
        if self.machine.resolve(&order.disk).as_ref() == Some(&flash.bdev) {
            let cause = "it is the cache_bdev too; the flash and the disk must not be the same bdev";
            return Err(RefusalKind::SameDevice.because(cause).at(Role::Disk.name(&flash.bdev)));
        }
        let disk = self.claim(Role::Disk, &order.disk).await?;
        if let Some(user) = disk.user() {
            let cause = format!("it is in use: the volume `{user}` uses this device");
            return Err(RefusalKind::Busy.because(cause).at(disk.name()));
        }
        disk.user.replace(Some(order.name.clone()));
        self.attach_and_publish(order, &flash, &disk).await.inspect_err(|_| drop(disk.user.take()))
    }

    async fn attach_and_publish(
        self: &Rc<Self>,
        mut order: Order,
        flash: &Claim<M>,
        disk: &Claim<M>,
    ) -> Result<(), Refusal> {
        if order.is_stand_in {
            order.options.insert("mode".to_owned(), Mode::PassThrough.to_string().into());
        }
        if let Some(uuid) =
            order.uuid.map(|it| it.to_string()).filter(|it| self.machine.resolve(it).is_some())
        {
            return Err(taken("uuid", &uuid));
        }
        let facts = self.examine_disk(disk, &order).await?;
        let settings = overlay(VolumeSettings::default(), &order.options)?;
        let volume_bytes = self.machine.check_memory(&settings.options, None).await?;
        self.check_newcomer(&order, flash, &settings.controls, facts.size_bytes).await?;
        let (flash_of, disk_of) = (Some(flash), Some((disk, &facts)));
        let pair =
            Pair { order: &order, flash: flash_of, disk: disk_of, is_moving: false, is_thorough: false };
        self.open(flash, &pair, volume_bytes).await?;
        self.check_running()?;

        let (name, rank) = (order.name.clone(), order.rank.unwrap_or_else(|| self.next_rank()));
        let seat = self.attach(order, flash, (disk, &facts), true).await?;
        let volume = Rc::new(Served {
            name,
            rank,
            front: Rc::new(self.machine.front(&disk.handle, &facts, seat.route())),
            disk: disk.clone(),
            facts,
            seat: RefCell::new(Rc::new(seat)),
            state: Cell::new(State::Serving),
            is_moving: Cell::new(false),
            ending: RefCell::default(),
            changing: Default::default(),
            disk_errors: Default::default(),
            checksum_errors: Default::default(),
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
        Ok(())
    }

    /// Registers the volume's bdev, with its limits.
    pub(super) fn publish(&self, volume: &Served<M>) -> Result<(), Refusal> {
        self.machine.limit(&volume.front, &volume.settings().controls);
        self.machine.publish(&volume.front)
    }
}
