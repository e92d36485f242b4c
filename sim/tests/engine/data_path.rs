//! Hits, misses, fills and their cost on the flash.

use zcache_engine::Mode;
use zcache_sim::crash::{Action, Checked, Rig};
use zcache_sim::device::{Schedule, Shape};

use crate::support::*;

#[test]
fn sixteen_cores_share_fourteen_active_zones() {
    for (seed, mode) in [(1, Mode::WriteThrough), (2, Mode::WriteBack)] {
        let mut rig = Rig::new(seed, Shape::zns(64, MIB / 8), [Shape::disk(4096, 32 * MIB)]);
        (rig.cores, rig.schedule) = (16, Schedule::Hostile);
        exercise(&mut rig, mode, 20_000);
    }
}

#[test]
fn three_active_zones_are_enough() {
    let mut rig =
        Rig::new(3, Shape::zns(16, MIB / 8).with_active_zones(Some(3)), [Shape::disk(512, 8 * MIB)]);
    (rig.cores, rig.schedule) = (4, Schedule::Hostile);
    exercise(&mut rig, Mode::WriteBack, 5000);
}

#[test]
fn a_partial_hit_reads_only_the_missing_blocks_from_the_disk() {
    let target = start(&mut rig(zns()), Mode::WriteThrough);
    read(&target, 2..5, 0);
    read(&target, 9..10, 0);
    pause(&target, SECOND);
    let before_bytes = target.rig.disks[0].lock().traffic.read_bytes;
    assert_eq!(read(&target, 0..16, 0), 4);
    assert_eq!(target.rig.disks[0].lock().traffic.read_bytes - before_bytes, 12 * BLOCK);
}

#[test]
fn neighbouring_hits_are_one_read_of_the_flash() {
    let target = start(&mut rig(zns()), Mode::WriteThrough);
    read(&target, 0..16, 0);
    pause(&target, SECOND);
    target.rig.flash.lock().traffic.log = Some(Vec::new());
    assert_eq!(read(&target, 0..16, 0), 16);
    let log = target.rig.flash.lock().traffic.log.take().unwrap();
    assert_eq!(log.iter().map(|request| request.bytes).collect::<Vec<_>>(), [16 * BLOCK]);
}

#[test]
fn a_staged_block_is_a_hit_on_every_core() {
    let mut rig = rig(zns());
    rig.cores = 4;
    rig.disks[0].lock().poke(0, &data(0..1, 1));
    let target = start(&mut rig, Mode::WriteThrough);
    let attach_bytes = stats(&target).backing_read_bytes;
    assert_eq!(read(&target, 0..1, 1), 0);
    for core in 0..4 {
        assert_eq!(target.read(0, core, 0, 4096).unwrap(), data(0..1, 1));
    }
    assert!(find_on_flash(&rig, |found| found == data(0..1, 1)).is_empty(), "the block is no longer staged");
    assert_eq!(
        (stats(&target).read_hit_blocks, stats(&target).backing_read_bytes),
        (4, attach_bytes + BLOCK)
    );
}

#[test]
fn a_sequential_stream_bypasses_the_cache_past_the_cutoff() {
    let target = start(&mut rig(zns()), Mode::WriteThrough);
    let mut cutoff = options(Mode::WriteThrough);
    cutoff.sequential_cutoff_kib = 256;
    target.volume(0).set_options(cutoff);
    read(&target, 0..512, 0);
    let stream = stats(&target);
    assert!((48..=64).contains(&stream.fill_blocks), "{stream:?}");
    assert_eq!(stream.fill_blocks + stream.bypassed_blocks, 512);
    read(&target, 4000..4001, 0);
    assert_eq!(read(&target, 4000..4001, 0), 1);

    target.volume(0).set_options(options(Mode::WriteThrough));
    read(&target, 1000..1512, 0);
    assert_eq!(read(&target, 1000..1512, 0), 512);
}

