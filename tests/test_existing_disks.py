"""Disks that other programs have written: behind a header, from bcache or OCF, and images with partitions."""

import hashlib
import os
import subprocess

import pytest

from harness import devices
from harness.checker import Checker, Mix
from harness.guest import Guest
from harness.guest_image import provide_kernel
from harness.host import Host
from harness.model import Model
from harness.paths import install_packages
from harness.served import Served, refusal, several_volumes, volume_on_file, write_config
from harness.target import StockTarget, free_port
from harness.tenant import Tenant
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until


def refused_start(folder, config):
    arguments = "serve", "--config", write_config(folder, config), "-s", folder / "refused.sock"
    return refusal(*arguments, env=os.environ | {"STATE_DIRECTORY": str(folder)})


@pytest.mark.parametrize(("offset", "block_size"), [(MIB, 4096), (63 * 512, 512)])
def test_a_volume_behind_an_offset_leaves_the_header_alone(start_target, tmp_path, offset, block_size):
    image = tmp_path / "v.img"
    image.write_bytes(b"h" * offset + bytes(8 * MIB))
    disk = {"path": "v.img", "offset": offset, "block_size": block_size, "unmap": True}
    volume = volume_on_file("v", disk=disk, disk_id="mine", mode="write-back", clean_after_s=3600)
    target = start_target(Served, config=several_volumes(free_port(), volume))
    tenant = Tenant(target)
    tenant.model = Model(8 * MIB, block_size)
    with tenant.connected() as checker:
        assert checker.host.size_bytes == 8 * MIB
        checker.run(Mix(unmap=2), 3000)
    target.kill()

    volume["accept_disk"] = True
    for other, cause in [
        (0, "at another offset"),
        (100, "no multiple of 512"),
        ("1GiB", "not below its size"),
    ]:
        disk["offset"] = other
        assert cause in refused_start(tmp_path, target.config)
    disk["offset"], volume["accept_disk"] = offset, False
    target.restart()
    tenant.verify()
    target.ask("detach", "v")
    assert image.read_bytes()[:offset] == b"h" * offset
    tenant.model.check(0, image.read_bytes()[offset:])


@pytest.mark.parametrize("label", ["gpt", "dos"])
def test_an_image_with_a_table_of_small_sectors_gets_a_warning(start_target, tmp_path, label):
    install_packages("fdisk")
    image = devices.sparse_file(tmp_path / "v.img", 32 * MIB)
    subprocess.run(["/sbin/sfdisk", "--quiet", image], input=f"label: {label}\n;\n", text=True, check=True)
    target = start_target(Served, config=several_volumes(free_port(), volume_on_file("v")))
    target.config["caches"][0]["volumes"][0]["disk"]["block_size"] = 512
    assert target.log().count("`block_size: 512`") == 1
    target.restart()
    assert target.log().count("`block_size: 512`") == 1 and target.bdevs()["v"]["block_size"] == 512


@pytest.fixture(scope="module")
def kernel():
    return provide_kernel()


