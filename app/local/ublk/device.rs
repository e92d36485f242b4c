//! Makes, finds again and deletes the kernel's devices, and their names in /dev/zcache. Everything here blocks.
//!
//! A device outlasts the target. Its label tells the next one which volume it shows, and which config file made it.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use async_spdk::blocking;
use uuid::Uuid;
use zerocopy::IntoBytes;

use super::abi::{self, DeviceInfo, Parameters};
use super::driver::{Driver, FEATURES};
use crate::BLOCK_BYTES;
use crate::config::{UBLK_LINKS, Ublk};
use crate::local::arena::MOST_BUFFER_BYTES;
use crate::local::link::{Link, MOST_RANGE_SECTORS, SECTOR_BYTES};

const DEPTH: u16 = 128;
/// The bits of a label that come from the volume. The rest come from the config file's path. Later releases must keep both.
const OF_VOLUME: u64 = (1 << 40) - 1;
/// If a target dies with a queue full, Linux 6.12 notices that only when a request times out. A request of a live
/// target never does.
const TIMEOUT_MS: &str = "2000";
/// How often, and after what pause, a device is tried that the kernel has not yet taken from its last target.
const RECOVERY_TRIES: u32 = 80;
const RECOVERY_PAUSE: Duration = Duration::from_millis(50);

/// The config file's part of a label.
#[derive(Clone, Copy, Default)]
pub struct Owner(u64);

fn hash(bytes: &[u8]) -> u64 {
    Uuid::new_v5(&Uuid::NAMESPACE_OID, bytes).as_u64_pair().1
}

impl Owner {
    pub fn of(config_file: &str) -> Self {
        Self(hash(config_file.as_bytes()) & !OF_VOLUME)
    }

    fn owns(self, device: &DeviceInfo) -> bool {
        device.label & !OF_VOLUME == self.0
    }
}

/// A device that this target has open.
pub struct Device {
    pub info: DeviceInfo,
    name: PathBuf,
    pub is_recovered: bool,
}

/// The number of the device that a name leads to.
fn id_at(name: &Path) -> Option<u32> {
    fs::read_link(name).ok()?.to_str()?.strip_prefix("../ublkb")?.parse().ok()
}

/// The kernel takes a moment to notice that a server has ended.
fn is_served(device: &DeviceInfo) -> bool {
    device.state != abi::QUIESCED && Path::new(&format!("/proc/{}", device.server_pid)).exists()
}

/// Waits until the kernel has taken a device from its last server. If the kernel is stuck in that, any other command would
/// wait with it, and this process could never end.
fn await_release(driver: &mut Driver, id: u32) -> Result<()> {
    for _ in 0..RECOVERY_TRIES {
        if driver.device(id).is_none_or(|device| device.state != abi::LIVE) {
            return Ok(());
        }
        thread::sleep(RECOVERY_PAUSE);
    }
    bail!("an earlier target, or another, still has /dev/ublkb{id}; if none runs, only a reboot frees it")
}

/// Fails the requests of a device that has no server. Its number is free once its last user has closed it.
fn delete(driver: &mut Driver, id: u32) -> Result<()> {
    await_release(driver, id)?;
    driver.run(abi::STOP_DEVICE, id, &mut [])?;
    let delete = move || Driver::open().map(|mut driver| driver.run(abi::DELETE_DEVICE, id, &mut []));
    let deleting = blocking::spawn_thread("ublk-delete", delete)?;
    for _ in (0..RECOVERY_TRIES).take_while(|_| !deleting.is_finished() && driver.device(id).is_some()) {
        thread::sleep(RECOVERY_PAUSE);
    }
    Ok(())
}

/// Fails if the device is mounted, or has another on top of it.
pub fn check_unused(name: &Path) -> Result<()> {
    match File::options().read(true).custom_flags(libc::O_EXCL).open(name) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            bail!("{} is in use; unmount it first", name.display())
        }
        _ => Ok(()),
    }
}

/// Each name, with the number of its device.
fn names() -> impl Iterator<Item = (u32, PathBuf)> {
    let names = fs::read_dir(UBLK_LINKS).into_iter().flatten().flatten().map(|entry| entry.path());
    names.filter_map(|name| Some((id_at(&name)?, name)))
}

