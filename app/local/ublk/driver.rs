//! Commands to the kernel's ublk driver. Everything here blocks.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use io_uring::{IoUring, opcode, squeue, types};
use zerocopy::IntoBytes;

use super::abi::{self, ControlCommand, DeviceInfo};

const CONTROL: &str = "/dev/ublk-control";
pub const FEATURES: u64 = abi::RECOVERY | abi::USER_COPY;
const LOOPBACK: &str = "export the volume in a subsystem that listens on 127.0.0.1, and use `nvme connect`";

pub struct Driver {
    file: File,
    ring: IoUring<squeue::Entry128>,
}

fn modprobe(flags: &[&str]) -> bool {
    ["modprobe", "/sbin/modprobe"].iter().any(|program| {
        let mut command = Command::new(program);
        command
            .args(flags)
            .args(["--quiet", "ublk_drv"])
            .stdin(Stdio::null())
            .status()
            .is_ok_and(|it| it.success())
    })
}

impl Driver {
    /// Loads the kernel's module if need be.
    pub fn open() -> Result<Self> {
        let is_there = || Path::new(CONTROL).exists();
        ensure!(
            is_there() || modprobe(&[]) && is_there(),
            "this kernel has no ublk: {CONTROL} is missing, and `modprobe ublk_drv` does not bring it; use Linux 6.5 \
             or later with that module, or use loopback: {LOOPBACK}"
        );
        let file = File::options().read(true).write(true).open(CONTROL);
        let file = file.with_context(|| format!("ublk needs root, since {CONTROL} cannot be opened"))?;
        let ring = IoUring::builder().build(2).context("ublk needs io_uring, which cannot be used")?;
        let (mut this, mut features) = (Self { file, ring }, 0u64);
        let asked = this.run(abi::GET_FEATURES, abi::ANY_ID, features.as_mut_bytes());
        ensure!(
            asked.is_ok() && features & FEATURES == FEATURES,
            "this kernel's ublk is too old; use Linux 6.5 or later, or use loopback: {LOOPBACK}"
        );
        Ok(this)
    }

    /// Fails as [`Self::open`] would, as far as that can be told without loading the module.
    pub fn foresee() -> Result<()> {
        if !Path::new(CONTROL).exists() && modprobe(&["--dry-run"]) { Ok(()) } else { Self::open().map(drop) }
    }

    /// The kernel reads or fills `data`.
    pub fn run(&mut self, opcode: u32, id: u32, data: &mut [u8]) -> io::Result<()> {
        let (bytes, address) = (data.len() as u16, data.as_mut_ptr().expose_provenance() as u64);
        let argument = std::process::id().into();
        let command = ControlCommand { id, queue: u16::MAX, bytes, address, argument, reserved: 0 };
        let mut padded = [0; 80];
        padded[..size_of::<ControlCommand>()].copy_from_slice(command.as_bytes());
        let entry = opcode::UringCmd80::new(types::Fd(self.file.as_raw_fd()), opcode).cmd(padded).build();
        // SAFETY: this returns only once the command has ended, or if the kernel has not taken it.
        unsafe { self.ring.submission().push(&entry) }.map_err(io::Error::other)?;
        loop {
            let waited = self.ring.submit_and_wait(1);
            if let Some(result) = self.ring.completion().next().map(|it| it.result()) {
                return if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(()) };
            } else if let Err(error) = waited
                && error.kind() != ErrorKind::Interrupted
                && !self.ring.submission().is_empty()
            {
                self.ring = IoUring::builder().build(2)?;
                return Err(error);
            }
        }
    }

    /// `None` if there is no such device.
    pub fn device(&mut self, id: u32) -> Option<DeviceInfo> {
        let mut info = DeviceInfo::default();
        self.run(abi::GET_DEVICE, id, info.as_mut_bytes()).ok().map(|()| info)
    }

    pub fn devices(&mut self) -> Vec<DeviceInfo> {
        let names =
            fs::read_dir("/sys/class/ublk-char").into_iter().flatten().flatten().map(|it| it.file_name());
        names.filter_map(|name| self.device(name.to_str()?.strip_prefix("ublkc")?.parse().ok()?)).collect()
    }
}
