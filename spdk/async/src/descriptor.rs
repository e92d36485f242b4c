//! An open bdev.
//!
//! Invariant: SPDK's descriptor, and the claim with it, is closed on the application thread once the
//! [`Descriptor`] is dropped and every [`Channel`](crate::Channel) has released its reference.

use std::ffi::{CStr, CString, c_void};
use std::io;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_channel::{mpsc, oneshot};
use futures_util::StreamExt;
use spdk_sys as sys;

use crate::stacking::NAMESPACES;
use crate::thread::{assert_app_thread, on_app_thread, send};
use crate::waits::Waits;
use crate::{BdevInfo, Module};

/// What a bdev is opened for.
#[derive(Clone, Copy)]
pub enum Access {
    /// Reading.
    Read,
    /// Reading and writing, without excluding other writers.
    Write,
    /// Reading and writing as the only writer, through a claim by this module.
    Claim(Module),
}

/// Why a bdev cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// Nothing has that name.
    #[error("there is no such bdev; bdev_get_bdevs lists them")]
    NotFound,
    /// It is claimed, or open for writing.
    #[error("it is in use: another bdev or an NVMe-oF subsystem has claimed it")]
    InUse,
    /// Anything else.
    #[error("it cannot be opened: {0}")]
    Other(io::Error),
}

impl OpenError {
    fn check(code: i32) -> Result<(), Self> {
        match -code {
            0 => Ok(()),
            libc::ENODEV => Err(Self::NotFound),
            libc::EPERM => Err(Self::InUse),
            errno => Err(Self::Other(io::Error::from_raw_os_error(errno))),
        }
    }
}

#[derive(Default)]
struct Flags {
    removed: AtomicBool,
    bounces: AtomicBool,
}

/// The context of SPDK's event callback. It lives until the descriptor is closed.
struct Listener {
    flags: Arc<Flags>,
    changed: mpsc::Sender<()>,
    _open: oneshot::Sender<()>,
}

/// SPDK's descriptor.
pub(crate) struct Open {
    pub(crate) raw: *mut sys::spdk_bdev_desc,
    listener: *mut Listener,
}

// SAFETY: any thread may submit through a descriptor; only the application thread uses the listener.
unsafe impl Send for Open {}
// SAFETY: as above.
unsafe impl Sync for Open {}

impl Drop for Open {
    fn drop(&mut self) {
        if on_app_thread() {
            // SAFETY: this thread opened it, no channel is left, and no event follows a close.
            unsafe {
                if !self.raw.is_null() {
                    sys::spdk_bdev_close(self.raw);
                }
                drop(Box::from_raw(self.listener));
            }
        } else {
            let moved = Self { raw: self.raw, listener: self.listener };
            // SAFETY: the application thread cannot finish while a bdev is open.
            unsafe { send(sys::spdk_thread_get_app_thread(), move || drop(moved)) };
        }
    }
}

unsafe extern "C" fn on_event(
    event: sys::spdk_bdev_event_type,
    _: *mut sys::spdk_bdev,
    listener: *mut c_void,
) {
    // SAFETY: the listener outlives the descriptor, and events come on the application thread.
    let listener = unsafe { &mut *listener.cast::<Listener>() };
    if event == sys::SPDK_BDEV_EVENT_REMOVE {
        listener.flags.removed.store(true, Ordering::Release);
    }
    // If the queue is full, a notification is already pending, and one is enough.
    let _ = listener.changed.try_send(());
}

/// An open bdev. After its removal, its owner must drop this and close the channels.
pub struct Descriptor {
    open: Arc<Open>,
    opener: Opener,
    closed: oneshot::Receiver<()>,
}

