//! SSDs with Flexible Data Placement.

use zcache_engine::{Mode, ReclaimUnits};
use zcache_sim::crash::{Checked, Rig};
use zcache_sim::device::{Crash, Shape, SharedDrive};

use crate::support::*;

/// No power of two, as on real drives.
const UNIT: u64 = 3 * MIB / 4;
const FLASH: u64 = 64 * UNIT;

fn rig_with(handles: u8) -> Rig {
    let rig = Rig::new(1, Shape::ssd(FLASH), [Shape::disk(4096, 3 * FLASH)]);
    rig.flash.lock().model_firmware(ReclaimUnits::new(UNIT, handles));
    rig
}

/// The bytes that the drive has programmed for each that it was given, once skewed reads and writes have filled it
/// several times.
fn amplification(rig: &mut Rig) -> f64 {
    let (target, mut rng) = (start(rig, Mode::WriteBack), fastrand::Rng::with_seed(1));
    while rig.flash.lock().traffic.write_bytes < 6 * FLASH {
        let offset = (rng.f64().powi(3) * (3 * FLASH / (16 * BLOCK)) as f64) as u64 * 16 * BLOCK;
        match rng.u8(..4) {
            0 => target.write(0, 0, offset, &[1; 16 * BLOCK as usize]).unwrap(),
            _ => drop(target.read(0, 0, offset, 16 * BLOCK as usize).unwrap()),
        }
    }
    stop(target);
    let flash = rig.flash.lock();
    1.0 + flash.copied_bytes() as f64 / flash.traffic.write_bytes as f64
}

#[test]
fn the_drive_has_nothing_to_copy() {
    let mut placed = rig_with(8);
    let (without, with) = (amplification(&mut rig_with(1)), amplification(&mut placed));
    println!("write amplification in the drive: {without:.3} without placement, {with:.3} with it");
    assert!(without > 1.1 && with == 1.0);
    assert!(placed.flash.lock().placed_bytes().iter().all(|&bytes| bytes > 0));
    assert_eq!(u64::from(placed.inspect().unwrap().zone_blocks), UNIT / BLOCK);
}

#[test]
fn a_cache_from_before_keeps_its_zones_and_places_its_classes() {
    let mut rig = rig_with(1);
    let target = start(&mut rig, Mode::WriteBack);
    write(&target, 0..100, 1);
    stop(target);
    rig.flash.lock().model_firmware(ReclaimUnits::new(UNIT, 8));
    let target = start(&mut rig, Mode::WriteBack);
    assert_eq!(read(&target, 0..100, 1), 100);
    write(&target, 100..200, 1);
    read(&target, 1000..1200, 0);
    stop(target);
    assert_eq!(u64::from(rig.inspect().unwrap().zone_blocks), MIB / BLOCK);
    let placed = rig.flash.lock().placed_bytes().to_vec();
    assert!(
        placed[0] > 0 && placed[1] > 100 * BLOCK && placed[3..].iter().sum::<u64>() > 200 * BLOCK,
        "{placed:?}"
    );
}

#[test]
fn a_copy_on_another_drive_loads_with_either_label() {
    for damaged in [None, Some(20), Some(BLOCK + 20)] {
        let mut rig = rig_with(8);
        let target = start(&mut rig, Mode::WriteBack);
        write(&target, 0..500, 1);
        crash(target, Crash::Kill);
        let image = rig.flash.lock().peek(0, FLASH as usize);
        rig.flash = SharedDrive::new("flash", Shape::ssd(FLASH), 1);
        rig.flash.lock().poke(0, &image);
        damaged.inspect(|&offset| rig.flash.lock().rot(offset));
        let target = start(&mut rig, Mode::WriteBack);
        assert_eq!(read(&target, 0..500, 1), 500);
    }
}

#[test]
fn any_number_of_handles_keeps_the_data_right() {
    for handles in [2, 3, 8, 200] {
        let mut rig = Rig::new(1, Shape::ssd(3 * MIB), [Shape::disk(4096, 8 * MIB)]);
        rig.flash.lock().model_firmware(ReclaimUnits::new(64 << 10, handles));
        let checked = Checked::new(&rig.disks[0], 0);
        let target = start(&mut rig, Mode::WriteBack);
        Load::mixed(&target, &checked, 8, 3000).finish(&target);
        crash(target, Crash::PowerLoss);
        checked.crash(Crash::PowerLoss);
        verify_and_remove(start(&mut rig, Mode::WriteBack), &checked);
    }
}
