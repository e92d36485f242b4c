//! The buffers of one lane.
//!
//! A volume never gets its user's memory. A guest may change that while a request runs, and Windows gives one scratch
//! page for all the parts of a read that it does not want, so a cache that was filled from it would hold wrong data.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::task::{Poll, Waker};

use async_spdk::{DmaMemory, Memory};

const UNIT_BYTES: usize = 8 << 10;
/// A buffer is a run of units within one row.
const ROWS: usize = 16;
pub const MOST_BUFFER_BYTES: usize = UNIT_BYTES * u64::BITS as usize;
pub const ARENA_BYTES: usize = ROWS * MOST_BUFFER_BYTES;

pub struct Arena {
    memory: DmaMemory,
    /// A bit for each unit that is in use.
    rows: [Cell<u64>; ROWS],
    /// The tasks that wait for room, in their order. There is at most one for each running request.
    line: RefCell<VecDeque<Waker>>,
    /// How many have left the line.
    served: Cell<usize>,
}

pub struct Buffer {
    arena: Rc<Arena>,
    row: usize,
    units: u64,
    bytes: usize,
}

/// The lowest `count` adjacent bits that `used` lacks. `count` is from 1 to 64.
fn free_run(used: u64, count: u32) -> Option<u64> {
    let (mut starts, mut length) = (!used, 1);
    while length < count {
        let step = length.min(count - length);
        (starts, length) = (starts & starts >> step, length + step);
    }
    (starts != 0).then(|| u64::MAX >> (u64::BITS - count) << starts.trailing_zeros())
}

impl Arena {
    pub fn new() -> Option<Rc<Self>> {
        let mut memory = DmaMemory::zeroed(ARENA_BYTES)?;
        // The kernel may need this volume in order to find a free page, so all are taken now.
        memory.fill(0);
        Some(Rc::new(Self {
            memory,
            rows: Default::default(),
            line: RefCell::default(),
            served: Cell::new(0),
        }))
    }

    /// A buffer of `bytes`, or of the most that one can have.
    pub async fn take(self: &Rc<Self>, bytes: usize) -> Buffer {
        let (bytes, mut place) = (bytes.clamp(1, MOST_BUFFER_BYTES), None);
        poll_fn(|context| {
            let is_next = place.map_or(self.line.borrow().is_empty(), |place| place == self.served.get());
            let Some(buffer) = is_next.then(|| self.find(bytes)).flatten() else {
                place.get_or_insert_with(|| {
                    let mut line = self.line.borrow_mut();
                    line.push_back(context.waker().clone());
                    self.served.get() + line.len() - 1
                });
                return Poll::Pending;
            };
            if place.is_some() {
                self.line.borrow_mut().pop_front();
                self.served.update(|served| served + 1);
                self.wake_next();
            }
            Poll::Ready(buffer)
        })
        .await
    }

    fn find(self: &Rc<Self>, bytes: usize) -> Option<Buffer> {
        self.rows.iter().enumerate().find_map(|(row, used)| {
            let units = free_run(used.get(), bytes.div_ceil(UNIT_BYTES) as u32)?;
            used.update(|used| used | units);
            Some(Buffer { arena: Rc::clone(self), row, units, bytes })
        })
    }

    fn wake_next(&self) {
        self.line.borrow().front().inspect(|next| next.wake_by_ref());
    }
}

// SAFETY: the buffer keeps its arena, and no other buffer has its units.
unsafe impl Memory for Buffer {
    fn region(&self) -> *mut [u8] {
        let offset = self.row * MOST_BUFFER_BYTES + self.units.trailing_zeros() as usize * UNIT_BYTES;
        std::ptr::slice_from_raw_parts_mut(
            self.arena.memory.start().as_ptr().wrapping_add(offset),
            self.bytes,
        )
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the region is this buffer's alone, and an operation that uses it owns the buffer.
        unsafe { &*self.region() }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above.
        unsafe { &mut *self.region() }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.arena.rows[self.row].update(|used| used & !self.units);
        self.arena.wake_next();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_the_lowest_that_is_free() {
        for used in [0, 1, 0b1011_0110, 0xff00_0f00_0010_0001, u64::MAX >> 1, 1 << 63, u64::MAX] {
            for count in 1..=64 {
                let runs = (0..=64 - count).map(|start| u64::MAX >> (64 - count) << start);
                assert_eq!(free_run(used, count), runs.into_iter().find(|run| run & used == 0));
            }
        }
    }
}
