//! A flash or a disk that the control plane holds. It belongs to the application thread.
//!
//! Invariant: a flash that is removed is given up at once, and its cache runs on without it. A disk stays open until
//! its volume has ended, so whoever removed it waits for that.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_spdk::{Access, BdevInfo, Changes, Descriptor, Executor, NonBlocking, Opener, sleep};
use futures_util::future::{join, select};
use futures_util::lock::Mutex;
use zcache_control::{Condition, DiskFacts, Examined, Medium, Refusal, RefusalKind, Role};
use zcache_engine::{Cache, FlashInfo, ZoneStarts};

use crate::disk::{Disk, Start};
use crate::fence::{self, Fence, LEASE};
use crate::medium::{Beneath, Stack};
use crate::platform::{Device, Spdk};
use crate::probe::{self, FlashProbe};
use crate::stamp::Stamp;
use crate::{Error, MODULE, Offset, fault, wait};

/// How often a file or a block device is asked for its size.
const SIZE_PERIOD: Duration = Duration::from_secs(1);

pub struct Claimed {
    role: Role,
    /// As it was at the claim.
    pub(crate) info: BdevInfo,
    pub(crate) opener: Opener,
    stack: Stack,
    size_bytes: Cell<u64>,
    descriptor: RefCell<Option<Descriptor>>,
    /// It holds the file open, so it goes when the descriptor does.
    non_blocking: RefCell<Option<NonBlocking>>,
    /// Whether `non_blocking` was started. No channel is opened before.
    is_ready: Mutex<bool>,
    /// A remote device's channel stays open, for the reason that [`FlashProbe::finish`] gives.
    reader: Cell<Option<Device>>,
    /// What the latest examination has found.
    beneath: RefCell<Option<Beneath>>,
    warnings: Cell<Vec<String>>,
    pub(crate) read_bytes: Cell<u64>,
    /// What a glance has read of a flash, for its load.
    pub(crate) starts: Cell<Option<ZoneStarts>>,
    cache: RefCell<Weak<Cache>>,
    fence: RefCell<Option<Arc<Fence>>>,
    is_given_up: Cell<bool>,
}

impl Claimed {
    pub(crate) fn new(role: Role, bdev: &str) -> Result<Rc<Self>, Refusal> {
        let (descriptor, changes) = probe::open("", bdev, Access::Claim(*MODULE)).map_err(Error::cause)?;
        let info = descriptor.info();
        let this = Rc::new(Self {
            role,
            opener: descriptor.opener().clone(),
            stack: Stack::under(&info),
            size_bytes: Cell::new(info.size_bytes),
            info,
            descriptor: RefCell::new(Some(descriptor)),
            non_blocking: RefCell::default(),
            is_ready: Mutex::default(),
            reader: Cell::default(),
            beneath: RefCell::default(),
            warnings: Cell::default(),
            read_bytes: Cell::new(0),
            starts: Cell::default(),
            cache: RefCell::default(),
            fence: RefCell::default(),
            is_given_up: Cell::new(false),
        });
        let watched = Rc::clone(&this);
        Executor::current().spawn(async move {
            let (size, lease) = (pin!(watched.follow_size()), pin!(watched.keep_lease()));
            select(pin!(watched.follow_changes(changes)), join(size, lease)).await;
        });
        Ok(this)
    }

    /// It ends when the descriptor is closed.
    async fn follow_changes(&self, mut changes: Changes) {
        while changes.next().await {
            if self.opener.is_removed() && self.role == Role::Flash {
                self.tell_cache();
                drop((self.reader.take(), self.descriptor.take(), self.non_blocking.take()));
            }
            self.descriptor.borrow().iter().for_each(|open| self.size_bytes.set(open.info().size_bytes));
            wait::ring();
        }
    }

    async fn follow_size(&self) {
        loop {
            sleep(SIZE_PERIOD).await;
            let device = self.non_blocking.borrow().clone();
            if let Some(device) = device {
                device.follow_size().await;
            }
        }
    }

    /// A device that another target has taken counts as removed.
    async fn keep_lease(&self) {
        while fence::is_fenced(&self.info.name) && !self.opener.is_removed() {
            sleep(LEASE / 5).await;
            let fence = self.fence.borrow().clone();
            if let Some(fence) = fence
                && fence.is_lost().await
            {
                log::error!("'{}' is fenced: another target has taken it", self.info.name);
                self.give_up();
                wait::ring();
            }
        }
    }

    /// Has the key of a fenced disk follow the record of this volume.
    pub(crate) fn follow_record(&self, facts: &DiskFacts) {
        self.fence.borrow().iter().for_each(|fence| fence.follow(facts.identity()));
    }

    /// Has the flash's removal reach `cache`.
    pub(crate) fn note_cache(&self, cache: &Arc<Cache>) {
        self.cache.replace(Arc::downgrade(cache));
        self.tell_cache();
    }

    pub(crate) fn prepare_to_give_up(&self) {
        if self.stack.needs_bounce_buffers {
            self.opener.use_bounce_buffers();
        }
    }

    pub(crate) fn give_up(&self) {
        self.is_given_up.set(true);
        self.opener.give_up();
        self.tell_cache();
    }

    fn tell_cache(&self) {
        if self.opener.is_removed()
            && let Some(cache) = self.cache.take().upgrade()
        {
            log::error!(
                "the flash '{}' is lost; volumes with dirty data need a mirror to go on",
                self.info.name
            );
            cache.flash_removed();
            fault::outages().changes += 1;
        }
    }

