//! An AIO bdev's open file, and the system threads that make its blocking calls.
//!
//! Transfers, flushes, range commands and size checks have a thread each, so that none waits for another kind.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileTypeExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::thread::{self, Thread};

use crossbeam_queue::ArrayQueue;
use spdk_sys as sys;

use super::direct::Direct;
use super::kernel::{Context, DEPTH, Transfer};
use super::ledger::Gate;
use super::load::Load;
use super::shared_file::SharedFile;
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

impl Inbox {
    pub fn new(descriptor: RawFd) -> io::Result<Self> {
        Ok(Self { context: Context::new(descriptor, DEPTH)?, ended: ArrayQueue::new(DEPTH) })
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

/// A call of `fallocate`.
pub(super) struct RangeCommand {
    pub tag: u64,
    pub mode: i32,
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
    is_device: bool,
    pub direct: Direct,
    pub load: Arc<Load>,
    /// The file has refused `RWF_NOWAIT`, so every transfer goes through the thread.
    pub needs_helper: AtomicBool,
    is_removed: AtomicBool,
    /// A job of the pool is asking for the size.
    pub is_being_measured: AtomicBool,
    /// The `errno` of the latest request that failed, or 0.
    pub last_errno: AtomicI32,
    pub transfers: Helper<LentTransfer>,
    /// Each job is the tag of a flush.
    pub flushes: Helper<u64>,
    pub ranges: Helper<RangeCommand>,
    /// Each job is the tag of a request that has failed. It ends with `ENODEV` if the device is gone.
    pub size_checks: Helper<u64>,
}

impl OpenFile {
    /// It can block.
    pub fn start(file: Arc<SharedFile>, bdev: String) -> io::Result<Arc<Self>> {
        let (direct, is_device) = (Direct::of(&file)?, file.metadata()?.file_type().is_block_device());
        let [to_submit, to_flush, for_ranges, to_check] = [(); 4].map(|()| Arc::clone(&file));
        let (load, most_in_kernel) = (Arc::<Load>::default(), direct.most_in_kernel);
        let syncs = direct.kernel_syncs.then(|| Context::new(file.as_raw_fd(), 1).ok()).flatten();
        let gate = Gate::new(file.as_raw_fd());
        Ok(Arc::new(Self {
            bdev,
            direct,
            is_device,
            load: Arc::clone(&load),
            needs_helper: AtomicBool::new(false),
            is_removed: AtomicBool::new(false),
            is_being_measured: AtomicBool::new(false),
            last_errno: AtomicI32::new(0),
            transfers: Helper::start("aio_submit", move |jobs| {
                load.wait_for_room(most_in_kernel, || jobs.len());
                submit_transfer(&to_submit, jobs);
            })?,
            flushes: Helper::start("aio_flush", move |jobs| {
                flush(&to_flush, is_device, syncs.as_ref(), jobs)
            })?,
            ranges: Helper::start("aio_range", move |jobs| run_range_command(&for_ranges, &gate, jobs))?,
            size_checks: Helper::start("aio_size", move |jobs| check_size(&to_check, is_device, jobs))?,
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
        size_bytes(&self.file, self.is_device)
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
fn flush(file: &File, is_device: bool, context: Option<&Context>, jobs: &Jobs<u64>) {
    let take_waiting = || std::iter::from_fn(|| jobs.pop()).take(MOST_JOBS);
    let mut waiting: Vec<_> = take_waiting().collect();
    let synced = context.and_then(|context| context.sync(file.as_raw_fd()));
    let errno = match errno_of(synced.unwrap_or_else(|| file.sync_all())) {
        0 if size_bytes(file, is_device) == Some(0) => libc::ENODEV,
        errno => errno,
    };
    if errno != 0 {
        waiting.extend(take_waiting());
    }
    waiting.into_iter().for_each(|(inbox, tag)| inbox.end(tag, errno));
}

fn run_range_command(file: &File, gate: &Gate, jobs: &Jobs<RangeCommand>) {
    let Some((inbox, RangeCommand { tag, mode, offset, bytes })) = jobs.pop() else { return };
    let ended = gate.pass(|| {
        // SAFETY: the call takes no memory.
        let code =
            unsafe { libc::fallocate(file.as_raw_fd(), mode, offset.cast_signed(), bytes.cast_signed()) };
        errno_of(if code == 0 { Ok(()) } else { Err(io::Error::last_os_error()) })
    });
    // The process is ending otherwise, and a host should repeat the request and not see it fail.
    if let Some(errno) = ended {
        inbox.end(tag, errno);
    }
}

/// The file's size now, if it can be told. A device that was detached has the size 0.
fn size_bytes(file: &File, is_device: bool) -> Option<u64> {
    if is_device {
        // SAFETY: the descriptor is open. Unlike a seek to the end, this does not wait for a `fallocate`.
        Some(unsafe { sys::spdk_fd_get_size(file.as_raw_fd()) })
    } else {
        file.metadata().ok().map(|metadata| metadata.len())
    }
}

/// One look at the size serves every request that was waiting when it began.
fn check_size(file: &File, is_device: bool, jobs: &Jobs<u64>) {
    let waiting: Vec<_> = std::iter::from_fn(|| jobs.pop()).take(MOST_JOBS).collect();
    let errno = if size_bytes(file, is_device) == Some(0) { libc::ENODEV } else { 0 };
    waiting.into_iter().for_each(|(inbox, tag)| inbox.end(tag, errno));
}
