//! The mirror's side of a mirrored volume.

use std::rc::Rc;

use crate::background::context::Context;
use crate::background::roster::{Attached, Roster};
use crate::background::zones::Zones;
use crate::basics::status::Outcome;
use crate::device::format::frame::VolumeRecord;
use crate::device::pairing::{PairRole, Pairing};
use crate::device::platform::{Holder, Platform};
use crate::recovery::Recorded;
use crate::tables::link::Link;

pub(in crate::background) struct TwinKeeper<P: Platform> {
    pub context: Rc<Context<P>>,
    pub zones: Rc<Zones<P>>,
    pub roster: Rc<Roster<P>>,
    pub attached: Rc<Attached<P>>,
}

impl<P: Platform> TwinKeeper<P> {
    /// Serves the home's requests until the twin leaves. `purge` drops all of the twin's copies.
    pub async fn run(self, link: &Link, purge: impl AsyncFn()) {
        let announce = || link.home.get().inspect(|home| home.cache.status.announce());
        while !self.attached.is_leaving() {
            if link.has_cleaned.take() {
                self.zones.survey();
            }
            if !link.entries.is_wanted() {
                self.attached.signals.pair.wait().await;
                continue;
            }
            let (ticket, mut is_recorded) = (link.entries.start(), false);
            if let Some((record, pairing)) = link.entry.load_full().as_deref() {
                is_recorded = self.record(record, *pairing, &purge).await;
            }
            link.entries.end(ticket, Outcome::succeeded_if(is_recorded));
            announce();
        }
        link.entries.close();
        announce();
    }

    async fn record(&self, record: &VolumeRecord, pairing: Pairing, purge: impl AsyncFn()) -> bool {
        let id = self.attached.volume().id;
        {
            let mut catalog = self.roster.catalog_mut();
            let before = catalog.get(id).cloned();
            // A stale note is about this flash's old copies, all of which a filling drops.
            let note = before.as_ref().filter(|_| pairing.role != PairRole::Filling).map(|it| it.record.note);
            let record = VolumeRecord { note: note.unwrap_or_else(|| catalog.new_note()), ..record.clone() };
            let superblocks = before.map(|it| it.superblocks).unwrap_or_default();
            catalog.insert(id, Recorded { superblocks, pairing: Some(pairing), ..Recorded::new(record) });
        }
        if !self.context.commit().await {
            return false;
        }
        match pairing.role {
            PairRole::Filling => {
                purge().await;
                self.context.commit().await
            }
            PairRole::Alone => {
                let holder = Holder { cache_id: self.context.cache.id, may_be_dirty: true };
                let written = self.context.platform.write_standby(&record.identity, holder, None).await;
                written.inspect_err(|error| log::error!("{error}")).is_ok()
            }
            PairRole::Copy | PairRole::Lead => true,
        }
    }
}
