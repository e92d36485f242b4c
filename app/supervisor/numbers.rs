//! The namespace number of each exported volume.
//!
//! A volume gets its pinned number, or else the one that it had before, or else the lowest that its subsystem has
//! never used. The numbers of volumes that have left the config are used again only when no other is left.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use bdev_zcache::internal::with_records;
use serde::{Deserialize, Serialize};

use crate::config::{Config, MOST_NAMESPACES};

/// The kind of its files in the state folder.
const KIND: &str = "namespaces";

/// By the subsystems' NQNs.
#[derive(Default)]
pub struct Numbers(BTreeMap<String, Numbering>);

#[derive(Default, Serialize, Deserialize)]
struct Numbering {
    nqn: String,
    namespaces: Vec<Numbered>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Numbered {
    nsid: u32,
    volume: String,
    /// Finds a volume that was renamed.
    disk: Option<String>,
    #[serde(skip)]
    is_exported: bool,
}

/// A volume of a subsystem.
struct Wanted<'a> {
    volume: &'a str,
    disk: Option<String>,
    pin: Option<u32>,
}

impl Numbers {
    /// Numbers a config's volumes. Those of a running target stay, even if the state folder lacks them.
    pub fn plan(&self, config: &Config) -> Result<Self> {
        let mut planned = BTreeMap::new();
        for (s, subsystem) in config.subsystems.iter().enumerate() {
            let past = match self.0.get(&subsystem.nqn) {
                Some(running) => running.namespaces.clone(),
                None => {
                    with_records(|it| it.load::<Numbering>(&subsystem.nqn, KIND))?
                        .unwrap_or_default()
                        .namespaces
                }
            };
            let wanted = subsystem.volumes.iter().map(|export| {
                let disk = config
                    .entry(&export.name)
                    .map(|entry| &entry.volume.disk)
                    .filter(|disk| disk.is_lasting());
                Wanted { volume: &export.name, disk: disk.map(|disk| disk.address()), pin: export.nsid }
            });
            let namespaces = assign(past, wanted.collect())
                .with_context(|| config.place(&format!("subsystems[{s}].volumes")))?;
            planned.insert(subsystem.nqn.clone(), Numbering { nqn: subsystem.nqn.clone(), namespaces });
        }
        Ok(Self(planned))
    }

    /// Call it before hosts can see the numbers.
    pub fn store(&self) {
        for (nqn, numbering) in &self.0 {
            if let Err(refusal) = with_records(|records| records.save(nqn, KIND, numbering)) {
                log::warn!("{refusal}");
            }
        }
    }

    /// The subsystem of a volume that is exported, and its number there.
    pub fn of(&self, volume: &str) -> Option<(&str, u32)> {
        self.0.iter().find_map(|(nqn, Numbering { namespaces, .. })| {
            namespaces.iter().find(|it| it.is_exported && it.volume == volume).map(|it| (&**nqn, it.nsid))
        })
    }
}

fn assign(mut past: Vec<Numbered>, wanted: Vec<Wanted>) -> Result<Vec<Numbered>> {
    let most = MOST_NAMESPACES.max(wanted.len() as u32);
    past.retain(|old| (1..=most).contains(&old.nsid));
    let mut numbers: Vec<Option<u32>> = wanted.iter().map(|it| it.pin).collect();
    let has_left = |old: &Numbered| wanted.iter().all(|it| it.volume != old.volume);
    for (at, it) in wanted.iter().enumerate().filter(|(_, it)| it.pin.is_none()) {
        let by_name = past.iter().find(|old| old.volume == it.volume);
        let renamed = || past.iter().find(|old| it.disk.is_some() && old.disk == it.disk && has_left(old));
        let Some(&Numbered { nsid, .. }) = by_name.or_else(renamed) else { continue };
        if let Some(other) = numbers.iter().position(|&number| number == Some(nsid)) {
            bail!(
                "`{}` has had the namespace number {nsid}, which `{}` would take; give both an `nsid`",
                it.volume,
                wanted[other].volume
            );
        }
        numbers[at] = Some(nsid);
    }
    for at in 0..numbers.len() {
        let mut free = (1..=most).filter(|&nsid| !numbers.contains(&Some(nsid)));
        let unused = || free.clone().find(|&nsid| past.iter().all(|old| old.nsid != nsid));
        numbers[at] = numbers[at].or_else(unused).or_else(|| free.next());
    }
    past.retain(|old| has_left(old) && !numbers.contains(&Some(old.nsid)));
    past.iter_mut().for_each(|old| old.is_exported = false);
    let numbered = wanted.into_iter().zip(numbers.into_iter().flatten());
    past.extend(numbered.map(|(it, nsid)| Numbered {
        nsid,
        volume: it.volume.to_owned(),
        disk: it.disk,
        is_exported: true,
    }));
    past.sort_by_key(|it| it.nsid);
    Ok(past)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each volume is a letter, its disk the same letter in lower case, and a digit after it pins it.
    fn numbered(configs: &[&str]) -> Result<String> {
        let mut past = Vec::new();
        for config in configs {
            let wanted = config.split(' ').map(|word| Wanted {
                volume: &word[..1],
                disk: Some(word[..1].to_lowercase()),
                pin: word[1..].parse().ok(),
            });
            past = assign(past, wanted.collect())?;
        }
        Ok(past.iter().filter(|it| it.is_exported).map(|it| format!("{}{}", it.volume, it.nsid)).collect())
    }

    #[test]
    fn a_volume_keeps_its_number() {
        for (configs, expected) in [
            (&["a b c"][..], "a1b2c3"),
            (&["a b c", "c b"], "b2c3"),
            (&["a b c", "d c"], "c3d4"),
            (&["a b c", "c", "c a"], "a1c3"),
            (&["a b1 c"], "b1a2c3"),
            (&["a b", "a2 b1", "a b"], "b1a2"),
            (&["a b", "b1", "a b"], "b1a2"),
            (&["a b", "B"], "B2"),
        ] {
            assert_eq!(numbered(configs).unwrap(), expected, "{configs:?}");
        }
        assert!(
            numbered(&["a b", "a b1"])
                .unwrap_err()
                .to_string()
                .starts_with("`a` has had the namespace number 1")
        );
    }
}
