//! Where the simulator's requests come from, with a progress bar for each pass over them.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use zcache_sim::replay::Footprint;
use zcache_sim::trace::{AnyFormat, ReadOptions, Reader, Request};
use zcache_sim::workload::Workload;

use super::args::Reading;
use super::files;
use crate::table::printable;

/// Generated requests between two steps of the bar.
const STEP_REQUESTS: usize = 1 << 16;

pub enum Input {
    Trace(Trace),
    Generated(Workload),
}

pub struct Trace {
    name: String,
    files: Vec<PathBuf>,
    format: Option<AnyFormat>,
    options: ReadOptions,
    /// The notes that have been printed, so that a second pass does not repeat them.
    told: Rc<RefCell<HashSet<String>>>,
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

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

impl Trace {
    /// The trace in the files of these names, of which there is at least one.
    pub fn new(names: &[PathBuf], reading: &Reading) -> Result<Self> {
        let Reading { format, sector_size, ref disk } = *reading;
        let may_merge = matches!(format, None | Some(AnyFormat::Blktrace));
        ensure!(may_merge || names.len() == 1, "only blktrace can be several files; name one trace");
        let files = match names {
            [name] if may_merge && !is_standard_input(name) => files::of_all_cpus(name),
            _ => None,
        };
        let files = files.unwrap_or_else(|| names.into());
        if let [first, .., last] = &files[..]
            && names.len() == 1
        {
            eprintln!(
                "zcache: merging the files of {} CPUs, {} to {}",
                files.len(),
                shown(first),
                shown(last)
            );
        }
        let options = ReadOptions { format: None, sector_bytes: sector_size, disk: disk.clone() };
        Ok(Self {
            name: names[0].to_string_lossy().into_owned(),
            files,
            format,
            options,
            told: Rc::default(),
        })
    }

    fn reader(&self, activity: &'static str) -> Result<(Reader<'static>, ProgressBar)> {
        let opened = self.files.iter().map(|path| open(path).with_context(|| shown(path)));
        let (sources, lengths): (Vec<_>, Vec<_>) = opened.collect::<Result<_>>()?;
        let bar = bar(activity, lengths.into_iter().sum())?;
        let mut sources: Vec<_> = sources.into_iter().map(|source| bar.wrap_read(source)).collect();
        let options = self.options.clone();
        let reader = match sources.len() {
            1 => Reader::with_format(sources.remove(0), self.format, options)
                .with_context(|| shown(&self.files[0]))?,
            _ => Reader::merging(self.files.iter().map(|path| shown(path)).zip(sources), options)?,
        };
        Ok((reader, bar))
    }

    fn requests(&self, activity: &'static str) -> Result<Requests> {
        let (mut reader, bar) = self.reader(activity)?;
        let (name, told, is_merged) = (printable(&self.name), self.told.clone(), self.files.len() > 1);
        let mut is_first = true;
        Ok(Box::new(std::iter::from_fn(move || {
            let request = reader.next();
            if std::mem::take(&mut is_first) || request.is_none() {
                for note in reader.notes().into_iter().filter(|note| told.borrow_mut().insert(note.clone())) {
                    bar.suspend(|| eprintln!("zcache: {name}: {note}"));
                }
            }
            // The errors of merged files name the one that is at fault.
            Some(if is_merged {
                request?.map_err(Into::into)
            } else {
                request?.with_context(|| name.clone())
            })
        })))
    }
}

impl Input {
    pub fn name(&self) -> String {
        match self {
            Self::Trace(trace) => trace.name.clone(),
            Self::Generated(workload) => workload.pattern.to_string(),
        }
    }

    /// Whether `path` is a file of the trace.
    pub fn reads(&self, path: &Path) -> bool {
        let (Self::Trace(trace), Ok(path)) = (self, path.canonicalize()) else { return false };
        trace.files.iter().any(|file| file.canonicalize().is_ok_and(|file| file == path))
    }

    /// Starts a pass over the requests.
    pub fn requests(&self, activity: &'static str) -> Result<Requests> {
        match self {
            Self::Trace(trace) => trace.requests(activity),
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
        let files = match self {
            Self::Trace(trace) => &trace.files,
            Self::Generated(workload) => {
                return workload.generate().map(|_| workload.data_bytes).map_err(Into::into);
            }
        };
        let is_stream = |path: &PathBuf| {
            is_standard_input(path) || path.metadata().is_ok_and(|kind| !kind.is_file() && !kind.is_dir())
        };
        ensure!(
            !files.iter().any(is_stream),
            "a pipe cannot be read twice to find its footprint; give --cache-size in bytes, like 8GiB"
        );
        Ok(self.requests("Measuring the footprint")?.collect::<Result<Footprint>>()?.bytes())
    }
}
