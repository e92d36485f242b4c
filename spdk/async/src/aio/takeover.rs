//! Replaces an AIO bdev's function table, and owns the bdev's descriptor from then on.
//!
//! Invariant: a bdev has the replaced table exactly while it has a record here.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Duration;

use spdk_sys as sys;

use super::file::OpenFile;
use super::ledger::{Listed, Route};
use super::queue::{self, Queue};
use super::shared_file::SharedFile;
use super::spdk_module::{self, ORIGINAL, original};
use crate::logging::c_text;
use crate::timer::within;
use crate::{BdevInfo, Executor, IoDevice, blocking};

/// How long a bdev's deletion waits for its file to close. It is less than SPDK waits for a thread to exit.
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

/// Where a bdev's new channels come from.
pub(super) struct Source {
    channels: IoDevice<Queue>,
    pub file: Arc<OpenFile>,
}

struct Record {
    /// The address of the bdev's context.
    context: usize,
    file: Arc<SharedFile>,
    source: Weak<Source>,
    /// It keeps the source for as long as the bdev lives.
    kept: Option<Arc<Source>>,
    /// From the making of a source, until SPDK's own code gets a channel again.
    tracked: Option<Listed>,
}

/// It is locked only to open a channel, or to add, find or remove a bdev.
fn records() -> MutexGuard<'static, Vec<Record>> {
    static RECORDS: Mutex<Vec<Record>> = Mutex::new(Vec::new());
    RECORDS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn raw_bdev(name: &str) -> *mut sys::spdk_bdev {
    // SAFETY: the name is terminated.
    unsafe { sys::spdk_bdev_get_by_name(c_text(name).as_ptr()) }
}

/// Takes over the descriptor of the bdev of this name, unless that was done before. `None` for a bdev of another
/// module. Its requests still go to SPDK's code while it has no [`Source`].
pub(super) fn adopt(name: &str) -> io::Result<Option<Arc<SharedFile>>> {
    static REPLACEMENT: OnceLock<sys::spdk_bdev_fn_table> = OnceLock::new();
    let info = BdevInfo::find(name).ok_or(io::ErrorKind::NotFound)?;
    if info.module != "aio" {
        return Ok(None);
    }
    let (bdev, mut records) = (raw_bdev(name), records());
    // SAFETY: the bdev is registered, and only this thread could destroy it. The record keeps the descriptor open
    // until `destruct` takes it from SPDK. Other threads may read the table's address while it changes, and
    // either table serves any channel that exists at that time.
    unsafe {
        let context = (*bdev).ctxt.addr();
        if let Some(record) = records.iter().find(|record| record.context == context) {
            return Ok(Some(Arc::clone(&record.file)));
        }
        let descriptor = spdk_module::descriptor_of(bdev, &info.details)?;
        let file = Arc::new(SharedFile::new(File::from_raw_fd(descriptor)));
        records.push(Record {
            context,
            file: Arc::clone(&file),
            source: Weak::new(),
            kept: None,
            tracked: None,
        });
        let replacement = REPLACEMENT.get_or_init(|| sys::spdk_bdev_fn_table {
            destruct: Some(destruct),
            submit_request: Some(submit),
            get_io_channel: Some(channel),
            ..*ORIGINAL.get_or_init(|| *(*bdev).fn_table)
        });
        (&raw mut (*bdev).fn_table).write_volatile(replacement);
        Ok(Some(file))
    }
}

/// The bdev of `file`, unless it is gone, although another may have its name. Call it on the application thread.
/// The result is valid until that next does other work.
pub(super) fn bdev_of(file: &OpenFile) -> Option<*mut sys::spdk_bdev> {
    let bdev = raw_bdev(&file.bdev);
    // SAFETY: the bdev is registered, and only this thread could destroy it.
    let context = unsafe { bdev.as_ref() }?.ctxt.addr();
    records().iter().any(|record| record.context == context && file.is(&record.file)).then_some(bdev)
}

/// The source of the bdev of `file`, which is made from `file` if there is none. `None` if the bdev is gone.
pub(super) fn serve(file: Arc<OpenFile>) -> Option<Arc<Source>> {
    let mut records = records();
    let record = records.iter_mut().find(|record| file.is(&record.file))?;
    Some(record.source.upgrade().unwrap_or_else(|| {
        let shared = Arc::clone(&file);
        let channels = IoDevice::new("aio_non_blocking", move || Queue::new(Arc::clone(&shared)));
        let source = Arc::new(Source { channels, file });
        record.source = Arc::downgrade(&source);
        record.tracked = Some(Listed::new(record.file.as_raw_fd(), Route::NoOther));
        source
    }))
}

pub(super) fn keep(source: Arc<Source>) {
    if let Some(record) = records().iter_mut().find(|record| source.file.is(&record.file)) {
        record.kept = Some(source);
    }
}

/// Closes the file on another thread, and reports the deletion after that, since its caller may use the device
/// again at once.
unsafe extern "C" fn destruct(context: *mut c_void) -> c_int {
    const IS_ASYNCHRONOUS: c_int = 1;
    let record = records().extract_if(.., |record| record.context == context.addr()).next();
    // SAFETY: only `adopt` installs this function, and SPDK calls it after the bdev's last channel has gone.
    let bdev = unsafe { spdk_module::disown_descriptor(context) };
    let file = record.map(|record| (record.file, record.tracked));
    let closed = blocking::run_apart(move || file.map_or(Ok(()), |(file, _tracked)| file.close()));
    Executor::current().spawn(async move {
        within(CLOSE_PATIENCE, closed).await;
        // SAFETY: the bdev layer waits for this call, and only the module's destructor frees the bdev.
        unsafe {
            sys::spdk_bdev_destruct_done(bdev, 0);
            if let Some(destruct) = original().destruct {
                destruct(context);
            }
        }
    });
    IS_ASYNCHRONOUS
}

unsafe extern "C" fn channel(context: *mut c_void) -> *mut sys::spdk_io_channel {
    let source = records().iter_mut().find(|record| record.context == context.addr()).and_then(|record| {
        let source = record.source.upgrade();
        record.tracked.take_if(|_| source.is_none());
        source
    });
    match source {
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
