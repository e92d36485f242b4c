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
pub struct PageMapped {
    unit_pages: usize,
    physical: Vec<u32>,
    logical: Vec<u32>,
    /// The valid pages of each unit.
    valid: Vec<u32>,
    free_units: Vec<usize>,
    frontier: usize,
    copied_pages: u64,
}

impl PageMapped {
    /// An empty drive of `pages` logical pages, at most 2^31.
    pub fn new(pages: u64) -> Self {
        let unit_pages = pages.div_ceil(UNITS).max(1) as usize;
        let units = (UNITS + UNITS * SPARE_PERCENT / 100 + 1) as usize;
        Self {
            unit_pages,
            physical: vec![UNMAPPED; pages as usize],
            logical: vec![UNMAPPED; units * unit_pages],
            valid: vec![0; units],
            free_units: (1..units).collect(),
            frontier: 0,
            copied_pages: 0,
        }
    }

    fn program(&mut self, page: u32) {
        self.physical[page as usize] = self.frontier as u32;
        self.logical[self.frontier] = page;
        self.valid[self.frontier / self.unit_pages] += 1;
        self.frontier += 1;
    }

    /// Erases the emptiest unit, and starts it anew with its own valid pages.
    fn collect(&mut self) {
        let victim = (0..self.valid.len()).min_by_key(|&unit| self.valid[unit]).unwrap_or(0);
        let start = victim * self.unit_pages;
        self.copied_pages += u64::from(std::mem::take(&mut self.valid[victim]));
        self.frontier = start;
        for place in start..start + self.unit_pages {
            let page = std::mem::replace(&mut self.logical[place], UNMAPPED);
            if page != UNMAPPED {
                self.program(page);
            }
        }
    }
}

impl Ssd for PageMapped {
    fn write(&mut self, page: u64) {
        let old = self.physical[page as usize];
        if old != UNMAPPED {
            self.logical[old as usize] = UNMAPPED;
            self.valid[old as usize / self.unit_pages] -= 1;
        }
        self.program(page as u32);
        if self.frontier.is_multiple_of(self.unit_pages) {
            match self.free_units.pop() {
                Some(unit) => self.frontier = unit * self.unit_pages,
                None => self.collect(),
            }
        }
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
