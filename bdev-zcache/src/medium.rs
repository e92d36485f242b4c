//! Finds the file or device beneath a bdev, and an identity for it that outlasts reboots and renames.
//!
//! Identities are stored on the flash, and default UUIDs are derived from them, so their text must never
//! change.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use async_spdk::{BdevInfo, blocking};

use crate::Error;
use crate::stamp::Stamp;

/// The vbdevs that only pass data on: their key in `driver_specific`, and the key of their base.
const WRAPPERS: [(&str, &str); 5] = [
    ("delay", "base_bdev_name"),
    ("error_disk", "base_bdev"),
    ("passthru", "base_bdev_name"),
    ("split", "base_bdev"),
    ("zoned_block", "base_bdev"),
];

/// Where a block device's folder in sysfs may hold its identity, the best first.
const SYSFS_IDENTITIES: [&str; 6] = ["wwid", "device/wwid", "dm/uuid", "md/uuid", "serial", "device/serial"];

/// The bdev beneath any wrappers, and the offset in bytes at which `bdev` starts on it.
pub(crate) fn bottom_of(bdev: &BdevInfo) -> (BdevInfo, u64) {
    let (mut bdev, mut offset) = (bdev.clone(), 0);
    while let Some(base) =
        WRAPPERS.iter().find_map(|(kind, key)| BdevInfo::find(bdev.details[kind][key].as_str()?))
    {
        offset += bdev.details["split"]["offset_blocks"].as_u64().unwrap_or(0) * u64::from(bdev.block_bytes);
        bdev = base;
    }
    (bdev, offset)
}

/// Identifies a medium until the next reboot, to detect two bdevs on the same file or device.
#[derive(Clone, Debug, PartialEq)]
enum Place {
    File { device: u64, inode: u64 },
    BlockDevice(u64),
    Elsewhere,
}

/// What a bdev keeps its data on.
#[derive(Clone, Debug)]
pub(crate) struct Medium {
    pub identity: String,
    pub change_stamp: Option<Stamp>,
    /// Whether it is in memory, so that its data is lost when the process ends.
    pub is_volatile: bool,
    /// Its physical sectors have 4 KiB or more, and start at multiples of 4 KiB. The cache too stores an aligned
    /// 4 KiB whole or not at all, but nothing larger.
    pub has_4k_sectors: bool,
    place: Place,
    offset: u64,
    path: Option<PathBuf>,
}

impl Medium {
    pub(crate) async fn under(bdev: &BdevInfo) -> Result<Self, Error> {
        let (bottom, offset) = bottom_of(bdev);
        let text = |module: &str, key: &str| bottom.details[module][key].as_str();
        let mut medium = if let Some(path) = text("aio", "filename").or(text("uring", "filename")) {
            let (action, path) =
                (format!("identify {path}, which is beneath '{}'", bdev.name), PathBuf::from(path));
            blocking::run(|| Self::at(path)).await.map_err(|cause| Error::System { action, cause })?
        } else {
            let identity = match (text("rbd", "pool_name"), text("rbd", "rbd_name")) {
                (Some(pool), Some(image)) => match text("rbd", "namespace_name") {
                    Some(namespace) => format!("rbd {pool}/{namespace}/{image}"),
                    None => format!("rbd {pool}/{image}"),
                },
                _ if bottom.module == "null" => format!("null {}", bottom.name),
                _ => format!("uuid {}", bottom.uuid),
            };
            let is_volatile = matches!(&*bottom.module, "malloc" | "null");
            Self {
                identity,
                change_stamp: None,
                is_volatile,
                has_4k_sectors: bottom.physical_block_bytes().is_some_and(|bytes| bytes >= 4096),
                place: Place::Elsewhere,
                offset: 0,
                path: None,
            }
        };
        // The kernel counts writes for the whole device, including those to its other splits, so the count
        // says nothing about this split.
        if bottom.size_bytes != bdev.size_bytes && matches!(medium.change_stamp, Some(Stamp::Counted { .. }))
        {
            medium.change_stamp = None;
        }
        if offset > 0 {
            medium.offset = offset;
            medium.has_4k_sectors &= offset.is_multiple_of(4096);
            medium.identity += &format!(" from byte {offset}");
        }
        Ok(medium)
    }

