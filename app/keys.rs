//! DH-HMAC-CHAP and TLS keys. A key's bytes go into no message and no RPC: SPDK gets a path.
//!
//! SPDK uses a key file's bytes unchanged, and a trailing line break makes a TLS key invalid. So SPDK is
//! given a trimmed copy, which exists only in this process's memory. A key's name in the keyring is the path
//! of its real file, so that the file can be read again when a saved config is loaded.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::fs::{MemfdFlags, Mode};
use serde_json::json;

use crate::config::Config;
use crate::rpc::Client;

const MOST_FILE_BYTES: u64 = 1 << 10;
/// The prefix of the path of an in-memory copy of a key.
pub const COPY_PREFIX: &str = "/proc/self/fd/";

/// What a key is for.
#[derive(Clone, Copy)]
pub enum Kind {
    Dhchap,
    Tls,
}

impl Kind {
    /// Whether `text` is a key in the NVMe specifications' interchange form, with a right checksum.
    fn accepts(self, text: &str) -> bool {
        let [prefix, hash, secret, ""] = text.split(':').collect::<Vec<_>>()[..] else { return false };
        let Ok(bytes) = BASE64_STANDARD.decode(secret) else { return false };
        let Some((secret, checksum)) = bytes.split_last_chunk() else { return false };
        let fits = match self {
            Self::Dhchap => {
                matches!((prefix, hash, secret.len()), ("DHHC-1", "00" | "01" | "02" | "03", 32 | 48 | 64))
            }
            Self::Tls => matches!(
                (prefix, hash, secret.len()),
                ("NVMeTLSkey-1", "00" | "01", 32) | ("NVMeTLSkey-1", "00" | "02", 48)
            ),
        };
        fits && crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32IsoHdlc, secret)
            == u64::from(u32::from_le_bytes(*checksum))
    }

    fn maker(self) -> &'static str {
        match self {
            Self::Dhchap => "nvme gen-dhchap-key",
            Self::Tls => "nvme gen-tls-key",
        }
    }
}

/// The keys that SPDK can read, by their real files.
#[derive(Default)]
pub struct Keys {
    copies: BTreeMap<PathBuf, File>,
}

/// Every key file that `config` names, with the config key that names it and the kind of key that it holds.
pub fn named_in(config: &Config) -> Vec<(String, &Path, Kind)> {
    let mut owners = Vec::new();
    for (at, device) in config.devices() {
        if let Some(remote) = &device.nvme_tcp {
            let files = [&remote.dhchap_key_file, &remote.dhchap_controller_key_file, &remote.tls_key_file];
            owners.push((format!("{at}.nvme_tcp"), files));
        }
    }
    for (s, subsystem) in config.subsystems.iter().enumerate() {
        for (h, host) in subsystem.hosts.iter().enumerate() {
            let files = [&host.dhchap_key_file, &host.dhchap_controller_key_file, &host.tls_key_file];
            owners.push((format!("subsystems[{s}].hosts[{h}]"), files));
        }
    }
    let roles = [
        ("dhchap_key_file", Kind::Dhchap),
        ("dhchap_controller_key_file", Kind::Dhchap),
        ("tls_key_file", Kind::Tls),
    ];
    let mut named = Vec::new();
    for (at, files) in owners {
        for (file, (name, kind)) in files.into_iter().zip(roles) {
            named.extend(file.as_deref().map(|file| (format!("{at}.{name}"), file, kind)));
        }
    }
    named
}

impl Keys {
    /// Reads the key in `path`, which must be of one of `kinds`. Returns the path for SPDK.
    pub fn read(&mut self, path: &Path, kinds: &[Kind]) -> Result<String> {
        let name = path.display();
        let text =
            zcache_text::text::read_to_string(path, MOST_FILE_BYTES).with_context(|| name.to_string())?;
        let mode = fs::metadata(path)?.permissions().mode();
        ensure!(
            mode & 0o077 == 0,
            "{name} is open to other users (mode {:o}); run `chmod 600` on it",
            mode & 0o777
        );
        let makers: Vec<_> = kinds.iter().map(|kind| kind.maker()).collect();
        ensure!(
            kinds.iter().any(|kind| kind.accepts(text.trim())),
            "{name} does not hold one whole key, as `{}` prints it",
            makers.join("` or `")
        );
        if !self.copies.contains_key(path) {
            let mut copy = File::from(rustix::fs::memfd_create("key", MemfdFlags::CLOEXEC)?);
            rustix::fs::fchmod(&copy, Mode::RUSR | Mode::WUSR)?;
            copy.write_all(text.trim().as_bytes())?;
            self.copies.insert(path.to_owned(), copy);
        }
        Ok(path_of(&self.copies[path]))
    }

    /// Adds the keys to SPDK's keyring, except those that a JSON config has put there.
    pub fn add_to_keyring(&self, client: &Client) -> Result<()> {
        let present: Vec<serde_json::Value> = client.query("keyring_get_keys", json!({}))?;
        for (path, copy) in &self.copies {
            if !present.iter().any(|key| key["name"].as_str() == path.to_str()) {
                let params = json!({"name": path, "path": path_of(copy)});
                client.call("keyring_file_add_key", params).with_context(|| path.display().to_string())?;
            }
        }
        Ok(())
    }
}

fn path_of(copy: &File) -> String {
    format!("{COPY_PREFIX}{}", copy.as_raw_fd())
}
