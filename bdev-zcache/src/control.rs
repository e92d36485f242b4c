//! The calls that look at a volume or a cache, or adjust it.

use serde_json::Value;
use zcache_engine::{BLOCK_BYTES, Extent, Mode, ZoneStats};

use crate::fault::{self, Fault};
use crate::params::{CheckCall, NoParams, fields};
use crate::registry::registry;
use crate::volume::{LiveVolume, Move};
use crate::{
    CheckResult, DeleteParams, Error, ForgetParams, NameParams, SetOptionsParams, StatsParams, WarmParams,
    health, memory_limit,
};

pub(crate) async fn delete(params: DeleteParams) -> Result<bool, Error> {
    match registry().find(&params.name) {
        Ok(volume) => volume.delete(params.force).await.map(|()| true),
        Err(error) if params.force => fault::take_lost(&params.name).map(|_| true).ok_or(error),
        Err(error) => Err(error),
    }
}

pub(crate) async fn get_faults(_: NoParams) -> Result<Vec<Fault>, Error> {
    Ok(health::faults().await)
}

/// One flat object: the names, the options, and the statistics of the volume and of its cache.
async fn stats_of(volume: &LiveVolume) -> Value {
    let absent = volume.cache().with_keeper(|keeper| async move { keeper.absent_volumes() }).await;
    let (mut stats, route) = (volume.frontend.params(), volume.frontend.gate.route());
    stats.insert("size_bytes".to_owned(), route.volume.size_bytes().into());
    stats.insert("moving".to_owned(), (volume.moving.get() != Move::None).into());
    stats.insert("flash_removed".to_owned(), volume.cache().is_flash_removed().into());
    stats.extend(fields(&route.volume.stats()));
    stats.extend(fields(&route.volume.background_stats()));
    stats.extend(fields(&route.cache.stats()));
    stats.extend(fields(&route.cache.wear_stats()));
    let histograms = volume.frontend.latencies.histograms();
    stats.insert(
        "latency".to_owned(),
        histograms.map(|(kind, times)| (kind.to_string(), fields(&times))).collect(),
    );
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
    Ok(registry().find(&params.name)?.cache().with_keeper(|keeper| async move { keeper.zones() }).await)
}

pub(crate) async fn set_options(params: SetOptionsParams) -> Result<bool, Error> {
    let volume = registry().find(&params.name)?;
    let changing = volume.changing_settings.lock().await;
    volume.check_serving()?;
    let (engine, cache) = (volume.engine(), volume.cache());
    let before = engine.settings();
    let (after, _) = params.apply_all(before.clone(), cache.shared.settings().wear)?;
    let mode = after.options.mode;
    if volume.frontend.gate.route().is_stand_in && mode != Mode::PassThrough {
        let rule = format!("volume '{}' must stay in pass-through while its flash is missing", params.name);
        return Err(Error::Parameter(rule));
    }
    memory_limit::check_volume(&after.options, Some(&before.options)).await?;
    volume.apply_limits(&before.controls, &after.controls).await?;
    volume.check_serving()?;
    // Read again, since a call for another volume of the cache may have changed them in the meantime.
    cache.shared.set_wear_options(params.apply_wear(cache.shared.settings().wear)?);
    engine.set_controls(after.controls);
    // At once, so that a move or a delete that begins during the call below starts from the new options.
    engine.set_options(after.options);
    // Writing out the buffer may take long, and must not hold up other changes.
    drop(changing);
    let set = cache.with_keeper(|keeper| async move { keeper.follow_options(&engine).await }).await;
    if mode != before.options.mode {
        volume.warn_of_power_loss();
    }
    set.map(|()| true).map_err(|cause| Error::Buffer { volume: params.name, cause })
}

pub(crate) async fn clean(params: NameParams) -> Result<bool, Error> {
    let volume = registry().find(&params.name)?;
    volume.check_serving()?;
    let engine = volume.engine();
    volume.cache().with_keeper(|keeper| async move { keeper.start_clean(&engine) }).await;
    Ok(true)
}

pub(crate) async fn verify(params: NameParams) -> Result<bool, Error> {
    let volume = registry().find(&params.name)?;
    volume.check_serving()?;
    let engine = volume.engine();
    volume.cache().with_keeper(|keeper| async move { keeper.start_verify(&engine) }).await;
    Ok(true)
}

/// Returns the bytes that it will go through.
pub(crate) async fn warm(params: WarmParams) -> Result<u64, Error> {
    let volume = registry().find(&params.name)?;
    volume.check_serving()?;
    let (engine, cache, WarmParams { name, offset, length }) = (volume.engine(), volume.cache(), params);
    let size_bytes = engine.size_bytes();
    let bytes = length.unwrap_or(size_bytes.saturating_sub(offset));
    if offset.checked_add(bytes).is_none_or(|end| end > size_bytes) {
        return Err(Error::Parameter(format!(
            "the range ends behind volume '{name}', which has {size_bytes} bytes"
        )));
    }
    if engine.options().mode == Mode::PassThrough && bytes > 0 {
        return Err(Error::Parameter(format!(
            "volume '{name}' is in pass-through, which reads no clean copy; set another mode"
        )));
    }
    // More would only evict what was read first.
    let bytes = bytes.min(cache.shared.stats().capacity_blocks * BLOCK_BYTES as u64);
    cache
        .with_keeper(move |keeper| async move { keeper.start_warm(&engine, Extent { offset, bytes }) })
        .await;
    Ok(bytes)
}

pub(crate) async fn forget(params: ForgetParams) -> Result<bool, Error> {
    let live = registry().find(&params.name)?;
    let home = live.home();
    let _seated = home.seat.lock().await;
    live.check_serving()?;
    let name = params.volume.clone();
    if home.cache.with_keeper(|keeper| async move { keeper.forget(&name).await }).await {
        fault::take_lost(&params.volume);
        Ok(true)
    } else {
        Err(Error::NotAbsent { cache_bdev: home.cache.bdev.clone(), volume: params.volume })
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
