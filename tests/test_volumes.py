"""Several volumes on one cache: each has its own data, mode and fate."""

import contextlib
from dataclasses import replace

import pytest

from harness import devices
from harness.checker import Mix
from harness.model import Model
from harness.rig import DISK_MEDIUM, FAULTY_DISK, FILES, VOLUME, Layout
from harness.rpc import RpcError
from harness.units import BLOCK, MIB

MODES = ["write-back", "write-through", "write-around", "write-only"]


def add_volume(rig, number, size=MIB, **options):
    """Adds a volume on a file of its own, and returns its name."""
    path = devices.sparse_file(rig.target.folder / f"disk{number}.img", size)
    disk = devices.aio(rig.target, f"disk{number}", path)
    rig.create(name=f"volume{number}", backing_bdev=disk, **options)
    return f"volume{number}"


def test_sixty_four_volumes_come_and_go_under_load_and_survive_a_kill(make_rig):
    rig = make_rig(replace(FILES, disk_bytes=32 * MIB), mode="write-back")
    checker = rig.connect(depth=4)
    models = {number: Model(MIB, BLOCK, tag=100 + number) for number in range(64)}
    with checker.load(Mix()):
        for number, model in models.items():
            other = rig.connect(add_volume(rig, number, mode=MODES[number % len(MODES)]), model)
            other.fill(0, MIB // 2)
            other.host.close()
            assert rig.target.stats(f"volume{number}")["write_blocks"] == MIB // 2 // BLOCK
        for number in range(0, 64, 8):
            rig.rpc("bdev_zcache_delete", name=f"volume{number}")
            models.pop(number).check(0, (rig.target.folder / f"disk{number}.img").read_bytes())
    rig.target.kill()

    rig.restart().verify()
    for number, model in reversed(models.items()):
        rig.rpc("bdev_zcache_delete", name=add_volume(rig, number))
        model.check(0, (rig.target.folder / f"disk{number}.img").read_bytes())
    rig.target.stop()


def test_volumes_under_load_together_keep_their_data_apart(make_rig):
    rig = make_rig(Layout(disk_bytes=16 * MIB))
    checkers = [rig.connect()]
    for number, mode in enumerate(MODES):
        name = add_volume(rig, number, 16 * MIB, mode=mode, scratch=True)
        checkers.append(rig.connect(name, Model(16 * MIB, BLOCK, tag=2 + number)))
    with contextlib.ExitStack() as loads:
        for advance in [loads.enter_context(checker.load(Mix())) for checker in checkers]:
            advance(400)
    for checker in checkers:
        checker.verify()
    assert rig.stats()["evicted_zones"] > 0


def test_a_new_volume_never_sees_the_blocks_of_a_deleted_one(make_rig):
    rig = make_rig(FILES, cores=1, mode="write-back")
    for number in range(4):
        name = add_volume(rig, number)
        checker = rig.connect(name, Model(MIB, BLOCK, tag=2 + number))
        checker.verify()
        checker.fill()
        rig.rpc("bdev_zcache_delete", name=name, force=number % 2 == 1)
    add_volume(rig, 4)
    rig.target.kill()
    rig.restart()
    rig.connect(add_volume(rig, 4), Model(MIB, BLOCK)).verify()


@pytest.mark.parametrize("trouble", ["failing", "removed", "absent"])
def test_a_bad_disk_stalls_no_other_volume_and_its_dirty_data_waits(make_rig, trouble):
    rig = make_rig(replace(FILES, faulty=True), mode="write-back")
    other = add_volume(rig, 0, 64 * MIB)
    devices.inject(rig.target, FAULTY_DISK, "write")
    rig.connect().fill(0, 4 * MIB)
    if trouble == "removed":
        rig.rpc("bdev_aio_delete", name=DISK_MEDIUM)
    elif trouble == "absent":
        rig.target.kill()
        rig.boot()
        add_volume(rig, 0, 64 * MIB)

    checker = rig.connect(other, Model(64 * MIB, BLOCK, tag=2))
    checker.fill()
    checker.verify()
    assert rig.target.stats(other)["evicted_zones"] > 0

    rig.target.kill()
    rig.restart().verify(0, 4 * MIB)
    rig.delete()
    rig.verify_disk()


def test_forget_drops_an_absent_volume_only(make_rig):
    rig = make_rig(replace(FILES, faulty=True), cores=1, mode="write-back")
    devices.inject(rig.target, FAULTY_DISK, "write")
    rig.connect().fill(0, MIB)
    rig.target.kill()
    rig.boot()
    other = add_volume(rig, 0)

    def dirty_blocks():
        return sum(zone["dirty_blocks"] for zone in rig.rpc("bdev_zcache_get_zones", name=other))

    for name in (other, "nothing"):
        with pytest.raises(RpcError, match=name):
            rig.rpc("bdev_zcache_forget", name=other, volume=name)
    assert dirty_blocks() == MIB // BLOCK
    rig.rpc("bdev_zcache_forget", name=other, volume=VOLUME)
    assert dirty_blocks() == 0
    rig.target.kill()
    assert rig.restart().host.read(0, MIB) == bytes(MIB)
