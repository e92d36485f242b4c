//! A volume as SPDK sees it: the I/O path, and what it reports about itself.
//!
//! A request only queues a task. The thread's poller runs it a little later, by when the index
//! bucket that was prefetched here has arrived.

use std::rc::Rc;
use std::sync::Arc;

use async_spdk::{Backend, Executor, IoDevice, Local, Opener, Request, RequestKind, Status, TaskSlab};
use serde_json::{Map, Value, json};
use zcache_engine::{Cache, Port, Volume};

use crate::CreateParams;
use crate::cache::ThreadCore;
use crate::params::fields;
use crate::platform::{Device, Host, Spdk};

/// The most requests that one thread runs for one volume. The bdev layer queues the rest.
const MOST_REQUESTS: usize = 1024;

/// What every thread needs to serve a volume.
pub(crate) struct Frontend {
    pub volume: Arc<Volume>,
    pub cache: Arc<Cache>,
    pub cores: Arc<IoDevice<ThreadCore>>,
    pub disk: Opener,
    pub can_unmap: bool,
    pub cache_bdev: String,
    pub backing_bdev: String,
    pub disk_id: Option<String>,
}

impl Frontend {
    /// The parameters of a create that gives this volume again. It has none of those that act once.
    pub(crate) fn params(&self) -> Map<String, Value> {
        fields(&CreateParams {
            name: self.volume.name().to_owned(),
            cache_bdev: self.cache_bdev.clone(),
            backing_bdev: self.backing_bdev.clone(),
            uuid: Some(self.volume.uuid()),
            disk_id: self.disk_id.clone(),
            options: fields(&self.volume.options()).into_iter().chain(fields(self.cache.options())).collect(),
            ..CreateParams::default()
        })
    }
}

/// One thread's port, and what it stands on. Each running request holds a reference.
struct ThreadPort {
    port: Port<Spdk>,
    _core: Local<ThreadCore>,
}

pub(crate) struct VolumeChannel {
    port: Rc<ThreadPort>,
    tasks: TaskSlab,
}

impl Backend for Frontend {
    type Channel = VolumeChannel;

    fn open_channel(&self) -> Option<VolumeChannel> {
        let (disk, core) = (Device(self.disk.channel()?), self.cores.local()?);
        let port = Port::new(core.core(), Arc::clone(&self.volume), disk);
        Some(VolumeChannel {
            port: Rc::new(ThreadPort { port, _core: core }),
            tasks: TaskSlab::new(Executor::current(), MOST_REQUESTS),
        })
    }

    #[inline]
    fn submit(channel: &VolumeChannel, request: Request) {
        let Some(vacancy) = channel.tasks.reserve() else { return request.complete(Status::NoMemory) };
        let (thread, host) = (Rc::clone(&channel.port), Host(request));
        // Each kind has a future of its own, so that a read's is small and branches on nothing.
        macro_rules! serve {
            ($call:ident($($argument:expr),*)) => {
                vacancy.spawn(|| async move {
                    let result = thread.port.$call($($argument),*).await;
                    host.complete(result);
                })
            };
        }
        match host.0.kind() {
            RequestKind::Read => {
                thread.port.prefetch(host.0.offset());
                serve!(read(host.0.offset(), &host));
            }
            RequestKind::Write => {
                thread.port.prefetch(host.0.offset());
                serve!(write(host.0.offset(), &host, host.0.fua()));
            }
            RequestKind::Flush => serve!(flush()),
            RequestKind::Unmap => serve!(unmap(host.extent())),
            RequestKind::WriteZeroes => serve!(write_zeroes(host.extent())),
        }
    }

    fn supports(&self, kind: RequestKind) -> bool {
        kind != RequestKind::Unmap || self.can_unmap
    }

    fn details(&self) -> Value {
        self.params().into()
    }

    fn config(&self) -> Value {
        json!({"method": "bdev_zcache_create", "params": self.params()})
    }
}
