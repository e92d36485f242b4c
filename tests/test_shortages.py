"""A start that lacks a resource, a free disk or an address serves all that it can."""

import contextlib
import os
import socket
import sys
from pathlib import Path

import pytest

from harness import without_aio
from harness.prometheus import has_fault
from harness.served import (
    Served,
    cache_on_file,
    dirty_volume,
    several_caches,
    several_volumes,
    volume_on_file,
    zcache,
)
from harness.system import ext4_image, loop_device, mount, needs_root, run
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import GIB, MIB
from harness.wait import PATIENCE_S, wait_until

LATE_ADDRESS = "192.0.2.1"


def watched(config):
    return config | {"metrics": free_port(), "wait_for_devices_s": 0}


def down_for(target, kind):
    """The volumes that are down. Each fault must be of this kind, and be in the log and the metrics too."""
    faults = target.rpc("bdev_zcache_get_faults")
    assert {fault["kind"] for fault in faults} == {kind}
    checked = zcache("status", "--check", "-s", target.socket)
    assert checked.returncode == 3 and kind in checked.stdout
    assert has_fault(target.config["metrics"], kind)
    wait_until(lambda: kind in target.log(), "the line in the log")
    return {fault["volume"] for fault in faults if fault["down"]}


def check_served(target, name):
    tenant = Tenant(target, target.namespaces()[name])
    tenant.fill()
    tenant.verify()


def test_without_aio_slots_only_the_volumes_on_files_are_down(start_target):
    in_memory = {"name": "ram", "flash": {"malloc": "16MiB"}}
    in_memory["volumes"] = [{"name": "b", "disk": {"malloc": "8MiB"}}]
    config = several_caches(free_port(), cache_on_file("flash", dirty_volume("a")), in_memory)
    target = start_target(Served, config=watched(config))
    tenant = Tenant(target)
    tenant.fill()
    target.stop()

    target.launcher = [sys.executable, "-P", without_aio.__file__]
    assert down_for(target.start(), "out-of-resources") == {"a"}
    assert "aio-max-nr" in target.ask("status")
    check_served(target, "b")
    target.stop()

    target.launcher = []
    target.start()
    tenant.verify()


@pytest.mark.skipif(
    os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") > 64 * GIB, reason="every write buffer fits here"
)
def test_without_memory_for_its_write_buffer_only_that_volume_is_down(start_target):
    target = start_target(Served, config=watched(several_volumes(free_port(), *map(dirty_volume, "ab"))))
    tenant = Tenant(target)
    tenant.fill()
    target.entry("a")["write_buffer_mib"] = 65536
    target.restart()
    assert down_for(target, "out-of-resources") == {"a"}
    check_served(target, "b")

    target.entry("a")["write_buffer_mib"] = 1
    target.reload()
    assert not target.faults()
    tenant.verify()


def test_without_enough_descriptors_some_volumes_are_down_and_hosts_reach_the_others(start_target):
    names = {f"v{number}" for number in range(20)}
    config = several_volumes(free_port(), *map(volume_on_file, sorted(names)))
    target = start_target(Served, config=watched(config))
    needed = len(list(Path(f"/proc/{target.process.pid}/fd").iterdir()))
    target.stop()

    target.launcher = ["prlimit", f"--nofile={needed - 10}"]
    down = down_for(target.start(), "out-of-resources")
    assert down and down < names and target.namespaces().keys() == names - down
    check_served(target, min(names - down))
    target.stop()


@needs_root
@pytest.mark.parametrize("how", ["held", "mounted"])
def test_a_known_disk_that_is_busy_at_the_start_is_served_once_it_is_free(start_target, tmp_path, how):
    with loop_device(ext4_image(tmp_path / "a.img", 8 * MIB)) as disk:
        volumes = volume_on_file("a", disk={"path": str(disk)}), dirty_volume("b")
        target = start_target(Served, config=watched(several_volumes(free_port(), *volumes)))
        target.stop()
        with contextlib.ExitStack() as use:
            if how == "held":
                use.callback(os.close, os.open(disk, os.O_RDONLY | os.O_EXCL))
            else:
                use.enter_context(mount(tmp_path / "mounted", "-o", "ro", disk))
            assert down_for(target.start(), "not-attached") == {"a"}
            assert str(disk) in target.ask("status", "a")
            check_served(target, "b")
        wait_until(lambda: target.namespaces() == {"a": 1, "b": 2} and not target.faults(), "the volume")


@pytest.mark.own_network
def test_a_listener_whose_address_comes_late_follows_by_itself(start_target):
    port = free_port()
    config = watched(several_volumes(port, volume_on_file("a")))
    config["subsystems"][0] |= {"listeners": [port, f"{LATE_ADDRESS}:{port}"], "allow_any_host": True}
    target = start_target(Served, config=config)
    assert down_for(target, "listener-down") == set()
    assert LATE_ADDRESS in target.ask("status")
    check_served(target, "a")

    run("ip", "addr", "add", f"{LATE_ADDRESS}/32", "dev", "lo")
    wait_until(lambda: not target.faults(), "the listener")
    socket.create_connection((LATE_ADDRESS, port), PATIENCE_S).close()
