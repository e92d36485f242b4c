//! Raw memory: buffers for devices, and tables of atomics.
#![allow(unsafe_code)]

use std::any::Any;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use memmap2::MmapMut;

struct Region {
    start: NonNull<u8>,
    bytes: usize,
    _owner: Box<dyn Any + Send + Sync>,
}

// SAFETY: a region is plain bytes that its owner keeps alive; `Buffer` and `Window` govern access.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    #[inline]
    fn pointer(&self, part: &Range<usize>, range: &Range<usize>) -> *mut u8 {
        assert!(range.start <= range.end && range.end <= part.len(), "range outside the buffer");
        self.start.as_ptr().wrapping_add(part.start + range.start)
    }
}

/// Memory that a device can transfer. It has one owner, and its address never changes.
pub struct Buffer {
    region: Arc<Region>,
    /// The bytes of the region that this buffer owns. No two buffers overlap.
    part: Range<usize>,
}

impl Buffer {
    /// Wraps memory that `owner` frees when dropped.
    ///
    /// # Safety
    /// `start` must point to `bytes` initialised bytes that stay valid while `owner` lives, and that
    /// nothing else uses.
    pub unsafe fn from_raw(start: NonNull<u8>, bytes: usize, owner: Box<dyn Any + Send + Sync>) -> Self {
        Self { region: Arc::new(Region { start, bytes, _owner: owner }), part: 0..bytes }
    }

    /// Zeroed memory from the heap, with no promise of alignment, for devices that are not hardware.
    pub fn on_heap(bytes: usize) -> Self {
        Self::lend(vec![0; bytes], drop)
    }

    /// Like [`Self::on_heap`], but uses the memory and content of `bytes`. The vector is passed to
    /// `give_back` when the memory is no longer in use.
    pub fn lend(mut bytes: Vec<u8>, give_back: fn(Vec<u8>)) -> Self {
        struct Loan(Vec<u8>, fn(Vec<u8>));

        impl Drop for Loan {
            fn drop(&mut self) {
                self.1(std::mem::take(&mut self.0));
            }
        }

        let (start, len) = (NonNull::new(bytes.as_mut_ptr()).unwrap_or(NonNull::dangling()), bytes.len());
        // SAFETY: moving the vector does not move its bytes, and it is not used until the loan is dropped.
        unsafe { Self::from_raw(start, len, Box::new(Loan(bytes, give_back))) }
    }

    /// The buffer's length.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.part.len()
    }

    /// The address to give to a device while it holds the buffer.
    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.region.pointer(&self.part, &(0..0))
    }

    /// The bytes of `range`.
    #[inline]
    pub fn get(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the range is in bounds, and only `get_mut`, which needs `&mut self`, writes.
        unsafe { std::slice::from_raw_parts(self.region.pointer(&self.part, &range), range.len()) }
    }

    /// The bytes of `range`, for writing.
    #[inline]
    pub fn get_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        // SAFETY: the range is in bounds, and users of a `Window` promise not to read bytes that are being
        // written.
        unsafe { std::slice::from_raw_parts_mut(self.region.pointer(&self.part, &range), range.len()) }
    }

    /// Splits off the first `bytes`, so that several transfers can use one allocation at once.
    pub(crate) fn take_front(&mut self, bytes: usize) -> Self {
        let front = self.part.start..self.part.end.min(self.part.start + bytes);
        self.part.start = front.end;
        Self { region: Arc::clone(&self.region), part: front }
    }

    /// Grows back to the whole allocation, if every part that was split off has been dropped.
    pub(crate) fn reclaim(&mut self) {
        if Arc::get_mut(&mut self.region).is_some() {
            self.part = 0..self.region.bytes;
        }
    }

    /// A view through which other threads read this buffer.
    pub(crate) fn window(&self) -> Window {
        Window { region: Arc::clone(&self.region), part: self.part.clone() }
    }
}

/// Another thread's view of a [`Buffer`].
pub(crate) struct Window {
    region: Arc<Region>,
    part: Range<usize>,
}

