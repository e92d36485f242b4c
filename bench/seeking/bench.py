"""One subject, served over NVMe/TCP on one core, in front of an emulated hard disk of its own."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from harness import devices
from harness.hdd import HardDisk
from harness.host import Host
from harness.target import StockTarget, Target
from harness.units import GIB, MIB
from harness.wait import wait_until

FLASH_BYTES = 256 * MIB
DISK_BYTES = 2048 * GIB
SECTOR_BYTES = 512
_OCF_MODES = {"write-through": "wt", "write-back": "wb"}


class Subject(StrEnum):
    """What the I/O goes to."""

    BARE = "bare disk"
    OCF = "OCF"
    ZCACHE = "zcache"
    ON_NULL = "zcache, null disk"
    ON_FILE = "zcache, flash in a file"
    UNCOMPACTED = "zcache, compaction off"


@dataclass(frozen=True)
class Bench:
    """A subject that is ready for I/O."""

    target: Target
    host: Host

    def flash_write_bytes(self) -> int:
        """What the flash has taken so far; 0 if there is none."""
        return int(self.target.iostat("flash")["bytes_written"]) if "flash" in self.target.bdevs() else 0


@contextlib.contextmanager
def set_up(subject: Subject, mode: str) -> Iterator[Bench]:
    """Starts the subject with its default options."""
    with contextlib.ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory(prefix="zcache-bench-")))
        disk = running.enter_context(HardDisk(folder, DISK_BYTES))
        kind = StockTarget if subject in (Subject.BARE, Subject.OCF) else Target
        target = running.enter_context(kind(folder, cores=1, memory_mib=1536))
        if subject is Subject.ON_NULL:
            devices.null(target, "disk", DISK_BYTES, SECTOR_BYTES)
        else:
            devices.aio(target, "disk", disk.path, SECTOR_BYTES)
        if subject is Subject.ON_FILE:
            devices.aio(target, "flash", devices.sparse_file(folder / "flash", FLASH_BYTES), SECTOR_BYTES)
        elif subject is not Subject.BARE:
            devices.malloc(target, "flash", FLASH_BYTES, SECTOR_BYTES)
        if subject is Subject.OCF:
            names = {"name": "volume", "cache_bdev_name": "flash", "core_bdev_name": "disk"}
            target.rpc("bdev_ocf_create", mode=_OCF_MODES[mode], **names)
            wait_until(lambda: "volume" in target.bdevs(), "OCF to start")
        elif subject is not Subject.BARE:
            options = {"compaction": "off"} if subject is Subject.UNCOMPACTED else {}
            names = {"name": "volume", "cache_bdev": "flash", "backing_bdev": "disk"}
            target.rpc("bdev_zcache_create", mode=mode, scratch=True, **names, **options)
        export = target.export("disk" if subject is Subject.BARE else "volume")
        yield Bench(target, running.enter_context(Host(export, queues=4)))
