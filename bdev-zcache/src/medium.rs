//! Finds the file or device beneath a bdev, and an identity for it that outlasts reboots and renames.
//!
//! Identities are stored on the flash, and default UUIDs are derived from them, so a text that a release has
//! given a device must stay its identity or its former identity.

use std::ffi::c_long;
use std::fs::{self, File, Metadata};
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use async_spdk::{BdevInfo, BlockDevice, blocking, open_file_of};
use zcache_control::{Location, Medium, Refusal, RefusalKind, Storage};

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
    while let Some(base) = base_of(&bdev) {
        offset += bdev.details["split"]["offset_blocks"].as_u64().unwrap_or(0) * u64::from(bdev.block_bytes);
        bdev = base;
    }
    (bdev, offset)
}

fn base_of(bdev: &BdevInfo) -> Option<BdevInfo> {
    WRAPPERS.iter().find_map(|(kind, key)| BdevInfo::find(bdev.details[kind][key].as_str()?))
}

/// The bdevs right beneath a wrapper or a RAID.
pub fn bases_of(bdev: &BdevInfo) -> Vec<BdevInfo> {
    let members = bdev.details["raid"]["base_bdevs_list"].as_array().into_iter().flatten();
    members.filter_map(|member| BdevInfo::find(member["name"].as_str()?)).chain(base_of(bdev)).collect()
}

/// Whether a bdev may keep a request for ever, and takes any memory for it. Memory alone answers at once. A drive on
/// PCIe or RDMA needs memory for DMA, and gives its requests back when it is reset.
fn needs_bounce_buffers(bdev: &BdevInfo, bottom: &BdevInfo) -> bool {
    let mut layers = std::iter::successors(Some(bdev.clone()), base_of);
    match &*bottom.module {
        "aio" | "uring" | "rbd" => true,
        "nvme" => bottom.details["nvme"][0]["trid"]["trtype"] == "TCP",
        "malloc" | "null" => layers.any(|it| matches!(&*it.module, "delay" | "error")),
        _ => false,
    }
}

/// A bdev, with what it is stacked on.
pub(crate) struct Stack {
    pub bottom: BdevInfo,
    /// By which the bottom's file or block device was opened.
    pub path: Option<PathBuf>,
    /// Without them, it could not be given up while it hangs.
    pub needs_bounce_buffers: bool,
    offset: u64,
    size_bytes: u64,
}

/// What a bdev keeps its data on.
pub(crate) struct Beneath {
    pub medium: Medium,
    pub change_stamp: Option<Stamp>,
    /// Its physical sectors have 4 KiB or more, and start at multiples of 4 KiB. The cache too stores an aligned
    /// 4 KiB whole or not at all, but nothing larger.
    pub has_4k_sectors: bool,
    pub is_file: bool,
    pub is_host_managed: bool,
    /// The bytes of a block device and of its partitions whose content udev acts on.
    pub exposed: Vec<Range<u64>>,
}

impl Stack {
    pub(crate) fn under(bdev: &BdevInfo) -> Self {
        let (bottom, offset) = bottom_of(bdev);
        let path = ["aio", "uring"].iter().find_map(|module| bottom.details[module]["filename"].as_str());
        let needs_bounce_buffers = needs_bounce_buffers(bdev, &bottom);
        Self {
            path: path.map(PathBuf::from),
            needs_bounce_buffers,
            bottom,
            offset,
            size_bytes: bdev.size_bytes,
        }
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.bottom.module == "nvme" && self.bottom.details["nvme"][0]["trid"]["trtype"] != "PCIe"
    }

