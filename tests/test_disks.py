"""Cached and dirty blocks reach only the disk that they belong to."""

import os
import shutil
from dataclasses import replace

import pytest

from harness import devices
from harness.checker import Mix
from harness.model import Model
from harness.rig import DISK_MEDIUM, FAULTY_DISK, FILES, VOLUME
from harness.rpc import RpcError
from harness.units import BLOCK, MIB
from harness.wait import wait_until


def write_directly(rig, offset, size):
    """Changes the disk's file, as a machine without the cache would."""
    sectors, version = rig.model.sectors(offset, size), rig.model.new_version()
    with rig.disk_path.open("r+b") as disk:
        disk.seek(offset)
        disk.write(rig.model.content(sectors, version))
        disk.flush()
        os.fsync(disk.fileno())
    rig.model.acknowledged(sectors, version)


@pytest.fixture
def dirty_rig(make_rig):
    """A killed target, whose flash alone holds the first MiB of its disk."""
    rig = make_rig(replace(FILES, faulty=True), cores=1, mode="write-back")
    devices.inject(rig.target, FAULTY_DISK, "write")
    rig.connect().fill(0, MIB)
    rig.target.kill()
    return rig


def test_two_disks_that_swapped_names_are_refused(make_rig):
    rig = make_rig(FILES, cores=1, mode="write-back")
    other_path = devices.sparse_file(rig.target.folder / "other.img", FILES.disk_bytes)
    other_model = Model(FILES.disk_bytes, BLOCK, tag=2)
    second = {"name": "second", "backing_bdev": "other"}
    devices.aio(rig.target, "other", other_path)
    rig.create(**second)
    rig.connect().fill(0, 4 * MIB)
    rig.connect("second", other_model).fill(0, 4 * MIB)
    rig.target.kill()

    def swap_and_boot():
        spare = rig.target.folder / "spare"
        rig.disk_path.rename(spare)
        other_path.rename(rig.disk_path)
        spare.rename(other_path)
        rig.boot()
        devices.aio(rig.target, "other", other_path)

    swap_and_boot()
    for names in ({}, second):
        with pytest.raises(RpcError, match="accept_disk"):
            rig.create(**names)
    assert [rig.target.iostat(disk)["bytes_written"] for disk in (DISK_MEDIUM, "other")] == [0, 0]
    rig.target.stop()

    swap_and_boot()
    rig.create()
    rig.create(**second)
    rig.connect().verify(0, 4 * MIB)
    rig.connect("second", other_model).verify(0, 4 * MIB)


def test_a_copied_disk_is_taken_only_on_the_operators_word(dirty_rig):
    rig = dirty_rig
    original = rig.disk_path.rename(rig.target.folder / "original.img")
    devices.sparse_file(rig.disk_path, original.stat().st_size)
    rig.boot()
    with pytest.raises(RpcError, match="accept_disk"):
        rig.create()

    rig.create(accept_disk=True)
    rig.connect().verify(0, 2 * MIB)
    rig.target.kill()
    rig.restart()
    rig.delete()
    rig.verify_disk()


def test_a_disk_id_follows_the_disk_to_another_file(make_rig):
    rig = make_rig(FILES, cores=1, mode="write-back", disk_id="shelf-3")
    rig.connect().fill(0, MIB)
    rig.target.kill()
    shutil.copy(rig.disk_path.rename(rig.target.folder / "original.img"), rig.disk_path)
    rig.boot()
    with pytest.raises(RpcError, match="shelf-3"):
        rig.create(disk_id="shelf-4")
    rig.create()
    rig.connect().verify(0, MIB)
    assert rig.stats()["read_hit_blocks"] == MIB // BLOCK


def test_a_disk_that_shrank_is_refused(dirty_rig):
    os.truncate(dirty_rig.disk_path, MIB // 2)
    dirty_rig.boot()
    with pytest.raises(RpcError, match=r"small|shr[ai]nk|size"):
        dirty_rig.create()


@pytest.mark.parametrize("detach", ["delete", "stop"])
def test_a_disk_that_was_used_directly_gets_no_old_copies(make_rig, detach):
    rig = make_rig(FILES, cores=1)
    rig.connect().fill(0, 4 * MIB)
    if detach == "delete":
        rig.delete()
    rig.target.stop()
    rig.verify_disk()
    write_directly(rig, MIB, MIB)
    rig.restart().verify(0, 4 * MIB)


def test_a_disk_that_grows_under_load(make_rig):
    rig = make_rig(FILES, mode="write-back")
    checker, size = rig.connect(), 2 * FILES.disk_bytes
    with checker.load(Mix()) as advance:
        os.truncate(rig.disk_path, size)
        rig.rpc("bdev_aio_rescan", name=DISK_MEDIUM)
        wait_until(lambda: rig.target.bdevs()[VOLUME]["num_blocks"] == size // BLOCK, "the volume to grow")
        advance(200)
    rig.model.grow(size)
    checker.host.identify()
    assert checker.host.size_bytes == size
    checker.fill(size - 4 * MIB, 4 * MIB)
    rig.target.kill()

    rig.restart().verify()
    rig.delete()
    rig.verify_disk()


def test_a_disk_that_grew_while_the_target_was_down_keeps_its_dirty_data(dirty_rig):
    size = 2 * FILES.disk_bytes
    os.truncate(dirty_rig.disk_path, size)
    checker = dirty_rig.restart()
    assert checker.host.size_bytes == size
    checker.verify(0, 2 * MIB)
