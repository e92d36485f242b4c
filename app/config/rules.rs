//! The checks on a config that go beyond its syntax and types.

use std::collections::{HashMap, HashSet};

use zcache_control::check_storage;
use zcache_control::options::overlay;
use zcache_engine::{
    Amount, CacheSettings, CacheSize, MAX_VOLUMES, OptionError, VolumeOptions, VolumeSettings,
};

use super::nqn::check_own_nqn;
use super::{
    Cache, Config, Cores, Export, Fabric, Fault, MOST_NAMESPACES, Subsystem, hint, local_rules, options,
    require,
};

/// Each cache has an SPDK thread, and SPDK's pool of requests is enough for 255 of those, with the cores' own.
const MOST_CACHES: usize = 120;
/// SPDK has room for one more, which serves discovery.
const MOST_SUBSYSTEMS: usize = 1023;

/// Checks `config`, and normalises its options to the form that the RPCs take.
pub fn apply(config: &mut Config) -> Result<(), Fault> {
    Cores::refuse_mask(&config.text).map_err(|message| Fault::new("cores", message))?;
    check_count("caches", config.caches.len(), MOST_CACHES, "a target has at most")?;
    check_count("subsystems", config.subsystems.len(), MOST_SUBSYSTEMS, "a target has at most")?;
    let defaults: VolumeSettings = options::read("defaults", &mut config.defaults, &[])?;
    defaults.check().map_err(|error| out_of_range("defaults", &error))?;
    for volume in config.caches.iter_mut().flat_map(|cache| &mut cache.volumes) {
        for (key, value) in &config.defaults {
            volume.options.entry(key).or_insert_with(|| value.clone());
        }
    }
    let mut names = HashSet::new();
    for (index, cache) in config.caches.iter_mut().enumerate() {
        check_cache(&format!("caches[{index}]"), cache, &mut names)?;
    }
    check_mirrors(config)?;
    let devices: Vec<_> = config.devices().collect();
    for (index, (key, device)) in devices.iter().enumerate() {
        if let Some((first, _)) = devices[..index].iter().find(|(_, earlier)| earlier.is_same(device)) {
            return Err(Fault::new(key, format!("is the same device as {first}")));
        }
    }
    restore_plain_names(config);
    for (index, subsystem) in config.subsystems.iter().enumerate() {
        check_access(&format!("subsystems[{index}]"), subsystem)?;
    }
    check_exports(config)?;
    local_rules::check(config)
}

fn check_count(list: &str, count: usize, most: usize, limit: &str) -> Result<(), Fault> {
    let things = list.rsplit('.').next().unwrap_or(list);
    require!(count <= most, format!("{list}[{most}]"), "{limit} {most} {things}, and this list has {count}");
    Ok(())
}

fn check_cache(at: &str, cache: &mut Cache, names: &mut HashSet<String>) -> Result<(), Fault> {
    // Check the options first. A mistyped key is parsed as an option, and "unknown key" is a more useful
    // error than the one for the key that is then missing.
    let CacheSettings { options, .. } =
        options::read(at, &mut cache.options, &["name", "flash", "volumes", "format", "salvage"])?;
    options.check().map_err(|error| out_of_range(at, &error))?;
    check_name(at, &cache.name, names)?;
    cache.flash.check(&format!("{at}.flash"))?;
    require!(cache.flash.offset.is_none(), format!("{at}.flash.offset"), "only a disk has an offset");
    check_count(&format!("{at}.volumes"), cache.volumes.len(), MAX_VOLUMES, "a cache has at most")?;
    let flash_is_null = cache.flash.null_device.is_some();
    require!(
        !(flash_is_null && options.verify_checksums),
        format!("{at}.flash.null_device"),
        "a null flash returns no data: give its cache `verify_checksums: false`"
    );

    let mut kept_share = 0;
    for (index, volume) in cache.volumes.iter_mut().enumerate() {
        let at = format!("{at}.volumes[{index}]");
        let other_keys = ["name", "disk", "uuid", "disk_id", "accept_disk", "abandon_dirty", "scratch"];
        let settings: VolumeSettings = options::read(&at, &mut volume.options, &other_keys)?;
        settings.check().map_err(|error| out_of_range(&at, &error))?;
        check_name(&at, &volume.name, names)?;
        if let Amount::Share(share) = settings.controls.cache_min {
            kept_share += share;
            require!(
                kept_share <= CacheSize::MOST_KEPT_SHARE,
                format!("{at}.cache_min"),
                "the minimums of this cache ask for {}, but a cache can keep at most {}",
                Amount::Share(kept_share),
                Amount::Share(CacheSize::MOST_KEPT_SHARE)
            );
        }
        require!(
            volume.uuid.is_none_or(|uuid| !uuid.is_nil()),
            format!("{at}.uuid"),
            "must not be all zeros; leave it out for the default"
        );
        if let Some(disk_id) = &volume.disk_id {
            const MOST_BYTES: usize = 255;
            require!(
                !volume.disk.is_fenced(),
                format!("{at}.disk_id"),
                "a disk with `fence` goes by its UUID"
            );
            require!(
                (1..=MOST_BYTES).contains(&disk_id.len()) && !disk_id.contains(char::is_control),
                format!("{at}.disk_id"),
                "needs a text of 1 to {MOST_BYTES} bytes, without control characters"
            );
        }
        volume.disk.check(&format!("{at}.disk"))?;
        require!(volume.disk.zone_size.is_none(), format!("{at}.disk.zone_size"), "only a flash has zones");
        check_storage(cache.flash.storage(), volume.disk.storage(), settings.options.mode, volume.scratch)
            .map_err(|it| {
                Fault::new(format!("{at}.{}", if flash_is_null { "disk" } else { "mode" }), it.message)
            })?;
    }
    Ok(())
}

