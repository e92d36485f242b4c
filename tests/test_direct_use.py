"""A disk that is mounted or written while the target is down. These tests need loop devices, and so root."""

import contextlib
import os
from pathlib import Path

import pytest

from harness import devices
from harness.host import Host
from harness.paths import install_packages
from harness.served import Served, one_volume, refusal
from harness.system import loop_device, needs_root, run
from harness.target import free_port
from harness.units import BLOCK, MIB
from harness.wait import wait_until

DISK_BYTES = 320 * MIB
FILE_BYTES = 8 * MIB
OLD, NEW = (word * (BLOCK // 4) for word in (b"old.", b"new."))
EDITED = b"edit" * (BLOCK // 4)
PARTITION_OFFSET = 2 * MIB


@contextlib.contextmanager
def mounted(image, offset, folder):
    folder.mkdir(exist_ok=True)
    with loop_device(image, offset) as device:
        run("mount", device, folder)
        try:
            yield folder
        finally:
            run("umount", folder)


def make_file_system(image, kind, table):
    """Makes a disk with one file, which is rewritten in place. Returns where the file system starts."""
    install_packages("e2fsprogs", "xfsprogs", "btrfs-progs", "fdisk", "mount")
    if kind not in Path("/proc/filesystems").read_text().split() and not Path("/lib/modules").exists():
        pytest.skip(f"this kernel has no {kind}")
    devices.sparse_file(image, DISK_BYTES)
    offset = PARTITION_OFFSET if table else 0
    layouts = {
        "gpt": "label: gpt\nstart=4096,size=630000\n",
        "mbr": "label: dos\nstart=4096\n",
        "logical": "label: dos\nstart=2048,type=5\nstart=4096\n",
    }
    if table:
        run("sfdisk", "--quiet", image, input=layouts[table])
    with loop_device(image, offset) as device:
        size = {"ext4": [device, "300M"], "xfs": ["-d", "size=300m", device], "btrfs": ["-b", "300M", device]}
        run(f"mkfs.{kind}", "-q", *size[kind])
    with mounted(image, offset, image.with_name("mount")) as folder:
        (folder / "file").touch()
        if kind == "btrfs":
            run("chattr", "+C", folder / "file")
        with (folder / "file").open("r+b") as file:
            file.write(OLD * (FILE_BYTES // BLOCK // 2) + EDITED + OLD * (FILE_BYTES // BLOCK // 2))
    return offset


def copy_through_cache(target, source):
    """Writes an image to the volume, as if a host had made its file system there."""
    with Host(target.subsystem()) as host, source.open("rb") as image:
        for offset in range(0, DISK_BYTES, 32 * BLOCK):
            if (data := image.read(32 * BLOCK)) != bytes(len(data)):
                host.write(offset, data)


def warm(target, start, size):
    """Caches a range, so that it outlasts a kill."""
    with Host(target.subsystem()) as host:
        for offset in range(start, start + size, 32 * BLOCK):
            host.read(offset, 32 * BLOCK)
    target.stop()
    assert target.start().stats("volume")["cached_blocks"] > size // BLOCK // 2


def config_for(disk, **volume):
    return one_volume(free_port(), disk={"path": str(disk), "block_size": 512}, **volume)


@needs_root
@pytest.mark.parametrize(
    ("kind", "table"),
    [("ext4", None), ("xfs", None), ("btrfs", None), ("ext4", "gpt"), ("xfs", "mbr"), ("btrfs", "logical")],
)
def test_a_mount_after_a_kill_is_noticed_whichever_blocks_are_cached(start_target, tmp_path, kind, table):
    original, disk = tmp_path / "original.img", devices.sparse_file(tmp_path / "disk.img", DISK_BYTES)
    start = make_file_system(original, kind, table)
    edited = original.read_bytes().index(EDITED)
    target = start_target(Served, config=config_for(disk, mode="write-around"))
    copy_through_cache(target, original)
    warm(target, edited - MIB, 2 * MIB)
    target.kill()

    with mounted(disk, start, tmp_path / "mount") as folder, (folder / "file").open("r+b") as file:
        file.seek(FILE_BYTES // 2)
        file.write(NEW)
    with Host(target.start().subsystem()) as host:
        assert host.read(edited, BLOCK) == NEW


@needs_root
def test_a_mount_under_dirty_data_is_refused(start_target, tmp_path):
    disk = tmp_path / "disk.img"
    make_file_system(disk, "ext4", None)
    target = start_target(Served, config=config_for(disk, mode="write-only"))
    with Host(target.subsystem()) as host:
        host.write(DISK_BYTES - BLOCK, NEW)
    target.kill()
    with mounted(disk, 0, tmp_path / "mount"):
        pass
    arguments = ("serve", "--config", target.config_path, "--rpc-socket", target.socket)
    assert "written without its cache" in refusal(*arguments, env=target.environment)


@needs_root
def test_any_write_to_a_block_device_after_a_clean_stop_is_noticed(start_target, tmp_path):
    with loop_device(devices.sparse_file(tmp_path / "disk.img", 64 * MIB)) as device:
        target = start_target(Served, config=config_for(device))
        warm(target, 16 * MIB, 16 * MIB)
        target.stop()
        with device.open("r+b") as bare:
            bare.seek(20 * MIB)
            bare.write(NEW)
            bare.flush()
            os.fsync(bare.fileno())
        with Host(target.start().subsystem()) as host:
            assert host.read(20 * MIB, BLOCK) == NEW
        target.stop()


def test_a_verify_drops_the_copies_that_differ(start_target):
    target, blocks = start_target(Served, config=one_volume(free_port())), 8 * MIB // BLOCK
    with Host(target.subsystem()) as host:

        def all_cached():
            for offset in range(0, blocks * BLOCK, 32 * BLOCK):
                host.read(offset, 32 * BLOCK)
            return target.stats("volume")["flash_payload_bytes"] == blocks * BLOCK

        wait_until(all_cached, "every block to be on the flash")
        assert target.ask("verify", "volume") == "Compared 8 MiB of volume with its disk; nothing differed.\n"
        with (target.folder / "disk.img").open("r+b") as bare:
            bare.seek(5 * MIB)
            bare.write(NEW * 2)
            bare.flush()
            os.fsync(bare.fileno())
        assert "8 KiB differed" in target.ask("verify", "volume")
        assert host.read(5 * MIB, 2 * BLOCK) == NEW * 2
    stats = target.stats("volume")
    assert (stats["verified_blocks"], stats["verify_dropped_blocks"], stats["verifying"]) == (
        2 * blocks,
        2,
        False,
    )