@pytest.mark.slow
@pytest.mark.own_network
def test_disks_of_linuxs_bcache_are_served_unless_they_are_dirty(kernel, start_target, tmp_path):
    sizes = {"detached": 16 * MIB, "attached": 16 * MIB, "dirty": 16 * MIB, "flash": 256 * MIB}
    drives = ["-device", "nvme,id=nvme,serial=old"]
    for number, (name, size) in enumerate(sizes.items(), 1):
        drives += [
            "-drive",
            f"if=none,format=raw,id={name},file={devices.sparse_file(tmp_path / f'{name}.img', size)}",
        ]
        drives += ["-device", f"nvme-ns,bus=nvme,drive={name},nsid={number}"]
    with Guest(kernel, tmp_path, drives) as guest:
        uuid = "11111111-2222-3333-4444-555555555555"
        guest.run(
            "until [ -e /dev/nvme0n4 ]; do sleep 0.1; done",
            f"/usr/sbin/make-bcache -C /dev/nvme0n4 --bucket 128k --cset-uuid {uuid}",
            "/usr/sbin/make-bcache -B /dev/nvme0n1 /dev/nvme0n3 --writeback",
            "/usr/sbin/make-bcache -B /dev/nvme0n2 --data-offset 2048",
            "for n in 1 2 3 4; do echo /dev/nvme0n$n >/sys/fs/bcache/register; done",
            f"until [ -e /sys/fs/bcache/{uuid} -a -e /dev/bcache2 ]; do sleep 0.1; done",
            "dd if=/dev/urandom of=/tmp/noise bs=1M count=1",
            f"for n in 0 1 2; do cd /sys/block/bcache$n/bcache; echo {uuid} >attach",
            "echo 0 >sequential_cutoff; echo 3600 >writeback_delay",
            "dd if=/tmp/noise of=/dev/bcache$n bs=64k oflag=direct conv=fsync; done",
        )
        assert guest.run("cat /sys/block/bcache[012]/bcache/state").split() == ["dirty", "clean", "dirty"]
        # The first disk goes through the steps of docs/migrating.md.
        guest.run(
            "echo 1 >/sys/block/bcache0/bcache/detach",
            "until grep -q 'no cache' /sys/block/bcache0/bcache/state; do sleep 0.1; done",
            "for n in 0 1 2; do echo 1 >/sys/block/bcache$n/bcache/stop; done",
            f"echo 1 >/sys/fs/bcache/{uuid}/stop",
            f"while [ -e /sys/fs/bcache/{uuid} ]; do sleep 0.1; done",
            "sync",
        )
        written = guest.run("md5sum /tmp/noise").split()[0]

    def config(*names, **cache):
        disk = {"offset": "bcache", "block_size": 512}
        volumes = [volume_on_file(name, disk=disk | {"path": f"{name}.img"}) for name in names]
        config = several_volumes(free_port(), *volumes)
        config["caches"][0] |= {"flash": {"path": "flash.img"}} | cache
        return config

    assert "it is a dirty bcache device" in refused_start(tmp_path, config("dirty", format=True))
    assert "set format to true" in refused_start(tmp_path, config("detached"))
    target = start_target(Served, config=config("detached", "attached", format=True))
    for number, start in [(1, 8 * KIB), (2, MIB)]:
        with Host(target.subsystem(), namespace=number) as host:
            data = b"".join(host.read(offset, 64 * KIB) for offset in range(0, MIB, 64 * KIB))
            assert hashlib.md5(data).hexdigest() == written and host.size_bytes == 16 * MIB - start
    assert target.log().count("still attached to a bcache cache set") == 1


def test_a_disk_of_spdks_ocf_bdev_is_served_after_the_manuals_steps(start_target, tmp_path):
    old, model = start_target(StockTarget, cores=1, memory_mib=2048), Model(8 * MIB, BLOCK)
    for name, size in [("flash", 128 * MIB), ("v", 8 * MIB)]:
        devices.aio(old, name, devices.sparse_file(tmp_path / f"{name}.img", size))
    old.rpc("bdev_ocf_create", name="cas", mode="wb", cache_bdev_name="flash", core_bdev_name="v")
    with Host(old.export("cas")) as host:
        Checker(host, model).run(Mix(zero=0), 2000)
    old.unexport("cas")
    old.rpc("bdev_ocf_flush_start", name="cas")
    wait_until(lambda: not old.rpc("bdev_ocf_flush_status", name="cas")["in_progress"], "the flush")
    old.rpc("bdev_ocf_delete", name="cas")
    old.stop()

    config = several_volumes(free_port(), volume_on_file("v", disk={"path": str(tmp_path / "v.img")}))
    config["caches"][0] |= {"flash": {"path": str(tmp_path / "flash.img")}, "format": True}
    with Host(start_target(Served, config=config).subsystem()) as host:
        Checker(host, model).verify()
