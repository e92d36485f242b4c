"""Devices that look alike are told apart, and one device is known under each of its names."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import devices
from harness.files import away, digests, swap
from harness.host import Host
from harness.served import Served, dirty_volume, several_volumes, volume_on_file
from harness.system import ext4_image, loop_device, mount, needs_root, run, with_own_mounts
from harness.target import free_port
from harness.tenant import Tenant
from harness.units import BLOCK, MIB
from harness.wait import wait_until

WRITTEN_SECTORS = 6


def written_sectors(device):
    return int(Path("/sys/block", device.name, "stat").read_text().split()[WRITTEN_SECTORS])


def stating(folder, serial, *loops):
    """A launcher under which loop devices look like disks with this serial number, or with none."""
    script = []
    for loop in loops:
        real, shown = Path("/sys/block", loop.name).resolve(), folder / f"sysfs-{loop.name}"
        shown.mkdir(exist_ok=True)
        for name in ("dev", "size", "stat"):
            (shown / name).write_text((real / name).read_text())
        (shown / "serial").write_text(f"{serial}\n")
        script.append(f"mount --bind '{shown}' {real}")
    return with_own_mounts("\n".join(script))


@needs_root
def test_a_second_node_of_the_running_flash_is_refused_before_anything_is_written(start_target, tmp_path):
    image = devices.sparse_file(tmp_path / "flash.img", 64 * MIB)
    with loop_device(image) as first, loop_device(image) as second:
        config = several_volumes(free_port(), dirty_volume("a"))
        flash = config["caches"][0]["flash"] = {"path": str(first), "block_size": BLOCK}
        target = start_target(Served, config=config)
        tenant, before = Tenant(target), written_sectors(second)
        tenant.fill(4 * MIB)
        flash["path"] = str(second)
        assert target.refuse_reload()
        assert written_sectors(second) == before

        flash["path"] = str(first)
        target.save()
        tenant.fill()
        target.stop()
        target.start()
        tenant.verify()


def test_a_new_volume_on_a_path_that_leads_elsewhere_now_is_the_new_disk(start_target, tmp_path):
    link, old = tmp_path / "link", devices.sparse_file(tmp_path / "old.img", 8 * MIB)
    (tmp_path / "new.img").write_bytes(b"n" * 8 * MIB)
    link.symlink_to(old)
    port, disk = free_port(), {"path": "link"}
    target = start_target(Served, config=several_volumes(port, dirty_volume("a", disk=disk)))
    tenant, uuid = Tenant(target), target.stats("a")["uuid"]
    tenant.fill()

    link.unlink()
    link.symlink_to("new.img")
    target.config = several_volumes(port, dirty_volume("b", disk=disk))
    target.reload()
    with Host(target.subsystem(), namespace=target.namespaces()["b"]) as host:
        assert host.read(0, 16 * BLOCK)[:16] == b"n" * 16
    assert target.stats("b")["uuid"] != uuid
    tenant.model.check(0, old.read_bytes())


@needs_root
def test_files_with_one_inode_number_and_birth_time_on_two_file_systems_are_two_disks(start_target, tmp_path):
    images = [ext4_image(tmp_path / f"{name}.ext4", 32 * MIB) for name in ("one", "other")]
    for image in images:
        script = "write /dev/null disk\nsif disk size 8388608\nsif disk mode 0100600\n"
        script += "sif disk crtime 20260101000000\nsif disk crtime_extra 0\n"
        run("debugfs", "-w", "-f", "-", image, input=script, stderr=subprocess.DEVNULL)
    with (
        mount(tmp_path / "one", "-o", "loop", images[0]) as one,
        mount(tmp_path / "other", "-o", "loop", images[1]) as other,
    ):
        assert len({run("stat", "--format=%i %w", folder / "disk") for folder in (one, other)}) == 1
        links = tmp_path / "used", tmp_path / "unused"
        for link, folder in zip(links, (one, other), strict=True):
            link.symlink_to(folder)
        config = several_volumes(free_port(), dirty_volume("a", disk={"path": "used/disk"}))
        target = start_target(Served, config=config)
        tenant = Tenant(target)
        tenant.fill()
        target.kill()

        swap(*links)
        assert "accept_disk" in target.refuse_start()
        assert not any((other / "disk").read_bytes())
        swap(*links)
        target.start()
        tenant.verify()


def test_disks_with_a_disk_id_are_refused_once_swapped_but_a_copy_opens(start_target, tmp_path):
    volumes = [dirty_volume(name, disk_id=f"disk {name}") for name in "ab"]
    target = start_target(Served, config=several_volumes(free_port(), *volumes))
    tenants, disks = [Tenant(target, 1), Tenant(target, 2)], [tmp_path / "a.img", tmp_path / "b.img"]
    for tenant in tenants:
        tenant.fill()
    target.kill()

    swap(*disks)
    before = digests(*disks)
    assert "disk_id" in target.refuse_start()
    assert digests(*disks) == before

    swap(*disks)
    shutil.copy2(disks[0].rename(tmp_path / "original.img"), disks[0])
    target.start()
    for tenant in tenants:
        tenant.verify()


@needs_root
def test_two_disks_with_one_serial_number_are_refused_until_each_has_a_disk_id(start_target, tmp_path):
    with (
        loop_device(devices.sparse_file(tmp_path / "a.img", 8 * MIB)) as one,
        loop_device(devices.sparse_file(tmp_path / "b.img", 8 * MIB)) as other,
    ):
        port, dock = free_port(), stating(tmp_path, "DOCK0001", one, other)
        volumes = [volume_on_file(name, disk={"path": str(at)}) for name, at in (("a", one), ("b", other))]
        target = start_target(Served, config=several_volumes(port, volumes[0]), launcher=dock)
        target.stop()
        target.config = several_volumes(port, *volumes)
        message = target.refuse_start()
        assert "DOCK0001" in message and "disk_id" in message

        for volume in volumes:
            volume["disk_id"] = f"disk {volume['name']}"
        volumes[0]["accept_disk"] = True
        target.restart()
        assert sorted(target.namespaces()) == ["a", "b"]


@pytest.mark.parametrize("known_by", [pytest.param("path", marks=needs_root), "disk_id"])
def test_two_machines_give_like_volumes_different_uuids_that_last(start_target, tmp_path, known_by):
    with contextlib.ExitStack() as stack:
        volume, launcher = volume_on_file("a", disk_id="data"), []
        if known_by == "path":
            disk = stack.enter_context(loop_device(devices.sparse_file(tmp_path / "disk.img", 8 * MIB)))
            volume, launcher = volume_on_file("a", disk={"path": str(disk)}), stating(tmp_path, "", disk)
        one = start_target(Served, config=several_volumes(free_port(), volume), launcher=launcher)
        uuid = one.stats("a")["uuid"]
        one.config["caches"][0]["flash"]["path"] = "next.img"
        one.restart()
        assert one.stats("a")["uuid"] == uuid
        one.stop()
        other = start_target(Served, config=several_volumes(free_port(), volume), launcher=launcher)
        assert other.stats("a")["uuid"] != uuid


@needs_root
def test_a_write_to_the_file_of_a_loop_device_that_was_made_anew_is_noticed(start_target, tmp_path):
    image, link = devices.sparse_file(tmp_path / "disk.img", 8 * MIB), tmp_path / "link"
    config = several_volumes(free_port(), volume_on_file("a", disk={"path": "link", "block_size": BLOCK}))
    with loop_device(image) as device:
        link.symlink_to(device)
        target = start_target(Served, config=config)
        Tenant(target).cache_everything("a")
        target.stop()
    offset = 6 * MIB + 7 * BLOCK
    with image.open("r+b") as file:
        os.pwrite(file.fileno(), b"n" * BLOCK, offset)
        os.fsync(file.fileno())
    with loop_device(image) as device:
        link.unlink()
        link.symlink_to(device)
        with Host(target.start().subsystem()) as host:
            assert host.read(offset, BLOCK)[:16] == b"n" * 16


@pytest.mark.parametrize("loss", ["removed", "cut"])
def test_a_disk_that_returns_without_its_unflushed_writes_agrees_with_the_cache(start_target, tmp_path, loss):
    target = start_target(Served, config=several_volumes(free_port(), *map(volume_on_file, "ab")))
    Tenant(target).cache_everything("a")
    disk = tmp_path / "a.img"
    flushed = disk.read_bytes()

    def agrees_after_losing(offset):
        with away(disk), (tmp_path / "away-a.img").open("r+b") as file:
            with Host(target.subsystem()) as host:
                host.write(offset, b"n" * BLOCK)
                if loss == "cut":
                    file.truncate(0)
                else:
                    target.rpc("bdev_aio_delete", name="a_disk")
            wait_until(lambda: ("disk-missing", "a") in target.faults(), "the fault")
            file.write(flushed)
            file.flush()
            os.fsync(file.fileno())
        wait_until(lambda: "a" in target.namespaces(), "the volume")
        with Host(target.subsystem()) as host:
            return host.read(offset, BLOCK) == flushed[offset : offset + BLOCK]

    # The target flushes the disk by itself every 400 ms. If that comes between the write and the loss, the
    # try has undone a flushed write, which no disk may do.
    assert any(agrees_after_losing(6 * MIB + block * BLOCK) for block in range(7, 13))
