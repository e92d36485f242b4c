//! The flags of `zcache sim`, and the cases that they ask for.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, ensure};
use clap::{ArgGroup, value_parser};
use zcache_engine::{
    AdmissionKind, BLOCK_BYTES, CacheOptions, EvictionKind, Mode, PlacementKind, VolumeOptions,
};
use zcache_sim::replay::{Baseline, Case, Flash, Subject};
use zcache_sim::trace::AnyFormat;
use zcache_sim::workload::Pattern;
use zcache_text::size;

use super::buffers::Buffers;
use super::choice::one_of;
use super::disks::Disks;

const MOST_CASES: usize = 1024;
const USUAL_ZONES: u64 = 64;
/// A cache too large for the usual number of zones gets zones of about this size, as large drives have.
const LARGE_ZONE_BYTES: u64 = 1 << 30;

const EXAMPLES: &str = "Examples:
  zcache sim trace.csv.gz --cache-size 8G,16G,32G --plot sizes.svg
  zcache sim trace.csv.gz --placement sketch,none --admission all,frequent --baseline lru,belady
  zcache sim --generate zipf-scattered --data-size 8G --cache-size 1/8,1/3 --json";

/// The flags of `zcache sim`. Each list is separated by commas, and every combination is simulated.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group(ArgGroup::new("input").required(true)))]
pub struct Args {
    /// A block trace: plain, gzip, xz or zstd; - reads standard input. Only blktrace can be several files
    #[arg(group = "input")]
    pub trace: Vec<PathBuf>,
    /// Generate the requests instead
    #[arg(long, group = "input", value_name = "PATTERN", value_parser = one_of::<Pattern>(), ignore_case = true)]
    pub generate: Option<Pattern>,
    /// Repeat the experiments of the thesis behind zcache, and write their plots into this folder
    #[arg(long, group = "input", value_name = "FOLDER", conflicts_with_all = ["Caches", "plot", "export"])]
    pub thesis: Option<PathBuf>,
    /// Divide the thesis's sizes by this, for a quick look
    #[arg(long, default_value_t = 1, conflicts_with_all = ["trace", "generate"], value_parser = value_parser!(u64).range(1..=1024))]
    pub shrink: u64,
    /// Threads to simulate on [default: one for each core]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub threads: Option<u16>,
    #[command(flatten, next_help_heading = "Caches (lists take commas; every combination is simulated)")]
    pub caches: Caches,
    #[command(flatten, next_help_heading = "Write buffers (lists too)")]
    pub buffers: Buffers,
    #[command(flatten, next_help_heading = "Costs and guesses (lists too)")]
    pub disks: Disks,
    #[command(flatten, next_help_heading = "Reading a trace")]
    pub reading: Reading,
    #[command(flatten, next_help_heading = "Generating requests")]
    pub generating: Generating,
    #[command(flatten, next_help_heading = "Output")]
    pub output: Output,
}

#[derive(clap::Args)]
pub struct Caches {
    /// Raw sizes: 8GiB, or a share of the footprint such as 1/8 or 20%
    #[arg(long, value_name = "SIZES", value_delimiter = ',', default_value = "1/8")]
    cache_size: Vec<CacheSize>,
    /// Zones of each cache [default: 64, or one for each GiB if that is more]
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    zones: Option<u64>,
    /// The capacity of a zone, instead of their number
    #[arg(long, value_name = "SIZE", value_parser = size::parse, conflicts_with = "zones")]
    zone_size: Option<u64>,
    /// How blocks are sorted into zones
    #[arg(long, value_delimiter = ',', value_parser = one_of::<PlacementKind>(), ignore_case = true)]
    #[arg(default_values_t = [PlacementKind::default()])]
    placement: Vec<PlacementKind>,
    /// How the zone to evict is picked
    #[arg(long, value_delimiter = ',', value_parser = one_of::<EvictionKind>(), ignore_case = true)]
    #[arg(default_values_t = [EvictionKind::default()])]
    eviction: Vec<EvictionKind>,
    /// Which misses are cached
    #[arg(long, value_delimiter = ',', value_parser = one_of::<AdmissionKind>(), ignore_case = true)]
    #[arg(default_values_t = [AdmissionKind::default()])]
    admission: Vec<AdmissionKind>,
    /// How reads and writes use the cache
    #[arg(long, value_delimiter = ',', value_parser = one_of::<Mode>(), ignore_case = true)]
    #[arg(default_values_t = [Mode::default()])]
    mode: Vec<Mode>,
    /// The piece of a disk that the chunk samplers track as one
    #[arg(long, default_value_t = CacheOptions::default().chunk_kib)]
    chunk_kib: u32,
    /// The size of a chunk sampler
    #[arg(long, default_value_t = CacheOptions::default().sampler_kib)]
    sampler_kib: u32,
    /// A sequential stream bypasses the cache once it is this long; 0 caches every stream
    #[arg(long, default_value_t = VolumeOptions::default().sequential_cutoff_kib)]
    sequential_cutoff_kib: u32,
    /// Caches to compare with; belady keeps the whole trace in memory
    #[arg(long, value_delimiter = ',', value_parser = one_of::<Baseline>(), ignore_case = true)]
    #[arg(default_values_t = [Baseline::Lru])]
    baseline: Vec<Baseline>,
    /// Compare with nothing
    #[arg(long, conflicts_with = "baseline")]
    no_baseline: bool,
}

