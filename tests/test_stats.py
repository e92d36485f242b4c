"""The statistics agree with SPDK's own counters, and the flash takes few extra bytes."""

from dataclasses import replace

import pytest

from harness import devices
from harness.app import usable_cores
from harness.checker import Mix
from harness.rig import VOLUME, Layout
from harness.tools import Bdevperf, Job
from harness.units import BLOCK, GIB, MIB
from harness.wait import wait_until


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
@pytest.mark.parametrize("zone_bytes", [MIB, None], ids=["zoned", "ordinary"])
def test_byte_counts_agree_with_the_lower_bdevs(make_rig, zone_bytes, mode):
    rig = make_rig(Layout(zone_bytes=zone_bytes, disk_block_bytes=512), create=False, mode=mode)

    def counted_below():
        # The bdev layer does not count appends, so the medium under the zones is asked.
        flash, disk = rig.target.iostat("flash-medium"), rig.target.iostat(rig.disk)
        return [flash["bytes_written"], disk["bytes_read"], disk["bytes_written"]]

    def counted_by_zcache():
        stats = rig.stats()
        return [stats["flash_write_bytes"], stats["backing_read_bytes"], stats["backing_write_bytes"]]

    before = counted_below()
    rig.create()
    rig.connect().run(Mix(zero=0), 5000)
    rig.clean()

    def difference():
        return [
            now - old - ours
            for now, old, ours in zip(counted_below(), before, counted_by_zcache(), strict=True)
        ]

    # A commit can come between the readings, so the last one is kept, and not taken again.
    readings = []

    def agree():
        readings.append(difference())
        return not any(readings[-1])

    try:
        wait_until(agree, "the last records to be written", 20)
    finally:
        assert readings[-1] == [0, 0, 0]
    assert all(counted_by_zcache())


def test_block_counts_and_zones_add_up(make_rig):
    rig = make_rig(cores=1)
    checker, blocks = rig.connect(depth=1), 2 * MIB // BLOCK
    checker.verify(0, blocks * BLOCK)
    checker.verify(0, blocks * BLOCK)
    wait_until(lambda: rig.stats()["flash_payload_bytes"] == blocks * BLOCK, "the fills to be written")

    stats, zones = rig.stats(), rig.rpc("bdev_zcache_get_zones", name=VOLUME)
    assert (stats["read_blocks"], stats["read_hit_blocks"]) == (2 * blocks, blocks)
    assert (stats["cached_blocks"], stats["dirty_blocks"]) == (blocks, 0)
    assert 0.7 < stats["capacity_blocks"] * BLOCK / rig.layout.flash_bytes < 1
    assert stats["metadata_memory_bytes"] > 0
    assert [zone["zone"] for zone in zones] == list(range(32))
    assert sum(zone["cached_blocks"] for zone in zones) == blocks


@pytest.mark.parametrize(("zone_bytes", "can_flush"), [(MIB, False), (None, True)])
def test_a_flash_that_cannot_flush_is_reported(make_rig, zone_bytes, can_flush):
    rig = make_rig(replace(Layout(), zone_bytes=zone_bytes), cores=1, mode="write-back")
    assert rig.stats()["flash_can_flush"] == can_flush
    assert ("power loss" in rig.target.log()) != can_flush


@pytest.mark.parametrize(
    ("pattern", "depth", "mode", "most"),
    [("randread", 64, "write-through", 1.05), ("randwrite", 32, "write-back", 1.15)],
)
def test_the_flash_takes_few_more_bytes_than_are_cached(tmp_path, pattern, depth, mode, most):
    flash_bytes = 256 * MIB
    with Bdevperf(tmp_path, [Job(VOLUME, pattern, usable_cores(1)[0], depth=depth)]) as app:
        flash = devices.zoned(app, "flash", devices.malloc(app, "medium", flash_bytes), 4 * MIB)
        disk = devices.null(app, "disk", 64 * GIB)
        app.rpc("bdev_zcache_create", name=VOLUME, cache_bdev=flash, backing_bdev=disk, mode=mode)

        def admitted_bytes():
            return app.stats(VOLUME)["fill_blocks"] * BLOCK + app.iostat(VOLUME)["bytes_written"]

        wait_until(lambda: app.run(1) and admitted_bytes() > 3 * flash_bytes, "the flash to be filled thrice")
        assert app.stats(VOLUME)["evicted_zones"] > 0
        assert 0.99 <= app.iostat("medium")["bytes_written"] / admitted_bytes() <= most
