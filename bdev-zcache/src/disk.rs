//! The part of a bdev that a volume serves.

use std::fs::File;
use std::os::unix::fs::FileExt;

use async_spdk::{Descriptor, Opener, blocking};
use zcache_engine::{Device as _, DiskInfo, Platform, Transfer};

use crate::headers::{bcache, partition_table};
use crate::holders::Candidate;
use crate::medium::Medium;
use crate::platform::{Device, Spdk};
use crate::{CreateParams, Error, Offset, probe};

/// Part of identities that are stored on the flash, so it must never change.
const AT_OFFSET: &str = " at offset ";

#[derive(Clone)]
pub(crate) struct Disk {
    pub bdev: String,
    pub medium: Medium,
    pub disk_id: Option<String>,
    pub offset: Option<Offset>,
    pub start_bytes: u64,
    pub block_bytes: u32,
    pub can_unmap: bool,
    pub can_flush: bool,
    opener: Opener,
}

impl Disk {
    /// Also returns the channel that it read a header through, if it read one. The caller keeps that until the
    /// disk is attached, for the reason that [`probe::FlashProbe::finish`] gives.
    pub(crate) async fn examine(
        disk: &Descriptor,
        params: &CreateParams,
    ) -> Result<(Self, Option<Device>), Error> {
        let info = disk.info();
        let mut found = Self {
            medium: Medium::under(&info).await?,
            disk_id: params.disk_id.clone(),
            offset: params.offset()?,
            start_bytes: 0,
            block_bytes: info.block_bytes,
            can_unmap: info.can_unmap,
            can_flush: probe::flush_reaches_medium(&info),
            opener: disk.opener().clone(),
            bdev: info.name,
        };
        let mut reader = None;
        let start_bytes = match found.offset {
            None => 0,
            Some(Offset::Bytes(bytes)) => bytes,
            Some(Offset::Bcache) => found.bcache_start(reader.insert(found.open()?)).await?,
        };
        if !start_bytes.is_multiple_of(info.block_bytes.into()) {
            return Err(found.refusal(format!(
                "its offset, {start_bytes}, is no multiple of its block size, {}; for a file, give block_size 512",
                info.block_bytes
            )));
        }
        if start_bytes > 0 && start_bytes >= info.size_bytes {
            return Err(found
                .refusal(format!("its offset, {start_bytes}, is not below its size, {}", info.size_bytes)));
        }
        found.start_bytes = start_bytes;
        Ok((found, reader))
    }

    pub(crate) fn refusal(&self, cause: String) -> Error {
        Error::Unsuitable { key: "backing_bdev", bdev: self.bdev.clone(), cause }
    }

    async fn bcache_start(&self, device: &Device) -> Result<u64, Error> {
        let bytes = bcache::SUPERBLOCK.len();
        let buffer = Spdk::on_this_thread(&self.medium).allocate(bytes);
        let buffer = buffer.ok_or_else(|| Error::Resources("a buffer".to_owned()))?;
        let (buffer, read) =
            device.transfer(Transfer::Read, bcache::SUPERBLOCK.start as u64, buffer, 0..bytes).await;
        read.map_err(|cause| self.refusal(format!("cannot read its bcache header: {cause}")))?;
        let backing = bcache::parse(buffer.get(0..bytes)).map_err(|cause| self.refusal(cause))?;
        if backing.is_attached {
            log::warn!(
                "the disk '{}' is clean, but still attached to a bcache cache set; never register the two with \
                 bcache again, since the cache's copies go out of date",
                self.bdev
            );
        }
        Ok(backing.start_bytes)
    }

    /// Logs a warning if the disk is an image whose hosts will not find what it holds.
    pub(crate) async fn warn_of_hidden_content(&self, size_bytes: u64) {
        let Some((path, medium_start)) = self.medium.file() else { return };
        let (mut head, start, opened) =
            ([0; partition_table::HEAD_BYTES], medium_start + self.start_bytes, path.to_owned());
        let read = blocking::run(move || File::open(opened)?.read_exact_at(&mut head, start).map(|()| head));
        let (Ok(head), path) = (read.await, path.display()) else { return };
        if bcache::is_superblock(&head[bcache::SUPERBLOCK]) {
            log::warn!(
                "{path} starts with a bcache header, which hosts will see; `offset: bcache` serves the data behind it"
            );
        } else if self.block_bytes != 512 && partition_table::has_small_sectors(&head, size_bytes) {
            log::warn!(
                "{path} has a partition table for 512-byte sectors, but is served with {}-byte blocks, so hosts will \
                 not find its partitions; give the disk `block_size: 512`",
                self.block_bytes
            );
        }
    }

    /// The calling thread's channel; `None` if SPDK lacks the resources.
    pub(crate) fn device(&self) -> Option<Device> {
        Device::open(&self.opener, self.start_bytes)
    }

    pub(crate) fn open(&self) -> Result<Device, Error> {
        self.device().ok_or_else(|| Error::Resources(format!("a channel to '{}'", self.bdev)))
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.opener.is_removed()
    }

    /// The identity of the whole disk, whatever the offset.
    fn whole_identity(&self) -> &str {
        self.disk_id.as_deref().unwrap_or(&self.medium.identity)
    }

    /// It includes the offset, since the cached blocks are right only for one.
    pub(crate) fn identity(&self) -> String {
        match self.start_bytes {
            0 => self.whole_identity().to_owned(),
            start => format!("{}{AT_OFFSET}{start}", self.whole_identity()),
        }
    }

    /// Whether `identity` is that of this disk with another offset.
    pub(crate) fn is_shifted(&self, identity: &str) -> bool {
        let rest = identity.strip_prefix(self.whole_identity());
        identity != self.identity() && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(AT_OFFSET))
    }

    pub(crate) fn candidate(&self) -> Candidate {
        Candidate {
            identity: self.identity(),
            whole_identity: self.whole_identity().to_owned(),
            medium: self.medium.clone(),
        }
    }

    /// What the engine is told of it, for a volume of `size_bytes`.
    pub(crate) fn info(&self, size_bytes: u64) -> DiskInfo {
        let (block_bytes, identity) = (self.block_bytes, self.identity());
        DiskInfo { block_bytes, size_bytes, identity, change_stamp: None, outran_cache: false }
    }

    pub(crate) fn physical_block_bytes(&self) -> u32 {
        if self.medium.has_4k_sectors && self.start_bytes.is_multiple_of(4096) {
            4096
        } else {
            self.block_bytes
        }
    }
}
