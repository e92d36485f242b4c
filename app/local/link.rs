//! An export's connection to its volume. It outlasts the volume's bdev, which goes and returns with its disk.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use anyhow::Result;
use arc_swap::ArcSwap;
use async_spdk::{Changes, Descriptor, Executor, Opener, stacking};
use bdev_zcache::internal::control;
use futures_util::future::select;
use uuid::Uuid;

pub const SECTOR_BYTES: u64 = 512;
/// The longest discard or write of zeroes that a user is told to send.
pub const MOST_RANGE_SECTORS: u32 = (1 << 30) / SECTOR_BYTES as u32;

/// What must stay the same for as long as a user has the volume.
#[derive(Clone, Copy, PartialEq)]
pub struct Identity {
    pub uuid: Uuid,
    pub block_bytes: u32,
}

pub struct Link {
    pub volume: String,
    pub identity: Identity,
    pub physical_block_bytes: u32,
    pub size_bytes: AtomicU64,
    pub opener: ArcSwap<Opener>,
    holds: AtomicUsize,
    /// A write has ended since the latest flush began.
    is_unflushed: AtomicBool,
    owes_flush_error: AtomicBool,
}

/// While it lives, the export starts no request.
pub struct Hold(Arc<Link>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.holds.fetch_sub(1, SeqCst);
    }
}

/// A volume's open bdev.
pub struct Opened(Descriptor, Changes);

impl Opened {
    pub fn new(volume: &str) -> Result<Self> {
        let (descriptor, changes) = Descriptor::open_beside_namespace(volume)?;
        // An lvol store that it once had has turned that off.
        stacking::set_write_cache(volume, true);
        Ok(Self(descriptor, changes))
    }

    pub fn identity(&self) -> Identity {
        let info = self.0.info();
        Identity { uuid: info.uuid, block_bytes: info.block_bytes }
    }
}

impl Link {
    pub fn new(opened: Opened) -> Arc<Self> {
        let info = opened.0.info();
        let this = Arc::new(Self {
            identity: opened.identity(),
            physical_block_bytes: info.physical_block_bytes().unwrap_or(info.block_bytes),
            volume: info.name,
            size_bytes: AtomicU64::new(0),
            opener: ArcSwap::from_pointee(opened.0.opener().clone()),
            holds: AtomicUsize::new(0),
            is_unflushed: AtomicBool::new(false),
            owes_flush_error: AtomicBool::new(false),
        });
        this.follow(opened);
        this
    }

    /// Takes the volume's bdev, and keeps it open until it is removed or this is dropped.
    pub fn follow(self: &Arc<Self>, Opened(descriptor, mut changes): Opened) {
        // The disk may have come back without the writes in its own cache.
        self.owes_flush_error.fetch_or(self.is_unflushed.swap(false, SeqCst), SeqCst);
        self.size_bytes.store(descriptor.info().size_bytes, Relaxed);
        self.opener.store(Arc::new(descriptor.opener().clone()));
        let link = Arc::downgrade(self);
        Executor::current().spawn(async move {
            let changed = async {
                while changes.next().await && !descriptor.opener().is_removed() {
                    link.upgrade()
                        .inspect(|link| link.size_bytes.store(descriptor.info().size_bytes, Relaxed));
                }
            };
            select(pin!(changed), pin!(control().until(|| link.strong_count() == 0))).await;
        });
    }

    pub fn hold(self: &Arc<Self>) -> Hold {
        self.holds.fetch_add(1, SeqCst);
        Hold(Arc::clone(self))
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.holds.load(SeqCst) > 0
    }

    pub fn is_connected(&self) -> bool {
        !self.opener.load().is_removed()
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes.load(Relaxed)
    }

    #[inline]
    pub fn note_write(&self) {
        if !self.is_unflushed.load(SeqCst) {
            self.is_unflushed.store(true, SeqCst);
        }
    }

    /// Returns whether the flush that begins now may succeed.
    pub fn note_flush(&self) -> bool {
        self.is_unflushed.store(false, SeqCst);
        !self.owes_flush_error.swap(false, SeqCst)
    }
}