#[test]
fn a_saturated_flash_drops_fills_and_reads_do_not_wait() {
    let mut flash = zns();
    flash.latency.write_kib_ns = MILLISECOND;
    let target = start(&mut rig(flash), Mode::WriteThrough);
    let began_ns = target.executor().now_ns();
    read(&target, 0..4096, 0);
    assert!(target.executor().now_ns() - began_ns < 256 * 2 * MILLISECOND);
    let stats = stats(&target);
    assert!(stats.dropped_fill_blocks > 2048, "{stats:?}");
    assert_eq!(stats.fill_blocks + stats.dropped_fill_blocks, 4096);
}

/// Zones of 4 MiB, and a disk four times the flash's size that answers 16,000 requests a second at depth 32.
fn roomy_rig() -> (Rig, Checked) {
    let mut disk = Shape::disk(4096, 256 * MIB);
    disk.latency.mean_ns = 2 * MILLISECOND;
    let rig = Rig::new(4, Shape { max_write_bytes: None, ..Shape::zns(16, 4 * MIB) }, [disk]);
    let checked = Checked::new(&rig.disks[0], 0);
    (rig, checked)
}

#[test]
fn a_stream_of_misses_writes_at_most_105_percent_to_the_flash() {
    let (mut rig, checked) = roomy_rig();
    let target = start(&mut rig, Mode::WriteThrough);
    let random_read = |rng: &mut fastrand::Rng| {
        let block = rng.u64(..65_536);
        Action::Read(extent(block..block + 1))
    };
    Load::start(&target, &checked, 32, 50_000, random_read).finish(&target);
    pause(&target, SECOND);
    let ratio = rig.flash.lock().traffic.write_bytes as f64 / (stats(&target).fill_blocks * BLOCK) as f64;
    println!("flash bytes for each admitted byte: {ratio:.3}");
    assert!(target.keeper.cache().stats().evicted_zones > 16);
    assert!((1.0..=1.05).contains(&ratio), "{ratio}");
}

#[test]
fn random_writes_at_depth_32_write_at_most_115_percent_to_the_flash() {
    for (mode, is_disk_slow) in
        [(Mode::WriteBack, true), (Mode::WriteBack, false), (Mode::WriteThrough, true)]
    {
        let (mut rig, checked) = roomy_rig();
        rig.cores = 1;
        let target = start(&mut rig, mode);
        if is_disk_slow {
            turn_off_compaction(&target);
        } else {
            rig.disks[0]
                .lock()
                .set_latency(zcache_sim::device::Latency { mean_ns: 200_000, write_kib_ns: 0 });
        }
        Load::random_writes(&target, &checked, 32, 40_000, 0..65_536).finish(&target);
        pause(&target, SECOND);
        let ratio = rig.flash.lock().traffic.write_bytes as f64 / (40_000 * BLOCK) as f64;
        println!("{mode}: flash bytes for each written byte: {ratio:.3}");
        assert!(target.keeper.cache().stats().evicted_zones > 16);
        assert!((0.95..=1.15).contains(&ratio), "{mode}: {ratio}");
    }
}

#[test]
fn byte_counts_equal_those_of_the_devices() {
    for flash in every_flash() {
        let mut rig = Rig::new(5, flash, [Shape::disk(512, 32 * MIB)]);
        let checked = Checked::new(&rig.disks[0], 0);
        let target = start(&mut rig, Mode::WriteBack);
        Load::mixed(&target, &checked, 8, 6000).finish(&target);
        target.clean(0).unwrap();
        pause(&target, 5 * SECOND);
        let (volume, cache) = (stats(&target), target.keeper.cache().stats());
        let (disk, flash) = (rig.disks[0].lock().traffic.clone(), rig.flash.lock().traffic.clone());
        assert_eq!(
            (volume.backing_read_bytes, volume.backing_write_bytes),
            (disk.read_bytes, disk.write_bytes)
        );
        assert_eq!((cache.flash_read_bytes, cache.flash_write_bytes), (flash.read_bytes, flash.write_bytes));
        assert!(cache.flash_payload_bytes > 0 && cache.flash_payload_bytes < cache.flash_write_bytes);
        let in_zones: u64 = target.keeper.zones().iter().map(|zone| u64::from(zone.cached_blocks)).sum();
        assert_eq!((volume.cached_blocks, volume.dirty_blocks), (in_zones, 0));
        assert!(volume.cached_blocks <= cache.capacity_blocks);
    }
}

