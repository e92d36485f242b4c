//! A read-only report on a cache that is not running.

use std::io;

use async_spdk::{Access, Descriptor};
use serde::{Deserialize, Serialize};
use zcache_engine::{OpenErrorKind, Report, inspect};

use crate::machine::control;
use crate::medium::Stack;
use crate::platform::Spdk;
use crate::{Error, probe};

/// The result of `bdev_zcache_check`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum CheckResult {
    /// The cache was read.
    Report(Report),
    /// The cache could not be read. SPDK's JSON-RPC errors carry only a code and a message, so a caller that
    /// needs the kind of error sets `refusal_as_result`, and gets this result instead of an error.
    Refused {
        /// The kind of the cause.
        refusal: OpenErrorKind,
        /// The cause, for a person.
        message: String,
    },
}

/// Reads the cache on a bdev, and writes nothing. Await it on SPDK's application thread.
pub async fn check(cache_bdev: &str) -> Result<Report, Error> {
    let bdev = probe::find("cache_bdev", cache_bdev)?.name;
    if control().is_loaded(&bdev) {
        let cause = "it is in use by a running cache, which bdev_zcache_get_stats reports on".to_owned();
        return Err(Error::Unsuitable { key: "cache_bdev", bdev, cause });
    }
    let zoning = probe::find("cache_bdev", &bdev)?.zoning;
    let needs_writer = zoning.is_some_and(|zoning| zoning.reports_by_passthru);
    let (flash, _) =
        probe::open("cache_bdev", &bdev, if needs_writer { Access::Write } else { Access::Read })?;
    let report = read(bdev, &flash).await;
    flash.close().await;
    report
}

async fn read(bdev: String, flash: &Descriptor) -> Result<Report, Error> {
    let unknown =
        |refusal| Error::System { action: format!("read '{bdev}'"), cause: io::Error::other(refusal) };
    let medium = Stack::under(&flash.info()).identify().await.map_err(unknown)?.medium;
    let (device, info) = probe::FlashProbe::new(&flash.info())?.finish(flash.opener()).await?;
    inspect(&Spdk::on_this_thread(&medium), &device, info).await.map_err(|cause| Error::Open { bdev, cause })
}
