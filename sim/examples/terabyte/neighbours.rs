//! What floods of writes on other volumes of a cache do to a quiet one.

use std::rc::Rc;

use zcache_engine::{BLOCK_BYTES, Compaction, Device, Mode, Platform, VolumeOptions, WearOptions};
use zcache_sim::dataless::NoData;

use crate::devices::{Machine, Model};
use crate::rig::{Attached, Fallible, Rig};

const BLOCK: u64 = BLOCK_BYTES as u64;
const SECOND_NS: u64 = 1_000_000_000;
const DISK_BYTES: u64 = 2 << 40;
const ZONE_BYTES: u64 = 4 << 20;
/// A disk that stalls answers for this long, and is then silent for as long.
const STALL_S: u64 = 3;

/// Runs a quiet writer beside floods, on a flash with 14 active zones, and prints a row for each case.
#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// The zones of the flash, of 4 MiB each.
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u64).range(32..=16384))]
    zones: u64,
    /// How long the floods run alone, and then again with the quiet writer, in simulated seconds.
    #[arg(long, default_value_t = 24, value_parser = clap::value_parser!(u64).range(1..))]
    seconds: u64,
    /// Sets `compaction: off`.
    #[arg(long)]
    no_compaction: bool,
}

/// What the first flooded disk does.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    Works,
    Stalls,
    Hangs,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quiet {
    /// It rewrites a sixteenth of the cache, one block at a time, as fast as it can.
    Rewrites,
    /// It writes blocks anywhere on its disk, about a hundred in a second.
    Trickles,
}

#[derive(Debug)]
struct Row {
    writes: u64,
    throttled_writes: u64,
    flood_writes: u64,
}

fn start_writers(rig: &Rig, (_, channel): &Attached, depth: u64, blocks: u64, pause_ns: u64) {
    for host in 0..depth {
        let (channel, flash) = (Rc::clone(channel), rig.flash.clone());
        let mut random = fastrand::Rng::with_seed(rig.now_ns() + host);
        rig.flash.spawn(Box::pin(async move {
            loop {
                let next_ns = flash.now_ns() + pause_ns;
                channel
                    .write(random.u64(..blocks) * BLOCK, &NoData(BLOCK_BYTES), false)
                    .await
                    .expect("no device fails");
                // This machine has no timers, so an empty read passes the time.
                while flash.now_ns() < next_ns {
                    flash.read_host(0, &NoData(0), 0..0).await.expect("no device fails");
                }
            }
        }));
    }
}

fn simulate(arguments: &Arguments, floods: usize, trouble: Trouble, quiet: Quiet) -> Fallible<Row> {
    let model = Model::ideal(arguments.zones, ZONE_BYTES);
    let machine = Rc::new(Machine::with_disks(model, floods + 1, DISK_BYTES));
    let (rig, cache_blocks) = (Rig::open(&machine, 1)?, arguments.zones * ZONE_BYTES / BLOCK);
    let mut wear = WearOptions::default();
    wear.compaction = if arguments.no_compaction { Compaction::Off } else { Compaction::Auto };
    rig.keeper.cache().set_wear_options(wear);
    let options = VolumeOptions { mode: Mode::WriteBack, ..VolumeOptions::default() };
    let attach = |disk: usize| rig.attach_on(disk, &disk.to_string(), DISK_BYTES, options.clone());
    let (flooded, own) = ((0..floods).map(attach).collect::<Fallible<Vec<_>>>()?, attach(floods)?);
    let pass_time = || {
        for second in 0..arguments.seconds {
            machine
                .is_stalled
                .set(trouble == Trouble::Hangs || trouble == Trouble::Stalls && second / STALL_S % 2 == 1);
            let end_ns = rig.now_ns() + SECOND_NS;
            rig.run_until(|| rig.now_ns() >= end_ns);
        }
        flooded.iter().map(|(volume, _)| volume.stats().writes).sum::<u64>()
    };
    flooded.iter().for_each(|volume| start_writers(&rig, volume, 32, 8 * cache_blocks, 0));
    let before = pass_time();
    match quiet {
        Quiet::Rewrites => start_writers(&rig, &own, 1, cache_blocks / 16, 0),
        Quiet::Trickles => start_writers(&rig, &own, 1, DISK_BYTES / BLOCK, SECOND_NS / 100),
    }
    let (flood_writes, stats) = (pass_time() - before, own.0.stats());
    Ok(Row { writes: stats.writes, throttled_writes: stats.throttled_writes, flood_writes })
}

pub fn run(arguments: &Arguments) -> Fallible<()> {
    println!("| Quiet volume | Floods | First disk | Its rate ÷ alone | Throttled | Floods, writes/s |");
    println!("|---|--:|---|--:|--:|--:|");
    for quiet in [Quiet::Rewrites, Quiet::Trickles] {
        let alone = simulate(arguments, 0, Trouble::Works, quiet)?;
        for floods in [1, 11] {
            for trouble in [Trouble::Works, Trouble::Stalls, Trouble::Hangs] {
                let Row { writes, throttled_writes, flood_writes } =
                    simulate(arguments, floods, trouble, quiet)?;
                let (kept, throttled) =
                    (writes as f64 / alone.writes as f64, throttled_writes as f64 / writes as f64);
                let flood_rate = flood_writes / arguments.seconds;
                println!(
                    "| {quiet:?} | {floods} | {trouble:?} | {kept:.2} | {:.1}% | {flood_rate} |",
                    100.0 * throttled
                );
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quiet_volume_does_not_pay_for_floods() {
        let arguments = Arguments { zones: 64, seconds: 9, no_compaction: false };
        for quiet in [Quiet::Rewrites, Quiet::Trickles] {
            let alone = simulate(&arguments, 0, Trouble::Works, quiet).unwrap();
            for (floods, trouble) in [(1, Trouble::Stalls), (1, Trouble::Hangs), (11, Trouble::Hangs)] {
                let row = simulate(&arguments, floods, trouble, quiet).unwrap();
                let is_spared = row.throttled_writes < row.writes / 20 && row.writes > alone.writes * 7 / 10;
                assert!(is_spared, "{quiet:?}, {floods}, {trouble:?}: {row:?} beside {alone:?}");
            }
        }
    }
}
