//! How much memory a cache's tables and write buffers may take without inviting the out-of-memory killer.

use std::fs;
use std::path::Path;

use async_spdk::blocking;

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
    blocking::run(|| Ok(available_under(Path::new("/")))).await.unwrap_or(u64::MAX)
}

/// Refuses a write buffer of `mib` that does not fit in the available memory. It replaces a buffer of
/// `replaced_mib`, whose memory counts as available.
pub(crate) async fn check_write_buffer(mib: u32, replaced_mib: u32) -> Result<(), Error> {
    if mib <= replaced_mib {
        return Ok(());
    }
    let available_mib = (available_bytes().await >> 20) + u64::from(replaced_mib);
    if u64::from(mib) <= available_mib {
        return Ok(());
    }
    Err(Error::Parameter(format!(
        "write_buffer_mib is {mib}, but only {available_mib} MiB of memory are available"
    )))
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
    use super::*;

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
