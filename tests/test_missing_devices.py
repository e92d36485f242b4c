"""A target serves what it can while a device is gone, and takes the device back when it returns."""

import contextlib
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.checker import Mix
from harness.host import CommandError, Host
from harness.served import NQN, READY, Served, refusal, several_volumes, volume_on_file, zcache
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import wait_until

NO_WAIT = {"wait_for_devices_s": 0}


@pytest.fixture
def pair(start_target):
    """A target with the volumes `dirty` and `clean`, and a tenant of each that has written to it."""
    volumes = volume_on_file("dirty", mode="write-back", clean_after_s=3600), volume_on_file("clean")
    target = start_target(Served, config=several_volumes(free_port(), *volumes) | NO_WAIT)
    tenants = Tenant(target, 1), Tenant(target, 2)
    for tenant in tenants:
        tenant.fill()
    assert target.stats("dirty")["dirty_blocks"] == MIB // BLOCK
    return target, *tenants


@contextlib.contextmanager
def away(target, name):
    path = target.folder / name
    hidden = path.rename(path.with_name(f"away-{name}"))
    yield
    hidden.rename(path)


def check_status(target):
    return zcache("status", "--check", "-s", target.socket).returncode


def wait_for_health(target):
    wait_until(
        lambda: not target.faults() and target.namespaces() == {"dirty": 1, "clean": 2}, "both volumes"
    )
    assert check_status(target) == 0


def serve_refusal(target):
    arguments = "serve", "--config", target.config_path, "-s", target.socket
    return refusal(*arguments, env=os.environ | target.environment)


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_the_other_volumes_are_served_until_a_missing_disk_returns(pair, end):
    target, dirty, clean = pair
    getattr(target, end)()
    with away(target, "dirty.img"):
        target.start()
        assert target.namespaces() == {"clean": 2} and target.faults() == {("disk-missing", "dirty")}
        assert not (target.folder / "dirty.img").exists()
        assert check_status(target) == 3 and "down: disk missing" in target.ask("status")
        assert f"{target.folder}/dirty.img: it does not exist" in target.ask("status", "dirty")
        clean.verify()
        target.restart()
    wait_for_health(target)
    dirty.verify()


def test_a_target_with_no_disk_at_all_waits_for_them(pair):
    target, dirty, clean = pair
    target.kill()
    with away(target, "dirty.img"), away(target, "clean.img"):
        target.start()
        assert target.namespaces() == {}
    wait_for_health(target)
    dirty.verify()
    clean.verify()


def test_a_path_that_was_never_served_is_refused(pair):
    target, *_ = pair
    target.kill()
    target.config["caches"][0]["volumes"][1]["disk"] = {"path": "claen.img"}
    target.save()
    assert "claen.img does not exist" in serve_refusal(target)


def test_a_wrong_disk_in_the_place_of_a_missing_one_is_left_alone(pair):
    target, dirty, _ = pair
    target.kill()
    with away(target, "dirty.img"):
        target.start()
        (target.folder / "new.img").write_bytes(bytes(8 * MIB))
        (target.folder / "new.img").rename(target.folder / "dirty.img")
        wait_until(lambda: target.faults() == {("not-attached", "dirty")}, "the refusal")
        assert "accept_disk" in target.ask("status")
        assert (target.folder / "dirty.img").read_bytes() == bytes(8 * MIB)
    wait_for_health(target)
    dirty.verify()