    async fn get_ready(&self) -> Result<(), Refusal> {
        let mut is_ready = self.is_ready.lock().await;
        if !std::mem::replace(&mut *is_ready, true) {
            let started = NonBlocking::start(&self.stack.bottom).await.unwrap_or_else(|error| {
                log::warn!(
                    "every flush of '{}' will pause all I/O on its core: {error}",
                    self.stack.bottom.name
                );
                None
            });
            self.non_blocking.replace(started.filter(|_| self.descriptor.borrow().is_some()));
        }
        if self.opener.is_removed() {
            return Err(probe::removed());
        }
        // Nothing is read before this, since another target could still be writing.
        if fence::is_fenced(&self.info.name) && self.fence.borrow().is_none() {
            Device::open(&self.opener, 0).inspect(|device| self.keep_reader(device));
            let fence = Fence::take(&self.info, &self.opener).await?;
            self.fence.replace(Some(fence));
        }
        Ok(())
    }

    fn keep_reader(&self, device: &Device) {
        if self.stack.is_remote() && self.descriptor.borrow().is_some() {
            self.reader.set(Some(device.clone()));
        }
    }

    async fn identify(&self) -> Result<Medium, Refusal> {
        self.get_ready().await?;
        let beneath = self.stack.identify().await;
        self.get_ready().await?;
        Ok(self.beneath.borrow_mut().insert(beneath?).medium.clone())
    }

    pub(crate) async fn medium(&self) -> Result<Medium, Refusal> {
        let known = self.beneath.borrow().as_ref().map(|beneath| beneath.medium.clone());
        match known {
            Some(medium) => Ok(medium),
            None => self.identify().await,
        }
    }

    pub(crate) async fn examine(&self, offset: Option<Offset>) -> Result<Examined, Refusal> {
        probe::check_role(self.role, &self.info).map_err(|cause| RefusalKind::Unsuitable.because(cause))?;
        let (medium, mut start) = (self.identify().await?, Start::default());
        if self.beneath.borrow().as_ref().is_some_and(|it| it.is_host_managed) {
            return Err(RefusalKind::Unsuitable.because(probe::HOST_MANAGED));
        }
        if self.role == Role::Disk {
            let device = Device::open(&self.opener, 0).ok_or_else(|| probe::no_channel(&self.opener))?;
            self.keep_reader(&device);
            let info = BdevInfo { size_bytes: self.size_bytes.get(), ..self.info.clone() };
            let file =
                self.beneath.borrow().as_ref().and_then(|it| self.stack.path.clone().filter(|_| it.is_file));
            let exposed = self.beneath.borrow().iter().flat_map(|it| it.exposed.clone()).collect::<Vec<_>>();
            let platform = Spdk::on_this_thread(&medium);
            let mut read = Start::read(&platform, &device, &info, offset, file.as_deref()).await;
            if let Ok(start) = &mut read {
                start.look_for_members(&platform, &device, &self.describe(), &exposed).await;
            }
            self.get_ready().await?;
            start = read?;
        }
        self.warnings.set(start.warnings);
        self.read_bytes.update(|bytes| bytes + start.read_bytes);
        Ok(Examined {
            medium,
            block_bytes: self.info.block_bytes,
            start_bytes: start.bytes,
            can_flush: probe::flush_reaches_medium(&self.info),
            starts_like_a_cache: start.is_like_a_cache,
        })
    }

    /// What the engine needs to read a flash on this thread.
    pub(crate) async fn read_as_flash(&self) -> Result<(Spdk, Device, FlashInfo), Refusal> {
        let (medium, probe) = (self.medium().await?, FlashProbe::new(&self.info).map_err(Error::cause)?);
        let (device, info) = probe.finish(&self.opener).await.map_err(Error::cause)?;
        self.keep_reader(&device);
        Ok((Spdk::on_this_thread(&medium), device, info))
    }

    /// The part of a disk that a new volume serves.
    pub(crate) fn serve_as(&self, facts: &DiskFacts) -> Disk {
        self.warnings.take().iter().for_each(|warning| log::warn!("{warning}"));
        let has_4k_sectors = self.beneath.borrow().as_ref().is_some_and(|it| it.has_4k_sectors);
        Disk::new(&self.info, &self.opener, facts, has_4k_sectors, self.fence.borrow().clone())
    }

    pub(crate) fn condition(&self) -> Condition {
        let (is_gone, waited) = (self.opener.is_removed(), self.opener.longest_wait());
        let degraded_array = self.non_blocking.borrow().as_ref().and_then(NonBlocking::degraded_array);
        Condition {
            is_gone,
            is_given_up: self.is_given_up.get(),
            waited,
            size_bytes: self.size_bytes.get(),
            degraded_array,
        }
    }

    pub(crate) fn describe(&self) -> String {
        let bdev = &self.info.name;
        self.stack.path.as_ref().map_or(bdev.clone(), |path| format!("{bdev} ({})", path.display()))
    }

    /// Only an AIO bdev tells why a request has failed.
    pub(crate) fn last_error(&self) -> String {
        let error = self.non_blocking.borrow().as_ref().and_then(NonBlocking::last_error);
        error.map_or("the device reported an error".to_owned(), |error| error.to_string())
    }

    /// The change stamp that it had when it was examined.
    pub(crate) fn stamp(&self) -> Option<Stamp> {
        self.beneath.borrow().as_ref()?.change_stamp
    }

    /// A disk that was removed has none: whatever comes back in its place has been through more than a stop.
    pub(crate) async fn stamp_now(&self) -> Option<u64> {
        self.stamp().filter(|_| !self.opener.is_removed())?;
        self.stack.identify().await.ok()?.change_stamp.map(Stamp::value)
    }

    pub(crate) async fn free(&self) {
        drop((self.reader.take(), self.fence.take()));
        if let Some(descriptor) = self.descriptor.take() {
            descriptor.close().await;
        }
        self.non_blocking.take();
    }
}
