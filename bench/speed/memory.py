"""The memory of large caches, and the cost of a hit in them, on zoned null devices.

A null device moves no data, so what a hit takes beyond the bare zoned device is zcache's own work,
without the checksum.
"""

import functools
import re
from dataclasses import dataclass
from pathlib import Path

from harness import devices
from harness.app import App, usable_cores
from harness.tools import Bdevperf, Job
from harness.units import BLOCK, GIB, KIB, TIB

from .local import endless_jobs, run_jobs
from .measure import Result, Settings, warm_up
from .subjects import DISK, FLASH, VOLUME, Subject
from .traffic import Audit, Claim
from .turns import Entrant, in_short_turns

FLASH_GIB = (64, 640)
DISK_BYTES = 16 * TIB
WORKING_SET_BYTES = 8 * GIB
ZONE_BYTES = GIB


def _private_bytes(app: App, field: str) -> int:
    status = Path(f"/proc/{app.process.pid}/status").read_text()
    return int(re.findall(rf"^{field}:\s*(\d+) kB", status, re.MULTILINE)[0]) * KIB


@dataclass(frozen=True)
class Memory:
    """Gives zcache's own count of its memory, and the kernel's: mapped, and touched so far."""

    title: str

    def measure(self, settings: Settings) -> Result:
        """Runs the case."""
        memory: dict[str, dict[str, float]] = {}
        result = in_short_turns((_entrant(gib, settings, memory) for gib in (None, *FLASH_GIB)), settings)
        for name, figures in memory.items():
            for sample, bare in zip(result[name].samples, result[Subject.BARE].samples, strict=True):
                sample.figures = figures | {"hit_cost_ns": 1e9 / sample.iops - 1e9 / bare.iops}
        return result


def _entrant(flash_gib: int | None, settings: Settings, memory: dict[str, dict[str, float]]) -> Entrant:
    """Its `prepare` puts the figures of its memory into `memory`."""
    name = f"zcache-{flash_gib}GiB" if flash_gib else Subject.BARE
    job = Job(VOLUME, "randread", usable_cores(1)[0], blocks=WORKING_SET_BYTES // BLOCK)
    app = Bdevperf(settings.folder / name, [job])
    audit = Audit(app, Claim.HITS)

    def prepare() -> Audit:
        if not flash_gib:
            devices.zoned(app, VOLUME, devices.null(app, FLASH, WORKING_SET_BYTES), ZONE_BYTES)
            return audit
        zones = devices.zoned(app, "zones", devices.null(app, FLASH, flash_gib * GIB), ZONE_BYTES)
        names = {"cache_bdev": zones, "backing_bdev": devices.null(app, DISK, DISK_BYTES)}
        mapped, resident = _private_bytes(app, "VmData"), _private_bytes(app, "RssAnon")
        app.rpc("bdev_zcache_create", name=VOLUME, verify_checksums=False, **names)
        warm_up(audit.checked(functools.partial(run_jobs, app)), 8 * WORKING_SET_BYTES / BLOCK)
        stats = app.stats(VOLUME)
        totals = {
            "reported": stats["metadata_memory_bytes"],
            "mapped": _private_bytes(app, "VmData") - mapped,
            "resident": _private_bytes(app, "RssAnon") - resident,
        }
        memory[name] = {
            f"{kind}_bytes_per_block": size / stats["capacity_blocks"] for kind, size in totals.items()
        }
        return audit

    return Entrant(name, app, prepare, functools.partial(endless_jobs, app))
