//! The calls that look at a volume or a cache, or adjust it.

use serde_json::Value;
use zcache_engine::ZoneStats;

use crate::memory_limit;
use crate::params::{CheckCall, fields};
use crate::registry::registry;
use crate::volume::LiveVolume;
use crate::{CheckResult, DeleteParams, Error, ForgetParams, NameParams, SetOptionsParams, StatsParams};

pub(crate) async fn delete(params: DeleteParams) -> Result<bool, Error> {
    registry().find(&params.name)?.delete(params.force).await.map(|()| true)
}

/// One flat object: the names, the options, and the statistics of the volume and of its cache.
async fn stats_of(volume: &LiveVolume) -> Value {
    let absent = volume.cache.with_keeper(|keeper| async move { keeper.absent_volumes() }).await;
    let mut stats = volume.frontend.params();
    stats.insert("size_bytes".to_owned(), volume.frontend.volume.size_bytes().into());
    stats.extend(fields(&volume.frontend.volume.stats()));
    stats.extend(fields(&volume.frontend.volume.background_stats()));
    stats.extend(fields(&volume.cache.shared.stats()));
    stats.insert("absent_volumes".to_owned(), absent.iter().map(fields).collect());
    stats.into()
}

pub(crate) async fn get_stats(params: StatsParams) -> Result<Value, Error> {
    if let Some(name) = params.name {
        return Ok(stats_of(&*registry().find(&name)?).await);
    }
    let mut all = Vec::new();
    for volume in registry().volumes() {
        all.push(stats_of(&volume).await);
    }
    Ok(all.into())
}

pub(crate) async fn get_zones(params: NameParams) -> Result<Vec<ZoneStats>, Error> {
    Ok(registry().find(&params.name)?.cache.with_keeper(|keeper| async move { keeper.zones() }).await)
}

pub(crate) async fn set_options(params: SetOptionsParams) -> Result<bool, Error> {
    let volume = registry().find(&params.name)?;
    volume.check_serving()?;
    let before = volume.frontend.volume.options();
    let after = params.apply(before.clone())?;
    memory_limit::check_write_buffer(after.write_buffer_mib, before.write_buffer_mib).await?;
    let (engine, mode) = (volume.engine(), after.mode);
    let set =
        volume.cache.with_keeper(|keeper| async move { keeper.set_options(&engine, after).await }).await;
    if mode != before.mode {
        volume.warn_of_power_loss();
    }
    set.map(|()| true).map_err(|cause| Error::Buffer { volume: params.name, cause })
}

pub(crate) async fn clean(params: NameParams) -> Result<bool, Error> {
    let volume = registry().find(&params.name)?;
    volume.check_serving()?;
    let engine = volume.engine();
    volume.cache.with_keeper(|keeper| async move { keeper.start_clean(&engine) }).await;
    Ok(true)
}

pub(crate) async fn verify(params: NameParams) -> Result<bool, Error> {
    let volume = registry().find(&params.name)?;
    volume.check_serving()?;
    let engine = volume.engine();
    volume.cache.with_keeper(|keeper| async move { keeper.start_verify(&engine) }).await;
    Ok(true)
}

pub(crate) async fn forget(params: ForgetParams) -> Result<bool, Error> {
    let live = registry().find(&params.name)?;
    let _seated = live.seat.lock().await;
    live.check_serving()?;
    let name = params.volume.clone();
    if live.cache.with_keeper(|keeper| async move { keeper.forget(&name).await }).await {
        Ok(true)
    } else {
        Err(Error::NotAbsent { cache_bdev: live.cache.bdev.clone(), volume: params.volume })
    }
}

pub(crate) async fn check(params: CheckCall) -> Result<CheckResult, Error> {
    match crate::check(&params.cache_bdev).await {
        Err(Error::Open { bdev, cause }) if params.refusal_as_result => {
            let message = format!("cache_bdev '{bdev}': {}", cause.diagnosis());
            Ok(CheckResult::Refused { refusal: cause.kind(), message })
        }
        outcome => outcome.map(CheckResult::Report),
    }
}
