"""The tail latency of hits in a quiet cache, and in one that evicts and cleans.

One core reads a cached volume. In the busy cache, a second core sends misses and write-back writes
to another volume. Both disks are delay bdevs, and the cache's own work runs on the core that reads.
"""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass

from harness import devices
from harness.app import usable_cores
from harness.tools import Bdevperf, Job
from harness.units import BLOCK, GIB, MIB

from .local import run_jobs
from .measure import Contender, Result, Sample, Settings, in_turn, warm_up
from .subjects import DISK, MEMORY_MIB, VOLUME, Subject, make_flash
from .traffic import Audit, Claim

HOT_BYTES = 128 * MIB
DISK_LATENCY_US = 200
OTHER = "other"
QUIET, BUSY = "quiet", "busy"


def percentiles_us(app: Bdevperf) -> dict[float, float]:
    """The latency summary that bdevperf printed for the first job of its last run."""
    summary = app.log().rpartition("Latency summary")[2].split("Job:")[1]
    return {float(share): float(time) for share, time in re.findall(r"([\d.]+)% : *([\d.]+)us", summary)}


@dataclass(frozen=True)
class Tail:
    """Compares zcache on zones with itself."""

    title: str

    def measure(self, settings: Settings) -> Result:
        """Runs the case."""
        result = in_turn((_contender(name, settings) for name in (QUIET, BUSY)), settings)
        for quiet, busy in zip(result[QUIET].samples, result[BUSY].samples, strict=True):
            busy.figures["p99.9_over_quiet"] = busy.figures["p99.9_us"] / quiet.figures["p99.9_us"]
        return result


def _contender(name: str, settings: Settings) -> Contender:
    reader, loader = usable_cores(2)
    jobs = [Job(VOLUME, "randread", reader)]
    if name == BUSY:
        jobs += [Job(OTHER, "randread", loader), Job(OTHER, "randwrite", loader, depth=32)]
    app = Bdevperf(settings.folder / name, jobs, memory_mib=MEMORY_MIB, flags=["-l"])
    run_checked = Audit(app, Claim.HITS).checked(functools.partial(run_jobs, app))

    def run(seconds: int) -> Sample:
        before = app.stats(OTHER)
        sample = run_checked(seconds)
        after = app.stats(OTHER)
        latencies_us = percentiles_us(app)
        sample.figures = {
            "p50_us": latencies_us[50],
            "p99.9_us": latencies_us[99.9],
            "disk_read_share": sample.figures["disk_read_share"],
        }
        for key in ("evicted_zones", "cleaned_blocks"):
            sample.figures[key] = after[key] - before[key]
            if (sample.figures[key] > 0) != (name == BUSY):
                sample.problems.append(f"{key} grew by {sample.figures[key]} in the {name} cache")
        return sample

    def prepare() -> Callable[[int], Sample]:
        flash = make_flash(app, Subject.ZONED)
        for volume, disk, size_bytes in ((VOLUME, DISK, HOT_BYTES), (OTHER, "other-disk", 64 * GIB)):
            slow = devices.delayed(app, f"slow-{disk}", devices.null(app, disk, size_bytes), DISK_LATENCY_US)
            app.rpc("bdev_zcache_create", name=volume, cache_bdev=flash, backing_bdev=slow, mode="write-back")
        warm_up(run, 64 * HOT_BYTES / BLOCK)
        return run

    return Contender(name, app, prepare)
