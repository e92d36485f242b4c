//! The bdevs that the control plane holds, and the caches that are loaded from them.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::lock::Mutex;
use zcache_engine::{Cache, Glance, OpenRequest, VolumeReport};

use super::Control;
use super::recent_errors::RecentErrors;
use crate::machine::{Examined, Machine, Role};
use crate::options::Offset;
use crate::refusal::{Refusal, RefusalKind};
use crate::rules::Content;

/// A cache that is running.
pub(crate) struct Loaded<M: Machine> {
    pub handle: M::Cache,
    pub shared: Arc<Cache>,
    /// Its journal has at least this epoch.
    pub epoch: u64,
    pub(super) errors: RecentErrors,
}

pub(crate) struct Device<M: Machine> {
    pub bdev: String,
    pub role: Role,
    pub handle: M::Device,
    claims: Cell<usize>,
    pub(super) examined: RefCell<Option<Examined>>,
    /// When the examination began that is under way. It can hang without a request to the bdev.
    examining: Cell<Option<Duration>>,
    /// The volume that has it as its disk, and the operator's name for it.
    pub(super) user: RefCell<Option<String>>,
    pub(super) disk_id: RefCell<Option<String>>,
    /// What a flash held when it was read. Nothing else can write to it while it is claimed.
    content: RefCell<Option<Rc<Content>>>,
    pub(super) cache: RefCell<Option<Rc<Loaded<M>>>>,
    /// Held from the decision to load its cache until that runs.
    pub(super) opening: Mutex<()>,
    /// Its tables are being built, and the memory that they take does not show yet.
    is_loading: Cell<bool>,
    /// Why its cache has last refused to be a mirror.
    pub(super) trouble: RefCell<Option<String>>,
    /// A volume has had it as one of two flashes, so it can be given up.
    pub(super) was_paired: Cell<bool>,
}

/// Keeps a bdev claimed, and the cache on it loaded. After the last is dropped, both are given up.
pub(crate) struct Claim<M: Machine> {
    device: Rc<Device<M>>,
    control: Rc<Control<M>>,
}

impl<M: Machine> Deref for Claim<M> {
    type Target = Device<M>;

    fn deref(&self) -> &Device<M> {
        &self.device
    }
}

impl<M: Machine> Clone for Claim<M> {
    fn clone(&self) -> Self {
        Self::new(&self.device, &self.control)
    }
}

impl<M: Machine> PartialEq for Claim<M> {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.device, &other.device)
    }
}

impl<M: Machine> Drop for Claim<M> {
    fn drop(&mut self) {
        self.claims.update(|claims| claims - 1);
        if self.claims.get() > 0 {
            return;
        }
        let device = Rc::clone(&self.device);
        self.control.spawn(async move |control| {
            if let Some(cache) = device.loaded() {
                control.machine.close(&cache.handle).await;
            }
            control.machine.free(&device.handle).await;
            control.devices.borrow_mut().retain(|other| !Rc::ptr_eq(other, &device));
            control.ring();
        });
    }
}

impl<M: Machine> Device<M> {
    pub fn loaded(&self) -> Option<Rc<Loaded<M>>> {
        self.cache.borrow().clone()
    }

    pub fn name(&self) -> String {
        self.role.name(&self.bdev)
    }

    pub fn user(&self) -> Option<String> {
        self.user.borrow().clone()
    }

    pub(super) fn is_claimed(&self) -> bool {
        self.claims.get() > 0
    }

    /// How long it has kept someone waiting.
    pub(super) fn waited(&self, machine: &M) -> Duration {
        let examining = self.examining.get().map(|since| machine.now().saturating_sub(since));
        machine.condition(&self.handle).waited.max(examining.unwrap_or_default())
    }
}

impl<M: Machine> Claim<M> {
    fn new(device: &Rc<Device<M>>, control: &Rc<Control<M>>) -> Self {
        device.claims.update(|claims| claims + 1);
        Self { device: Rc::clone(device), control: Rc::clone(control) }
    }

    pub fn machine(&self) -> &M {
        &self.control.machine
    }

    pub fn is_gone(&self) -> bool {
        self.machine().condition(&self.handle).is_gone
    }

    pub fn is_given_up(&self) -> bool {
        self.machine().condition(&self.handle).is_given_up
    }

    pub fn is(&self, device: &Rc<Device<M>>) -> bool {
        Rc::ptr_eq(&self.device, device)
    }

    /// What the device is. A disk that no volume has is examined anew.
    pub async fn examine(&self, offset: Option<Offset>) -> Result<Examined, Refusal> {
        if let Some(known) = self.examined.borrow().clone().filter(|_| self.role == Role::Flash) {
            return Ok(known);
        }
        self.examining.set(self.examining.get().or(Some(self.machine().now())));
        let examined = self.machine().examine(&self.handle, offset).await;
        self.examining.set(None);
        self.examined.replace(examined.as_ref().ok().cloned());
        examined.map_err(|refusal| refusal.at(self.name()))
    }

    /// Waits until no other cache is being loaded, unless its flash has stopped answering.
    pub(super) async fn loading<T>(&self, work: impl Future<Output = T>) -> T {
        const PATIENCE: Duration = Duration::from_secs(2);
        let is_ahead = |it: &Rc<Device<M>>| it.is_loading.get() && it.waited(self.machine()) < PATIENCE;
        self.control.until(|| !self.control.devices.borrow().iter().any(is_ahead)).await;
        self.is_loading.set(true);
        let done = work.await;
        self.is_loading.set(false);
        self.control.ring();
        done
    }

