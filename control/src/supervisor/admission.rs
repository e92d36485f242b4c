//! The part of a start or a reload that can still be taken back. It opens the file's devices, reads them, and applies
//! the rules. It writes to none.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use zcache_engine::CacheSettings;

use super::memory::{Keys, Seen};
use super::outside::{Export, Presence, Site};
use super::plan::{Spec, Wanted};
use super::reach::{Earlier, Errand, Grip};
use super::{LOOK, PROBE_PATIENCE, Supervisor};
use crate::identity::DiskFacts;
use crate::leave::{Grant, Leave, Subject};
use crate::machine::{Machine, Role};
use crate::options::{differences, overlay};
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::{Pair, STALL, no_answer};

/// What has become of one device of the file.
pub(super) enum Reached<M: Machine> {
    /// A disk has its facts, unless a volume has it.
    There(Grip<M>, Option<DiskFacts>),
    /// It does not exist, and `create` allows a new file. If it was served before, this says whether it was in use.
    Makeable(Option<bool>),
    /// It is missing, busy or hung, and its volumes will wait for it.
    Away,
    /// It needs no look: its volume is served from it, or is at work.
    Kept,
}

/// A volume of the file, with what the admission has found for it.
pub(super) struct Candidate<M: Machine> {
    pub wanted: Rc<Wanted>,
    /// The file gave it these devices before, so a refusal of them is no reason to refuse the file.
    is_unchanged: bool,
    pub disk: Rc<Reached<M>>,
    pub flash: Rc<Reached<M>>,
    pub earlier: Option<Grip<M>>,
    pub mirror: Option<Rc<Reached<M>>>,
    /// What the keys of its mirror's cache act on.
    pub mirror_uses: Option<Vec<Subject>>,
    /// What its keys act on; `None` if that cannot be told yet.
    pub uses: Option<Vec<Subject>>,
}

/// What a volume's keys act on, and its earlier flash, unless a device is away.
pub(super) type Judged<M> = Result<Option<(Vec<Subject>, Option<Grip<M>>)>, Refusal>;

/// What a file would lead to.
pub(super) struct Admission<M: Machine> {
    pub candidates: Vec<Candidate<M>>,
    /// The files to make.
    pub new_files: Vec<Spec>,
    /// What will fail, although the rest of the file can be applied.
    pub failures: Vec<Refusal>,
    pub warnings: Vec<String>,
}

/// How a file is admitted.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    pub keys: &'a Keys,
    pub is_start: bool,
    /// How long to wait for a known device that is missing.
    pub patience: Duration,
}

impl<M: Machine> Candidate<M> {
    /// Each of its halves, with its flash and with what its keys act on.
    pub fn halves(&self) -> impl Iterator<Item = (&Rc<Wanted>, &Reached<M>, Option<&[Subject]>)> {
        let mirror = self.wanted.mirror.as_ref().zip(self.mirror.as_deref());
        let mirror = mirror.map(|(half, flash)| (half, flash, self.mirror_uses.as_deref()));
        [(&self.wanted, &*self.flash, self.uses.as_deref())].into_iter().chain(mirror)
    }
}

impl<M: Machine> Reached<M> {
    pub fn grip(&self) -> Option<&Grip<M>> {
        if let Self::There(grip, _) = self { Some(grip) } else { None }
    }
}

fn fixed(cause: impl std::fmt::Display) -> Refusal {
    RefusalKind::Parameter.because(cause)
}

