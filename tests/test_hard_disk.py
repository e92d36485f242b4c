"""A volume on a real block device that is slow, or hangs."""

import os
import struct

import pytest

from harness import devices
from harness.checker import Checker, Mix
from harness.hdd import HardDisk
from harness.host import Host
from harness.model import Model
from harness.served import Served, one_volume
from harness.target import free_port
from harness.units import BLOCK, GIB, KIB, MIB

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="loop devices need root")


def serve(target, name, flash, disk, **options):
    target.rpc("bdev_zcache_create", name=name, cache_bdev=flash, backing_bdev=disk, **options)
    return Host(target.export(name), queues=4)


@needs_root
@pytest.mark.parametrize("stacked", [False, True])
def test_hits_go_on_while_the_disk_hangs_with_a_flush_and_a_full_queue(tmp_path, target, stacked):
    with HardDisk(tmp_path, GIB) as disk:
        bdev = devices.aio(target, "disk", disk.path)
        bdev = devices.faulty(target, bdev) if stacked else bdev
        with serve(target, "volume", devices.malloc(target, "flash", 32 * MIB), bdev) as host:
            host.write(0, b"h" * BLOCK)
            with disk.hung():
                waiting = [host.submit(host.flushing())]
                waiting += [host.submit(host.reading(MIB + n * 2 * BLOCK, BLOCK)) for n in range(300)]
                for _ in range(100):
                    assert host.read(0, BLOCK) == b"h" * BLOCK
                assert {command.status for command in waiting[1:]} == {None}
            host.drain()
            assert {command.status for command in waiting} == {0}
        assert target.iostat("disk")["bytes_read"] == target.stats("volume")["backing_read_bytes"]
        target.stop()


