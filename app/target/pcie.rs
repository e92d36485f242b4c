//! This machine's PCIe drives, and why one could not be attached.
//!
//! SPDK gives the same error for every cause. The cause is looked for only after a failure, so a set-up
//! that works is never refused.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process;

use anyhow::{Result, bail, ensure};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};
use zcache_text::size;

use super::machine;

const DEVICES: &str = "/sys/bus/pci/devices";
const NVME_CLASS: &str = "0x010802";
const VFIO_DRIVER: &str = "vfio-pci";
/// SPDK can use these too, with physical addresses.
const UIO_DRIVERS: [&str; 2] = ["uio_pci_generic", "igb_uio"];
/// The drivers that vfio tolerates on the other devices of an IOMMU group.
const HARMLESS_DRIVERS: [&str; 3] = [VFIO_DRIVER, "pci-stub", "pcieport"];
const DMA_ENTRY_LIMIT: &str = "/sys/module/vfio_iommu_type1/parameters/dma_entry_limit";
const PAGE_BYTES: u64 = 4096;
const RESERVE_HUGEPAGES: &str = "reserve enough for `memory` with the sysctl vm.nr_hugepages";

/// Whether any NVMe drive is bound to a driver through which SPDK can use it.
pub fn has_drive_for_spdk() -> bool {
    let drives = entries(Path::new(DEVICES)).filter(|device| is_nvme(device));
    let mut drivers = drives.filter_map(|drive| link_name(&drive.join("driver")));
    drivers.any(|driver| driver == VFIO_DRIVER || UIO_DRIVERS.contains(&driver.as_str()))
}

fn with_domain(address: &str) -> String {
    let domain = if address.matches(':').count() < 2 { "0000:" } else { "" };
    format!("{domain}{}", address.to_ascii_lowercase())
}

/// Whether this machine has any device at `address`.
pub fn is_present(address: &str) -> bool {
    Path::new(DEVICES).join(with_domain(address)).exists()
}

/// Fails with the first reason why this process cannot use the drive at `address`, and how to fix it.
pub fn find_obstacle(address: &str) -> Result<()> {
    let address = with_domain(address);
    let device = Path::new(DEVICES).join(&address);
    ensure!(device.exists(), "this machine has no such PCI device; {}", nvme_drives());
    ensure!(is_nvme(&device), "it is no NVMe drive; {}", nvme_drives());

    let group = link_name(&device.join("iommu_group"));
    match (link_name(&device.join("driver")), group) {
        (Some(driver), _) if UIO_DRIVERS.contains(&driver.as_str()) => {
            ensure!(rustix::process::geteuid().is_root(), "only root can use a drive through {driver}");
            ensure!(machine::held_huge_bytes() > 0, "{driver} needs hugepages; {RESERVE_HUGEPAGES}");
            Ok(())
        }
        (Some(driver), Some(group)) if driver == VFIO_DRIVER => {
            check_access(&group)?;
            check_neighbours(&device)?;
            check_memory()
        }
        (driver, group) => bail!(
            "it is bound to {}; {}bind it to {VFIO_DRIVER}, as with `driverctl set-override {address} {VFIO_DRIVER}`",
            driver.map_or("no driver".into(), |driver| format!("the driver `{driver}`")),
            if group.is_some() { "" } else { "turn the IOMMU on in the firmware and the kernel, and " },
        ),
    }
}

/// Checks that this process can open the IOMMU group, which only one process at a time can do.
fn check_access(group: &str) -> Result<()> {
    let names = [format!("/dev/vfio/{group}"), format!("/dev/vfio/noiommu-{group}")];
    let name = names.iter().find(|name| Path::new(name).exists()).unwrap_or(&names[0]);
    let Err(error) = File::options().read(true).write(true).open(name) else { return Ok(()) };
    match error.kind() {
        ErrorKind::PermissionDenied => {
            bail!("this user may not open {name}; run as root, or give the user that file")
        }
        ErrorKind::ResourceBusy => match holder(Path::new(name)) {
            Some(id) if id == process::id() => Ok(()),
            Some(id) => {
                let program = text(format!("/proc/{id}/comm")).unwrap_or_default();
                bail!("it is in use: process {id} ({program}) has {name} open; stop that process first")
            }
            None => bail!("it is in use: another process has {name} open; stop that process first"),
        },
        _ => bail!("cannot open {name}: {error}"),
    }
}

fn check_neighbours(device: &Path) -> Result<()> {
    for neighbour in entries(&device.join("iommu_group/devices")) {
        if let Some(driver) = link_name(&neighbour.join("driver")) {
            ensure!(
                HARMLESS_DRIVERS.contains(&driver.as_str()),
                "its IOMMU group also holds {}, which is bound to the driver `{driver}`; \
                 bind that to {VFIO_DRIVER} too, or move the drive to another slot",
                file_name(&neighbour).unwrap_or_default()
            );
        }
    }
    Ok(())
}

/// vfio locks all of SPDK's memory, and takes one of its DMA entries for each page.
fn check_memory() -> Result<()> {
    let small_bytes = machine::held_small_bytes();
    if let Some(entries) = text(DMA_ENTRY_LIMIT).and_then(|limit| limit.parse::<u64>().ok()) {
        ensure!(
            small_bytes / PAGE_BYTES <= entries,
            "zcache has no hugepages, and vfio cannot map its {} in small pages; {RESERVE_HUGEPAGES}, \
             or raise {DMA_ENTRY_LIMIT} from {entries} to {}",
            size::format(small_bytes),
            // Suggest twice what is needed, which leaves entries for mapping the drives' own registers.
            2 * small_bytes / PAGE_BYTES
        );
    }
    let locked_bytes = small_bytes + machine::held_huge_bytes();
    let is_exempt = capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    if let Some(limit_bytes) = getrlimit(Resource::Memlock).current.filter(|_| !is_exempt) {
        ensure!(
            locked_bytes <= limit_bytes,
            "vfio must lock {} of memory, and this process may lock {}; \
             raise that with `ulimit -l`, or with LimitMEMLOCK in a systemd unit",
            size::format(locked_bytes),
            size::format(limit_bytes)
        );
    }
    Ok(())
}

/// The process that has `file` open, if this user may see it.
fn holder(file: &Path) -> Option<u32> {
    let has_it = |process: &PathBuf| {
        entries(&process.join("fd")).any(|open| fs::read_link(open).is_ok_and(|to| to == file))
    };
    entries(Path::new("/proc")).filter(has_it).find_map(|process| file_name(&process)?.parse().ok())
}

fn nvme_drives() -> String {
    let drives = entries(Path::new(DEVICES)).filter(|device| is_nvme(device));
    let mut addresses: Vec<_> = drives.filter_map(|device| file_name(&device)).collect();
    addresses.sort();
    match addresses.is_empty() {
        true => "no NVMe drive was found at any address".into(),
        false => format!("the NVMe drives are at {}", addresses.join(", ")),
    }
}

fn is_nvme(device: &Path) -> bool {
    text(device.join("class")).is_some_and(|class| class == NVME_CLASS)
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn link_name(link: &Path) -> Option<String> {
    file_name(&fs::read_link(link).ok()?)
}

fn file_name(path: &Path) -> Option<String> {
    Some(path.file_name()?.to_str()?.to_owned())
}

fn text(file: impl AsRef<Path>) -> Option<String> {
    Some(fs::read_to_string(file).ok()?.trim().to_owned())
}
