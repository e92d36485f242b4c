//! The memory of a simulated host's request.

use std::cell::{Ref, RefCell, RefMut};
use std::ops::Range;
use std::rc::Rc;

use zcache_engine::HostBuffer;

/// A request's bytes, which the engine sees as a vector of pieces. Clones share them.
#[derive(Clone)]
pub struct Host {
    bytes: Rc<RefCell<Vec<u8>>>,
    piece_bytes: usize,
}

impl Host {
    /// One contiguous piece.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self::scattered(bytes, usize::MAX)
    }

    /// Pieces of `piece_bytes` each, which need not be a multiple of anything.
    pub fn scattered(bytes: Vec<u8>, piece_bytes: usize) -> Self {
        Self { bytes: Rc::new(RefCell::new(bytes)), piece_bytes }
    }

    /// All the bytes.
    pub fn data(&self) -> Ref<'_, [u8]> {
        Ref::map(self.bytes.borrow(), Vec::as_slice)
    }

    /// All the bytes, for writing.
    pub fn data_mut(&self) -> RefMut<'_, [u8]> {
        RefMut::map(self.bytes.borrow_mut(), Vec::as_mut_slice)
    }

    fn split(&self, mut range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let bytes = range.len().min(self.piece_bytes - range.start % self.piece_bytes);
            range.start += bytes;
            (bytes > 0).then(|| range.start - bytes..range.start)
        })
    }
}

impl HostBuffer for Host {
    fn bytes(&self) -> usize {
        self.data().len()
    }

    fn pieces(&self, range: Range<usize>, mut visit: impl FnMut(&[u8])) {
        self.split(range).for_each(|piece| visit(&self.data()[piece]));
    }

    fn pieces_mut(&self, range: Range<usize>, mut visit: impl FnMut(&mut [u8])) {
        self.split(range).for_each(|piece| visit(&mut self.data_mut()[piece]));
    }
}