/// `zcache release-ublk`: deletes the devices whose target has ended.
pub fn release() -> Result<()> {
    let release = |(id, name): (u32, PathBuf)| {
        let mut driver = Driver::open()?;
        let device = driver.device(id);
        if !device.as_ref().is_some_and(is_served) {
            device
                .map(|_| delete(&mut driver, id))
                .transpose()
                .with_context(|| name.display().to_string())?;
            fs::remove_file(&name)?;
            writeln!(io::stdout(), "{} is deleted", name.display())?;
        }
        Ok(())
    };
    // One failure must not keep the other devices.
    names().map(release).collect::<Vec<_>>().into_iter().collect()
}

/// Takes away the names and the devices that an earlier run has made, and that are not `wanted`.
pub fn sweep(owner: Owner, wanted: &[PathBuf]) -> Result<()> {
    for (id, name) in names().filter(|(_, name)| !wanted.contains(name)) {
        let mut driver = Driver::open()?;
        match driver.device(id).filter(|device| owner.owns(device)) {
            Some(_) if wanted.iter().any(|name| id_at(name) == Some(id)) => {}
            Some(device) if !is_served(&device) => {
                log::warn!("{} has left the config file, so its requests now fail", name.display());
                delete(&mut driver, id)?;
            }
            _ => continue,
        }
        fs::remove_file(&name)?;
    }
    Ok(())
}

fn recover(driver: &mut Driver, id: u32) -> Result<()> {
    await_release(driver, id)?;
    for _ in 0..RECOVERY_TRIES {
        match driver.run(abi::START_RECOVERY, id, &mut []) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => thread::sleep(RECOVERY_PAUSE),
            // An earlier target got this far.
            Err(error) if error.kind() == ErrorKind::InvalidInput => return Ok(()),
            started => return Ok(started?),
        }
    }
    bail!("an earlier target, or another, still has /dev/ublkb{id}")
}

fn add(driver: &mut Driver, id: Option<u32>, queues: u16, label: u64, link: &Link) -> Result<DeviceInfo> {
    let (id, most_bytes) = (id.unwrap_or(abi::ANY_ID), MOST_BUFFER_BYTES as u32);
    let mut info = DeviceInfo {
        queues,
        depth: DEPTH,
        most_bytes,
        id,
        server_pid: std::process::id().cast_signed(),
        flags: FEATURES,
        label,
        ..Default::default()
    };
    driver.run(abi::ADD_DEVICE, id, info.as_mut_bytes()).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => anyhow!("another ublk device has the id {id}"),
        ErrorKind::PermissionDenied => {
            anyhow!("the kernel makes no more ublk devices; raise ublk_drv's ublks_max")
        }
        _ => anyhow!(error).context("the kernel does not make the device"),
    })?;
    let mut parameters = Parameters {
        bytes: size_of::<Parameters>() as u32,
        parts: abi::HAS_BASIC_AND_DISCARD,
        attributes: abi::VOLATILE_CACHE,
        logical_shift: link.identity.block_bytes.ilog2() as u8,
        physical_shift: link.physical_block_bytes.ilog2() as u8,
        least_shift: BLOCK_BYTES.ilog2() as u8,
        optimal_shift: BLOCK_BYTES.ilog2() as u8,
        most_sectors: most_bytes / SECTOR_BYTES as u32,
        sectors: link.size_bytes() / SECTOR_BYTES,
        discard_granularity: BLOCK_BYTES as u32,
        most_discard_sectors: MOST_RANGE_SECTORS,
        most_zero_sectors: MOST_RANGE_SECTORS,
        most_discard_segments: 1,
        ..Default::default()
    };
    driver
        .run(abi::SET_PARAMETERS, info.id, parameters.as_mut_bytes())
        .context("the kernel refuses its geometry")?;
    Ok(info)
}

