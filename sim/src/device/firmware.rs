//! What the firmware of an ordinary SSD makes of its writes, with or without Flexible Data Placement.

use zcache_engine::{BLOCK_BYTES, ReclaimUnits};

use super::request::{Operation, Request};
use crate::replay::ssd::{PageMapped, Ssd};

const PAGE_BYTES: u64 = BLOCK_BYTES as u64;

#[derive(Clone)]
pub(super) struct Firmware {
    pub units: ReclaimUnits,
    pub pages: PageMapped,
    /// The bytes that each placement handle was given.
    pub placed_bytes: Vec<u64>,
}

impl Firmware {
    pub fn new(size_bytes: u64, units: ReclaimUnits) -> Self {
        let handles = usize::from(units.handles);
        let (count, unit_pages) = (size_bytes.div_ceil(units.unit_bytes), units.unit_bytes / PAGE_BYTES);
        let pages = PageMapped::with_units(size_bytes.div_ceil(PAGE_BYTES), count, unit_pages, handles);
        Self { units, pages, placed_bytes: vec![0; handles] }
    }

    pub fn copied_bytes(&self) -> u64 {
        self.pages.copied_pages() * PAGE_BYTES
    }

    pub fn note(&mut self, Request { operation, offset, bytes }: Request, handle: u8) {
        let pages = offset / PAGE_BYTES..(offset + bytes).div_ceil(PAGE_BYTES);
        match operation {
            Operation::Write => {
                self.placed_bytes[usize::from(handle)] += bytes;
                pages.for_each(|page| self.pages.write_through(handle.into(), page));
            }
            Operation::Unmap => pages.for_each(|page| self.pages.trim(page)),
            _ => {}
        }
    }
}
