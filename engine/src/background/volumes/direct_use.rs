//! Notices that a disk was written without its cache.
//!
//! | Check | Notices |
//! |---|---|
//! | The disk's change stamp | Any write after a clean stop, where the platform has a stamp |
//! | The watched superblocks | A mount of a file system, and a change of the partition table |
//! | A sample of the clean copies | Other writes, if they are widespread or near the disk's start |

use super::Volumes;
use super::partitions::{SectorReader, sectors_to_watch};
use crate::background::context::BUCKETS_AT_ONCE;
use crate::basics::address::{BLOCK_BYTES_U64, Key, VolumeId};
use crate::basics::cpu::crc32c;
use crate::basics::planted::Bug;
use crate::basics::task::yield_now;
use crate::device::platform::{Device, DiskInfo, Platform};
use crate::recovery::Recorded;
use crate::tables::claims::BlockSet;
use crate::tables::disk::Disk;
use crate::tables::superblocks::fingerprint;

/// How many clean copies are compared with the disk from among its first [`HEAD_BLOCKS`] blocks. As many
/// again are sampled from the whole disk.
const SAMPLES: usize = 24;
const HEAD_BLOCKS: u64 = 1024;

/// Whether a disk still holds what it held when it was last cached, as far as that can be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Unchanged,
    Changed,
    /// The watched sector at this offset cannot be read, so a mount would go unnoticed.
    Unreadable(u64),
}

impl<P: Platform> Volumes<P> {
    pub(super) async fn look_for_direct_use(
        &self,
        reader: &mut SectorReader<'_, P::Device>,
        id: VolumeId,
        recorded: &Recorded,
        info: &DiskInfo,
    ) -> Verdict {
        let stamps = recorded.record.stamp.zip(info.change_stamp);
        if recorded.record.identity != info.identity || stamps.is_some_and(|(before, now)| before != now) {
            return Verdict::Changed;
        }
        for watched in recorded.superblocks.iter().filter(|_| !Bug::IgnoreSuperblocks.is_planted()) {
            let Some(sector) = reader.sector(watched.offset).await else {
                return Verdict::Unreadable(watched.offset);
            };
            if !watched.fingerprints.contains(&fingerprint(&sector)) {
                return Verdict::Changed;
            }
        }
        // Compare samples even if the stamps match: a stamp does not show another machine's writes to a
        // shared device.
        if self.cache.options.verify_checksums {
            for (key, checksum) in self.sample_clean_blocks(id).await {
                if reader.block(key.block()).await.is_some_and(|block| crc32c(block) != checksum) {
                    return Verdict::Changed;
                }
            }
        }
        Verdict::Unchanged
    }

    /// Starts watching the superblocks of a disk that has no I/O yet.
    pub(super) async fn watch_superblocks(
        &self,
        disk: &Disk<P::Device>,
        reader: &mut SectorReader<'_, P::Device>,
    ) {
        let mut all_watched = self.context.flush_host_writes(disk).await.is_ok();
        if all_watched {
            for offset in sectors_to_watch(reader).await {
                all_watched &= watch(disk, reader, offset).await;
            }
        }
        if !all_watched {
            warn_unwatched(disk);
        }
    }

    /// Also starts watching the superblocks of partitions that hosts have created since the attach.
    pub(super) async fn watch_new_partitions(&self, disk: &Disk<P::Device>) {
        let Some(mut reader) = SectorReader::new(&*self.context.platform, disk) else { return };
        let (volume, mut all_watched) = (&disk.volume, true);
        for offset in sectors_to_watch(&mut reader).await {
            if volume.superblocks.would_add(offset) {
                let _claim = self.context.claim(volume, BlockSet::one(offset / BLOCK_BYTES_U64)).await;
                reader.forget();
                all_watched &= disk.flush().await.is_ok() && watch(disk, &mut reader, offset).await;
            }
        }
        if !all_watched {
            warn_unwatched(disk);
        }
    }

    async fn sample_clean_blocks(&self, id: VolumeId) -> Vec<(Key, u32)> {
        let (cache, index) = (&self.cache, &self.cache.index);
        let sample = |key: Key| Some((key, cache.clean_checksum(key)?));
        let mut samples: Vec<_> =
            (0..HEAD_BLOCKS).filter_map(|block| sample(Key::new(id, block))).take(SAMPLES).collect();
        let count = cache.volume_count(id);
        let wanted = (samples.len() + SAMPLES).min((count.cached - count.dirty) as usize);
        // The index is in hash order, so its first entries are as good as random ones.
        for start in (0..index.buckets()).step_by(BUCKETS_AT_ONCE) {
            if samples.len() >= wanted {
                break;
            }
            let keys = index.scan(start..start + BUCKETS_AT_ONCE).map(|entry| index.key_of(entry.slot));
            samples.extend(
                keys.filter(|key| key.volume() == id).filter_map(sample).take(wanted - samples.len()),
            );
            yield_now().await;
        }
        samples.sort_unstable();
        samples.dedup();
        samples
    }
}

/// Starts watching a sector. The caller must have flushed the disk and must keep writers off the sector.
/// Returns whether the sector was added.
async fn watch<D: Device>(disk: &Disk<D>, reader: &mut SectorReader<'_, D>, offset: u64) -> bool {
    let superblocks = &disk.volume.superblocks;
    let sector = if superblocks.would_add(offset) { reader.sector(offset).await } else { None };
    sector.map(|sector| superblocks.add(offset, fingerprint(&sector))).is_some()
}

fn warn_unwatched<D>(disk: &Disk<D>) {
    log::warn!(
        "the disk of volume '{}' has errors or too many partitions, so a mount of it may go unnoticed",
        disk.volume.name()
    );
}
