//! Creates a config's volumes. All bdevs are created first, so that no flash is written if a device is
//! missing.

use anyhow::{Context, Result, bail, ensure};
use bdev_zcache::{CheckResult, CreateParams};
use serde_json::json;
use zcache_engine::{Handover, OpenErrorKind};

use super::devices::Maker;
use super::inspect::inspect;
use crate::config::Config;
use crate::rpc::Client;
use crate::stats::{Stats, blocks};

pub fn create(client: &Client, config: &Config) -> Result<()> {
    let mut maker = Maker::new(client, false);
    let mut creates = Vec::new();
    for (c, cache) in config.caches.iter().enumerate() {
        let place = |key: &str| config.place(&format!("caches[{c}].{key}"));
        let flash = maker.make(&cache.name, &cache.flash).with_context(|| place("flash"))?;
        if cache.format {
            refuse_if_dirty(client, &flash).with_context(|| place("format"))?;
        }
        for (v, volume) in cache.volumes.iter().enumerate() {
            let disk = maker.make(&format!("{}_disk", volume.name), &volume.disk);
            let mut params = CreateParams {
                name: volume.name.clone(),
                cache_bdev: flash.clone(),
                backing_bdev: disk.with_context(|| place(&format!("volumes[{v}].disk")))?,
                uuid: volume.uuid,
                disk_id: volume.disk_id.clone(),
                format: cache.format && v == 0,
                salvage: cache.salvage && v == 0,
                accept_disk: volume.accept_disk,

                options: cache.options.clone().into_iter().chain(volume.options.clone()).collect(),
            };
            params.options.insert("abandon_dirty".into(), volume.abandon_dirty.into());
            creates.push((format!("caches[{c}].volumes[{v}]"), params));
        }
    }
    for (key, params) in creates {
        client.call("bdev_zcache_create", json!(params)).with_context(|| config.place(&key))?;
        let once = [
            ("format", params.format),
            ("salvage", params.salvage),
            ("accept_disk", params.accept_disk),
            ("abandon_dirty", params.handover()? == Handover::AbandonDirty),
        ];
        for (name, _) in once.iter().filter(|(_, is_set)| *is_set) {
            eprintln!("zcache: warning: {}: `{name}` acts at every start; remove it now", config.place(&key));
        }
    }
    Ok(())
}

/// After a failed start, deletes those of the volumes in `names` that were created, so that no cache keeps a
/// record of a disk whose new file is about to be removed. Returns false if the new files must be kept: a
/// host has written to any volume, one of these volumes has had dirty data, or an RPC failed.
pub fn delete_unused(client: &Client, names: &[String]) -> bool {
    let Ok(mut made) = Stats::all(client) else { return false };
    if made.iter().any(|stats| stats.volume.writes > 0) {
        return false;
    }
    made.retain(|stats| names.contains(&stats.name));
    made.iter().all(|Stats { volume, .. }| volume.dirty_blocks + volume.cleaned_blocks == 0)
        && made.iter().all(|stats| client.call("bdev_zcache_delete", json!({"name": stats.name})).is_ok())
}

/// Refuses `format` for a flash that holds dirty data. A `format` that was left in the config file must not
/// destroy data when the target is restarted automatically.
fn refuse_if_dirty(client: &Client, flash: &str) -> Result<()> {
    let dirty_blocks = match inspect(client, flash)? {
        CheckResult::Report(report) => {
            report.lost_dirty_blocks + report.volumes.iter().map(|volume| volume.dirty_blocks).sum::<u64>()
        }
        CheckResult::Refused { refusal: OpenErrorKind::DeviceFailed | OpenErrorKind::NoMemory, message } => {
            bail!(
                "cannot tell whether the flash holds dirty data: {message}. \
             The RPC bdev_zcache_create erases a flash without looking"
            )
        }
        // The flash holds no cache that this target could load, and `format` is the remedy for that.
        CheckResult::Refused { .. } => 0,
    };
    ensure!(
        dirty_blocks == 0,
        "the flash holds a cache with {} of dirty data; remove `format` to load it. \
         Only the RPC bdev_zcache_create erases dirty data",
        blocks(dirty_blocks)
    );
    Ok(())
}