#[test]
fn volumes_on_one_cache_keep_their_blocks_apart() {
    let mut rig = Rig::new(6, zns(), [Shape::disk(4096, MIB), Shape::disk(512, MIB)]);
    let mut target = start(&mut rig, Mode::WriteBack);
    target.attach(1, options(Mode::WriteBack)).unwrap();
    write(&target, 0..16, 1);
    target.write(1, 1, 0, &data(0..16, 2)).unwrap();
    assert_eq!(read(&target, 0..16, 1), 16);
    target.remove(0, false).unwrap();
    assert!(disk_holds(&rig, 0..16, 1));
    assert!(target.read(1, 0, 0, 16 * 4096).unwrap() == data(0..16, 2));
    assert_eq!(target.volume(1).stats().read_hit_blocks, 16);
}

#[test]
fn a_disk_can_grow() {
    let old_bytes = MIB + 1024;
    let mut rig = Rig::new(7, zns(), [Shape::disk(512, old_bytes)]);
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..16, 1);
    target.write(0, 0, MIB, &[7; 1024]).unwrap();
    assert_eq!(target.read(0, 0, MIB, 1024).unwrap(), [7; 1024]);
    assert!(target.read(0, 0, MIB, 4096).is_err());

    rig.disks[0].lock().grow(2 * MIB);
    rig.disks[0].lock().poke(old_bytes, &[8; 3072]);
    target.volume(0).grow(2 * MIB);
    assert!(target.read(0, 0, MIB, 4096).unwrap() == [[7; 1024], [8; 1024], [8; 1024], [8; 1024]].concat());
    write(&target, 500..512, 2);
    crash(target, zcache_sim::device::Crash::Kill);

    rig.disks[0].lock().grow(3 * MIB);
    let target = start(&mut rig, Mode::WriteBack);
    assert_eq!(target.volume(0).size_bytes(), 3 * MIB);
    assert_eq!(
        (read(&target, 0..16, 1), read(&target, 500..512, 2), read(&target, 760..768, 0)),
        (16, 12, 0)
    );
}

/// One write is cut while the disk ends within the block, and another caches the block after a growth.
#[test]
fn a_write_from_before_a_growth_keeps_the_dirty_rest_of_the_last_block() {
    for seed in 0..32 {
        let mut rig = zcache_sim::crash::Rig::new(
            seed,
            zns(),
            [zcache_sim::device::Shape::disk(512, 8 * BLOCK + 1024)],
        );
        let target = start(&mut rig, Mode::WriteBack);
        write(&target, 0..1, 1);
        let start_write = |core, offset, bytes: Vec<u8>| {
            let (channel, platform) = target.port(0, core);
            let host = zcache_sim::device::Host::new(bytes);
            target.executor().spawn(platform.core, async move { channel.write(offset, &host, false).await })
        };
        // The first write holds block 7 while the disk takes it, so the second waits for its claim.
        let holder = start_write(0, 7 * BLOCK, vec![1; 512]);
        let waiter = start_write(0, 7 * BLOCK, vec![2; 4096 + 512]);
        pause(&target, 50_000);
        rig.disks[0].lock().grow(16 * BLOCK);
        target.volume(0).grow(16 * BLOCK);
        write(&target, 8..9, 3);
        for job in [holder, waiter] {
            target.executor().join("a write", &job).unwrap().unwrap();
        }
        assert_eq!(target.read(0, 0, 8 * BLOCK + 512, 3584).unwrap(), data(8..9, 3)[512..]);
    }
}