/// Also refuses a cache that nothing would use.
fn check_mirrors(config: &Config) -> Result<(), Fault> {
    for (c, cache) in config.caches.iter().enumerate() {
        let all = config.caches.iter().flat_map(|cache| &cache.volumes);
        let count = cache.volumes.len() + all.filter(|volume| volume.mirror() == Some(&cache.name)).count();
        let key = format!("caches[{c}].volumes");
        require!(
            count > 0,
            key,
            "a cache needs a list of at least one volume, unless it is the `mirror` of one"
        );
        require!(
            count <= MAX_VOLUMES,
            key,
            "a cache has at most {MAX_VOLUMES} volumes with those that it mirrors, and this one has {count}"
        );
        for (v, volume) in cache.volumes.iter().enumerate() {
            let is_its = |it: &&Cache| it.name == cache.name || volume.mirror() == Some(&it.name);
            require!(
                volume.disk.is_fenced()
                    || !config.caches.iter().filter(is_its).any(|it| it.flash.is_fenced()),
                format!("caches[{c}].volumes[{v}].disk"),
                "it needs `fence` as its flash has, or two targets could write to it after a take-over"
            );
            let (Some(name), key) = (volume.mirror(), format!("caches[{c}].volumes[{v}].mirror")) else {
                continue;
            };
            require!(name != cache.name, key, "`{name}` is the volume's own cache; name another");
            let Some(mirror) = config.caches.iter().find(|cache| cache.name == name) else {
                let hint =
                    hint::suggest(name, config.caches.iter().map(|cache| &*cache.name).collect::<Vec<_>>());
                return Err(Fault::new(key, format!("no cache is named `{name}`{hint}")));
            };
            let mode = overlay(VolumeOptions::default(), &volume.options).unwrap_or_default().mode;
            check_storage(mirror.flash.storage(), volume.disk.storage(), mode, volume.scratch)
                .map_err(|refusal| Fault::new(key, refusal.message))?;
        }
    }
    Ok(())
}

/// Gives an exported name such as `007`, which YAML has read as a number, the spelling of its volume.
fn restore_plain_names(config: &mut Config) {
    let names: Vec<_> = config.entries().map(|entry| entry.name().to_owned()).collect();
    for export in config.subsystems.iter_mut().flat_map(|subsystem| &mut subsystem.volumes) {
        let reads_alike = |name: &&String| {
            let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "+-._".contains(c));
            is_plain && serde_yaml::from_str::<Export>(name).is_ok_and(|read| read.name == export.name)
        };
        if !names.contains(&export.name)
            && let Some(name) = names.iter().find(reads_alike)
        {
            export.name.clone_from(name);
        }
    }
}

fn out_of_range(at: &str, error: &OptionError) -> Fault {
    Fault::new(format!("{at}.{}", error.key), error.to_string())
}

