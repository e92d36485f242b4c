//! Keeps a second copy of a volume's dirty blocks in another cache.
//!
//! That cache has a *twin* of the volume: an ordinary volume on its flash, with the same dirty blocks. It compacts the
//! twin and sets its pace as for any other, but never touches the disk for it. So a take-over is a plain attach.
//!
//! | Part | Runs on the keeper of | Does |
//! |---|---|---|
//! | `pair` | The home | Decides which flashes the volume relies on, and has that recorded |
//! | `matching` | The home | Makes the two sets of dirty blocks equal |
//! | `twin` | The mirror | Records what the home tells it to |

mod matching;
mod pair;
mod twin;

use std::rc::Rc;
use std::sync::Arc;

pub(super) use matching::{Depth, Matcher};
pub(super) use pair::Pair;
pub(super) use twin::TwinKeeper;

use crate::device::pairing::Standing;
use crate::staging::CacheChannel;
use crate::tables::volume::{Twin, Volume};

/// A cache's offer to mirror one volume, from [`crate::Keeper::open_mirror`].
#[derive(Clone)]
pub struct Mirror {
    pub(super) twin: Twin,
    /// What the cache had of the disk before.
    pub(super) standing: Standing,
}

impl Mirror {
    /// The volume's twin. Its cache must release it after the volume itself was released, or has failed to attach.
    pub fn twin(&self) -> &Arc<Volume> {
        &self.twin.volume
    }
}

/// A mirror, with the home keeper's channel to its cache.
pub(super) type MirrorAccess<P> = (Mirror, Rc<CacheChannel<P>>);
