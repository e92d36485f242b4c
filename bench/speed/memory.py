"""The memory of large caches, and the cost of a hit in them, on zoned null devices.

A null device moves no data, so what a hit takes beyond the bare zoned device is zcache's own work,
without the checksum.
"""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from harness import devices
from harness.app import App, usable_cores
from harness.tools import Bdevperf, Job
from harness.units import BLOCK, GIB, KIB, TIB

from .local import run_jobs
from .measure import Contender, Result, Sample, Settings, in_turn, warm_up
from .subjects import DISK, FLASH, VOLUME, Subject
from .traffic import Claim, checked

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
        result = in_turn((_contender(gib, settings) for gib in (None, *FLASH_GIB)), settings)
        for name, series in result.items():
            for sample, bare in zip(series.samples, result[Subject.BARE].samples, strict=True):
                if name != Subject.BARE:
                    sample.figures["hit_cost_ns"] = 1e9 / sample.iops - 1e9 / bare.iops
        return result


def _contender(flash_gib: int | None, settings: Settings) -> Contender:
    name = f"zcache-{flash_gib}GiB" if flash_gib else Subject.BARE
    job = Job(VOLUME, "randread", usable_cores(1)[0], blocks=WORKING_SET_BYTES // BLOCK)
    app = Bdevperf(settings.folder / name, [job])
    run = checked(app, Claim.HITS, functools.partial(run_jobs, app))

    def prepare() -> Callable[[int], Sample]:
        if not flash_gib:
            devices.zoned(app, VOLUME, devices.null(app, FLASH, WORKING_SET_BYTES), ZONE_BYTES)
            return run
        zones = devices.zoned(app, "zones", devices.null(app, FLASH, flash_gib * GIB), ZONE_BYTES)
        names = {"cache_bdev": zones, "backing_bdev": devices.null(app, DISK, DISK_BYTES)}
        mapped, resident = _private_bytes(app, "VmData"), _private_bytes(app, "RssAnon")
        app.rpc("bdev_zcache_create", name=VOLUME, verify_checksums=False, **names)
        warm_up(run, 8 * WORKING_SET_BYTES / BLOCK)
        stats = app.stats(VOLUME)
        totals = {
            "reported": stats["metadata_memory_bytes"],
            "mapped": _private_bytes(app, "VmData") - mapped,
            "resident": _private_bytes(app, "RssAnon") - resident,
        }
        figures = {
            f"{kind}_bytes_per_block": size / stats["capacity_blocks"] for kind, size in totals.items()
        }

        def run_with_memory(seconds: int) -> Sample:
            sample = run(seconds)
            return Sample(sample.iops, dict(figures), sample.problems)

        return run_with_memory

    return Contender(name, app, prepare)
