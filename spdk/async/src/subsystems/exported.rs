//! Removes and resizes the namespace of a bdev, in its subsystem's turn.
//!
//! Each function takes the bdev as a cell, which turns null when the bdev goes.

use std::cell::Cell;
use std::rc::Rc;

use futures_channel::oneshot;
use spdk_sys as sys;

use super::subsystem::{Phase, RETRY_PAUSE, Subsystem};
use crate::sleep;
use crate::thread::send;

/// Whether the program orders the changes to its subsystems, and has started one.
pub(crate) fn are_ordered() -> bool {
    Subsystem::any_is_listed()
}

/// Returns at a moment when no subsystem has the bdev.
pub(crate) async fn unexport(bdev: &Cell<*mut sys::spdk_bdev>) {
    while let Some((subsystem, number)) = Subsystem::exporting(bdev.get()) {
        let mut status = -libc::EBUSY;
        if let (Some(pausing), Some(removing)) = (subsystem.enter(), subsystem.enter()) {
            let (bdev, (reply, resumed)) = (bdev.get(), oneshot::channel());
            pausing.pause(number, move |paused| {
                if paused == 0 {
                    removing.remove(number, bdev);
                }
                removing.resume(move |_| _ = reply.send(paused));
            });
            status = resumed.await.unwrap_or(status);
        }
        if status != 0 {
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// Calls `resize` when SPDK's answer to it, which is a pause of the bdev's subsystem, can overlap nothing.
pub(crate) async fn around_resize(bdev: &Cell<*mut sys::spdk_bdev>, resize: impl FnOnce()) {
    while let Some((subsystem, _)) = Subsystem::exporting(bdev.get()) {
        if let Some(entered) = subsystem.enter() {
            let turn = entered.turn().await;
            let is_same =
                Subsystem::exporting(bdev.get()).is_some_and(|(now, _)| Rc::ptr_eq(&now, &subsystem));
            // SPDK's answer would start a stopped subsystem again.
            if is_same && entered.phase() != Phase::Stopped {
                resize();
                // The subsystem learns of it by a message to this thread, and messages keep their order.
                let (reply, delivered) = oneshot::channel();
                // SAFETY: this is a running SPDK thread.
                unsafe { send(sys::spdk_get_thread(), move || _ = reply.send(())) };
                let _ = delivered.await;
                return entered.settle(&turn).await;
            }
        }
        sleep(RETRY_PAUSE).await;
    }
    resize();
}
