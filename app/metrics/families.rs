//! Turns the target's answers into Prometheus's metric families.

use std::collections::BTreeMap;

use bdev_zcache::Histogram;
use bdev_zcache::fault::Fault;
use itertools::Itertools;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use serde::Deserialize;

use super::catalog::{OF_CACHES, OF_VOLUMES, Statistic};
use crate::config::options::Options;
use crate::stats::{self, Estimate};

type Labels<'a> = Vec<(&'static str, &'a str)>;

/// Those of the answers of `bdev_zcache_get_stats`, `bdev_zcache_get_faults` and `bdev_zcache_get_sizing`.
pub fn of(volumes: &[Options], faults: &[Fault], estimates: &[Estimate]) -> Vec<MetricFamily> {
    let caches: Vec<_> = volumes.iter().unique_by(|stats| text(stats, "cache_bdev")).collect();
    let mut families = Vec::new();
    families.extend(
        OF_VOLUMES.iter().map(|it| statistic(it, volumes.iter().map(|stats| (of_volume(stats), stats)))),
    );
    families.extend(
        OF_CACHES.iter().map(|it| statistic(it, caches.iter().map(|&stats| (of_cache(stats), stats)))),
    );
    families.extend(states(volumes).into_iter().chain(health(volumes, faults)).chain(sizing(estimates)));
    families.push(latencies(volumes));
    // The text format has no way to write a family without samples.
    families.retain(|family| !family.get_metric().is_empty());
    families
}

fn text<'a>(stats: &'a Options, key: &str) -> &'a str {
    stats.get(key).and_then(|value| value.as_str()).unwrap_or_default()
}

fn of_cache(stats: &Options) -> Labels<'_> {
    vec![("cache", text(stats, "cache_bdev"))]
}

fn of_volume(stats: &Options) -> Labels<'_> {
    [vec![("volume", text(stats, "name"))], of_cache(stats)].concat()
}

fn labelled(labels: Labels) -> Metric {
    let pair = |(name, value): (&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    };
    Metric::from_label(labels.into_iter().map(pair).collect())
}

fn sample(kind: MetricType, labels: Labels, value: f64) -> Metric {
    let mut metric = labelled(labels);
    if kind == MetricType::COUNTER {
        let mut counter = proto::Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}

fn family(name: &str, kind: MetricType, help: &str, metrics: impl Iterator<Item = Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("zcache_{name}{}", if kind == MetricType::COUNTER { "_total" } else { "" }));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics.collect());
    family
}

fn gauges<'a>(name: &str, help: &str, samples: impl Iterator<Item = (Labels<'a>, f64)>) -> MetricFamily {
    family(
        name,
        MetricType::GAUGE,
        help,
        samples.map(|(labels, value)| sample(MetricType::GAUGE, labels, value)),
    )
}

fn statistic<'a>(
    statistic: &Statistic,
    owners: impl Iterator<Item = (Labels<'a>, &'a Options)>,
) -> MetricFamily {
    let &Statistic { key, kind, help, renamed } = statistic;
    let (name, divisor) = renamed.unwrap_or((key, 1.0));
    let metrics = owners.filter_map(|(labels, stats)| {
        let value = stats.get(key)?;
        Some(sample(kind, labels, value.as_f64().or(value.as_bool().map(f64::from))? / divisor))
    });
    family(name, kind, help, metrics)
}

fn states(volumes: &[Options]) -> [MetricFamily; 2] {
    let with = |stats, more: &[(&'static str, &str)]| {
        let more = more.iter().map(|&(label, key)| (label, text(stats, key)));
        (of_volume(stats).into_iter().chain(more).collect(), 1.0)
    };
    let details = volumes.iter().map(|stats| with(stats, &[("disk", "backing_bdev"), ("mode", "mode")]));
    let slowed = volumes.iter().filter(|stats| text(stats, "throttle_reason") != "none");
    let reasons = slowed.map(|stats| with(stats, &[("reason", "throttle_reason")]));
    [
        gauges("volume_info", "A volume's disk and mode.", details),
        gauges("throttled", "A volume whose writes are slowed now, with the reason.", reasons),
    ]
}

fn health(volumes: &[Options], faults: &[Fault]) -> [MetricFamily; 2] {
    let served: Vec<_> = volumes.iter().map(|stats| text(stats, "name")).collect();
    let down = stats::down(faults, &served).into_iter().map(|(name, _)| (name, 0.0));
    let up = served
        .iter()
        .map(|&name| (name, 1.0))
        .chain(down)
        .map(|(name, is_up)| (vec![("volume", name)], is_up));
    let kinds: Vec<_> = faults.iter().map(|fault| fault.kind.to_string()).collect();
    let labels = faults.iter().zip(&kinds).map(|(Fault { volume, cache, device, .. }, kind)| {
        let volume = volume.as_deref().unwrap_or_default();
        vec![("kind", &**kind), ("volume", volume), ("cache", cache), ("device", device)]
    });
    let help = "Something that is wrong now; zcache status gives its cause.";
    [
        gauges("volume_up", "Whether a volume is served.", up),
        gauges("fault", help, labels.unique().map(|it| (it, 1.0))),
    ]
}

fn sizing(estimates: &[Estimate]) -> [MetricFamily; 2] {
    let scales: Vec<_> = estimates.iter().map(|it| it.point.scale.to_string()).collect();
    let ratios = estimates.iter().zip(&scales);
    let ratios =
        ratios.map(|(it, scale)| (vec![("cache", &*it.cache), ("scale", scale)], it.point.hit_ratio));
    let settled = estimates.iter().unique_by(|it| &it.cache);
    let settled = settled.map(|it| (vec![("cache", &*it.cache)], it.point.settled.into()));
    [
        gauges(
            "sizing_hit_ratio",
            "The hit ratio that a cache would have at a multiple of its size.",
            ratios,
        ),
        gauges("sizing_settled", "Whether a cache has seen enough traffic for that estimate.", settled),
    ]
}

fn latencies(volumes: &[Options]) -> MetricFamily {
    let metrics = volumes.iter().flat_map(|stats| {
        let all = BTreeMap::<String, Histogram>::deserialize(&stats["latency"]).unwrap_or_default();
        all.into_iter().map(|(request, times)| {
            let mut metric = labelled([of_volume(stats), vec![("request", &request)]].concat());
            metric.set_histogram(histogram(&times));
            metric
        })
    });
    family(
        "request_duration_seconds",
        MetricType::HISTOGRAM,
        "The time that requests took in the target.",
        metrics,
    )
}

fn histogram(times: &Histogram) -> proto::Histogram {
    let (mut histogram, mut total) = (proto::Histogram::default(), 0);
    let buckets = times.buckets().filter_map(|(end_us, count)| {
        total += count;
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(end_us? as f64 / 1e6);
        bucket.set_cumulative_count(total);
        Some(bucket)
    });
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(total);
    histogram.set_sample_sum(times.sum_ns as f64 / 1e9);
    histogram
}
