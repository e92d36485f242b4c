//! Gives this process exclusive use of files and block devices.
//!
//! A claim is an open descriptor, so it ends with the process, however that ends. A file is locked. A block device is
//! opened exclusively, which fails while it is mounted and stops it from being mounted. It does not stay locked, since
//! udev would wait for that.

use std::fs::{self, File, Metadata, TryLockError};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use async_spdk::BlockDevice;
use bdev_zcache::internal::HOST_MANAGED;
use rustix::fs::OFlags;
use rustix::io::Errno;
use zcache_control::RefusalKind;

/// The lock is retried, because udev locks a block device for a moment whenever it probes one.
const LOCK_TRIES: u32 = 10;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

/// The paths that this process has claimed.
#[derive(Default)]
pub struct Claims {
    held: Vec<(Identity, PathBuf, File)>,
}

/// The same for every path to one file or device.
#[derive(Debug, PartialEq)]
enum Identity {
    Device(u64),
    File(u64, u64),
}

impl Claims {
    /// Claims `path`, after making sure that this user may write to it if `to_write`.
    pub fn take(&mut self, path: &Path, to_write: bool) -> Result<()> {
        let file = self.open_another(path, to_write)?;
        self.held.push((identify(path)?, path.to_owned(), file));
        Ok(())
    }

    /// Like [`Self::take`], for a claim that ends when the result is dropped.
    pub fn open_another(&self, path: &Path, to_write: bool) -> Result<File> {
        let name = path.display();
        let identity = identify(path)?;
        if let Some((_, first, _)) = self.held.iter().find(|(held, ..)| *held == identity) {
            bail!("{name} is the same device as {}, which is in use already", first.display());
        }
        let flags = if matches!(identity, Identity::Device(_)) { OFlags::EXCL } else { OFlags::empty() };
        let opened = File::options().read(true).write(to_write).custom_flags(flags.bits() as i32).open(path);
        let file = match opened {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                bail!(RefusalKind::Busy.because(format_args!(
                    "{name} is busy: a partition is mounted, or another zcache, LVM, MD or swap uses it"
                )))
            }
            opened => opened.with_context(|| format!("cannot open {name}"))?,
        };
        ensure!(
            lock(&file).with_context(|| format!("cannot lock {name}"))?,
            "{name} is in use by another zcache, or another program that locks it"
        );
        if matches!(identity, Identity::Device(_)) {
            file.unlock().with_context(|| format!("cannot unlock {name}"))?;
        }
        Ok(file)
    }
}

/// Refuses a path that is missing, mounted, host-managed or no device, without opening it.
pub fn inspect(path: &Path) -> Result<()> {
    identify(path)?;
    let device = BlockDevice::of(&fs::metadata(path)?);
    ensure!(!device.is_some_and(|device| device.is_host_managed()), "{}: {HOST_MANAGED}", path.display());
    Ok(())
}

/// A text that is the same for every path to one file or device.
pub fn node_at(path: &Path) -> Option<String> {
    Identity::of(&fs::metadata(path).ok()?).map(|identity| format!("{identity:?}"))
}

/// The same for one that is open.
pub fn node_of(file: &File) -> Option<String> {
    Identity::of(&file.metadata().ok()?).map(|identity| format!("{identity:?}"))
}

/// Why there is no device at `path`, if there is none. A device that was pulled may leave its node behind.
pub fn absence(path: &Path) -> Option<String> {
    const GONE: [Errno; 3] = [Errno::NXIO, Errno::NODEV, Errno::NOMEDIUM];
    let size = || {
        let metadata = fs::metadata(path)?;
        match Identity::of(&metadata) {
            Some(Identity::Device(_)) => File::open(path)?.seek(SeekFrom::End(0)).map(Some),
            identity => Ok(identity.map(|_| metadata.len())),
        }
    };
    let is_cut_off = || BlockDevice::of(&fs::metadata(path).ok()?).map(|device| device.is_gone());
    match size() {
        Ok(Some(0)) => Some("it has the size 0".to_owned()),
        Err(error) if error.kind() == ErrorKind::NotFound => Some("it does not exist".to_owned()),
        Err(error) if Errno::from_io_error(&error).is_some_and(|errno| GONE.contains(&errno)) => {
            Some(error.to_string())
        }
        _ => (is_cut_off() == Some(true)).then(|| "the device beneath it is gone".to_owned()),
    }
}

fn lock(file: &File) -> Result<bool> {
    for _ in 0..LOCK_TRIES {
        match file.try_lock() {
            Ok(()) => return Ok(true),
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
    Ok(false)
}

fn identify(path: &Path) -> Result<Identity> {
    let name = path.display();
    let metadata = match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!(RefusalKind::Missing.because(format_args!("{name} does not exist")))
        }
        metadata => metadata.with_context(|| format!("cannot reach {name}"))?,
    };
    let identity =
        Identity::of(&metadata).with_context(|| format!("{name} is neither a file nor a block device"))?;
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    if let Some(folder) = mount_point(&mounts, &identity) {
        bail!(RefusalKind::Busy.because(format_args!("{name} is mounted on {folder}; unmount it first")));
    }
    if let Some(device) = loop_device(&identity, path, &metadata) {
        bail!(RefusalKind::Busy.because(format_args!(
            "{name} is in use as /dev/{device}; unmount it, and detach it with `losetup -d`"
        )));
    }
    Ok(identity)
}

impl Identity {
    fn of(metadata: &Metadata) -> Option<Self> {
        match metadata.file_type() {
            kind if kind.is_block_device() => Some(Self::Device(metadata.rdev())),
            kind if kind.is_file() => Some(Self::File(metadata.dev(), metadata.ino())),
            _ => None,
        }
    }

    fn is_at(&self, path: impl AsRef<Path>) -> bool {
        path.as_ref().is_absolute()
            && fs::metadata(path).is_ok_and(|metadata| Self::of(&metadata).as_ref() == Some(self))
    }
}

fn mount_point(mounts: &str, identity: &Identity) -> Option<String> {
    mounts.lines().find_map(|line| {
        let mut fields = line.split(' ').map(|field| field.replace("\\040", " "));
        identity.is_at(fields.next()?).then(|| fields.next())?
    })
}

/// It looks only at backing files that may be this one, since the file system of another may hang.
fn loop_device(identity: &Identity, path: &Path, metadata: &Metadata) -> Option<String> {
    let real = fs::canonicalize(path).ok()?;
    let may_be_it = |other: &Path| metadata.nlink() > 1 || other.file_name() == real.file_name();
    fs::read_dir("/sys/block").ok()?.flatten().find_map(|device| {
        let backing_file = fs::read_to_string(device.path().join("loop/backing_file")).ok()?;
        let backing_file = Path::new(backing_file.trim_end());
        (may_be_it(backing_file) && identity.is_at(backing_file))
            .then(|| device.file_name().to_string_lossy().into_owned())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_found_by_identity_and_not_by_name() {
        let folder = tempfile::tempdir().unwrap();
        let [disk, link, other] = ["a disk", "link", "other"].map(|name| folder.path().join(name));
        File::create(&disk).unwrap();
        File::create(&other).unwrap();
        std::os::unix::fs::symlink(&disk, &link).unwrap();
        let mounts = format!(
            "proc /proc proc rw 0 0\n{}/a\\040disk /mnt/my\\040data ext4 rw 0 0\n",
            folder.path().display()
        );
        assert_eq!(mount_point(&mounts, &identify(&link).unwrap()).as_deref(), Some("/mnt/my data"));
        assert_eq!(mount_point(&mounts, &identify(&other).unwrap()), None);
    }
}
