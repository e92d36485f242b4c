//! Changes the options of a volume while it serves.

use std::rc::Rc;

use zcache_engine::Mode;

use super::{Claimant, Control, Served, mirror};
use crate::leave::Grant;
use crate::machine::Machine;
use crate::options::{Options, fields, overlay};
use crate::planted::Bug;
use crate::refusal::{Refusal, RefusalKind};
use crate::rules::{check_local_buffer, check_storage};

/// Who asks for a change. The shares of a file have been checked together, and may not fit until all are applied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Call,
    File,
}

impl<M: Machine> Control<M> {
    /// Gives a volume and its cache the values of `changes`, which must be of options that can change.
    pub async fn set_options(self: &Rc<Self>, name: &str, changes: Options) -> Result<(), Refusal> {
        let volume = self.find(name)?;
        let mirror = changes.get(mirror::OPTION).and_then(|name| self.machine.resolve(name.as_str()?));
        let bdevs = [volume.bdevs(), Vec::from_iter(mirror)].concat();
        self.call(&bdevs, async move |this| {
            this.change_mirror(&volume, &changes).await?;
            this.change_options(&volume, &changes, Source::Call).await
        })
        .await
    }

    /// Gives a volume the mirror that a call names, if that is another than it has.
    async fn change_mirror(self: &Rc<Self>, volume: &Served<M>, changes: &Options) -> Result<(), Refusal> {
        let (before, mut order) = (volume.settings(), volume.present_order());
        if overlay(before.clone(), changes)?.controls.mirror == before.controls.mirror {
            return Ok(());
        } else if order.is_of_file() {
            let rule = format!(
                "mirror: volume '{}' is in the config file; change it there, and reload",
                volume.name
            );
            return Err(RefusalKind::Parameter.because(rule));
        }
        order.options.extend(fields(&volume.cache().settings()).into_iter().chain(changes.clone()));
        self.set_mirror(volume, order.with_named_mirror().second, Grant::Nothing).await
    }

    pub(crate) async fn change_options(
        &self,
        volume: &Served<M>,
        changes: &Options,
        source: Source,
    ) -> Result<(), Refusal> {
        let changing = volume.changing.lock().await;
        self.check_serving(volume)?;
        let (seat, before, name) = (volume.seat(), volume.settings(), &volume.name);
        let after = overlay(before.clone(), changes)?;
        after.check().map_err(|cause| RefusalKind::Parameter.because(cause))?;
        let mode = after.options.mode;
        if seat.order.is_stand_in && mode != Mode::PassThrough {
            let rule = format!("volume '{name}' must stay in pass-through while its flash is missing");
            return Err(RefusalKind::Parameter.because(rule));
        }
        if volume.has_local_outlet.get() {
            check_local_buffer(&after.options, seat.order.is_scratch)?;
        }
        if !Bug::SetAnyMode.is_planted() {
            for flash in volume.flashes() {
                let flash = flash.examine(None).await?.medium.storage;
                check_storage(flash, volume.facts.medium.storage, mode, seat.order.is_scratch)?;
            }
        }
        overlay(seat.cache.shared.settings().wear, changes)?;
        self.machine.check_memory(&after.options, Some(&before.options)).await?;
        if source == Source::Call && !seat.order.is_stand_in && after.controls != before.controls {
            let size_bytes = Some(seat.engine.size_bytes());
            self.check_shares(
                &seat.flash,
                seat.cache.shared.size(),
                &[Claimant { name, controls: &after.controls, size_bytes }],
                |_| true,
            )?;
        }
        self.machine.limit(&volume.front, &after.controls);
        // Read again, since a call for another volume of the cache may have changed them in the meantime.
        seat.cache.shared.set_wear_options(overlay(seat.cache.shared.settings().wear, changes)?);
        seat.engine.set_controls(after.controls);
        seat.engine.set_options(after.options);
        // Writing out the buffer may take long, and must not hold up other changes.
        drop(changing);
        let followed =
            volume.with_keeper(|keeper, engine| async move { keeper.follow_options(&engine).await });
        let followed = followed.await;
        if mode != before.options.mode {
            self.warn_of_power_loss(volume);
        }
        followed.map_err(|cause| {
            RefusalKind::NotCleaned.because(format_args!("volume '{name}' has its new options, but {cause}"))
        })
    }

    /// Logs a warning if the volume writes back but its flash or disk cannot flush.
    pub(super) fn warn_of_power_loss(&self, volume: &Served<M>) {
        let (name, mode) = (&volume.name, volume.settings().options.mode);
        for (role, device) in volume.flashes().iter().map(|it| ("flash", it)).chain([("disk", &volume.disk)])
        {
            if mode.writes_back() && device.examined.borrow().as_ref().is_some_and(|it| !it.can_flush) {
                log::warn!(
                    "volume '{name}' is {mode}, but its {role} '{}' cannot flush: writes survive a killed target, \
                     but may not survive power loss (an NVMe bdev needs enable_flush in bdev_nvme_set_options)",
                    device.bdev
                );
            }
        }
    }
}
