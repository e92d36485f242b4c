//! A host that is independent of the code under test.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use async_spdk::Transfer;
use spdk_sys as sys;

/// A user of a bdev that goes through SPDK's C interface, and counts its completions.
pub struct Host {
    descriptor: *mut sys::spdk_bdev_desc,
    channel: *mut sys::spdk_io_channel,
    /// Successes and failures.
    pub completions: Box<Cell<(u32, u32)>>,
    vectors: Cell<Vec<sys::iovec>>,
}

impl Host {
    pub fn open(name: &std::ffi::CStr) -> Self {
        extern "C" fn ignore(_: sys::spdk_bdev_event_type, _: *mut sys::spdk_bdev, _: *mut c_void) {}
        let mut descriptor = ptr::null_mut();
        // SAFETY: the name is terminated, and the descriptor is checked before use.
        let channel = unsafe {
            let code = sys::spdk_bdev_open_ext(
                name.as_ptr(),
                true,
                Some(ignore),
                ptr::null_mut(),
                &raw mut descriptor,
            );
            assert_eq!(code, 0);
            sys::spdk_bdev_get_io_channel(descriptor)
        };
        Self { descriptor, channel, completions: Box::default(), vectors: Cell::default() }
    }

    /// Transfers at offset 0. The memory must stay until the completion is counted.
    pub fn submit(&self, kind: Transfer, vectors: &[sys::iovec]) {
        unsafe extern "C" fn count(io: *mut sys::spdk_bdev_io, success: bool, completions: *mut c_void) {
            // SAFETY: the host outlives its requests.
            unsafe {
                let completions = &*completions.cast::<Cell<(u32, u32)>>();
                completions.update(|(good, bad)| (good + u32::from(success), bad + u32::from(!success)));
                sys::spdk_bdev_free_io(io);
            }
        }
        let call =
            if kind == Transfer::Read { sys::spdk_bdev_readv_blocks } else { sys::spdk_bdev_writev_blocks };
        let blocks = vectors.iter().map(|vector| vector.iov_len as u64).sum::<u64>() / 512;
        let (mut list, argument) = (vectors.to_vec(), ptr::from_ref(&*self.completions).cast_mut().cast());
        let (first, length) = (list.as_mut_ptr(), list.len() as i32);
        self.vectors.set(list);
        // SAFETY: the host keeps the vectors, and the scenario the memory.
        let code =
            unsafe { call(self.descriptor, self.channel, first, length, 0, blocks, Some(count), argument) };
        assert_eq!(code, 0);
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // SAFETY: `open` took both, on this thread.
        unsafe {
            sys::spdk_put_io_channel(self.channel);
            sys::spdk_bdev_close(self.descriptor);
        }
    }
}
