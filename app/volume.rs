//! `zcache set`, `clean`, `verify` and `detach`: commands on one volume of a running target.

use std::io::{self, Write};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Value, json};

use crate::config::options;
use crate::progress::{self, Progress};
use crate::rpc::Client;
use crate::stats::{Stats, blocks};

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
pub struct NameArgs {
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

pub fn clean(args: NameArgs) -> Result<()> {
    let (cleaned_blocks, dirty_blocks) = clean_with_progress(&args.client, &args.volume)?;
    let rest = if dirty_blocks == 0 {
        "nothing is dirty".into()
    } else {
        format!("{} was written meanwhile and is dirty", blocks(dirty_blocks))
    };
    Ok(writeln!(io::stdout(), "Cleaned {} of {}; {rest}.", blocks(cleaned_blocks), args.volume)?)
}

pub fn verify(args: NameArgs) -> Result<()> {
    let NameArgs { volume, client } = args;
    let Stats { background: before, volume: held, .. } = Stats::of(&client, &volume)?;
    client.call("bdev_zcache_verify", json!({"name": volume}))?;
    let after = progress::follow(&client, &volume, "Verifying", |Stats { background: stats, .. }| {
        let done_blocks = stats.verified_blocks.saturating_sub(before.verified_blocks);
        let left_blocks = held.cached_blocks.saturating_sub(held.dirty_blocks + done_blocks);
        Progress { is_running: stats.verifying, done_blocks, left_blocks }
    })?
    .background;
    let compared = blocks(after.verified_blocks.saturating_sub(before.verified_blocks));
    let outcome = match after.verify_dropped_blocks.saturating_sub(before.verify_dropped_blocks) {
        0 => "nothing differed".to_owned(),
        dropped => format!("{} differed, and was dropped from the cache", blocks(dropped)),
    };
    writeln!(io::stdout(), "Compared {compared} of {volume} with its disk; {outcome}.")?;
    let unreadable = after.verify_unreadable_blocks.saturating_sub(before.verify_unreadable_blocks);
    ensure!(unreadable == 0, "{unreadable} blocks could not be read from the disk, and stay cached");
    Ok(())
}

pub fn detach(args: DetachArgs) -> Result<()> {
    let DetachArgs { volume, force, client } = args;
    let outcome = if force {
        format!("{} of dirty data was given up", blocks(Stats::of(&client, &volume)?.volume.dirty_blocks))
    } else {
        // The delete would clean too, but cleaning first shows progress, and leaves the delete little to do.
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
    let stats = progress::follow(client, volume, "Cleaning", |Stats { volume: stats, .. }| Progress {
        is_running: stats.cleaning,
        done_blocks: stats.cleaned_blocks.saturating_sub(cleaned_before),
        left_blocks: stats.dirty_blocks,
    })?
    .volume;
    ensure!(
        stats.clean_failed_blocks == 0,
        "{} blocks of {volume} could not be written to its disk, the first at bytes {:?}",
        stats.clean_failed_blocks,
        stats.clean_failed_offsets
    );
    Ok((stats.cleaned_blocks.saturating_sub(cleaned_before), stats.dirty_blocks))
}
