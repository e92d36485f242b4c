//! Estimates the hit ratio that a cache would have at other sizes.
//!
//! A small share of all blocks is chosen by their addresses, and every request for one of those is shown to miniature
//! caches that are smaller by the same share (Waldspurger and others, USENIX ATC 2017). The miniatures give the shape
//! of the curve. The hit ratio that the cache really gets then corrects its height.

mod miniatures;

use std::ops::Range;

use crossbeam_queue::ArrayQueue;
use miniatures::{Miniatures, SCALES};

use super::mix;
use crate::basics::stats::SizingPoint;

/// The blocks of the miniature of the present size, unless that would sample more than one block in `LEAST_STRIDE`.
const MINIATURE_BLOCKS: u64 = 2048;
const LEAST_STRIDE: u64 = 32;
const QUEUE_SAMPLES: usize = 2048;
/// Consecutive keys, times this, are spread as evenly as possible.
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
/// With fewer sampled reads there is no estimate, and with fewer than the second it is not settled.
const LEAST_READS: [f64; 2] = [50.0, 1000.0];
/// The reads of one day count half as much as those of the next.
const HALF_LIFE_NS: u64 = 86_400_000_000_000;

/// What a request does with a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Touch {
    Read,
    /// A read that caches nothing.
    ReadPast,
    Write,
    /// A write that is cached only if its block was.
    Refresh,
    /// A write that drops its block from the cache.
    WritePast,
}

fn miniature_blocks(capacity_blocks: u64) -> u64 {
    (capacity_blocks / LEAST_STRIDE).clamp(4, MINIATURE_BLOCKS)
}

/// Carries the sampled blocks from the I/O threads to the keeper. When it is full, samples are lost.
pub(crate) struct Samples {
    threshold: u64,
    queue: ArrayQueue<(u32, Touch)>,
}

impl Samples {
    pub fn new(capacity_blocks: u64) -> Self {
        let threshold = (u64::MAX / capacity_blocks).saturating_mul(miniature_blocks(capacity_blocks));
        Self { threshold, queue: ArrayQueue::new(QUEUE_SAMPLES) }
    }

    /// With that of the [`Curve`].
    pub fn most_memory_bytes(capacity_blocks: u64) -> u64 {
        (QUEUE_SAMPLES * size_of::<[u64; 2]>()) as u64
            + Miniatures::most_memory_bytes(miniature_blocks(capacity_blocks))
    }

    /// Takes the sampled ones of the blocks with these keys. Returns whether the keeper should be woken.
    #[inline]
    pub fn take(&self, keys: Range<u64>, touch: Touch) -> bool {
        let sampled = keys.filter(|key| (key + 1).wrapping_mul(GOLDEN_RATIO) < self.threshold);
        sampled.fold(false, |_, key| self.push(key, touch))
    }

    #[cold]
    fn push(&self, key: u64, touch: Touch) -> bool {
        let _ = self.queue.push((mix(key) as u32, touch));
        self.is_due()
    }

    pub fn is_due(&self) -> bool {
        self.queue.len() >= QUEUE_SAMPLES / 16
    }
}

/// Read blocks, and those of them that hit.
#[derive(Clone, Copy, Default)]
struct Ratio {
    reads: f64,
    hits: f64,
}

impl Ratio {
    fn get(self) -> f64 {
        (self.hits / self.reads.max(1.0)).min(1.0)
    }
}

/// The keeper's side.
pub(crate) struct Curve {
    miniatures: Miniatures,
    blocks: u64,
    samples: u64,
    simulated: [Ratio; SCALES.len()],
    real: Ratio,
    halved_ns: Option<u64>,
}

impl Curve {
    pub fn new(capacity_blocks: u64) -> Self {
        let blocks = miniature_blocks(capacity_blocks);
        let (simulated, real) = Default::default();
        Self { miniatures: Miniatures::new(blocks), blocks, samples: 0, simulated, real, halved_ns: None }
    }

    /// Shows the waiting samples to the miniatures.
    pub fn absorb(&mut self, samples: &Samples) {
        for (block, touch) in std::iter::from_fn(|| samples.queue.pop()).take(QUEUE_SAMPLES) {
            let hits = self.miniatures.touch(block, touch);
            self.samples += 1;
            if matches!(touch, Touch::Read | Touch::ReadPast) {
                for (ratio, hit) in self.simulated.iter_mut().zip(hits) {
                    (ratio.reads, ratio.hits) = (ratio.reads + 1.0, ratio.hits + f64::from(hit));
                }
            }
        }
    }

    /// Takes in the blocks that hosts have read from the real cache since the last call, and its hits.
    pub fn note_real(&mut self, read_blocks: u64, hit_blocks: u64, now_ns: u64) {
        self.real =
            Ratio { reads: self.real.reads + read_blocks as f64, hits: self.real.hits + hit_blocks as f64 };
        let halved_ns = self.halved_ns.get_or_insert(now_ns);
        // A day without reads forgets nothing.
        if read_blocks > 0 && now_ns >= *halved_ns + HALF_LIFE_NS {
            *halved_ns = now_ns;
            for ratio in self.simulated.iter_mut().chain([&mut self.real]) {
                *ratio = Ratio { reads: ratio.reads / 2.0, hits: ratio.hits / 2.0 };
            }
        }
    }

    /// The estimates for a flash that now has `flash_bytes`, from the smallest size on.
    pub fn points(&self, flash_bytes: u64) -> Vec<SizingPoint> {
        let (present, reads) =
            (SCALES.iter().take_while(|&&scale| scale < 1.0).count(), self.simulated[0].reads);
        if reads < LEAST_READS[0] {
            return Vec::new();
        }
        // The largest miniature shows its worth only once it has had the chance to fill.
        let settled =
            reads >= LEAST_READS[1] && self.samples as f64 >= SCALES[SCALES.len() - 1] * self.blocks as f64;
        let (real, simulated) = (self.real.get(), self.simulated[present].get());
        let point = |(at, &scale): (usize, &f64)| {
            let own = self.simulated[at].get();
            // A smaller cache keeps the same share of the real hits as its miniature keeps of the simulated ones,
            // and a larger one the same share of the misses.
            let hit_ratio = if at < present {
                real * (own / simulated.max(f64::EPSILON)).min(1.0)
            } else {
                let best = self.simulated[present..=at].iter().map(|ratio| ratio.get()).fold(0.0, f64::max);
                real + (1.0 - real) * (best - simulated) / (1.0 - simulated).max(f64::EPSILON)
            };
            SizingPoint { cache_bytes: (flash_bytes as f64 * scale) as u64, scale, hit_ratio, settled }
        };
        SCALES.iter().enumerate().map(point).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_under_two_mebibytes_whatever_it_is_shown() {
        let (samples, mut curve) = (Samples::new(1 << 16), Curve::new(1 << 16));
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..200_000 {
            let first = random.u64(..1 << (16 + round / 20_000 % 5)) & !31;
            samples.take(first..first + 32, Touch::Read);
            curve.absorb(&samples);
            assert!(curve.miniatures.memory_bytes() <= Miniatures::most_memory_bytes(MINIATURE_BLOCKS));
        }
        assert!(Samples::most_memory_bytes(1 << 36) < 2 << 20);
    }
}
