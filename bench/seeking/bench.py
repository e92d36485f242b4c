"""One subject, served over NVMe/TCP on one core, in front of an emulated hard disk of its own."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path

from harness import devices
from harness.hdd import HardDisk
from harness.host import Host
from harness.target import Export, StockTarget, Target
from harness.units import GIB, MIB
from harness.wait import wait_until

from . import kernel
from .kernel import SECTOR_BYTES

FLASH_BYTES = 256 * MIB
DISK_BYTES = 2048 * GIB
_OCF_METADATA_BYTES = 36 * MIB
"""What OCF keeps of any flash. On a real SSD that is nothing, so it gets this much more."""
_OCF_MODES = {"write-through": "wt", "write-back": "wb"}


class Subject(StrEnum):
    """What the I/O goes to."""

    BARE = "bare disk"
    OCF = "OCF"
    BCACHE = "bcache"
    DM_CACHE = "dm-cache"
    ZCACHE = "zcache"
    ON_NULL = "zcache, null disk"
    ON_FILE = "zcache, flash in a file"
    UNCOMPACTED = "zcache, compaction off"
    NOT_AROUND = "zcache, read_around off"
    MIRRORED = "zcache, with a mirror"


IN_GUEST: dict[Subject, kernel.Builder] = {Subject.BCACHE: kernel.bcache, Subject.DM_CACHE: kernel.dm_cache}
_OPTIONS = {
    Subject.UNCOMPACTED: {"compaction": "off"},
    Subject.NOT_AROUND: {"read_around": "off"},
    Subject.MIRRORED: {"mirror": "mirror"},
}


@dataclass(frozen=True)
class Setting:
    """What all subjects of a case share."""

    mode: str
    flash_bytes: int = FLASH_BYTES
    disk_speed: int = 1
    disk_segments: int = 1


@dataclass(frozen=True)
class Bench:
    """A subject that is ready for I/O."""

    host: Host
    disk: HardDisk
    flash_write_bytes: Callable[[], int]
    """What the flash has taken so far; 0 if there is none."""


_Served = tuple[Export, Callable[[], int]]


@contextlib.contextmanager
def _in_spdk(subject: Subject, setting: Setting, folder: Path, disk: Path) -> Iterator[_Served]:
    kind = StockTarget if subject in (Subject.BARE, Subject.OCF) else Target
    with kind(folder, cores=1, memory_mib=1536) as target:
        if subject is Subject.ON_NULL:
            devices.null(target, "disk", DISK_BYTES, SECTOR_BYTES)
        else:
            devices.aio(target, "disk", disk, SECTOR_BYTES)
        if subject is Subject.BARE:
            yield target.export("disk"), lambda: 0
            return
        if subject is Subject.ON_FILE:
            image = devices.sparse_file(folder / "flash", setting.flash_bytes)
            devices.aio(target, "flash", image, SECTOR_BYTES)
        else:
            size_bytes = setting.flash_bytes + _OCF_METADATA_BYTES * (subject is Subject.OCF)
            devices.malloc(target, "flash", size_bytes, SECTOR_BYTES)
        if subject is Subject.MIRRORED:
            devices.malloc(target, "mirror", setting.flash_bytes, SECTOR_BYTES)
        if subject is Subject.OCF:
            names = {"name": "volume", "cache_bdev_name": "flash", "core_bdev_name": "disk"}
            target.rpc("bdev_ocf_create", mode=_OCF_MODES[setting.mode], **names)
            wait_until(lambda: "volume" in target.bdevs(), "OCF to start")
        else:
            names = {"name": "volume", "cache_bdev": "flash", "backing_bdev": "disk"}
            options = _OPTIONS.get(subject, {})
            target.rpc("bdev_zcache_create", mode=setting.mode, scratch=True, **names, **options)
        yield target.export("volume"), lambda: int(target.iostat("flash")["bytes_written"])


@contextlib.contextmanager
def _in_guest(subject: Subject, setting: Setting, folder: Path, disk: Path) -> Iterator[_Served]:
    with kernel.guest_on(folder, devices.sparse_file(folder / "flash", setting.flash_bytes), disk) as guest:
        device = IN_GUEST[subject](guest, kernel.FLASH, kernel.DISK, setting.mode)
        yield guest.export("volume", device), partial(kernel.written_bytes, guest, kernel.FLASH)


@contextlib.contextmanager
def set_up(subject: Subject, setting: Setting) -> Iterator[Bench]:
    """Starts the subject with its default options."""
    serve = _in_guest if subject in IN_GUEST else _in_spdk
    # bcache keeps the start of the disk for itself.
    size_bytes = DISK_BYTES + MIB * (subject is Subject.BCACHE)
    with (
        tempfile.TemporaryDirectory(prefix="zcache-bench-") as folder,
        HardDisk(Path(folder), size_bytes, setting.disk_speed, setting.disk_segments) as disk,
        serve(subject, setting, Path(folder), disk.path) as (export, flash_write_bytes),
        Host(export, queues=4) as host,
    ):
        yield Bench(host, disk, flash_write_bytes)
