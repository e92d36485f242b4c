//! Generated requests. The same settings give the same requests, in constant memory.

use rand_distr::{Distribution, Zipf};
use rand_pcg::Pcg64Mcg;
use rand_pcg::rand_core::SeedableRng;
use strum::{Display, EnumString, VariantNames};
use zcache_engine::{MAX_DISK_BYTES, VolumeId};

use crate::trace::{MAX_REQUEST_BYTES, Op, Request, SECTOR_BYTES};

/// The number of different hot sets in a run of [`Pattern::ZipfShifting`].
const PHASES: u64 = 4;
/// One scan of [`Pattern::Scan`] reads the data's size divided by this. Twice as many Zipf requests come
/// before each scan.
const SCANS_PER_DATA: u64 = 4;

/// Where requests go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantNames)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum Pattern {
    /// Zipf, with the hot blocks together at the start.
    Zipf,
    /// Zipf, with the hot blocks all over the disk.
    ZipfScattered,
    /// Scattered Zipf, with another hot set in each quarter of the run.
    ZipfShifting,
    /// All the data in order, again and again.
    Loop,
    /// Scattered Zipf, with a third of the requests replaced by scans of blocks that are never read again.
    Scan,
}

/// The settings of a generator.
#[derive(Clone, Debug)]
pub struct Workload {
    /// Where requests go.
    pub pattern: Pattern,
    /// The size of the data.
    pub data_bytes: u64,
    /// The length of each request.
    pub request_bytes: u64,
    /// How many there are.
    pub requests: u64,
    /// Zipf's exponent; 0 is uniform.
    pub skew: f64,
    /// The share of writes.
    pub write_percent: u8,
    /// Seeds every random choice.
    pub seed: u64,
}

/// A setting that no requests can be made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct WorkloadError(&'static str);

impl Workload {
    /// Reads of 4 KiB with a skew of 0.99, eight for each block of the data.
    pub fn new(pattern: Pattern, data_bytes: u64) -> Self {
        let request_bytes = zcache_engine::BLOCK_BYTES as u64;
        let requests = data_bytes / request_bytes * 8;
        Self { pattern, data_bytes, request_bytes, requests, skew: 0.99, write_percent: 0, seed: 1 }
    }

    /// The requests.
    pub fn generate(&self) -> Result<impl Iterator<Item = Request> + use<>, WorkloadError> {
        let Self { pattern, data_bytes, request_bytes, requests, skew, write_percent, seed } = *self;
        let require = |holds: bool, rule| if holds { Ok(()) } else { Err(WorkloadError(rule)) };
        let sized =
            (1..=MAX_REQUEST_BYTES).contains(&request_bytes) && request_bytes.is_multiple_of(SECTOR_BYTES);
        require(sized, "the request size must be a multiple of 512 bytes, up to 4 GiB")?;
        require(
            (request_bytes..=MAX_DISK_BYTES / 2).contains(&data_bytes),
            "the data size must be from one request to 128 TiB",
        )?;
        require(requests > 0, "there must be at least one request")?;
        let items = data_bytes / request_bytes;
        let zipf = Zipf::new(items as f64, skew).ok().filter(|_| skew <= 10.0);
        let zipf = zipf.ok_or(WorkloadError("the skew must be from 0 to 10"))?;

        let (mut ranks, mut ops) = (Pcg64Mcg::seed_from_u64(seed), fastrand::Rng::with_seed(seed));
        let mut rank = move || (zipf.sample(&mut ranks) as u64).clamp(1, items) - 1;
        let scan_items = items.div_ceil(SCANS_PER_DATA);
        let spare_items = MAX_DISK_BYTES / request_bytes - items;
        Ok((0..requests).map(move |step| {
            let item = match pattern {
                Pattern::Zipf => rank(),
                Pattern::Loop => step % items,
                Pattern::Scan if step / scan_items % 3 == 2 => items + step % spare_items,
                Pattern::ZipfScattered | Pattern::Scan => shuffle(rank(), items, 0),
                Pattern::ZipfShifting => shuffle(rank(), items, step / requests.div_ceil(PHASES)),
            };
            let op = if ops.u8(..100) < write_percent { Op::Write } else { Op::Read };
            Request { op, volume: VolumeId(0), offset: item * request_bytes, bytes: request_bytes }
        }))
    }
}

/// The place of `item` in shuffle number `round` of `0..items`.
fn shuffle(mut item: u64, items: u64, round: u64) -> u64 {
    let bits = items.next_power_of_two().ilog2();
    // Cycle walking: each pass permutes the numbers of `bits` bits, so repeating it must reach a number below
    // `items` again.
    loop {
        for odd in [0x9e37_79b9_7f4a_7c15, 0xbf58_476d_1ce4_e5b9, 0x94d0_49bb_1331_11eb_u64] {
            item = (item + round + 1).wrapping_mul(odd) & ((1 << bits) - 1);
            item ^= item >> (bits / 2 + 1);
        }
        if item < items {
            return item;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn blocks(pattern: Pattern) -> Vec<u64> {
        let workload = Workload { requests: 40_000, ..Workload::new(pattern, 1000 * 4096) };
        workload.generate().unwrap().map(|request| request.offset / 4096).collect()
    }

    fn count(blocks: &[u64], block: u64) -> usize {
        blocks.iter().filter(|&&other| other == block).count()
    }

    #[test]
    fn zipf_follows_its_law() {
        let total: f64 = (1..=1000).map(|rank| f64::from(rank).powf(-0.99)).sum();
        let blocks = blocks(Pattern::Zipf);
        for rank in [1, 2, 10] {
            let expected = 40_000.0 * (rank as f64).powf(-0.99) / total;
            assert!((count(&blocks, rank - 1) as f64 / expected - 1.0).abs() < 0.1, "rank {rank}");
        }
    }

    #[test]
    fn a_shuffle_is_a_permutation() {
        for items in [1, 2, 3, 1000, 1024] {
            assert!(
                (0..items)
                    .map(|item| shuffle(item, items, 5))
                    .collect::<BTreeSet<_>>()
                    .into_iter()
                    .eq(0..items)
            );
        }
    }

    #[test]
    fn the_hottest_block_moves_with_each_phase() {
        let hottest = |phase: &[u64]| (0..1000).max_by_key(|&block| count(phase, block));
        let distinct = |pattern| blocks(pattern).chunks(10_000).map(hottest).collect::<BTreeSet<_>>().len();
        assert_eq!((distinct(Pattern::ZipfScattered), distinct(Pattern::ZipfShifting)), (1, 4));
    }

    #[test]
    fn loops_repeat_and_scans_do_not() {
        assert_eq!(blocks(Pattern::Loop)[998..1002], [998, 999, 0, 1]);
        let scanned: Vec<u64> = blocks(Pattern::Scan).into_iter().filter(|&block| block >= 1000).collect();
        assert_eq!(scanned.len(), 53 * 250);
        assert!(scanned.is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn impossible_settings_are_refused() {
        let good = Workload::new(Pattern::Zipf, 1 << 20);
        let message = |workload: Workload| workload.generate().err().unwrap().to_string();
        assert!(message(Workload { skew: f64::NAN, ..good.clone() }).contains("skew"));
        assert!(message(Workload { request_bytes: 0, ..good.clone() }).contains("request size"));
        assert!(message(Workload { data_bytes: 512, ..good }).contains("data size"));
    }
}
