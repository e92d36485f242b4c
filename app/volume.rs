//! `zcache set`, `clean` and `detach`: commands on one volume of a running target.

use std::io::{self, IsTerminal, Write};
use std::thread;
use std::time::{Duration, Instant};

use crate::BLOCK_BYTES;
use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use crate::config::options;
use crate::rpc::Client;
use crate::stats::{Stats, blocks};

const POLL: Duration = Duration::from_millis(100);
/// How often progress is printed where there is no terminal for a bar.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct SetArgs {
    /// The volume's name
    volume: String,
    /// Options such as mode=write-back
    #[arg(value_name = "KEY=VALUE", required = true)]
    options: Vec<String>,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Args)]
pub struct CleanArgs {
    /// The volume's name
    volume: String,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Args)]
pub struct DetachArgs {
    /// The volume's name
    volume: String,
    /// Give up the dirty data for good, and leave the disk as it is
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    client: Client,
}

pub fn set(args: SetArgs) -> Result<()> {
    let mut params = json!({});
    for option in &args.options {
        let (name, text) = option.split_once('=').with_context(|| format!("`{option}` is not KEY=VALUE"))?;
        let value = serde_json::from_str(text).unwrap_or_else(|_| Value::from(text));
        params[name] = options::normalise(name, value).map_err(|message| anyhow!("{name}: {message}"))?;
    }
    params["name"] = args.volume.into();
    args.client.call("bdev_zcache_set_options", params).map(drop)
}

pub fn clean(args: CleanArgs) -> Result<()> {
    let (cleaned_blocks, dirty_blocks) = clean_with_progress(&args.client, &args.volume)?;
    let rest = if dirty_blocks == 0 {
        "nothing is dirty".into()
    } else {
        format!("{} was written meanwhile and is dirty", blocks(dirty_blocks))
    };
    Ok(writeln!(io::stdout(), "Cleaned {} of {}; {rest}.", blocks(cleaned_blocks), args.volume)?)
}

pub fn detach(args: DetachArgs) -> Result<()> {
    let DetachArgs { volume, force, client } = args;
    let outcome = if force {
        format!("{} of dirty data was given up", blocks(Stats::of(&client, &volume)?.volume.dirty_blocks))
    } else {
        // The delete cleans too, but this way hosts are served for most of the time that it takes.
        clean_with_progress(&client, &volume)
            .context("the volume stays attached; --force gives up its dirty data")?;
        "its disk holds all of its data".to_owned()
    };
    client.call("bdev_zcache_delete", json!({"name": volume, "force": force}))?;
    Ok(writeln!(io::stdout(), "Detached {volume}; {outcome}.")?)
}

/// Runs a clean to its end. Returns the blocks that it cleaned, and those that are dirty afterwards.
fn clean_with_progress(client: &Client, volume: &str) -> Result<(u64, u64)> {
    let cleaned_before = Stats::of(client, volume)?.volume.cleaned_blocks;
    client.call("bdev_zcache_clean", json!({"name": volume}))?;
    let template = "Cleaning [{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
    let bar =
        ProgressBar::no_length().with_style(ProgressStyle::with_template(template)?.progress_chars("=> "));
    let mut last_line = Instant::now();
    loop {
        let stats = Stats::of(client, volume)?.volume;
        let cleaned_blocks = stats.cleaned_blocks.saturating_sub(cleaned_before);
        bar.set_length((cleaned_blocks + stats.dirty_blocks) * BLOCK_BYTES);
        bar.set_position(cleaned_blocks * BLOCK_BYTES);
        if !stats.cleaning {
            bar.abandon();
            ensure!(
                stats.clean_failed_blocks == 0,
                "{} blocks of {volume} could not be written to its disk, the first at bytes {:?}",
                stats.clean_failed_blocks,
                stats.clean_failed_offsets
            );
            return Ok((cleaned_blocks, stats.dirty_blocks));
        }
        if !io::stderr().is_terminal() && last_line.elapsed() >= LINE_INTERVAL {
            eprintln!("Cleaning: {} left", blocks(stats.dirty_blocks));
            last_line = Instant::now();
        }
        thread::sleep(POLL);
    }
}
