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
