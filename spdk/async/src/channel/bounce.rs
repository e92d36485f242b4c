//! Bounce buffers: memory that a device gets in place of the caller's, so that the caller need not wait for it.

use std::cell::RefCell;

use spdk_sys as sys;

#[derive(Clone)]
#[repr(C, align(4096))]
struct Page([u8; 4096]);

/// A power of two of pages from the process's heap. A device that does its own DMA cannot use it.
pub(super) struct Bounce(Vec<Page>);

impl Bounce {
    pub fn start(&mut self) -> *mut u8 {
        self.0.as_mut_ptr().cast()
    }

    /// Copies `pieces` to its start, or else its start to them.
    ///
    /// # Safety
    /// The pieces must be the caller's to use, and together no longer than this was taken for.
    pub unsafe fn exchange(&mut self, pieces: &[sys::iovec], is_inward: bool) {
        let mut own = self.start();
        for piece in pieces {
            let theirs = piece.iov_base.cast::<u8>();
            let (from, to) = if is_inward { (theirs, own) } else { (own, theirs) };
            // SAFETY: the caller vouches for the piece, and for the room here.
            unsafe { from.copy_to_nonoverlapping(to, piece.iov_len) };
            own = own.wrapping_add(piece.iov_len);
        }
    }
}

/// A channel's idle buffers, by the logarithm of their size. Each list grows to the most that were in use at once.
#[derive(Default)]
pub(super) struct Spares(RefCell<Vec<Vec<Bounce>>>);

impl Spares {
    pub fn take(&self, bytes: usize) -> Bounce {
        let pages = bytes.div_ceil(size_of::<Page>()).next_power_of_two();
        let spare = self.0.borrow_mut().get_mut(pages.ilog2() as usize).and_then(Vec::pop);
        spare.unwrap_or_else(|| Bounce(vec![Page([0; _]); pages]))
    }

    pub fn give_back(&self, bounce: Bounce) {
        let (mut lists, size) = (self.0.borrow_mut(), bounce.0.len().ilog2() as usize);
        if lists.len() <= size {
            lists.resize_with(size + 1, Vec::new);
        }
        lists[size].push(bounce);
    }
}
