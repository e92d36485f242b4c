//! A volume as SPDK sees it: how each thread opens its volume channel, and what the bdev reports about
//! itself.

use std::sync::Arc;

use async_spdk::{Backend, IoDevice, Opener, Request, RequestKind};
use serde_json::{Map, Value, json};
use zcache_engine::{Cache, Volume, VolumeChannel};

use crate::CreateParams;
use crate::cache::ThreadChannel;
use crate::channel::RequestQueue;
use crate::params::fields;
use crate::platform::Device;

/// What every thread needs to serve a volume.
pub(crate) struct Frontend {
    pub volume: Arc<Volume>,
    pub cache: Arc<Cache>,
    pub channels: Arc<IoDevice<ThreadChannel>>,
    pub disk: Opener,
    pub can_unmap: bool,
    pub physical_block_bytes: u32,
    pub cache_bdev: String,
    pub backing_bdev: String,
    pub disk_id: Option<String>,
}

impl Frontend {
    /// The `bdev_zcache_create` parameters that recreate this volume. One-time flags such as `format` and
    /// `salvage` are left out.
    pub(crate) fn params(&self) -> Map<String, Value> {
        fields(&CreateParams {
            name: self.volume.name().to_owned(),
            cache_bdev: self.cache_bdev.clone(),
            backing_bdev: self.backing_bdev.clone(),
            uuid: Some(self.volume.uuid()),
            disk_id: self.disk_id.clone(),
            options: fields(&self.volume.options())
                .into_iter()
                .chain(fields(&self.cache.settings()))
                .collect(),
            ..CreateParams::default()
        })
    }
}

impl Backend for Frontend {
    type Channel = RequestQueue;

    fn open_channel(&self) -> Option<RequestQueue> {
        let (disk, cache_channel) = (Device(self.disk.channel()?), self.channels.local()?);
        let channel = VolumeChannel::new(cache_channel.channel(), Arc::clone(&self.volume), disk);
        Some(RequestQueue::new(channel, cache_channel))
    }

    #[inline]
    fn submit(channel: &RequestQueue, request: Request) {
        channel.submit(request);
    }

    fn supports(&self, kind: RequestKind) -> bool {
        kind != RequestKind::Unmap || self.can_unmap
    }

    fn physical_block_bytes(&self) -> Option<u32> {
        Some(self.physical_block_bytes)
    }

    fn details(&self) -> Value {
        self.params().into()
    }

    fn config(&self) -> Value {
        json!({"method": "bdev_zcache_create", "params": self.params()})
    }
}
