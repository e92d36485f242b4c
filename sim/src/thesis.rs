//! The experiments of J. Lee's thesis, *A Block-layer Flash Cache for ZNS SSDs* (2023), at its geometry.
//!
//! The thesis read a key-value store through YCSB. Here the reads are Zipf over blocks, run once with the
//! hot blocks together and once with them scattered, since the chunk samplers depend on which it is.

use zcache_engine::{CacheOptions, EvictionKind, PlacementKind, VolumeOptions};

use crate::plot::{self, PlotError, Series};
use crate::replay::{Baseline, Case, Flash, Measured, Subject};
use crate::workload::{Pattern, Workload};

const DATA_BYTES: u64 = 64 << 30;
const CACHE_BYTES: u64 = 8 << 30;
const ZONES: u64 = 64;
const REQUESTS: u64 = 32 << 20;
const CHUNKS_KIB: [u32; 2] = [2048, 16];
const SAMPLERS: [PlacementKind; 6] = {
    use PlacementKind::*;
    [Lru, Arc, Slru, Dam, Mbf, Autostream]
};
const EVICTIONS: [EvictionKind; 2] = [EvictionKind::Lru, EvictionKind::Lfu];
const EVICTED: [PlacementKind; 3] = [PlacementKind::None, PlacementKind::Lru, PlacementKind::Sketch];
const LAYOUTS: [(Pattern, &str); 2] = [(Pattern::Zipf, "together"), (Pattern::ZipfScattered, "scattered")];
const HIT_AXIS: &str = "hit ratio (%)";

fn zcache(placement: PlacementKind, chunk_kib: u32, eviction: EvictionKind) -> Subject {
    let cache = CacheOptions { placement, chunk_kib, eviction, ..CacheOptions::default() };
    Subject::Zcache(cache, VolumeOptions::default())
}

fn placed(placement: PlacementKind) -> Subject {
    zcache(placement, CHUNKS_KIB[0], EvictionKind::Lfu)
}

/// The workloads, with the data and the requests divided by `shrink`.
pub fn workloads(shrink: u64) -> [Workload; 2] {
    LAYOUTS.map(|(pattern, _)| Workload {
        requests: REQUESTS / shrink,
        ..Workload::new(pattern, DATA_BYTES / shrink)
    })
}

/// The caches that each workload runs on.
pub fn cases(shrink: u64) -> Vec<Case> {
    let baselines = [Baseline::Bcache, Baseline::Lru].map(Subject::Baseline);
    let sampled = SAMPLERS.map(|sampler| CHUNKS_KIB.map(|kib| zcache(sampler, kib, EvictionKind::Lfu)));
    let evicted =
        EVICTED.map(|placement| EVICTIONS.map(|eviction| zcache(placement, CHUNKS_KIB[0], eviction)));
    let mut cases = Vec::new();
    for subject in baselines.iter().chain(evicted.as_flattened()).chain(sampled.as_flattened()) {
        let case = Case { subject: subject.clone(), flash: Flash::split(CACHE_BYTES / shrink, ZONES) };
        if !cases.contains(&case) {
            cases.push(case);
        }
    }
    cases
}

fn hit_percent(results: &[Measured], subject: &Subject) -> f64 {
    let found = results.iter().find(|measured| measured.case.subject == *subject);
    100.0 * found.and_then(|measured| measured.outcome.hit_ratio()).unwrap_or(0.0)
}

/// The file name and the SVG of each plot, from the results of each of [`workloads`].
pub fn plots(results: &[Vec<Measured>]) -> Result<[(&'static str, String); 4], PlotError> {
    // A series for each layout and each variant, which has a subject for each group of bars.
    let compare = |title: &str, groups: Vec<String>, variants: &[(String, Vec<Subject>)]| {
        let series = LAYOUTS.iter().zip(results).flat_map(|((_, layout), results)| {
            variants.iter().map(move |(variant, subjects)| Series {
                name: format!("hot blocks {layout}{variant}"),
                data: subjects.iter().map(|subject| hit_percent(results, subject)).collect(),
            })
        });
        plot::bars(title, HIT_AXIS, &groups, &series.collect::<Vec<_>>())
    };
    let names = |placements: &[PlacementKind]| placements.iter().map(ToString::to_string).collect::<Vec<_>>();

    let placements = [&[PlacementKind::None][..], &SAMPLERS, &[PlacementKind::Sketch]].concat();
    let baselines = [Baseline::Bcache, Baseline::Lru].map(Subject::Baseline);
    let subjects = baselines.into_iter().chain(placements.iter().copied().map(placed)).collect();
    let groups = [vec!["bcache".into(), "per-block LRU".into()], names(&placements)].concat();
    let chunks = CHUNKS_KIB.map(|kib| {
        let subjects = SAMPLERS.map(|sampler| zcache(sampler, kib, EvictionKind::Lfu));
        (format!(", chunks of {}", crate::size::format(u64::from(kib) << 10)), subjects.into())
    });
    let evictions = EVICTIONS.map(|eviction| {
        (
            format!(", eviction {eviction}"),
            EVICTED.map(|placement| zcache(placement, CHUNKS_KIB[0], eviction)).into(),
        )
    });
    Ok([
        ("amplification.svg", amplification(results)?),
        ("placement.svg", compare("Placements and baselines", groups, &[(String::new(), subjects)])?),
        ("chunks.svg", compare("Chunk size, by placement", names(&SAMPLERS), &chunks)?),
        ("eviction.svg", compare("Eviction, by placement", names(&EVICTED), &evictions)?),
    ])
}

fn amplification(results: &[Vec<Measured>]) -> Result<String, PlotError> {
    let subjects = [
        ("bcache on a conventional SSD", Subject::Baseline(Baseline::Bcache)),
        ("zcache on ZNS", placed(PlacementKind::Sketch)),
    ];
    let series = subjects.map(|(name, subject)| {
        let found = results.iter().flatten().find(|measured| measured.case.subject == subject);
        let history = found.map_or(&[][..], |measured| &measured.history);
        let steps = history.iter().zip(history.iter().skip(1)).filter_map(|(before, after)| {
            let cached_bytes = after.flash_payload_bytes - before.flash_payload_bytes;
            let written_bytes = after.flash_write_bytes - before.flash_write_bytes;
            let cached_gib = after.flash_payload_bytes as f64 / f64::from(1 << 30);
            (after.read_blocks > before.read_blocks && cached_bytes > 0)
                .then(|| (cached_gib, written_bytes as f64 / cached_bytes as f64))
        });
        Series { name: name.into(), data: steps.collect() }
    });
    plot::lines(
        "Write amplification",
        ["data cached so far (GiB)", "flash bytes for each byte cached"],
        &series,
    )
}
