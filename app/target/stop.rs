//! Ends a target whose stop waits for a device that hangs.
//!
//! SPDK's shutdown waits for every request. If it does not get on, the control plane puts away what it can, and the
//! process ends without the rest.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use async_spdk::{app, blocking, sleep};
use bdev_zcache::internal::control;
use futures_util::future::select;
use zcache_control::Machine;

/// How long SPDK's shutdown has in any case.
const GRACE: Duration = Duration::from_secs(10);
/// After that, it is given up once a request has waited this long.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// The last resort ends the process if [`watch`] has not run for so many seconds of a stop.
const SILENCE_S: u64 = 30;

static SILENT_S: AtomicU64 = AtomicU64::new(0);

fn show_life() {
    SILENT_S.store(0, Ordering::Relaxed);
}

/// It is for a reactor that is stuck in the kernel, and for a device that hangs outside any volume.
fn last_resort() {
    loop {
        thread::sleep(Duration::from_secs(1));
        if app::is_stopping() && SILENT_S.fetch_add(1, Ordering::Relaxed) >= SILENCE_S {
            log::error!("the stop has not got on for {SILENCE_S} s; the target ends without it");
            app::abandon(1);
        }
    }
}

/// Runs on the application thread, from the start until every device is given up.
pub async fn watch() {
    if let Err(error) = blocking::spawn_thread("zcache-stop", last_resort) {
        log::warn!("a stop may wait for ever for a device that hangs: {error}");
    }
    let control = control();
    control.until(app::is_stopping).await;
    control.begin_stop();
    let (machine, began) = (&control.machine, control.machine.now());
    let is_over = || machine.is_shutting_down.get() && control.longest_wait().is_none();
    let is_stuck = || !machine.is_shutting_down.get() || control.longest_wait() >= Some(LONGEST_WAIT);
    while machine.now() < began + GRACE || !is_stuck() {
        if is_over() {
            return;
        }
        show_life();
        sleep(Duration::from_millis(10)).await;
    }

    log::error!("the stop waits for a device that does not answer; the target ends without it");
    let exit = async {
        let unsaved = control.exit().await;
        for volume in &unsaved {
            log::error!("volume '{volume}' loses the writes in its write buffer, which no host has flushed");
        }
        let _ = blocking::run_apart(move || -> std::io::Result<()> {
            app::abandon((!unsaved.is_empty()).into())
        })
        .await;
    };
    let live = async {
        loop {
            show_life();
            sleep(Duration::from_secs(1)).await;
        }
    };
    select(pin!(exit), pin!(live)).await;
}
