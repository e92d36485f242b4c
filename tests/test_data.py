"""Every read returns the right data, whatever the devices, the mode and the shape of the I/O."""

import random
from dataclasses import replace

import pytest

from harness.checker import Mix
from harness.host import CommandError
from harness.rig import FILES, Layout
from harness.target import MOST_IO_BYTES
from harness.units import BLOCK, KIB, MIB

SMALL = Layout(flash_bytes=16 * MIB, zone_bytes=512 * KIB, disk_bytes=32 * MIB)
MODES = ["write-through", "write-back", "write-around", "write-only", "write-invalidate", "pass-through"]
LBA_OUT_OF_RANGE = 0x80


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
@pytest.mark.parametrize(
    "layout",
    [
        pytest.param(Layout(), id="zoned-malloc"),
        pytest.param(FILES, id="zoned-file"),
        pytest.param(replace(FILES, zone_bytes=None), id="ordinary-file"),
    ],
)
def test_mixed_io_over_four_times_the_cache(make_rig, layout, mode):
    rig = make_rig(replace(layout, disk_bytes=4 * layout.flash_bytes), mode=mode)
    checker = rig.connect()
    checker.fill()
    checker.run(Mix(), 6000)
    checker.verify()

    stats = rig.stats()
    assert stats["read_hit_blocks"] > 0
    assert stats["evicted_zones"] > 0
    assert stats["checksum_errors"] == stats["flash_errors"] == stats["backing_errors"] == 0
    rig.delete()
    rig.verify_disk()


@pytest.mark.parametrize("mode", MODES)
def test_each_mode_with_every_kind_of_command(make_rig, mode):
    rig = make_rig(replace(SMALL, disk_block_bytes=512), mode=mode)
    checker = rig.connect()
    checker.run(Mix(unmap=2), 5000)
    checker.verify()
    rig.delete()
    rig.verify_disk()


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
@pytest.mark.parametrize(("flash_block", "disk_block"), [(512, 512), (512, 4096), (4096, 512), (4096, 4096)])
def test_each_pairing_of_block_sizes_with_large_and_unaligned_io(make_rig, flash_block, disk_block, mode):
    rig = make_rig(replace(SMALL, flash_block_bytes=flash_block, disk_block_bytes=disk_block), mode=mode)
    checker = rig.connect()
    assert (checker.host.block_bytes, checker.host.size_bytes) == (disk_block, SMALL.disk_bytes)
    checker.run(Mix(most_bytes=MOST_IO_BYTES), 600)
    checker.verify(step=MOST_IO_BYTES)
    rig.delete()
    rig.verify_disk()


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
def test_sectors_of_one_block_written_together_from_two_cores(make_rig, mode):
    rig = make_rig(replace(SMALL, disk_block_bytes=512), mode=mode)
    checker = rig.connect()
    checker.run(Mix(most_bytes=2 * KIB, span_bytes=16 * BLOCK, hot_share=0), 3000)
    checker.verify(0, 16 * BLOCK, BLOCK)
    rig.delete()
    rig.verify_disk()


@pytest.mark.parametrize("mode", ["write-through", "write-back", "write-around"])
def test_racing_writes_and_fills_leave_flash_and_disk_in_agreement(make_rig, mode):
    rig = make_rig(replace(SMALL, disk_latency_us=200), mode=mode)
    checker, order = rig.connect(), random.Random(1)
    host, model = checker.host, rig.model
    for offset in range(0, 400 * BLOCK, BLOCK):
        sectors = model.sectors(offset, BLOCK)
        versions = [model.new_version(), model.new_version()]
        racers = [host.writing(offset, model.content(sectors, version)) for version in versions]
        racers += [host.reading(offset, BLOCK), host.reading(offset, BLOCK)]
        for command in order.sample(racers, len(racers)):
            command.on_end = lambda ended: ended.status == 0 or pytest.fail(f"{ended.status=}")
            host.submit(command)
        model.acknowledged(sectors, versions[0])
        model.perhaps(sectors, versions[1])
        host.drain(8)
    host.drain()

    checker.verify(0, 400 * BLOCK)
    rig.delete()
    rig.verify_disk()


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
def test_a_disk_that_ends_inside_a_block(make_rig, mode):
    size = MIB + 3 * 512
    rig = make_rig(replace(SMALL, disk_block_bytes=512, disk_bytes=size), mode=mode)
    checker = rig.connect()
    assert checker.host.size_bytes == size
    for start in (size - 512, size - 3 * 512, size - 5 * 512):
        checker.verify(MIB - BLOCK, size - MIB + BLOCK)
        checker.fill(start, size - start)
    checker.verify()
    with pytest.raises(CommandError) as refusal:
        checker.host.read(size - 512, 1024)
    assert refusal.value.status == LBA_OUT_OF_RANGE
    rig.delete()
    rig.verify_disk()


def test_no_write_lands_between_a_zones_capacity_and_its_end(make_rig):
    capacity = 772 * KIB
    rig = make_rig(replace(FILES, zone_bytes=capacity), mode="write-back")
    checker = rig.connect()
    checker.fill()
    checker.verify()
    assert rig.stats()["evicted_zones"] > 0
    rig.target.stop()

    flash = rig.flash_path.read_bytes()
    assert all(not any(flash[zone + capacity : zone + MIB]) for zone in range(0, len(flash), MIB))


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
def test_the_smallest_cache(make_rig, mode):
    rig = make_rig(replace(SMALL, flash_bytes=16 * 512 * KIB), mode=mode)
    checker = rig.connect()
    checker.fill()
    checker.run(Mix(), 2000)
    checker.verify()
    assert rig.stats()["read_hit_blocks"] > 0


@pytest.mark.parametrize(
    ("flash_bytes", "zone_bytes"),
    [(32 * MIB, MIB), (64 << 30, 4 << 30), (40_704 * MIB, 768 * KIB)],
    ids=["small", "16-zones-of-4-GiB", "40704-zones"],
)
def test_io_runs_on_a_zoned_null_device(make_rig, flash_bytes, zone_bytes):
    rig = make_rig(Layout("null", flash_bytes, zone_bytes=zone_bytes), verify_checksums=False)
    host = rig.connect().host
    commands = []
    for offset in range(0, host.size_bytes, 64 * KIB):
        commands += [host.submit(host.writing(offset, bytes(64 * KIB)))]
        commands += [host.submit(host.reading(offset // 2 // BLOCK * BLOCK, BLOCK))]
    host.drain()

    assert {command.status for command in commands} == {0}
    assert rig.stats()["read_hit_blocks"] > 0
    assert rig.target.iostat(rig.flash)["num_read_ops"] > 0
    assert len(rig.rpc("bdev_zcache_get_zones", name="volume")) == flash_bytes // max(zone_bytes, MIB)
