//! The stop of the whole process, with SPDK's shutdown or, while a device hangs, without it.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use zcache_engine::Keeper;

use super::{Control, Device, Ending, STALL, Served, State};
use crate::machine::{Gate, Machine};

impl<M: Machine> Served<M> {
    fn buffered_blocks(&self) -> u64 {
        self.engine().stats().write_buffer_dirty_blocks
    }
}

impl<M: Machine> Control<M> {
    /// Refuses further changes, and ends those that only wait.
    pub fn begin_stop(&self) {
        self.is_stopping.set(true);
        self.ring();
    }

    /// Like [`Self::begin_stop`], and waits until each volume either serves or is gone. The bdev layer's shutdown
    /// then unregisters the former.
    pub async fn stop(self: &Rc<Self>) {
        self.begin_stop();
        let serves =
            |it: &Rc<Served<M>>| it.state.get() == State::Serving && !it.is_leaving() && !it.is_moving();
        let is_settled = |device: &Rc<Device<M>>| {
            self.volumes
                .borrow()
                .iter()
                .any(|it| it.disk.is(device) || it.flashes().iter().any(|it| it.is(device)))
        };
        self.until(|| {
            self.reserved.borrow().is_empty()
                && self.volumes.borrow().iter().all(serves)
                && self.devices.borrow().iter().all(is_settled)
        })
        .await;
    }

    /// How long the slowest device has kept someone waiting. `None` once all devices are given up.
    pub fn longest_wait(&self) -> Option<Duration> {
        self.devices.borrow().iter().map(|device| device.waited(&self.machine)).max()
    }

    /// Ends every volume that can end, for a process that must exit while a device hangs. The others' write buffers
    /// go to their flashes, where those answer. Returns the volumes whose write buffers still hold data.
    pub async fn exit(self: &Rc<Self>) -> Vec<String> {
        self.begin_stop();
        let securing = Rc::new(());
        for volume in self.volumes() {
            self.machine.set_gate(&volume.front, Gate::Holding);
            if !volume.is_leaving() {
                volume.ending.replace(Some(Ending::Exit));
            }
            let (seat, securing) = (volume.seat(), Rc::clone(&securing));
            self.spawn(async move |this| {
                let engine = Arc::clone(&seat.engine);
                // The buffer may wait for the disk, so the first commit does not wait for the buffer.
                let secure = |keeper: Keeper<M::Platform>| async move {
                    let buffer = async { (keeper.follow_options(&engine).await, keeper.commit().await) };
                    join(keeper.commit(), buffer).await
                };
                let _ = this.machine.keeper(&seat.cache.handle, secure).await;
                drop((seat, securing));
                this.ring();
            });
        }
        let is_stalled = |bdev: &str| self.waited(bdev) >= STALL;
        let is_over = || {
            self.volumes.borrow().iter().all(|it| it.bdevs().iter().any(|bdev| is_stalled(bdev)))
                && self.devices.borrow().iter().all(|it| it.is_claimed() || is_stalled(&it.bdev))
                && Rc::strong_count(&securing) == 1
        };
        let buffered = || self.volumes.borrow().iter().map(|it| it.buffered_blocks()).sum::<u64>();
        // It goes on for as long as write buffers drain.
        loop {
            let before = buffered();
            self.pause(STALL, is_over).await;
            if !(1..before).contains(&buffered()) {
                break;
            }
        }
        self.volumes().iter().filter(|it| it.buffered_blocks() > 0).map(|it| it.name.clone()).collect()
    }
}
