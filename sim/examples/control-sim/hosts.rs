//! A volume's bdev, and the one host that uses it. The host has one request at a time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use fastrand::Rng;
use zcache_control::Gate;
use zcache_engine::{BLOCK_BYTES, IoError, VolumeChannel};
use zcache_sim::device::Host;

use crate::devices::{Bdev, Core, Kernel};
use crate::ledger::{BLOCKS, FIRST, offset_of};

/// A volume channel, with the flash that it leads through.
type Route = (Rc<VolumeChannel<Core>>, Rc<Bdev>);

pub struct Front {
    pub kernel: Rc<Kernel>,
    pub name: String,
    pub disk: Rc<Bdev>,
    pub route: RefCell<Option<Route>>,
    pub gate: Cell<Gate>,
    pub is_running: Cell<bool>,
    pub is_published: Cell<bool>,
    pub is_finished: Cell<bool>,
    pub has_host: Cell<bool>,
    pub owes_flush_error: Cell<bool>,
}

impl Front {
    pub fn flash(&self) -> Option<Rc<Bdev>> {
        self.route.borrow().as_ref().map(|(_, flash)| Rc::clone(flash))
    }

    /// Returns whether the request has succeeded.
    async fn request(&self, work: impl AsyncFnOnce(&VolumeChannel<Core>) -> Result<(), IoError>) -> bool {
        self.kernel.until(|| self.gate.get() != Gate::Holding).await;
        let is_open = self.gate.get() == Gate::Open && self.is_published.get();
        let Some((port, _)) = self.route.borrow().clone().filter(|_| is_open) else { return false };
        self.is_running.set(true);
        let done = work(&port).await;
        self.is_running.set(false);
        if self.gate.get() != Gate::Open || !self.is_published.get() {
            self.kernel.ring();
        }
        done.is_ok()
    }

    /// Reads and checks every block.
    pub async fn read(&self) -> Option<Vec<u8>> {
        let (host, ledger) = (Host::new(vec![0; BLOCKS * BLOCK_BYTES]), self.disk.unit.ledger());
        self.request(async |port| port.read(offset_of(0), &host).await).await.then_some(())?;
        for (block, data) in host.data().chunks(BLOCK_BYTES).enumerate() {
            ledger.check(block, data).unwrap_or_else(|cause| self.kernel.fail(cause));
        }
        Some(host.data().to_vec())
    }

    /// Caches so many other blocks that the engine's comparison of samples with the disk can miss a stale copy.
    pub async fn warm(self: Rc<Self>) {
        const PIECE_BYTES: usize = 12 * BLOCK_BYTES;
        for piece in (0..FIRST * BLOCK_BYTES).step_by(PIECE_BYTES) {
            self.request(async |port| port.read(piece as u64, &Host::new(vec![0; PIECE_BYTES])).await).await;
        }
        self.read().await;
        self.kernel.platform.executor.sleep(1_000_000_000).await;
        self.has_host.set(false);
    }

    pub async fn flush(&self) -> bool {
        let succeeded = self.request(async |port| port.flush().await).await & !self.owes_flush_error.take();
        log::debug!("'{}' flushes: {succeeded}", self.name);
        // The disk may have another volume by now.
        if self.is_published.get() {
            self.disk.unit.ledger().flush(succeeded);
        }
        succeeded
    }

    /// Sometimes reads, then writes, and mostly flushes.
    pub async fn work(self: Rc<Self>, mut rng: Rng) {
        if rng.bool() {
            self.read().await;
        }
        for _ in 0..rng.u8(1..3) {
            let (block, ledger) = (rng.usize(..BLOCKS), self.disk.unit.ledger());
            let write = async |port: &VolumeChannel<Core>| {
                let host = Host::new(ledger.begin_write(block));
                let done = port.write(offset_of(block), &host, false).await;
                log::debug!("'{}' writes {:?}: {done:?}", self.name, &host.data()[1..4]);
                done.map(|()| ledger.acknowledge(block))
            };
            self.request(write).await;
        }
        if rng.u8(..3) > 0 {
            self.flush().await;
        }
        self.has_host.set(false);
    }
}
