//! A write buffer's statistics, their cost in time on the flash of the policies' papers, and a model of the
//! stand-alone buffer that those papers test.

use std::ops::Range;

use foldhash::HashMap;
use serde::Serialize;
use zcache_engine::{BLOCK_BYTES, BufferPolicy, VolumeOptions, VolumeStats, buffer_policy};

use super::blocks::{Access, accesses};
use super::{Model, Outcome};
use crate::trace::{Op, Request};

/// Lee and Kwon's flash reads a page in 25 us and writes one in 250 us. The write is split so that
/// writes of 1 MiB take 77.5% less time than writes of 4 KiB, the most that Lee, Lee and Park measured.
const READ_BLOCK_US: u64 = 25;
const WRITE_US: u64 = 195;
const WRITE_BLOCK_US: u64 = 55;

/// What a write buffer did, including the final write-out of all its dirty pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct BufferOutcome {
    /// Blocks that reads and writes touched.
    pub touched_blocks: u64,
    /// Those of them that were in the buffer.
    pub hit_blocks: u64,
    /// Blocks that reads did not find in it.
    pub missed_read_blocks: u64,
    /// Blocks that it wrote out.
    pub written_blocks: u64,
    /// The write requests in which it wrote those blocks.
    pub writes: u64,
}

impl BufferOutcome {
    pub(super) fn add(&mut self, stats: &VolumeStats) {
        self.touched_blocks += stats.read_blocks + stats.write_blocks;
        self.hit_blocks += stats.write_buffer_read_hit_blocks + stats.write_buffer_write_hit_blocks;
        self.missed_read_blocks += stats.read_blocks - stats.write_buffer_read_hit_blocks;
        self.written_blocks += stats.write_buffer_written_blocks;
        self.writes += stats.write_buffer_writes;
    }

    /// The share of touched blocks that hit; `None` without any.
    pub fn hit_ratio(&self) -> Option<f64> {
        (self.touched_blocks > 0).then(|| self.hit_blocks as f64 / self.touched_blocks as f64)
    }

    /// `None` without writes.
    pub fn mean_write_kib(&self) -> Option<f64> {
        let kib = self.written_blocks * (BLOCK_BYTES as u64 >> 10);
        (self.writes > 0).then(|| kib as f64 / self.writes as f64)
    }

    /// The time that a flash would take for the missed reads and the writes, one after another.
    pub fn io_time_ms(&self) -> f64 {
        let writing_us = self.writes * WRITE_US + self.written_blocks * WRITE_BLOCK_US;
        (self.missed_read_blocks * READ_BLOCK_US + writing_us) as f64 / 1000.0
    }
}

/// One buffer for all disks, which loads every page that is touched and frees one page at a time.
pub(super) struct BufferAlone {
    policy: Box<dyn BufferPolicy>,
    /// Whether each page is dirty, by its key.
    pages: HashMap<u64, bool>,
    capacity_blocks: usize,
    outcome: Outcome,
}

impl BufferAlone {
    pub fn new(options: &VolumeOptions) -> Self {
        let capacity_blocks = ((options.write_buffer_mib as usize) << 20) / BLOCK_BYTES;
        let policy = buffer_policy(options, capacity_blocks);
        Self { policy, pages: HashMap::default(), capacity_blocks, outcome: Outcome::default() }
    }

    fn touch(&mut self, page: u64, write: bool) {
        let hit = self.pages.get_mut(&page).map(|dirty| *dirty |= write).is_some();
        if hit {
            self.policy.hit(page, write);
        } else {
            if self.pages.len() >= self.capacity_blocks
                && let Some(run) = self.policy.victim()
            {
                self.write(run.clone());
                self.pages.remove(&run.start);
            }
            self.pages.insert(page, write);
            self.policy.insert(page, write);
        }
        self.outcome.buffer.touched_blocks += 1;
        self.outcome.buffer.hit_blocks += u64::from(hit);
        self.outcome.buffer.missed_read_blocks += u64::from(!write && !hit);
        self.outcome.read_blocks += u64::from(!write);
    }

