//! The volumes that are not where their config wants them, and when to try each again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bdev_zcache::fault::{self, Fault, FaultKind};

use super::volumes::Standing;
use crate::config::Entry;

/// How often a missing device is looked for.
const LOOK: Duration = Duration::from_secs(2);
/// The pause after a refusal doubles up to this, since each try may load a whole cache.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

struct Trouble {
    fault: Option<Fault>,
    due: Instant,
    pause: Duration,
}

#[derive(Default)]
pub struct Troubles {
    volumes: BTreeMap<String, Trouble>,
    /// What the last reload could not apply, apart from volumes.
    pub unapplied: Vec<Fault>,
}

impl Troubles {
    /// Notes how far a volume has come.
    pub fn note(&mut self, entry: Entry, standing: Standing) {
        match standing {
            Standing::Settled => {
                if self.volumes.remove(entry.name()).is_some() {
                    log::info!("volume '{}' is served from its own devices", entry.name());
                }
            }
            Standing::Waiting(fault) => self.set(entry.name(), fault, LOOK),
            Standing::MustMove => self.set(entry.name(), None, Duration::ZERO),
        }
    }

    /// Notes that a volume was refused, or could not be moved or exported.
    pub fn note_refusal(&mut self, entry: Entry, error: &anyhow::Error, is_served: bool) {
        let (kind, device) = match is_served {
            true => (FaultKind::NotApplied, &entry.cache.flash),
            false => (FaultKind::NotAttached, &entry.volume.disk),
        };
        let fault = Fault::new(kind, &entry.cache.name, device.address(), format!("{error:#}"))
            .of_volume(entry.name());
        let pause = self
            .volumes
            .get(entry.name())
            .map_or(LOOK, |trouble| (2 * trouble.pause).clamp(LOOK, LONGEST_PAUSE));
        self.set(entry.name(), Some(if is_served { fault } else { fault.down() }), pause);
    }

    /// Has a volume looked at without delay.
    pub fn suspect(&mut self, volume: &str, fault: Option<Fault>) {
        self.volumes.insert(volume.to_owned(), Trouble { fault, due: Instant::now(), pause: Duration::ZERO });
    }

    fn set(&mut self, volume: &str, fault: Option<Fault>, pause: Duration) {
        let before = self.volumes.get(volume).and_then(|trouble| trouble.fault.as_ref());
        if let Some(Fault { kind, device, cause, .. }) = fault.as_ref().filter(|&fault| before != Some(fault))
        {
            log::warn!("volume '{volume}': {kind}: {device}: {cause}");
        }
        self.volumes.insert(volume.to_owned(), Trouble { fault, due: Instant::now() + pause, pause });
    }

    pub fn has(&self, volume: &str) -> bool {
        self.volumes.contains_key(volume)
    }

    pub fn retain(&mut self, wanted: impl Fn(&str) -> bool) {
        self.volumes.retain(|volume, _| wanted(volume));
    }

    /// The volumes to try now.
    pub fn due(&self) -> Vec<String> {
        let due = self.volumes.iter().filter(|(_, trouble)| trouble.due <= Instant::now());
        due.map(|(volume, _)| volume.clone()).collect()
    }

    pub fn faults(&self) -> Vec<Fault> {
        self.volumes
            .values()
            .filter_map(|trouble| trouble.fault.clone())
            .chain(self.unapplied.clone())
            .collect()
    }

    /// Lets `zcache status` see them.
    pub fn publish(&self) {
        fault::report(self.faults());
    }
}
