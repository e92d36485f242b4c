//! A bad sector of the disk fails only the requests that need it.

use zcache_engine::{Mode, VolumeOptions};
use zcache_sim::crash::{Rig, Target};
use zcache_sim::device::{Latency, Shape};

use crate::support::*;

const SECTOR: usize = 512;
const BAD: u64 = 40 * BLOCK + 3 * SECTOR as u64;

/// On a quick disk, and on one that seeks. Each sector holds its number within its block.
fn on_bad_disks(options: VolumeOptions, test: impl Fn(&Target, &dyn Fn())) {
    for mean_ns in [MILLISECOND, 8 * MILLISECOND] {
        let latency = Latency { mean_ns, write_kib_ns: 0 };
        let mut rig = Rig::new(1, zns(), [Shape { latency, ..Shape::disk(512, 64 * MIB) }]);
        rig.disks[0].lock().poke(40 * BLOCK, &Vec::from_iter((0..8).flat_map(|number| [number; SECTOR])));
        rig.disks[0].lock().faults.unreadable = Some(BAD..BAD + SECTOR as u64);
        let mut target = rig.start().unwrap();
        target.attach(0, options.clone()).unwrap();
        test(&target, &|| rig.disks[0].lock().faults.unreadable = None);
    }
}

fn sector(target: &Target, number: u8) -> Option<u8> {
    let data = target.read(0, 0, 40 * BLOCK + u64::from(number) * SECTOR as u64, SECTOR).ok()?;
    assert_eq!(data, [data[0]; SECTOR]);
    Some(data[0])
}

#[test]
fn the_good_sectors_of_its_block_are_served() {
    on_bad_disks(options(Mode::WriteThrough), |target, _| {
        for number in 0..8 {
            assert_eq!(sector(target, number), (number != 3).then_some(number));
        }
        assert!(target.read(0, 0, 40 * BLOCK, BLOCK as usize).is_err());
    });
}

#[test]
fn the_sectors_beside_it_can_be_written_and_read_back() {
    for write_buffer_mib in [0, 1] {
        on_bad_disks(VolumeOptions { write_buffer_mib, ..options(Mode::WriteBack) }, |target, mend| {
            target.write(0, 0, 40 * BLOCK, &[10; SECTOR]).unwrap();
            assert_eq!(
                target.read(0, 0, 40 * BLOCK, 2 * SECTOR).unwrap(),
                [[10; SECTOR], [1; SECTOR]].concat()
            );
            target.write(0, 0, BAD + SECTOR as u64, &[14; SECTOR]).unwrap();
            target.volume(0).set_options(options(Mode::WriteThrough));
            target.write(0, 0, BAD, &[13; SECTOR]).unwrap();
            mend();
            let found = [0, 1, 2, 3, 4, 5].map(|number| sector(target, number).unwrap());
            assert_eq!(found, [10, 1, 2, 13, 14, 5]);
        });
    }
}
