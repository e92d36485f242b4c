//! Change stamps: values that are recorded at a clean stop, and differ once the disk has been written.
//!
//! A file's stamp is its modification time. A block device's stamp is the kernel's count of sectors written
//! or discarded, combined with one hash that identifies the boot and one that identifies the device instance.
//! The count restarts from zero at each boot, and whenever the kernel creates the device again.
//! A loop device that covers a whole file has that file's modification time, which outlasts the device.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use uuid::Uuid;

const COUNT_MASK: u64 = (1 << 32) - 1;
const DEVICE_MASK: u64 = 0xFFF << 32;
const BOOT_MASK: u64 = !(DEVICE_MASK | COUNT_MASK);
/// Marks the stamp of a loop device that comes from its file. Releases with format 2 recorded a count there.
const LOOP_TAG: u64 = 0x1_00FF << 44;
/// Positions in a block device's `stat` file.
const WRITTEN_SECTORS: usize = 6;
const DISCARDED_SECTORS: usize = 13;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stamp {
    /// In nanoseconds.
    Modified(u64),
    Counted {
        tagged_count: u64,
        /// Whether the count began at zero for this medium. It is false for a loop device, which keeps its
        /// count from one backing file to the next.
        started_at_zero: bool,
    },
    Looped {
        tagged_time: u64,
        tagged_count: u64,
    },
}

impl Stamp {
    /// The stamp of the block device with this folder in sysfs.
    pub(crate) fn of_device(folder: &Path, boot_id: &str) -> Option<Self> {
        let read = |name: &str| fs::read_to_string(folder.join(name)).ok();
        let counts: Vec<u64> =
            read("stat")?.split_whitespace().map_while(|count| count.parse().ok()).collect();
        let sectors =
            counts.get(WRITTEN_SECTORS)?.wrapping_add(counts.get(DISCARDED_SECTORS).copied().unwrap_or(0));
        let whole_disk =
            if folder.join("partition").exists() { folder.join("..") } else { folder.to_owned() };
        // Identifies this instance of the device: sysfs gives the folder a new inode number whenever the
        // device or the partition is created again.
        let medium = fs::read_to_string(whole_disk.join("diskseq")).unwrap_or_default();
        let device = format!("{} {medium}", fs::metadata(folder).ok()?.ino());
        let tag = |text: &str| Uuid::new_v5(&Uuid::NAMESPACE_OID, text.as_bytes()).as_u64_pair().0;
        // The modulus is prime, so that writes that add up to a round size, such as a power of two, cannot
        // wrap the count back to the same value.
        let count = if sectors == 0 { 0 } else { 1 + sectors % (COUNT_MASK - 4) };
        Some(Self::Counted {
            tagged_count: tag(boot_id) & BOOT_MASK | tag(&device) & DEVICE_MASK | count,
            started_at_zero: whole_disk != folder || !folder.join("loop").exists(),
        })
    }

    /// The stamp of a loop device, whose file was last modified at this time.
    pub(crate) fn looped(self, modified_ns: u64) -> Self {
        let tagged_time = LOOP_TAG
            | Uuid::new_v5(&Uuid::NAMESPACE_OID, &modified_ns.to_le_bytes()).as_u64_pair().0 & !BOOT_MASK;
        Self::Looped { tagged_time, tagged_count: self.value() }
    }

    pub(crate) fn value(self) -> u64 {
        let (Self::Modified(value)
        | Self::Counted { tagged_count: value, .. }
        | Self::Looped { tagged_time: value, .. }) = self;
        value
    }

    /// The value to compare with the `recorded` one, or `None` if a difference would mean nothing.
    ///
    /// Counts from different boots or device instances cannot prove that the disk was written. A write is
    /// only suspected: if the device was created again within one boot, or has counted writes since a reboot.
    /// That is enough to drop clean copies, but not to refuse a volume that `has_dirty_data`.
    pub(crate) fn comparable_with(self, recorded: u64, has_dirty_data: bool) -> Option<u64> {
        match self {
            Self::Looped { tagged_count, .. } if recorded & BOOT_MASK != LOOP_TAG => {
                Self::Counted { tagged_count, started_at_zero: false }
                    .comparable_with(recorded, has_dirty_data)
            }
            Self::Counted { tagged_count, started_at_zero }
                if (tagged_count ^ recorded) & !COUNT_MASK != 0 =>
            {
                let old_count_is_lost = (tagged_count ^ recorded) & BOOT_MASK == 0;
                let is_suspect = old_count_is_lost || tagged_count & COUNT_MASK != 0;
                (is_suspect && started_at_zero && !has_dirty_data).then_some(tagged_count)
            }
            _ => Some(self.value()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_counted_write_changes_a_devices_stamp() {
        let sysfs = tempfile::tempdir().unwrap();
        let stamp = |boot_id: &str, reads: u64, written: u64, discarded: u64| {
            let stat =
                format!("  {reads} 0 {reads} 9 {reads} 0 {written} 7 0 8 8 1 0 {discarded} 0 {reads} 3\n");
            fs::write(sysfs.path().join("stat"), stat).unwrap();
            Stamp::of_device(sysfs.path(), boot_id).unwrap()
        };
        let recorded = stamp("first", 5, 800, 16).value();
        let was_written = |now: Stamp| now.comparable_with(recorded, false).map(|now| now != recorded);
        assert_eq!(was_written(stamp("first", 99, 800, 16)), Some(false));
        assert_eq!(was_written(stamp("first", 5, 801, 16)), Some(true));
        assert_eq!(was_written(stamp("first", 5, 800, 24)), Some(true));
        assert_eq!(was_written(stamp("second", 5, 0, 0)), None);
        assert_eq!(was_written(stamp("second", 5, 800, 16)), Some(true));
        assert_eq!(stamp("second", 5, 800, 16).comparable_with(recorded, true), None);
        fs::write(sysfs.path().join("diskseq"), "2").unwrap();
        assert_eq!(was_written(stamp("first", 0, 0, 0)), Some(true));
        fs::create_dir(sysfs.path().join("loop")).unwrap();
        assert_eq!(was_written(stamp("second", 5, 800, 16)), None);
    }
}
