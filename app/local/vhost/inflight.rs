//! Notes which requests are running, in memory that QEMU keeps while the target restarts.
//!
//! A later release must read this format, since a machine keeps running through an upgrade.
//!
//! | Bytes | Hold |
//! |---|---|
//! | The first 64 | The format's name, and the volume's UUID |
//! | 64 for each queue | The index of the used ring up to which the marks are right |
//! | Then one for each descriptor, rounded up to 64 | 1 if a running request starts there |

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use uuid::Uuid;
use vhost::vhost_user::message::VhostUserInflight;
use vm_memory::{AtomicAccess, Bytes, FileOffset, MmapRegion, VolatileMemory};

const FORMAT: [u8; 16] = *b"zcache vhost 1\0\0";
const LINE_BYTES: usize = 64;

pub struct Inflight {
    region: MmapRegion,
    queues: u16,
    queue_size: u16,
}

/// One queue's part.
pub struct Marks {
    inflight: Arc<Inflight>,
    start: usize,
}

fn queue_start(queue: u16, queue_size: u16) -> usize {
    LINE_BYTES + usize::from(queue) * (LINE_BYTES + usize::from(queue_size).next_multiple_of(LINE_BYTES))
}

impl Inflight {
    /// An empty region, with its description for QEMU.
    pub fn make(queues: u16, queue_size: u16) -> io::Result<(VhostUserInflight, File)> {
        let file =
            File::from(memfd_create("zcache-inflight", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        let bytes = queue_start(queues, queue_size) as u64;
        file.set_len(bytes)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok((VhostUserInflight::new(bytes, 0, queues, queue_size), file))
    }

    /// Refuses the region of a machine that was using another volume.
    pub fn open(shape: &VhostUserInflight, file: File, volume: Uuid) -> io::Result<Arc<Self>> {
        let (queues, queue_size) = (shape.num_queues, shape.queue_size);
        let bytes = queue_start(queues, queue_size);
        let foreign = || io::Error::other("the machine was using another program's device; restart it");
        if file.metadata()?.len() < shape.mmap_offset.saturating_add(bytes as u64) {
            return Err(foreign());
        }
        let region = MmapRegion::from_file(FileOffset::new(file, shape.mmap_offset), bytes);
        let region = region.map_err(io::Error::other)?;
        let (header, mut found) = (region.as_volatile_slice(), [[0; 16]; 2]);
        header.read_slice(found.as_flattened_mut(), 0).map_err(io::Error::other)?;
        match found {
            [FORMAT, uuid] if uuid == *volume.as_bytes() => {}
            [FORMAT, uuid] => {
                return Err(io::Error::other(format!(
                    "the machine was using the volume with the UUID {}; give that this socket, or restart the machine",
                    Uuid::from_bytes(uuid)
                )));
            }
            // The name comes last, so that a kill leaves no half header.
            [name, _] if name == [0; 16] => {
                let written =
                    header.write_slice(volume.as_bytes(), 16).and_then(|()| header.write_slice(&FORMAT, 0));
                written.map_err(io::Error::other)?;
            }
            _ => return Err(foreign()),
        }
        Ok(Arc::new(Self { region, queues, queue_size }))
    }

    /// `None` if the region has no room for such a queue.
    pub fn marks(self: &Arc<Self>, queue: u16, size: u16) -> Option<Marks> {
        (queue < self.queues && size <= self.queue_size)
            .then(|| Marks { inflight: Arc::clone(self), start: queue_start(queue, self.queue_size) })
    }
}

/// Each `head` must be below the size of the queue.
impl Marks {
    fn load<T: AtomicAccess + Default>(&self, offset: usize) -> T {
        self.inflight.region.as_volatile_slice().load(self.start + offset, Acquire).unwrap_or_default()
    }

    fn store(&self, offset: usize, value: impl AtomicAccess) {
        let _ = self.inflight.region.as_volatile_slice().store(value, self.start + offset, Release);
    }

    pub fn is_running(&self, head: u16) -> bool {
        self.load::<u8>(LINE_BYTES + usize::from(head)) != 0
    }

    pub fn begin(&self, head: u16) {
        self.store(LINE_BYTES + usize::from(head), 1u8);
    }

    /// Call it once the used ring has the request, and the index `used`.
    pub fn end(&self, head: u16, used: u16) {
        self.store(LINE_BYTES + usize::from(head), 0u8);
        self.store(0, used);
    }

    pub fn used(&self) -> u16 {
        self.load(0)
    }
}
