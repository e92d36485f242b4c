//! Keeps an AIO bdev from blocking its reactors.
//!
//! SPDK's AIO bdev calls `fsync` and `fallocate` on the reactor, and an `io_submit` that sleeps when the
//! kernel's queue is full. [`NonBlocking`] replaces the bdev's function table, so that its requests go to the
//! same open file in a way that never sleeps. Since the bdev stays the same, so do its statistics and every
//! bdev that is stacked on it.
//!
//! A channel keeps the way that it was opened with. So channels from before go on with SPDK's code, and so do
//! those that are opened after the last `NonBlocking` of the bdev has been dropped.

mod direct;
mod file;
mod kernel;
mod queue;

use std::ffi::{CString, c_char, c_int, c_void};
use std::fs::{self, File};
use std::io;
use std::mem::offset_of;
use std::os::fd::FromRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};

use file::OpenFile;
use queue::Queue;
use spdk_sys as sys;

use crate::thread::assert_app_thread;
use crate::{BdevInfo, IoDevice, blocking};

/// How the AIO module's private structure for a bdev starts. No header declares it, so the descriptor is used
/// only if it turns out to be that of the bdev's file.
#[repr(C)]
struct FileDisk {
    _reset: [*mut c_void; 2],
    bdev: sys::spdk_bdev,
    _filename: *mut c_char,
    descriptor: c_int,
}

/// The AIO module's function table, and the one that replaces it.
struct Tables {
    original: sys::spdk_bdev_fn_table,
    replacement: sys::spdk_bdev_fn_table,
}

static TABLES: OnceLock<Tables> = OnceLock::new();

/// The source of each bdev's channels, by the address of its context.
type Sources = Vec<(usize, Weak<Source>)>;

struct Source {
    channels: IoDevice<Queue>,
    file: Arc<OpenFile>,
}

/// It is locked only to open a channel, or to add or remove a bdev.
fn sources() -> MutexGuard<'static, Sources> {
    static SOURCES: Mutex<Sources> = Mutex::new(Vec::new());
    SOURCES.lock().unwrap_or_else(PoisonError::into_inner)
}

fn source_of(context: *mut c_void) -> Option<Arc<Source>> {
    sources()
        .iter()
        .filter(|(address, _)| *address == context.addr())
        .find_map(|(_, source)| source.upgrade())
}

/// While this lives, new channels of an AIO bdev never block. Drop it on an SPDK thread.
#[derive(Clone)]
pub struct NonBlocking {
    source: Arc<Source>,
}

impl NonBlocking {
    /// Takes over the requests of `bdev`. Returns `None` for a bdev of another module.
    ///
    /// # Panics
    /// Unless awaited on the application thread.
    pub async fn start(bdev: &BdevInfo) -> io::Result<Option<Self>> {
        let Some(path) = bdev.details["aio"]["filename"].as_str().map(PathBuf::from) else { return Ok(None) };
        let (found, name) = (duplicate_descriptor(&bdev.name)?, bdev.name.clone());
        let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
        let (file, expected) = blocking::run(move || {
            let expected = identity(fs::metadata(&path)?);
            if identity(found.metadata()?) != expected {
                return Err(io::Error::other(format!(
                    "{} is no longer the file that it opened",
                    path.display()
                )));
            }
            Ok((OpenFile::start(found, name)?, expected))
        })
        .await?;
        // The bdev may have been replaced by another of the same name meanwhile.
        if identity(duplicate_descriptor(&bdev.name)?.metadata()?) != expected {
            return Err(io::ErrorKind::NotFound.into());
        }
        let raw = find(&bdev.name)?;
        // SAFETY: the bdev is registered, and only this thread could destroy it. Other threads may read the
        // table's address while it changes, and either table serves any channel that exists at that time.
        let context = unsafe {
            let tables = TABLES.get_or_init(|| {
                let original = *(*raw).fn_table;
                let replacement = sys::spdk_bdev_fn_table {
                    destruct: Some(destruct),
                    submit_request: Some(submit),
                    get_io_channel: Some(channel),
                    ..original
                };
                Tables { original, replacement }
            });
            (&raw mut (*raw).fn_table).write_volatile(&raw const tables.replacement);
            (*raw).ctxt
        };
        let source = source_of(context).unwrap_or_else(|| {
            let shared = Arc::clone(&file);
            let channels = IoDevice::new("aio_non_blocking", move || Queue::new(Arc::clone(&shared)));
            let source = Arc::new(Source { channels, file });
            let mut sources = sources();
            sources.retain(|(_, source)| source.strong_count() > 0);
            sources.push((context.addr(), Arc::downgrade(&source)));
            source
        });
        Ok(Some(Self { source }))
    }

