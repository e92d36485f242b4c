//! The operator's config file.

use std::rc::Rc;
use std::time::Duration;

use serde_json::json;
use zcache_control::options::fields;
use zcache_control::{Outlet, Plan, Wanted, WantedCache};
use zcache_engine::Mode;

use crate::outside::spec;

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: String,
    /// The disk that the operator means, and the path that led to it when the entry was written.
    pub disk: usize,
    pub path: String,
    pub cache: usize,
    pub mode: Mode,
    pub has_buffer: bool,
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

    pub fn plan(&self) -> Plan<()> {
        let mut volumes = Vec::new();
        for (c, (flash, keys)) in self.caches.iter().enumerate() {
            let (name, options) = (format!("cache{c}"), fields(&json!({"chunk_kib": 16, "sampler_kib": 1})));
            let cache = Rc::new(WantedCache { key: name.clone(), name, flash: spec(flash), options });
            volumes.extend(self.entries.iter().filter(|entry| entry.cache == c).map(|entry| {
                Rc::new(Wanted {
                    name: entry.name.clone(),
                    key: entry.name.clone(),
                    cache: Rc::clone(&cache),
                    disk: spec(&entry.path),
                    offset: None,
                    disk_id: self.has_disk_ids.then(|| format!("id{}", entry.disk)),
                    uuid: None,
                    is_scratch: false,
                    options: fields(
                        &json!({"mode": entry.mode, "write_buffer_mib": u32::from(entry.has_buffer)}),
                    ),
                    keys: [&keys[..], &entry.keys].concat(),
                    outlet: Some(Outlet { export: "subsystem".to_owned(), number: entry.number }),
                    locate: Rc::new(str::to_owned),
                })
            }));
        }
        Plan { file: "zcache.yaml".to_owned(), patience: self.patience, volumes, exports: () }
    }
}