#[derive(clap::Args)]
#[group(conflicts_with_all = ["generate", "thesis"])]
pub struct Reading {
    /// The trace's format [default: detected]
    #[arg(long, value_parser = one_of::<AnyFormat>(), ignore_case = true)]
    pub format: Option<AnyFormat>,
    /// The unit of a trace that counts sectors or pages [default: 512], or of oraclegeneral's ids if they
    /// are addresses
    #[arg(long, value_name = "SIZE", value_parser = sector_bytes)]
    pub sector_size: Option<u64>,
    /// Replay only this disk of the trace [default: all, as volumes of one cache]
    #[arg(long, value_name = "NAME")]
    pub disk: Option<String>,
}

#[derive(clap::Args)]
#[group(conflicts_with_all = ["trace", "thesis"])]
pub struct Generating {
    /// The size of the data, which counts as the footprint
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = size::parse)]
    pub data_size: u64,
    /// The length of a request
    #[arg(long, value_name = "SIZE", default_value = "4KiB", value_parser = size::parse)]
    pub request_size: u64,
    /// How many requests [default: enough to read the data eight times]
    #[arg(long)]
    pub requests: Option<u64>,
    /// Zipf's exponent
    #[arg(long, default_value_t = 0.99)]
    pub skew: f64,
    /// The share of writes
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u8).range(..=100))]
    pub write_percent: u8,
    /// Seeds the generator
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

#[derive(clap::Args)]
pub struct Output {
    /// Print JSON instead of a table
    #[arg(long, conflicts_with = "csv")]
    pub json: bool,
    /// Print CSV instead of a table
    #[arg(long)]
    pub csv: bool,
    /// Also plot the hit ratios into this SVG file
    #[arg(long, value_name = "FILE")]
    pub plot: Option<PathBuf>,
    /// Simulate nothing, and print the requests as a fio iolog
    #[arg(long, conflicts_with_all = ["Caches", "json", "csv", "plot"])]
    pub export: bool,
}

fn sector_bytes(text: &str) -> Result<u64> {
    let bytes = size::parse(text)?;
    ensure!(bytes > 0, "a sector has at least one byte");
    Ok(bytes)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum CacheSize {
    Bytes(u64),
    ShareOfFootprint(f64),
}

impl FromStr for CacheSize {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let percent = text.trim().strip_suffix('%').map(|percent| (percent, "100"));
        let Some((part, whole)) = percent.or(text.split_once('/')) else {
            return Ok(Self::Bytes(size::parse(text)?));
        };
        let number = |text: &str| text.trim().parse().unwrap_or(f64::NAN);
        let share = number(part) / number(whole);
        ensure!(share > 0.0 && share.is_finite(), "write a share of the footprint like 1/8 or 12.5%");
        Ok(Self::ShareOfFootprint(share))
    }
}

impl Caches {
    pub fn need_footprint(&self) -> bool {
        self.cache_size.iter().any(|size| matches!(size, CacheSize::ShareOfFootprint(_)))
    }