@needs_root
def test_reads_that_wait_for_one_disk_leave_transport_buffers_for_another(tmp_path, target):
    size = 128 * KIB
    with HardDisk(tmp_path, GIB) as disk:
        flash = devices.malloc(target, "flash", 32 * MIB)
        other = serve(target, "other", flash, devices.malloc(target, "quick", MIB))
        serve(target, "slow", flash, devices.aio(target, "disk", disk.path)).close()
        staying, leaving = (Host(target.export("slow"), queues=12) for _ in range(2))
        with other, staying:
            with disk.hung():
                waiting = []
                for number in range(1400):
                    waiting.append(staying.submit(staying.reading(number * size, size)))
                    leaving.submit(leaving.reading(GIB // 2 + number * size, size))
                for number in range(100):
                    other.write(0, bytes([number]) * size)
                    assert other.read(0, size) == bytes([number]) * size
                leaving.close()
            staying.drain()
            assert {command.status for command in waiting} == {0}
        target.stop()


def test_hosts_that_vanish_during_large_writes_give_their_buffers_back(target):
    flash, disk = devices.malloc(target, "flash", 32 * MIB), devices.malloc(target, "disk", 8 * MIB)
    serve(target, "volume", flash, disk).close()
    data = b"x" * 128 * KIB
    for _ in range(8):
        # The target takes the buffers, and asks in vain for the data.
        with Host(target.export("volume"), queues=2) as host:
            for number in range(200):
                host.submit(host.writing(number % 64 * len(data), data))
    with Host(target.export("volume")) as host:
        host.write(0, data)
        assert host.read(0, len(data)) == data


@needs_root
def test_another_cache_goes_on_while_a_flash_hangs(tmp_path, target):
    with HardDisk(tmp_path, 32 * MIB) as flash:
        devices.aio(target, "flash", flash.path)
        hanging = serve(target, "a", "flash", devices.malloc(target, "disk", MIB), mode="write-back")
        other = serve(
            target, "b", devices.malloc(target, "flash-b", 32 * MIB), devices.malloc(target, "disk-b", MIB)
        )
        with hanging, other:
            hanging.write(0, b"a" * BLOCK)
            with flash.hung():
                waiting = [hanging.submit(hanging.flushing())]
                waiting += [hanging.submit(hanging.reading(0, BLOCK)) for _ in range(300)]
                for number in range(100):
                    other.write(0, bytes([number]) * BLOCK)
            hanging.drain()
            assert {command.status for command in waiting} == {0}
        target.stop()


@needs_root
def test_mixed_io_with_compaction_survives_a_kill(tmp_path, start_target):
    with HardDisk(tmp_path, 16 * MIB) as disk:
        model, target = Model(16 * MIB, 512), start_target(cores=1)

        def connect():
            devices.aio(target, "flash", devices.sparse_file(tmp_path / "flash.img", 16 * MIB))
            devices.aio(target, "disk", disk.path, 512)
            return Checker(serve(target, "volume", "flash", "disk", mode="write-back"), model)

        checker = connect()
        checker.run(Mix(read=2, zero=0, most_bytes=16 * KIB, span_bytes=6 * MIB), 15_000)
        assert target.stats("volume")["compacted_blocks"] > 0
        target.kill()
        checker.host.close()
        target.start()
        checker = connect()
        checker.verify()
        checker.host.close()
        target.rpc("bdev_zcache_delete", name="volume")
        model.check(0, disk.image.read_bytes())
        target.stop()


def test_unmap_and_write_zeroes_reach_a_file(tmp_path, target):
    path = devices.sparse_file(tmp_path / "disk.img", 8 * MIB)
    path.write_bytes(b"x" * 8 * MIB)
    target.rpc("bdev_aio_create", name="disk", filename=str(path), block_size=BLOCK, fallocate=True)
    with serve(target, "volume", devices.malloc(target, "flash", 32 * MIB), "disk") as host:
        host.unmap(MIB, MIB)
        host.write_zeroes(3 * MIB, MIB)
    assert path.read_bytes() == (b"x" * MIB + bytes(MIB)) * 2 + b"x" * 4 * MIB


def test_a_file_that_has_lost_its_name_is_still_the_one_that_is_written(tmp_path, target):
    path = devices.sparse_file(tmp_path / "disk.img", MIB)
    devices.aio(target, "disk", path)
    moved = path.rename(tmp_path / "moved.img")
    devices.sparse_file(path, MIB)
    with serve(target, "volume", devices.malloc(target, "flash", 32 * MIB), "disk") as host:
        host.write(0, b"x" * MIB, fua=True)
    assert (moved.read_bytes(), path.read_bytes()) == (b"x" * MIB, bytes(MIB))
    warnings = [line for line in target.log().splitlines() if "*WARNING*" in line]
    assert [line for line in warnings if "deprecated feature" not in line] == []


def test_a_discard_of_8_tib_takes_a_few_commands_to_the_disk(tmp_path, target):
    size = 8 * 1024 * GIB
    devices.malloc(target, "flash", 32 * MIB)
    path = devices.sparse_file(tmp_path / "disk.img", size)
    target.rpc("bdev_aio_create", name="disk", filename=str(path), block_size=BLOCK, fallocate=True)
    with serve(target, "volume", "flash", "disk", mode="write-back", scratch=True) as host:
        host.write(size - BLOCK, b"x" * BLOCK)
        for offset in (0, size // 2):
            host.unmap(offset, size // 2)
    assert target.stats("volume")["cached_blocks"] == 0
    assert target.iostat("disk")["num_unmap_ops"] < 100


@pytest.mark.parametrize(("physical", "sectors"), [(512, 1), (4096, 8), (16384, 8)])
def test_hosts_learn_the_physical_block_size_up_to_what_is_atomic(target, physical, sectors):
    sizes = {"block_size": 512, "num_blocks": 8192, "physical_block_size": physical}
    target.rpc("bdev_malloc_create", name="disk", **sizes)
    with serve(target, "volume", devices.malloc(target, "flash", 32 * MIB), "disk") as host:
        namespace = host.identify()
    atomic, granularity = (struct.unpack_from("<H", namespace, at)[0] + 1 for at in (36, 64))
    assert atomic == granularity == sectors


def test_limits_on_long_commands_are_advertised_but_longer_ones_are_served(target):
    flash, disk = devices.malloc(target, "flash", 32 * MIB), devices.malloc(target, "disk", 8 * MIB)
    with serve(target, "volume", flash, disk) as host:
        zeroes_shift, discard_sectors = struct.unpack_from("<xBxxI", host.identify_command_set())
        assert (BLOCK << zeroes_shift, discard_sectors) == (2 * MIB, 1 << 24)
        host.write(7 * MIB, b"x" * BLOCK)
        host.write_zeroes(0, 8 * MIB)
        assert host.read(7 * MIB, BLOCK) == bytes(BLOCK)


def test_a_config_turns_compaction_off(start_target):
    config = one_volume(free_port())
    config["caches"][0]["compaction"] = "off"
    assert start_target(Served, config=config).stats("volume")["compaction"] == "off"
