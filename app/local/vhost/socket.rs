//! The socket file of a vhost export. Everything here blocks.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, lchown};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::Group;
use rustix::fs::Access;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};

use crate::config::Vhost;

/// Removes its file when it is dropped, unless another has taken that place.
pub struct Socket {
    pub listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

fn group_id(name: &str) -> Result<u32> {
    let known = Group::from_name(name)?.map(|group| group.gid.as_raw());
    known.or(name.parse().ok()).with_context(|| format!("this machine has no group `{name}`"))
}

/// Refuses what is certain to fail, other than a socket that is in use.
pub fn check(Vhost { socket, group, .. }: &Vhost) -> Result<()> {
    group.as_deref().map(group_id).transpose()?;
    let is_other = fs::symlink_metadata(socket).is_ok_and(|found| !found.file_type().is_socket());
    ensure!(!is_other, "{} exists and is no socket", socket.display());
    let folder = socket.ancestors().skip(1).find(|it| it.exists()).unwrap_or(socket);
    ensure!(folder.is_dir(), "{} is no folder", folder.display());
    rustix::fs::access(folder, Access::WRITE_OK)
        .with_context(|| format!("cannot write to {}", folder.display()))
}

/// Fails if a program listens there.
pub fn check_unused(path: &Path) -> Result<()> {
    let probe = socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::NONBLOCK | SocketFlags::CLOEXEC,
        None,
    )?;
    match connect(probe, &SocketAddrUnix::new(path)?) {
        Ok(()) | Err(Errno::AGAIN) => bail!("another program listens on {}", path.display()),
        Err(_) => Ok(()),
    }
}

/// Others may pass through the folders that it makes, and the socket's own mode decides.
fn make_folder(folder: &Path) -> std::io::Result<()> {
    if !folder.exists() {
        folder.parent().map(make_folder).transpose()?;
        match fs::create_dir(folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => made.and_then(|()| fs::set_permissions(folder, Permissions::from_mode(0o711)))?,
        }
    }
    Ok(())
}

impl Socket {
    /// The target's umask keeps the socket private from its start.
    pub fn bind(vhost @ Vhost { socket: path, group, .. }: &Vhost) -> Result<Self> {
        check(vhost).and_then(|()| check_unused(path))?;
        path.parent().map(make_folder).transpose().context("cannot make its folder")?;
        let _ = fs::remove_file(path);
        let listener = UnixListener::bind(path).context("cannot listen on it")?;
        let this = Self { listener, path: path.clone(), inode: fs::symlink_metadata(path)?.ino() };
        if let Some(group) = group {
            lchown(path, None, Some(group_id(group)?))
                .with_context(|| format!("cannot give it to `{group}`"))?;
        }
        fs::set_permissions(path, Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }))?;
        Ok(this)
    }

    pub fn has_its_file(&self) -> bool {
        fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.has_its_file() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