    pub(crate) fn at(path: PathBuf) -> io::Result<Self> {
        let metadata = fs::metadata(&path)?;
        let mut has_4k_sectors = false;
        let (identity, place, change_stamp) = if metadata.file_type().is_block_device() {
            let device = metadata.rdev();
            let folder = format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device));
            let identity =
                device_identity(Path::new(&folder)).unwrap_or_else(|| format!("path {}", path.display()));
            has_4k_sectors = has_aligned_4k_sectors(Path::new(&folder));
            let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
            let stamp = boot_id.and_then(|boot_id| Stamp::of_device(Path::new(&folder), &boot_id));
            (identity, Place::BlockDevice(device), stamp)
        } else {
            let place = Place::File { device: metadata.dev(), inode: metadata.ino() };
            let stamp = metadata.modified().ok().and_then(nanoseconds).map(Stamp::Modified);
            (file_identity(&path, &metadata), place, stamp)
        };
        Ok(Self {
            identity,
            change_stamp,
            is_volatile: false,
            has_4k_sectors,
            place,
            offset: 0,
            path: Some(path),
        })
    }

    /// Whether the identity outlasts restarts. A path or a bdev's UUID may not.
    pub(crate) fn has_lasting_identity(&self) -> bool {
        !self.identity.starts_with("path ") && !self.identity.starts_with("uuid ")
    }

    /// The regular file that it is in, and where it starts there.
    pub(crate) fn file(&self) -> Option<(&Path, u64)> {
        self.path
            .as_deref()
            .filter(|_| matches!(self.place, Place::File { .. }))
            .map(|path| (path, self.offset))
    }

    /// How a message names the `bdev` that is on it.
    pub(crate) fn name_with(&self, bdev: &str) -> String {
        self.path.as_ref().map_or(bdev.to_owned(), |path| format!("{bdev} ({})", path.display()))
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        (&self.place, self.offset) == (&other.place, other.offset)
            && (self.place != Place::Elsewhere || self.identity == other.identity)
    }

    /// The stamp as it is now, if the medium has one and its path still leads to it.
    pub(crate) async fn change_stamp_now(&self) -> Option<u64> {
        let path = self.path.clone().filter(|_| self.change_stamp.is_some())?;
        let now = blocking::run(|| Self::at(path)).await.ok().filter(|now| now.place == self.place)?;
        now.change_stamp.map(Stamp::value)
    }
}

/// Of the block device with this folder in sysfs. A stacked device states the largest size of its members,
/// so each of those is asked too.
fn has_aligned_4k_sectors(folder: &Path) -> bool {
    let number = |name: &str| fs::read_to_string(folder.join(name)).ok()?.trim().parse::<u64>().ok();
    let physical_bytes =
        number("queue/physical_block_size").or_else(|| number("../queue/physical_block_size"));
    let mut members = ["slaves", "../slaves"]
        .into_iter()
        .flat_map(|name| fs::read_dir(folder.join(name)))
        .flatten()
        .flatten();
    physical_bytes >= Some(4096)
        && number("alignment_offset") == Some(0)
        && members.all(|member| has_aligned_4k_sectors(&member.path()))
}

fn nanoseconds(time: SystemTime) -> Option<u64> {
    time.duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}

/// Identifies a file by its inode number and creation time, or by its path if it has no creation time. Device
/// numbers can change at a reboot, and an inode number alone can be reused.
fn file_identity(path: &Path, metadata: &Metadata) -> String {
    match metadata.created().ok().and_then(nanoseconds).filter(|&born_ns| born_ns > 0) {
        Some(born_ns) => format!("file inode {} born {born_ns}", metadata.ino()),
        None => format!("path {}", fs::canonicalize(path).as_deref().unwrap_or(path).display()),
    }
}

