//! A volume's bdev, from its registration to its end. It belongs to the application thread.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_spdk::{Destruction, Executor, Vbdev, VbdevSpec};

use crate::disk::Disk;
use crate::frontend::Frontend;
use crate::gate::{Gate, Route};
use crate::{Error, MODULE, wait};

pub struct Front {
    pub(crate) frontend: Arc<Frontend>,
    bdev: Rc<Published>,
}

#[derive(Default)]
struct Published {
    /// `None` once it is unregistered, by anyone.
    handle: RefCell<Option<Vbdev>>,
    destruction: Cell<Option<Destruction>>,
}

impl Front {
    pub(crate) fn new(disk: Disk, route: Route) -> Self {
        let frontend =
            Frontend { gate: Gate::new(route), disk: Arc::new(disk), latencies: Default::default() };
        Self { frontend: Arc::new(frontend), bdev: Rc::default() }
    }

    pub(crate) fn gate(&self) -> &Gate {
        &self.frontend.gate
    }

    fn handle(&self) -> Option<Vbdev> {
        self.bdev.handle.borrow().clone()
    }

    pub(crate) fn is_published(&self) -> bool {
        self.handle().is_some()
    }

    pub(crate) fn publish(&self) -> Result<(), Error> {
        let volume = &self.gate().route().volume;
        let spec = VbdevSpec {
            module: *MODULE,
            name: volume.name(),
            product: c"zcache volume",
            uuid: volume.uuid(),
            block_bytes: self.frontend.disk.block_bytes,
            size_bytes: volume.size_bytes(),
        };
        let (handle, gone) =
            Vbdev::register(&spec, Arc::clone(&self.frontend)).map_err(|cause| Error::System {
                action: format!("register the bdev '{}' with the uuid {}", spec.name, spec.uuid),
                cause,
            })?;
        self.bdev.handle.replace(Some(handle));
        let bdev = Rc::clone(&self.bdev);
        Executor::current().spawn(async move {
            bdev.destruction.set(gone.await);
            bdev.handle.take();
            wait::ring();
        });
        Ok(())
    }

    pub(crate) async fn resize(&self, size_bytes: u64) {
        if let Some(bdev) = self.handle() {
            bdev.announce_size(size_bytes).await;
        }
    }

    /// Also waits for the cache channels that close with the bdev, so that the copies which they have staged count.
    pub(crate) async fn withdraw(&self) {
        if let Some(bdev) = self.handle() {
            bdev.withdraw().await;
        }
        let counts = Arc::clone(&self.gate().route().counts);
        wait::until(|| !self.is_published() && counts.closing.load(Ordering::Acquire) == 0).await;
    }

    pub(crate) fn finish(&self) {
        self.bdev.destruction.take();
    }
}
