//! The flags of `zcache sim` about the disks' costs and about what is read on a guess.

use anyhow::{Result, bail};
use clap::value_parser;
use zcache_engine::{MissCost, PrefetchKind, ReadAround, VolumeOptions};
use zcache_sim::replay::{self, DiskCosts, Setup};
use zcache_sim::trace::Request;

use super::choice::one_of;

#[derive(clap::Args)]
#[group(conflicts_with_all = ["thesis", "export"])]
pub struct Disks {
    /// What a missed block costs on each disk, in the order in which the disks appear [default: 1]
    #[arg(long, value_name = "COSTS", value_delimiter = ',', value_parser = number)]
    disk_cost: Vec<f64>,
    /// Deal the requests to two disks by their address, with this share of the addresses on the first
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(..=100))]
    split: Option<u8>,
    /// The option of every volume: measured finds --disk-cost, and a number makes the disks equal
    #[arg(long, value_delimiter = ',', default_values_t = [MissCost::default()])]
    miss_cost: Vec<MissCost>,
    /// Whether a miss also reads the blocks around it; off stands for a disk that does not seek (no list)
    #[arg(long, value_parser = one_of::<ReadAround>(), ignore_case = true, default_value_t)]
    read_around: ReadAround,
    /// The memory for those blocks (no list) [default: a sixteenth of the cache, and at most 256]
    #[arg(long, value_parser = value_parser!(u32).range(..=4096))]
    read_buffer_mib: Option<u32>,
    /// What is read ahead
    #[arg(long, value_delimiter = ',', value_parser = one_of::<PrefetchKind>(), ignore_case = true)]
    #[arg(default_values_t = [PrefetchKind::default()])]
    prefetch: Vec<PrefetchKind>,
    /// Whether patterns follows only regions (1), or single reads too (2)
    #[arg(long, value_delimiter = ',', default_values_t = [VolumeOptions::default().prefetch_levels])]
    prefetch_levels: Vec<u8>,
    /// The least weight of an edge that patterns follows
    #[arg(long, default_value_t = VolumeOptions::default().prefetch_threshold)]
    prefetch_threshold: u32,
}

fn number(text: &str) -> Result<f64> {
    match text.parse() {
        Ok(MissCost::Set(cost)) => Ok(cost),
        _ => bail!("a disk's cost is a number from 0.000001 to 1000000"),
    }
}

impl Disks {
    pub fn setup(&self) -> Setup {
        let mut setup = Setup::from(DiskCosts(self.disk_cost.as_slice().into()));
        (setup.read_around, setup.read_buffer_mib) = (self.read_around, self.read_buffer_mib);
        setup
    }

    pub fn deal(&self, request: Request) -> Request {
        self.split.map_or(request, |percent| replay::deal(request, percent))
    }

    /// An upper bound on the factor by which these flags multiply the number of cases.
    pub fn count(&self) -> usize {
        let levels = |&kind| if kind == PrefetchKind::Patterns { self.prefetch_levels.len() } else { 1 };
        self.prefetch.iter().map(levels).fold(0, usize::saturating_add).saturating_mul(self.miss_cost.len())
    }

    /// `volume` with each combination. Levels that would have no effect make no case of their own.
    pub fn variants(&self, volume: &VolumeOptions) -> Result<Vec<VolumeOptions>> {
        let (mut variants, prefetch_threshold) = (Vec::new(), self.prefetch_threshold);
        for &prefetch_levels in &self.prefetch_levels {
            VolumeOptions { prefetch_levels, prefetch_threshold, ..Default::default() }.check()?;
        }
        for (&miss_cost, &prefetch) in itertools::iproduct!(&self.miss_cost, &self.prefetch) {
            let count = if prefetch == PrefetchKind::Patterns { usize::MAX } else { 1 };
            variants.extend(self.prefetch_levels.iter().take(count).map(|&prefetch_levels| VolumeOptions {
                miss_cost,
                prefetch,
                prefetch_levels,
                prefetch_threshold,
                ..volume.clone()
            }));
        }
        Ok(variants)
    }
}
