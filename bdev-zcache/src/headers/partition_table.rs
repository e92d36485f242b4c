//! Tells whether a partition table counts in sectors of 512 bytes.

use super::number;

/// How much of a disk's start to read.
pub(crate) const HEAD_BYTES: usize = 8192;
const GPT_SIGNATURE: &[u8] = b"EFI PART";
const MBR_ENTRIES: std::ops::Range<usize> = 446..510;
const MBR_SIGNATURE: [u8; 2] = [0x55, 0xaa];
/// Where partitioning tools start the first partition on such a disk. With 4 KiB sectors they use 256.
const USUAL_STARTS: [u64; 2] = [63, 2048];

/// A GPT shows its sector size by its place. An MBR does not state one, so it is judged by its partitions.
pub(crate) fn has_small_sectors(head: &[u8; HEAD_BYTES], size_bytes: u64) -> bool {
    if head[4096..].starts_with(GPT_SIGNATURE) || head[MBR_ENTRIES.end..][..2] != MBR_SIGNATURE {
        return false;
    }
    let entries = head[MBR_ENTRIES].chunks(16).filter(|entry| entry[4] != 0);
    let partitions: Vec<_> = entries.map(|entry| (number::<4>(entry, 8), number::<4>(entry, 12))).collect();
    let fit =
        |sector_bytes| partitions.iter().all(|(start, length)| (start + length) * sector_bytes <= size_bytes);
    let starts_as_usual =
        partitions.iter().map(|&(start, _)| start).min().is_some_and(|start| USUAL_STARTS.contains(&start));
    head[512..].starts_with(GPT_SIGNATURE) || fit(512) && (!fit(4096) || starts_as_usual)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_judged_by_its_place_or_by_its_partitions() {
        let judge = |start: u32, length: u32, gpt_at: Option<usize>| {
            let mut head = [0; HEAD_BYTES];
            head[450] = 0x83;
            head[454..462].copy_from_slice(&[start.to_le_bytes(), length.to_le_bytes()].concat());
            head[510..512].copy_from_slice(&MBR_SIGNATURE);
            gpt_at.inspect(|&at| head[at..at + 8].copy_from_slice(GPT_SIGNATURE));
            has_small_sectors(&head, 64 << 20)
        };
        assert!(judge(128, 100_000, None) && judge(2048, 100, None) && judge(1, u32::MAX, Some(512)));
        assert!(!judge(256, 16_000, None) && !judge(1, 16_383, Some(4096)) && !judge(7, u32::MAX, None));
        assert!(!has_small_sectors(&[0; HEAD_BYTES], 64 << 20));
    }
}
