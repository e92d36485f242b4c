//! The keeper: a cache's background work, as tasks on one thread.
//!
//! | Part | Owns | Uses |
//! |---|---|---|
//! | `roster` | The attached volumes, and the records of all volumes | |
//! | `zones` | Each zone's phase, and the ranking for eviction | `roster` |
//! | `sizing` | The estimate of the hit ratio at other sizes | `roster` |
//! | `journal` | The journal's place on the flash, and whether the cache is degraded | `zones`, `roster` |
//! | `cleaner`, `compactor`, `buffer`, `prefetch`, `mirror` | One volume's task each | `zones`, `roster` |
//! | `volumes` | The attaching and detaching of disks, and their tasks | All of these but `sizing` and `journal` |
//!
//! A part requests a journal commit through the cache's shared status, as a cache channel does. The parts
//! need no locks, and never keep a borrow of their state across an `await`.

mod buffer;
mod cleaner;
mod compactor;
mod context;
mod copies;
mod fetch;
mod heartbeat;
mod journal;
mod keeper;
mod mirror;
mod parts;
mod prefetch;
mod read_buffer;
mod roster;
mod sizing;
mod volumes;
mod zones;

pub use keeper::Keeper;
pub use mirror::Mirror;
pub use volumes::{AttachRequest, Handover};
