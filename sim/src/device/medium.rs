//! The bytes of a drive, behind a volatile cache.
//!
//! A page that was written since its last flush keeps every version that it has had. A power loss
//! picks one of them for each sector, which yields torn writes, reordered writes and holes alike.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

const PAGE_BYTES: usize = 4096;
const PAGE_BYTES_U64: u64 = PAGE_BYTES as u64;
static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

/// Never changed in place, so versions and clones of a drive share it. `None` is all zeros.
type Page = Option<Arc<[u8]>>;

fn bytes_of(page: &Page) -> &[u8] {
    page.as_deref().unwrap_or(&ZEROS)
}

/// Numbers a drive's operations in the order of their submission.
pub(super) type OperationId = u64;

/// The operations that had completed when a flush was submitted: all that it must make durable.
#[derive(Clone, Debug, Default)]
pub(super) struct Completed {
    pub before: OperationId,
    pub except: Vec<OperationId>,
}

impl Completed {
    pub fn contains(&self, id: OperationId) -> bool {
        id < self.before && !self.except.contains(&id)
    }
}

/// Which versions a power loss may leave in a sector.
pub(super) enum Survival {
    Never,
    Maybe,
    /// This version or a later one.
    Surely,
}

#[derive(Clone)]
struct History {
    durable: Page,
    volatile: Vec<(OperationId, Page)>,
}

#[derive(Clone)]
pub(super) struct Medium {
    pages: Vec<Page>,
    unflushed: BTreeMap<usize, History>,
}

/// Cuts a range into pages: the page, the part of it, and the same part counted from `offset`.
fn cut(offset: u64, bytes: usize) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = (at % PAGE_BYTES_U64) as usize;
        let length = (bytes - done).min(PAGE_BYTES - start);
        done += length;
        (length > 0).then(|| ((at / PAGE_BYTES_U64) as usize, start..start + length, done - length..done))
    })
}

impl Medium {
    pub fn new(size_bytes: u64) -> Self {
        Self { pages: vec![None; size_bytes.div_ceil(PAGE_BYTES_U64) as usize], unflushed: BTreeMap::new() }
    }

    pub fn grow(&mut self, size_bytes: u64) {
        self.pages.resize(size_bytes.div_ceil(PAGE_BYTES_U64) as usize, None);
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) {
        for (page, part, range) in cut(offset, into.len()) {
            into[range].copy_from_slice(&bytes_of(&self.pages[page])[part]);
        }
    }

    /// Writes `data`, or zeros, into the volatile cache.
    pub fn write(&mut self, id: OperationId, offset: u64, bytes: usize, data: Option<&[u8]>) {
        for (page, part, range) in cut(offset, bytes) {
            let data = data.map(|data| &data[range]);
            let version = if part.len() == PAGE_BYTES {
                data.map(Arc::from)
            } else {
                edited(&self.pages[page], |bytes| {
                    bytes[part.clone()].copy_from_slice(data.unwrap_or(&ZEROS[part]))
                })
            };
            let durable = std::mem::replace(&mut self.pages[page], version.clone());
            let history = self.unflushed.entry(page).or_insert(History { durable, volatile: Vec::new() });
            history.volatile.push((id, version));
        }
    }

    /// Flips bits of one byte, in every version of it.
    pub fn flip(&mut self, offset: u64, bits: u8) {
        let page = (offset / PAGE_BYTES_U64) as usize;
        let flip =
            |page: &mut Page| *page = edited(page, |bytes| bytes[(offset % PAGE_BYTES_U64) as usize] ^= bits);
        flip(&mut self.pages[page]);
        if let Some(history) = self.unflushed.get_mut(&page) {
            flip(&mut history.durable);
            history.volatile.iter_mut().for_each(|(_, version)| flip(version));
        }
    }

    pub fn flush(&mut self, completed: &Completed) {
        self.unflushed.retain(|_, history| {
            if let Some(last) = history.volatile.iter().rposition(|(id, _)| completed.contains(*id)) {
                history.durable = history.volatile.drain(..=last).next_back().and_then(|(_, page)| page);
            }
            !history.volatile.is_empty()
        });
    }

    /// Empties the volatile cache. Given a sector's offset and an operation, `survival` says whether the
    /// version that the operation wrote there may survive.
    pub fn lose_power(
        &mut self,
        sector_bytes: usize,
        rng: &mut Rng,
        survival: impl Fn(u64, OperationId) -> Survival,
    ) {
        // Vary how much is lost and whether pages tear, since each setting exposes bugs that the others hide.
        let keep_rate = [0.0, 0.2, 0.5, 0.8, 0.95, 1.0][rng.usize(..6)];
        let tears = rng.bool();
        for (page, history) in std::mem::take(&mut self.unflushed) {
            let page_seed = rng.u64(..);
            self.pages[page] = edited(&None, |bytes| {
                for start in (0..PAGE_BYTES).step_by(sector_bytes) {
                    let mut luck = if tears { rng.fork() } else { Rng::with_seed(page_seed) };
                    let offset = (page * PAGE_BYTES + start) as u64;
                    let survivor =
                        history.volatile.iter().rev().find(|(id, _)| match survival(offset, *id) {
                            Survival::Never => false,
                            Survival::Maybe => luck.f32() < keep_rate,
                            Survival::Surely => true,
                        });
                    let version = survivor.map_or(&history.durable, |(_, version)| version);
                    let sector = start..start + sector_bytes;
                    bytes[sector.clone()].copy_from_slice(&bytes_of(version)[sector]);
                }
            });
        }
    }
}

fn edited(page: &Page, edit: impl FnOnce(&mut [u8])) -> Page {
    let mut copy = Arc::from(bytes_of(page));
    edit(Arc::make_mut(&mut copy));
    Some(copy)
}
