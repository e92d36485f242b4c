//! Finds the names in a JSON config that this SPDK would refuse, before it starts.

use serde_json::{Map, Value};
use spdk_sys as sys;

use crate::logging::c_text;

/// A key that SPDK does not take.
pub struct UnknownKey {
    /// The key, after those that lead to it, with dots between them.
    pub path: String,
    /// The keys that SPDK takes in its place.
    pub known: &'static [&'static str],
}

/// Whether a config fails for calling this method. Call it before SPDK starts, once all methods are registered.
///
/// SPDK skips an unknown method in the part of a config that is for a subsystem which the program lacks.
pub fn lacks_method(subsystem: &str, method: &str) -> bool {
    let mut states = 0;
    // SAFETY: the names are terminated, and both lists are complete and unchanging by now.
    unsafe {
        sys::spdk_rpc_get_method_state_mask(c_text(method).as_ptr(), &raw mut states) != 0
            && sys::spdk_subsystem_exists(c_text(subsystem).as_ptr())
    }
}

/// The first key for which one of SPDK's own methods is certain to fail. It finds none if this crate was built
/// without SPDK's source tree.
pub fn unknown_key(method: &str, params: &Map<String, Value>) -> Option<UnknownKey> {
    let mut states = 0;
    // SAFETY: as in `lacks_method`.
    let is_linked =
        unsafe { sys::spdk_rpc_get_method_state_mask(c_text(method).as_ptr(), &raw mut states) } == 0;
    let mut rules = sys::RPC_KEYS.iter().filter(|(of, _, _)| is_linked && *of == method);
    rules.find_map(|&(_, parents, known)| {
        let object = parents.iter().try_fold(params, |object, parent| object.get(*parent)?.as_object())?;
        let key = object.keys().find(|key| !known.contains(&key.as_str()))?;
        Some(UnknownKey { path: [parents, &[key]].concat().join("."), known })
    })
}
