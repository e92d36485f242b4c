//! The operator's config file.

use std::rc::Rc;
use std::time::Duration;

use serde_json::json;
use zcache_control::options::fields;
use zcache_control::{Outlet, Plan, Wanted, WantedCache};
use zcache_engine::Mode;

use crate::outside::{MEMORY, spec};

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: String,
    /// The disk that the operator means, and the path that led to it when the entry was written.
    pub disk: usize,
    pub path: String,
    pub cache: usize,
    pub mode: Mode,
    pub has_buffer: bool,
    pub has_mirror: bool,
    pub number: u32,
    pub keys: Vec<&'static str>,
}

#[derive(Clone, Debug, Default)]
pub struct File {
    /// The path of each cache's flash, and its keys. A cache without volumes is left out of the file.
    pub caches: Vec<(String, Vec<&'static str>)>,
    pub entries: Vec<Entry>,
    pub has_disk_ids: bool,
    pub patience: Duration,
}

impl File {
    pub fn remove_keys(&mut self) {
        self.caches.iter_mut().for_each(|(_, keys)| keys.clear());
        self.entries.iter_mut().for_each(|entry| entry.keys.clear());
    }

    pub fn flash_of(&self, entry: &Entry) -> &str {
        &self.caches[entry.cache].0
    }

    /// The other of the first two caches, unless either is in memory.
    pub fn mirror_of(&self, entry: &Entry) -> Option<usize> {
        let are_lasting = self.caches.iter().all(|(flash, _)| flash != MEMORY);
        (entry.has_mirror && entry.cache < 2 && are_lasting).then_some(entry.cache ^ 1)
    }

    pub fn plan(&self) -> Plan<()> {
        let cache = |(c, (flash, _)): (usize, &(String, _))| {
            let (name, options) = (format!("cache{c}"), fields(&json!({"chunk_kib": 16, "sampler_kib": 1})));
            Rc::new(WantedCache { key: name.clone(), name, flash: spec(flash), options })
        };
        let (caches, mut volumes): (Vec<_>, _) =
            (self.caches.iter().enumerate().map(cache).collect(), Vec::new());
        for entry in (0..caches.len()).flat_map(|c| self.entries.iter().filter(move |entry| entry.cache == c))
        {
            let mirror = self.mirror_of(entry);
            let options = json!({
                "mode": entry.mode,
                "write_buffer_mib": u32::from(entry.has_buffer),
                "mirror": mirror.map(|c| &caches[c].name),
            });
            let half = |c: usize, own_keys: &[&'static str]| Wanted {
                name: entry.name.clone(),
                key: entry.name.clone(),
                cache: Rc::clone(&caches[c]),
                mirror: None,
                disk: spec(&entry.path),
                offset: None,
                disk_id: self.has_disk_ids.then(|| format!("id{}", entry.disk)),
                uuid: None,
                is_scratch: false,
                options: fields(&options),
                keys: [&self.caches[c].1[..], own_keys].concat(),
                outlets: vec![Outlet::Namespace { nqn: "subsystem".to_owned(), number: entry.number }],
                locate: Rc::new(str::to_owned),
            };
            volumes.push(Rc::new(Wanted {
                mirror: mirror.map(|c| Rc::new(half(c, &[]))),
                ..half(entry.cache, &entry.keys)
            }));
        }
        Plan { file: "zcache.yaml".to_owned(), patience: self.patience, volumes, exports: () }
    }
}