    /// Every policy to simulate, and then the baselines.
    pub fn subjects(&self, buffers: &Buffers, disks: &Disks) -> Result<Vec<Subject>> {
        let lists = [self.placement.len(), self.eviction.len(), self.admission.len(), self.mode.len()];
        let policies =
            lists.into_iter().fold(buffers.count().saturating_mul(disks.count()), usize::saturating_mul);
        let cases = policies.saturating_add(self.baseline.len()).saturating_mul(self.cache_size.len());
        ensure!(
            cases <= MOST_CASES,
            "these lists make {cases} cases, but one run takes at most {MOST_CASES}"
        );
        let Self { chunk_kib, sampler_kib, sequential_cutoff_kib, .. } = *self;
        let mut subjects = Vec::new();
        for (&placement, &eviction, &admission, &mode) in
            itertools::iproduct!(&self.placement, &self.eviction, &self.admission, &self.mode)
        {
            let cache =
                CacheOptions { placement, eviction, admission, chunk_kib, sampler_kib, ..Default::default() };
            cache.check()?;
            let volumes =
                disks.variants(&VolumeOptions { mode, sequential_cutoff_kib, ..Default::default() })?;
            subjects.extend(volumes.into_iter().map(|volume| Subject::Zcache(cache.clone(), volume)));
        }
        subjects = buffers.apply(subjects)?;
        subjects.extend(self.baseline.iter().filter(|_| !self.no_baseline).copied().map(Subject::Baseline));
        Ok(subjects)
    }

    /// Each of `subjects` at each size.
    pub fn cases(&self, subjects: &[Subject], footprint_bytes: u64) -> Result<Vec<Case>> {
        let mut cases = Vec::new();
        for &size in &self.cache_size {
            let flash = self.flash(match size {
                CacheSize::Bytes(bytes) => bytes,
                CacheSize::ShareOfFootprint(share) => (footprint_bytes as f64 * share) as u64,
            })?;
            cases.extend(subjects.iter().map(|subject| Case { subject: subject.clone(), flash }));
        }
        Ok(cases)
    }

    fn flash(&self, bytes: u64) -> Result<Flash> {
        let flash = match self.zone_size {
            Some(zone_bytes) => {
                let zone_blocks = zone_bytes / BLOCK_BYTES as u64;
                Flash { zones: bytes.checked_div(zone_blocks * BLOCK_BYTES as u64).unwrap_or(0), zone_blocks }
            }
            None => Flash::split(bytes, self.zones.unwrap_or(USUAL_ZONES.max(bytes / LARGE_ZONE_BYTES))),
        };
        ensure!(
            flash.zones >= 16 && flash.zone_blocks >= 16,
            "a cache of {} would have {} zones of {}, but needs at least 16 zones of 64 KiB; \
             raise --cache-size, or change --zones",
            size::format(bytes),
            flash.zones,
            size::format(flash.zone_blocks * BLOCK_BYTES as u64),
        );
        Ok(flash)
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }

    fn cases(flags: &str) -> Result<Vec<Case>> {
        let Args { caches, buffers, disks, .. } =
            Line::try_parse_from(format!("sim {flags}").split(' '))?.args;
        caches.cases(&caches.subjects(&buffers, &disks)?, 8 << 30)
    }

    #[test]
    fn lists_multiply_and_shares_follow_the_footprint() {
        let cases = cases("t --cache-size 1/8,25%,1T --placement ARC,none --eviction lfu,fifo").unwrap();
        assert_eq!(cases.len(), 3 * (4 + 1));
        let flashes: Vec<_> =
            cases.iter().step_by(5).map(|case| (case.flash.bytes(), case.flash.zones)).collect();
        assert_eq!(flashes, [(1 << 30, 64), (2 << 30, 64), (1 << 40, 1024)]);
    }

    #[test]
    fn a_refusal_names_the_flag_or_the_way_out() {
        let refusals = [
            ("t --cache-size 1M", "64 zones of 16 KiB"),
            ("t --cache-size 1/0", "like 1/8"),
            ("t --zone-size 1", "at least 16 zones"),
            ("t --chunk-kib 3", "chunk_kib is 3"),
            ("t --placement skech", "sketch"),
            ("t --write-buffer-mib 8", "--mode write-back"),
            ("t --write-buffer-policy lru", "--write-buffer-mib"),
            ("t --mode write-back --write-buffer-mib 8 --write-buffer-equation 9", "8, 11 or 12"),
            ("t --write-buffer-mib 0 --write-buffer-alone", "at least 1"),
            ("t --disk-cost 1,0", "a number from"),
            ("t --miss-cost slow", "`measured`"),
            ("t --prefetch-levels 3", "from 1 to 2"),
            ("--thesis out --prefetch patterns", "cannot be used with"),
            ("t --skew 1", "cannot be used with"),
            ("--thesis out --zones 32", "cannot be used with"),
        ];
        for (flags, cause) in refusals {
            let message = cases(flags).unwrap_err().to_string();
            assert!(message.contains(cause), "{flags}: {message}");
        }
    }
}
