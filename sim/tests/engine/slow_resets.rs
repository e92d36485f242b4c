//! The supply of zones on a drive that takes long to reset one.

use zcache_engine::Mode;
use zcache_sim::crash::Rig;
use zcache_sim::device::Shape;

use crate::support::*;

#[test]
fn fills_keep_up_with_resets_of_16_ms() {
    // Each request takes the disk about 1 ms, so these are misses of 4 to 120 MB/s.
    for (zone_bytes, request_blocks) in [(MIB / 2, 1), (MIB / 2, 8), (2 * MIB, 8), (2 * MIB, 32)] {
        let disk_bytes = 3 * 64 * zone_bytes;
        let mut rig = Rig::new(1, Shape::zns(64, zone_bytes), [Shape::disk(4096, disk_bytes)]);
        rig.flash.lock().set_reset_delay(16 * MILLISECOND);
        let target = start(&mut rig, Mode::WriteThrough);
        let request_bytes = (request_blocks * BLOCK) as usize;
        for offset in (0..disk_bytes).step_by(request_bytes) {
            target.read(0, 0, offset, request_bytes).unwrap();
        }
        let (filled, dropped) = (stats(&target).fill_blocks, stats(&target).dropped_fill_blocks);
        println!("zones of {zone_bytes} bytes, reads of {request_bytes}: {dropped} dropped, {filled} filled");
        assert!(target.keeper.cache().stats().evicted_zones >= 2 * 64);
        assert!(dropped * 100 < filled, "{dropped} of {filled}");
    }
}
