//! Write-back on a large cache, period by period.

use std::cell::RefCell;
use std::rc::Rc;

use zcache_engine::{BLOCK_BYTES, Mode, Platform, VolumeChannel, VolumeOptions};
use zcache_sim::dataless::NoData;

use crate::devices::{Handle, Machine, Model};
use crate::drives::Drive;
use crate::rig::{Fallible, Rig};

const BLOCK: u64 = BLOCK_BYTES as u64;
const SECOND_NS: u64 = 1_000_000_000;
const DISK_PER_FLASH: u64 = 16;
const WRITERS: u64 = 32;

/// Writes to random places at a depth of 32, and prints a row for each period. It needs 8 GiB of memory
/// for each TiB of flash.
#[derive(clap::Args)]
pub struct Arguments {
    /// Takes the size and the speed of the zones from a real drive.
    #[arg(long, conflicts_with = "zone_mib")]
    drive: Option<Drive>,
    /// The size of a zone.
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u64).range(1..=4096))]
    zone_mib: u64,
    /// The zones of the flash. The disk is 16 times as large, and at least 2 TiB.
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u64).range(16..=16384))]
    zones: u64,
    /// The blocks that are written, as a percentage of the flash. Up to 100 they are spread over the disk.
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=1600))]
    set_percent: u64,
    /// The blocks of each write.
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=64))]
    blocks: u64,
    /// Adds a reader that always misses.
    #[arg(long)]
    reader: bool,
    /// The length of a period, in simulated seconds.
    #[arg(long, default_value_t = 300)]
    seconds: u64,
    /// How many periods to run.
    #[arg(long, default_value_t = 8)]
    periods: u64,
}

impl Arguments {
    fn model(&self) -> Model {
        let zone_bytes = self.zone_mib << 20;
        let ideal = Model {
            zones: self.zones,
            zone_bytes,
            capacity_bytes: zone_bytes,
            active_zones: 14,
            zone_block_ns: 0,
            reset_ns: 0,
            finish_ns: 0,
        };
        self.drive.map_or(ideal, |drive| Model { zones: self.zones, ..drive.model(0) })
    }

    fn flash_bytes(&self) -> u64 {
        self.zones * self.model().capacity_bytes
    }

    fn disk_bytes(&self) -> u64 {
        (self.flash_bytes() * DISK_PER_FLASH).max(2 << 40)
    }
}

/// What the hosts have seen in one period.
#[derive(Default)]
struct Period {
    writes: u64,
    longest_write_ns: u64,
    reads_ns: Vec<u64>,
}

fn start_hosts(
    arguments: &Arguments,
    flash: &Handle,
    channel: Rc<VolumeChannel<Handle>>,
) -> Rc<RefCell<Period>> {
    let period = Rc::<RefCell<Period>>::default();
    let (flash_blocks, disk_blocks) = (arguments.flash_bytes() / BLOCK, arguments.disk_bytes() / BLOCK);
    let set_blocks = flash_blocks * arguments.set_percent / 100;
    let stride = if set_blocks > flash_blocks { 1 } else { disk_blocks / set_blocks };
    let (places, bytes) = ((set_blocks / arguments.blocks).max(1), arguments.blocks * BLOCK);
    for host in 0..WRITERS + u64::from(arguments.reader) {
        let (channel, period, clock) = (Rc::clone(&channel), Rc::clone(&period), flash.clone());
        let mut random = fastrand::Rng::with_seed(host);
        flash.spawn(Box::pin(async move {
            loop {
                let began_ns = clock.now_ns();
                if host < WRITERS {
                    let offset = random.u64(..places) * stride * bytes;
                    channel.write(offset, &NoData(bytes as usize), false).await.expect("no device fails");
                    let mut period = period.borrow_mut();
                    period.writes += 1;
                    period.longest_write_ns = period.longest_write_ns.max(clock.now_ns() - began_ns);
                } else {
                    let offset = random.u64(..disk_blocks) * BLOCK;
                    channel.read(offset, &NoData(BLOCK_BYTES)).await.expect("no device fails");
                    period.borrow_mut().reads_ns.push(clock.now_ns() - began_ns);
                }
            }
        }));
    }
    period
}

pub fn run(arguments: &Arguments) -> Fallible<()> {
    let rig = Rig::open(&Rc::new(Machine::new(arguments.model(), arguments.disk_bytes())), 1)?;
    let options = VolumeOptions { mode: Mode::WriteBack, ..VolumeOptions::default() };
    let (volume, channel) = rig.attach("disk", arguments.disk_bytes(), options)?;
    let seen = start_hosts(arguments, &rig.flash, channel);

    println!(
        "| Seconds | Writes/s | Longest write, ms | Flash bytes per host byte | Cleaned/s | Dirty, % | Misses, 99% ms |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    let (mut flash_bytes, mut cleaned) = (0, 0);
    for seconds in (1..=arguments.periods).map(|number| number * arguments.seconds) {
        rig.run_until(|| rig.now_ns() >= seconds * SECOND_NS);
        let (mut period, cache, stats) = (seen.take(), rig.keeper.cache().stats(), volume.stats());
        period.reads_ns.sort_unstable();
        println!(
            "| {seconds} | {} | {} | {:.2} | {} | {} | {} |",
            period.writes / arguments.seconds,
            period.longest_write_ns / 1_000_000,
            (cache.flash_write_bytes - flash_bytes) as f64
                / (period.writes * arguments.blocks * BLOCK) as f64,
            (stats.cleaned_blocks - cleaned) / arguments.seconds,
            stats.dirty_blocks * 100 / cache.capacity_blocks,
            period
                .reads_ns
                .get(period.reads_ns.len() * 99 / 100)
                .map_or(String::new(), |ns| (ns / 1_000_000).to_string()),
        );
        (flash_bytes, cleaned) = (cache.flash_write_bytes, stats.cleaned_blocks);
    }
    Ok(())
}
