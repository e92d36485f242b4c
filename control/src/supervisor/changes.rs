//! Says what a file changes, a line for each change.

use std::rc::Rc;

use serde::Serialize;

use super::Supervisor;
use super::admission::{Admission, Candidate};
use super::outside::{Export, Site};
use crate::machine::Machine;
use crate::options::differences;
use crate::planted::Bug;
use crate::refusal::{Refusal, RefusalKind};
use crate::volumes::absent_dirty;

fn settings<T: Serialize>(owner: &str, old: &T, new: &T) -> impl Iterator<Item = String> {
    let plain = |value: serde_json::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let differences = differences(old, new).into_iter();
    differences
        .map(move |(key, old, new)| format!("{owner}: change {key} from {} to {}", plain(old), plain(new)))
}

impl<M: Machine, S: Site, X: Export> Supervisor<M, S, X> {
    pub(super) fn changes(&self, admission: &Admission<M>) -> Vec<String> {
        let mut lines: Vec<_> =
            admission.new_files.iter().map(|file| format!("create {}", file.address)).collect();
        for tenant in self.tenants.borrow().iter() {
            let (name, candidates) = (tenant.name(), &admission.candidates);
            if candidates.iter().all(|it| it.wanted.name != name) {
                let work =
                    if self.control.find(&name).is_ok() { "clean and detach it" } else { "it is not served" };
                lines.push(format!("volume '{name}': remove; {work}"));
            }
        }
        for line in admission.candidates.iter().flat_map(|it| self.changes_of(it, admission)) {
            if !lines.contains(&line) {
                lines.push(line);
            }
        }
        lines
    }

    fn changes_of(&self, candidate: &Candidate<M>, admission: &Admission<M>) -> Vec<String> {
        let (wanted, mut lines) = (&candidate.wanted, Vec::new());
        let (owner, flash) = (format!("volume '{}'", wanted.name), &wanted.cache.flash);
        let old = self.tenant(&wanted.name).filter(|it| it.is_wanted.get()).map(|it| it.wanted());
        match (self.control.find(&wanted.name), &old) {
            (Ok(volume), _) => {
                let (mut running, is_stand_in) = (volume.engine().settings(), volume.order().is_stand_in);
                let is_at_home = candidate.flash.grip().is_some_and(|it| it.claim == volume.flash());
                let has_flash = candidate.flash.grip().is_some() || admission.new_files.contains(flash);
                // A stand-in, a move and a delete set the mode for as long as they last.
                if is_stand_in || volume.is_moving() || old.is_none() {
                    running.options.mode = old.as_ref().unwrap_or(wanted).settings().options.mode;
                }
                lines.extend(old.is_none().then(|| format!("{owner}: keep; it was being removed")));
                lines.extend(
                    (has_flash && !is_at_home).then(|| format!("{owner}: move to {}", flash.address)),
                );
                lines.extend(settings(&owner, &running, &wanted.settings()));
                if is_at_home {
                    let cache = format!("cache '{}'", wanted.cache.name);
                    lines.extend(settings(&cache, &volume.cache().settings().wear, &wanted.wear()));
                }
            }
            (Err(_), Some(old))
                if old.has_devices_of(wanted)
                    && candidate.disk.grip().and(candidate.uses.as_ref()).is_none() =>
            {
                lines.extend(settings(&owner, &old.settings(), &wanted.settings()));
            }
            (Err(_), _) => {
                lines.push(format!(
                    "{owner}: add, on {} and cache '{}'",
                    wanted.disk.address, wanted.cache.name
                ));
            }
        }
        let (before, after) = (old.as_ref().map_or(&[][..], |it| &it.outlets), &wanted.outlets);
        // A volume has one namespace at most, so the line of a new one says that the old one goes.
        let has_namespace = after.iter().any(|it| !it.is_local());
        let left = before.iter().filter(|it| !after.contains(it) && (it.is_local() || !has_namespace));
        lines.extend(left.map(|it| format!("{owner}: take from {it}")));
        lines.extend(
            after.iter().filter(|it| !before.contains(it)).map(|it| format!("{owner}: export as {it}")),
        );
        let keys =
            candidate.halves().flat_map(|(.., uses)| uses.unwrap_or_default()).map(|subject| subject.key());
        lines.extend(keys.map(|key| format!("{owner}: apply {key}")));
        lines
    }

    /// The dirty data that stays on the flashes which the file no longer names, because its disks are away.
    pub(super) async fn left_behind(self: &Rc<Self>, admission: &Admission<M>) -> Vec<Refusal> {
        let mut left = Vec::new();
        let stays = |name: &String| self.tenant(name).is_none();
        let follows = |name: &String| {
            self.control.find(name).is_ok_and(|it| !it.is_leaving())
                || admission.candidates.iter().any(|it| it.wanted.name == *name && it.earlier.is_some())
        };
        for flash in self.control.flashes().into_iter().filter(|_| !Bug::CloseInSilence.is_planted()) {
            let mut named =
                admission.candidates.iter().flat_map(Candidate::halves).filter_map(|(_, it, _)| it.grip());
            let is_named = named.any(|it| it.claim == flash);
            let is_kept = self
                .control
                .volumes()
                .iter()
                .any(|it| it.flashes().contains(&flash) && stays(&it.name().to_owned()));
            if is_named || is_kept || flash.is_gone() {
                continue;
            }
            let address =
                self.pool.with_bdev(&flash.bdev).map_or(flash.bdev.clone(), |it| it.spec.address.clone());
            for absent in
                flash.absent_volumes().await.iter().filter(|it| it.dirty_blocks > 0 && !follows(&it.name))
            {
                left.push((absent.name.clone(), absent_dirty(&flash.bdev, &address, absent).cause));
            }
        }
        let is_named = |address: &str| {
            admission
                .candidates
                .iter()
                .flat_map(Candidate::halves)
                .any(|(it, ..)| it.cache.flash.address == address)
        };
        let tenants = self.tenants.borrow().clone();
        for old in tenants
            .iter()
            .filter(|it| it.is_wanted.get() && !Bug::CloseInSilence.is_planted())
            .map(|it| it.wanted())
        {
            let new = admission.candidates.iter().find(|it| it.wanted.disk.address == old.disk.address);
            let is_down =
                self.control.find(&old.name).is_err() && new.is_none_or(|it| it.disk.grip().is_none());
            let loses_its_flash = new.is_none_or(|it| it.wanted.cache.flash != old.cache.flash);
            if is_down
                && loses_its_flash
                && left.iter().all(|(name, _)| *name != old.name)
                && let Some(flash) = self.stranded_on(&old, is_named).await
            {
                left.push((
                    old.name.clone(),
                    format!("it is down, and the flash {flash} may hold its dirty data"),
                ));
            }
        }
        let refusal = |(name, cause)| {
            RefusalKind::NotCleaned.because(format_args!(
                "volume '{name}': {cause}; keep that flash until the volume has been served again"
            ))
        };
        left.into_iter().map(refusal).collect()
    }
}
