//! The start and the reload: a file is admitted, adopted, and then waited for.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use super::admission::{Admission, Candidate, Terms};
use super::memory::{Keys, Seen};
use super::outside::{Export, Site};
use super::plan::{Plan, Spec, Wanted};
use super::tenant::{Generation, Tenant};
use super::{PROBE_PATIENCE, Supervisor};
use crate::fault::{Fault, FaultKind};
use crate::machine::Machine;
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::STALL;

/// What a file that was admitted changes.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Reloaded {
    /// A line for each change.
    pub changes: Vec<String>,
    /// What the operator should know, although nothing has failed.
    pub warnings: Vec<String>,
    /// What will fail or has failed. The rest of the file is applied.
    pub failures: Vec<Refusal>,
    /// The failures that no volume's task will meet again.
    certain: Vec<Refusal>,
    generation: Generation,
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    /// Serves the first config, and returns once hosts can connect. After a failure the target must stop.
    pub async fn start(self: &Rc<Self>, plan: Plan<X::Plan>) -> Result<Vec<String>, Refusal> {
        let _admitting = self.admitting.lock().await;
        let Reloaded { warnings, certain, generation, .. } = self.take_in(plan, true, false).await?;
        certain.into_iter().next().map_or(Ok(()), Err)?;
        self.await_volumes(|tenant| tenant.placed.get() >= generation).await?;
        // A volume that lacks only a device or resources follows later, and so does a move.
        let is_passing =
            |kind: RefusalKind| kind.is_busy() || kind.is_shortage() || kind == RefusalKind::Missing;
        for tenant in self.tenants.borrow().iter() {
            let is_served = self.control.find(&tenant.name()).is_ok()
                && tenant.wanted().outlets.iter().all(|it| tenant.outlets.borrow().contains(it));
            tenant
                .refusal
                .borrow()
                .clone()
                .filter(|it| !is_served && !is_passing(it.kind))
                .map_or(Ok(()), Err)?;
        }
        self.open_exports(generation).await;
        Ok(warnings)
    }

    /// The first half of a reload, of the file that `read` gives. If it fails, or `is_dry`, nothing has changed.
    pub async fn begin_reload(
        self: &Rc<Self>,
        read: impl AsyncFnOnce() -> Result<Plan<X::Plan>, Refusal>,
        is_dry: bool,
    ) -> Result<Reloaded, Refusal> {
        let _admitting = self.admitting.lock().await;
        self.control.check_running()?;
        self.control.look_at_folder();
        self.take_in(read().await?, false, is_dry).await
    }

    /// The second half. It waits until each volume is where the file wants it, has failed, or waits for a device.
    pub async fn finish_reload(self: &Rc<Self>, mut reloaded: Reloaded) -> Result<Reloaded, Refusal> {
        let generation = reloaded.generation;
        self.await_volumes(|tenant| tenant.placed.get() >= generation).await?;
        self.open_exports(generation).await;
        self.await_volumes(|tenant| tenant.done.get() >= generation).await?;
        reloaded.failures = std::mem::take(&mut reloaded.certain);
        for tenant in self.tenants.borrow().iter() {
            let stall = self.stall_of(tenant, STALL).filter(|stall| !stall.down).map(
                |Fault { device, cause, .. }| {
                    let name = tenant.name();
                    RefusalKind::Stalled.because(format_args!(
                        "volume '{name}': {device}: {cause}; its change goes on once it does"
                    ))
                },
            );
            let failure =
                if tenant.done.get() >= generation { tenant.refusal.borrow().clone() } else { stall };
            reloaded.failures.extend(failure.filter(|it| !reloaded.failures.contains(it)));
        }
        self.homes.borrow_mut().retain(|_, home| self.is_in_use(home));
        self.pool.settle().await;
        self.publish();
        Ok(reloaded)
    }

    /// Waits until `has_come` holds for each volume that no device keeps waiting.
    async fn await_volumes(&self, has_come: impl Fn(&Tenant<M>) -> bool) -> Result<(), Refusal> {
        let is_stalled = |tenant: &Tenant<M>| {
            let is_served = self.control.find(&tenant.name()).is_ok();
            self.stall_of(tenant, if is_served { STALL } else { PROBE_PATIENCE }).is_some()
        };
        let is_over = || self.tenants.borrow().iter().all(|tenant| has_come(tenant) || is_stalled(tenant));
        self.control.until(|| self.control.is_stopping() || is_over()).await;
        self.control.check_running()
    }

    async fn open_exports(&self, generation: Generation) {
        // A later reload may have new volumes that hosts must not miss, and will open the exports itself.
        if self.generation.get() == generation {
            self.pending.replace(self.export.open().await);
            self.opened.set(generation);
        }
        self.publish();
    }

    async fn take_in(
        self: &Rc<Self>,
        plan: Plan<X::Plan>,
        is_start: bool,
        is_dry: bool,
    ) -> Result<Reloaded, Refusal> {
        let mut made = Vec::new();
        match self.prepare(&plan, is_start, is_dry, &mut made).await {
            Ok((admission, keys, reloaded)) if !is_dry => {
                Ok(self.adopt(plan, admission, keys, reloaded).await)
            }
            unadopted => {
                let outcome = unadopted.map(|(.., reloaded)| reloaded);
                self.pool.settle().await;
                for file in made.iter().rev() {
                    self.pool.site.unmake(file).await;
                }
                self.export.discard().await;
                outcome
            }
        }
    }

    /// All that may still refuse the file. It adds the files that it makes to `made`.
    async fn prepare(
        self: &Rc<Self>,
        plan: &Plan<X::Plan>,
        is_start: bool,
        is_dry: bool,
        made: &mut Vec<Spec>,
    ) -> Result<(Admission<M>, Keys, Reloaded), Refusal> {
        let (machine, file) = (&self.control.machine, plan.file.clone());
        if is_start {
            self.file.replace(file.clone());
            self.saved_keys.replace(machine.records(move |records| Keys::load(records, &file)).await?);
            self.keys.replace(self.saved_keys.borrow().clone());
        }
        let mut keys = self.keys.borrow().clone();
        keys.retain(&plan.volumes);
        if !is_dry {
            // Also if the file is refused, since that may be what the operator needs the key for again.
            self.keys.replace(keys.clone());
            self.save_keys().await.unwrap_or_else(|refusal| log::warn!("{refusal}"));
        }
        let of_exports = self.export.check(&plan.exports, is_start).await?;
        let terms =
            Terms { keys: &keys, is_start, patience: if is_start { plan.patience } else { Duration::ZERO } };
        let mut admission = self.admit(&plan.volumes, terms).await?;
        let certain = self.left_behind(&admission).await;
        let changes = [self.changes(&admission), of_exports].concat();
        if !is_dry && !admission.new_files.is_empty() {
            for file in &admission.new_files {
                self.pool.site.make(file).await?;
                made.push(file.clone());
            }
            admission = self.admit(&plan.volumes, Terms { patience: Duration::ZERO, ..terms }).await?;
        }
        self.check_shares(&admission.candidates).await?;

        let (mut bound, mut warnings) = (self.keys.borrow().clone(), std::mem::take(&mut admission.warnings));
        let halves = || admission.candidates.iter().flat_map(Candidate::halves);
        for (wanted, _, uses) in halves() {
            uses.iter().for_each(|uses| bound.bind(&keys, wanted, uses));
            let place = (wanted.keys.first()).map(|_| (wanted.locate)(&wanted.key));
            let leftover = |key| {
                format!("{}: `{key}` is for one start; remove it now", place.as_deref().unwrap_or_default())
            };
            warnings.extend(wanted.keys.iter().map(leftover));
        }
        if !is_dry && halves().any(|(.., uses)| uses.is_some_and(|uses| !uses.is_empty())) {
            // A key acts only once the folder says on what, or it could act again on something else.
            let (saved, file) = (bound.clone(), plan.file.clone());
            machine.records(move |records| saved.save(records, &file)).await?;
        }
        self.control.check_running()?;
        let failures = [std::mem::take(&mut admission.failures), certain.clone()].concat();
        Ok((admission, bound, Reloaded { changes, warnings, failures, certain, generation: 0 }))
    }

    async fn adopt(
        self: &Rc<Self>,
        plan: Plan<X::Plan>,
        admission: Admission<M>,
        keys: Keys,
        mut reloaded: Reloaded,
    ) -> Reloaded {
        let failure = self.export.adopt(plan.exports).await.err();
        let fault =
            |it: &Refusal| Fault::new(FaultKind::NotApplied, "", plan.file.clone(), it.message.clone());
        self.unapplied.replace(failure.as_ref().map(fault));
        reloaded.certain.extend(failure);
        self.free_addresses(&plan.volumes).await;

        self.keys.borrow_mut().add_new(keys);
        self.homes.take();
        for tenant in self.tenants.borrow().iter() {
            tenant.is_wanted.set(false);
        }
        for candidate in admission.candidates {
            let (wanted, mirror) = (&candidate.wanted, candidate.mirror.as_ref().and_then(|it| it.grip()));
            let grips = [candidate.disk.grip(), candidate.flash.grip(), candidate.earlier.as_ref(), mirror];
            let tenant = self.tenant(&wanted.name).unwrap_or_else(|| self.add_tenant(wanted));
            tenant.wanted.replace(Rc::clone(wanted));
            tenant.is_wanted.set(true);
            tenant.claims.replace(grips.iter().flatten().map(|grip| grip.claim.clone()).collect());
            for (half, flash) in candidate.halves().filter_map(|(half, flash, _)| Some((half, flash.grip()?)))
            {
                self.homes.borrow_mut().insert(half.cache.name.clone(), Rc::clone(&flash.opened));
            }
            if let Some(user) = candidate.disk.grip().and_then(|disk| disk.claim.user()) {
                tenant.inherited.set(self.control.find(&user).ok().map(|volume| volume.engine().uuid()));
            }
        }
        self.tenants.borrow().iter().for_each(|tenant| tenant.drop_outdated_look());
        self.generation.update(|generation| generation + 1);
        reloaded.generation = self.generation.get();
        self.control.ring();
        reloaded
    }

    fn add_tenant(self: &Rc<Self>, wanted: &Rc<Wanted>) -> Rc<Tenant<M>> {
        let tenant = Rc::new(Tenant::new(Rc::clone(wanted), self.control.next_rank()));
        self.tenants.borrow_mut().push(Rc::clone(&tenant));
        self.control.machine.spawn(Box::pin(Rc::clone(self).tend_volume(Rc::clone(&tenant))));
        tenant
    }

    /// Notes that the flashes which leave the file are no longer in use, so that `create` may make them anew.
    async fn free_addresses(&self, volumes: &[Rc<Wanted>]) {
        let addresses = |volumes: &[Rc<Wanted>]| -> BTreeSet<_> {
            volumes.iter().flat_map(Wanted::halves).map(|half| half.cache.flash.address.clone()).collect()
        };
        let old: Vec<_> = self.tenants.borrow().iter().map(|it| it.wanted()).collect();
        let left = &addresses(&old) - &addresses(volumes);
        if !left.is_empty() {
            let freed = self.control.machine.records(|records| {
                for address in left {
                    if Seen::of(records, &address).is_some() {
                        Seen::note(records, address, false);
                    }
                }
            });
            freed.await;
        }
    }
}