    /// It asks the descriptor that the bdev has open, since the path may lead to another device by now.
    pub(crate) async fn identify(&self) -> Result<Beneath, Refusal> {
        let mut found = match self.path.clone() {
            Some(path) => {
                let (action, file) =
                    (format!("cannot identify {}", path.display()), open_file_of(&self.bottom.name));
                let found = blocking::run_apart(move || {
                    Beneath::of(&file?.map_or_else(|| File::open(&path), Ok)?, &path)
                });
                found.await.map_err(|cause| refusal(cause).at(action))?
            }
            None => self.without_file(),
        };
        let Medium { identity, former_identity, location, .. } = &mut found.medium;
        let start = location.bytes.start + self.offset;
        location.bytes = start..start + self.size_bytes;
        // The kernel counts writes for the whole device, including those to its other splits, so the count
        // says nothing about this split.
        if self.bottom.size_bytes != self.size_bytes && !found.is_file {
            found.change_stamp = None;
        }
        found.exposed.retain(|_| self.bottom.size_bytes == self.size_bytes);
        if self.offset > 0 {
            found.has_4k_sectors &= self.offset.is_multiple_of(4096);
            [identity, former_identity]
                .into_iter()
                .for_each(|it| *it += &format!(" from byte {}", self.offset));
        }
        Ok(found)
    }

    fn without_file(&self) -> Beneath {
        let bottom = &self.bottom;
        let text = |key: &str| bottom.details["rbd"][key].as_str();
        let identity = match (text("pool_name"), text("namespace_name"), text("rbd_name")) {
            (Some(pool), Some(namespace), Some(image)) => format!("rbd {pool}/{namespace}/{image}"),
            (Some(pool), None, Some(image)) => format!("rbd {pool}/{image}"),
            _ if bottom.module == "null" => format!("null {}", bottom.name),
            _ => format!("uuid {}", bottom.uuid),
        };
        let storage = match &*bottom.module {
            "malloc" => Storage::Memory,
            "null" => Storage::Null,
            _ => Storage::Lasting,
        };
        let location = Location { root: identity.clone(), bytes: 0..0 };
        Beneath {
            medium: Medium { former_identity: identity.clone(), identity, location, storage },
            change_stamp: None,
            has_4k_sectors: bottom.physical_block_bytes().is_some_and(|bytes| bytes >= 4096),
            is_file: false,
            is_host_managed: false,
            exposed: Vec::new(),
        }
    }
}

fn refusal(cause: io::Error) -> Refusal {
    let is_short = matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM));
    if is_short { RefusalKind::NoMemory } else { RefusalKind::System }.because(cause)
}

/// The file or block device at `path`. It blocks.
pub fn medium_at(path: &Path) -> io::Result<Medium> {
    Beneath::of(&File::open(path)?, path).map(|found| found.medium)
}

impl Beneath {
    /// Its location has only a start.
    fn of(file: &File, path: &Path) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let device = BlockDevice::of(&metadata);
        let (identities, change_stamp) = match &device {
            None => {
                (file_identities(path, &metadata, Some(file)), modified_ns(&metadata).map(Stamp::Modified))
            }
            Some(device) => {
                let nameless = || [(); 2].map(|()| format!("path {}", path.display()));
                (device_identities(device).unwrap_or_else(nameless), device_stamp(device))
            }
        };
        let ([identity, former_identity], (root, start)) = (identities, locate(&metadata));
        let location = Location { root, bytes: start..start };
        Ok(Self {
            medium: Medium { identity, former_identity, location, storage: Storage::Lasting },
            change_stamp,
            has_4k_sectors: device.as_ref().is_some_and(has_aligned_4k_sectors),
            is_file: device.is_none(),
            is_host_managed: device.as_ref().is_some_and(BlockDevice::is_host_managed),
            exposed: device.as_ref().map(exposed_parts).unwrap_or_default(),
        })
    }
}

/// Those that no rule like the ones of `zcache udev-rules` has hidden.
fn exposed_parts(device: &BlockDevice) -> Vec<Range<u64>> {
    let exposed = |(part, start): (BlockDevice, u64)| {
        let known = fs::read_to_string(format!("/run/udev/data/b{}", part.text("dev")?)).unwrap_or_default();
        let is_hidden =
            ["E:SYSTEMD_READY=0", "E:UDISKS_IGNORE=1"].iter().all(|it| known.lines().any(|line| line == *it));
        (!is_hidden).then_some(start * 512..(start + part.number("size")?) * 512)
    };
    let partitions = device.partitions().filter_map(|part| part.number("start").map(|start| (part, start)));
    [(device.clone(), 0)].into_iter().chain(partitions).filter_map(exposed).collect()
}

