//! What sysfs says of a block device, and of those beneath it. Everything here can block.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// A block device, by its folder in sysfs.
#[derive(Clone, Debug)]
pub struct BlockDevice(pub PathBuf);

impl BlockDevice {
    /// `None` for any other kind of file.
    pub fn of(metadata: &Metadata) -> Option<Self> {
        metadata.file_type().is_block_device().then(|| Self::numbered(metadata.rdev()))
    }

    pub(crate) fn numbered(device: u64) -> Self {
        Self(format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device)).into())
    }

    /// One of its attributes, unless that is empty.
    pub fn text(&self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.0.join(name)).ok()?.trim().to_owned()).filter(|text| !text.is_empty())
    }

    /// The same, as a number.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name)?.parse().ok()
    }

    /// The kernel's name for it, such as `sdb1`.
    pub fn name(&self) -> Option<String> {
        Some(fs::canonicalize(&self.0).ok()?.file_name()?.to_string_lossy().into_owned())
    }

    /// The disk that it is a partition of, or else itself.
    pub fn whole(&self) -> Self {
        if self.is_partition() { Self(self.0.join("..")) } else { self.clone() }
    }

    /// Whether it is a partition.
    pub fn is_partition(&self) -> bool {
        self.0.join("partition").exists()
    }

    /// The partitions that the kernel has found on it.
    pub fn partitions(&self) -> impl Iterator<Item = Self> + use<> {
        self.listed_in(".").filter(Self::is_partition)
    }

    fn listed_in(&self, folder: &str) -> impl Iterator<Item = Self> + use<> {
        fs::read_dir(self.0.join(folder)).into_iter().flatten().flatten().map(|entry| Self(entry.path()))
    }

    /// The devices directly beneath it: a partition's disk, or the members of an MD or device-mapper device.
    pub fn members(&self) -> Vec<Self> {
        if self.is_partition() { vec![self.whole()] } else { self.listed_in("slaves").collect() }
    }

    /// Whether it was pulled, or all that it is made of was. Only a whole disk shows that by the size of its
    /// descriptor.
    pub fn is_gone(&self) -> bool {
        match self.number("size") {
            // A container may have no sysfs.
            None => self.0.try_exists().is_ok_and(|exists| !exists) && Path::new("/sys/dev/block").exists(),
            Some(size) => {
                size == 0
                    || Some(self.members())
                        .is_some_and(|all| !all.is_empty() && all.iter().all(Self::is_gone))
            }
        }
    }

    /// Whether it takes writes only in order, as a ZNS drive or a host-managed SMR disk does.
    pub fn is_host_managed(&self) -> bool {
        self.whole().text("queue/zoned").is_some_and(|model| model == "host-managed")
    }

    /// The name of an MD array that lacks a member: itself, or one beneath it.
    pub fn degraded_array(&self) -> Option<String> {
        match self.number("md/degraded") {
            Some(1..) => self.name(),
            _ => self.members().iter().find_map(Self::degraded_array),
        }
    }
}
