"""Devices that fail, corrupt or vanish cause errors at worst, and never wrong data."""

from dataclasses import replace

import pytest

from harness import devices
from harness.app import usable_cores
from harness.checker import Mix
from harness.host import CommandError
from harness.rig import DISK_MEDIUM, FAULTY_DISK, FAULTY_FLASH, FILES, FLASH_MEDIUM, VOLUME, Layout
from harness.rpc import RpcError
from harness.target import StockTarget
from harness.units import BLOCK, MIB
from harness.wait import wait_until

FAULTY = Layout(faulty=True)
FAULTY_FILES = replace(FILES, faulty=True)


def cache_clean(rig, size=MIB):
    """Puts the start of the disk on the flash, and returns the connection."""
    checker = rig.connect(depth=1)
    checker.fill(0, size)
    wait_until(lambda: rig.stats()["flash_payload_bytes"] >= size, "the fills to be written")
    return checker


def cache_dirty(rig, size=MIB):
    """Leaves the start of the disk dirty, with an older version on a disk that takes no writes."""
    checker = cache_clean(rig, size)
    rig.set_options(mode="write-back")
    devices.inject(rig.target, FAULTY_DISK, "write")
    checker.fill(0, size)
    assert rig.stats()["dirty_blocks"] == size // BLOCK
    return checker


@pytest.mark.parametrize(
    ("fault", "counter"), [("failure", "flash_errors"), ("corrupt_data", "checksum_errors")]
)
def test_a_clean_block_that_the_flash_spoils_comes_from_the_disk(make_rig, fault, counter):
    rig = make_rig(FAULTY, cores=1)
    checker = cache_clean(rig)
    devices.inject(rig.target, FAULTY_FLASH, "read", fault=fault)
    checker.verify(0, MIB)
    stats = rig.stats()
    assert stats[counter] > 0
    assert stats["backing_read_bytes"] > 0


@pytest.mark.parametrize("fault", ["failure", "corrupt_data"])
def test_a_dirty_block_that_the_flash_spoils_is_an_error(make_rig, fault):
    rig = make_rig(FAULTY, cores=1)
    checker = cache_dirty(rig)
    devices.inject(rig.target, FAULTY_FLASH, "read", fault=fault)
    for _ in range(2):
        with pytest.raises(CommandError) as failed:
            checker.host.read(0, BLOCK)
        # Only damage is a media error. A drive that merely fails a command may answer the next.
        assert failed.value.status == {"failure": 0x6, "corrupt_data": 0x281}[fault]

    devices.heal(rig.target, FAULTY_FLASH)
    checker.verify(0, MIB)


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
@pytest.mark.parametrize(
    ("bdev", "io_type"),
    [(FAULTY_FLASH, "write"), (FAULTY_FLASH, "read"), (FAULTY_DISK, "write"), (FAULTY_DISK, "read")],
)
def test_passing_errors_under_load_and_then_a_kill(make_rig, bdev, io_type, mode):
    rig = make_rig(replace(FAULTY_FILES, flash_bytes=64 * MIB, disk_bytes=32 * MIB), mode=mode)
    checker = rig.connect()
    checker.tolerant = True
    with checker.load(Mix()) as advance:
        for _ in range(5):
            devices.inject(rig.target, bdev, io_type, 2)
            advance(400)
    rig.clean()
    devices.heal(rig.target, bdev)
    assert rig.stats()["flash_errors" if bdev == FAULTY_FLASH else "backing_errors"] > 0
    if (bdev, mode) == (FAULTY_FLASH, "write-through"):
        assert checker.failed == 0

    checker.tolerant = False
    checker.verify()
    rig.target.kill()
    rig.restart().verify()


def test_a_zone_whose_reset_fails_is_retired_until_it_works_again(make_rig):
    rig = make_rig(FAULTY, mode="write-back")
    checker = rig.connect()
    checker.fill()
    devices.inject(rig.target, FAULTY_FLASH, "unmap", 3)
    checker.fill()
    checker.verify()
    assert "cannot be reset, and is retired" in rig.target.log()
    assert rig.stats()["flash_errors"] == 3
    wait_until(lambda: rig.stats()["retired_zones"] == 0, "the zones to be tried again")


def test_an_ordinary_flash_is_unmapped_on_eviction(make_rig):
    rig = make_rig(replace(FAULTY, zone_bytes=None), cores=1, mode="write-back")
    checker = rig.connect()
    before = rig.target.iostat(FLASH_MEDIUM)["bytes_unmapped"]
    checker.fill()
    assert rig.target.iostat(FLASH_MEDIUM)["bytes_unmapped"] - before >= 16 * MIB


