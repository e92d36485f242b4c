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
        let ideal = Model::ideal(self.zones, self.zone_mib << 20);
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

/// The figures of one period.
#[derive(Debug)]
struct Row {
    seconds: u64,
    writes_per_s: u64,
    longest_write_ms: u64,
    /// The flash's bytes for each of the hosts'.
    wear: f64,
    cleaned_per_s: u64,
    dirty_percent: u64,
    /// The 99th percentile of the reader's latency.
    slow_miss_ms: Option<u64>,
}

/// Simulates a period for each row that is taken.
fn rows(arguments: &Arguments) -> Fallible<impl Iterator<Item = Row>> {
    let rig = Rig::open(&Rc::new(Machine::new(arguments.model(), arguments.disk_bytes())), 1)?;
    let options = VolumeOptions { mode: Mode::WriteBack, ..VolumeOptions::default() };
    let (volume, channel) = rig.attach("disk", arguments.disk_bytes(), options)?;
    let seen = start_hosts(arguments, &rig.flash, channel);
    let (mut flash_bytes, mut cleaned) = (0, 0);
    Ok((1..=arguments.periods).map(move |number| {
        let seconds = number * arguments.seconds;
        rig.run_until(|| rig.now_ns() >= seconds * SECOND_NS);
        let (mut period, cache, stats) = (seen.take(), rig.keeper.cache().stats(), volume.stats());
        period.reads_ns.sort_unstable();
        let row = Row {
            seconds,
            writes_per_s: period.writes / arguments.seconds,
            longest_write_ms: period.longest_write_ns / 1_000_000,
            wear: (cache.flash_write_bytes - flash_bytes) as f64
                / (period.writes * arguments.blocks * BLOCK) as f64,
            cleaned_per_s: (stats.cleaned_blocks - cleaned) / arguments.seconds,
            dirty_percent: stats.dirty_blocks * 100 / cache.capacity_blocks,
            slow_miss_ms: period.reads_ns.get(period.reads_ns.len() * 99 / 100).map(|ns| ns / 1_000_000),
        };
        (flash_bytes, cleaned) = (cache.flash_write_bytes, stats.cleaned_blocks);
        row
    }))
}

pub fn run(arguments: &Arguments) -> Fallible<()> {
    println!(
        "| Seconds | Writes/s | Longest write, ms | Flash bytes per host byte | Cleaned/s | Dirty, % | Misses, 99% ms |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for row in rows(arguments)? {
        let Row { seconds, writes_per_s, longest_write_ms, wear, cleaned_per_s, dirty_percent, .. } = row;
        let slow_miss_ms = row.slow_miss_ms.map_or(String::new(), |ms| ms.to_string());
        println!(
            "| {seconds} | {writes_per_s} | {longest_write_ms} | {wear:.2} | {cleaned_per_s} | {dirty_percent} | {slow_miss_ms} |"
        );
    }
    Ok(())
}

/// The loads of `make bench-disk`, on its cache of 256 MiB. The times are simulated, and so the same in every run.
#[cfg(test)]
mod tests {
    use super::*;

    fn settled(set_percent: u64, reader: bool, seconds: u64) -> Row {
        let arguments = Arguments {
            drive: None,
            zone_mib: 4,
            zones: 64,
            set_percent,
            blocks: 1,
            reader,
            seconds,
            periods: 2,
        };
        rows(&arguments).unwrap().last().unwrap()
    }

    #[test]
    fn a_flood_is_sorted_for_the_disk() {
        let row = settled(800, false, 30);
        assert!(row.writes_per_s > 4500 && row.wear < 1.45, "{row:?}");
    }

    #[test]
    fn a_flood_and_a_reader_share_the_disk() {
        let row = settled(800, true, 30);
        assert!(row.writes_per_s > 1950 && row.slow_miss_ms.unwrap() < 90, "{row:?}");
    }

    #[test]
    fn rewrites_do_not_wait_for_the_disk() {
        let row = settled(60, false, 2);
        assert!(row.writes_per_s > 150_000 && row.wear < 2.1, "{row:?}");
    }
}
