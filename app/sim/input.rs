//! Where the simulator's requests come from, with a progress bar for each pass over them.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use zcache_sim::replay::Footprint;
use zcache_sim::trace::{ReadOptions, Reader, Request};
use zcache_sim::workload::Workload;

use crate::table::printable;

/// Generated requests between two steps of the bar.
const STEP_REQUESTS: usize = 1 << 16;

pub enum Input {
    Trace(PathBuf, ReadOptions),
    Generated(Workload),
}

pub type Requests = Box<dyn Iterator<Item = Result<Request>>>;

/// A progress bar, which is drawn only on a terminal.
fn bar(activity: &'static str, length: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match length {
        Some(length) => (ProgressBar::new(length), "{msg} [{wide_bar}] {percent}%, {eta} left"),
        None => (ProgressBar::no_length(), "{msg}: {bytes} read"),
    };
    let style = ProgressStyle::with_template(template)?.progress_chars("=> ");
    Ok(bar.with_style(style).with_message(activity).with_finish(ProgressFinish::AndClear))
}

fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

/// The file, and its length unless it is a pipe.
fn open(path: &Path) -> io::Result<(Box<dyn Read>, Option<u64>)> {
    if is_standard_input(path) {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

impl Input {
    pub fn name(&self) -> String {
        match self {
            Self::Trace(path, _) => path.to_string_lossy().into_owned(),
            Self::Generated(workload) => workload.pattern.to_string(),
        }
    }

    /// Starts a pass over the requests.
    pub fn requests(&self, activity: &'static str) -> Result<Requests> {
        match self {
            Self::Trace(path, options) => {
                let name = printable(&self.name());
                let (source, length) = open(path).with_context(|| name.clone())?;
                let reader = Reader::new(bar(activity, length)?.wrap_read(source), options.clone());
                let reader = reader.with_context(|| name.clone())?;
                Ok(Box::new(reader.map(move |request| request.with_context(|| name.clone()))))
            }
            Self::Generated(workload) => {
                let bar = bar(activity, Some(workload.requests))?;
                Ok(Box::new(workload.generate()?.enumerate().map(move |(step, request)| {
                    if step.is_multiple_of(STEP_REQUESTS) {
                        bar.set_position(step as u64);
                    }
                    Ok(request)
                })))
            }
        }
    }

    /// The amount of distinct data that the requests touch. For a trace, this reads the whole trace once.
    pub fn footprint_bytes(&self) -> Result<u64> {
        let path = match self {
            Self::Trace(path, _) => path,
            Self::Generated(workload) => {
                return workload.generate().map(|_| workload.data_bytes).map_err(Into::into);
            }
        };
        let is_stream =
            is_standard_input(path) || path.metadata().is_ok_and(|kind| !kind.is_file() && !kind.is_dir());
        ensure!(
            !is_stream,
            "a pipe cannot be read twice to find its footprint; give --cache-size in bytes, like 8GiB"
        );
        Ok(self.requests("Measuring the footprint")?.collect::<Result<Footprint>>()?.bytes())
    }
}
