"""Checks, by `bdev_get_iostat` alone, that a run did the I/O that its case claims."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from harness.app import App

from .measure import Sample
from .subjects import DISK, FLASH, VOLUME

TOLERANCE = 0.01
RATE_TOLERANCE = 0.1
"""A tool's clock leaves out the start and the end of its run, which the counters include."""
LEAST_MISS_SHARE = 0.95


class Claim(Enum):
    """What a case says about its I/O."""

    HITS = auto()
    """The flash serves the reads."""
    MISSES = auto()
    """The disk serves the reads, and the flash stores them."""
    STORES = auto()
    """The flash stores the writes."""


@dataclass(frozen=True)
class Traffic:
    """What a bdev moved."""

    ios: int = 0
    read_bytes: int = 0
    written_bytes: int = 0


def _counters(app: App) -> dict[str, tuple[int, int, int]]:
    return {
        bdev["name"]: (
            bdev["num_read_ops"] + bdev["num_write_ops"],
            bdev["bytes_read"],
            bdev["bytes_written"],
        )
        for bdev in app.rpc("bdev_get_iostat")["bdevs"]
    }


def checked(app: App, claim: Claim, run: Callable[[int], Sample]) -> Callable[[int], Sample]:
    """Wraps `run`, so that each sample carries the lower bdevs' traffic and any broken claim."""

    def measure(seconds: int) -> Sample:
        before = _counters(app)
        sample = run(seconds)
        moved = {
            name: Traffic(*(new - old for new, old in zip(counters, before[name], strict=True)))
            for name, counters in _counters(app).items()
        }
        host = moved[VOLUME]
        if abs(host.ios - sample.iops * seconds) > RATE_TOLERANCE * host.ios:
            sample.problems.append(f"the tool counted {sample.iops * seconds:.0f} I/Os, the bdev {host.ios}")
        if DISK in moved:
            _judge(sample, claim, host, moved[FLASH], moved[DISK])
        return sample

    return measure


def _judge(sample: Sample, claim: Claim, host: Traffic, flash: Traffic, disk: Traffic) -> None:
    def require(what: str, part: int, whole: int, least: float = 1 - TOLERANCE) -> None:
        if part < least * whole:
            sample.problems.append(f"{what} only {part / whole:.1%}")

    host_bytes = max(host.read_bytes + host.written_bytes, 1)
    sample.figures |= {
        "flash_read_share": flash.read_bytes / host_bytes,
        "flash_write_share": flash.written_bytes / host_bytes,
        "disk_read_share": disk.read_bytes / host_bytes,
        "disk_write_share": disk.written_bytes / host_bytes,
    }
    if claim is Claim.HITS:
        require("of the reads, the disk was spared", host.read_bytes - disk.read_bytes, host.read_bytes)
        require("of the reads, the flash served", flash.read_bytes, host.read_bytes)
    elif claim is Claim.MISSES:
        require("of the reads, the disk served", disk.read_bytes, host.read_bytes, LEAST_MISS_SHARE)
        require("of the misses, the flash stored", flash.written_bytes, disk.read_bytes)
    else:
        require("of the writes, the flash stored", flash.written_bytes, host.written_bytes)


def counting_drops(app: App, run: Callable[[int], Sample]) -> Callable[[int], Sample]:
    """Wraps `run` with zcache's own count of dropped fills, which its headers could hide in iostat."""

    def measure(seconds: int) -> Sample:
        before = app.stats(VOLUME)
        sample = run(seconds)
        after = app.stats(VOLUME)
        dropped, kept = (after[key] - before[key] for key in ("dropped_fill_blocks", "fill_blocks"))
        share = sample.figures["dropped_fill_share"] = dropped / max(dropped + kept, 1)
        if share >= TOLERANCE:
            sample.problems.append(f"{share:.1%} of the fills were dropped")
        return sample

    return measure
