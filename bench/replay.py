#!/usr/bin/env python3
"""Replays traces through a live target over NVMe/TCP, and compares its hit ratio with the simulator's.

The flash is a zoned device emulated in memory, an eighth the size of the trace's footprint. The disk is a
null device. The exit status is 1 if the two hit ratios differ by more than one percentage point.
"""

import argparse
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import traces  # isort: skip (it puts the harness on the path)

from harness import devices
from harness.host import CommandError, Host
from harness.nvme_tcp import Command
from harness.rig import VOLUME
from harness.target import MOST_IO_BYTES, Target
from harness.units import MIB

MOST_DIFFERENCE_POINTS = 1.0
SECTOR_BYTES = 512
DISK_BYTES = 1 << 40
DISKS_APART_BYTES = 32 << 30
DEPTH = 8


def place(disk: str, offset: str) -> int:
    """Where an address of a trace lies on the one volume that takes all of its disks."""
    return int(disk.removeprefix("disk")) * DISKS_APART_BYTES + int(offset)


def commands(host: Host, source: list[str]) -> Iterator[Command]:
    """The trace's requests, as the simulator reads them."""
    with subprocess.Popen(
        traces.sim_command(*source, "--export"), stdout=subprocess.PIPE, text=True
    ) as export:
        assert export.stdout
        for line in export.stdout:
            match line.split():
                case [disk, "read" | "write" as action, start, length]:
                    end = place(disk, start) + int(length)
                    for offset in range(place(disk, start), end, MOST_IO_BYTES):
                        size = min(MOST_IO_BYTES, end - offset)
                        yield (
                            host.reading(offset, size)
                            if action == "read"
                            else host.writing(offset, bytes(size))
                        )
                case [disk, "trim", start, length]:
                    yield host.unmapping(place(disk, start), int(length))
                case [_, "sync", *_]:
                    yield host.flushing()


def replay(source: list[str], simulated: dict[str, Any], depth: int) -> Any:
    """Replays the trace on a flash with the simulated one's zones, and returns the volume's statistics."""
    zone_bytes = simulated["cache_bytes"] // simulated["zones"]
    flash_bytes = simulated["zones"] << (zone_bytes - 1).bit_length()
    with (
        tempfile.TemporaryDirectory() as folder,
        Target(Path(folder), 1, 1024 + flash_bytes // MIB) as target,
    ):
        flash = devices.zoned(target, "flash", devices.malloc(target, "memory", flash_bytes), zone_bytes)
        disk = devices.null(target, "disk", DISK_BYTES, SECTOR_BYTES)
        target.rpc("bdev_zcache_create", name=VOLUME, cache_bdev=flash, backing_bdev=disk)
        with Host(target.export(VOLUME), queues=1) as host:
            sent: deque[Command] = deque()
            for command in commands(host, source):
                host.drain(depth - 1)
                sent.append(host.submit(command))
                check_ended(sent)
            host.drain()
            check_ended(sent)
        return target.stats(VOLUME)


def check_ended(sent: deque[Command]) -> None:
    """Removes completed commands from the front of the queue, and raises an error if one failed."""
    while sent and sent[0].status is not None:
        if (command := sent.popleft()).status != 0:
            raise CommandError(command)


def main() -> int:
    """Prints a row for each trace."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=traces.folder, help="the folder of traces")
    parser.add_argument("names", nargs="*", default=["P6", "cloudphysics"], help="(P6 cloudphysics)")
    parser.add_argument("--depth", type=int, choices=range(1, 33), default=DEPTH, metavar="1..32")
    arguments = parser.parse_intermixed_args()
    sources = {name: traces.find(arguments.folder, name) for name in arguments.names}
    print("| Trace | Simulated | Live | Difference | Dropped fills |\n|---|--:|--:|--:|--:|")
    agree = True
    for name, source in sources.items():
        (simulated,) = traces.simulate(*source, "--cache-size", "1/8", "--no-baseline", *traces.QUICK_DISK)
        stats = replay(source, simulated, arguments.depth)
        expected, live = (
            100 * row["read_hit_blocks"] / max(row["read_blocks"], 1) for row in (simulated, stats)
        )
        dropped = stats["dropped_fill_blocks"]
        print(f"| {name} | {expected:.2f}% | {live:.2f}% | {live - expected:+.2f} | {dropped} |")
        agree &= abs(live - expected) <= MOST_DIFFERENCE_POINTS
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
