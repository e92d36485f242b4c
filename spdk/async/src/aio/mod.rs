//! Keeps an AIO bdev from blocking its reactors.
//!
//! SPDK's AIO bdev calls `fsync` and `fallocate` on the reactor, and an `io_submit` that sleeps when the
//! kernel's queue is full. [`NonBlocking`] replaces the bdev's function table, so that its requests go to the
//! same open file in a way that never sleeps. Since the bdev stays the same, so do its statistics and every
//! bdev that is stacked on it.
//!
//! A channel keeps the way that it was opened with. So channels from before go on with SPDK's code, and so do
//! those that are opened after the last `NonBlocking` of the bdev has been dropped.

pub(crate) mod ledger;

mod direct;
mod file;
mod kernel;
mod load;
mod queue;
mod ranges;
mod shared_file;
mod slots;
mod spdk_module;
mod takeover;

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use file::OpenFile;
pub use slots::{TooFewSlots, aio_depth_for, share_aio_slots};
use spdk_sys as sys;
use takeover::Source;

use crate::thread::assert_app_thread;
use crate::timer::within;
use crate::{BdevInfo, BlockDevice, blocking};

/// How long [`NonBlocking::follow_size`] waits for the size.
const SIZE_PATIENCE: Duration = Duration::from_secs(1);

/// A duplicate of the descriptor that an AIO bdev has open, wherever its path leads now. `None` for a bdev of
/// another module. From then on, the bdev's deletion does not block a reactor either.
///
/// This never blocks, but any use of the file can, and so can dropping it. Move it into
/// [`blocking::run_apart`].
///
/// # Panics
/// Unless called on the application thread.
pub fn open_file_of(bdev_name: &str) -> io::Result<Option<File>> {
    takeover::adopt(bdev_name)?.map(|file| file.try_clone()).transpose()
}

/// Takes over the requests of an AIO bdev for good, before another module opens its channels. It does nothing to any
/// other bdev. It asks the file for its properties at once, as the bdev's creation did.
///
/// # Panics
/// Unless called on the application thread.
pub fn keep_from_blocking(bdev_name: &str) -> io::Result<()> {
    if let Some(file) = takeover::adopt(bdev_name)? {
        takeover::serve(OpenFile::start(file, bdev_name.to_owned())?).into_iter().for_each(takeover::keep);
    }
    Ok(())
}

/// While this lives, new channels of an AIO bdev never block. Drop it on an SPDK thread.
#[derive(Clone)]
pub struct NonBlocking {
    source: Arc<Source>,
}

impl NonBlocking {
    /// Takes over the requests of `bdev`. Returns `None` for a bdev of another module. It waits while the file
    /// system of the bdev's file hangs, and may be dropped meanwhile.
    ///
    /// # Panics
    /// Unless awaited on the application thread.
    pub async fn start(bdev: &BdevInfo) -> io::Result<Option<Self>> {
        if bdev.module != "aio" {
            return Ok(None);
        }
        let (file, name) = (takeover::adopt(&bdev.name)?.ok_or(io::ErrorKind::NotFound)?, bdev.name.clone());
        let file = blocking::run_apart(move || OpenFile::start(file, name)).await?;
        Ok(Some(Self { source: takeover::serve(file).ok_or(io::ErrorKind::NotFound)? }))
    }

    /// Why the latest request that failed did so.
    pub fn last_error(&self) -> Option<io::Error> {
        let errno = self.source.file.last_errno.load(Ordering::Relaxed);
        (errno != 0).then(|| io::Error::from_raw_os_error(errno))
    }

    /// The MD array at or beneath the device that lacked a member when [`Self::follow_size`] last looked.
    pub fn degraded_array(&self) -> Option<String> {
        self.source.file.degraded_array.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Grows the bdev if its file or device has grown, and removes it if that is gone. It does nothing if the
    /// size is not known within a second, or is still being asked for.
    ///
    /// # Panics
    /// Unless awaited on the application thread.
    pub async fn follow_size(&self) {
        assert_app_thread();
        let file = &self.source.file;
        if file.is_being_measured.swap(true, Ordering::Relaxed) {
            return;
        }
        let measured = Arc::clone(file);
        let size = blocking::run_apart(move || {
            let size_bytes = measured.size_bytes();
            let degraded = measured.device.as_ref().and_then(BlockDevice::degraded_array);
            *measured.degraded_array.lock().unwrap_or_else(PoisonError::into_inner) = degraded;
            measured.is_being_measured.store(false, Ordering::Relaxed);
            Ok(size_bytes)
        });
        let Some(Ok(Some(size_bytes))) = within(SIZE_PATIENCE, size).await else { return };
        let Some(bdev) = takeover::bdev_of(file) else { return };
        // SAFETY: the bdev is registered, and only this thread could destroy it.
        unsafe {
            let blocks = size_bytes / u64::from((*bdev).blocklen);
            if size_bytes == 0 {
                file.remove_bdev();
            } else if blocks > (*bdev).blockcnt {
                log::info!("the device of '{}' has grown to {size_bytes} bytes", file.bdev);
                sys::spdk_bdev_notify_blockcnt_change(bdev, blocks);
            }
        }
    }
}
