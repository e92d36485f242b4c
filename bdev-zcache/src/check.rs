//! A read-only report on a cache that is not running.

use async_spdk::{Access, Descriptor, Executor};
use zcache_engine::{Report, inspect};

use crate::platform::{Device, Spdk};
use crate::registry::registry;
use crate::{Error, probe};

/// Reads the cache on a bdev, and writes nothing. Await it on SPDK's application thread.
pub async fn check(cache_bdev: &str) -> Result<Report, Error> {
    let bdev = probe::find("cache_bdev", cache_bdev)?.name;
    let seat = registry().seat(&bdev);
    let seated = seat.lock().await;
    if seated.is_some() {
        let cause = "it is in use by a running cache, which bdev_zcache_get_stats reports on".to_owned();
        return Err(Error::Unsuitable { key: "cache_bdev", bdev, cause });
    }
    let (flash, _) = probe::open("cache_bdev", &bdev, Access::Read)?;
    let report = read(bdev, &flash).await;
    flash.close().await;
    report
}

async fn read(bdev: String, flash: &Descriptor) -> Result<Report, Error> {
    let info = probe::flash_info(flash).await?;
    let channel =
        flash.opener().channel().ok_or_else(|| Error::Resources(format!("a channel to '{bdev}'")))?;
    inspect(&Spdk(Executor::current()), &Device(channel), info)
        .await
        .map_err(|cause| Error::Open { bdev, cause })
}