fn check_name(at: &str, name: &str, names: &mut HashSet<String>) -> Result<(), Fault> {
    const MOST_BYTES: usize = 48;
    let key = format!("{at}.name");
    require!(
        (1..=MOST_BYTES).contains(&name.len()) && !name.contains(char::is_control),
        key,
        "needs a name of 1 to {MOST_BYTES} bytes, without control characters"
    );
    require!(names.insert(name.to_owned()), key, "another cache or volume is named `{name}` too");
    Ok(())
}

/// Checks who may connect. A subsystem must set `hosts` or `allow_any_host`, unless it listens only on
/// loopback.
fn check_access(at: &str, subsystem: &Subsystem) -> Result<(), Fault> {
    check_own_nqn(&format!("{at}.nqn"), &subsystem.nqn)?;
    match (subsystem.allow_any_host, subsystem.hosts.is_empty()) {
        (Some(true), false) => {
            return Err(Fault::new(format!("{at}.allow_any_host"), "contradicts `hosts`; keep one of them"));
        }
        (Some(false), true) => {
            return Err(Fault::new(format!("{at}.allow_any_host"), "no host could connect; add `hosts`"));
        }
        (None, true) => {
            for (index, listener) in subsystem.listeners.iter().enumerate() {
                require!(
                    listener.address.ip().is_loopback(),
                    format!("{at}.listeners[{index}]"),
                    "{listener} can be reached from other machines: list `hosts`, or set `allow_any_host: true`"
                );
            }
        }
        _ => {}
    }
    let mut nqns = HashSet::new();
    for (index, host) in subsystem.hosts.iter().enumerate() {
        let at = format!("{at}.hosts[{index}]");
        check_own_nqn(&format!("{at}.nqn"), &host.nqn)?;
        require!(nqns.insert(&host.nqn), at, "`{}` is listed twice", host.nqn);
        require!(
            host.dhchap_controller_key_file.is_none() || host.dhchap_key_file.is_some(),
            format!("{at}.dhchap_controller_key_file"),
            "needs `dhchap_key_file` too"
        );
        require!(
            host.tls_key_file.is_some() || !subsystem.uses_tls(),
            at,
            "needs a `tls_key_file`, since another host's key makes this subsystem's listeners speak TLS"
        );
    }
    Ok(())
}

fn check_exports(config: &Config) -> Result<(), Fault> {
    let volumes: Vec<_> =
        config.caches.iter().flat_map(|cache| &cache.volumes).map(|v| v.name.as_str()).collect();
    let (mut nqns, mut exported, mut tls_by_address) = (HashSet::new(), HashSet::new(), HashMap::new());
    for (index, subsystem) in config.subsystems.iter().enumerate() {
        let at = format!("subsystems[{index}]");
        require!(nqns.insert(&subsystem.nqn), format!("{at}.nqn"), "another subsystem has this NQN too");
        require!(!subsystem.volumes.is_empty(), format!("{at}.volumes"), "needs at least one volume");
        require!(!subsystem.listeners.is_empty(), format!("{at}.listeners"), "needs at least one address");
        let mut pinned = HashMap::new();
        for (index, Export { name, nsid }) in subsystem.volumes.iter().enumerate() {
            let key = format!("{at}.volumes[{index}]");
            if let Some(nsid) = nsid {
                let key = format!("{key}.nsid");
                require!((1..=MOST_NAMESPACES).contains(nsid), key, "must be from 1 to {MOST_NAMESPACES}");
                if let Some(other) = pinned.insert(nsid, name) {
                    return Err(Fault::new(key, format!("`{other}` has the number {nsid} too")));
                }
            }
            require!(
                volumes.contains(&name.as_str()),
                key,
                "no volume is named `{name}`{}",
                hint::suggest(name, volumes.clone())
            );
            require!(exported.insert(name), key, "`{name}` is exported twice");
        }
        for (index, listener) in subsystem.listeners.iter().enumerate() {
            let key = format!("{at}.listeners[{index}]");
            require!(!subsystem.listeners[..index].contains(listener), key, "{listener} is listed twice");
            require!(
                listener.fabric == Fabric::Tcp || !subsystem.uses_tls(),
                key,
                "RDMA has no TLS, so it would admit this subsystem's hosts without their TLS keys"
            );
            require!(
                *tls_by_address.entry(listener).or_insert(subsystem.uses_tls()) == subsystem.uses_tls(),
                key,
                "{listener} cannot serve subsystems both with and without TLS; use another port"
            );
        }
    }
    Ok(())
}
