//! What keeps a large drive quick: checkpoints in steps, a load on several threads, stripes, and the map of dirty
//! regions.

use zcache_engine::{Mode, ZoneCondition, ZoneState};
use zcache_sim::crash::{Action, Checked, Rig, Target};
use zcache_sim::device::{Crash, Shape};

use crate::support::*;

const EPOCH_AT: usize = 24;
const SEGMENT_AT: usize = 40;
const FIRST_FRAME_AT: usize = 68;

/// The offset and a field of each head in the journal's zones.
fn heads(target: &Target, field_at: usize) -> Vec<(u64, u64)> {
    let flash = target.rig.flash.lock();
    let zone_bytes = flash.shape().size_bytes / target.keeper.zones().len() as u64;
    let head = |zone: usize| {
        let (offset, block) = (zone as u64 * zone_bytes, flash.peek(zone as u64 * zone_bytes, 4096));
        block
            .starts_with(b"ZCACHHED")
            .then(|| (offset, u64::from_le_bytes(block[field_at..][..8].try_into().unwrap())))
    };
    zones_in(target, ZoneState::Journal).into_iter().filter_map(head).collect()
}

/// The epoch, the position in its journal and the offset of every head on a zoned flash, in that order.
fn all_heads(rig: &Rig) -> Vec<(u8, u8, u64)> {
    let flash = rig.flash.lock();
    let zone_bytes = flash.shape().zoning.as_ref().unwrap().zone_bytes;
    let blocks =
        (0..flash.shape().size_bytes).step_by(zone_bytes as usize).map(|at| (at, flash.peek(at, 512)));
    let heads = blocks.filter(|(_, block)| block.starts_with(b"ZCACHHED"));
    let mut heads: Vec<_> = heads.map(|(at, block)| (block[EPOCH_AT], block[SEGMENT_AT], at)).collect();
    heads.sort_unstable();
    heads
}

/// Starts durable writes, and runs until the journal has gone on to a checkpoint that is not complete.
fn run_into_a_checkpoint(target: &Target, checked: &Checked) -> Load {
    let load = Load::start(target, checked, 4, u64::MAX, |rng| Action::Write {
        extent: extent_of(rng.u64(..300)),
        fua: true,
    });
    target.executor().run_until("some data", || load.completed() >= 300).unwrap();
    let has_begun = || matches!(heads(target, FIRST_FRAME_AT)[..], [(_, 1..), (_, 1..)]);
    target.executor().run_until("a checkpoint", has_begun).unwrap();
    load
}

#[test]
fn writes_go_on_beside_a_checkpoint_and_survive_a_crash_at_any_step_of_it() {
    for (flash, writes) in every_flash().into_iter().flat_map(|flash| std::iter::repeat(flash).zip(0..12)) {
        let mut rig = rig(flash);
        rig.halvings.checkpoint_step = 10;
        let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteBack));
        let load = run_into_a_checkpoint(&target, &checked);
        let wanted = load.completed() + writes;
        target.executor().run_until("more writes", || load.completed() >= wanted).unwrap();
        assert!(
            writes > 1 || zones_in(&target, ZoneState::Journal).len() == 2,
            "the writes waited for the checkpoint"
        );
        assert!(heads(&target, EPOCH_AT).iter().all(|&(_, epoch)| epoch == 1));
        let ending = [Crash::Kill, Crash::PowerLoss][writes % 2];
        crash(target, ending);
        checked.crash(ending);
        let target = start(&mut rig, Mode::WriteBack);
        Load::start(&target, &checked, 1, 1, |_| Action::Read(extent(0..300))).finish(&target);
    }
}

#[test]
fn a_journal_that_has_lost_its_last_whole_checkpoint_is_refused() {
    let mut rig = rig(Shape::ssd(16 * MIB));
    rig.halvings.checkpoint_step = 10;
    let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteBack));
    let _load = run_into_a_checkpoint(&target, &checked);
    let (earlier, _) = heads(&target, FIRST_FRAME_AT).into_iter().min_by_key(|&(_, frame)| frame).unwrap();
    crash(target, Crash::Kill);
    rig.flash.lock().poke(earlier, &[0; 2 * BLOCK as usize]);
    assert!(refusal(rig.start()).contains("the part of the journal before"));
}