impl Descriptor {
    /// Opens a bdev by its name, an alias or its UUID.
    ///
    /// # Panics
    /// Unless called on the application thread.
    pub fn open(name: &str, access: Access) -> Result<(Self, Changes), OpenError> {
        assert_app_thread();
        let name = CString::new(name).map_err(|_| OpenError::NotFound)?;
        let flags = Arc::<Flags>::default();
        let ((changed, changes), (still_open, closed)) = (mpsc::channel(0), oneshot::channel());
        let listener =
            Box::into_raw(Box::new(Listener { flags: Arc::clone(&flags), changed, _open: still_open }));
        let mut open = Open { raw: ptr::null_mut(), listener };
        let write = !matches!(access, Access::Read);
        // SAFETY: the name is terminated, and `open` keeps the listener until it closes the descriptor.
        OpenError::check(unsafe {
            sys::spdk_bdev_open_ext(name.as_ptr(), write, Some(on_event), listener.cast(), &raw mut open.raw)
        })?;
        if let Access::Claim(module) = access {
            let kind = sys::SPDK_BDEV_CLAIM_READ_MANY_WRITE_ONE;
            // SAFETY: the descriptor is open, and a module lives for ever.
            OpenError::check(unsafe {
                sys::spdk_bdev_module_claim_bdev_desc(open.raw, kind, ptr::null_mut(), module.raw())
            })?;
        }
        let open = Arc::new(open);
        let opener = Opener { open: Arc::downgrade(&open), flags, waits: Arc::default() };
        Ok((Self { open, opener, closed }, Changes(changes)))
    }

    /// Opens a bdev for writing, also if an NVMe-oF namespace has claimed it.
    ///
    /// # Panics
    /// Unless called on the application thread.
    #[doc(hidden)]
    pub fn open_beside_namespace(name: &str) -> Result<(Self, Changes), OpenError> {
        let (reader, _changes) = Self::open(name, Access::Read)?;
        // SAFETY: the reader keeps the bdev, and claims change only on this thread, so none comes between the release
        // and the new claim. Modules live for ever.
        unsafe {
            let bdev = sys::spdk_bdev_desc_get_bdev(reader.open.raw);
            let is_exclusive = (*bdev).internal.claim_type == sys::SPDK_BDEV_CLAIM_EXCL_WRITE;
            let owner = is_exclusive.then(|| (*bdev).internal.claim.v1.module);
            let Some(owner) =
                owner.filter(|&it| CStr::from_ptr((*it).name).to_bytes() == NAMESPACES.as_bytes())
            else {
                return Self::open(name, Access::Write);
            };
            sys::spdk_bdev_module_release_bdev(bdev);
            let opened = Self::open(name, Access::Write);
            sys::spdk_bdev_module_claim_bdev(bdev, ptr::null_mut(), owner);
            opened
        }
    }

    /// The bdev's properties now.
    ///
    /// # Panics
    /// Unless called on the application thread.
    pub fn info(&self) -> BdevInfo {
        assert_app_thread();
        // SAFETY: an open descriptor keeps its bdev registered.
        unsafe { BdevInfo::of(sys::spdk_bdev_desc_get_bdev(self.open.raw)) }
    }

    /// A handle through which any SPDK thread gets a channel.
    pub fn opener(&self) -> &Opener {
        &self.opener
    }

    /// Waits until every channel has released the descriptor, and the bdev is closed and unclaimed.
    pub async fn close(self) {
        drop(self.open);
        let _ = self.closed.await;
    }
}

/// Tells when a bdev was resized or removed.
pub struct Changes(mpsc::Receiver<()>);

impl Changes {
    /// Waits for one or more changes. `false` once the bdev is closed.
    pub async fn next(&mut self) -> bool {
        self.0.next().await.is_some()
    }
}

/// Makes channels to a bdev, without keeping it open.
#[derive(Clone)]
pub struct Opener {
    pub(crate) open: Weak<Open>,
    flags: Arc<Flags>,
    pub(crate) waits: Arc<Waits>,
}

impl Opener {
    /// About how long the oldest operation in flight has waited, on any thread's channel of this descriptor;
    /// zero if there is none. It lags by up to half a second. It takes a lock, so it is not for the I/O path.
    pub fn longest_wait(&self) -> Duration {
        self.waits.longest()
    }

    /// Whether the bdev is being removed, or was.
    #[inline]
    pub fn is_removed(&self) -> bool {
        self.flags.removed.load(Ordering::Acquire)
    }

    /// Passes the data of all later reads and writes through buffers of the process's heap, which costs a copy. Once
    /// the bdev is removed or given up, such operations fail within a second, although the device still has them.
    /// It is not for a device that needs memory for DMA.
    pub fn use_bounce_buffers(&self) {
        self.flags.bounces.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn bounces(&self) -> bool {
        self.flags.bounces.load(Ordering::Relaxed)
    }

    /// Treats the bdev as removed. It stays open and claimed until the device has completed all that it was given.
    pub fn give_up(&self) {
        self.flags.removed.store(true, Ordering::Release);
    }
}
