//! The form of an NVMe Qualified Name.

use super::{Fault, require};

pub fn check_nqn(key: &str, nqn: &str) -> Result<(), Fault> {
    const MOST_BYTES: usize = 223;
    let shape: String = nqn.chars().take(12).map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
    let has_name = nqn.split_once(':').is_some_and(|(_, name)| !name.is_empty());
    require!(
        shape == "nqn.0000-00." && has_name && nqn.len() <= MOST_BYTES && !nqn.contains(char::is_control),
        key,
        "`{nqn}` is no NQN, such as nqn.2026-01.com.example:storage, of at most {MOST_BYTES} bytes"
    );
    Ok(())
}

/// Like [`check_nqn`], with the rules that SPDK has for its own subsystems and their hosts.
pub fn check_own_nqn(key: &str, nqn: &str) -> Result<(), Fault> {
    const UUID_PREFIX: &str = "nqn.2014-08.org.nvmexpress:uuid:";
    const MOST_LABEL_BYTES: usize = 63;
    check_nqn(key, nqn)?;
    if let Some(uuid) = nqn.strip_prefix(UUID_PREFIX) {
        require!(uuid.parse::<uuid::fmt::Hyphenated>().is_ok(), key, "`{uuid}` is no UUID");
    }
    let domain = nqn.split(':').next().unwrap_or_default();
    for label in domain.split_terminator('.').skip(2) {
        require!(
            label.len() <= MOST_LABEL_BYTES
                && label.starts_with(|c: char| c.is_ascii_alphabetic())
                && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
                && !label.ends_with('-'),
            key,
            "`{nqn}` is no NQN: `{label}` must be letters, digits and inner hyphens, and start with a letter"
        );
    }
    Ok(())
}
