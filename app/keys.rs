//! DH-HMAC-CHAP and TLS keys. A key's bytes go into no message and no RPC: SPDK gets a path.
//!
//! SPDK uses a key file's bytes unchanged, and a trailing line break makes a TLS key invalid. So SPDK is
//! given a trimmed copy, which exists only in this process's memory. A key's name in the keyring is the path
//! of its real file, so that the file can be read again when a saved config is loaded.

use std::collections::BTreeMap;
use std::fs::{self, File};

use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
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
    copies: BTreeMap<PathBuf, KeyCopy>,
}

struct KeyCopy {
    file: File,
    text: String,
    /// Whether a JSON config uses it.
    is_restored: bool,
}

/// The keys that a config names, by their files.
pub struct Texts(BTreeMap<PathBuf, String>);

impl Texts {
    /// Reads the key files whose config keys are `wanted`.
    pub fn read(config: &Config, wanted: impl Fn(&str) -> bool) -> Result<Self> {
        let named = named_in(config).into_iter().filter(|(key, ..)| wanted(key));
        let texts = named.map(|(key, file, kind)| {
            Ok((file.to_owned(), read(file, &[kind]).with_context(|| config.place(&key))?))
        });
        texts.collect::<Result<_>>().map(Self)
    }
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

/// Reads the key in `path`, which must be of one of `kinds`.
pub fn read(path: &Path, kinds: &[Kind]) -> Result<String> {
    let name = path.display();
    let text = zcache_text::text::read_to_string(path, MOST_FILE_BYTES).with_context(|| name.to_string())?;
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
    Ok(text.trim().to_owned())
}

impl KeyCopy {
    fn new(text: &str, is_restored: bool) -> Result<Self> {
        let file = File::from(rustix::fs::memfd_create("key", MemfdFlags::CLOEXEC)?);
        rustix::fs::fchmod(&file, Mode::RUSR | Mode::WUSR)?;
        let mut copy = Self { file, text: String::new(), is_restored };
        copy.set(text).map(|()| copy)
    }

    fn set(&mut self, text: &str) -> Result<()> {
        if self.text != text {
            self.file.write_all_at(text.as_bytes(), 0)?;
            self.file.set_len(text.len() as u64)?;
            self.text = text.to_owned();
        }
        Ok(())
    }

    fn path(&self) -> String {
        format!("{COPY_PREFIX}{}", self.file.as_raw_fd())
    }
}

impl Keys {
    /// Reads a key of a saved config. Returns the path for SPDK.
    pub fn restore(&mut self, path: &Path) -> Result<String> {
        if !self.copies.contains_key(path) {
            self.copies
                .insert(path.to_owned(), KeyCopy::new(&read(path, &[Kind::Dhchap, Kind::Tls])?, true)?);
        }
        Ok(self.copies[path].path())
    }

    /// Adds those of the keys to SPDK's keyring that it lacks.
    pub fn add(&mut self, client: &Client, texts: &Texts) -> Result<()> {
        let present: Vec<serde_json::Value> = client.query("keyring_get_keys", json!({}))?;
        for (path, text) in texts
            .0
            .iter()
            .filter(|(path, _)| !present.iter().any(|key| key["name"].as_str() == path.to_str()))
        {
            let copy = KeyCopy::new(text, false)?;
            let params = json!({"name": path, "path": copy.path()});
            client.call("keyring_file_add_key", params).with_context(|| path.display().to_string())?;
            self.copies.insert(path.clone(), copy);
        }
        Ok(())
    }

    /// Follows key files that have changed. SPDK reads a DH-HMAC-CHAP key each time a host connects, and a TLS key
    /// only when its host is added.
    pub fn update(&mut self, texts: &Texts) -> Result<()> {
        self.copies.iter_mut().filter_map(|(path, copy)| Some(copy.set(texts.0.get(path)?))).collect()
    }

    /// The files that [`Self::update`] would follow.
    pub fn changed(&self, texts: &Texts) -> impl Iterator<Item = &Path> {
        let has_changed =
            |(path, copy): &(&PathBuf, &KeyCopy)| texts.0.get(*path).is_some_and(|it| *it != copy.text);
        self.copies.iter().filter(has_changed).map(|(path, _)| &**path)
    }

    /// The key that SPDK has under this name.
    pub fn text(&self, path: &Path) -> Option<&str> {
        self.copies.get(path).map(|copy| &*copy.text)
    }

    /// Takes the keys out of the keyring that `config` does not name.
    pub fn retain(&mut self, client: &Client, config: &Config) {
        let named = named_in(config);
        self.copies.retain(|path, copy| {
            copy.is_restored
                || named.iter().any(|(_, file, _)| file == path)
                || client.call("keyring_file_remove_key", json!({"name": path})).is_err()
        });
    }
}
