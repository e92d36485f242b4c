//! What stripes cost in hit ratio and in flash writes.

use std::cell::RefCell;
use std::rc::Rc;

use rand_distr::{Distribution, Zipf};
use rand_pcg::Pcg64;
use zcache_engine::{BLOCK_BYTES, Mode, VolumeOptions, ZoneState};
use zcache_sim::dataless::NoData;

use crate::devices::{Machine, Model};
use crate::drives::Drive;
use crate::rig::{Fallible, Rig};

const HOSTS: u64 = 64;
const DISK_PER_FLASH: u64 = 4;
const SKEW: f64 = 0.8;
/// A round writes this share of the flash's size in one burst, and reads nine times as much.
const BURST_DIVISOR: u64 = 50;
/// The first half of the rounds warms the cache up.
const ROUNDS: u64 = 60;
/// A drive with this active limit is not taken to keep each zone on one die.
const UNSTRIPED_ACTIVE_ZONES: u32 = 63;

/// Runs bursts of writes and skewed reads on a drive with small zones, with and without stripes.
#[derive(clap::Args)]
#[group(id = "stripes")]
pub struct Arguments {
    /// The capacity of the flash. Stripes take their largest share of the zones at 250 or less.
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u64).range(10..=8192))]
    gib: u64,
    /// The blocks of each request. A record holds 63.
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u64).range(1..=256))]
    blocks: u64,
    /// Chooses the requests.
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// Prints a row of the table.
fn measure(name: &str, model: Model, arguments: &Arguments) -> Fallible<()> {
    let extent_bytes = arguments.blocks * BLOCK_BYTES as u64;
    let (flash_extents, disk_bytes) =
        ((arguments.gib << 30) / extent_bytes, DISK_PER_FLASH * (arguments.gib << 30));
    let rig = Rig::open(&Rc::new(Machine::new(model, disk_bytes)), 1)?;
    let options =
        VolumeOptions { mode: Mode::WriteBack, sequential_cutoff_kib: 0, ..VolumeOptions::default() };
    let (volume, channel) = rig.attach("volume", disk_bytes, options)?;
    let ranks = Zipf::new((disk_bytes / extent_bytes) as f64, SKEW).map_err(|error| error.to_string())?;
    let (mut random, mut warm) = (Pcg64::new(arguments.seed.into(), 0), volume.stats());
    for round in 0..ROUNDS {
        if round == ROUNDS / 2 {
            warm = volume.stats();
        }
        for (bursts, writes) in [(1, true), (9, false)] {
            let count = (bursts * flash_extents / BURST_DIVISOR) as usize;
            let ranks: Vec<f64> = ranks.sample_iter(&mut random).take(count).collect();
            let (channel, ranks) = (Rc::clone(&channel), RefCell::new(ranks));
            rig.run_hosts(HOSTS, async move || {
                let Some(rank) = ranks.borrow_mut().pop() else { return false };
                let (offset, data) = ((rank as u64 - 1) * extent_bytes, NoData(extent_bytes as usize));
                if writes {
                    channel.write(offset, &data, false).await
                } else {
                    channel.read(offset, &data).await
                }
                .expect("no device fails");
                true
            });
        }
    }
    let (stats, zones) = (volume.stats(), rig.keeper.zones());
    rig.flash.machine.thread.stop();
    let percent = |blocks: u64| 100.0 * blocks as f64 / (stats.read_blocks - warm.read_blocks) as f64;
    let hits = percent(stats.read_hit_blocks - warm.read_hit_blocks);
    let dropped = percent(stats.dropped_fill_blocks - warm.dropped_fill_blocks);
    let open = zones.iter().filter(|zone| zone.state == ZoneState::Open).count();
    let empty = zones.iter().filter(|zone| zone.cached_blocks == 0).count();
    let flash_gib = rig.keeper.cache().stats().flash_write_bytes >> 30;
    println!("| {name} | {open} | {empty} | {dropped:.2} | {hits:.2} | {flash_gib} |");
    Ok(())
}

pub fn run(arguments: &Arguments) -> Fallible<()> {
    let striped = Drive::Pm1731a.model(arguments.gib);
    // Its zones are as quick as the whole drive, so that it drops no fills for want of speed.
    let unstriped = Model { active_zones: UNSTRIPED_ACTIVE_ZONES, zone_block_ns: 0, ..striped };
    println!(
        "| Of {} zones | Open | Empty | Fills dropped, % of reads | Hits, % | Written to the flash, GiB |",
        striped.zones
    );
    println!("|---|--:|--:|--:|--:|--:|");
    measure("Without stripes", unstriped, arguments)?;
    measure("With stripes", striped, arguments)
}
