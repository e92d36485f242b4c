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


class Audit:
    """Judges a claim by the traffic since `begin` or the last `judge`."""

    def __init__(self, app: App, claim: Claim, is_zcache: bool = False) -> None:
        self._app, self._claim, self._is_zcache = app, claim, is_zcache
        self._counters: dict[str, tuple[int, int, int]] = {}
        self._fills = (0, 0)

    def begin(self) -> None:
        """Starts the next period."""
        self._counters = _counters(self._app)
        if self._is_zcache and self._claim is Claim.MISSES:
            stats = self._app.stats(VOLUME)
            self._fills = (stats["dropped_fill_blocks"], stats["fill_blocks"])

    def judge(self, sample: Sample) -> Traffic:
        """Gives `sample` the lower bdevs' traffic and any broken claim. Returns the volume's traffic."""
        before, fills_before = self._counters, self._fills
        self.begin()
        moved = {
            name: Traffic(*(new - old for new, old in zip(counters, before[name], strict=True)))
            for name, counters in self._counters.items()
        }
        if DISK in moved:
            _judge(sample, self._claim, moved[VOLUME], moved[FLASH], moved[DISK])
        # In iostat, zcache's headers could hide the fills that it dropped.
        dropped, kept = (new - old for new, old in zip(self._fills, fills_before, strict=True))
        if dropped:
            share = sample.figures["dropped_fill_share"] = dropped / (dropped + kept)
            if share >= TOLERANCE:
                sample.problems.append(f"{share:.1%} of the fills were dropped")
        return moved[VOLUME]

    def checked(self, run: Callable[[int], Sample]) -> Callable[[int], Sample]:
        """Wraps a tool's `run`, so that each is judged, and its rate compared with the volume's count."""

        def measure(seconds: int) -> Sample:
            self.begin()
            sample = run(seconds)
            counted, ios = sample.iops * seconds, self.judge(sample).ios
            if abs(ios - counted) > RATE_TOLERANCE * ios:
                sample.problems.append(f"the tool counted {counted:.0f} I/Os, the bdev {ios}")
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
