//! Statistics in Prometheus's text format. Each number of the engine's statistics becomes a metric.

use std::collections::BTreeMap;

use serde_json::Value;
use zcache_engine::{BackgroundStats, CacheStats, VolumeStats};

use crate::config::options::{Options, defaults};

/// The suffixes of the integer statistics that can decrease, and so are gauges. Flags are gauges too, and
/// every other integer is a counter.
const GAUGES: [&str; 6] = [
    "cached_blocks",
    "dirty_blocks",
    "clean_failed_blocks",
    "capacity_blocks",
    "retired_zones",
    "metadata_memory_bytes",
];

/// Renders the answer of `bdev_zcache_get_stats`.
pub fn render(volumes: &[Options]) -> String {
    let of_volume = |stats: &Options| labels(stats, &[("volume", "name"), ("cache", "cache_bdev")]);
    let of_cache = |stats: &Options| labels(stats, &[("cache", "cache_bdev")]);
    let mut text = String::from(
        "# HELP zcache_volume_info A volume's disk and mode.\n# TYPE zcache_volume_info gauge\n",
    );
    for stats in volumes {
        let details = labels(stats, &[("disk", "backing_bdev"), ("mode", "mode")]);
        text += &format!("zcache_volume_info{{{},{details}}} 1\n", of_volume(stats));
    }
    text += &families(
        "volume",
        defaults::<VolumeStats>().into_iter().chain(defaults::<BackgroundStats>()).collect(),
        volumes.iter().map(|stats| (of_volume(stats), stats)).collect(),
    );
    text + &families(
        "cache",
        defaults::<CacheStats>(),
        volumes.iter().map(|stats| (of_cache(stats), stats)).collect(),
    )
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
        text += &format!("# HELP {name} The statistic {field} of a {scope}.\n# TYPE {name} {kind}\n");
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

fn labels(stats: &Options, names_and_fields: &[(&str, &str)]) -> String {
    let pairs = names_and_fields.iter().map(|(name, field)| {
        let value = stats.get(*field).and_then(Value::as_str).unwrap_or_default();
        format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
    });
    pairs.collect::<Vec<_>>().join(",")
}
