//! `zcache udev-rules`: keeps LVM, MD and mounts away from the bare disks of a config.

use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use async_spdk::BlockDevice;

use crate::config::Config;

/// The rules must come after those that name devices, of which MD's are the last, and before those that assemble.
const HEADER: &str = "\
# Hides the content of the disks that zcache caches, so that nothing activates or mounts it without its cache.
# Save this as /etc/udev/rules.d/63-zcache.rules. Then run `udevadm trigger` and `update-initramfs -u`.
";
const HIDE: &str = r#"ENV{ID_FS_TYPE}="", ENV{ID_FS_USAGE}="", ENV{UDISKS_IGNORE}="1", ENV{SYSTEMD_READY}="0", OPTIONS+="link_priority=-1000""#;
/// The links in these folders name a device by what it is or where it is, and not by its content.
const LASTING_NAMES: [&str; 3] = ["/dev/disk/by-id", "/dev/disk/by-partuuid", "/dev/disk/by-path"];

#[derive(clap::Args)]
pub struct Args {
    /// The YAML file with the volumes
    #[arg(short, long, value_name = "FILE", default_value = "/etc/zcache/zcache.yaml")]
    config: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let (config, mut text) = (Config::load(&args.config)?, HEADER.to_owned());
    for entry in config.entries() {
        let Some(path) = entry.volume.disk.path.as_deref() else { continue };
        if path.is_file() || entry.volume.disk.create.is_some() {
            continue;
        }
        match condition_for(path) {
            Ok(condition) => {
                text += &format!("\n# Volume {:?}\nSUBSYSTEM==\"block\", {condition}, {HIDE}\n", entry.name())
            }
            Err(error) => {
                eprintln!("zcache: warning: {}: it gets no rule: {error:#}", entry.place(".disk.path"))
            }
        }
    }
    if !config.ublk.is_empty() {
        text += concat!("\n", include_str!("../packaging/64-zcache-ublk.rules"));
    }
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// A pattern that matches `text`. udev's patterns have no escapes, so an unusual byte becomes a wildcard.
fn pattern(text: &[u8]) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"#+-./:=@_".contains(&byte);
    text.iter().map(|&byte| if is_plain(byte) { char::from(byte) } else { '?' }).collect()
}

/// What matches a disk and its partitions, and no other device after a reboot.
fn condition_for(path: &Path) -> Result<String> {
    let by_link = |link: &Path| {
        let name = pattern(link.strip_prefix("/dev").unwrap_or(link).as_os_str().as_bytes());
        format!(r#"SYMLINK=="{name}|{name}-part[0-9]*""#)
    };
    if LASTING_NAMES.iter().any(|folder| path.parent() == Some(Path::new(folder))) {
        return Ok(by_link(path));
    }
    let real = fs::canonicalize(path).with_context(|| path.display().to_string())?;
    let device = BlockDevice::of(&real.metadata()?).context("it is no block device")?;
    let links =
        LASTING_NAMES[..2].iter().flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
    // A link that LVM makes for a physical volume goes by its content, which the served volume has too.
    let is_its = |link: &PathBuf| {
        fs::canonicalize(link).is_ok_and(|to| to == real) && !link.to_string_lossy().contains("/lvm-pv-uuid-")
    };
    if let Some(link) =
        links.filter(is_its).max_by_key(|link| (link.starts_with(LASTING_NAMES[0]), link.clone()))
    {
        return Ok(by_link(&link));
    }
    let file = device.text("loop/backing_file").with_context(|| {
        format!(
            "{} has no name that outlasts a reboot; give it by one in {}",
            path.display(),
            LASTING_NAMES.join(" or ")
        )
    })?;
    Ok(format!(r#"ATTRS{{loop/backing_file}}=="{}""#, pattern(file.as_bytes())))
}
