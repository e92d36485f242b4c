//! `zcache set`, `clean`, `verify`, `warm` and `detach`: commands on one volume of a running target.

use std::io::{self, Write};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Value, json};
use zcache_engine::MirrorStats;
use zcache_text::size;

use crate::BLOCK_BYTES;
use crate::config::{self, Size, options};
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

#[derive(clap::Args)]
pub struct WarmArgs {
    /// The volume's name
    volume: String,
    /// Where to start, such as 10GiB
    #[arg(long, value_name = "SIZE", default_value = "0")]
    offset: Size,
    /// How much to read; 0 only ends the warming that is under way [default: up to the volume's end]
    #[arg(long, value_name = "SIZE")]
    length: Option<Size>,
    #[command(flatten)]
    client: Client,
}

pub fn set(args: SetArgs) -> Result<()> {
    let mut params = json!({});
    for option in &args.options {
        let (name, text) = option.split_once('=').with_context(|| format!("`{option}` is not KEY=VALUE"))?;
        let value = if text.trim_start().starts_with('[') {
            config::parse_yaml(text).map_err(|error| anyhow!("{name}: {}", error.message))?
        } else {
            serde_json::from_str(text).unwrap_or_else(|_| Value::from(text))
        };
        params[name] = options::normalise(name, value).map_err(|message| anyhow!("{name}: {message}"))?;
    }
    params["name"] = args.volume.into();
    args.client.call("bdev_zcache_set_options", params).map(drop)
}

pub fn clean(args: NameArgs) -> Result<()> {
    let (cleaned_blocks, dirty_blocks) = clean_with_progress(&args.client, &args.volume, "")?;
    let rest = if dirty_blocks == 0 {
        "nothing is dirty".into()
    } else {
        format!("{} was written meanwhile and is dirty", blocks(dirty_blocks))
    };
    Ok(writeln!(io::stdout(), "Cleaned {} of {}; {rest}.", blocks(cleaned_blocks), args.volume)?)
}

pub fn verify(args: NameArgs) -> Result<()> {
    let NameArgs { volume, client } = args;
    let Stats { background: before, volume: held, copies: copies_before, .. } = Stats::of(&client, &volume)?;
    client.call("bdev_zcache_verify", json!({"name": volume}))?;
    let Stats { background: after, copies, mirror, .. } =
        progress::follow(&client, &volume, "Verifying", |Stats { background: stats, .. }| {
            let done_blocks = stats.verified_blocks.saturating_sub(before.verified_blocks);
            let left_blocks = held.cached_blocks.saturating_sub(held.dirty_blocks + done_blocks);
            Progress { is_running: stats.verifying, done_blocks, left_blocks }
        })?;
    let compared = blocks(after.verified_blocks.saturating_sub(before.verified_blocks));
    let outcome = match after.verify_dropped_blocks.saturating_sub(before.verify_dropped_blocks) {
        0 => "nothing differed".to_owned(),
        dropped => format!("{} differed, and was dropped from the cache", blocks(dropped)),
    };
    writeln!(io::stdout(), "Compared {compared} of {volume} with its disk; {outcome}.")?;
    if mirror.is_some() {
        let since = |count: fn(&MirrorStats) -> u64| count(&copies).saturating_sub(count(&copies_before));
        let (read, repaired) = (blocks(since(|it| it.verified_dirty_blocks)), since(|it| it.repaired_blocks));
        writeln!(io::stdout(), "Read both copies of {read} of dirty data; {repaired} blocks were repaired.")?;
        let left = since(|it| it.verify_unrepaired_blocks);
        ensure!(left == 0, "{left} dirty blocks are damaged, and could not be repaired");
        ensure!(copies.mirrored, "{volume} is unmirrored, so its dirty data has no second copy to check");
    }
    let unreadable = after.verify_unreadable_blocks.saturating_sub(before.verify_unreadable_blocks);
    ensure!(unreadable == 0, "{unreadable} blocks could not be read from the disk, and stay cached");
    Ok(())
}

pub fn warm(args: WarmArgs) -> Result<()> {
    let WarmArgs { volume, offset: Size(offset), length, client } = args;
    let (before, length) = (Stats::of(&client, &volume)?, length.map(|length| length.0));
    let params = json!({"name": volume, "offset": offset, "length": length});
    let bytes: u64 = serde_json::from_value(client.call("bdev_zcache_warm", params)?)?;
    if bytes < length.unwrap_or(before.size_bytes.saturating_sub(offset)) {
        eprintln!(
            "zcache: warning: the range is larger than the cache, so only its first {} are read",
            size::format(bytes)
        );
    }
    let after = progress::follow(&client, &volume, "Warming", |Stats { background: stats, .. }| Progress {
        is_running: stats.warming,
        done_blocks: bytes.div_ceil(BLOCK_BYTES).saturating_sub(stats.warm_left_blocks),
        left_blocks: stats.warm_left_blocks,
    })?;
    let (flash_failed, after, before) = (after.cache.flash_failed, after.background, before.background);
    let warmed = blocks(after.warmed_blocks.saturating_sub(before.warmed_blocks));
    writeln!(io::stdout(), "Read {warmed} of {volume} into the cache.")?;
    let cause = if flash_failed {
        "the flash has failed"
    } else {
        "the write budget is spent, or the target lacks memory"
    };
    ensure!(after.warm_left_blocks == 0, "{} were left out: {cause}", blocks(after.warm_left_blocks));
    let failed = after.warm_failed_blocks.saturating_sub(before.warm_failed_blocks);
    ensure!(failed == 0, "{failed} blocks could not be read from the disk, or found no room in the cache");
    Ok(())
}

pub fn detach(args: DetachArgs) -> Result<()> {
    let DetachArgs { volume, force, client } = args;
    let dirty_blocks = Stats::of(&client, &volume)?.volume.dirty_blocks;
    let outcome = if force {
        format!("{} of dirty data was given up", blocks(dirty_blocks))
    } else {
        // The delete would clean too, but cleaning first shows progress, and leaves the delete little to do.
        clean_with_progress(
            &client,
            &volume,
            "; the volume stays attached, and --force gives up its dirty data",
        )?;
        "its disk holds all of its data".to_owned()
    };
    client.call("bdev_zcache_delete", json!({"name": volume, "force": force}))?;
    Ok(writeln!(io::stdout(), "Detached {volume}; {outcome}.")?)
}

/// Runs a clean to its end. Returns the blocks that it cleaned, and those that are dirty afterwards. The `advice`
/// is for blocks that cannot be written.
fn clean_with_progress(client: &Client, volume: &str, advice: &str) -> Result<(u64, u64)> {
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
        "{} blocks of {volume} could not be written to its disk, the first at bytes {:?}{advice}",
        stats.clean_failed_blocks,
        stats.clean_failed_offsets
    );
    Ok((stats.cleaned_blocks.saturating_sub(cleaned_before), stats.dirty_blocks))
}