impl Window {
    /// The bytes of `range`.
    ///
    /// # Safety
    /// Nothing may write `range` while the result lives.
    pub(crate) unsafe fn get(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the range is in bounds, and the caller rules out writers.
        unsafe { std::slice::from_raw_parts(self.region.pointer(&self.part, &range), range.len()) }
    }

    /// A buffer that owns `range`.
    ///
    /// # Safety
    /// Nothing else may use `range` while the result does.
    pub(crate) unsafe fn borrow(&self, range: Range<usize>) -> Buffer {
        let at = |offset: usize| self.part.end.min(self.part.start + offset);
        Buffer { region: Arc::clone(&self.region), part: at(range.start)..at(range.end) }
    }
}

/// A type that a [`Table`] can hold.
///
/// # Safety
/// All zero bytes must be a valid value, and the type must need no drop.
pub unsafe trait Zeroable: Send + Sync {}

// SAFETY: atomic integers are plain integers in memory.
unsafe impl Zeroable for AtomicU8 {}
// SAFETY: as above.
unsafe impl Zeroable for AtomicU16 {}
// SAFETY: as above.
unsafe impl Zeroable for AtomicU32 {}
// SAFETY: as above.
unsafe impl Zeroable for AtomicU64 {}
// SAFETY: an array of zeroable values is zeroable.
unsafe impl<T: Zeroable, const N: usize> Zeroable for [T; N] {}

/// A zeroed array of atomics that starts on a cache line, on huge pages where the kernel grants them.
pub struct Table<T: Zeroable> {
    start: NonNull<T>,
    len: usize,
    _owner: Box<dyn Any + Send + Sync>,
}

// SAFETY: a table owns its elements, which are `Send` and `Sync`.
unsafe impl<T: Zeroable> Send for Table<T> {}
// SAFETY: as above.
unsafe impl<T: Zeroable> Sync for Table<T> {}

const LINE_BYTES: usize = 64;
const HUGE_PAGE_BYTES: usize = 2 << 20;

impl<T: Zeroable> Table<T> {
    /// Allocates `len` elements. A large table takes its pages from the kernel on first use.
    pub fn new(len: usize) -> Self {
        const { assert!(align_of::<T>() <= LINE_BYTES) };
        let bytes = len * size_of::<T>();
        if bytes >= HUGE_PAGE_BYTES / 8
            && let Ok(mut map) = MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE_BYTES) + HUGE_PAGE_BYTES)
        {
            // If the kernel refuses huge pages, ordinary ones work too, only more slowly.
            let _ = map.advise(memmap2::Advice::HugePage);
            return Self::within(map.as_mut_ptr(), HUGE_PAGE_BYTES, len, Box::new(map));
        }
        let mut heap = vec![0u8; bytes + LINE_BYTES];
        Self::within(heap.as_mut_ptr(), LINE_BYTES, len, Box::new(heap))
    }

    fn within(base: *mut u8, align: usize, len: usize, owner: Box<dyn Any + Send + Sync>) -> Self {
        let start = base.wrapping_add(base.addr().next_multiple_of(align) - base.addr());
        Self { start: NonNull::new(start.cast()).unwrap_or(NonNull::dangling()), len, _owner: owner }
    }

    /// Makes the kernel provide the pages of `range` now, rather than on the I/O path.
    pub(crate) fn populate(&mut self, range: Range<usize>) {
        let bytes = range.start.min(self.len) * size_of::<T>()..range.end.min(self.len) * size_of::<T>();
        for offset in bytes.step_by(4096) {
            let byte = self.start.as_ptr().cast::<u8>().wrapping_add(offset);
            // SAFETY: the byte is in bounds, `&mut self` rules out other users, and its value stays.
            unsafe { byte.write_volatile(byte.read_volatile()) };
        }
    }

    /// The memory that the elements take.
    pub fn memory_bytes(&self) -> usize {
        self.len * size_of::<T>()
    }
}

impl<T: Zeroable> Deref for Table<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `new` put `len` aligned, zeroed elements at `start`, and the owner keeps them alive.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}
