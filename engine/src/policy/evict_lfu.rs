//! `eviction: lfu`: the zone with the fewest blocks that are about to be hit goes first.
//!
//! Each sampled block has a history: its last hit, and how long it has been idle. [`Reuse`] learns from the
//! whole cache how likely a block with that history is to be hit. Each zone's score is then scaled by the
//! ratio of its recent hits to those that were predicted.

use std::sync::Arc;

use super::clock::Clock;
use super::reuse::{Cell, LastHit, Reuse, TICKS_PER_FILLING};
use super::{Eviction, Marks, ZoneActivity};

/// Damps that ratio: it takes half effect once this many hits were expected for each of the zone's samples.
const TRUSTED_HITS: f32 = 5.0;
/// Those hits fade by a factor of e in this time.
const LUCK_TICKS: f32 = 2.0 * TICKS_PER_FILLING as f32;
/// A zone is busy if more than one of this many samples was hit in the last [`BUSY_TICKS`].
const SAMPLES_PER_BUSY: u32 = 50;
const BUSY_TICKS: u16 = 3;

#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    /// It is a header, or was overwritten or unmapped.
    gone: bool,
    last_hit: LastHit,
    /// Saturates, at ages by which all blocks look alike.
    idle_ticks: u16,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Zone {
    tick: u64,
    written_blocks: u32,
    /// The written blocks that were not cached, at the last [`Lfu::advance`].
    gone_blocks: u32,
    /// The hits on its samples, and those that were predicted. Both decay with time.
    hits: f32,
    expected_hits: f32,
    block_worth: f32,
    is_busy: bool,
}

pub(super) struct Lfu {
    marks: Arc<Marks>,
    reuse: Reuse,
    zones: Vec<Zone>,
    samples: Vec<Sample>,
    clock: Clock,
}

impl Lfu {
    pub fn new(marks: Arc<Marks>) -> Self {
        Self {
            reuse: Reuse::new(),
            zones: vec![Zone::default(); marks.zones()],
            samples: vec![Sample::default(); marks.zones() * marks.zone_samples()],
            clock: Clock::new(marks.zones() as u64 * u64::from(marks.zone_blocks())),
            marks,
        }
    }

    /// Moves the zone's samples on to `tick`, and learns from them.
    fn advance(&mut self, index: usize, tick: u64, activity: &ZoneActivity) {
        let zone = &mut self.zones[index];
        let ticks = tick.saturating_sub(zone.tick).min(u16::MAX.into()) as u16;
        let kept = (-f32::from(ticks) / LUCK_TICKS).exp();
        (zone.tick, zone.hits, zone.expected_hits) = (tick, zone.hits * kept, zone.expected_hits * kept);
        let gone_blocks = activity.written_blocks.saturating_sub(activity.cached_blocks);
        // `is_cached` costs a CPU cache miss for each block, and most zones never lose a block. So it is
        // called only if the zone's count of lost blocks has changed.
        let lost_blocks = std::mem::replace(&mut zone.gone_blocks, gone_blocks) != gone_blocks;
        let half_ticks = f32::from(ticks) / 2.0;
        let samples = &mut self.samples[index * self.marks.zone_samples()..];
        let marks =
            self.marks.take(index, activity.written_blocks).zip(self.marks.offsets(activity.written_blocks));
        let (mut live, mut just_hit) = (0, 0);
        for (sample, (hit, offset)) in samples.iter_mut().zip(marks).filter(|(sample, _)| !sample.gone) {
            let idle_ticks = f32::from(sample.idle_ticks) + half_ticks;
            let cell = Cell::of(activity.temperature, sample.last_hit, idle_ticks).in_zone(zone.is_busy);
            zone.expected_hits += self.reuse.learn(cell, if hit { half_ticks } else { ticks.into() }, hit);
            zone.hits += f32::from(u8::from(hit));
            sample.last_hit = if hit {
                LastHit::after(sample.idle_ticks.saturating_add(ticks / 2))
            } else {
                sample.last_hit
            };
            sample.idle_ticks = if hit { ticks / 2 } else { sample.idle_ticks.saturating_add(ticks) };
            sample.gone = lost_blocks && !(activity.is_cached)(offset);
            live += 1;
            just_hit += u32::from(sample.last_hit != LastHit::None && sample.idle_ticks < BUSY_TICKS);
        }
        zone.is_busy = just_hit * SAMPLES_PER_BUSY > live;
    }

    fn block_worth(&self, index: usize, activity: &ZoneActivity) -> f32 {
        let count = self.marks.offsets(activity.written_blocks).len();
        let samples =
            self.samples[index * self.marks.zone_samples()..][..count].iter().filter(|sample| !sample.gone);
        let (zone, trusted_hits) = (&self.zones[index], TRUSTED_HITS * self.marks.zone_samples() as f32);
        let worth = |sample: &Sample| {
            let cell = Cell::of(activity.temperature, sample.last_hit, sample.idle_ticks.into());
            self.reuse.worth(cell.in_zone(zone.is_busy))
        };
        let luck = (zone.hits + trusted_hits) / (zone.expected_hits + trusted_hits);
        luck * samples.clone().map(worth).sum::<f32>() / samples.count().max(1) as f32
    }
}

impl Eviction for Lfu {
    fn opened(&mut self, zone: usize, now_blocks: u64) {
        let zone_samples = self.marks.zone_samples();
        self.zones[zone] = Zone { tick: self.clock.advance(now_blocks, 0), ..Zone::default() };
        self.samples[zone * zone_samples..][..zone_samples].fill(Sample::default());
        self.marks.take(zone, u32::MAX).for_each(drop);
    }

    fn is_costly(&self, zone: usize, now_blocks: u64) -> bool {
        self.clock.is_due(now_blocks) || self.clock.tick() > self.zones[zone].tick
    }

    fn observe(&mut self, zone: usize, activity: ZoneActivity) -> f64 {
        let tick = self.clock.advance(activity.now_blocks, activity.new_hits);
        let is_later = tick > self.zones[zone].tick;
        if is_later {
            self.reuse.advance(tick);
            self.advance(zone, tick, &activity);
        }
        if is_later || activity.written_blocks != self.zones[zone].written_blocks {
            self.zones[zone].written_blocks = activity.written_blocks;
            self.zones[zone].block_worth = self.block_worth(zone, &activity);
        }
        f64::from(self.zones[zone].block_worth) * f64::from(activity.cached_blocks)
    }
}
