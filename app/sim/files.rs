//! Finds the files of a trace. blktrace writes one for each CPU: `sda.blktrace.0` and so on.

use std::path::{Path, PathBuf};

/// The device, the CPU and what follows, such as `.xz`.
fn parts(path: &Path) -> Option<(&str, u32, &str)> {
    let (device, rest) = path.file_name()?.to_str()?.rsplit_once(".blktrace.")?;
    let (cpu, ending) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
    let is_trace = ["", ".gz", ".xz", ".zst"].contains(&ending);
    Some((device, cpu.parse().ok().filter(|_| is_trace)?, ending))
}

/// The files of all CPUs, if `path` is one of them or, as blkparse takes it, the name that they start with.
pub fn of_all_cpus(path: &Path) -> Option<Vec<PathBuf>> {
    let (device, ending) = match path.exists() {
        true => parts(path).map(|(device, _, ending)| (device, Some(ending)))?,
        false => (path.file_name()?.to_str()?, None),
    };
    let folder = path.with_file_name(".").read_dir().ok()?;
    let mut files: Vec<_> = folder
        .filter_map(|entry| {
            let file = path.with_file_name(entry.ok()?.file_name());
            let (its_device, cpu, its_ending) = parts(&file)?;
            let belongs = its_device == device && ending.is_none_or(|ending| ending == its_ending);
            belongs.then_some((cpu, file))
        })
        .collect();
    // A file may lie beside its compressed copy.
    files.sort();
    files.dedup_by_key(|(cpu, _)| *cpu);
    (!files.is_empty()).then(|| files.into_iter().map(|(_, file)| file).collect())
}
