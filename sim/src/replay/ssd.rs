//! Models of a conventional SSD, which count the pages that its firmware copies. A page is one block.

/// The translation layer of an SSD.
pub trait Ssd {
    /// Writes a logical page.
    fn write(&mut self, page: u64);

    /// Pages that it wrote besides those of [`Self::write`].
    fn copied_pages(&self) -> u64;
}

const UNMAPPED: u32 = u32::MAX;
const SPARE_PERCENT: u64 = 7;
/// How many erase units make up the logical space.
const UNITS: u64 = 256;

/// Maps every page, writes at one frontier, and collects the erase unit with the fewest valid pages.
/// It has 7% of spare space, as consumer drives do.
#[derive(Clone)]
pub struct PageMapped {
    unit_pages: usize,
    physical: Vec<u32>,
    logical: Vec<u32>,
    /// The valid pages of each unit.
    valid: Vec<u32>,
    free_units: Vec<usize>,
    /// The next page of each placement handle.
    frontiers: Vec<usize>,
    copied_pages: u64,
}

impl PageMapped {
    /// An empty drive of `pages` logical pages, at most 2^31.
    pub fn new(pages: u64) -> Self {
        Self::with_units(pages, UNITS, pages.div_ceil(UNITS).max(1), 1)
    }

    /// The same with a frontier for each of its placement handles. Their units come on top of the spare space.
    pub(crate) fn with_units(pages: u64, units: u64, unit_pages: u64, handles: usize) -> Self {
        let (units, unit_pages) =
            ((units + (units * SPARE_PERCENT / 100).max(1)) as usize + handles, unit_pages as usize);
        Self {
            unit_pages,
            physical: vec![UNMAPPED; pages as usize],
            logical: vec![UNMAPPED; units * unit_pages],
            valid: vec![0; units],
            free_units: (handles..units).collect(),
            frontiers: (0..handles).map(|unit| unit * unit_pages).collect(),
            copied_pages: 0,
        }
    }

    fn program(&mut self, handle: usize, page: u32) {
        let place = self.frontiers[handle];
        self.physical[page as usize] = place as u32;
        self.logical[place] = page;
        self.valid[place / self.unit_pages] += 1;
        self.frontiers[handle] += 1;
    }

    pub(crate) fn write_through(&mut self, handle: usize, page: u64) {
        self.trim(page);
        self.program(handle, page as u32);
        if self.frontiers[handle].is_multiple_of(self.unit_pages) {
            self.take_unit(handle);
        }
    }

    pub(crate) fn trim(&mut self, page: u64) {
        let old = std::mem::replace(&mut self.physical[page as usize], UNMAPPED);
        if old != UNMAPPED {
            self.logical[old as usize] = UNMAPPED;
            self.valid[old as usize / self.unit_pages] -= 1;
        }
    }

    /// Leaves the rest of a handle's unit unused.
    pub(crate) fn renew(&mut self, handle: usize) {
        if !self.frontiers[handle].is_multiple_of(self.unit_pages) {
            self.take_unit(handle);
        }
    }

    /// Takes a free unit. Without one it erases the emptiest, and starts it anew with its own valid pages.
    fn take_unit(&mut self, handle: usize) {
        let is_open = |unit: &usize| {
            self.frontiers
                .iter()
                .enumerate()
                .any(|(other, at)| other != handle && at / self.unit_pages == *unit)
        };
        let emptiest =
            || (0..self.valid.len()).filter(|unit| !is_open(unit)).min_by_key(|&unit| self.valid[unit]);
        let unit = self.free_units.last().copied().or_else(emptiest).unwrap_or(0);
        self.free_units.pop();
        let start = unit * self.unit_pages;
        self.copied_pages += u64::from(std::mem::take(&mut self.valid[unit]));
        self.frontiers[handle] = start;
        for place in start..start + self.unit_pages {
            let page = std::mem::replace(&mut self.logical[place], UNMAPPED);
            if page != UNMAPPED {
                self.program(handle, page);
            }
        }
    }
}

impl Ssd for PageMapped {
    fn write(&mut self, page: u64) {
        self.write_through(0, page);
    }

    fn copied_pages(&self) -> u64 {
        self.copied_pages
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGES: u64 = 1 << 16;

    #[test]
    fn sequential_writes_copy_nothing() {
        let mut ssd = PageMapped::new(PAGES);
        (0..5 * PAGES).for_each(|step| ssd.write(step % PAGES));
        assert_eq!(ssd.copied_pages(), 0);
    }

    #[test]
    fn random_writes_amplify_as_theory_says() {
        let (mut ssd, mut random) = (PageMapped::new(PAGES), fastrand::Rng::with_seed(1));
        let mut write = |pages| {
            (0..pages).for_each(|_| ssd.write(random.u64(..PAGES)));
            ssd.copied_pages()
        };
        let warm_pages = write(8 * PAGES);
        let amplification = 1.0 + (write(PAGES) - warm_pages) as f64 / PAGES as f64;
        // Greedy collection with a spare fraction s tends to (1 + s) / 2s.
        assert!((amplification - 1.07 / 0.14).abs() < 0.4, "{amplification}");
    }
}
