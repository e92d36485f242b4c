//! What users need in order to reach the exports.

use std::cell::LazyCell;
use std::env::consts::ARCH;
use std::process::Command;

use uuid::Uuid;

use crate::config::{Config, Listener, Subsystem, Vhost};

fn quoted(text: &str) -> String {
    match text.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_/,=".contains(c)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

/// A line for each listener, socket and device. None holds a key. It blocks.
pub fn commands(config: &Config) -> Vec<String> {
    let hosts = config
        .subsystems
        .iter()
        .flat_map(|it| it.listeners.iter().map(|listener| nvme_connect(it, listener)));
    let devices = config.ublk.iter().map(|ublk| format!("block device {}", ublk.link().display()));
    let reconnect = LazyCell::new(reconnect_option);
    hosts.chain(config.vhost.iter().map(|vhost| qemu_arguments(vhost, &reconnect))).chain(devices).collect()
}

fn nvme_connect(subsystem: &Subsystem, Listener { fabric, address }: &Listener) -> String {
    let mut flags = format!("-n {}", quoted(&subsystem.nqn));
    if let Some(host) = subsystem.hosts.first() {
        flags += &format!(" --hostnqn {}", quoted(&host.nqn));
        flags += host.dhchap_key_file.as_ref().map_or("", |_| " --dhchap-secret KEY");
        flags += host.dhchap_controller_key_file.as_ref().map_or("", |_| " --dhchap-ctrl-secret KEY");
        flags += host.tls_key_file.as_ref().map_or("", |_| " --tls");
    }
    let ip = if address.ip().is_unspecified() { "ADDRESS".to_owned() } else { address.ip().to_string() };
    // By default Linux waits ten seconds before it tries to reach a target that has restarted.
    format!("nvme connect -t {fabric} -a {ip} -s {} {flags} --reconnect-delay 1", address.port())
}

/// QEMU 9.2 has renamed it, so this asks the QEMU that is installed.
fn reconnect_option() -> &'static str {
    let programs = [format!("qemu-system-{ARCH}"), "/usr/libexec/qemu-kvm".to_owned()];
    let version = programs.iter().find_map(|program| {
        let text = String::from_utf8(Command::new(program).arg("--version").output().ok()?.stdout).ok()?;
        let mut numbers = text.split_once("version ")?.1.split('.').map(str::parse::<u32>);
        Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
    });
    if version.is_some_and(|version| version < (9, 2)) { "reconnect=1" } else { "reconnect-ms=1000" }
}

/// SIZE is the machine's memory. The id differs for each socket, so that a machine can be given several.
fn qemu_arguments(Vhost { socket, .. }: &Vhost, reconnect: &str) -> String {
    let path = socket.to_string_lossy();
    let id = format!("zcache-{:08x}", Uuid::new_v5(&Uuid::NAMESPACE_URL, path.as_bytes()).as_fields().0);
    // QEMU reads a doubled comma as a comma.
    let chardev = quoted(&format!("socket,id={id},path={},{reconnect}", path.replace(',', ",,")));
    format!(
        "qemu-system-{ARCH} -m SIZE -object memory-backend-memfd,id=mem,size=SIZE,share=on -machine memory-backend=mem \
         -chardev {chardev} -device vhost-user-blk-pci,chardev={id}"
    )
}
