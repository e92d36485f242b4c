//! What each RPC does. The control plane decides on those that change a volume.

use std::collections::BTreeSet;

use serde_json::Value;
use zcache_control::options::fields;
use zcache_control::{Refusal, RefusalKind, Served};
use zcache_engine::{BLOCK_BYTES, Extent, Mode, ZoneStats};

use crate::fault::Fault;
use crate::machine::{Target, control};
use crate::params::NoParams;
use crate::{
    CheckParams, CheckResult, CreateParams, DeleteParams, Error, ForgetParams, MoveParams, NameParams,
    SetOptionsParams, StatsParams, WarmParams,
};

pub(crate) async fn create(params: CreateParams) -> Result<String, Refusal> {
    control().create(params.order()?).await.map(|()| params.name)
}

pub(crate) async fn relocate(params: MoveParams) -> Result<bool, Refusal> {
    let disk = control().find(&params.name)?.front.frontend.disk.bdev.clone();
    control().relocate(params.order(disk)?).await.map(|()| true)
}

pub(crate) async fn delete(params: DeleteParams) -> Result<bool, Refusal> {
    control().delete(&params.name, params.force).await.map(|()| true)
}

pub(crate) async fn forget(params: ForgetParams) -> Result<bool, Refusal> {
    control().forget(&params.name, &params.volume).await.map(|()| true)
}

pub(crate) async fn set_options(params: SetOptionsParams) -> Result<bool, Refusal> {
    let volume = control().find(&params.name)?;
    params.apply_all(volume.engine().settings(), volume.cache().settings().wear)?;
    drop(volume);
    control().set_options(&params.name, params.options).await.map(|()| true)
}

pub(crate) async fn get_faults(_: NoParams) -> Result<Vec<Fault>, Refusal> {
    Ok(control().faults().await)
}

/// One flat object: the names, the options, and the statistics of the volume and of its cache.
async fn stats_of(volume: &Served<Target>) -> Value {
    let absent = volume.with_keeper(|keeper, _| async move { keeper.absent_volumes() }).await;
    let frontend = &volume.front.frontend;
    let (mut stats, route) = (frontend.params(), frontend.gate.route());
    stats.insert("size_bytes".to_owned(), route.volume.size_bytes().into());
    stats.insert("moving".to_owned(), volume.is_moving().into());
    stats.insert("flash_removed".to_owned(), volume.has_lost_flash().into());
    let mut counts = route.volume.stats();
    counts.backing_read_bytes += route.examined_bytes;
    stats.extend(fields(&counts));
    stats.extend(fields(&route.volume.background_stats()));
    stats.extend(fields(&route.volume.disk_stats()));
    stats.extend(fields(&route.volume.share_stats()));
    stats.extend(fields(&route.volume.mirror_stats()));
    stats.insert("read_buffer_mib".to_owned(), route.cache.read_buffer_bytes().div_ceil(1 << 20).into());
    stats.extend(fields(&route.cache.stats()));
    stats.extend(fields(&route.cache.wear_stats()));
    let histograms = frontend.latencies.histograms();
    stats.insert(
        "latency".to_owned(),
        histograms.map(|(kind, times)| (kind.to_string(), fields(&times))).collect(),
    );
    stats.insert("absent_volumes".to_owned(), absent.iter().map(fields).collect());
    stats.into()
}

pub(crate) async fn get_stats(params: StatsParams) -> Result<Value, Refusal> {
    if let Some(name) = params.name {
        return Ok(stats_of(&*control().find(&name)?).await);
    }
    let mut all = Vec::new();
    for volume in control().volumes() {
        all.push(stats_of(&volume).await);
    }
    Ok(all.into())
}

pub(crate) async fn get_zones(params: NameParams) -> Result<Vec<ZoneStats>, Refusal> {
    Ok(control().find(&params.name)?.with_keeper(|keeper, _| async move { keeper.zones() }).await)
}

/// For each running cache, a row for each size.
pub(crate) async fn get_sizing(_: NoParams) -> Result<Vec<Value>, Refusal> {
    let (mut rows, mut seen) = (Vec::new(), BTreeSet::new());
    for volume in control().volumes() {
        let route = volume.front.frontend.gate.route();
        let cache = (!route.is_stand_in).then(|| route.cache_bdev.clone());
        drop(route);
        if let Some(cache) = cache.filter(|cache| seen.insert(cache.clone())) {
            let points = volume.with_keeper(|keeper, _| async move { keeper.sizing() }).await;
            let row = |point| [("cache".to_owned(), cache.clone().into())].into_iter().chain(fields(point));
            rows.extend(points.iter().map(|point| Value::Object(row(point).collect())));
        }
    }
    Ok(rows)
}

pub(crate) async fn clean(params: NameParams) -> Result<bool, Refusal> {
    let volume = control().find_serving(&params.name)?;
    volume.with_keeper(|keeper, engine| async move { keeper.start_clean(&engine) }).await;
    Ok(true)
}

pub(crate) async fn verify(params: NameParams) -> Result<bool, Refusal> {
    let volume = control().find_serving(&params.name)?;
    volume.with_keeper(|keeper, engine| async move { keeper.start_verify(&engine) }).await;
    Ok(true)
}

/// Returns the bytes that it will go through.
pub(crate) async fn warm(WarmParams { name, offset, length }: WarmParams) -> Result<u64, Refusal> {
    let volume = control().find_serving(&name)?;
    let size_bytes = volume.engine().size_bytes();
    let bytes = length.unwrap_or(size_bytes.saturating_sub(offset));
    if offset.checked_add(bytes).is_none_or(|end| end > size_bytes) {
        return Err(RefusalKind::Parameter
            .because(format_args!("the range ends behind volume '{name}', which has {size_bytes} bytes")));
    }
    if volume.engine().options().mode == Mode::PassThrough && bytes > 0 {
        return Err(RefusalKind::Parameter.because(format_args!(
            "volume '{name}' is in pass-through, which reads no clean copy; set another mode"
        )));
    }
    // More would only evict what was read first.
    let bytes = bytes.min(volume.cache().stats().capacity_blocks * BLOCK_BYTES as u64);
    let extent = Extent { offset, bytes };
    volume.with_keeper(move |keeper, engine| async move { keeper.start_warm(&engine, extent) }).await;
    Ok(bytes)
}

/// The result for a cache that cannot be read has the engine's kinds, and its diagnosis without advice.
pub(crate) async fn check(params: CheckParams, refusal_as_result: bool) -> Result<CheckResult, Refusal> {
    match crate::check(&params.cache_bdev).await {
        Err(Error::Open { bdev, cause }) if refusal_as_result => {
            let message = format!("cache_bdev '{bdev}': {}", cause.diagnosis());
            Ok(CheckResult::Refused { refusal: cause.kind(), message })
        }
        outcome => Ok(CheckResult::Report(outcome?)),
    }
}