/// What a loop device is on.
fn backing_file(device: &BlockDevice) -> Option<(PathBuf, Metadata)> {
    let text = fs::read_to_string(device.0.join("loop/backing_file")).ok()?;
    let path = PathBuf::from(text.trim_end_matches('\n'));
    fs::metadata(&path).ok().map(|metadata| (path, metadata))
}

/// The whole disk or the file that holds a file or a block device, and the byte at which it starts there.
fn locate(metadata: &Metadata) -> (String, u64) {
    fn beneath(device: &BlockDevice) -> Option<(String, u64)> {
        let ((root, start), offset) = match backing_file(device) {
            Some((_, file)) => (locate(&file), device.number("loop/offset")?),
            None if device.is_partition() => (beneath(&device.whole())?, device.number("start")? * 512),
            None => ((format!("device {}", device.text("dev")?), 0), 0),
        };
        Some((root, start + offset))
    }
    match BlockDevice::of(metadata) {
        Some(device) => beneath(&device).unwrap_or_else(|| (format!("device {}", metadata.rdev()), 0)),
        None => (format!("file {} {}", metadata.dev(), metadata.ino()), 0),
    }
}

fn device_stamp(device: &BlockDevice) -> Option<Stamp> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let counted = Stamp::of_device(&device.0, &boot)?;
    let is_whole = ["loop/offset", "loop/sizelimit"].iter().all(|name| device.number(name) == Some(0));
    let file = backing_file(device).filter(|(_, file)| is_whole && file.is_file());
    Some(file.and_then(|(_, file)| modified_ns(&file)).map_or(counted, |time| counted.looped(time)))
}

/// A stacked device states the largest size of its members, so each of those is asked too.
fn has_aligned_4k_sectors(device: &BlockDevice) -> bool {
    device.whole().number("queue/physical_block_size") >= Some(4096)
        && device.number("alignment_offset") == Some(0)
        && device.whole().members().iter().all(has_aligned_4k_sectors)
}

fn nanoseconds(time: SystemTime) -> Option<u64> {
    time.duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}

fn modified_ns(metadata: &Metadata) -> Option<u64> {
    metadata.modified().ok().and_then(nanoseconds)
}

/// A file's identity, and its former one.
///
/// That was its inode number and creation time, or its path if it has no creation time. Device numbers can change at a
/// reboot, and an inode number alone can be reused. But one command can make such files on two new file systems within
/// one tick of the clock, so the identity also has a mark that tells those apart.
fn file_identities(path: &Path, metadata: &Metadata, file: Option<&File>) -> [String; 2] {
    match metadata.created().ok().and_then(nanoseconds).filter(|&born_ns| born_ns > 0) {
        Some(born_ns) => {
            let former = format!("file inode {} born {born_ns}", metadata.ino());
            [former.clone() + &file.and_then(mark).unwrap_or_default(), former]
        }
        None => {
            [(); 2].map(|()| format!("path {}", fs::canonicalize(path).as_deref().unwrap_or(path).display()))
        }
    }
}

/// The file system's ID where that outlasts a remount, or else the inode's generation where that is random.
fn mark(file: &File) -> Option<String> {
    let (mut system, mut generation) = (MaybeUninit::<libc::statfs>::uninit(), 0 as c_long);
    // SAFETY: the descriptor is open, and the struct is read only if the call has filled it.
    let system =
        unsafe { (libc::fstatfs(file.as_raw_fd(), system.as_mut_ptr()) == 0).then(|| system.assume_init()) }?;
    // SAFETY: the ID is two 32-bit numbers.
    let id = unsafe { std::mem::transmute::<libc::fsid_t, u64>(system.f_fsid) };
    match system.f_type {
        libc::EXT4_SUPER_MAGIC | libc::BTRFS_SUPER_MAGIC | libc::TMPFS_MAGIC => {
            Some(format!(" on {id:016x}"))
        }
        libc::XFS_SUPER_MAGIC | libc::F2FS_SUPER_MAGIC => {
            // SAFETY: the descriptor is open, and the call writes at most a long.
            let code = unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETVERSION, &raw mut generation) };
            (code == 0).then(|| format!(" generation {generation}"))
        }
        _ => None,
    }
}