/// A stopped cache whose checkpoint takes four zones or more. Also returns the epoch of its next journal.
fn with_a_long_checkpoint() -> (Rig, u8) {
    let mut rig = Rig::new(1, Shape::zns(5120, MIB / 16), [Shape::disk(4096, 256 * MIB)]);
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..36_000, 1);
    stop(target);
    let (epoch, stopped) = (all_heads(&rig).last().unwrap().0 + 1, rig.flash.lock().clone());
    crash(rig.start().unwrap(), Crash::Kill);
    assert!(offsets_of_journal(&rig, epoch).len() >= 4);
    *rig.flash.lock() = stopped;
    (rig, epoch)
}

fn offsets_of_journal(rig: &Rig, epoch: u8) -> Vec<u64> {
    all_heads(rig).iter().filter(|head| head.0 == epoch).map(|head| head.2).collect()
}

#[test]
fn an_unfinished_checkpoint_is_passed_over_whichever_of_its_zones_are_erased() {
    let (rig, epoch) = with_a_long_checkpoint();
    let stopped = rig.flash.lock().clone();
    let kill_after = |crash_after_steps| {
        *rig.flash.lock() = stopped.clone();
        let mut doomed = rig.clone();
        doomed.crash_after_steps = crash_after_steps;
        drop(doomed.start());
        rig.crash(Crash::Kill);
        offsets_of_journal(&rig, epoch)
    };
    let (mut early, mut late) = (0, 1 << 20);
    let offsets = loop {
        let steps = (early + late) / 2;
        match kill_after(steps) {
            offsets if offsets.len() == 3 => break offsets,
            _ if steps == early => panic!("no crash came in the checkpoint's third zone"),
            offsets if offsets.len() < 3 => early = steps,
            _ => late = steps,
        }
    };
    let killed = rig.flash.lock().clone();
    for erased in [&offsets[..1], &offsets[1..2], &offsets[..2]] {
        *rig.flash.lock() = killed.clone();
        erased.iter().for_each(|&offset| rig.flash.lock().poke(offset, &[0; 2 * BLOCK as usize]));
        let target = start(&mut rig.clone(), Mode::WriteBack);
        assert_eq!(read(&target, 13_000..14_000, 1), 1000);
        stop(target);
    }
}

#[test]
fn a_gap_in_a_whole_checkpoint_is_refused_though_the_journal_before_it_is_left() {
    let (mut rig, epoch) = with_a_long_checkpoint();
    let old_zones = offsets_of_journal(&rig, epoch - 1);
    rig.flash.lock().faults.stuck_zones = old_zones;
    crash(rig.start().unwrap(), Crash::Kill);
    let first = offsets_of_journal(&rig, epoch)[0];
    rig.flash.lock().poke(first, &[0; 2 * BLOCK as usize]);
    assert!(refusal(rig.start()).contains("is missing; set salvage"));
    rig.salvage = true;
    read(&start(&mut rig, Mode::WriteBack), 13_000..14_000, 1);
}

#[test]
fn a_format_that_cannot_erase_the_start_of_a_journal_leaves_its_end_too() {
    let mut rig = rig(zns());
    rig.halvings.checkpoint_step = 10;
    let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteBack));
    let _load = run_into_a_checkpoint(&target, &checked);
    crash(target, Crash::Kill);
    let (old, killed) = (all_heads(&rig), rig.flash.lock().clone());
    for (is_read_only, steps) in
        [false, true].into_iter().flat_map(|flag| std::iter::repeat(flag).zip(0..300))
    {
        (*rig.flash.lock(), rig.format, rig.crash_after_steps) = (killed.clone(), true, steps);
        if is_read_only {
            rig.flash.lock().break_zone((old[0].2 / (MIB / 2 + 3 * BLOCK)) as usize, ZoneCondition::ReadOnly);
        } else {
            rig.flash.lock().faults.stuck_zones.push(old[0].2);
        }
        let formatted = rig.start().is_ok();
        rig.crash(Crash::Kill);
        let heads = all_heads(&rig);
        assert!(heads == old || heads.last().unwrap().0 == 2, "after {steps} steps: {heads:?}");
        assert!(formatted || steps < 299);
    }
}

/// Two volumes on a flash of 512 zones. The first has filled many of them.
fn large_and_small_volume() -> Target {
    let mut rig = Rig::new(1, Shape::zns(512, MIB / 4), vec![Shape::disk(4096, 64 * MIB); 2]);
    let mut target = start(&mut rig, Mode::WriteBack);
    target.attach(1, options(Mode::WriteBack)).unwrap();
    write(&target, 0..4000, 1);
    target
}

