//! Statistics in Prometheus's text format. Each number of the engine's statistics becomes a metric.

use std::collections::{BTreeMap, BTreeSet};

use bdev_zcache::Histogram;
use bdev_zcache::fault::Fault;
use serde::Deserialize;
use serde_json::Value;
use zcache_engine::{BackgroundStats, CacheStats, DiskStats, VolumeStats, WearStats};

use crate::config::options::{Options, defaults};
use crate::stats;

/// The suffixes of the integer statistics that can decrease, and so are gauges. Flags are gauges too, and
/// every other integer is a counter.
const GAUGES: [&str; 8] = [
    "warm_left_blocks",
    "last_day_write_bytes",
    "cached_blocks",
    "dirty_blocks",
    "clean_failed_blocks",
    "capacity_blocks",
    "retired_zones",
    "metadata_memory_bytes",
];

/// Renders the answers of `bdev_zcache_get_stats` and `bdev_zcache_get_faults`.
pub fn render(volumes: &[Options], faults: &[Fault]) -> String {
    let of_volume = |stats: &Options| labels(stats, &[("volume", "name"), ("cache", "cache_bdev")]);
    let of_cache = |stats: &Options| labels(stats, &[("cache", "cache_bdev")]);
    let mut text = head("zcache_volume_info", "gauge", "A volume's disk and mode.");
    for stats in volumes {
        let details = labels(stats, &[("disk", "backing_bdev"), ("mode", "mode")]);
        text += &format!("zcache_volume_info{{{},{details}}} 1\n", of_volume(stats));
    }
    text += &families(
        "volume",
        [defaults::<VolumeStats>(), defaults::<BackgroundStats>(), defaults::<DiskStats>()]
            .into_iter()
            .flatten()
            .collect(),
        volumes.iter().map(|stats| (of_volume(stats), stats)).collect(),
    );
    let cache_fields = defaults::<CacheStats>().into_iter().chain(defaults::<WearStats>()).collect();
    let caches: BTreeMap<_, _> = volumes.iter().map(|stats| (of_cache(stats), stats)).collect();
    text +=
        &head("zcache_write_budget_bytes", "gauge", "A cache's flash writes for each day; 0 for no budget.");
    for (labels, stats) in &caches {
        text += &format!("zcache_write_budget_bytes{{{labels}}} {}\n", stats["write_budget"]);
    }
    text += &families("cache", cache_fields, caches);
    text +=
        &head("zcache_request_duration_seconds", "histogram", "The time that requests took in the target.");
    for stats in volumes {
        for (kind, times) in BTreeMap::<String, Histogram>::deserialize(&stats["latency"]).unwrap_or_default()
        {
            text += &histogram(&format!("{},{}", of_volume(stats), label("request", &kind)), &times);
        }
    }
    text + &health(volumes, faults)
}

fn head(name: &str, kind: &str, help: &str) -> String {
    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n")
}

fn histogram(labels: &str, times: &Histogram) -> String {
    const NAME: &str = "zcache_request_duration_seconds";
    let (mut text, mut total) = (String::new(), 0);
    for (end_us, count) in times.buckets() {
        total += count;
        let end = end_us.map_or("+Inf".to_owned(), |end_us| (end_us as f64 / 1e6).to_string());
        text += &format!("{NAME}_bucket{{{labels},le=\"{end}\"}} {total}\n");
    }
    text + &format!(
        "{NAME}_sum{{{labels}}} {}\n{NAME}_count{{{labels}}} {total}\n",
        times.sum_ns as f64 / 1e9
    )
}

fn health(volumes: &[Options], faults: &[Fault]) -> String {
    let served: Vec<_> = volumes.iter().filter_map(|stats| stats["name"].as_str()).collect();
    let down = stats::down(faults, &served).into_iter().map(|(name, _)| (name, 0));
    let mut text = head("zcache_volume_up", "gauge", "Whether a volume is served.");
    for (name, is_up) in served.iter().map(|&name| (name, 1)).chain(down) {
        text += &format!("zcache_volume_up{{{}}} {is_up}\n", label("volume", name));
    }
    let of_fault = |fault: &Fault| {
        let (kind, volume) = (fault.kind.to_string(), fault.volume.as_deref().unwrap_or_default());
        [("kind", &*kind), ("volume", volume), ("cache", &fault.cache), ("device", &fault.device)]
            .map(|(name, value)| label(name, value))
            .join(",")
    };
    text += &head("zcache_fault", "gauge", "Something that is wrong now; zcache status gives its cause.");
    for labels in faults.iter().map(of_fault).collect::<BTreeSet<_>>() {
        text += &format!("zcache_fault{{{labels}}} 1\n");
    }
    text
}

/// A metric for each of `fields`, with a sample for each distinct set of labels.
fn families(scope: &str, fields: Options, owners: BTreeMap<String, &Options>) -> String {
    let mut text = String::new();
    for (field, default) in fields.iter().filter(|(_, default)| default.is_number() || default.is_boolean()) {
        let is_counter = default.is_u64() && !GAUGES.iter().any(|end| field.ends_with(end));
        let (suffix, kind) = if is_counter { ("_total", "counter") } else { ("", "gauge") };
        // Prometheus measures time in seconds.
        let (name, divisor) = match field.strip_suffix("_us") {
            Some(stem) => (format!("zcache_{stem}_seconds{suffix}"), 1e6),
            None => (format!("zcache_{field}{suffix}"), 1.0),
        };
        text += &head(&name, kind, &format!("The statistic {field} of a {scope}."));
        for (labels, stats) in &owners {
            if let Some(number) =
                stats.get(field).and_then(|value| value.as_f64().or(value.as_bool().map(f64::from)))
            {
                text += &format!("{name}{{{labels}}} {}\n", number / divisor);
            }
        }
    }
    text
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

fn labels(stats: &Options, names_and_fields: &[(&str, &str)]) -> String {
    let value = |field: &str| stats.get(field).and_then(Value::as_str).unwrap_or_default();
    names_and_fields.iter().map(|(name, field)| label(name, value(field))).collect::<Vec<_>>().join(",")
}
