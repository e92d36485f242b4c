//! Shares the machine's AIO slots, `fs.aio-max-nr`, among the contexts of this process.

use std::fs;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The most and the fewest transfers that a thread can have in flight to one file.
const MOST_DEPTH: usize = 128;
pub(super) const LEAST_DEPTH: usize = 8;

static DEPTH: AtomicUsize = AtomicUsize::new(MOST_DEPTH);
/// The contexts for transfers that exist.
pub(super) static CONTEXTS: AtomicUsize = AtomicUsize::new(0);

/// The depth to try for a new context.
pub(super) fn depth() -> usize {
    DEPTH.load(Relaxed)
}

/// Why the machine's AIO slots are too few.
#[derive(Debug, thiserror::Error)]
#[error(
    "its files and block devices need {needed} more AIO slots, but only {free} are free; raise fs.aio-max-nr"
)]
#[non_exhaustive]
pub struct TooFewSlots {
    needed: usize,
    free: usize,
}

/// The depth at which so many `files` fit, each of them used by so many `threads`. A quarter of the free slots is left
/// for other programs, and for contexts that the kernel is still freeing. It blocks.
pub fn aio_depth_for(files: usize, threads: usize) -> Result<usize, TooFewSlots> {
    let read = |name| fs::read_to_string(format!("/proc/sys/fs/{name}")).ok()?.trim().parse::<usize>().ok();
    let free =
        read("aio-max-nr").zip(read("aio-nr")).map_or(usize::MAX, |(most, used)| most.saturating_sub(used));
    let contexts = (files * threads).saturating_sub(CONTEXTS.load(Relaxed));
    // Each file has one more slot, for its flushes.
    match (contexts * LEAST_DEPTH + files.min(contexts), contexts) {
        (_, 0) => Ok(depth()),
        (needed, _) if needed > free => Err(TooFewSlots { needed, free }),
        _ => Ok((free / 4 * 3 / contexts).clamp(LEAST_DEPTH, MOST_DEPTH)),
    }
}

/// Gives new channels of AIO bdevs the depth of [`aio_depth_for`], or else the least. It blocks.
pub fn share_aio_slots(files: usize, threads: usize) {
    let depth = aio_depth_for(files, threads).unwrap_or(LEAST_DEPTH);
    if DEPTH.swap(depth, Relaxed) != depth && depth < MOST_DEPTH {
        log::info!(
            "each core has up to {depth} requests on a device; a higher fs.aio-max-nr allows {MOST_DEPTH}"
        );
    }
}
