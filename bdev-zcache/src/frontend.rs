//! A volume as SPDK sees it: how each thread opens its volume channel, and what the bdev reports about
//! itself.

use std::sync::Arc;

use async_spdk::{Backend, Request, RequestKind};
use serde_json::{Map, Value, json};
use zcache_control::options::fields;

use crate::CreateParams;
use crate::channel::RequestQueue;
use crate::disk::Disk;
use crate::gate::Gate;
use crate::latency::Latencies;

/// What every thread needs to serve a volume.
pub(crate) struct Frontend {
    pub gate: Arc<Gate>,
    pub disk: Arc<Disk>,
    pub latencies: Latencies,
}

impl Frontend {
    /// The `bdev_zcache_create` parameters that recreate this volume. One-time flags such as `format` and
    /// `salvage` are left out.
    pub(crate) fn params(&self) -> Map<String, Value> {
        let route = self.gate.route();
        let mut options = fields(&route.volume.settings());
        options.extend(fields(&route.cache.settings()));
        options.extend(self.disk.offset.map(|offset| ("offset".to_owned(), offset.into())));
        let flags = [("stand_in", route.is_stand_in), ("scratch", route.is_scratch)];
        options.extend(flags.into_iter().filter(|flag| flag.1).map(|(key, _)| (key.to_owned(), true.into())));
        fields(&CreateParams {
            name: route.volume.name().to_owned(),
            cache_bdev: route.cache_bdev.clone(),
            backing_bdev: self.disk.bdev.clone(),
            uuid: Some(route.volume.uuid()),
            disk_id: self.disk.disk_id.clone(),
            options,
            ..CreateParams::default()
        })
    }
}

impl Backend for Frontend {
    type Channel = RequestQueue;

    fn open_channel(&self) -> Option<RequestQueue> {
        Some(RequestQueue::open(Arc::clone(&self.gate), Arc::clone(&self.disk), self.latencies.recorder()))
    }

    #[inline]
    fn submit(channel: &RequestQueue, request: Request) {
        channel.submit(request);
    }

    fn supports(&self, _: RequestKind) -> bool {
        true
    }

    fn physical_block_bytes(&self) -> Option<u32> {
        Some(self.disk.physical_block_bytes)
    }

    fn details(&self) -> Value {
        self.params().into()
    }

    fn config(&self) -> Value {
        json!({"method": "bdev_zcache_create", "params": self.params()})
    }
}
