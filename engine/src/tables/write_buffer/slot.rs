//! Where the channels find a volume's write buffer, which can be added, replaced or removed while I/O runs.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::WriteBuffer;
use crate::basics::status::{Flag, Rounds};
use crate::basics::task::NEVER;
use crate::tables::cache::Cache;
use crate::tables::parking::{Parking, Until};

#[derive(Default)]
pub(crate) struct BufferSlot {
    /// Set while there is a buffer. Requests of a volume without one read only this flag.
    pub in_use: Flag,
    pub current: ArcSwapOption<WriteBuffer>,
    /// In each round the keeper applies any change of the options, and writes out every dirty page.
    pub flushes: Rounds,
}

impl BufferSlot {
    /// Replaces the buffer, which must be empty.
    pub fn install(&self, buffer: Option<Arc<WriteBuffer>>) {
        self.in_use.set(buffer.is_some());
        self.current.store(buffer);
    }

    /// Waits for a round. Returns whether it succeeded.
    pub async fn flush(&self, cache: &Cache, parking: &Parking) -> bool {
        let ticket = self.flushes.ticket();
        self.flushes.request(ticket);
        cache.status.attention.set(true);
        loop {
            let pulse = cache.status.pulse();
            if let Some(succeeded) = self.flushes.outcome(ticket) {
                return succeeded;
            }
            parking.park(Until::Announced(pulse), NEVER).await;
        }
    }
}