impl Device {
    /// Takes the volume's device over from an earlier target, or else makes one with so many `queues`. Also returns
    /// its character device.
    pub fn open(ublk: &Ublk, owner: Owner, link: &Link, queues: u16) -> Result<(Self, File)> {
        let (mut driver, name) = (Driver::open()?, ublk.link());
        let identity = [link.identity.uuid.as_bytes(), &link.identity.block_bytes.to_le_bytes()[..]].concat();
        let label = owner.0 | hash(&identity) & OF_VOLUME;
        let is_its = |device: &DeviceInfo| (device.label ^ label) & OF_VOLUME == 0;
        if let Some(other) = id_at(&name).and_then(|id| driver.device(id)).filter(|it| !is_its(it)) {
            ensure!(owner.owns(&other), "it names /dev/ublkb{}, which is another target's", other.id);
            let is_left = !is_served(&other);
            ensure!(
                !is_left || check_unused(&name).is_ok(),
                "it shows another volume, which is in use; give that \
                volume this name again, or take the entry out of `ublk` and reload to fail its requests"
            );
            is_left.then(|| delete(&mut driver, other.id)).transpose()?;
        }
        let mut earlier = driver.devices().into_iter().find(is_its);
        if let Some(unstarted) = earlier.take_if(|it| it.state == abi::DEAD) {
            delete(&mut driver, unstarted.id)?;
        }
        let info = match earlier {
            Some(info) => recover(&mut driver, info.id).map(|()| info)?,
            None => add(&mut driver, ublk.id, queues, label, link)?,
        };
        if let Some(id) = ublk.id.filter(|id| *id != info.id) {
            log::warn!(
                "{} keeps the id {} in place of {id}, since it may be in use",
                name.display(),
                info.id
            );
        }
        let this = Self { info, name, is_recovered: earlier.is_some() };
        this.give_name().context("cannot give it its name")?;
        let path = format!("/dev/ublkc{}", info.id);
        Ok((this, File::options().read(true).write(true).open(&path).context(path)?))
    }

    /// It comes before the disk does, so that udev's rule finds it.
    fn give_name(&self) -> io::Result<()> {
        if id_at(&self.name) != Some(self.info.id) {
            fs::create_dir_all(UBLK_LINKS)?;
            fs::set_permissions(UBLK_LINKS, Permissions::from_mode(0o755))?;
            let _ = fs::remove_file(&self.name);
            symlink(format!("../ublkb{}", self.info.id), &self.name)?;
        }
        Ok(())
    }

    /// Call it once all queues fetch requests. For a new device, it waits until the kernel has read the partition table.
    pub fn start(&self) -> Result<()> {
        let (opcode, id) =
            (if self.is_recovered { abi::END_RECOVERY } else { abi::START_DEVICE }, self.info.id);
        Driver::open()?.run(opcode, id, &mut []).context("the kernel does not start the device")?;
        let _ = fs::write(format!("/sys/block/ublkb{id}/queue/io_timeout"), TIMEOUT_MS);
        if self.is_recovered {
            // It may have another name now.
            let _ = fs::write(format!("/sys/block/ublkb{id}/uevent"), "change");
        }
        Ok(())
    }

    /// As the kernel has it.
    pub fn size_bytes(&self) -> Option<u64> {
        let sectors = fs::read_to_string(format!("/sys/block/ublkb{}/size", self.info.id)).ok()?;
        Some(sectors.trim().parse::<u64>().ok()? * SECTOR_BYTES)
    }

    /// `None` if somebody has deleted the device, whose number may be another's by now.
    fn driver(&self) -> Result<Option<Driver>> {
        let mut driver = Driver::open()?;
        Ok(driver.device(self.info.id).is_some_and(|now| now.label == self.info.label).then_some(driver))
    }

    /// Takes the disk away. The kernel first writes out what it has for it, so the queues must still run.
    pub fn stop(&self) -> Result<()> {
        self.driver()?.map(|mut driver| driver.run(abi::STOP_DEVICE, self.info.id, &mut [])).transpose()?;
        Ok(())
    }

    /// Call it once the character device is closed. The name goes last, since a later run finds the device by it.
    pub fn delete(&self) -> Result<()> {
        self.driver()?.map(|mut driver| delete(&mut driver, self.info.id)).transpose()?;
        if id_at(&self.name) == Some(self.info.id) {
            fs::remove_file(&self.name)?;
        }
        Ok(())
    }
}
