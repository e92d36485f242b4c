//! Lists everything through which a write can reach the file of an AIO bdev that was taken over.
//!
//! A process that is abandoned waits for each entry of a device before it lets go of that device.

use std::os::fd::RawFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A way to a file.
pub(crate) enum Route {
    /// A kernel context for asynchronous I/O.
    Context(libc::c_ulong),
    /// A thread's blocking calls. The flag is set during each.
    Calls(Arc<AtomicBool>),
    /// It carries nothing. It says that the file has no ways but those in the list, even if there are none.
    NoOther,
}

pub(crate) struct Entry {
    pub descriptor: RawFd,
    pub route: Route,
}

static IS_CLOSED: AtomicBool = AtomicBool::new(false);

/// It is locked only to add or remove an entry.
fn entries() -> MutexGuard<'static, Vec<Arc<Entry>>> {
    static ENTRIES: Mutex<Vec<Arc<Entry>>> = Mutex::new(Vec::new());
    ENTRIES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns the final list. No call of a [`Gate`] begins after this, and a thread that would change the list
/// waits for ever.
pub(crate) fn close() -> &'static [Arc<Entry>] {
    IS_CLOSED.store(true, SeqCst);
    Box::leak(Box::new(entries()))
}

/// Keeps an entry in the list.
pub(super) struct Listed(Arc<Entry>);

impl Listed {
    pub fn new(descriptor: RawFd, route: Route) -> Self {
        let entry = Arc::new(Entry { descriptor, route });
        entries().push(Arc::clone(&entry));
        Self(entry)
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        entries().retain(|entry| !Arc::ptr_eq(entry, &self.0));
    }
}

/// Admits one thread's blocking calls that change a file.
pub(super) struct Gate {
    is_busy: Arc<AtomicBool>,
    _listed: Listed,
}

impl Gate {
    pub fn new(descriptor: RawFd) -> Self {
        let is_busy = Arc::default();
        Self { _listed: Listed::new(descriptor, Route::Calls(Arc::clone(&is_busy))), is_busy }
    }

    /// Makes `call`, unless the list is closed. Signals wait meanwhile, so that the thread is not halted between
    /// the call's end and the note of it.
    pub fn pass<T>(&self, call: impl FnOnce() -> T) -> Option<T> {
        // SAFETY: a zeroed set is valid, and the calls change only this thread's mask.
        let before = unsafe {
            let (mut all, mut before) = std::mem::zeroed();
            libc::sigfillset(&raw mut all);
            libc::pthread_sigmask(libc::SIG_BLOCK, &raw const all, &raw mut before);
            before
        };
        self.is_busy.store(true, SeqCst);
        let result = (!IS_CLOSED.load(SeqCst)).then(call);
        self.is_busy.store(false, SeqCst);
        // SAFETY: as above.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &raw const before, std::ptr::null_mut()) };
        result
    }
}
