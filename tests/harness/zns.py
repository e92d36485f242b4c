"""QEMU's ZNS namespaces, which a guest serves over NVMe/TCP. They outlive a killed target, as drives do."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import devices
from .app import App
from .guest import Guest
from .rig import Layout, Rig
from .target import Export, Target
from .units import BLOCK

ACTIVE_ZONES = 14
_PATIENCE_MS = 600_000


@dataclass(frozen=True)
class Geometry:
    """The zones of a drive."""

    zones: int
    zone_bytes: int
    capacity_bytes: int
    active_zones: int = ACTIVE_ZONES


@dataclass(frozen=True)
class Drive:
    """Where a namespace is served, and the raw file that holds its zones."""

    export: Export
    path: Path


def _qemu_flags(name: str, path: Path, geometry: Geometry) -> list[str]:
    namespace = (
        f"nvme-ns,drive={name},bus={name}-bus,logical_block_size={BLOCK},physical_block_size={BLOCK},"
        f"zoned=true,zoned.zone_size={geometry.zone_bytes},zoned.zone_capacity={geometry.capacity_bytes},"
        f"zoned.max_open={geometry.active_zones},zoned.max_active={geometry.active_zones}"
    )
    return [
        *("-drive", f"file={path},if=none,id={name},format=raw"),
        *("-device", f"nvme,id={name}-bus,serial={name}", "-device", namespace),
    ]


@contextlib.contextmanager
def blank_drives(kernel: Path, folder: Path, geometry: Geometry, count: int = 1) -> Iterator[list[Drive]]:
    """Boots one guest that serves `count` drives, for the length of a `with` block."""
    names = [f"zns{number}" for number in range(count)]
    size_bytes = geometry.zones * geometry.zone_bytes
    paths = {name: devices.sparse_file(folder / f"{name}.img", size_bytes) for name in names}
    flags = [flag for name in names for flag in _qemu_flags(name, paths[name], geometry)]
    with Guest(kernel, folder, flags) as guest:
        yield [Drive(guest.export(name, guest.find_drive(name)), paths[name]) for name in names]


def attach(app: App, drive: Export, **nvme_options: Any) -> str:
    """Attaches a drive, which reconnects when its connection drops, and returns the name of its bdev."""
    app.rpc("bdev_nvme_set_options", keep_alive_timeout_ms=_PATIENCE_MS, **nvme_options)
    patience = {
        "fabrics_connect_timeout_us": _PATIENCE_MS * 1000,
        "ctrlr_loss_timeout_sec": _PATIENCE_MS // 1000,
        "reconnect_delay_sec": 1,
    }
    (flash,) = app.rpc(
        "bdev_nvme_attach_controller", name="zns", subnqn=drive.nqn, **patience, **drive.address()
    )
    return str(flash)


class ZnsRig(Rig):
    """A rig whose flash is a drive, attached with `nvme_options` for `bdev_nvme_set_options`."""

    def __init__(
        self, target: Target, layout: Layout, drive: Export, nvme_options: dict[str, Any], **options: Any
    ) -> None:
        self.drive = drive
        self.nvme_options = nvme_options
        super().__init__(target, layout, **options)

    def add_flash(self) -> None:
        self.flash = attach(self.target, self.drive, **self.nvme_options)
