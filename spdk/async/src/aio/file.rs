//! An AIO bdev's open file, and the system threads that make its blocking calls.
//!
//! Transfers, flushes, range commands and size checks have a thread each, so that none waits for another kind.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};

use crossbeam_queue::ArrayQueue;
use spdk_sys as sys;

use super::direct::Direct;
use super::kernel::{Context, Transfer};
use super::ledger::Gate;
use super::load::Load;
use super::shared_file::SharedFile;
use super::{ranges, slots};
use crate::BlockDevice;
use crate::blocking::spawn_thread;
use crate::thread::send;

/// The most jobs that wait for one thread.
const MOST_JOBS: usize = 1024;

/// What a channel shares with the threads.
pub(super) struct Inbox {
    pub context: Context,
    /// The requests that a thread has ended: each one's tag, and 0 or a negated `errno`.
    pub ended: ArrayQueue<(u64, i64)>,
}

impl Drop for Inbox {
    fn drop(&mut self) {
        slots::CONTEXTS.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Inbox {
    /// It makes do with fewer slots if the machine is short of them.
    pub fn new(descriptor: RawFd) -> io::Result<Self> {
        let mut depth = slots::depth();
        let context = loop {
            match Context::new(descriptor, depth) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && depth > slots::LEAST_DEPTH => {
                    depth = slots::LEAST_DEPTH.max(depth / 4);
                }
                context => break context?,
            }
        };
        slots::CONTEXTS.fetch_add(1, Ordering::Relaxed);
        Ok(Self { context, ended: ArrayQueue::new(depth) })
    }

    /// The most requests that its channel may have in flight.
    pub fn depth(&self) -> usize {
        self.ended.capacity()
    }

    fn end(&self, tag: u64, errno: i32) {
        // A channel has no more requests in flight than this queue holds.
        let _ = self.ended.push((tag, -i64::from(errno)));
    }
}

/// A transfer whose memory is the kernel's to use until its end has been reported.
pub(super) struct LentTransfer(pub Transfer);

// SAFETY: the channel leaves the vectors and their memory alone while the transfer is in flight.
unsafe impl Send for LentTransfer {}

/// An unmap, or a write of zeroes.
pub(super) struct RangeCommand {
    pub tag: u64,
    pub is_unmap: bool,
    pub offset: u64,
    pub bytes: u64,
}

type Jobs<T> = ArrayQueue<(Arc<Inbox>, T)>;

struct Shared<T> {
    jobs: Jobs<T>,
    is_working: AtomicBool,
    is_dropped: AtomicBool,
}

/// A thread and its jobs. The thread ends when this is dropped.
pub(super) struct Helper<T> {
    shared: Arc<Shared<T>>,
    thread: Thread,
}

impl<T: Send + 'static> Helper<T> {
    /// `work` must take at least one job, and is called only if there is one.
    fn start(name: &str, mut work: impl FnMut(&Jobs<T>) + Send + 'static) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            jobs: Jobs::new(MOST_JOBS),
            is_working: false.into(),
            is_dropped: false.into(),
        });
        let theirs = Arc::clone(&shared);
        let run = move || {
            while !theirs.is_dropped.load(Ordering::Acquire) {
                let has_work = !theirs.jobs.is_empty();
                theirs.is_working.store(has_work, Ordering::Relaxed);
                if has_work { work(&theirs.jobs) } else { thread::park() }
            }
        };
        Ok(Self { shared, thread: spawn_thread(name, run)?.thread().clone() })
    }

    pub fn is_idle(&self) -> bool {
        self.shared.jobs.is_empty() && !self.shared.is_working.load(Ordering::Relaxed)
    }

    /// Returns false if too many jobs are waiting.
    pub fn send(&self, inbox: &Arc<Inbox>, job: T) -> bool {
        let is_queued = self.shared.jobs.push((Arc::clone(inbox), job)).is_ok();
        self.thread.unpark();
        is_queued
    }
}