/// The identity of the block device with this folder in sysfs.
fn device_identity(folder: &Path) -> Option<String> {
    let read = |name: &str| {
        let text = fs::read(folder.join(name)).ok()?;
        let words = String::from_utf8_lossy(&text).replace('\0', " ");
        Some(words.split_whitespace().collect::<Vec<_>>().join(" ")).filter(|words| !words.is_empty())
    };
    if folder.join("partition").exists() {
        return Some(format!("{} from sector {}", device_identity(&folder.join(".."))?, read("start")?));
    }
    if let Ok(file) = fs::read_to_string(folder.join("loop/backing_file")) {
        let file = Path::new(file.trim_end_matches('\n'));
        let identity = file_identity(file, &fs::metadata(file).ok()?);
        return Some(format!("loop on {identity} from byte {}", read("loop/offset")?));
    }
    SYSFS_IDENTITIES
        .iter()
        .find_map(|name| Some(format!("{} {}", name.trim_start_matches("device/"), read(name)?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_keeps_its_place_when_renamed_and_a_copy_differs() {
        let folder = tempfile::tempdir().unwrap();
        let [first, renamed, copy] = ["a", "b", "c"].map(|name| folder.path().join(name));
        fs::write(&first, "data").unwrap();
        let before = Medium::at(first.clone()).unwrap();
        fs::rename(&first, &renamed).unwrap();
        fs::copy(&renamed, &copy).unwrap();
        let (after, other) = (Medium::at(renamed.clone()).unwrap(), Medium::at(copy).unwrap());
        assert!(before.is_same_as(&after) && !before.is_same_as(&other));
        assert_ne!(before.identity, other.identity);
        assert_eq!(before.identity == after.identity, before.identity.starts_with("file inode"));

        let touched = UNIX_EPOCH + std::time::Duration::from_secs(1000);
        fs::File::open(&renamed).unwrap().set_modified(touched).unwrap();
        assert_eq!(Medium::at(renamed).unwrap().change_stamp, Some(Stamp::Modified(1_000_000_000_000)));
    }

    #[test]
    fn only_an_aligned_part_of_a_disk_with_large_sectors_has_them() {
        let sysfs = tempfile::tempdir().unwrap();
        let (disk, partition) = (sysfs.path(), sysfs.path().join("sda1"));
        fs::create_dir(disk.join("queue")).and(fs::create_dir(&partition)).unwrap();
        for (physical_bytes, offset, expected) in [(4096, 0, true), (4096, 512, false), (512, 0, false)] {
            fs::write(disk.join("queue/physical_block_size"), format!("{physical_bytes}\n")).unwrap();
            fs::write(partition.join("alignment_offset"), format!("{offset}\n")).unwrap();
            assert_eq!(has_aligned_4k_sectors(&partition), expected);
        }
    }

    #[test]
    fn a_partition_is_known_by_its_disk_and_its_start() {
        let sysfs = tempfile::tempdir().unwrap();
        let disk = sysfs.path().join("sda");
        for folder in ["device", "sda2"] {
            fs::create_dir_all(disk.join(folder)).unwrap();
        }
        for (name, text) in [("sda2/partition", "2\n"), ("sda2/start", "4096\n"), ("serial", " \n")] {
            fs::write(disk.join(name), text).unwrap();
        }
        assert_eq!(device_identity(&disk.join("sda2")), None);
        fs::write(disk.join("device/wwid"), "t10.ATA     DISK   Z1\0\0\n").unwrap();
        assert_eq!(device_identity(&disk).unwrap(), "wwid t10.ATA DISK Z1");
        assert_eq!(device_identity(&disk.join("sda2")).unwrap(), "wwid t10.ATA DISK Z1 from sector 4096");
    }
}
