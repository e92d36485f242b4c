//! The simulator's results as a table, JSON, CSV or a plot.

use std::io::{self, Write};

use anyhow::Result;
use itertools::Itertools;
use serde::Serialize;
use zcache_engine::{
    AdmissionKind, BufferPolicyKind, EvictionKind, MissCost, Mode, PlacementKind, PrefetchKind,
};
use zcache_sim::plot::{self, Series};
use zcache_sim::replay::{Measured, Outcome, Subject};
use zcache_text::size;

use super::args::Output;
use crate::table;

/// One case. The names are those of the config file and of the statistics.
#[derive(Serialize)]
pub struct Row {
    input: String,
    cache: String,
    cache_bytes: u64,
    zones: u64,
    placement: Option<PlacementKind>,
    chunk_kib: Option<u32>,
    eviction: Option<EvictionKind>,
    admission: Option<AdmissionKind>,
    mode: Mode,
    hit_ratio: Option<f64>,
    write_amplification: Option<f64>,
    read_blocks: u64,
    read_hit_blocks: u64,
    flash_write_bytes: u64,
    flash_payload_bytes: u64,
    backing_read_bytes: u64,
    backing_write_bytes: u64,
    miss_cost: Option<MissCost>,
    missed_cost: f64,
    prefetch: Option<PrefetchKind>,
    prefetch_levels: Option<u8>,
    prefetched_blocks: u64,
    prefetch_used_blocks: u64,
    disk_demand_s: Option<f64>,
    disk_busy_s: Option<f64>,
    write_buffer_mib: Option<u32>,
    write_buffer_policy: Option<BufferPolicyKind>,
    write_buffer_equation: Option<u8>,
    write_buffer_hit_ratio: Option<f64>,
    write_buffer_written_blocks: Option<u64>,
    write_buffer_writes: Option<u64>,
    write_buffer_mean_write_kib: Option<f64>,
    write_buffer_io_time_ms: Option<f64>,
}

impl Row {
    pub fn new(input: &str, measured: &Measured) -> Self {
        let (name, cache, mode) = match &measured.case.subject {
            Subject::Zcache(cache, volume) => ("zcache".to_owned(), Some(cache), volume.mode),
            Subject::Baseline(baseline) => (baseline.to_string(), None, Mode::WriteThrough),
            Subject::BufferAlone(_) => ("buffer-alone".to_owned(), None, Mode::WriteBack),
        };
        let buffered = match &measured.case.subject {
            Subject::Zcache(_, volume) | Subject::BufferAlone(volume) if volume.write_buffer_mib > 0 => {
                Some(volume)
            }
            _ => None,
        };
        let buffer = buffered.map(|_| measured.outcome.buffer);
        let sampler =
            cache.filter(|cache| !matches!(cache.placement, PlacementKind::Sketch | PlacementKind::None));
        let volume =
            if let Subject::Zcache(_, volume) = &measured.case.subject { Some(volume) } else { None };
        let outcome: &Outcome = &measured.outcome;
        let has_disk = !matches!(measured.case.subject, Subject::BufferAlone(_));
        let seconds = |time_ns: u64| has_disk.then_some(time_ns as f64 / 1e9);
        Self {
            input: input.to_owned(),
            cache: name,
            cache_bytes: measured.case.flash.bytes(),
            zones: measured.case.flash.zones,
            placement: cache.map(|cache| cache.placement),
            chunk_kib: sampler.map(|cache| cache.chunk_kib),
            eviction: cache.map(|cache| cache.eviction),
            admission: cache.map(|cache| cache.admission),
            mode,
            hit_ratio: outcome.hit_ratio(),
            write_amplification: outcome.write_amplification(),
            read_blocks: outcome.read_blocks,
            read_hit_blocks: outcome.read_hit_blocks,
            flash_write_bytes: outcome.flash_write_bytes,
            flash_payload_bytes: outcome.flash_payload_bytes,
            backing_read_bytes: outcome.backing_read_bytes,
            backing_write_bytes: outcome.backing_write_bytes,
            miss_cost: volume.map(|volume| volume.miss_cost),
            missed_cost: outcome.missed_cost,
            prefetch: volume.map(|volume| volume.prefetch),
            prefetch_levels: volume
                .filter(|volume| volume.prefetch == PrefetchKind::Patterns)
                .map(|volume| volume.prefetch_levels),
            prefetched_blocks: outcome.prefetched_blocks,
            prefetch_used_blocks: outcome.prefetch_used_blocks,
            disk_demand_s: seconds(outcome.disk_demand_ns),
            disk_busy_s: seconds(outcome.disk_busy_ns),
            write_buffer_mib: buffered.map(|volume| volume.write_buffer_mib),
            write_buffer_policy: buffered.map(|volume| volume.write_buffer_policy),
            write_buffer_equation: buffered
                .filter(|volume| volume.write_buffer_policy == BufferPolicyKind::TwoWpr)
                .map(|volume| volume.write_buffer_equation),
            write_buffer_hit_ratio: buffer.and_then(|buffer| buffer.hit_ratio()),
            write_buffer_written_blocks: buffer.map(|buffer| buffer.written_blocks),
            write_buffer_writes: buffer.map(|buffer| buffer.writes),
            write_buffer_mean_write_kib: buffer.and_then(|buffer| buffer.mean_write_kib()),
            write_buffer_io_time_ms: buffer.map(|buffer| buffer.io_time_ms()),
        }
    }