impl<T> Drop for Helper<T> {
    fn drop(&mut self) {
        self.shared.is_dropped.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

pub(super) struct OpenFile {
    pub bdev: String,
    file: Arc<SharedFile>,
    pub device: Option<BlockDevice>,
    pub direct: Direct,
    pub load: Arc<Load>,
    /// The file has refused `RWF_NOWAIT`, so every transfer goes through the thread.
    pub needs_helper: AtomicBool,
    is_removed: AtomicBool,
    /// A job of the pool is asking for the size.
    pub is_being_measured: AtomicBool,
    /// It is locked only to copy or to replace the name.
    pub degraded_array: Mutex<Option<String>>,
    /// The `errno` of the latest request that failed, or 0.
    pub last_errno: AtomicI32,
    pub transfers: Helper<LentTransfer>,
    /// Each job is the tag of a flush.
    pub flushes: Helper<u64>,
    pub ranges: Helper<RangeCommand>,
    /// Each job is the tag and the `errno` of a request that has failed. It ends with `ENODEV` if the device is gone.
    pub size_checks: Helper<(u64, i32)>,
}

impl OpenFile {
    /// It can block.
    pub fn start(file: Arc<SharedFile>, bdev: String) -> io::Result<Arc<Self>> {
        let (direct, device) = (Direct::of(&file)?, BlockDevice::of(&file.metadata()?));
        let (is_device, [flushed, checked]) = (device.is_some(), [(); 2].map(|()| device.clone()));
        let [to_submit, to_flush, for_ranges, to_check] = [(); 4].map(|()| Arc::clone(&file));
        let (load, most_in_kernel) = (Arc::<Load>::default(), direct.most_in_kernel);
        let syncs = direct.kernel_syncs.then(|| Context::new(file.as_raw_fd(), 1).ok()).flatten();
        let gate = Gate::new(file.as_raw_fd());
        Ok(Arc::new(Self {
            bdev,
            direct,
            device,
            load: Arc::clone(&load),
            needs_helper: AtomicBool::new(false),
            is_removed: AtomicBool::new(false),
            is_being_measured: AtomicBool::new(false),
            degraded_array: Mutex::default(),
            last_errno: AtomicI32::new(0),
            transfers: Helper::start("aio_submit", move |jobs| {
                load.wait_for_room(most_in_kernel, || jobs.len());
                submit_transfer(&to_submit, jobs);
            })?,
            flushes: Helper::start("aio_flush", move |jobs| {
                flush(&to_flush, flushed.as_ref(), syncs.as_ref(), jobs)
            })?,
            ranges: Helper::start("aio_range", move |jobs| {
                run_range_command(&for_ranges, is_device, &gate, jobs)
            })?,
            size_checks: Helper::start("aio_size", move |jobs| {
                check_size(&to_check, checked.as_ref(), jobs)
            })?,
            file,
        }))
    }

    pub fn descriptor(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    pub fn is(&self, file: &Arc<SharedFile>) -> bool {
        Arc::ptr_eq(&self.file, file)
    }

    /// It can block.
    pub fn size_bytes(&self) -> Option<u64> {
        size_bytes(&self.file, self.device.as_ref())
    }

    /// Removes the bdev, whose device is gone, as the AIO module does. Call it on an SPDK thread.
    pub fn remove_bdev(&self) {
        if !self.is_removed.swap(true, Ordering::Relaxed)
            && let Ok(name) = CString::new(self.bdev.clone())
        {
            log::error!("the device of '{}' is gone", self.bdev);
            // SAFETY: the name is terminated, and a module lives for ever. The application thread cannot finish
            // while a bdev is open.
            unsafe {
                send(sys::spdk_thread_get_app_thread(), move || {
                    let module = sys::spdk_bdev_module_list_find(c"aio".as_ptr());
                    sys::spdk_bdev_unregister_by_name(name.as_ptr(), module, None, std::ptr::null_mut());
                });
            }
        }
    }
}

fn errno_of(result: io::Result<()>) -> i32 {
    result.map_or_else(|error| error.raw_os_error().unwrap_or(libc::EIO), |()| 0)
}

/// The transfer ends in the channel's own context, so many can be in flight although one thread submits them.
fn submit_transfer(file: &File, jobs: &Jobs<LentTransfer>) {
    let Some((inbox, LentTransfer(transfer))) = jobs.pop() else { return };
    // SAFETY: a `LentTransfer` vouches for its memory.
    if let Err(errno) = unsafe { inbox.context.submit(file.as_raw_fd(), &transfer, 0) } {
        inbox.end(transfer.tag, errno);
    }
}

/// One `fsync` serves every flush that was waiting when it began. The kernel reports an error only once, so
/// an error also fails those that have arrived since. A file that was cut to nothing has lost what it was to keep.
fn flush(file: &File, device: Option<&BlockDevice>, context: Option<&Context>, jobs: &Jobs<u64>) {
    let take_waiting = || std::iter::from_fn(|| jobs.pop()).take(MOST_JOBS);
    let mut waiting: Vec<_> = take_waiting().collect();
    let synced = context.and_then(|context| context.sync(file.as_raw_fd()));
    let errno = match errno_of(synced.unwrap_or_else(|| file.sync_all())) {
        0 if size_bytes(file, device) == Some(0) => libc::ENODEV,
        errno => errno,
    };
    if errno != 0 {
        waiting.extend(take_waiting());
    }
    waiting.into_iter().for_each(|(inbox, tag)| inbox.end(tag, errno));
}

fn run_range_command(file: &File, is_device: bool, gate: &Gate, jobs: &Jobs<RangeCommand>) {
    let Some((inbox, RangeCommand { tag, is_unmap, offset, bytes })) = jobs.pop() else { return };
    let ended = gate.pass(|| {
        errno_of(if is_unmap {
            ranges::unmap(file, is_device, offset, bytes)
        } else {
            ranges::zero(file, offset, bytes)
        })
    });
    // The process is ending otherwise, and a host should repeat the request and not see it fail.
    if let Some(errno) = ended {
        inbox.end(tag, errno);
    }
}

/// The file's size now, if it can be told. A device that was pulled or detached has the size 0.
fn size_bytes(file: &File, device: Option<&BlockDevice>) -> Option<u64> {
    match device {
        Some(device) if device.is_gone() => Some(0),
        // SAFETY: the descriptor is open. Unlike a seek to the end, this does not wait for a `fallocate`.
        Some(_) => Some(unsafe { sys::spdk_fd_get_size(file.as_raw_fd()) }),
        None => file.metadata().ok().map(|metadata| metadata.len()),
    }
}

/// One look at the size serves every request that was waiting when it began.
fn check_size(file: &File, device: Option<&BlockDevice>, jobs: &Jobs<(u64, i32)>) {
    let waiting: Vec<_> = std::iter::from_fn(|| jobs.pop()).take(MOST_JOBS).collect();
    let is_gone = size_bytes(file, device) == Some(0);
    waiting
        .into_iter()
        .for_each(|(inbox, (tag, errno))| inbox.end(tag, if is_gone { libc::ENODEV } else { errno }));
}
