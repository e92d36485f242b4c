//! Attaches and releases the twins of volumes that other caches serve.

use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;

use super::Volumes;
use crate::background::mirror::{Mirror, TwinKeeper};
use crate::background::roster::{Attached, Departure};
use crate::basics::address::VolumeId;
use crate::basics::options::{Mode, VolumeOptions};
use crate::device::error::AttachError;
use crate::device::pairing::PairRole;
use crate::device::platform::{DiskInfo, Platform};
use crate::tables::cache::Copies;
use crate::tables::disk::Disk;
use crate::tables::link::Link;
use crate::tables::volume::{Twin, Volume};

impl<P: Platform> Volumes<P> {
    /// Reserves the twin's number and starts its tasks. The flash is changed only once the home asks for that.
    pub fn open_twin(
        self: &Rc<Self>,
        device: P::Device,
        info: &DiskInfo,
        name: &str,
    ) -> Result<Mirror, AttachError> {
        info.check()?;
        if self.cache.is_failed() {
            return Err(AttachError::FlashFailed);
        }
        let id = self.number_for_twin(info, name)?;
        let (tables, link) = (Arc::clone(self.cache.make_volume_tables(id)), Arc::<Link>::default());
        tables.map_dirty_regions(&self.cache.geometry, info.size_bytes);
        let mut volume = Volume::new(
            id,
            name.to_owned(),
            Uuid::nil(),
            info,
            tables,
            self.cache.geometry.capacity_blocks(),
        );
        volume.link_to_home = Some(Arc::clone(&link));
        volume.set_options(VolumeOptions { mode: Mode::WriteOnly, ..VolumeOptions::default() });
        volume.wrote_back.set(true);
        let (counters, volume) = (Arc::clone(&volume.keeper_counters), Arc::new(volume));
        let disk = Disk { device: Rc::new(device), counters, volume: Arc::clone(&volume) };
        let attached = Rc::new(Attached::new(disk, info.identity.clone(), None));
        let is_its_own = self.roster.catalog().get(id).is_some_and(|it| it.record.identity == info.identity);
        let standing = self.roster.standing(Some(id).filter(|_| is_its_own && !info.outran_cache));

        self.roster.catalog_mut().begin_change(id);
        self.roster.insert(Rc::clone(&attached));
        self.start_compactor(&attached);
        let (context, zones, roster) =
            (Rc::clone(&self.context), Rc::clone(&self.zones), Rc::clone(&self.roster));
        let keeper = TwinKeeper { context, zones, roster, attached: Rc::clone(&attached) };
        let (volumes, shared) = (Rc::clone(self), Arc::clone(&link));
        self.context.spawn(&attached.tasks, async move {
            keeper.run(&shared, async || volumes.purge(id, Copies::All).await).await;
        });
        self.roster.plan_classes();
        self.zones.survey();
        Ok(Mirror { twin: Twin { cache: Arc::clone(&self.cache), volume, link }, standing })
    }

    /// Refuses to replace a volume whose dirty data no other cache may have.
    fn number_for_twin(&self, info: &DiskInfo, name: &str) -> Result<VolumeId, AttachError> {
        let catalog = self.roster.catalog();
        let Some((id, record)) = catalog.find(name, &info.identity) else {
            return catalog.unused_id().ok_or(AttachError::Full);
        };
        if self.roster.is_attached(id)
            || catalog.is_busy(id)
            || catalog.named(name).is_some_and(|it| it.0 != id)
        {
            return Err(AttachError::InUse(record.name.clone()));
        }
        let (dirty_blocks, pairing) =
            (self.cache.volume_count(id).dirty, self.roster.standing(Some(id)).pairing);
        if dirty_blocks > 0 && !info.outran_cache && pairing.is_none_or(|it| it.role == PairRole::Alone) {
            return Err(AttachError::Unsuitable(format!(
                "it has served volume '{}' by itself, and holds {dirty_blocks} dirty blocks of that time; set \
                 abandon_dirty to true to drop them",
                record.name
            )));
        }
        Ok(id)
    }

    pub(super) async fn release_twin(&self, attached: &Attached<P>) {
        self.dismiss(attached, Departure::KeepsDirty).await;
        self.context.commit().await;
        self.strike_off(attached.volume().id);
        self.roster.catalog_mut().end_change(attached.volume().id);
    }
}
