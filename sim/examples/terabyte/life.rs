//! A full, half dirty cache through the events whose cost could grow with its size.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Instant;

use zcache_engine::{
    BLOCK_BYTES, CleanAfter, Mode, Platform, Volume, VolumeChannel, VolumeControls, VolumeOptions,
};
use zcache_sim::dataless::NoData;

use crate::devices::{Handle, Machine};
use crate::drives::Drive;
use crate::rig::{Fallible, Rig};

const BLOCK: u64 = BLOCK_BYTES as u64;
const MIB: u64 = 1 << 20;
const DISK_PER_FLASH: u64 = 16;
/// The cache is filled by this many hosts, in requests of this size.
const FILLERS: u64 = 64;
const EXTENT_BYTES: u64 = 256 << 10;
/// The share of the capacity that counts as full. Open zones, ready ones and the journal take the rest.
const FULL_PERCENT: u64 = 94;
const DATABASE_WRITERS: u64 = 4;
const SWEEP_NS: u64 = 60_000_000_000;
/// The dirty blocks of the small volume.
const FEW_BLOCKS: u64 = 100;

/// Fills a cache, runs a database on it, kills it, loads it, cleans it and stops it. It needs 9 GiB of memory for
/// each TiB of flash.
#[derive(clap::Args)]
#[group(id = "life")]
pub struct Arguments {
    /// The drive whose zones the flash has.
    #[arg(long, value_enum)]
    drive: Drive,
    /// The capacity of the flash. The disk is 16 times as large.
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(50..=8192))]
    gib: u64,
    /// The cores that load the cache.
    #[arg(long, default_value_t = 2)]
    cores: usize,
}

impl Arguments {
    fn disk_bytes(&self) -> u64 {
        DISK_PER_FLASH * (self.gib << 30)
    }
}

fn report(what: &str, value: f64, decimals: usize) {
    println!("| {what} | {value:.decimals$} |");
}

/// A line of this process's status, in MiB.
fn memory_mib(name: &str) -> Fallible<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let kib = status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
    Ok(kib.ok_or("the kernel reports no memory")?.trim().parse::<f64>()? / 1024.0)
}

/// Write-back that caches everything, and cleans only when it must or is told to.
fn attach(
    rig: &Rig,
    name: &str,
    bytes: u64,
) -> Fallible<(std::sync::Arc<Volume>, Rc<VolumeChannel<Handle>>)> {
    let options =
        VolumeOptions { mode: Mode::WriteBack, sequential_cutoff_kib: 0, ..VolumeOptions::default() };
    let (volume, channel) = rig.attach(name, bytes, options)?;
    let mut controls = VolumeControls::default();
    controls.clean_after_s = CleanAfter::Seconds(1_000_000);
    volume.set_controls(controls);
    Ok((volume, channel))
}

/// Reads or writes `bytes`, in extents that are spread evenly over the disk. Reads and writes take turns there.
fn fill(rig: &Rig, channel: &Rc<VolumeChannel<Handle>>, bytes: u64, writes: bool) {
    let (channel, next) = (Rc::clone(channel), Cell::new(0));
    rig.run_hosts(FILLERS, async move || {
        let number = next.replace(next.get() + 1);
        let (offset, data) =
            ((2 * number + u64::from(writes)) * DISK_PER_FLASH * EXTENT_BYTES, NoData(EXTENT_BYTES as usize));
        let goes_on = number < bytes / EXTENT_BYTES;
        if goes_on {
            let done = if writes {
                channel.write(offset, &data, false).await
            } else {
                channel.read(offset, &data).await
            };
            done.expect("no device fails");
        }
        goes_on
    });
}

/// Random 8 KiB writes, each followed by a FLUSH, until the journal has grown by `journal_bytes`. Returns the
/// longest FLUSH.
fn run_database(rig: &Rig, channel: &Rc<VolumeChannel<Handle>>, disk_bytes: u64, journal_bytes: u64) -> u64 {
    let (channel, flash, longest_ns) = (Rc::clone(channel), rig.flash.clone(), Rc::new(Cell::new(0)));
    let (end_bytes, seen_ns) = (flash.machine.journal_bytes.get() + journal_bytes, Rc::clone(&longest_ns));
    fastrand::seed(1);
    rig.run_hosts(DATABASE_WRITERS, async move || {
        let offset = fastrand::u64(..disk_bytes / BLOCK / 2) * 2 * BLOCK;
        channel.write(offset, &NoData(2 * BLOCK_BYTES), false).await.expect("no device fails");
        let began_ns = flash.now_ns();
        channel.flush().await.expect("no device fails");
        seen_ns.update(|longest_ns| longest_ns.max(flash.now_ns() - began_ns));
        flash.machine.journal_bytes.get() < end_bytes
    });
    longest_ns.get()
}

