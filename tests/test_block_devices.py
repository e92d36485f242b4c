"""Discards, errors and signatures, on files and loop devices."""

import fcntl
import os
import re
import struct

import pytest

from harness.devices import sparse_file
from harness.host import Host
from harness.served import Served, one_volume, write_config, zcache
from harness.system import loop_device, mount, needs_root
from harness.target import free_port
from harness.units import BLOCK, KIB, MIB

CAPACITY_EXCEEDED, UNRECOVERED_READ = 0x81, 0x281
LVM_LABEL = b"LABELONE" + bytes(16) + b"LVM2 001"
MD_MAGIC = struct.pack("<I", 0xA92B4EFC)


def on_disk(disk, **volume):
    return one_volume(free_port(), disk=disk, **volume)


@pytest.mark.parametrize("unmap", [False, True])
def test_discarded_blocks_are_dropped_and_read_the_same_after_a_kill(start_target, unmap):
    disk = {"path": "disk.img", "create": "32MiB", "unmap": unmap}
    target = start_target(Served, config=on_disk(disk, mode="write-back", clean_after_s=3600))
    size = 128 * KIB
    with Host(target.subsystem()) as host:
        host.write(0, b"1" * size)
        target.ask("clean", "volume")
        host.write(0, b"2" * size)
        host.unmap(0, 32 * MIB)
        stats = target.stats("volume")
        assert (stats["cached_blocks"], stats["dirty_blocks"], stats["backing_errors"]) == (0, 0, 0)
        assert host.read(0, size) == (bytes(size) if unmap else b"1" * size)
    target.restart()
    with Host(target.subsystem()) as host:
        assert host.read(0, size) == (bytes(size) if unmap else b"1" * size)
    assert not target.faults()


@needs_root
def test_zeroes_need_no_help_from_the_file_system_and_a_full_one_says_so(start_target, tmp_path):
    with mount(tmp_path / "small", "-t", "tmpfs", "-o", "size=64k", "tmpfs") as folder:
        target = start_target(
            Served, config=on_disk({"path": str(folder / "disk"), "create": "8MiB", "unmap": True})
        )
        with Host(target.subsystem()) as host:
            host.write(0, b"1" * 2 * BLOCK)
            host.write_zeroes(0, BLOCK)
            assert host.read(0, 2 * BLOCK) == bytes(BLOCK) + b"1" * BLOCK and not target.faults()
            write = host.submit(host.writing(MIB, b"2" * 128 * KIB))
            host.drain()
            assert (write.status, write.do_not_retry) == (CAPACITY_EXCEEDED, True)


def test_a_damaged_dirty_block_is_a_media_error_that_is_not_to_be_retried(start_target, tmp_path):
    target = start_target(Served, config=one_volume(free_port(), mode="write-back", clean_after_s=3600))
    with Host(target.subsystem()) as host:
        host.write(0, b"lost" * 1024, fua=True)
        with (tmp_path / "flash.img").open("r+b") as flash:
            os.pwrite(flash.fileno(), b"rot", flash.read().index(b"lost" * 1024))
            os.fsync(flash.fileno())
        read = host.submit(host.reading(0, BLOCK))
        host.drain()
        assert (read.status, read.do_not_retry) == (UNRECOVERED_READ, True)


@needs_root
@pytest.mark.parametrize(
    ("owner", "at", "signature"),
    [("LVM", 512, LVM_LABEL), ("MD", 8 * MIB - 8 * KIB, MD_MAGIC), (None, 0, b"data")],
)
def test_a_start_warns_of_a_signature_and_leaves_the_device_unlocked(
    start_target, tmp_path, owner, at, signature
):
    with sparse_file(tmp_path / "bare.img", 8 * MIB).open("r+b") as image:
        os.pwrite(image.fileno(), signature, at)
    with loop_device(tmp_path / "bare.img") as device:
        target = start_target(Served, config=on_disk({"path": str(device)}))
        warned = re.findall(r"an (\w+) signature .* `zcache udev-rules`", target.log())
        assert warned == ([owner] if owner else [])
        with device.open("rb") as probed:
            fcntl.flock(probed, fcntl.LOCK_SH | fcntl.LOCK_NB)
        with pytest.raises(OSError, match="busy"):
            os.open(device, os.O_RDONLY | os.O_EXCL)
        rules = zcache("udev-rules", "--config", target.config_path).stdout
        assert "bare.img" in rules and 'ENV{SYSTEMD_READY}="0"' in rules
        target.stop()


def test_udev_rules_name_disks_that_are_away_and_keep_odd_names_as_text(tmp_path):
    config = one_volume(free_port(), name='a "b" \\', disk={"path": '/dev/disk/by-id/ata-"x|*\\x20y'})
    config["caches"][0]["volumes"] += [
        {"name": "file", "disk": {"path": "disk.img", "create": "8MiB"}},
        {"name": "unknown", "disk": {"path": "/dev/no-such-disk"}},
    ]
    ran = zcache("udev-rules", "--config", write_config(tmp_path, config))
    (rule,) = (line for line in ran.stdout.splitlines() if line and not line.startswith("#"))
    assert 'SYMLINK=="disk/by-id/ata-?x???x20y|disk/by-id/ata-?x???x20y-part[0-9]*"' in rule
    assert "volumes[2].disk.path: it gets no rule" in ran.stderr