/// Each device of the file once, with a volume that has it.
fn devices(volumes: &[Rc<Wanted>]) -> Vec<(Role, &Rc<Wanted>)> {
    let mut devices = Vec::new();
    for (at, wanted) in volumes.iter().enumerate() {
        let is_first = at == 0 || volumes[at - 1].cache.name != wanted.cache.name;
        devices.extend(is_first.then_some((Role::Flash, wanted)).into_iter().chain([(Role::Disk, wanted)]));
    }
    for half in volumes.iter().flat_map(|wanted| &wanted.mirror) {
        if devices.iter().all(|(_, other)| other.cache.name != half.cache.name) {
            devices.push((Role::Flash, half));
        }
    }
    devices
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    pub(super) async fn admit(
        self: &Rc<Self>,
        volumes: &[Rc<Wanted>],
        terms: Terms<'_>,
    ) -> Result<Admission<M>, Refusal> {
        let mut admission = Admission {
            candidates: Vec::new(),
            new_files: Vec::new(),
            failures: Vec::new(),
            warnings: Vec::new(),
        };
        let (devices, mut reached) = (devices(volumes), BTreeMap::new());
        let nodes = self.find_all(&devices).await?;
        for ((_, wanted), node) in devices.iter().zip(&nodes).filter(|((role, _), _)| *role == Role::Disk) {
            admission.warnings.extend(self.check_served(wanted, node.as_deref())?);
        }
        let reaching =
            devices.iter().zip(&nodes).map(|(&(role, wanted), node)| self.reach(role, wanted, node, terms));
        for (&(role, wanted), outcome) in devices.iter().zip(join_all(reaching).await) {
            let is_spare =
                role == Role::Flash && outcome.is_err() && self.is_spare(wanted, volumes, terms).await;
            let outcome = outcome.or_else(|refusal| {
                let is_excused =
                    refusal.kind.is_shortage() && terms.is_start || is_spare || self.is_unchanged(wanted);
                let refusal = wanted.blame_device(role, refusal);
                if !is_excused {
                    return Err(refusal);
                }
                admission.failures.push(refusal);
                Ok(Reached::Away)
            });
            reached.insert(wanted.device_key(role), Rc::new(outcome?));
        }
        for wanted in volumes {
            let [disk, flash] =
                [Role::Disk, Role::Flash].map(|role| Rc::clone(&reached[&wanted.device_key(role)]));
            let is_unchanged = self.is_unchanged(wanted);
            let mirror =
                wanted.mirror.as_ref().map(|half| Rc::clone(&reached[&half.device_key(Role::Flash)]));
            let (wanted, earlier, uses, mirror_uses) = (Rc::clone(wanted), None, None, None);
            let candidate =
                Candidate { wanted, is_unchanged, disk, flash, earlier, uses, mirror, mirror_uses };
            self.check_devices(&candidate, volumes)?;
            admission.candidates.push(candidate);
        }

        let verdicts = join_all(admission.candidates.iter().map(|it| self.foresee(it, terms))).await;
        let mut unfit = Vec::new();
        for (candidate, verdict) in admission.candidates.iter_mut().zip(verdicts) {
            match (verdict, &*candidate.flash) {
                (Ok(verdict), _) => {
                    (candidate.uses, candidate.earlier) =
                        verdict.map_or((None, None), |it| (Some(it.0), it.1))
                }
                (Err(Refusal { kind: RefusalKind::DirtyElsewhere, .. }), Reached::Makeable(Some(_))) => {
                    unfit.push(candidate.wanted.cache.name.clone());
                }
                (Err(refusal), _)
                    if candidate.is_unchanged || terms.is_start && refusal.kind.is_shortage() =>
                {
                    admission.failures.push(refusal);
                }
                (Err(refusal), _) => return Err(refusal),
            }
        }
        for candidate in &mut admission.candidates {
            match self.foresee_mirror(candidate, terms).await {
                Ok(uses) => candidate.mirror_uses = uses,
                Err((half, _)) if candidate.is_unchanged || self.is_spare(&half, volumes, terms).await => {}
                Err((_, refusal)) => return Err(refusal),
            }
        }
        admission.new_files = choose_new_files(&admission.candidates, &unfit, terms.keys);
        Ok(admission)
    }

    fn is_unchanged(&self, wanted: &Wanted) -> bool {
        let is_same = |old: &Rc<Wanted>| old.has_devices_of(wanted);
        self.tenant(&wanted.name).is_some_and(|it| it.is_wanted.get() && it.wanted().halves().any(is_same))
    }

    /// Where each device's address leads, if it says so soon. Refuses two that lead to one place.
    async fn find_all(
        self: &Rc<Self>,
        devices: &[(Role, &Rc<Wanted>)],
    ) -> Result<Vec<Option<String>>, Refusal> {
        let end = self.control.machine.now() + LOOK;
        let find = async |&(role, wanted): &(Role, &Rc<Wanted>)| {
            let name = wanted.bdev_name(role);
            let found = self.pool.site.find(&name, wanted.spec(role));
            match self.control.unless(|| self.control.machine.now() >= end, found).await {
                Some(Ok(Presence::At(node))) => Some(node),
                _ => None,
            }
        };
        let nodes = join_all(devices.iter().map(find)).await;
        for (at, &(role, wanted)) in devices.iter().enumerate().filter(|&(at, _)| nodes[at].is_some()) {
            if let Some((other_role, other)) =
                nodes[..at].iter().position(|it| *it == nodes[at]).map(|at| devices[at])
            {
                let cause = format!("is the same device as {}", other.device_key(other_role));
                return Err(wanted.blame_device(role, RefusalKind::SameDevice.because(cause)));
            }
        }
        Ok(nodes)
    }

    /// Refuses the changes that a volume cannot take while it is served. Returns a warning if its disk's address leads
    /// to `node` now, and that is another device.
    fn check_served(&self, wanted: &Wanted, node: Option<&str>) -> Result<Option<String>, Refusal> {
        let Ok(served) = self.control.find(&wanted.name) else { return Ok(None) };
        let Some(old) = self.tenant(&wanted.name).map(|tenant| tenant.wanted()) else {
            let cause =
                format!("a volume that the config did not have is named `{}`; detach it first", wanted.name);
            return Err(wanted.blame(".name", RefusalKind::Taken.because(cause)));
        };
        let (opened, order) = (self.pool.with_bdev(&served.disk().bdev), served.order());
        let is_there = opened.as_ref().is_some_and(|it| Some(&*it.node) == node);
        for (key, stays) in [
            (
                ".disk",
                (old.disk.address == wanted.disk.address || is_there)
                    && old.disk.variant == wanted.disk.variant,
            ),
            (".disk.offset", old.offset == wanted.offset),
            (".disk_id", old.disk_id == wanted.disk_id),
            (".scratch", order.is_scratch || !wanted.is_scratch),
            (".uuid", wanted.uuid.is_none_or(|uuid| uuid == served.engine().uuid())),
        ] {
            if !stays {
                return Err(wanted
                    .blame(key, fixed("this cannot change while the volume is served; detach it first")));
            }
        }
        Ok((opened.is_some() && node.is_some() && !is_there).then(|| {
            format!(
                "{} leads to another device now; volume '{}' stays on the one it has",
                wanted.disk.address, wanted.name
            )
        }))
    }

    /// Refuses a device that something else has, and a change of what a running cache cannot change.
    fn check_devices(&self, candidate: &Candidate<M>, volumes: &[Rc<Wanted>]) -> Result<(), Refusal> {
        let wanted = &candidate.wanted;
        // The disk of a volume that was renamed is free once the old one is detached.
        if let Some(user) =
            candidate.disk.grip().and_then(|disk| disk.claim.user()).filter(|user| *user != wanted.name)
            && (self.tenant(&user).is_none() || volumes.iter().any(|other| other.name == user))
        {
            let refusal = RefusalKind::Busy.because(format_args!("the volume `{user}` uses this device"));
            return Err(wanted.blame_device(Role::Disk, refusal));
        }
        for (half, flash, _) in candidate.halves() {
            let Some(running) = flash.grip().and_then(|it| it.claim.loaded()) else { continue };
            let options = overlay(CacheSettings::default(), &half.cache.options)?.options;
            if let Some((key, value, _)) = differences(running.shared.options(), &options).first() {
                let refusal =
                    fixed(format_args!("the cache runs with {value}; changing that needs a restart"));
                return Err(half.blame_cache(&format!(".{key}"), refusal));
            }
        }
        let is_served = self.control.find(&wanted.name).is_ok();
        match &*candidate.flash {
            Reached::Away if is_served && !candidate.is_unchanged => {
                let cause = format!("{}: it is missing or does not answer", wanted.cache.flash.address);
                Err(wanted.blame_device(Role::Flash, RefusalKind::Missing.because(cause)))
            }
            _ => Ok(()),
        }
    }

    /// Opens, claims and examines one device.
    async fn reach(
        self: &Rc<Self>,
        role: Role,
        wanted: &Rc<Wanted>,
        node: &Option<String>,
        terms: Terms<'_>,
    ) -> Result<Reached<M>, Refusal> {
        let control = &self.control;
        let is_at_work =
            self.is_unchanged(wanted) && self.tenant(&wanted.name).is_some_and(|it| it.is_busy.get());
        if role == Role::Disk && (is_at_work || control.find(&wanted.name).is_ok()) {
            return Ok(Reached::Kept);
        }
        // A flash that is in use stays the cache's while its address leads nowhere else.
        let home = self.home_of(&wanted.cache).filter(|it| {
            role == Role::Flash && !control.is_freeing(&it.bdev) && node.iter().all(|at| *at == it.node)
        });
        if let Some(opened) = home {
            return Ok(Reached::There(self.hold(&Errand::default(), role, opened).await?, None));
        }
        let address = wanted.spec(role).address.clone();
        let seen =
            control.machine.records(move |records| Seen::of(records, &address).map(|it| it.in_use)).await;
        let (began, this, for_task) = (control.machine.now(), Rc::clone(self), Rc::clone(wanted));
        let wait_until = began + terms.patience;
        let task = control.start(async move |_| this.await_device(role, &for_task, seen, wait_until).await);
        // A device that was never served may be a disk that spins up. A known one can follow later.
        let end = began + terms.patience.max(if seen.is_some() { PROBE_PATIENCE } else { STALL });
        let reached = control.unless(|| control.machine.now() >= end || control.is_stopping(), task).await;
        control.check_running()?;
        match reached {
            None if seen.is_some() => Ok(Reached::Away),
            None => Err(RefusalKind::Stalled.because(no_answer()).at(&wanted.spec(role).address)),
            Some(reached) => reached,
        }
    }

    async fn await_device(
        &self,
        role: Role,
        wanted: &Wanted,
        seen: Option<bool>,
        until: Duration,
    ) -> Result<Reached<M>, Refusal> {
        let (control, name, spec) = (&self.control, wanted.bdev_name(role), wanted.spec(role));
        loop {
            // The last try must end before the caller gives up.
            let is_late = control.machine.now() + LOOK / 2 >= until;
            if let Presence::Absent { can_make: true, .. } = self.pool.site.find(&name, spec).await?
                && (is_late || seen != Some(true))
            {
                return Ok(Reached::Makeable(seen));
            }
            match self.grip(&Errand::default(), role, (&name, spec), seen.is_some()).await {
                Ok(grip) if role == Role::Flash => {
                    return grip.claim.examine(None).await.map(|_| Reached::There(grip, None));
                }
                Ok(grip) if grip.claim.user().is_some() => return Ok(Reached::There(grip, None)),
                Ok(grip) => {
                    let order = wanted.order(&grip.claim.bdev, "", wanted.home(), Leave::default());
                    let facts = control.examine_disk(&grip.claim, &order).await?;
                    return Ok(Reached::There(grip, Some(facts)));
                }
                Err(Refusal { kind: RefusalKind::Missing | RefusalKind::Busy, .. }) if seen.is_some() => {
                    if is_late {
                        return Ok(Reached::Away);
                    }
                    control.machine.sleep(LOOK / 8).await;
                }
                Err(refusal) => return Err(refusal),
            }
        }
    }

    /// Applies the rules to one volume.
    async fn foresee(self: &Rc<Self>, candidate: &Candidate<M>, terms: Terms<'_>) -> Judged<M> {
        let Candidate { wanted, disk, flash, .. } = candidate;
        let (this, errand, leave) =
            (Rc::clone(self), Rc::new(Errand::default()), terms.keys.leave(wanted, true));
        let mirror = candidate.mirror.as_ref().and_then(|it| it.grip().cloned());
        for grip in [disk, flash].into_iter().filter_map(|it| it.grip()) {
            errand.add(grip.claim.role, &grip.opened.spec.address, &grip.claim.bdev);
        }
        let (task, is_start) =
            ((Rc::clone(wanted), Rc::clone(disk), Rc::clone(flash), Rc::clone(&errand)), terms.is_start);
        let judged = self.control.start(async move |_| {
            let (wanted, disk, flash, errand) = task;
            let judged = this.judge(&errand, &wanted, (&disk, &flash), leave.clone(), is_start).await;
            match mirror {
                Some(mirror) => {
                    let devices = (&*disk, &*flash, &mirror);
                    let mut judged =
                        this.judge_with_mirror(&errand, &wanted, devices, leave.clone(), judged).await?;
                    if let Some((uses, _)) = &mut judged {
                        uses.extend(
                            this.abandoned_on_mirror(&errand, &wanted, devices, leave)
                                .await
                                .filter(|it| !uses.contains(it)),
                        );
                    }
                    Ok(judged)
                }
                None => judged,
            }
        });
        let is_lenient = candidate.is_unchanged || is_start;
        let limit = if is_lenient { terms.patience.clamp(PROBE_PATIENCE, STALL) } else { STALL };
        let stalled = || errand.stalled(&self.control, limit);
        let judged = self.control.unless(|| stalled().is_some() || self.control.is_stopping(), judged).await;
        self.control.check_running()?;
        match judged.unwrap_or(Ok(None)) {
            Err(refusal) if refusal.kind == RefusalKind::WouldErase => {
                Err(wanted.blame_cache(".format", refusal))
            }
            judged => judged.map_err(|refusal| wanted.blame("", refusal)),
        }
    }

    async fn judge(
        &self,
        errand: &Errand,
        wanted: &Wanted,
        (disk, flash): (&Reached<M>, &Reached<M>),
        leave: Leave,
        is_start: bool,
    ) -> Judged<M> {
        let (control, new_flash) = (&self.control, flash.grip().map(|it| &it.claim));
        let served = control.find(&wanted.name).ok();
        let has_flash = matches!(flash, Reached::There(..) | Reached::Makeable(_));
        let (claim, facts) = match (&served, disk) {
            (Some(volume), _) if Some(&volume.flash()) == new_flash => {
                let flash = volume.flash().examine(None).await?.medium.storage;
                let (disk, mode) = (volume.facts().medium.storage, wanted.settings().options.mode);
                return crate::rules::check_storage(flash, disk, mode, wanted.is_scratch)
                    .map(|()| Some(Default::default()));
            }
            (Some(volume), _) if volume.is_moving() => return Ok(None),
            (Some(volume), _) => (Some(volume.disk().clone()), Some(volume.facts())),
            (None, Reached::Kept) => return Ok(None),
            (None, Reached::There(grip, facts)) => (Some(grip.claim.clone()), facts.clone()),
            (None, _) => (None, None),
        };
        let mut is_moving = served.is_some();
        if let Some((volume, flash)) = served.as_ref().zip(new_flash) {
            is_moving = !volume.returns_to(flash).await;
        }
        let (is_served, needs_earlier) =
            (served.is_some(), served.is_none_or(|volume| volume.has_lost_flash()));
        let earlier = match &facts {
            Some(facts) if needs_earlier => {
                self.find_earlier(errand, wanted, facts, (new_flash, &wanted.cache.flash.address)).await?
            }
            _ => Earlier::default(),
        };
        let (pair, mut uses) = (claim.as_ref().zip(facts.as_ref()), Vec::new());
        let mut judge = async |flash, home, leave, is_moving| {
            let order = wanted.order("", "", home, leave);
            let pair = Pair { order: &order, flash, disk: pair, is_moving, is_thorough: !is_start };
            control.judge(&pair).await.map(|verdict| uses.extend(verdict.uses().cloned()))
        };
        if let Some((grip, home)) = earlier.found.as_ref().filter(|_| !is_served) {
            let leave =
                Leave { accept_disk: leave.accept_disk.clone(), is_standing: true, ..Leave::default() };
            judge(Some(&grip.claim), home.clone(), leave, false).await?;
        }
        if has_flash {
            match judge(new_flash, wanted.home(), leave, is_moving || earlier.found.is_some()).await {
                // The volume can be served from its earlier flash, and only its move is refused.
                Err(Refusal { kind: RefusalKind::Outdated, .. }) if is_start && earlier.found.is_some() => {}
                Err(refusal) if new_flash.is_none() => {
                    return Err(earlier
                        .explain(refusal.at(format_args!("{} is missing", wanted.cache.flash.address))));
                }
                judged => judged.map_err(|refusal| earlier.explain(refusal))?,
            }
        }
        if !is_served {
            control.machine.check_memory(&wanted.settings().options, None).await?;
        }
        Ok(has_flash.then(|| (uses, earlier.found.map(|(grip, _)| grip))))
    }
}

