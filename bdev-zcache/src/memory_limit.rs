//! How much memory a cache and its volumes may take without inviting the out-of-memory killer.

use std::fs;
use std::path::Path;

use async_spdk::blocking;
use zcache_control::{Refusal, RefusalKind};
use zcache_engine::{OpenError, VolumeOptions, prefetch_memory_bytes};

use crate::Error;

/// The files of one version of the memory controller.
struct Controller {
    /// Its field in `/proc/self/cgroup`, and its folder below the cgroup mount.
    name: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The lines of `memory.stat` for the page cache, which counts as usage but can be reclaimed.
    page_cache: [&'static str; 2],
}

const CONTROLLERS: [Controller; 2] = [
    Controller {
        name: "",
        limit: "memory.max",
        usage: "memory.current",
        page_cache: ["active_file", "inactive_file"],
    },
    Controller {
        name: "memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        page_cache: ["total_active_file", "total_inactive_file"],
    },
];

/// The least of the machine's available memory and the room in each enclosing cgroup.
pub(crate) async fn available_bytes() -> u64 {
    blocking::run_apart(|| Ok(available_under(Path::new("/")))).await.unwrap_or(u64::MAX)
}

/// Refuses a volume's options if their write buffer and prefetch do not fit in the available memory. The memory
/// of the options that they replace counts as available. Returns how much more they take than those.
pub(crate) async fn check_volume(
    options: &VolumeOptions,
    replaced: Option<&VolumeOptions>,
) -> Result<u64, Refusal> {
    let replaced_bytes = replaced.map_or(0, volume_bytes);
    let added_bytes = volume_bytes(options).saturating_sub(replaced_bytes);
    if added_bytes == 0 {
        return Ok(0);
    }
    let available_bytes = available_bytes().await.saturating_add(replaced_bytes);
    shortage(options, available_bytes)
        .map_or(Ok(added_bytes), |cause| Err(RefusalKind::NoBufferMemory.because(cause)))
}

/// Whether a read buffer leaves as much memory as it takes. If not, that is logged.
pub(crate) async fn has_room_for_read_buffer(bytes: u64) -> bool {
    let available_bytes = available_bytes().await;
    let has_room = bytes <= available_bytes / 2;
    if !has_room {
        log::warn!(
            "nothing is read around misses for now: read_buffer_mib is {}, which is over half of the {} MiB of \
             memory that are available",
            bytes >> 20,
            available_bytes >> 20
        );
    }
    has_room
}

/// Only a mode that writes back allocates the write buffer.
fn buffer_mib(options: &VolumeOptions) -> u32 {
    if options.mode.writes_back() { options.write_buffer_mib } else { 0 }
}

/// The memory of a volume's write buffer, whose tables add a twentieth, and of its prefetch.
fn volume_bytes(options: &VolumeOptions) -> u64 {
    (u64::from(buffer_mib(options)) << 20) * 21 / 20 + prefetch_memory_bytes(options)
}

/// Why the options do not fit, unless they do.
fn shortage(options: &VolumeOptions, available_bytes: u64) -> Option<String> {
    let needed_bytes = Some(volume_bytes(options)).filter(|&bytes| bytes > available_bytes)?;
    let cause = match (buffer_mib(options), prefetch_memory_bytes(options)) {
        (0, _) => "prefetch is on".to_owned(),
        (mib, 0) => format!("write_buffer_mib is {mib}"),
        (mib, _) => format!("write_buffer_mib is {mib} and prefetch is on"),
    };
    let (needed_mib, available_mib) = (needed_bytes.div_ceil(1 << 20), available_bytes >> 20);
    Some(format!(
        "{cause}, which takes {needed_mib} MiB, but only {available_mib} MiB of memory are available"
    ))
}

/// Why a cache was not loaded, whose tables had to fit beside `volume_bytes` for its first volume.
pub(crate) fn explain(error: Error, volume_bytes: u64, available_bytes: u64) -> Refusal {
    let Error::Open { cause: OpenError::Memory { needed_bytes, .. }, .. } = error else {
        return error.cause();
    };
    if needed_bytes > available_bytes {
        return OpenError::Memory { needed_bytes, available_bytes }.into();
    }
    let [tables_mib, volume_mib] = [needed_bytes, volume_bytes].map(|bytes| bytes.div_ceil(1 << 20));
    RefusalKind::NoBufferMemory.because(format_args!(
        "the tables of its cache need {tables_mib} MiB of memory, and write_buffer_mib and prefetch {volume_mib} MiB \
         more, but only {} MiB are available; free some, or lower those options",
        available_bytes >> 20
    ))
}

/// The number that follows `label` on a line of `text`.
fn labelled(text: &str, label: &str) -> Option<u64> {
    let mut words =
        text.lines().map(str::split_whitespace).find(|words| words.clone().next() == Some(label))?;
    words.nth(1)?.parse().ok()
}

fn room_bytes(group: &Path, controller: &Controller) -> Option<u64> {
    let read = |name| fs::read_to_string(group.join(name)).unwrap_or_default();
    let number = |name| read(name).trim().parse::<u64>().ok();
    let stat = read("memory.stat");
    let page_cache: u64 = controller.page_cache.iter().filter_map(|label| labelled(&stat, label)).sum();
    Some(number(controller.limit)?.saturating_sub(number(controller.usage)?.saturating_sub(page_cache)))
}

fn available_under(root: &Path) -> u64 {
    let read = |name| fs::read_to_string(root.join(name)).unwrap_or_default();
    let mut least =
        labelled(&read("proc/meminfo"), "MemAvailable:").map_or(u64::MAX, |kib| kib.saturating_mul(1024));
    for line in read("proc/self/cgroup").lines() {
        let [_, name, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let Some(controller) = CONTROLLERS.iter().find(|controller| controller.name == name) else {
            continue;
        };
        let mount = root.join("sys/fs/cgroup").join(name);
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        least = groups.filter_map(|group| room_bytes(&mount.join(group), controller)).fold(least, u64::min);
    }
    least
}

#[cfg(test)]
mod tests {
    use zcache_engine::{Mode, PrefetchKind};

    use super::*;

    #[test]
    fn prefetch_and_the_tables_of_a_write_buffer_count() {
        let shortage = |write_buffer_mib, prefetch, available_mib: u64| {
            let options =
                VolumeOptions { mode: Mode::WriteBack, write_buffer_mib, prefetch, ..Default::default() };
            shortage(&options, available_mib << 20)
        };
        let (off, patterns) = (PrefetchKind::Off, PrefetchKind::Patterns);
        assert_eq!(
            [shortage(0, off, 0), shortage(100, off, 105), shortage(100, patterns, 132)],
            [None, None, None]
        );
        let refusals = [shortage(100, off, 104), shortage(0, patterns, 20), shortage(100, patterns, 105)];
        assert_eq!(
            refusals.map(Option::unwrap),
            [
                "write_buffer_mib is 100, which takes 105 MiB, but only 104 MiB of memory are available",
                "prefetch is on, which takes 27 MiB, but only 20 MiB of memory are available",
                "write_buffer_mib is 100 and prefetch is on, which takes 132 MiB, but only 105 MiB of memory are \
                 available",
            ]
        );
    }

    #[test]
    fn the_tightest_limit_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        assert_eq!(available_under(root.path()), u64::MAX);
        write("proc/meminfo", "MemTotal: 900 kB\nMemAvailable:   100 kB\n");
        write("proc/self/cgroup", "0::/slice/unit\n");
        write("sys/fs/cgroup/slice/unit/memory.max", "max\n");
        write("sys/fs/cgroup/slice/unit/memory.current", "10\n");
        assert_eq!(available_under(root.path()), 102_400);
        write("sys/fs/cgroup/slice/memory.max", "5000\n");
        write("sys/fs/cgroup/slice/memory.current", "3000\n");
        write("sys/fs/cgroup/slice/memory.stat", "anon 2500\ninactive_file 400\nactive_file 100\n");
        assert_eq!(available_under(root.path()), 2500);
        write("proc/self/cgroup", "4:memory:/\n");
        write("sys/fs/cgroup/memory/memory.limit_in_bytes", "800\n");
        write("sys/fs/cgroup/memory/memory.usage_in_bytes", "300\n");
        assert_eq!(available_under(root.path()), 500);
    }
}
