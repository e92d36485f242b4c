//! Runs a large cache in front of a hard disk that seeks, in simulated time.

mod devices;
mod drives;
mod life;
mod neighbours;
mod rewrites;
mod rig;
mod stripes;

use clap::{Parser, Subcommand};

/// Benchmarks of a large cache. Without a command, it rewrites random blocks.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    rewrites: rewrites::Arguments,
}

#[derive(Subcommand)]
enum Command {
    Life(life::Arguments),
    Neighbours(neighbours::Arguments),
    Stripes(stripes::Arguments),
}

fn main() -> rig::Fallible<()> {
    match Arguments::parse() {
        Arguments { command: Some(Command::Life(arguments)), .. } => life::run(&arguments),
        Arguments { command: Some(Command::Stripes(arguments)), .. } => stripes::run(&arguments),
        Arguments { command: Some(Command::Neighbours(arguments)), .. } => neighbours::run(&arguments),
        Arguments { rewrites, .. } => rewrites::run(&rewrites),
    }
}
