//! Turns a config into what the control plane takes.

use std::rc::Rc;
use std::sync::Arc;

use zcache_control::{Outlet, Plan, Refusal, RefusalKind, Spec, Wanted, WantedCache};

use super::apart;
use super::exports::{self, Exports};
use crate::config::{Cache, Config, Device};
use crate::target::needs::{files_of, threads_on};

pub fn spec(device: &Device) -> Spec {
    let variant = (device.block_size, device.unmap == Some(true), device.zone_size, &device.nvme_tcp);
    Spec {
        address: device.address(),
        variant: format!("{variant:?}"),
        keys: serde_json::to_value(device).unwrap_or_default(),
        is_lasting: device.is_lasting(),
    }
}

/// Those that are set.
fn keys(keys: [(&'static str, bool); 2]) -> Vec<&'static str> {
    keys.into_iter().filter_map(|(key, is_set)| is_set.then_some(key)).collect()
}

/// It reads the config's key files and its namespace numbers, and changes nothing but the depth of new AIO contexts.
pub async fn plan(config: &Arc<Config>, exports: &Exports) -> Result<Plan<exports::Plan>, Refusal> {
    let (exports, for_places) = (exports.plan(config).await?, Arc::clone(config));
    let (files, threads) = (files_of(config), threads_on(config, async_spdk::core_count()));
    let share = move || {
        async_spdk::share_aio_slots(files, threads);
        Ok(())
    };
    apart(RefusalKind::System, share).await?;
    let locate: Rc<dyn Fn(&str) -> String> = Rc::new(move |key| for_places.place(key));
    let mut volumes = Vec::new();
    let wanted_cache = |(c, cache): (usize, &Cache)| {
        let (name, options) = (cache.name.clone(), cache.options.clone());
        let shared = WantedCache { name, key: format!("caches[{c}]"), flash: spec(&cache.flash), options };
        (Rc::new(shared), keys([("format", cache.format), ("salvage", cache.salvage)]))
    };
    let caches: Vec<_> = config.caches.iter().enumerate().map(wanted_cache).collect();
    for (c, (cache, (shared, cache_keys))) in config.caches.iter().zip(&caches).enumerate() {
        for (v, volume) in cache.volumes.iter().enumerate() {
            let own_keys =
                keys([("accept_disk", volume.accept_disk), ("abandon_dirty", volume.abandon_dirty)]);
            let namespace = exports.numbers.of(&volume.name);
            let namespace = namespace.map(|(nqn, number)| Outlet::Namespace { nqn: nqn.to_owned(), number });
            let locals = config.locals().filter(|(_, it)| it.volume() == volume.name);
            let wanted = Wanted {
                name: volume.name.clone(),
                key: format!("caches[{c}].volumes[{v}]"),
                cache: Rc::clone(shared),
                mirror: None,
                disk: spec(&volume.disk),
                offset: volume.disk.offset,
                disk_id: volume.disk_id.clone(),
                uuid: volume.uuid,
                is_scratch: volume.scratch,
                options: volume.options.clone(),
                keys: [&cache_keys[..], &own_keys].concat(),
                outlets: namespace
                    .into_iter()
                    .chain(locals.map(|(_, it)| Outlet::Local(it.to_string())))
                    .collect(),
                locate: Rc::clone(&locate),
            };
            let mirror = caches.iter().find(|(cache, _)| Some(&*cache.name) == volume.mirror());
            let mirror =
                mirror.cloned().map(|(cache, keys)| Rc::new(Wanted { cache, keys, ..wanted.clone() }));
            volumes.push(Rc::new(Wanted { mirror, ..wanted }));
        }
    }
    Ok(Plan { file: config.full_path(), patience: config.patience(), volumes, exports })
}
