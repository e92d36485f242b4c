//! The `zcache` command: the target itself, and the tools that watch and steer it.

mod check;
mod claim;
mod config;
mod connect;
mod keys;
mod local;
mod manual;
mod metrics;
mod progress;
mod reload;
mod rpc;
mod serve;
mod service;
mod sim;
mod sizing;
mod stats;
mod status;
mod supervisor;
mod table;
mod take_over;
mod target;
mod top;
mod udev;
mod volume;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

const BLOCK_BYTES: u64 = zcache_engine::BLOCK_BYTES as u64;

/// Caches hard disks on a zoned SSD, and serves them over NVMe-oF, vhost and ublk
#[derive(Parser)]
#[command(name = "zcache", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the target
    Serve(serve::Args),
    /// Apply the config file to the running target again
    Reload(reload::Args),
    /// Show the volumes of a running target
    Status(status::Args),
    /// Watch a running target
    Top(top::Args),
    /// Show the hit ratio that each running cache would have at other sizes
    Sizing(sizing::Args),
    /// Change a volume's options while it serves I/O
    Set(volume::SetArgs),
    /// Write a volume's dirty data to its disk
    Clean(volume::NameArgs),
    /// Compare a volume's clean copies with its disk, and drop those that differ
    Verify(volume::NameArgs),
    /// Read a volume, or a range of it, into its cache
    Warm(volume::WarmArgs),
    /// Clean a volume and take it out of its cache, so that its disk can be used directly
    Detach(volume::DetachArgs),
    /// Report on a cache that is not being served, without writing to it
    Check(check::Args),
    /// Take the fenced disks and mirrors of a config from the target that has them
    TakeOver(take_over::Args),
    /// Replay a block trace through the engine, to size a cache and pick its policies
    Sim(Box<sim::Args>),
    /// Print udev rules that keep LVM, MD and mounts away from the bare disks of a config
    UdevRules(udev::Args),
    /// Delete the ublk devices whose target has ended, and fail the I/O that waits for them
    ReleaseUblk,
    /// Print a JSON Schema of the config file, for an editor or a validator
    Schema,
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Serve(args) => serve::run(args)?,
        Command::Reload(args) => reload::run(args)?,
        Command::Status(args) => return status::run(args),
        Command::Warm(args) => volume::warm(args)?,
        Command::Top(args) => top::run(args)?,
        Command::Sizing(args) => sizing::run(args)?,
        Command::Schema => writeln!(std::io::stdout(), "{:#}", config::schema().as_value())?,
        Command::Set(args) => volume::set(args)?,
        Command::Clean(args) => volume::clean(args)?,
        Command::Verify(args) => volume::verify(args)?,
        Command::Detach(args) => volume::detach(args)?,
        Command::Check(args) => return check::run(args),
        Command::TakeOver(args) => take_over::run(args)?,
        Command::Sim(args) => sim::run(*args)?,
        Command::UdevRules(args) => udev::run(args)?,
        Command::ReleaseUblk => local::release_ublk()?,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Manual { folder } => manual::pages(&folder)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    run(Cli::parse().command).unwrap_or_else(|error| {
        // A broken pipe only means that a reader such as `head` has exited early, so print nothing.
        if error.downcast_ref::<std::io::Error>().is_none_or(|error| error.kind() != ErrorKind::BrokenPipe) {
            eprintln!("zcache: {error:#}");
        }
        ExitCode::FAILURE
    })
}
