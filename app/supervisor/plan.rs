//! Turns a config into what the control plane takes.

use std::rc::Rc;
use std::sync::Arc;

use zcache_control::{Outlet, Plan, Refusal, RefusalKind, Spec, Wanted, WantedCache};

use super::apart;
use super::exports::{self, Exports};
use crate::config::{Config, Device};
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

/// It reads the config's key files and its namespace numbers, and changes nothing but the depth of new AIO contexts.
pub async fn plan(config: &Arc<Config>, exports: &Exports) -> Result<Plan<exports::Plan>, Refusal> {
    let (exports, for_places) = (exports.plan(config).await?, Arc::clone(config));
    let (files, threads) = (files_of(config), threads_on(async_spdk::core_count()));
    let share = move || {
        async_spdk::share_aio_slots(files, threads);
        Ok(())
    };
    apart(RefusalKind::System, share).await?;
    let locate: Rc<dyn Fn(&str) -> String> = Rc::new(move |key| for_places.place(key));
    let mut volumes = Vec::new();
    for (c, cache) in config.caches.iter().enumerate() {
        let (name, options) = (cache.name.clone(), cache.options.clone());
        let shared =
            Rc::new(WantedCache { name, key: format!("caches[{c}]"), flash: spec(&cache.flash), options });
        for (v, volume) in cache.volumes.iter().enumerate() {
            let keys = [
                ("format", cache.format),
                ("salvage", cache.salvage),
                ("accept_disk", volume.accept_disk),
                ("abandon_dirty", volume.abandon_dirty),
            ];
            let outlet = exports.numbers.of(&volume.name);
            volumes.push(Rc::new(Wanted {
                name: volume.name.clone(),
                key: format!("caches[{c}].volumes[{v}]"),
                cache: Rc::clone(&shared),
                disk: spec(&volume.disk),
                offset: volume.disk.offset,
                disk_id: volume.disk_id.clone(),
                uuid: volume.uuid,
                is_scratch: volume.scratch,
                options: volume.options.clone(),
                keys: keys.into_iter().filter_map(|(key, is_set)| is_set.then_some(key)).collect(),
                outlet: outlet.map(|(nqn, number)| Outlet { export: nqn.to_owned(), number }),
                locate: Rc::clone(&locate),
            }));
        }
    }
    Ok(Plan { file: config.full_path(), patience: config.patience(), volumes, exports })
}