def test_a_flush_fails_when_an_ordinary_flash_cannot_flush_an_acknowledged_write(make_rig):
    rig = make_rig(replace(FAULTY, zone_bytes=None), cores=1, mode="write-back")
    # The disk takes no writes, so only the flash can make one durable.
    devices.inject(rig.target, FAULTY_DISK, "write")
    checker = rig.connect()
    checker.fill(0, BLOCK)
    checker.host.flush()

    def a_flush_fails():
        """The journal's own flush may cover the write before the fault begins. Then this is tried again."""
        devices.heal(rig.target, FAULTY_FLASH)
        failed_writes = checker.failed
        checker.fill(0, BLOCK)
        if checker.failed > failed_writes:
            return False
        devices.inject(rig.target, FAULTY_FLASH, "flush")
        flush = checker.host.submit(checker.host.flushing())
        checker.host.drain()
        return flush.status > 0

    checker.tolerant = True
    wait_until(a_flush_fails, "a flush to fail behind an acknowledged write")

    checker.tolerant = False
    devices.heal(rig.target, FAULTY_FLASH)
    wait_until(lambda: not rig.stats()["flash_failed"], "the flash to recover")
    checker.host.flush()
    checker.verify(0, BLOCK)


@pytest.mark.parametrize("command", ["flush", "fua"])
def test_flush_and_fua_reach_the_disk(make_rig, command):
    rig = make_rig(FAULTY, cores=1)
    host = rig.connect().host
    host.write(0, bytes(BLOCK))
    devices.inject(rig.target, FAULTY_DISK, "flush")
    with pytest.raises(CommandError):
        host.flush() if command == "flush" else host.write(0, bytes(BLOCK), fua=True)


def test_a_clean_ends_under_writes_and_reports_what_the_disk_refuses(make_rig, start_target):
    # Another target serves a disk of two halves, of which only the second can fail.
    shelf = start_target(StockTarget, cores=usable_cores(2)[1:])
    bad = devices.faulty(shelf, devices.malloc(shelf, "bad", 32 * MIB))
    halves = [devices.malloc(shelf, "sound", 32 * MIB), bad]
    shelf.rpc("bdev_raid_create", name="joined", raid_level="concat", strip_size_kb=1024, base_bdevs=halves)
    disk = shelf.export("joined")
    rig = make_rig(cores=1, create=False, mode="write-back", scratch=True)
    (rig.disk,) = rig.rpc("bdev_nvme_attach_controller", name="shelf", subnqn=disk.nqn, **disk.address())
    rig.create()
    checker, bad_offset = rig.connect(), 40 * MIB
    devices.inject(shelf, bad, "write")
    checker.fill(bad_offset, BLOCK)

    with checker.load(Mix(span_bytes=32 * MIB)) as advance:
        advance(3000)
        stats = rig.clean()
    assert (stats["clean_failed_blocks"], stats["clean_failed_offsets"]) == (1, [bad_offset])
    assert rig.clean()["dirty_blocks"] == 1
    checker.verify()

    devices.heal(shelf, bad)
    rig.delete()
    rig.verify_disk()


def test_a_clean_volume_outlives_its_flash_and_never_takes_its_old_copies_back(make_rig):
    rig = make_rig(replace(FILES, disk_bytes=16 * MIB))
    checker = cache_clean(rig, 16 * MIB)
    checker.depth = 32
    with checker.load(Mix()) as advance:
        rig.rpc("bdev_aio_delete", name=FLASH_MEDIUM)
        advance(1000)
    assert rig.stats()["flash_failed"]
    checker.verify()
    rig.target.kill()
    rig.restart().verify()


def test_a_dirty_volume_without_its_flash_gives_errors_until_it_is_forced(make_rig):
    rig = make_rig(FAULTY_FILES)
    checker = cache_dirty(rig)
    rig.rpc("bdev_aio_delete", name=FLASH_MEDIUM)
    devices.heal(rig.target, FAULTY_DISK)
    for offset in (0, MIB - BLOCK):
        with pytest.raises(CommandError):
            checker.host.read(offset, BLOCK)
    with pytest.raises(RpcError, match="force"):
        rig.delete()

    rig.delete(force=True)
    assert not rig.target.bdevs()[rig.disk]["claimed"]
    rig.target.stop()


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
def test_a_disk_removed_under_load_comes_back_with_all_its_data(make_rig, mode):
    rig = make_rig(FILES, mode=mode)
    checker = rig.connect()
    checker.tolerant = True
    with checker.load(Mix()) as advance:
        advance(1500)
        rig.rpc("bdev_aio_delete", name=DISK_MEDIUM)
        wait_until(lambda: VOLUME not in rig.target.bdevs(), "the volume to go")

    rig.add_disk()
    rig.create()
    rig.connect().verify()
    rig.delete()
    rig.verify_disk()
