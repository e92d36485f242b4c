//! Shows how far a volume's background work has come: as a bar, or as lines where there is no terminal.

use std::io::{self, IsTerminal};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bdev_zcache::fault::FaultKind;
use indicatif::{ProgressBar, ProgressStyle};

use crate::BLOCK_BYTES;
use crate::rpc::Client;
use crate::stats::{Stats, blocks, fault_line, faults};

const POLL: Duration = Duration::from_millis(100);
const LOOK_INTERVAL: Duration = Duration::from_secs(2);
const LINE_INTERVAL: Duration = Duration::from_secs(10);

/// What the statistics say of the work.
pub struct Progress {
    pub is_running: bool,
    pub done_blocks: u64,
    pub left_blocks: u64,
}

/// Fails if the volume's disk or flash has stalled.
fn check_devices(client: &Client, volume: &str, cache: &str) -> Result<()> {
    for fault in faults(client)? {
        let is_ours = fault.volume.as_ref().map_or(fault.cache == cache, |name| name == volume);
        let has_stalled = matches!(fault.kind, FaultKind::DiskStalled | FaultKind::FlashStalled);
        ensure!(!(is_ours && has_stalled), "{}; the work goes on once it does", fault_line(&fault));
    }
    Ok(())
}

/// Waits for the work to end, and returns the volume's statistics then.
pub fn follow(
    client: &Client,
    volume: &str,
    title: &str,
    progress: impl Fn(&Stats) -> Progress,
) -> Result<Stats> {
    let template =
        format!("{title} [{{wide_bar}}] {{bytes}} of {{total_bytes}}, {{bytes_per_sec}}, {{eta}} left");
    let bar =
        ProgressBar::no_length().with_style(ProgressStyle::with_template(&template)?.progress_chars("=> "));
    let (mut last_line, mut last_look) = (Instant::now(), Instant::now());
    loop {
        let stats = Stats::of(client, volume)?;
        let Progress { is_running, done_blocks, left_blocks } = progress(&stats);
        bar.set_length((done_blocks + left_blocks) * BLOCK_BYTES);
        bar.set_position(done_blocks * BLOCK_BYTES);
        if !is_running {
            bar.abandon();
            return Ok(stats);
        }
        if last_look.elapsed() >= LOOK_INTERVAL {
            check_devices(client, volume, &stats.cache_bdev)?;
            last_look = Instant::now();
        }
        if !io::stderr().is_terminal() && last_line.elapsed() >= LINE_INTERVAL {
            eprintln!("{title}: {} left", blocks(left_blocks));
            last_line = Instant::now();
        }
        thread::sleep(POLL);
    }
}
