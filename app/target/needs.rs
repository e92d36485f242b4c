//! What a config needs of the machine: SPDK's memory and buffer pools, and AIO slots.

use crate::config::{Cache, Config, Cores};
use crate::local;

const MIB: u64 = 1 << 20;
/// SPDK's default buffer pools are enough for this many cores.
const CORES_IN_GROUP: u64 = 8;
/// What SPDK itself takes for such a group, with room for a few caches and hosts. By default it gets twice that.
const GROUP_BYTES: u64 = 512 * MIB;
/// A cache's staging buffers on one thread. A zoned drive may have stripes, with a buffer for each.
const CHANNEL_BYTES: u64 = 4 * MIB;
const STRIPED_CHANNEL_BYTES: u64 = 17 * MIB;
/// Mostly what its disks read into around misses.
const CACHE_BYTES: u64 = 36 * MIB;
/// The buffers of a volume's cleaner and prefetcher.
const VOLUME_BYTES: u64 = MIB;
/// An NVMe-oF queue, and those of one host: Linux opens one for each processor, and one for admin commands.
const QUEUE_BYTES: u64 = MIB + (64 << 10);
const HOST_QUEUES: u64 = 65;
/// The hosts that there is room for, unless the file lists more.
const USUAL_HOSTS: u64 = 32;
/// The small and the large buffers that each SPDK thread keeps for itself. Only a transfer that has to be copied for
/// its alignment takes one, so they are far fewer than SPDK's default.
pub const THREAD_BUFFERS: [u64; 2] = [32, 4];

#[derive(Clone, Copy)]
pub struct Needs {
    cores: u64,
    caches: u64,
    malloc_bytes: u64,
    engine_bytes: u64,
    listed_hosts: u64,
}

impl Needs {
    /// `json_malloc_bytes` is the memory of the malloc bdevs that a JSON config makes.
    pub fn of(config: &Config, cores: &Cores, json_malloc_bytes: u64) -> Self {
        let cores = cores.0.len() as u64;
        let engine_bytes = config.caches.iter().map(|cache| {
            let may_be_zoned = cache.flash.path.is_none() && cache.flash.is_lasting();
            let channel_bytes = if may_be_zoned { STRIPED_CHANNEL_BYTES } else { CHANNEL_BYTES };
            (cores + 1 + guests(config, cache) as u64) * channel_bytes
                + CACHE_BYTES
                + cache.volumes.len() as u64 * VOLUME_BYTES
        });
        let mallocs = config.devices().filter_map(|(_, device)| device.malloc);
        Self {
            cores,
            caches: config.caches.len() as u64,
            malloc_bytes: mallocs.fold(json_malloc_bytes, |sum, size| sum.saturating_add(size.0)),
            engine_bytes: engine_bytes
                .chain(config.locals().map(|_| local::buffer_bytes(cores as usize)))
                .sum(),
            listed_hosts: config.subsystems.iter().map(|subsystem| subsystem.hosts.len() as u64).sum(),
        }
    }

    fn groups(self) -> u64 {
        self.cores.div_ceil(CORES_IN_GROUP)
    }

    /// SPDK does not start with less.
    pub fn least_bytes(self) -> u64 {
        self.malloc_bytes.saturating_add(self.groups() * GROUP_BYTES)
    }

    /// What a target of any size takes at its start, where memory is not merely reserved.
    pub fn usual_bytes(self) -> u64 {
        self.least_bytes().max(self.malloc_bytes.saturating_add(2 * self.groups() * GROUP_BYTES))
    }

    /// What its caches and volumes may come to use, with SPDK's own needs.
    pub fn working_bytes(self) -> u64 {
        let spdk_bytes = self.least_bytes() - self.groups() * GROUP_BYTES / 2;
        spdk_bytes.saturating_add(self.engine_bytes)
    }

    /// What the queues of its hosts may take.
    pub fn queue_bytes(self) -> u64 {
        self.listed_hosts.max(USUAL_HOSTS) * HOST_QUEUES * QUEUE_BYTES
    }

    /// The number of small and of large buffers.
    pub fn pools(self) -> [u64; 2] {
        let [small, large] = THREAD_BUFFERS.map(|buffers| buffers * self.caches);
        [8192 * self.groups() + small, 1024 * self.groups() + large]
    }
}

/// The devices that go through AIO.
pub fn files_of(config: &Config) -> usize {
    config.devices().filter(|(_, device)| device.path.is_some()).count()
}

/// The other caches that have mirrors on this one. The keeper of each has a channel to it.
fn guests(config: &Config, cache: &Cache) -> usize {
    let is_guest = |other: &&Cache| other.volumes.iter().any(|volume| volume.mirror() == Some(&cache.name));
    config.caches.iter().filter(is_guest).count()
}

/// The most threads that use a device: those of the cores, the keepers, and the one that examines it.
pub fn threads_on(config: &Config, cores: usize) -> usize {
    cores + 2 + config.caches.iter().map(|cache| guests(config, cache)).max().unwrap_or(0)
}