/// Runs a new cache until it is killed.
fn first_life(machine: &Rc<Machine>, disk_bytes: u64) -> Fallible<()> {
    let rig = Rig::open(machine, 1)?;
    let (volume, channel) = attach(&rig, "large", disk_bytes)?;
    let capacity = rig.keeper.cache().stats().capacity_blocks;
    fill(&rig, &channel, capacity * BLOCK * (FULL_PERCENT - 50) / 100, false);
    let began_ns = rig.now_ns();
    fill(&rig, &channel, capacity * BLOCK / 2, true);
    report("Writes of one core, GB/s", (capacity * BLOCK / 2) as f64 / (rig.now_ns() - began_ns) as f64, 2);

    // A checkpoint takes under a byte for each block, and is due when the changes outweigh it and a zone ends.
    machine.counts_processor.set(true);
    let longest_ns =
        run_database(&rig, &channel, disk_bytes, 3 * capacity + machine.model.capacity_bytes * 3 / 2);
    report("Longest FLUSH, ms", longest_ns as f64 / 1e6, 1);
    report("Cached, % of the capacity", (100 * volume.stats().cached_blocks) as f64 / capacity as f64, 0);
    report("Dirty, % of the capacity", (100 * volume.stats().dirty_blocks) as f64 / capacity as f64, 0);
    machine.thread.stop();
    Ok(())
}

/// How long `future` takes, in milliseconds.
fn timed<T>(rig: &Rig, future: impl Future<Output = T>) -> (T, f64) {
    let began_ns = rig.now_ns();
    (rig.run(future), (rig.now_ns() - began_ns) as f64 / 1e6)
}

fn clean_and_detach_a_small_volume(rig: &Rig) -> Fallible<()> {
    let (volume, channel) = attach(rig, "small", 1 << 40)?;
    for number in 0..FEW_BLOCKS {
        rig.run(channel.write(number << 20, &NoData(BLOCK_BYTES), false))?;
    }
    let (cleaned, took_ms) = timed(rig, rig.keeper.clean(&volume));
    cleaned?;
    report("Cleaning a volume with 100 dirty blocks, ms", took_ms, 0);
    let (removed, took_ms) = timed(rig, rig.keeper.remove(&volume, false));
    report("Deleting it, ms", took_ms, 0);
    Ok(removed?)
}

pub fn run(arguments: &Arguments) -> Fallible<()> {
    let machine = Rc::new(Machine::new(arguments.drive.model(arguments.gib), arguments.disk_bytes()));
    first_life(&machine, arguments.disk_bytes())?;

    // This sets the peak back to what the simulated flash takes.
    std::fs::write("/proc/self/clear_refs", "5")?;
    let (before_mib, began_ns) = (memory_mib("VmRSS:")?, machine.thread.now_ns.get());
    let journal_bytes = machine.journal_bytes.get();
    let rig = Rig::open(&machine, arguments.cores)?;
    let seconds = (rig.now_ns() - began_ns) as f64 / 1e9;
    report("Load after a kill, s", seconds, 1);
    report("The same for each TiB, s", seconds * 1024.0 / arguments.gib as f64, 1);
    report(
        "Journal that the load writes, MiB",
        ((machine.journal_bytes.get() - journal_bytes) / MIB) as f64,
        0,
    );
    let running_mib = rig.keeper.cache().stats().metadata_memory_bytes as f64 / MIB as f64;
    report("Memory that the cache reports, MiB", running_mib, 0);
    report("Peak of the load, as a multiple of that", (memory_mib("VmHWM:")? - before_mib) / running_mib, 2);

    clean_and_detach_a_small_volume(&rig)?;
    let (volume, _) = attach(&rig, "large", arguments.disk_bytes())?;
    let (began, end_ns) = (Instant::now(), rig.now_ns() + SWEEP_NS);
    rig.keeper.start_clean(&volume);
    rig.run_until(|| rig.now_ns() >= end_ns);
    report(
        "Processor time for each block of a sweep, µs",
        began.elapsed().as_micros() as f64 / volume.stats().cleaned_blocks as f64,
        1,
    );

    let stop = async {
        rig.keeper.release(&volume).await;
        rig.channel.close().await;
        rig.keeper.close().await;
    };
    report("Stop, ms", timed(&rig, stop).1, 0);
    Ok(())
}
