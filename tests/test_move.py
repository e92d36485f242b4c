"""A volume moves to another flash while its hosts go on."""

import errno
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from harness import devices
from harness.checker import Mix
from harness.files import SLOW, away, slow_disk, slow_down
from harness.rig import FAULTY_DISK, FILES, VOLUME
from harness.rpc import RpcError
from harness.served import Served, dirty_volume, several_volumes, volume_on_file
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import wait_until


@pytest.fixture
def served(start_target):
    volumes = [volume_on_file(name, mode="write-back", clean_after_s=3600) for name in "ab"]
    return start_target(Served, config=several_volumes(free_port(), *volumes))


def name_flash(target, name):
    target.config["caches"][0]["flash"]["path"] = name
    target.save()


def has_moved(target, name):
    files = [bdev["driver_specific"].get("aio", {}).get("filename", "") for bdev in target.bdevs().values()]
    return [file for file in files if "flash" in file.rsplit("/")[-1]] == [str(target.folder / name)]


def second_flash(rig):
    return devices.aio(rig.target, "second", devices.sparse_file(rig.target.folder / "second.img", 64 * MIB))


def test_a_reload_moves_the_volumes_and_no_request_fails(served):
    one, other = Tenant(served, 1), Tenant(served, 2)
    other.fill(8 * MIB)
    uuids = [served.stats(name)["uuid"] for name in "ab"]
    with one.connected() as checker, checker.load(Mix()) as advance:
        for name in ("flash2.img", "flash.img", "flash3.img"):
            advance(300)
            name_flash(served, name)
            served.reload()
            assert has_moved(served, name) and not served.faults()
        advance(300)
    for name in ("flash.img", "flash2.img"):
        (served.folder / name).unlink()
    assert served.stats("a")["mode"] == "write-back" and served.stats("a")["dirty_blocks"] > 0
    served.restart()
    assert [served.stats(name)["uuid"] for name in "ab"] == uuids
    one.verify()
    other.verify()


def test_a_kill_at_any_point_of_a_move_loses_nothing_and_the_next_start_finishes_it(served):
    tenants, chance = [Tenant(served, 1), Tenant(served, 2)], random.Random(1)
    for turn in range(12):
        before, name = served.config["caches"][0]["flash"]["path"], f"flash{turn}.img"
        begun = served.log().count("moving volume")
        tenants[1].fill(8 * MIB)
        with tenants[0].connected(seed=turn) as checker:
            checker.tolerant = True
            with checker.load(Mix()) as advance:
                advance(200)
                name_flash(served, name)
                served.process.send_signal(signal.SIGHUP)
                goal = begun + turn % 3
                wait_until(lambda goal=goal: served.log().count("moving volume") >= goal, "the move")
                time.sleep(0.2 * chance.random() ** 2)
                served.kill()
            assert checker.failed == 0
        # The operator may also go back to the old file.
        name = before if turn % 4 == 3 else name
        name_flash(served, name)
        served.start()
        assert served.namespaces() == {"a": 1, "b": 2}
        for tenant in tenants:
            tenant.verify()
        wait_until(lambda name=name: has_moved(served, name), "the end of the move")


def test_the_rpc_moves_a_volume_on_two_cores_and_frees_the_old_flash(make_rig):
    rig = make_rig(FILES, mode="write-back", write_buffer_mib=1, iops_limit=500_000)
    first, checker = rig.stats()["cache_bdev"], rig.connect()
    with checker.load(Mix()) as advance:
        for flash in (second_flash(rig), first, "second"):
            advance(300)
            rig.rpc("bdev_zcache_move", name=VOLUME, cache_bdev=flash, eviction="fifo")
    wanted = {"cache_bdev": "second", "mode": "write-back", "iops_limit": 500_000, "eviction": "fifo"}
    assert rig.stats().items() >= wanted.items()
    assert rig.rpc("bdev_zcache_check", cache_bdev=first)["volumes"] == []
    checker.verify()
    rig.delete()
    rig.verify_disk()


