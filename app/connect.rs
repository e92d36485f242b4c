//! The commands with which hosts connect.

use crate::config::Config;

/// The command with which a Linux host connects to each listener. It holds no key.
pub fn commands(config: &Config) -> Vec<String> {
    let quoted = |text: &str| match text.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_".contains(c)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    };
    let mut commands = Vec::new();
    for subsystem in &config.subsystems {
        let mut flags = format!("-n {}", quoted(&subsystem.nqn));
        if let Some(host) = subsystem.hosts.first() {
            flags += &format!(" --hostnqn {}", quoted(&host.nqn));
            flags += host.dhchap_key_file.as_ref().map_or("", |_| " --dhchap-secret KEY");
            flags += host.dhchap_controller_key_file.as_ref().map_or("", |_| " --dhchap-ctrl-secret KEY");
            flags += host.tls_key_file.as_ref().map_or("", |_| " --tls");
        }
        for listener in &subsystem.listeners {
            let ip = if listener.0.ip().is_unspecified() {
                "ADDRESS".to_owned()
            } else {
                listener.0.ip().to_string()
            };
            // By default Linux waits ten seconds before it tries to reach a target that has restarted.
            commands.push(format!(
                "nvme connect -t tcp -a {ip} -s {} {flags} --reconnect-delay 1",
                listener.0.port()
            ));
        }
    }
    commands
}
