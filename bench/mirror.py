#!/usr/bin/env python3
"""Measures what a mirror costs on a null disk, and how much two caches that mirror each other still hold.

`hard_disk.py skewed uniform log` has the cost in front of a hard disk.
"""

import argparse
import statistics
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness import devices
from harness.app import usable_cores
from harness.tools import Bdevperf, Job
from harness.units import GIB
from harness.wait import wait_until
from speed.cases import CASES
from speed.local import Local
from speed.measure import Settings
from speed.subjects import FLASH_BYTES, MEMORY_MIB, Subject
from speed.turns import in_short_turns

FLASHES = {"one": "left", "two": "right"}


def cost(name: str, folder: Path, is_on_file: bool = False) -> str:
    """Runs a case of `run.py` with a mirror and without, in turns. Only a file needs bounce buffers."""
    case, settings = CASES[name], Settings(folder / name, [Subject.ZCACHE], seconds=1, rounds=9)
    assert isinstance(case, Local)
    entrants = []
    for key in ("alone", "mirrored"):
        flash_file = folder / f"{key}.img" if is_on_file else None
        stack = replace(case.stack, has_mirror=key == "mirrored", flash_file=flash_file)
        entrants.append(replace(case, stack=stack).entrant(key, Subject.ZCACHE, settings))
    title = case.title + (", from a file in memory" if is_on_file else "")
    result = in_short_turns(entrants, settings)
    problems = [f"; INVALID, {problem}" for series in result.values() for problem in series.problems]
    ratio = statistics.median(result["mirrored"].ratios(result["alone"]))
    return f"| {title}, over the same without a mirror | {ratio:.2f}{''.join(problems)} |"


def create(app: Bdevperf, names: list[str]) -> None:
    """Makes the volumes, each with the other's flash as its mirror."""
    for flash in FLASHES.values():
        devices.malloc(app, flash, FLASH_BYTES)
    for name in names:
        (mirror,) = set(FLASHES.values()) - {FLASHES[name]}
        bdevs = {"cache_bdev": FLASHES[name], "backing_bdev": devices.null(app, f"{name}-disk", 8 * GIB)}
        app.rpc("bdev_zcache_create", name=name, mode="write-back", mirror=mirror, **bdevs)


def bdevperf(folder: Path, pattern: str, names: list[str]) -> Bdevperf:
    """Has a job for each volume."""
    jobs = [Job(name, pattern, usable_cores(1)[0]) for name in names]
    return Bdevperf(folder, jobs, memory_mib=MEMORY_MIB + 1024)


def writes_of_reads(folder: Path) -> str:
    """What the mirror gets while misses fill the volume's own flash."""
    with bdevperf(folder, "randread", ["one"]) as app:
        create(app, ["one"])
        app.run(2)
        before = [app.iostat(flash)["bytes_written"] for flash in FLASHES.values()]
        app.run(5)
        after = [app.iostat(flash)["bytes_written"] for flash in FLASHES.values()]
    home, mirror = (end - start for start, end in zip(before, after, strict=True))
    return f"| Bytes written to the mirror while reads write {home:,} to the home | {mirror:,} |"


def capacity(folder: Path) -> str:
    """Both volumes get random reads and writes over eight times their flash, and are then cleaned.

    The room that the mirrors' copies had is then empty, so it is measured again after reads have filled it.
    """
    with bdevperf(folder, "randrw", list(FLASHES)) as app:

        def total(key: str) -> int:
            return sum(app.stats(name)[key] for name in FLASHES)

        create(app, list(FLASHES))
        app.run(20)
        mirrored = total("mirrored_blocks")
        for name in FLASHES:
            app.rpc("bdev_zcache_clean", name=name)
        wait_until(lambda: not total("dirty_blocks"), "the cleans")
        room, at_once = total("capacity_blocks"), total("cached_blocks")
        for name in FLASHES:
            app.rpc("bdev_zcache_warm", name=name)
        wait_until(lambda: not total("warming"), "the reads")
        refilled = total("cached_blocks")
    return (
        f"| Mirrors' copies in two flooded caches, over their capacities | {mirrored / room:.2f} |\n"
        f"| Clean data just after the clean, likewise | {at_once / room:.2f} |\n"
        f"| The same, once each has read in its size | {refilled / room:.2f} |"
    )


def main() -> None:
    """Prints a table."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| With a mirror | Result |\n|---|--:|")
    with tempfile.TemporaryDirectory(prefix="zcache-bench-") as name:
        folder = Path(name)
        for case in ("hits", "writes"):
            print(cost(case, folder), flush=True)
        with tempfile.TemporaryDirectory(prefix="zcache-bench-", dir="/dev/shm") as in_memory:
            print(cost("hits", Path(in_memory), is_on_file=True), flush=True)
        print(writes_of_reads(folder / "reads"), flush=True)
        print(capacity(folder / "capacity"), flush=True)


if __name__ == "__main__":
    main()
