"""A target with one cached disk, which can be crashed and put together again in the same way."""

import os
import time
from dataclasses import dataclass
from typing import Any, Literal

from . import devices
from .checker import Checker
from .host import Host
from .model import Model
from .target import Target
from .units import BLOCK, MIB
from .wait import wait_until

Medium = Literal["malloc", "file", "null"]


@dataclass(frozen=True)
class Layout:
    """The devices under a volume. Only files outlive the target."""

    flash: Medium = "malloc"
    flash_bytes: int = 32 * MIB
    flash_block_bytes: int = BLOCK
    zone_bytes: int | None = MIB
    """Each zone's capacity; None leaves the flash an ordinary device."""
    disk: Medium = "malloc"
    disk_bytes: int = 64 * MIB
    disk_block_bytes: int = BLOCK
    disk_latency_us: int = 0
    faulty: bool = False
    """Puts the error bdevs FAULTY_FLASH and FAULTY_DISK over the media."""


FILES = Layout(flash="file", disk="file")
VOLUME = "volume"
FLASH_MEDIUM, DISK_MEDIUM = "flash-medium", "disk-medium"
FAULTY_FLASH, FAULTY_DISK = f"EE_{FLASH_MEDIUM}", f"EE_{DISK_MEDIUM}"


class Rig:
    """Makes the devices at once, and the volume on `create`. `flash` and `disk` name the top bdevs."""

    def __init__(self, target: Target, layout: Layout, **options: Any) -> None:
        self.target = target
        self.rpc = target.rpc
        self.layout = layout
        self.options = options
        self.flash_path = target.folder / "flash.img"
        self.disk_path = target.folder / "disk.img"
        self.model = Model(layout.disk_bytes, layout.disk_block_bytes)
        self._hosts: list[Host] = []
        self.add_flash()
        self.add_disk()

    def add_flash(self) -> None:
        """Makes the flash's bdevs."""
        layout = self.layout
        self.flash = self._medium(layout.flash, FLASH_MEDIUM, layout.flash_bytes, layout.flash_block_bytes)
        if layout.zone_bytes:
            self.flash = devices.zoned(self.target, "flash", self.flash, layout.zone_bytes)

    def add_disk(self) -> None:
        """Makes the disk's bdevs."""
        layout = self.layout
        self.disk = self._medium(layout.disk, DISK_MEDIUM, layout.disk_bytes, layout.disk_block_bytes)
        if layout.disk_latency_us:
            self.disk = devices.delayed(self.target, "slow-disk", self.disk, layout.disk_latency_us)

    def _medium(self, kind: Medium, name: str, size_bytes: int, block_bytes: int) -> str:
        if kind == "file":
            path = self.flash_path if name == FLASH_MEDIUM else self.disk_path
            devices.aio(self.target, name, devices.sparse_file(path, size_bytes), block_bytes)
        else:
            make = devices.malloc if kind == "malloc" else devices.null
            make(self.target, name, size_bytes, block_bytes)
        return devices.faulty(self.target, name) if self.layout.faulty else name

    def create(self, **changes: Any) -> None:
        """Creates the volume with the rig's options, and `changes` for this once."""
        names = {"name": VOLUME, "cache_bdev": self.flash, "backing_bdev": self.disk}
        params = names | self.options | changes
        assert self.rpc("bdev_zcache_create", **params) == params["name"]

    def delete(self, **params: Any) -> None:
        """Deletes the volume."""
        self.rpc("bdev_zcache_delete", name=VOLUME, **params)

    def set_options(self, **options: Any) -> None:
        """Changes options of the running volume."""
        self.rpc("bdev_zcache_set_options", name=VOLUME, **options)

    def stats(self) -> Any:
        """The volume's statistics."""
        return self.target.stats(VOLUME)

    def clean(self) -> Any:
        """Runs a clean to its end, and returns the statistics."""
        self.rpc("bdev_zcache_clean", name=VOLUME)
        wait_until(lambda: not self.stats()["cleaning"], "the clean to end")
        return self.stats()

    def idle_for_a_second(self) -> None:
        """Lets the target run for a second. On one core, its stalls do not count, since it must answer."""
        for _ in range(50):
            time.sleep(0.02)
            self.stats()

    def connect(self, bdev: str = VOLUME, model: Model | None = None, depth: int = 32) -> Checker:
        """Exports `bdev` and connects to it. Each connection draws other random commands."""
        self._hosts.append(Host(self.target.export(bdev)))
        return Checker(self._hosts[-1], model or self.model, depth, seed=len(self._hosts))

    def verify_disk(self) -> None:
        """Checks that the disk alone holds all the data. Unless it is a file, it must be free."""
        if self.layout.disk == "file":
            with self.disk_path.open("rb") as disk:
                os.posix_fadvise(disk.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                for offset in range(0, self.model.size_bytes, MIB):
                    self.model.check(offset, disk.read(MIB))
        else:
            self.connect(self.disk).verify()
            self.target.unexport(self.disk)

    def boot(self) -> None:
        """Starts the ended target again, with its devices but no volume."""
        self.disconnect()
        self.target.start()
        self.add_flash()
        self.add_disk()

    def restart(self) -> Checker:
        """Starts the ended target again, repeats the create, and connects."""
        self.boot()
        self.create()
        return self.connect()

    def disconnect(self) -> None:
        """Drops every connection."""
        for host in self._hosts:
            host.close()