    /// Why the latest request that failed did so.
    pub fn last_error(&self) -> Option<io::Error> {
        let errno = self.source.file.last_errno.load(Ordering::Relaxed);
        (errno != 0).then(|| io::Error::from_raw_os_error(errno))
    }

    /// Grows the bdev if its file or device has grown, and removes it if that is gone.
    ///
    /// # Panics
    /// Unless awaited on the application thread.
    pub async fn follow_size(&self) {
        let file = Arc::clone(&self.source.file);
        let Ok(Some(size_bytes)) = blocking::run(move || Ok(file.size_bytes())).await else { return };
        let Ok(bdev) = find(&self.source.file.bdev) else { return };
        // SAFETY: the bdev is registered, and only this thread could destroy it.
        unsafe {
            // Another bdev may have taken the name meanwhile.
            if !source_of((*bdev).ctxt).is_some_and(|source| Arc::ptr_eq(&source, &self.source)) {
                return;
            }
            let blocks = size_bytes / u64::from((*bdev).blocklen);
            if size_bytes == 0 {
                self.source.file.remove_bdev();
            } else if blocks > (*bdev).blockcnt {
                log::info!("the device of '{}' has grown to {size_bytes} bytes", self.source.file.bdev);
                sys::spdk_bdev_notify_blockcnt_change(bdev, blocks);
            }
        }
    }
}

/// The AIO bdev of this name. The result is valid until the application thread next does other work.
fn find(name: &str) -> io::Result<*mut sys::spdk_bdev> {
    assert_app_thread();
    let is_aio = BdevInfo::find(name).is_some_and(|bdev| bdev.module == "aio");
    let name = CString::new(name)?;
    // SAFETY: the name is terminated.
    is_aio.then(|| unsafe { sys::spdk_bdev_get_by_name(name.as_ptr()) }).ok_or(io::ErrorKind::NotFound.into())
}

fn duplicate_descriptor(name: &str) -> io::Result<File> {
    let bdev = find(name)?;
    // SAFETY: the bdev is registered. Its context is read as a `FileDisk` only if the bdev lies within it
    // where that has one, and any number is a harmless argument to `fcntl`.
    unsafe {
        let disk = (*bdev).ctxt.cast::<FileDisk>();
        if disk.addr() + offset_of!(FileDisk, bdev) != bdev.addr() {
            return Err(io::Error::other("this SPDK's AIO module has an unknown layout"));
        }
        match libc::fcntl((*disk).descriptor, libc::F_DUPFD_CLOEXEC, 0) {
            ..0 => Err(io::Error::last_os_error()),
            descriptor => Ok(File::from_raw_fd(descriptor)),
        }
    }
}

fn original() -> &'static sys::spdk_bdev_fn_table {
    &TABLES.get().expect("the tables exist before a bdev uses the replacement").original
}

unsafe extern "C" fn destruct(context: *mut c_void) -> c_int {
    // Another bdev may get this address.
    sources().retain(|(address, _)| *address != context.addr());
    // SAFETY: this passes SPDK's call on.
    original().destruct.map_or(0, |destruct| unsafe { destruct(context) })
}

unsafe extern "C" fn channel(context: *mut c_void) -> *mut sys::spdk_io_channel {
    match source_of(context) {
        Some(source) => source.channels.raw_channel(),
        // SAFETY: this passes SPDK's call on.
        None => original().get_io_channel.map_or(std::ptr::null_mut(), |channel| unsafe { channel(context) }),
    }
}

unsafe extern "C" fn submit(channel: *mut sys::spdk_io_channel, io: *mut sys::spdk_bdev_io) {
    // SAFETY: SPDK passes a pending request with this thread's channel. The AIO module's own channels belong
    // to the bdev's context, and all others come from `channel` above.
    unsafe {
        if sys::spdk_io_channel_get_io_device(channel) != (*(*io).bdev).ctxt {
            queue::submit(channel, io);
        } else if let Some(submit) = original().submit_request {
            submit(channel, io);
        }
    }
}
