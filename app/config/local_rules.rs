//! The checks on a config's exports to this machine.

use std::collections::HashSet;

use zcache_control::check_local_buffer;
use zcache_control::options::overlay;

use super::{Config, Fault, Local, MOST_SOCKET_PATH_BYTES, Ublk, Vhost, hint, require};

/// The kernel's device numbers have 20 bits.
const MOST_UBLK_ID: u32 = (1 << 20) - 2;

pub fn check(config: &Config) -> Result<(), Fault> {
    let (mut paths, mut ids) = (HashSet::new(), HashSet::new());
    for (at, local) in config.locals() {
        let (name, key) = (local.volume(), format!("{at}.volume"));
        let Some(entry) = config.entry(name) else {
            let hint = hint::suggest(name, config.entries().map(|it| &*it.volume.name).collect::<Vec<_>>());
            return Err(Fault::new(key, format!("no volume is named `{name}`{hint}")));
        };
        let options = overlay(Default::default(), &entry.volume.options).unwrap_or_default();
        check_local_buffer(&options, entry.volume.scratch).map_err(|it| Fault::new(&key, it.message))?;
        match &local {
            Local::Vhost(Vhost { socket, .. }) => {
                let (key, bytes) = (format!("{at}.socket"), socket.as_os_str().as_encoded_bytes());
                require!(
                    !bytes.ends_with(b"/") && !bytes.iter().any(u8::is_ascii_control),
                    key,
                    "needs the path of a file, without control characters"
                );
                require!(
                    bytes.len() <= MOST_SOCKET_PATH_BYTES,
                    key,
                    "a socket's path has at most {MOST_SOCKET_PATH_BYTES} bytes, and {} has more",
                    socket.display()
                );
                require!(config.rpc_socket.as_ref() != Some(socket), key, "this is the `rpc_socket`");
                require!(paths.insert(local.path()), key, "{} is listed twice", socket.display());
            }
            Local::Ublk(Ublk { id, .. }) => {
                let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "+-.:=@_".contains(c));
                require!(
                    is_plain && !name.starts_with('.'),
                    key,
                    "`{name}` cannot name a device; use letters, digits and +-.:=@_, and no dot at the start"
                );
                require!(paths.insert(local.path()), key, "`{name}` is listed twice");
                if let (Some(id), key) = (*id, format!("{at}.id")) {
                    require!(id <= MOST_UBLK_ID, key, "must be from 0 to {MOST_UBLK_ID}");
                    require!(ids.insert(id), key, "another device has the id {id} too");
                }
            }
        }
    }
    Ok(())
}

/// A warning for each volume that this machine can reach in two ways.
pub fn doubles(config: &Config) -> Vec<String> {
    let (locals, mut warnings) = (config.locals().collect::<Vec<_>>(), Vec::new());
    for (index, (at, local)) in locals.iter().enumerate() {
        let name = local.volume();
        let earlier =
            locals[..index].iter().find(|(_, it)| it.volume() == name).map(|(_, it)| it.to_string());
        let subsystem = config.subsystems.iter().find(|it| it.volumes.iter().any(|it| it.name == name));
        if let Some(other) = earlier.or(subsystem.map(|it| format!("subsystem {}", it.nqn))) {
            warnings.push(format!(
                "{}: `{name}` is exported twice, as {local} and through {other}; use one at a time, since two \
                 users would corrupt a file system on it",
                config.place(at)
            ));
        }
    }
    warnings
}
