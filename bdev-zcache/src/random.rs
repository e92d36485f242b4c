//! Numbers for identities and seeds.

use std::hash::{BuildHasher, RandomState};

/// `RandomState` takes its hash keys from the kernel's random numbers.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(())
}
