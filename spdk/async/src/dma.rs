//! Memory that devices can use for DMA.

use std::ptr::{self, NonNull};

use spdk_sys as sys;

const ALIGN_BYTES: usize = 4096;

/// An owner of memory that it can lend to a device.
///
/// # Safety
/// [`Self::region`] must stay valid and in place when the value moves, and nothing but the device may write
/// it while the value is lent to an operation.
pub unsafe trait Memory: 'static {
    /// The memory.
    fn region(&self) -> *mut [u8];
}

/// Zeroed, pinned memory from SPDK's heap, aligned to 4 KiB.
pub struct DmaMemory(NonNull<[u8]>);

// SAFETY: it owns plain bytes, and any thread may free them.
unsafe impl Send for DmaMemory {}
// SAFETY: as above.
unsafe impl Sync for DmaMemory {}

impl DmaMemory {
    /// `None` if SPDK's heap has no room.
    pub fn zeroed(bytes: usize) -> Option<Self> {
        // SAFETY: the alignment is a power of two, and no physical address is asked for.
        let start = unsafe {
            sys::spdk_zmalloc(
                bytes,
                ALIGN_BYTES,
                ptr::null_mut(),
                sys::SPDK_ENV_NUMA_ID_ANY,
                sys::SPDK_MALLOC_DMA,
            )
        };
        Some(Self(NonNull::slice_from_raw_parts(NonNull::new(start.cast())?, bytes)))
    }

    /// Its first byte.
    pub fn start(&self) -> NonNull<u8> {
        self.0.cast()
    }
}

impl std::ops::Deref for DmaMemory {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: it owns these initialised bytes.
        unsafe { self.0.as_ref() }
    }
}

impl std::ops::DerefMut for DmaMemory {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: it owns these initialised bytes.
        unsafe { self.0.as_mut() }
    }
}

// SAFETY: the bytes are on SPDK's heap, and only their owner reaches them.
unsafe impl Memory for DmaMemory {
    fn region(&self) -> *mut [u8] {
        self.0.as_ptr()
    }
}

impl Drop for DmaMemory {
    fn drop(&mut self) {
        // SAFETY: it came from `spdk_zmalloc`.
        unsafe { sys::spdk_free(self.0.as_ptr().cast()) };
    }
}