@pytest.mark.parametrize("kills", [False, True])
def test_without_the_flash_only_clean_volumes_are_served_and_its_old_copies_never_are(pair, kills):
    target, dirty, clean = pair
    uuid = target.stats("clean")["uuid"]
    wait_until(lambda: target.stats("clean")["cached_blocks"] == MIB // BLOCK, "the copies")
    target.stop()
    with contextlib.ExitStack() as connection:
        with away(target, "flash.img"):
            target.start()
            assert target.namespaces() == {"clean": 2} and target.stats("clean")["uuid"] == uuid
            assert target.faults() == {("flash-missing", "dirty"), ("flash-missing", "clean")}
            assert "may hold dirty data" in target.ask("status", "dirty")
            assert "must stay in pass-through" in refusal(
                "set", "clean", "mode=write-back", "-s", target.socket
            )
            target.reload()
            clean.fill()
            clean.model.check(0, (target.folder / "clean.img").read_bytes())
            if kills:
                target.restart()
                clean.verify()
                target.kill()
            else:
                advance = connection.enter_context(connection.enter_context(clean.connected()).load(Mix()))
        if kills:
            target.start()
        wait_for_health(target)
        if not kills:
            advance(200)
    assert (
        target.stats("clean").items()
        >= {"uuid": uuid, "mode": "write-through", "cache_bdev": "flash"}.items()
    )
    dirty.verify()
    clean.verify()


@pytest.mark.parametrize("doubt", ["swapped", "forgotten"])
def test_without_the_flash_a_disk_needs_a_record_that_vouches_for_it(pair, doubt):
    target, *_ = pair
    target.ask("clean", "dirty")
    target.stop()
    del target.config["caches"][0]["flash"]["create"]
    if doubt == "swapped":
        one, other = target.config["caches"][0]["volumes"]
        one["disk"], other["disk"] = other["disk"], one["disk"]
    else:
        for record in target.folder.glob("*.disk"):
            record.unlink()
    with away(target, "flash.img"):
        target.restart()
        assert target.volumes() == {} and check_status(target) == 3


def test_a_disk_that_goes_while_it_is_served_stays_in_top_and_comes_back(pair, terminal):
    target, dirty, clean = pair
    screen, _ = terminal("top", "--interval-ms", "200", "-s", target.socket)
    wait_until(lambda: "write-back" in screen(), "top")
    with away(target, "dirty.img"):
        target.rpc("bdev_aio_delete", name="dirty_disk")
        wait_until(lambda: "down: disk missing" in screen(), "top to show the fault")
        clean.verify()
    wait_for_health(target)
    dirty.verify()


def test_a_flash_that_goes_while_it_is_served_comes_back_with_its_dirty_data(pair):
    target, dirty, clean = pair
    with clean.connected() as checker, dirty.connected() as stranded:
        with away(target, "flash.img"):
            target.rpc("bdev_aio_delete", name="flash_base")
            wait_until(lambda: ("flash-missing", None) in target.faults(), "the fault")
            checker.fill(0, MIB)
            with pytest.raises(CommandError):
                stranded.host.read(0, BLOCK)
        wait_for_health(target)
        assert target.stats("dirty")["dirty_blocks"] == MIB // BLOCK
        checker.verify()
        stranded.verify()
        # Writes that were not flushed may have gone with the flash, so the first flush must fail.
        with pytest.raises(CommandError):
            stranded.host.flush()
        stranded.host.flush()
    target.restart()
    dirty.verify()
    clean.verify()


def test_a_detached_volume_stays_away_until_a_reload(pair):
    target, dirty, _ = pair
    target.ask("detach", "dirty")
    with away(target, "clean.img"):
        target.rpc("bdev_aio_delete", name="clean_disk")
    wait_until(lambda: target.namespaces() == {"clean": 2} and not target.faults(), "the other volume")
    target.reload()
    dirty.verify()


def test_a_remote_disk_is_attached_once_its_target_is_up(start_target):
    far = start_target(Served, config=several_volumes(free_port(), volume_on_file("far")))
    remote = {"nvme_tcp": {"address": far.subsystem().port, "nqn": NQN}}
    config = several_volumes(free_port(), volume_on_file("near", disk=remote))
    near = start_target(Served, config=config | NO_WAIT)
    tenant = Tenant(near)
    tenant.fill()
    near.stop()
    far.stop()
    near.start()
    assert near.faults() == {("disk-missing", "near")}
    far.start()
    wait_until(lambda: near.namespaces() == {"near": 1}, "the volume")
    tenant.verify()


def test_a_disk_that_grows_is_noticed(pair):
    target, dirty, _ = pair
    os.truncate(target.folder / "dirty.img", 12 * MIB)
    wait_until(lambda: target.stats("dirty")["size_bytes"] == 12 * MIB, "the volume to grow")
    dirty.model.grow(12 * MIB)
    with dirty.connected() as checker:
        assert checker.host.size_bytes == 12 * MIB
        checker.fill(11 * MIB, MIB)
    target.restart()
    dirty.verify()


@pytest.mark.parametrize("late", ["dirty.img", "flash.img"])
def test_a_start_listens_only_once_a_late_device_is_there(pair, late):
    target, dirty, _ = pair
    target.stop()
    target.config["wait_for_devices_s"] = 3600
    target.save()
    hidden = (target.folder / late).rename(target.folder / "hidden.img")

    def bring_back():
        try:
            time.sleep(3)
            assert target.log().count(READY) == 1
            with pytest.raises(ConnectionRefusedError):
                Host(target.subsystem())
            target.process.send_signal(signal.SIGHUP)
        finally:
            hidden.rename(target.folder / late)

    with ThreadPoolExecutor(1) as pool:
        returned = pool.submit(bring_back)
        target.start()
        assert target.namespaces() == {"dirty": 1, "clean": 2} and not target.faults()
        returned.result()
    dirty.verify()
