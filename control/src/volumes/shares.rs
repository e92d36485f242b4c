//! Refuses minimums and pins that do not fit into their cache.

use zcache_engine::{CacheSize, VolumeControls};

use super::{Claim, Control, Order};
use crate::machine::Machine;
use crate::refusal::{Refusal, RefusalKind};

/// A volume that asks for a share of a cache.
pub(crate) struct Claimant<'a> {
    pub name: &'a str,
    pub controls: &'a VolumeControls,
    /// `None` while its disk is away.
    pub size_bytes: Option<u64>,
}

impl<M: Machine> Control<M> {
    pub(crate) async fn cache_size(&self, flash: &Claim<M>) -> Result<CacheSize, Refusal> {
        match flash.loaded() {
            Some(running) => Ok(running.shared.size()),
            None => self.machine.cache_size(&flash.handle).await.map_err(|refusal| refusal.at(flash.name())),
        }
    }

    /// Checks the shares of `claimants` together with those of the other volumes on `flash` that `stay`.
    pub(crate) fn check_shares(
        &self,
        flash: &Claim<M>,
        size: CacheSize,
        claimants: &[Claimant],
        stays: impl Fn(&str) -> bool,
    ) -> Result<(), Refusal> {
        for &Claimant { name, controls, size_bytes } in claimants {
            let end = controls.pinned.iter().map(|range| range.end()).max();
            if let Some((end, size_bytes)) = end.zip(size_bytes).filter(|(end, size_bytes)| end > size_bytes)
            {
                return Err(RefusalKind::Parameter.because(format_args!(
                    "pinned: a range ends at byte {end}, past the end of '{name}', which has {size_bytes} bytes"
                )));
            }
        }
        let is_other = |name: &str| stays(name) && claimants.iter().all(|it| it.name != name);
        let others = self.volumes().into_iter().filter(|it| it.flash() == *flash && is_other(&it.name));
        let others: Vec<_> = others.map(|it| (it.name.clone(), it.settings().controls)).collect();
        let all = claimants.iter().map(|it| (it.name, it.controls));
        let all: Vec<_> = all.chain(others.iter().map(|(name, controls)| (&**name, controls))).collect();
        size.check_shares(&all).map_err(|cause| RefusalKind::Parameter.because(cause))
    }

    /// The same for a volume that a call brings to `flash`. A file's shares are checked when it is admitted.
    pub(super) async fn check_newcomer(
        &self,
        order: &Order,
        flash: &Claim<M>,
        controls: &VolumeControls,
        size_bytes: u64,
    ) -> Result<(), Refusal> {
        if order.home.is_some() || order.is_stand_in || !controls.has_share() {
            return Ok(());
        }
        let claimant = Claimant { name: &order.name, controls, size_bytes: Some(size_bytes) };
        self.check_shares(flash, self.cache_size(flash).await?, &[claimant], |_| true)
    }
}
