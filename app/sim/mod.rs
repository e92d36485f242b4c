//! `zcache sim`: replays a trace through the engine on simulated devices, without starting SPDK.

mod args;
mod buffers;
mod choice;
mod disks;
mod files;
mod input;
mod report;

use std::fs;
use std::io::{self, BufWriter};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use zcache_sim::replay::{self, Limits};
use zcache_sim::thesis;
use zcache_sim::trace::{self, SECTOR_BYTES};
use zcache_sim::workload::Workload;

use crate::target::machine;
pub use args::Args;
use input::{Input, Trace};
use report::Row;

pub fn run(args: Args) -> Result<()> {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let limits = Limits {
        threads: args.threads.map_or_else(cores, usize::from),
        memory_bytes: machine::available_bytes(),
    };
    let input = match (&args.thesis, &args.trace[..], args.generate) {
        (Some(folder), _, _) => return run_thesis(folder, &args, limits),
        (_, names @ [_, ..], _) => Input::Trace(Trace::new(names, &args.reading)?),
        (_, _, Some(pattern)) => {
            let args::Generating { data_size, request_size, requests, skew, write_percent, seed } =
                args.generating;
            let requests = requests.unwrap_or((data_size / request_size.max(1)).saturating_mul(8));
            let (data_bytes, request_bytes) = (data_size, request_size);
            Input::Generated(Workload {
                pattern,
                data_bytes,
                request_bytes,
                requests,
                skew,
                write_percent,
                seed,
            })
        }
        _ => bail!("name a trace, or give --generate"),
    };
    if args.output.export {
        return trace::write_iolog(input.requests("Exporting")?, BufWriter::new(io::stdout().lock()));
    }
    if let Some(plot) = &args.output.plot {
        ensure!(!input.reads(plot), "--plot would overwrite the trace; name another file");
    }
    simulate(&input, &args, limits)
}

fn simulate(input: &Input, args: &Args, limits: Limits) -> Result<()> {
    let subjects = args.caches.subjects(&args.buffers, &args.disks)?;
    let footprint_bytes = if args.caches.need_footprint() { input.footprint_bytes()? } else { 0 };
    let cases = args.caches.cases(&subjects, footprint_bytes)?;
    let mut only_sectors = !args.trace.is_empty() && args.reading.sector_size.is_none();
    let requests = input.requests("Simulating")?.inspect(|request| {
        only_sectors &= request.as_ref().is_ok_and(|request| request.bytes == SECTOR_BYTES);
    });
    let requests = requests.map(|request| request.map(|request| args.disks.deal(request)));
    let results = replay::run_with(&args.disks.setup(), requests, &cases, limits)?;
    if only_sectors {
        eprintln!(
            "zcache: every request is one sector of 512 bytes; if the trace counts pages, give --sector-size"
        );
    }
    let name = input.name();
    let rows: Vec<Row> = results.iter().map(|measured| Row::new(&name, measured)).collect();
    let plot = args.output.plot.as_ref().map(|path| (path, report::plot(&name, &rows)));
    // The figures come first, so that a plot that cannot be written does not lose them.
    report::print(rows, &args.output)?;
    plot.map_or(Ok(()), |(path, svg)| write(path, &svg?))
}

fn run_thesis(folder: &Path, args: &Args, limits: Limits) -> Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let (mut rows, mut results) = (Vec::new(), Vec::new());
    for input in thesis::workloads(args.shrink).map(Input::Generated) {
        let measured = replay::run(input.requests("Simulating")?, &thesis::cases(args.shrink), limits)?;
        rows.extend(measured.iter().map(|measured| Row::new(&input.name(), measured)));
        results.push(measured);
    }
    report::print(rows, &args.output)?;
    thesis::plots(&results)?.iter().try_for_each(|(name, svg)| write(&folder.join(name), svg))
}

fn write(path: &Path, svg: &str) -> Result<()> {
    fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
}
