//! What this machine offers a target: cores, memory and hugepages.

use std::fs;

use anyhow::{Result, ensure};
use rustix::fs::Access;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use zcache_text::size;

use crate::config::Cores;

/// SPDK's default buffer pools are enough for this many cores. The pools and those cores' own buffers fit in
/// [`GROUP_BYTES`].
const CORES_IN_GROUP: usize = 8;
const GROUP_BYTES: u64 = 1 << 30;
const LEAST_GROUP_BYTES: u64 = GROUP_BYTES / 2;

/// The factor by which SPDK's default buffer pools must grow for `cores`.
pub fn pool_scale(cores: &Cores) -> u64 {
    cores.0.len().div_ceil(CORES_IN_GROUP) as u64
}

/// The cores that were asked for, or else the first that this process may use. Core 0 comes last, since the
/// kernel tends to give it interrupts and housekeeping.
pub fn cores(asked: Option<Cores>) -> Result<Cores> {
    let allowed = sched_getaffinity(None)?;
    let usable: Vec<_> = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect();
    let cores = asked
        .unwrap_or_else(|| Cores(usable.iter().copied().min_by_key(|&core| core == 0).into_iter().collect()));
    // Test each core by moving to it. An isolated core is missing from the inherited affinity mask, but can
    // still be used.
    for core in &cores.0 {
        let mut one = CpuSet::new();
        one.set(*core);
        ensure!(
            sched_setaffinity(None, &one).is_ok(),
            "core {core} cannot be used; this process runs on {usable:?}"
        );
    }
    sched_setaffinity(None, &allowed)?;
    Ok(cores)
}

/// The memory that was asked for, or else enough for `cores` and for `malloc_bytes` of devices.
pub fn memory_bytes(asked_bytes: Option<u64>, cores: &Cores, malloc_bytes: u64) -> Result<u64> {
    let needed = |group_bytes: u64| malloc_bytes.saturating_add(pool_scale(cores) * group_bytes);
    let (bytes, least_bytes) = (asked_bytes.unwrap_or(needed(GROUP_BYTES)), needed(LEAST_GROUP_BYTES));
    ensure!(
        bytes >= least_bytes,
        "{} of memory is too little; this target needs at least {}",
        size::format(bytes),
        size::format(least_bytes)
    );
    let total_bytes = meminfo("MemTotal").map_or(u64::MAX, |kib| kib << 10);
    ensure!(
        bytes <= total_bytes,
        "{} of memory is more than this machine's {}",
        size::format(bytes),
        size::format(total_bytes)
    );
    Ok(bytes)
}

/// Whether to use hugepages: as asked, or else if they can hold `memory_bytes`.
pub fn hugepages(asked: Option<bool>, memory_bytes: u64) -> Result<bool> {
    let free_bytes = (meminfo("HugePages_Free").unwrap_or(0) * meminfo("Hugepagesize").unwrap_or(0)) << 10;
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    let is_mounted = mounts.lines().any(|line| {
        matches!(line.split(' ').collect::<Vec<_>>()[..], [_, folder, "hugetlbfs", ..]
            if rustix::fs::access(folder, Access::WRITE_OK).is_ok())
    });
    // Without an IOMMU, SPDK wants the pages' physical addresses, which only root can read.
    let has_iommu = fs::read_dir("/sys/class/iommu").is_ok_and(|mut units| units.next().is_some());
    let obstacle = if free_bytes < memory_bytes {
        format!(
            "{} of them are free, and {} are needed",
            size::format(free_bytes),
            size::format(memory_bytes)
        )
    } else if !is_mounted {
        "no hugetlbfs is mounted that this user can write to".to_owned()
    } else if !has_iommu && !rustix::process::geteuid().is_root() {
        "without an IOMMU only root can use them".to_owned()
    } else {
        return Ok(asked.unwrap_or(true));
    };
    ensure!(asked != Some(true), "hugepages are asked for, but {obstacle}");
    if asked.is_none() && free_bytes > 0 {
        eprintln!("zcache: running without hugepages: {obstacle}");
    }
    Ok(false)
}

/// The memory that can be taken without swapping.
pub fn available_bytes() -> u64 {
    meminfo("MemAvailable").map_or(u64::MAX, |kib| kib << 10)
}

/// The memory that SPDK has taken in hugepages.
pub fn held_huge_bytes() -> u64 {
    number_in("/proc/self/status", "HugetlbPages").unwrap_or(0) << 10
}

/// The memory that SPDK has taken in place of hugepages. DPDK maps it from a file named `nohuge`.
pub fn held_small_bytes() -> u64 {
    let bytes = |mapping: &str| {
        let (start, end) = mapping.split(' ').next()?.split_once('-')?;
        u64::from_str_radix(end, 16).ok()?.checked_sub(u64::from_str_radix(start, 16).ok()?)
    };
    let mappings = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    mappings.lines().filter(|mapping| mapping.contains("/memfd:nohuge")).filter_map(bytes).sum()
}

fn meminfo(name: &str) -> Option<u64> {
    number_in("/proc/meminfo", name)
}

fn number_in(file: &str, name: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    line.split_whitespace().next()?.parse().ok()
}