    /// The cache, with those of its settings that are not the default.
    fn label(&self) -> String {
        fn changed<T: Default + PartialEq + std::fmt::Display>(
            key: &str,
            value: Option<T>,
        ) -> Option<String> {
            value.filter(|value| *value != T::default()).map(|value| format!("{key}={value}"))
        }
        let settings = [
            changed("placement", self.placement),
            changed("chunk_kib", self.chunk_kib),
            changed("eviction", self.eviction),
            changed("admission", self.admission),
            changed("mode", Some(self.mode)),
            changed("miss_cost", self.miss_cost),
            changed("prefetch", self.prefetch),
            changed("prefetch_levels", self.prefetch_levels),
            changed("write_buffer_mib", self.write_buffer_mib),
            changed("write_buffer_policy", self.write_buffer_policy),
            changed("write_buffer_equation", self.write_buffer_equation),
        ];
        std::iter::once(self.cache.clone()).chain(settings.into_iter().flatten()).join(" ")
    }

    fn disk_cells(&self) -> [String; 7] {
        [
            size::format(self.cache_bytes),
            self.label(),
            format!("{:.0}", self.missed_cost),
            self.prefetched_blocks.to_string(),
            self.prefetch_used_blocks.to_string(),
            seconds(self.disk_demand_s),
            seconds(self.disk_busy_s),
        ]
    }

    fn buffer_cells(&self) -> Option<[String; 7]> {
        Some([
            size::format(self.cache_bytes),
            self.label(),
            self.write_buffer_hit_ratio.map_or("-".into(), |ratio| format!("{:.2}%", 100.0 * ratio)),
            self.write_buffer_written_blocks?.to_string(),
            self.write_buffer_writes?.to_string(),
            self.write_buffer_mean_write_kib.map_or("-".into(), |kib| format!("{kib:.1} KiB")),
            format!("{:.0} ms", self.write_buffer_io_time_ms?),
        ])
    }

    fn cells(&self) -> [String; 8] {
        [
            size::format(self.cache_bytes),
            self.label(),
            self.hit_ratio.map_or("-".into(), |ratio| format!("{:.2}%", 100.0 * ratio)),
            size::format(self.flash_write_bytes),
            self.write_amplification.map_or("-".into(), |ratio| format!("{ratio:.2}")),
            size::format(self.backing_read_bytes),
            size::format(self.backing_write_bytes),
            seconds(self.disk_busy_s),
        ]
    }
}

fn seconds(time_s: Option<f64>) -> String {
    time_s.map_or("-".into(), |time_s| format!("{time_s:.1} s"))
}

