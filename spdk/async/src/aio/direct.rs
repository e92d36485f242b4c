//! Says which transfers a reactor can submit itself, without the risk of sleeping in the kernel.
//!
//! | The file is | A reactor submits |
//! |---|---|
//! | In memory | All: none waits for a device |
//! | A block device with a request queue | All, with `RWF_NOWAIT`, which fails when the queue is full |
//! | On such a device | A few. File systems sleep for room in the queue despite `RWF_NOWAIT` |
//! | Anything else, such as MD or device mapper | None. These sleep too, and some kernels' MD mishandles the flag |

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use crate::BlockDevice;

/// A file's transfers may take this part of its device's queue. The kernel may split each into several.
const QUEUE_DIVISOR: usize = 4;
/// The thread leaves this part of a block device's queue free, for flushes and for transfers that are split.
const SPARE_DIVISOR: usize = 8;

pub(super) struct Direct {
    /// A reactor submits a transfer itself if no more than this many are in flight.
    pub most_in_flight: usize,
    pub flags: i32,
    /// The thread submits a transfer only while the kernel has fewer than this many.
    pub most_in_kernel: usize,
    /// Whether a thread of the kernel makes the `fsync`. In memory that would only add latency. With FUSE it would
    /// hold a lock that writes wait for, and could not be killed, as the process's own thread can.
    pub kernel_syncs: bool,
}

impl Direct {
    pub fn of(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let (mut most_in_kernel, mut flags, mut kernel_syncs) = (usize::MAX, libc::RWF_NOWAIT, true);
        let most_in_flight = if metadata.file_type().is_block_device() {
            let slots = queue_slots(metadata.rdev());
            most_in_kernel = slots.map_or(usize::MAX, |slots| (slots - slots / SPARE_DIVISOR).max(1));
            slots.map_or(0, |_| usize::MAX)
        } else if is_on(file, libc::TMPFS_MAGIC) {
            // It does not take `RWF_NOWAIT`.
            (flags, kernel_syncs) = (0, false);
            usize::MAX
        } else {
            kernel_syncs = !is_on(file, libc::FUSE_SUPER_MAGIC);
            queue_slots(metadata.dev()).map_or(0, |slots| slots / QUEUE_DIVISOR)
        };
        Ok(Self { most_in_flight, flags, most_in_kernel, kernel_syncs })
    }
}

/// The room in the request queue of a device, or of the disk that it is a partition of.
fn queue_slots(device: u64) -> Option<usize> {
    let disk = BlockDevice::numbered(device).whole();
    disk.number("queue/nr_requests").filter(|_| disk.0.join("mq").exists()).map(|slots| slots as usize)
}

fn is_on(file: &File, kind: libc::c_long) -> bool {
    // SAFETY: the structure holds only integers, and the kernel fills it.
    unsafe {
        let mut file_system: libc::statfs = std::mem::zeroed();
        libc::fstatfs(file.as_raw_fd(), &raw mut file_system) == 0 && file_system.f_type == kind
    }
}
