"""A virtual machine on vhost-user-blk, with QEMU and Linux's own driver."""

import os
import socket
import stat
import time

import pytest

from harness.box import RELEASE
from harness.files import SLOW, away, slow_disk, slow_down
from harness.guest_image import provide_kernel
from harness.hdd import HardDisk
from harness.machine import Machine
from harness.served import NQN, Served, cache_on_file, dirty_volume, volume_on_file
from harness.system import needs_root
from harness.target import free_port
from harness.units import BLOCK, MIB
from harness.wait import wait_until

FIRST, SECOND = "/dev/vda", "/dev/vdb"


@pytest.fixture(scope="module")
def kernel():
    return provide_kernel(RELEASE)


def on_sockets(*volumes):
    sockets = [{"volume": it["name"], "socket": f"run/{at}, a.sock"} for at, it in enumerate(volumes)]
    return {"caches": [cache_on_file("flash", *volumes)], "vhost": sockets}


def writing(device, flags=""):
    return f"dd if=/dev/zero of={device} bs=4k count=1 seek=1500 oflag=direct status=none {flags}"


@pytest.mark.own_network
def test_a_machine_keeps_running_through_a_kill_a_restart_and_reloads(kernel, start_target):
    target = start_target(Served, config=on_sockets(dirty_volume("vm")), cores=2)
    path = target.folder / target.config["vhost"][0]["socket"]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    with Machine(kernel, target) as machine:
        facts = machine.run("cd /sys/block/vda", "cat size serial; echo", "ls mq", "cat queue/write_cache")
        serial = target.bdevs()["vm"]["uuid"].replace("-", "")[:20]
        assert facts.split() == [str(8 * MIB // 512), serial, "0", "1", "write", "back"]

        with machine.checking(FIRST):
            # Requests wait for their turn, so the kill finds some that are running.
            target.ask("set", "vm", "iops_limit=5")
            time.sleep(1)
            target.restart()
            machine.await_round()
            target.stop()
            assert not path.exists()
            target.start()
            machine.await_round()

            sockets, target.config["vhost"] = target.config["vhost"], []
            target.reload()
            assert not path.exists()
            subsystem = {"nqn": NQN, "volumes": ["vm"], "listeners": [free_port()]}
            target.config |= {"vhost": sockets, "subsystems": [subsystem]}
            target.reload()
            assert "`vm` is exported twice" in target.log()
            machine.await_round()
            target.config["subsystems"] = []
            target.reload()
        target.restart()
        machine.verify(FIRST)

        with socket.socket(socket.AF_UNIX) as second:
            second.connect(str(path))
            assert second.recv(1) == b""
        wait_until(lambda: ("listener-down", "vm") in target.faults(), "the refusal")

        machine.run(f"dd if=/tmp/noise of={FIRST} bs=1M count=2 seek=4 oflag=direct conv=fsync")
        dirty_blocks = target.stats("vm")["dirty_blocks"]
        machine.run(f"/sbin/blkdiscard -o 4M -l 1M {FIRST}")
        assert dirty_blocks - target.stats("vm")["dirty_blocks"] == MIB // BLOCK
        machine.run(
            "[ $(cat /sys/block/vda/queue/write_zeroes_max_bytes) -gt 0 ]",
            f"/sbin/blkdiscard -z -o 5M -l 1M {FIRST}",
            f"dd if={FIRST} bs=1M skip=5 count=1 iflag=direct | cmp -n {MIB} - /dev/zero",
        )

        os.truncate(target.folder / "vm.img", 12 * MIB)
        wait_until(lambda: machine.run("cat /sys/block/vda/size") == str(12 * MIB // 512), "the growth")
        machine.run(f"dd if=/tmp/noise of={FIRST} bs=1M count=1 seek=11 oflag=direct")
        target.stop()


@pytest.mark.slow
@pytest.mark.own_network
def test_a_disk_that_goes_fails_only_its_own_requests_and_no_machine_gets_another_volume(
    kernel, start_target
):
    target = start_target(Served, config=on_sockets(volume_on_file("lost"), dirty_volume("kept")))
    with Machine(kernel, target) as machine:
        with machine.checking(SECOND):
            machine.run(writing(FIRST))
            with away(target.folder / "lost.img"):
                target.rpc("bdev_aio_delete", name="lost_disk")
                wait_until(lambda: ("disk-missing", "lost") in target.faults(), "the fault")
                assert "Input/output error" in machine.run(f"! {writing(FIRST)}")
                machine.await_round()
            wait_until(lambda: "lost" in target.volumes() and not target.faults(), "the disk's return")
            # The disk may have lost the write that was never flushed.
            assert "Input/output error" in machine.run(f"! {writing(FIRST, 'conv=fsync')}")
            machine.run(writing(FIRST, "conv=fsync"))

            one, other = target.config["vhost"]
            one["volume"], other["volume"] = other["volume"], one["volume"]
            target.reload()
            refused = {("listener-down", "lost"), ("listener-down", "kept")}
            wait_until(lambda: target.faults() == refused, "the refusals")
            assert target.bdevs()["kept"]["uuid"] in target.log() and target.stats("lost")["writes"] == 2
            one["volume"], other["volume"] = other["volume"], one["volume"]
            target.reload()
        wait_until(lambda: not target.faults(), "the end of the faults")


@needs_root
@pytest.mark.slow
@pytest.mark.own_network
def test_a_disk_that_hangs_holds_up_no_other_volume_and_no_stop(kernel, start_target, tmp_path):
    with HardDisk(tmp_path, 64 * MIB, speed=20) as disk:
        hanging = volume_on_file("hanging", disk={"path": str(disk.path)}, mode="pass-through")
        target = start_target(Served, config=on_sockets(hanging, dirty_volume("other")))
        with Machine(kernel, target) as machine, machine.checking(SECOND):
            with disk.hung():
                machine.run(
                    f"(dd if=/tmp/noise of={FIRST} bs=4M oflag=direct; echo $? >/tmp/hung) >/dev/null 2>&1 &"
                )
                wait_until(lambda: ("disk-stalled", "hanging") in target.faults(), "the fault")
                machine.await_round()
                sockets = target.config["vhost"]
                target.config["caches"][0]["volumes"].append(volume_on_file("new"))
                target.config["vhost"] = [sockets[0] | {"volume": "new"}, sockets[1]]
                target.reload()
                wait_until((target.folder / sockets[0]["socket"]).exists, "the other volume's socket")
                target.config["vhost"] = sockets
                target.save()
                target.stop()
            target.start()
            machine.run("until [ -s /tmp/hung ]; do sleep 0.1; done", "[ $(cat /tmp/hung) = 0 ]")
            machine.run(f"dd if={FIRST} bs=4M count=1 iflag=direct | cmp - /tmp/noise")


@pytest.mark.slow
@pytest.mark.own_network
def test_a_machine_that_dies_with_slow_requests_is_followed_by_the_next(kernel, start_target, tmp_path):
    config = on_sockets(volume_on_file("vm", disk={"bdev": SLOW}, mode="pass-through"))
    target = start_target(Served, config=config, flags=slow_disk(tmp_path))
    with Machine(kernel, target) as machine:
        slow_down(target, "write", 3)
        machine.run(
            f"yes old | dd of={FIRST} bs=4k count=1 iflag=fullblock oflag=direct >/dev/null 2>&1 & sleep 1"
        )
    slow_down(target, "write", 0)
    (tmp_path / "initramfs").rename(tmp_path / "first")
    with Machine(kernel, target) as machine:
        assert machine.run(f"head -n 1 {FIRST}") == "old"
        with machine.checking(FIRST):
            assert not target.faults()