    /// Makes one write of the dirty pages of `run`.
    fn write(&mut self, run: Range<u64>) {
        let was_dirty = |page: &u64| self.pages.get_mut(page).is_some_and(std::mem::take);
        let written = run.filter(was_dirty).inspect(|&page| self.policy.cleaned(page)).count() as u64;
        self.outcome.buffer.written_blocks += written;
        self.outcome.buffer.writes += u64::from(written > 0);
    }

    /// Writes out all dirty pages. As in the engine, adjacent pages are merged into one write.
    fn flush(&mut self) {
        let mut dirty: Vec<u64> =
            self.pages.iter().filter(|(_, dirty)| **dirty).map(|(page, _)| *page).collect();
        dirty.sort_unstable();
        for run in dirty.chunk_by(|a, b| a + 1 == *b) {
            self.write(run[0]..run[0] + run.len() as u64);
        }
    }
}

impl Model for BufferAlone {
    fn apply(&mut self, request: Request) -> Result<(), String> {
        if request.op == Op::Flush {
            self.flush();
        }
        for (key, access) in accesses(request) {
            if access != Access::Unmap {
                self.touch(key.bits(), access != Access::Read);
            } else if request.whole_blocks().contains(&key.block()) {
                self.pages.remove(&key.bits());
                self.policy.remove(key.bits());
            }
        }
        Ok(())
    }

    fn outcome(&self) -> Outcome {
        let BufferOutcome { missed_read_blocks, written_blocks, .. } = self.outcome.buffer;
        Outcome {
            read_hit_blocks: self.outcome.read_blocks - missed_read_blocks,
            backing_read_bytes: missed_read_blocks * BLOCK_BYTES as u64,
            backing_write_bytes: written_blocks * BLOCK_BYTES as u64,
            ..self.outcome
        }
    }

    fn finish(&mut self) -> Result<(), String> {
        self.flush();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use zcache_engine::{BufferPolicyKind, CacheOptions, Mode, VolumeId};

    use super::super::{Case, Flash, Subject, model};
    use super::*;

    /// Writes 4 MiB in order, then reads another block twice, through a buffer of 1 MiB.
    fn stream(policy: BufferPolicyKind, subject: fn(VolumeOptions) -> Subject) -> BufferOutcome {
        let options = VolumeOptions {
            mode: Mode::WriteBack,
            sequential_cutoff_kib: 0,
            write_buffer_mib: 1,
            write_buffer_policy: policy,
            ..Default::default()
        };
        let mut model = model(
            &Case { subject: subject(options), flash: Flash::split(64 << 20, 64) },
            &super::super::DiskCosts::default().into(),
            1 << 32,
        )
        .unwrap();
        for (op, block) in (0..1024).map(|block| (Op::Write, block)).chain([(Op::Read, 5000); 2]) {
            model.apply(Request { op, volume: VolumeId(0), offset: block * 4096, bytes: 4096 }).unwrap();
        }
        model.finish().unwrap();
        model.outcome().buffer
    }

    #[test]
    fn a_buffer_alone_loads_reads_and_bs_clock_writes_in_bulk() {
        // 769 pages are evicted, and the rest make one write at the end.
        let single = stream(BufferPolicyKind::SpatialClock, Subject::BufferAlone);
        let expected = BufferOutcome {
            touched_blocks: 1026,
            hit_blocks: 1,
            missed_read_blocks: 1,
            written_blocks: 1024,
            writes: 770,
        };
        assert_eq!(single, expected);
        assert_eq!(single.io_time_ms(), 206.495);
        assert_eq!(
            stream(BufferPolicyKind::BsClock, Subject::BufferAlone),
            BufferOutcome { writes: 50, ..expected }
        );
    }

    #[test]
    fn the_engines_buffer_loads_no_reads_and_writes_in_bulk_too() {
        let [single, bulk] = [BufferPolicyKind::SpatialClock, BufferPolicyKind::BsClock]
            .map(|policy| stream(policy, |volume| Subject::Zcache(CacheOptions::default(), volume)));
        for outcome in [single, bulk] {
            assert_eq!(
                (outcome.hit_blocks, outcome.missed_read_blocks, outcome.written_blocks),
                (0, 2, 1024)
            );
        }
        assert!(single.writes > 768 && bulk.writes < 64, "{single:?} {bulk:?}");
    }
}