def test_a_volume_that_cannot_be_cleaned_stays_where_it_is(make_rig):
    rig = make_rig(replace(FILES, faulty=True), cores=1, mode="write-back")
    devices.inject(rig.target, FAULTY_DISK, "write")
    checker, before = rig.connect(), rig.stats()["cache_bdev"]
    checker.fill(0, MIB)
    with pytest.raises(RpcError, match="256 dirty blocks"):
        rig.rpc("bdev_zcache_move", name=VOLUME, cache_bdev=second_flash(rig))
    assert rig.stats().items() >= {"cache_bdev": before, "mode": "write-back"}.items()
    assert not rig.target.bdevs()["second"]["claimed"]
    checker.verify(0, MIB)


def test_a_volume_that_the_new_flash_refuses_goes_back(make_rig):
    rig = make_rig(FILES, cores=1, mode="write-back")
    checker, before = rig.connect(), rig.stats()["cache_bdev"]
    flash = devices.faulty(rig.target, second_flash(rig))
    rig.create(name="other", cache_bdev=flash, backing_bdev=devices.malloc(rig.target, "ram", MIB))
    with checker.load(Mix()) as advance:
        devices.inject(rig.target, flash, "write")
        with pytest.raises(RpcError, match="takes no writes"):
            rig.rpc("bdev_zcache_move", name=VOLUME, cache_bdev=flash)
        advance(300)
    assert rig.stats().items() >= {"cache_bdev": before, "mode": "write-back"}.items()
    rig.target.kill()
    rig.restart().verify()


@pytest.mark.parametrize("end", ["stop", "disk"])
def test_a_move_gives_way_to_a_stop_or_to_the_loss_of_the_disk(make_rig, end):
    rig = make_rig(replace(FILES, disk_latency_us=300_000), mode="write-back", clean_after_s=3600)
    checker = rig.connect()
    for offset in range(0, 16 * MIB, 64 * BLOCK):
        checker.write(offset, BLOCK)
    checker.host.drain()
    with ThreadPoolExecutor(1) as pool:
        move = pool.submit(rig.rpc, "bdev_zcache_move", name=VOLUME, cache_bdev=second_flash(rig))
        wait_until(lambda: rig.stats()["cleaning"], "the clean")
        with pytest.raises(RpcError, match="is moving") as refusal:
            rig.rpc("bdev_zcache_delete", name=VOLUME)
        assert refusal.value.code == -errno.EINVAL
        if end == "disk":
            rig.rpc("bdev_delay_delete", name=rig.stats()["backing_bdev"])
            assert move.exception() and not rig.target.bdevs()["second"]["claimed"]
        rig.target.stop()
    rig.layout = FILES
    rig.restart().verify(0, 16 * MIB)


def test_a_move_goes_on_when_the_old_flash_is_back(start_target, tmp_path):
    config = several_volumes(free_port(), dirty_volume("a", disk={"bdev": SLOW}))
    target = start_target(Served, config=config, flags=slow_disk(tmp_path))
    tenant = Tenant(target)
    with tenant.connected() as checker:
        for offset in range(0, 8 * MIB, 8 * BLOCK):
            checker.write(offset, BLOCK)
        checker.host.drain()
        checker.host.flush()
    slow_down(target, "write", 0.5)
    name_flash(target, "flash2.img")
    with target.reloading():
        wait_until(lambda: target.stats("a")["cleaning"], "the move's clean")
        with away(tmp_path / "flash.img"):
            target.rpc("bdev_aio_delete", name="flash_base")
            slow_down(target, "write", 0)
            wait_until(lambda: "flash-missing" in dict(target.faults()), "the fault")
        wait_until(lambda: has_moved(target, "flash2.img") and not target.faults(), "the end of the move")
    tenant.verify()
    target.restart()
    tenant.verify()
