//! What a volume may take of its cache, in the form in which requests and the keeper look it up.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU64};

use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;

use crate::basics::bits::BlockMask;
use crate::basics::options::{Pins, VolumeControls};
use crate::basics::stats::ThrottleReason;
use crate::basics::status::Flag;
use crate::policy::pressure::Pace;

#[derive(Default)]
pub(crate) struct Share {
    /// `cache_min` and `cache_max`; 0 where there is none.
    least_blocks: AtomicU64,
    most_blocks: AtomicU64,
    has_pins: Flag,
    pins: ArcSwap<Pins>,
    /// Of a volume with a maximum: the blocks that it may add before the keeper has counted again.
    pub allowed_blocks: CachePadded<AtomicI64>,
    pub pinned_cached_blocks: AtomicU64,
    /// The [`Pace`] of its writes, and the reason for it.
    pace: AtomicU64,
    /// When the pace lets the next write go, on any thread.
    pub next_write_ns: CachePadded<AtomicU64>,
}

const STOPPED: u64 = 1 << u8::BITS;
const TIME_SHIFT: u32 = u8::BITS + 1;

impl Share {
    pub fn set(&self, controls: &VolumeControls, capacity_blocks: u64) {
        self.least_blocks.store(controls.cache_min.blocks(capacity_blocks).unwrap_or(0), SeqCst);
        let most_blocks = controls.cache_max.blocks(capacity_blocks).filter(|&most| most < capacity_blocks);
        if self.most_blocks() != most_blocks {
            self.allowed_blocks.store(0, SeqCst);
            self.most_blocks.store(most_blocks.unwrap_or(0), SeqCst);
        }
        let pins = Pins::of(&controls.pinned);
        if **self.pins.load() != pins {
            self.has_pins.set(pins.blocks() > 0);
            self.pins.store(Arc::new(pins));
            self.pinned_cached_blocks.store(0, SeqCst);
        }
    }

    pub fn least_blocks(&self) -> u64 {
        self.least_blocks.load(Relaxed)
    }

    #[inline]
    pub fn most_blocks(&self) -> Option<u64> {
        Some(self.most_blocks.load(Relaxed)).filter(|&blocks| blocks > 0)
    }

    /// Whether eviction must leave it any blocks.
    pub fn keeps_blocks(&self) -> bool {
        self.least_blocks() > 0 || self.has_pins.get()
    }

    /// Another `Arc` means that the pins have changed.
    pub fn pins(&self) -> Arc<Pins> {
        self.pins.load_full()
    }

    /// The pinned ones of up to 64 `blocks`.
    #[inline]
    pub fn pinned_among(&self, blocks: Range<u64>) -> BlockMask {
        if self.has_pins.get() { self.pins.load().among(blocks) } else { BlockMask::NONE }
    }

    #[inline]
    pub fn pace(&self) -> Pace {
        match self.pace.load(Relaxed) {
            0 => Pace::Free,
            word if word & STOPPED != 0 => Pace::Stopped { wait_ns: word >> TIME_SHIFT },
            word => Pace::Slowed { block_ns: word >> TIME_SHIFT },
        }
    }

    pub fn reason(&self) -> ThrottleReason {
        ThrottleReason::from_repr(self.pace.load(Relaxed) as u8).unwrap_or_default()
    }

    /// Returns whether that is news to a writer that is stopped.
    pub fn set_pace(&self, pace: Pace, reason: ThrottleReason) -> bool {
        let word = match pace {
            Pace::Free => 0,
            Pace::Slowed { block_ns } => block_ns << TIME_SHIFT | reason as u64,
            Pace::Stopped { wait_ns } => wait_ns << TIME_SHIFT | STOPPED | reason as u64,
        };
        // A store would take the cache line from every writer.
        word != self.pace.load(Relaxed) && self.pace.swap(word, SeqCst) & STOPPED != 0
    }
}
