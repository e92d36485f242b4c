//! The part of a bdev that a volume serves, and what is found at its start.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use async_spdk::{BdevInfo, Opener};
use zcache_control::{DiskFacts, Refusal, RefusalKind};
use zcache_engine::{BLOCK_BYTES, Device as _, Platform, Transfer, starts_like_a_cache};

use crate::Offset;
use crate::fence::Fence;
use crate::headers::partition_table::HEAD_BYTES;
use crate::headers::{bcache, members, partition_table};
use crate::platform::{Device, Spdk};

pub(crate) struct Disk {
    pub bdev: String,
    pub disk_id: Option<String>,
    pub offset: Option<Offset>,
    pub block_bytes: u32,
    pub physical_block_bytes: u32,
    start_bytes: u64,
    opener: Opener,
    fence: Option<Arc<Fence>>,
}

impl Disk {
    pub(crate) fn new(
        bdev: &BdevInfo,
        opener: &Opener,
        facts: &DiskFacts,
        has_4k_sectors: bool,
        fence: Option<Arc<Fence>>,
    ) -> Self {
        let is_aligned = has_4k_sectors && facts.start_bytes.is_multiple_of(4096);
        Self {
            bdev: bdev.name.clone(),
            disk_id: facts.disk_id.clone(),
            offset: facts.offset,
            block_bytes: bdev.block_bytes,
            physical_block_bytes: if is_aligned { 4096 } else { bdev.block_bytes },
            start_bytes: facts.start_bytes,
            opener: opener.clone(),
            fence,
        }
    }

    /// Whether another target may be serving the volume by now.
    #[inline]
    pub(crate) fn may_be_taken(&self) -> bool {
        self.fence.as_ref().is_some_and(|fence| !fence.has_lease())
    }

    /// The calling thread's channel; `None` if SPDK lacks the resources.
    pub(crate) fn device(&self) -> Option<Device> {
        Device::open(&self.opener, self.start_bytes)
    }
}

/// Where a volume starts on its disk, and what is there.
#[derive(Default)]
pub(crate) struct Start {
    pub bytes: u64,
    pub is_like_a_cache: bool,
    pub read_bytes: u64,
    /// For the log, once the disk is served.
    pub warnings: Vec<String>,
}

async fn read_head(platform: &Spdk, device: &Device, at: u64) -> Result<[u8; HEAD_BYTES], String> {
    let buffer = platform.allocate(HEAD_BYTES).ok_or("SPDK has no memory left")?;
    let (buffer, read) = device.transfer(Transfer::Read, at, buffer, 0..HEAD_BYTES).await;
    read.map(|_| std::array::from_fn(|at| buffer.get(0..HEAD_BYTES)[at])).map_err(|cause| cause.to_string())
}

impl Start {
    /// `image` is the disk's path if it is a regular file. A head that cannot be read matters only for bcache.
    pub(crate) async fn read(
        platform: &Spdk,
        device: &Device,
        bdev: &BdevInfo,
        offset: Option<Offset>,
        image: Option<&Path>,
    ) -> Result<Self, Refusal> {
        let (BdevInfo { name, block_bytes, size_bytes, .. }, mut start) = (bdev, Self::default());
        let refusal = |cause: String| RefusalKind::Unsuitable.because(cause);
        if let Some(Offset::Bytes(bytes)) = offset {
            start.bytes = bytes;
        } else if offset.is_some() {
            let head = read_head(platform, device, 0).await;
            let head = head.map_err(|cause| refusal(format!("cannot read its bcache header: {cause}")))?;
            let backing = bcache::parse(&head[bcache::SUPERBLOCK]).map_err(refusal)?;
            (start.bytes, start.read_bytes) = (backing.start_bytes, HEAD_BYTES as u64);
            start.warnings.extend(backing.is_attached.then(|| format!(
                "the disk '{name}' is clean, but still attached to a bcache cache set; never register the two with \
                 bcache again, since the cache's copies go out of date"
            )));
        }
        let bytes = start.bytes;
        if !bytes.is_multiple_of((*block_bytes).into()) {
            return Err(refusal(format!(
                "its offset, {bytes}, is no multiple of its block size, {block_bytes}; for a file, give block_size 512"
            )));
        }
        if bytes > 0 && bytes >= *size_bytes {
            return Err(refusal(format!("its offset, {bytes}, is not below its size, {size_bytes}")));
        }
        if let Ok(head) = read_head(platform, device, bytes).await {
            start.read_bytes += HEAD_BYTES as u64;
            start.is_like_a_cache = starts_like_a_cache(&head[..BLOCK_BYTES]);
            start
                .warnings
                .extend(image.and_then(|path| hidden_content(path, &head, *block_bytes, size_bytes - bytes)));
        }
        Ok(start)
    }

    /// Warns if one of the `exposed` parts of the disk, which udev looks into, would be taken for a member of LVM or
    /// MD.
    pub(crate) async fn look_for_members(
        &mut self,
        platform: &Spdk,
        device: &Device,
        disk: &str,
        exposed: &[Range<u64>],
    ) {
        for at in exposed.iter().flat_map(members::places_in) {
            let Ok(head) = read_head(platform, device, at).await else { return };
            self.read_bytes += HEAD_BYTES as u64;
            if let Some(owner) = members::owner_of(&head) {
                return self.warnings.push(format!(
                    "{disk} has an {owner} signature that nothing hides, so this machine may activate it without its \
                     cache; install the rules that `zcache udev-rules` prints"
                ));
            }
        }
    }
}

/// A warning if the hosts of an image will not find what it holds.
fn hidden_content(path: &Path, head: &[u8; HEAD_BYTES], block_bytes: u32, size_bytes: u64) -> Option<String> {
    let path = path.display();
    if bcache::is_superblock(&head[bcache::SUPERBLOCK]) {
        return Some(format!(
            "{path} starts with a bcache header, which hosts will see; `offset: bcache` serves the data behind it"
        ));
    }
    (block_bytes != 512 && partition_table::has_small_sectors(head, size_bytes)).then(|| {
        format!(
            "{path} has a partition table for 512-byte sectors, but is served with {block_bytes}-byte blocks, so \
             hosts will not find its partitions; give the disk `block_size: 512`"
        )
    })
}
