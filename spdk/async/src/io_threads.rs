//! The threads that serve hosts: one for each core, which the NVMe-oF target has made.
//!
//! Other exports run on them too, since each thread that submits to a volume takes buffers and zones of its cache.

use std::ffi::{CStr, c_void};
use std::ptr::with_exposed_provenance_mut;
use std::sync::Arc;

use futures_channel::oneshot;
use spdk_sys as sys;

use crate::Worker;
use crate::app::StopDelay;

const NAME_PREFIX: &[u8] = b"nvmf_tgt_poll_group";

/// One of them. It stays on its core, and SPDK's shutdown waits until this and its workers are dropped.
#[derive(Clone)]
pub struct IoThread {
    address: usize,
    delay: Arc<StopDelay>,
}

struct Search {
    found: Vec<usize>,
    reply: oneshot::Sender<Vec<usize>>,
}

unsafe extern "C" fn visit(search: *mut c_void) {
    // SAFETY: SPDK visits one thread at a time with the search of `all`, and a thread's name is terminated.
    unsafe {
        let thread = sys::spdk_get_thread();
        if CStr::from_ptr(sys::spdk_thread_get_name(thread)).to_bytes().starts_with(NAME_PREFIX) {
            sys::spdk_thread_bind(thread, true);
            (*search.cast::<Search>()).found.push(thread.expose_provenance());
        }
    }
}

unsafe extern "C" fn finish(search: *mut c_void) {
    // SAFETY: `all` boxed it, and SPDK calls this once, after the last visit.
    let Search { found, reply } = *unsafe { Box::from_raw(search.cast::<Search>()) };
    let _ = reply.send(found);
}

impl IoThread {
    /// There are none once a stop was asked for. Await it on an SPDK thread.
    pub async fn all() -> Vec<Self> {
        let Some(delay) = StopDelay::new().map(Arc::new) else { return Vec::new() };
        let (reply, found) = oneshot::channel();
        let search = Box::into_raw(Box::new(Search { found: Vec::new(), reply }));
        // SAFETY: this is an SPDK thread, and `finish` frees the search.
        unsafe { sys::spdk_for_each_thread(Some(visit), search.cast(), Some(finish)) };
        let found = found.await.unwrap_or_default();
        found.into_iter().map(|address| Self { address, delay: Arc::clone(&delay) }).collect()
    }

    /// Builds a worker's state on this thread. The state must keep the handle that it is given.
    pub async fn host<S: 'static, E: Send + 'static>(
        &self,
        make: impl FnOnce(Self) -> Result<S, E> + Send + 'static,
    ) -> Option<Result<Worker<S>, E>> {
        let handle = Self { address: self.address, delay: Arc::clone(&self.delay) };
        let thread = with_exposed_provenance_mut(self.address);
        // SAFETY: these threads exit only in SPDK's shutdown, which the handle delays.
        unsafe { Worker::start_on(thread, false, move || async { make(handle) }) }.await
    }
}
