"""The things compared. Each cache has its default policies, a 1 GiB malloc flash and a null disk."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from harness import devices
from harness.app import App
from harness.units import GIB, MIB
from harness.wait import wait_until

FLASH_BYTES = GIB
ZONE_BYTES = 16 * MIB
MEMORY_MIB = 2304
VOLUME, FLASH, DISK, MIRROR = "volume", "flash", "disk", "mirror"
_OCF_MODES = {"write-through": "wt", "write-back": "wb"}


class Subject(StrEnum):
    """What the I/O goes to."""

    BARE = "bare"
    OCF = "ocf"
    ZCACHE = "zcache"
    """On the same plain malloc bdev as OCF."""
    ZONED = "zcache-zoned"
    """On zone_block over that bdev, whose cost counts against zcache."""
    PASSTHRU = "passthru-zoned"
    """SPDK's passthru bdev on zone_block: the most that any module could reach there. It only serves hits."""

    @property
    def is_zcache(self) -> bool:
        """Whether it needs a program that has the module."""
        return self in (Subject.ZCACHE, Subject.ZONED)


@dataclass(frozen=True)
class Stack:
    """The bdevs of a subject; the one on top is VOLUME."""

    disk_bytes: int
    mode: str = "write-through"
    has_mirror: bool = False
    flash_file: Path | None = None
    """Puts the flash on an AIO bdev."""

    def build(self, app: App, subject: Subject) -> None:
        """Makes the bdevs. The bare device is as large as the disk, or else as the flash."""
        if subject is Subject.BARE:
            devices.malloc(app, VOLUME, min(self.disk_bytes, FLASH_BYTES))
            return
        if subject is Subject.PASSTHRU:
            zones = devices.zoned(app, "zones", devices.malloc(app, FLASH, self.disk_bytes), ZONE_BYTES)
            app.rpc("bdev_passthru_create", name=VOLUME, base_bdev_name=zones)
            return
        devices.null(app, DISK, self.disk_bytes)
        if self.flash_file:
            flash = devices.aio(app, FLASH, devices.sparse_file(self.flash_file, FLASH_BYTES))
        else:
            flash = make_flash(app, subject)
        if subject is Subject.OCF:
            names = {"name": VOLUME, "cache_bdev_name": flash, "core_bdev_name": DISK}
            app.rpc("bdev_ocf_create", mode=_OCF_MODES[self.mode], **names)
            wait_until(lambda: VOLUME in app.bdevs(), "OCF to start")
        else:
            names = {"name": VOLUME, "cache_bdev": flash, "backing_bdev": DISK}
            if self.has_mirror:
                names["mirror"] = devices.malloc(app, MIRROR, FLASH_BYTES)
            app.rpc("bdev_zcache_create", mode=self.mode, **names)


def make_flash(app: App, subject: Subject) -> str:
    """Makes FLASH, and returns the bdev that the cache takes."""
    devices.malloc(app, FLASH, FLASH_BYTES)
    return devices.zoned(app, "zones", FLASH, ZONE_BYTES) if subject is Subject.ZONED else FLASH
