//! What must hold of a process that is abandoned while a device hangs.
//!
//! The device is a loop device whose file is on a frozen file system, so this needs root. Each target is this
//! program, started again.

use std::fs::{self, File, TryLockError};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{self, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use async_spdk::*;
use serde_json::json;

use crate::rig::*;

const FOLDER: &str = "ON_SPDK_ABANDON_IN";
const CODE: i32 = 42;
/// More than a loop device's queue holds, with the reads.
const WRITES: u64 = 100;

fn shell(folder: &Path, script: &str) -> Option<String> {
    let output = process::Command::new("sh").args(["-ec", script]).current_dir(folder).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// A block device at `folder/hung`.
struct Freezable(PathBuf);

impl Freezable {
    fn new(folder: &Path) -> Option<Self> {
        let device = Self(folder.to_owned());
        let script = "truncate -s 32M outer; mkfs.ext4 -q outer; mkdir mount; mount -o loop outer mount
            truncate -s 4M mount/inner; device=$(losetup --find --show mount/inner); ln -s $device hung";
        shell(folder, script).map(|_| device)
    }

    fn thaw(&self) {
        shell(&self.0, "mountpoint -q mount; fsfreeze --unfreeze mount");
    }
}

impl Drop for Freezable {
    fn drop(&mut self) {
        self.thaw();
        shell(&self.0, "losetup --detach $(readlink hung) || true; umount --lazy mount");
    }
}

/// The folder to work in, if this process is to be abandoned.
pub fn folder() -> Option<PathBuf> {
    env::var_os(FOLDER).map(PathBuf::from)
}

/// Takes a port, a lock and three devices, and is abandoned with I/O in flight to two. The third is no longer used.
pub async fn be_abandoned(folder: PathBuf) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    fs::write(folder.join("port"), listener.local_addr().unwrap().port().to_string()).unwrap();
    let claims = ["hung", "healthy", "unused", "lock"].map(|name| File::open(folder.join(name)).unwrap());
    claims.iter().for_each(|claim| claim.lock().unwrap());
    let mut devices = Vec::new();
    for name in ["hung", "healthy", "unused"] {
        call("bdev_aio_create", json!({"name": name, "filename": folder.join(name), "block_size": 4096}))
            .await;
        let device = NonBlocking::start(&BdevInfo::find(name).unwrap()).await.unwrap().unwrap();
        // SPDK's own channel, through which it examines a new bdev, must be gone.
        sleep(Duration::from_millis(200)).await;
        devices.push((device, Descriptor::open(name, Access::Write).unwrap().0));
    }
    devices.pop();
    sleep(Duration::from_millis(200)).await;
    let load = |descriptor: &Descriptor| {
        let channel = descriptor.opener().channel().unwrap();
        drop(channel.transfer(Transfer::Write, 0, filled(4096, |_| 9), 0..4096));
        drop(channel.command(Command::Flush));
        // The gaps keep the kernel from merging them.
        for offset in (1..WRITES).map(|index| index << 14) {
            drop(channel.transfer(Transfer::Write, offset, filled(4096, |_| 9), 0..4096));
            drop(channel.transfer(Transfer::Read, offset + 8192, filled(4096, |_| 0), 0..4096));
        }
    };
    shell(&folder, "fsfreeze --freeze mount").unwrap();
    load(&devices[0].1);
    while devices[0].1.opener().longest_wait().is_zero() {
        sleep(Duration::from_millis(10)).await;
    }
    load(&devices[1].1);
    (0..10).for_each(|index| log::warn!("warning {index}"));
    app::abandon(CODE);
}

fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < Duration::from_secs(30), "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Returns false if this machine cannot make the device.
pub fn only_the_hung_device_stays_locked_and_only_until_it_answers() -> bool {
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path();
    let Some(device) = Freezable::new(folder) else { return false };
    shell(folder, "truncate -s 4M healthy unused lock").unwrap();
    let mut target = process::Command::new(env::current_exe().unwrap())
        .env(FOLDER, folder)
        .stdout(Stdio::null())
        .stderr(File::create(folder.join("log")).unwrap())
        .spawn()
        .unwrap();
    wait_until("the target ends", || target.try_wait().unwrap().is_some());
    let log = fs::read_to_string(folder.join("log")).unwrap();
    assert_eq!(target.wait().unwrap().code(), Some(CODE), "{log}");
    assert!(log.contains("more times, last as: warning 9"), "{log}");

    let port = fs::read_to_string(folder.join("port")).unwrap().parse().unwrap();
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
    for name in ["healthy", "unused", "lock"] {
        File::open(folder.join(name)).unwrap().try_lock().expect(name);
    }
    let hung = File::open(folder.join("hung")).unwrap();
    assert!(matches!(hung.try_lock(), Err(TryLockError::WouldBlock)));

    device.thaw();
    wait_until("the device is released", || hung.try_lock().is_ok());
    let mut first = [0; 4096];
    File::open(folder.join("mount/inner")).unwrap().read_exact_at(&mut first, 0).unwrap();
    assert_eq!(first, [9; 4096]);
    true
}