#[test]
fn a_volume_that_is_deleted_leaves_no_copy_to_its_successor() {
    // Its copies are in a few zones, still staged, in zones that cannot be listed, or in many zones.
    for (blocks, pause_ns, read_rate) in
        [(100, SECOND, 0.0), (100, 0, 0.0), (100, SECOND, 1.0), (3000, SECOND, 0.0)]
    {
        let mut target = large_and_small_volume();
        let read_all = |target: &Target| -> Vec<u8> {
            let parts = (0..blocks * 2)
                .step_by(10)
                .map(|block| target.read(1, 0, block * BLOCK, 10 * BLOCK as usize));
            parts.flat_map(Result::unwrap).collect()
        };
        (0..blocks).for_each(|block| target.write(1, 0, block * BLOCK, &data(block..block + 1, 2)).unwrap());
        read_all(&target);
        pause(&target, pause_ns);
        target.rig.flash.lock().faults.read_rate = read_rate;
        target.remove(1, true).unwrap();
        target.rig.flash.lock().faults.read_rate = 0.0;
        target.rig.disks[1].lock().poke(0, &data(0..blocks * 2, 3));
        target.attach(1, options(Mode::WriteBack)).unwrap();
        assert_eq!(target.volume(1).stats().cached_blocks, 0);
        assert!(read_all(&target) == data(0..blocks * 2, 3), "{blocks} blocks, {pause_ns} ns");
        assert_eq!(read(&target, 0..4000, 1), 4000);
    }
}

#[test]
fn a_load_on_several_threads_keeps_the_newest_copy_of_every_block() {
    let mut rig = Rig::new(1, Shape::zns(1100, MIB), [Shape::disk(4096, 256 * MIB)]);
    let target = start(&mut rig, Mode::WriteBack);
    read(&target, 8000..16_000, 0);
    write(&target, 0..8000, 1);
    write(&target, 2000..4000, 2);
    crash(target, Crash::Kill);
    let target = start(&mut rig, Mode::WriteBack);
    assert_eq!(stats(&target).dirty_blocks, 8000);
    assert_eq!(read(&target, 0..2000, 1) + read(&target, 2000..4000, 2) + read(&target, 4000..8000, 1), 8000);
}

#[test]
fn small_zones_are_written_several_at_once_within_the_active_limit() {
    let mut rig = rig(Shape::zns(512, MIB / 8).with_active_zones(Some(64)));
    rig.cores = 1;
    let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteBack));
    let load = Load::start(&target, &checked, 16, u64::MAX, |rng| {
        let first = rng.u64(..16_000);
        Action::Write { extent: extent(first..first + 12), fua: false }
    });
    let is_writing =
        |zone: &&zcache_engine::ZoneStats| zone.state == ZoneState::Open && zone.dirty_blocks > 0;
    let is_striped =
        || load.completed() > 1500 && target.keeper.zones().iter().filter(is_writing).count() >= 3;
    target.executor().run_until("stripes", is_striped).unwrap();
    assert_eq!(target.keeper.cache().stats().flash_errors, 0);
    crash(target, Crash::PowerLoss);
    checked.crash(Crash::PowerLoss);
    verify_and_remove(start(&mut rig, Mode::WriteBack), &checked);
}

#[test]
fn a_clean_finds_dirty_blocks_in_the_part_by_which_a_disk_has_grown() {
    let mut rig = rig(zns());
    let mut target = start(&mut rig, Mode::WriteBack);
    rig.disks[0].lock().grow(256 * MIB);
    target.volume(0).grow(256 * MIB);
    let places = [5..9, 16_380..16_390, 60_000..60_003];
    places.iter().for_each(|blocks| write(&target, blocks.clone(), 1));
    target.remove(0, false).unwrap();
    assert!(places.into_iter().all(|blocks| disk_holds(&rig, blocks, 1)));
}

#[test]
fn a_flash_that_is_removed_during_a_checkpoint_leaves_the_keeper_able_to_stop() {
    for steps in 0..40 {
        let mut rig = rig(zns());
        rig.halvings.checkpoint_step = 10;
        let (checked, target) = (Checked::new(&rig.disks[0], 0), start(&mut rig, Mode::WriteBack));
        run_into_a_checkpoint(&target, &checked).cancel(&target);
        let wanted = target.executor().steps() + steps;
        target.executor().run_until("a later step", || target.executor().steps() >= wanted).unwrap();
        target.keeper.cache().flash_removed();
        target.stop().unwrap();
    }
}