/// Empty unless a case prefetches, or the disks have costs.
fn disk_table(rows: &[Row]) -> String {
    let header =
        ["SIZE", "CACHE", "COST OF MISSES", "PREFETCHED", "USED", "HOST'S DISK TIME", "ALL DISK TIME"];
    let has_news = |row: &Row| {
        row.prefetch.unwrap_or_default() != PrefetchKind::Off
            || row.missed_cost > 0.0 && row.missed_cost != (row.read_blocks - row.read_hit_blocks) as f64
    };
    let table = || format!("\n{}\n", table::render(header, rows.iter().map(Row::disk_cells)));
    if rows.iter().any(has_news) { table() } else { String::new() }
}

/// Empty unless a case has a write buffer.
fn buffer_table(rows: &[Row]) -> String {
    let header = ["SIZE", "CACHE", "BUFFER HITS", "PAGES WRITTEN", "WRITES", "MEAN WRITE", "I/O TIME"];
    let cells: Vec<_> = rows.iter().filter_map(Row::buffer_cells).collect();
    if cells.is_empty() { String::new() } else { format!("\n{}\n", table::render(header, cells)) }
}

pub fn print(mut rows: Vec<Row>, output: &Output) -> Result<()> {
    let mut text = Vec::new();
    if output.json {
        serde_json::to_writer_pretty(&mut text, &rows)?;
        writeln!(text)?;
    } else if output.csv {
        let mut writer = csv::Writer::from_writer(&mut text);
        for row in &mut rows {
            // A spreadsheet would run a cell that starts like this as a formula. Only the input's file name
            // can, and a leading `./` prevents it while naming the same file.
            if row.input.starts_with(['=', '+', '-', '@', '\t', '\r']) && row.input != "-" {
                row.input.insert_str(0, "./");
            }
            writer.serialize(row)?;
        }
        writer.flush()?;
    } else {
        let header = [
            "SIZE",
            "CACHE",
            "HIT RATIO",
            "FLASH WRITES",
            "AMPLIFICATION",
            "DISK READS",
            "DISK WRITES",
            "DISK TIME",
        ];
        let tables = rows.chunk_by(|a, b| a.input == b.input).map(|rows| {
            let (input, table) =
                (table::printable(&rows[0].input), table::render(header, rows.iter().map(Row::cells)));
            format!(
                "{input}: {} blocks read\n{table}\n{}",
                rows[0].read_blocks,
                disk_table(rows) + &buffer_table(rows)
            )
        });
        text = tables.collect::<Vec<_>>().join("\n").into();
    }
    Ok(io::stdout().write_all(&text)?)
}

/// Hit ratio against size, or bars if there is one size.
pub fn plot(input: &str, rows: &[Row]) -> Result<String> {
    const AXIS: &str = "hit ratio (%)";
    let percent = |row: &Row| 100.0 * row.hit_ratio.unwrap_or(0.0);
    let labels: Vec<String> = rows.iter().map(Row::label).unique().collect();
    if let Ok(bytes) = rows.iter().map(|row| row.cache_bytes).all_equal_value() {
        let data = rows.iter().unique_by(|row| row.label()).map(percent).collect();
        let title = format!("{input}, on {}", size::format(bytes));
        return Ok(plot::bars(&title, AXIS, &labels, &[Series { name: AXIS.into(), data }])?);
    }
    let large = rows.iter().any(|row| row.cache_bytes >= 2 << 30);
    let (unit, unit_bytes) = if large { ("GiB", 1 << 30) } else { ("MiB", 1 << 20) };
    let series = labels.into_iter().map(|name| {
        let rows = rows.iter().filter(|row| row.label() == name).sorted_by_key(|row| row.cache_bytes);
        let data = rows.map(|row| (row.cache_bytes as f64 / f64::from(unit_bytes), percent(row))).collect();
        Series { name, data }
    });
    Ok(plot::lines(input, [&format!("cache size ({unit})"), AXIS], &series.collect::<Vec<_>>())?)
}
