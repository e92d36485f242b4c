//! What this machine offers a target: cores, memory and hugepages.

use std::path::Path;
use std::{fs, io};

use anyhow::{Result, ensure};
use rustix::fs::Access;
use rustix::mm::{MlockAllFlags, mlockall};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, CpuSet, capabilities, sched_getaffinity, sched_setaffinity};
use zcache_text::size;

use super::needs::Needs;
use crate::config::Cores;

/// A cache has room for 128 threads, and its keeper is one of them.
const MOST_CORES: usize = 127;

/// SPDK's memory.
pub struct Memory {
    pub bytes: u64,
    pub is_in_hugepages: bool,
    /// Why it is not enough for all that the config may come to use.
    pub shortage: Option<String>,
}

/// The cores that were asked for, or else the first that this process may use. Core 0 comes last, since the
/// kernel tends to give it interrupts and housekeeping.
pub fn cores(asked: Option<Cores>) -> Result<Cores> {
    let allowed = sched_getaffinity(None)?;
    let usable: Vec<_> = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect();
    let cores = asked
        .unwrap_or_else(|| Cores(usable.iter().copied().min_by_key(|&core| core == 0).into_iter().collect()));
    ensure!(cores.0.len() <= MOST_CORES, "a target has at most {MOST_CORES} cores");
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

/// The memory that was asked for, or else the usual. `needs` must fit it, and the machine must have it.
pub fn memory_bytes(asked_bytes: Option<u64>, needs: Needs) -> Result<u64> {
    let (bytes, least_bytes) = (asked_bytes.unwrap_or(needs.usual_bytes()), needs.least_bytes());
    ensure!(
        bytes >= least_bytes,
        "{} of memory is too little; this target needs at least {}",
        size::format(bytes),
        size::format(least_bytes)
    );
    let total_bytes = total_bytes();
    ensure!(
        bytes <= total_bytes,
        "{} of memory is more than this machine's {}",
        size::format(bytes),
        size::format(total_bytes)
    );
    Ok(bytes)
}

impl Memory {
    /// Memory of `bytes`. In hugepages, SPDK takes more as it needs them. Otherwise it cannot, so unless the size
    /// `is_asked` for, it is raised to what `needs` may use. A page takes no memory until it is used, except that vfio
    /// and RDMA lock them all: if it `is_locked`, there is no room for the most hosts.
    pub fn new(bytes: u64, is_asked: bool, is_in_hugepages: bool, is_locked: bool, needs: Needs) -> Self {
        let wanted_bytes =
            needs.working_bytes().saturating_add(if is_locked { 0 } else { needs.queue_bytes() });
        let bytes =
            if is_asked || is_in_hugepages { bytes } else { bytes.max(wanted_bytes.min(total_bytes())) };
        let (room_bytes, remedy) = match (is_in_hugepages, is_asked) {
            (true, _) => (free_huge_bytes(), "reserve more with vm.nr_hugepages"),
            (false, true) => (bytes, "raise `memory`"),
            (false, false) => (bytes, "this machine has no more"),
        };
        let shortage = (room_bytes < needs.working_bytes()).then(|| {
            let (needed, room) = (size::format(needs.working_bytes()), size::format(room_bytes));
            format!("these caches may need {needed} of memory for I/O buffers, but there are only {room}; {remedy}")
        });
        Self { bytes, is_in_hugepages, shortage }
    }
}

fn total_bytes() -> u64 {
    meminfo("MemTotal").map_or(u64::MAX, |kib| kib << 10)
}

fn free_huge_bytes() -> u64 {
    (meminfo("HugePages_Free").unwrap_or(0) * meminfo("Hugepagesize").unwrap_or(0)) << 10
}

/// Keeps the kernel from waiting for this process in order to find memory for it, which deadlocks if the machine has
/// mounted one of its volumes. Threads inherit it. It takes root, and is left out otherwise.
pub fn stay_out_of_reclaim() {
    let _ = rustix::process::configure_io_flusher_behavior(true);
    // Under a limit, allocations would fail once they reach it.
    let is_exempt = capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    let is_in_host = fs::read_to_string("/proc/self/uid_map").is_ok_and(|map| map.contains("4294967295"));
    if is_exempt && is_in_host || getrlimit(Resource::Memlock).current.is_none() {
        let _ = mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT);
    }
}

/// Whether to use hugepages: as asked, or else if they can hold `memory_bytes`.
pub fn hugepages(asked: Option<bool>, memory_bytes: u64) -> Result<bool> {
    let free_bytes = free_huge_bytes();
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

/// Fails as for an address that the machine does not have, since a device may come later.
pub fn check_rdma() -> io::Result<()> {
    let cause = if !fs::read_dir("/sys/class/infiniband").is_ok_and(|mut devices| devices.next().is_some()) {
        "this machine has no RDMA device"
    } else if !Path::new("/dev/infiniband/rdma_cm").exists() {
        "the kernel's module rdma_ucm is not loaded; install rdma-core, or run `modprobe rdma_ucm`"
    } else {
        return Ok(());
    };
    Err(io::Error::new(io::ErrorKind::AddrNotAvailable, cause))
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
