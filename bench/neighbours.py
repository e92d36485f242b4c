#!/usr/bin/env python3
"""Measures what floods of writes on other volumes of a cache do to a quiet volume. It needs root.

Each volume is in write-back, on an emulated hard disk of its own. The quiet one rewrites a sixteenth of the
cache, one block at a time. Each flood writes random blocks over 2 GiB, 32 at a time.
"""

import argparse
import contextlib
import math
import multiprocessing
import os
import random
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness.app import usable_cores
from harness.hdd import HardDisk
from harness.host import Host
from harness.served import Served, several_volumes
from harness.target import Export, free_port
from harness.units import BLOCK, GIB, MIB
from seeking.actors import Actor, endless, run

FLASH_BYTES, DISK_BYTES = 256 * MIB, 2048 * GIB
SECONDS = 3


def writer(host: Host, span_bytes: int, depth: int) -> Actor:
    """Writes random blocks at the start of the volume."""
    return endless(lambda: host.writing(random.randrange(0, span_bytes, BLOCK), b"w" * BLOCK), depth)


def flood(export: Export, namespace: int) -> None:
    """Runs until its process is killed."""
    with Host(export, namespace=namespace) as host:
        run(host, math.inf, writer(host, 2 * GIB, 32))


def measure(floods: int, stack: contextlib.ExitStack) -> None:
    """Prints a row for each state of the first flooded disk."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    disks = [stack.enter_context(HardDisk(folder / str(at), DISK_BYTES)) for at in range(1 + floods)]
    volumes = ({"name": f"v{at}", "disk": {"path": str(disk.path)}} for at, disk in enumerate(disks))
    config = several_volumes(free_port(), *(volume | {"scratch": True} for volume in volumes))
    config["caches"][0]["flash"] = {"malloc": FLASH_BYTES}
    target = Served(folder, config | {"defaults": {"mode": "write-back"}})
    stack.callback(target.kill)
    target.start()
    # The first core is the target's.
    stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
    os.sched_setaffinity(0, usable_cores(2)[1:])
    host = stack.enter_context(Host(target.subsystem()))

    def quiet_writes(stalls: list[bool]) -> tuple[float, float]:
        """Their rate, and the share of them that was throttled."""
        before, began = target.stats("v0"), time.monotonic()
        for is_stalled in stalls:
            with disks[1].hung() if is_stalled else contextlib.nullcontext():
                run(host, SECONDS, writer(host, FLASH_BYTES // 16, 1))
        after, seconds = target.stats("v0"), time.monotonic() - began
        writes, throttled = (after[key] - before[key] for key in ("writes", "throttled_writes"))
        return writes / seconds, throttled / writes

    alone, _ = quiet_writes([False])
    for namespace in range(2, 2 + floods):
        process = multiprocessing.Process(target=flood, args=(target.subsystem(), namespace))
        process.start()
        stack.callback(process.kill)
    quiet_writes([False, False])
    for state, stalls in [("Works", [False]), ("Stalls", [True, False]), ("Hangs", [True, True])]:
        rate, throttled = quiet_writes(stalls)
        print(f"| {floods} | {state} | {rate / alone:.2f} | {throttled:.1%} |", flush=True)


def main() -> None:
    """Runs with one flood and with eleven."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| Floods | First disk | Quiet rate / alone | Throttled |\n|--:|---|--:|--:|")
    for floods in (1, 11):
        with contextlib.ExitStack() as stack:
            measure(floods, stack)


if __name__ == "__main__":
    main()