    /// What a flash holds whose cache is not running. Its volumes are read only if there is a `request`. The caller
    /// holds `opening`.
    pub(super) async fn content(&self, request: Option<OpenRequest>) -> Rc<Content> {
        let known = self.content.borrow().clone();
        let mut content = match known {
            Some(content) => content,
            None => Rc::new(match self.machine().glance(&self.handle).await {
                Ok(glance) => Content::Cache(glance, None),
                Err(Refusal { kind: RefusalKind::Blank, .. }) => Content::Blank,
                Err(refusal) => Content::Other(refusal),
            }),
        };
        if let (&Content::Cache(glance, None), Some(request)) = (&*content, request) {
            let survey = self.loading(self.machine().survey(&self.handle, request)).await;
            content = Rc::new(survey.map_or_else(Content::Other, |it| Content::Cache(glance, Some(it))));
        }
        // An error may pass.
        self.content.replace(Some(Rc::clone(&content)).filter(|it| !matches!(**it, Content::Other(_))));
        content
    }

    /// Call it before the flash is written.
    pub(super) fn forget_content(&self) {
        self.content.take();
    }

    /// Which cache a flash holds.
    pub async fn glance(&self) -> Result<Glance, Refusal> {
        let _opening = self.opening.lock().await;
        if let Some(cache) = self.loaded() {
            return Ok(Glance::of(&cache.shared));
        }
        match &*self.content(None).await {
            Content::Cache(glance, _) => Ok(*glance),
            Content::Blank => Err(zcache_engine::OpenError::Blank.into()),
            Content::Other(refusal) => Err(refusal.clone()),
        }
    }

    /// The volumes that its running cache has on record, and that are not attached.
    pub async fn absent_volumes(&self) -> Vec<VolumeReport> {
        let Some(cache) = self.loaded() else { return Vec::new() };
        self.machine().keeper(&cache.handle, |keeper| async move { keeper.absent_volumes() }).await
    }
}

impl<M: Machine> Control<M> {
    /// The device that has this name now. One that is gone has lost its name.
    fn device(&self, bdev: &str) -> Option<Rc<Device<M>>> {
        let is_it = |it: &&Rc<Device<M>>| it.bdev == bdev && !self.machine.condition(&it.handle).is_gone;
        self.devices.borrow().iter().find(is_it).cloned()
    }

    pub(super) fn running_flashes(self: &Rc<Self>) -> Vec<Claim<M>> {
        let devices = self.devices.borrow();
        devices
            .iter()
            .filter(|it| it.is_claimed() && it.loaded().is_some())
            .map(|it| Claim::new(it, self))
            .collect()
    }

    /// Whether a volume, a cache, a call or a request holds this bdev.
    pub(crate) fn holds(&self, bdev: &str) -> bool {
        self.device(bdev).is_some() || self.is_given_up(bdev)
    }

    fn is_given_up(&self, bdev: &str) -> bool {
        self.devices
            .borrow()
            .iter()
            .any(|it| it.bdev == bdev && self.machine.condition(&it.handle).is_given_up)
    }

    /// The bdev of a flash that is claimed, and that a record means by `identity`.
    pub(crate) fn flash_known_as(&self, identity: &str) -> Option<String> {
        let is_it = |it: &&Rc<Device<M>>| {
            it.role == Role::Flash
                && !self.machine.condition(&it.handle).is_gone
                && it.examined.borrow().as_ref().is_some_and(|it| it.medium.goes_by(identity))
        };
        self.devices.borrow().iter().find(is_it).map(|it| it.bdev.clone())
    }

    /// Whether a cache is running on this bdev.
    pub fn is_loaded(&self, bdev: &str) -> bool {
        self.device(bdev).is_some_and(|device| device.loaded().is_some() || device.is_loading.get())
    }

    pub(crate) fn is_freeing(&self, bdev: &str) -> bool {
        self.devices.borrow().iter().any(|it| it.bdev == bdev && !it.is_claimed())
    }

    /// How long a bdev that is claimed has kept someone waiting.
    pub(crate) fn waited(&self, bdev: &str) -> Duration {
        let devices = self.devices.borrow();
        devices
            .iter()
            .filter(|it| it.bdev == bdev)
            .map(|it| it.waited(&self.machine))
            .max()
            .unwrap_or_default()
    }

    pub(crate) async fn claim(self: &Rc<Self>, role: Role, bdev: &str) -> Result<Claim<M>, Refusal> {
        let bdev = self.machine.resolve(bdev).unwrap_or_else(|| bdev.to_owned());
        self.until(|| self.device(&bdev).is_none_or(|device| device.is_claimed())).await;
        self.check_running()?;
        if let Some(device) = self.device(&bdev) {
            if device.role == role {
                return Ok(Claim::new(&device, self));
            }
            let cause = match device.user() {
                Some(volume) => format!("it is in use: it is the disk of the volume `{volume}`"),
                None => format!("it is in use as a {}", if role == Role::Disk { "flash" } else { "disk" }),
            };
            return Err(RefusalKind::SameDevice.because(cause).at(role.name(&bdev)));
        }
        // Its old requests could still reach the cache that a new claim loads.
        if self.is_given_up(&bdev) {
            return Err(RefusalKind::Missing.because(super::no_answer()).at(role.name(&bdev)));
        }
        let device = Rc::new(Device {
            handle: self.machine.claim(role, &bdev).map_err(|refusal| refusal.at(role.name(&bdev)))?,
            bdev,
            role,
            claims: Cell::new(0),
            examined: RefCell::default(),
            examining: Cell::new(None),
            user: RefCell::default(),
            disk_id: RefCell::default(),
            content: RefCell::default(),
            cache: RefCell::default(),
            opening: Mutex::default(),
            is_loading: Cell::new(false),
            trouble: RefCell::default(),
            was_paired: Cell::new(false),
        });
        self.devices.borrow_mut().push(Rc::clone(&device));
        Ok(Claim::new(&device, self))
    }
}
