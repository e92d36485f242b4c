//! Asks a target what a flash holds.

use anyhow::Result;
use bdev_zcache::CheckResult;
use serde_json::json;

use crate::rpc::Client;

/// The report on the cache of the bdev `flash`, or why the flash has no cache that can be read.
pub fn inspect(client: &Client, flash: &str) -> Result<CheckResult> {
    let params = json!({"cache_bdev": flash, "refusal_as_result": true});
    Ok(serde_json::from_value(client.call("bdev_zcache_check", params)?)?)
}