/// The identity of a block device, and its former one.
fn device_identities(device: &BlockDevice) -> Option<[String; 2]> {
    let read = |name: &str| {
        let text = fs::read(device.0.join(name)).ok()?;
        let words = String::from_utf8_lossy(&text).replace('\0', " ");
        Some(words.split_whitespace().collect::<Vec<_>>().join(" ")).filter(|words| !words.is_empty())
    };
    if device.is_partition() {
        let start = read("start")?;
        return Some(device_identities(&device.whole())?.map(|disk| format!("{disk} from sector {start}")));
    }
    if let Some((path, metadata)) = backing_file(device) {
        let (file, offset) =
            (metadata.is_file().then(|| File::open(&path).ok()).flatten(), read("loop/offset")?);
        let identities = file_identities(&path, &metadata, file.as_ref());
        return Some(identities.map(|file| format!("loop on {file} from byte {offset}")));
    }
    let stated = |name: &&str| Some(format!("{} {}", name.trim_start_matches("device/"), read(name)?));
    SYSFS_IDENTITIES.iter().find_map(stated).map(|identity| [identity.clone(), identity])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_keeps_its_place_when_renamed_and_a_copy_differs() {
        let folder = tempfile::tempdir().unwrap();
        let [first, renamed, copy] = ["a", "b", "c"].map(|name| folder.path().join(name));
        fs::write(&first, "data").unwrap();
        let before = medium_at(&first).unwrap();
        fs::rename(&first, &renamed).unwrap();
        fs::copy(&renamed, &copy).unwrap();
        let (after, other) = (medium_at(&renamed).unwrap(), medium_at(&copy).unwrap());
        assert!(before.location == after.location && before.location != other.location);
        assert_ne!(before.identity, other.identity);
        assert_eq!(before.identity == after.identity, before.identity.starts_with("file inode"));

        let touched = UNIX_EPOCH + std::time::Duration::from_secs(1000);
        fs::File::open(&renamed).unwrap().set_modified(touched).unwrap();
        let found = Beneath::of(&File::open(&renamed).unwrap(), &renamed).unwrap();
        assert_eq!(found.change_stamp, Some(Stamp::Modified(1_000_000_000_000)));
    }

    #[test]
    fn only_an_aligned_part_of_a_disk_with_large_sectors_has_them() {
        let sysfs = tempfile::tempdir().unwrap();
        let (disk, partition) = (sysfs.path(), sysfs.path().join("sda1"));
        fs::create_dir(disk.join("queue")).and(fs::create_dir(&partition)).unwrap();
        fs::write(partition.join("partition"), "1\n").unwrap();
        for (physical_bytes, offset, expected) in [(4096, 0, true), (4096, 512, false), (512, 0, false)] {
            fs::write(disk.join("queue/physical_block_size"), format!("{physical_bytes}\n")).unwrap();
            fs::write(partition.join("alignment_offset"), format!("{offset}\n")).unwrap();
            assert_eq!(has_aligned_4k_sectors(&BlockDevice(partition.clone())), expected);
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
        assert_eq!(device_identities(&BlockDevice(disk.join("sda2"))), None);
        fs::write(disk.join("device/wwid"), "t10.ATA     DISK   Z1\0\0\n").unwrap();
        assert_eq!(device_identities(&BlockDevice(disk.clone())).unwrap(), ["wwid t10.ATA DISK Z1"; 2]);
        assert_eq!(
            device_identities(&BlockDevice(disk.join("sda2"))).unwrap(),
            ["wwid t10.ATA DISK Z1 from sector 4096"; 2]
        );
    }
}
