//! Asks a target what a flash holds.

use anyhow::{Result, bail, ensure};
use bdev_zcache::CheckResult;
use serde_json::json;

use zcache_engine::OpenErrorKind;

use crate::rpc::Client;
use crate::stats::blocks;

/// The report on the cache of the bdev `flash`, or why the flash has no cache that can be read.
pub fn inspect(client: &Client, flash: &str) -> Result<CheckResult> {
    let params = json!({"cache_bdev": flash, "refusal_as_result": true});
    Ok(serde_json::from_value(client.call("bdev_zcache_check", params)?)?)
}

/// Fails, with the cause, unless the bdev `flash` has a cache that can be read and that holds `volume`.
pub fn check_holds(client: &Client, flash: &str, volume: &str) -> Result<()> {
    match inspect(client, flash)? {
        CheckResult::Report(report) if report.volumes.iter().any(|it| it.name == volume) => Ok(()),
        CheckResult::Report(_) => bail!("its cache has no volume `{volume}`"),
        CheckResult::Refused { message, .. } => bail!(message),
    }
}

/// Refuses `format` for a flash that holds dirty data. A `format` that was left in the config file must not
/// destroy data when the target is restarted automatically.
pub fn refuse_if_dirty(client: &Client, flash: &str) -> Result<()> {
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