/// The missing files with `create` that may be made. A flash is `unfit` if the one that it would replace may hold
/// dirty data.
fn choose_new_files<M: Machine>(candidates: &[Candidate<M>], unfit: &[String], keys: &Keys) -> Vec<Spec> {
    let mut files = Vec::new();
    for Candidate { wanted, disk, flash, mirror, .. } in candidates {
        // While a disk is away, nothing tells whether it is clean. The two may share a file system that mounts late.
        let is_away = |it: &Candidate<M>| {
            it.wanted.cache.name == wanted.cache.name && matches!(*it.disk, Reached::Away)
        };
        let makes_flash = matches!(**flash, Reached::Makeable(seen) if seen != Some(true) || !candidates.iter().any(is_away))
            && !unfit.contains(&wanted.cache.name);
        // An empty file in place of a volume's disk would only be refused, unless its cache is new too.
        let Leave { format, accept_disk, .. } = keys.leave(wanted, true);
        let takes_any_disk = makes_flash
            || !wanted.cache.flash.is_lasting
            || format == Grant::Anything
            || accept_disk == Grant::Anything;
        let makes_disk = matches!(**disk, Reached::Makeable(seen) if seen != Some(true) || takes_any_disk);
        let mirror = wanted.mirror.as_ref().zip(mirror.as_deref()).map(|(half, reached)| {
            let has_it = |it: &&Candidate<M>| it.wanted.halves().any(|it| it.cache.name == half.cache.name);
            // A flash that may have taken a volume over must not be replaced by an empty file.
            let is_spare = |it: &Candidate<M>| it.wanted.cache.name != half.cache.name && it.uses.is_some();
            let makes = matches!(reached, Reached::Makeable(seen) if seen.is_none() || candidates.iter().filter(has_it).all(is_spare));
            (&half.cache.flash, makes && !unfit.contains(&half.cache.name))
        });
        for (spec, _) in [(&wanted.cache.flash, makes_flash), (&wanted.disk, makes_disk)]
            .into_iter()
            .chain(mirror)
            .filter(|it| it.1)
        {
            if !files.contains(spec) {
                files.push(spec.clone());
            }
        }
    }
    files
}
