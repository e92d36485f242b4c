#!/usr/bin/env python3
"""Measures eviction by cost, and prints Markdown tables.

With a folder of traces, it splits each trace's addresses between a disk of cost 1 and one of cost 3, in the
proportions of Park and Park's paper, and simulates them with the sequential cutoff off. With --live, it
measures a target's throughput on two emulated disks with latencies of 1 ms and 3 ms.
"""

import argparse
import random
import sys
import tempfile
import time
from pathlib import Path

import traces

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness import devices
from harness.host import Host
from harness.target import Target
from harness.units import BLOCK, MIB

SHARES = (0, 20, 40, 60, 80, 100)
SET_BYTES = 14 * MIB
LATENCIES_US = (1000, 3000)
READS = 20_000


def gains(source: list[str], share: int) -> list[float]:
    """The gain over LRU, in percent, of the paper's rule, zcache with equal costs, and zcache with costs."""
    flags = ["--split", str(share), "--disk-cost", "1,3", "--miss-cost", "1,measured"]
    flags += ["--sequential-cutoff-kib", "0", "--baseline", "lru,timestamp-cost"]
    equal, weighed, lru, paper = (row["missed_cost"] for row in traces.simulate(*source, *flags))
    return [100 * (lru / cost - 1) for cost in (paper, equal, weighed)]


def sweep(folder: Path) -> None:
    """Prints a row for each trace and cache."""
    print(f"| Trace | Cache | {' | '.join(f'{share}:{100 - share}' for share in SHARES)} |")
    print(f"|---|---|{'--:|' * len(SHARES)}")
    for name in traces.REAL:
        columns = [gains(traces.find(folder, name), share) for share in SHARES]
        for at, cache in enumerate(("`timestamp-cost`", "zcache, equal costs", "zcache")):
            cells = " | ".join(f"{column[at]:+.1f}%" for column in columns)
            print(f"| {'' if at else name} | {cache} | {cells} |", flush=True)


def read_both(hosts: list[Host], rng: random.Random) -> float:
    """Reads the volumes in turn, one block at a time, and returns the reads per second."""
    began_s = time.monotonic()
    for step in range(READS):
        hosts[step % len(hosts)].read(rng.randrange(0, SET_BYTES, BLOCK), BLOCK)
    return READS / (time.monotonic() - began_s)


def live(miss_cost: float | str) -> tuple[float, list[float]]:
    """The reads per second after a warm-up pass, and each volume's cost of a random miss."""
    with tempfile.TemporaryDirectory(prefix="zcache-bench-") as folder, Target(Path(folder), cores=1) as app:
        flash = devices.zoned(app, "flash", devices.malloc(app, "memory", 16 * MIB), MIB // 2)
        volumes = [f"volume{number}" for number in range(len(LATENCIES_US))]
        for name, latency_us in zip(volumes, LATENCIES_US, strict=True):
            medium = devices.malloc(app, f"{name}-medium", SET_BYTES)
            disk = devices.delayed(app, f"{name}-disk", medium, latency_us)
            app.rpc("bdev_zcache_create", name=name, cache_bdev=flash, backing_bdev=disk, miss_cost=miss_cost)
        with Host(app.export(volumes[0])) as quick, Host(app.export(volumes[1])) as slow:
            rng = random.Random(1)
            read_both([quick, slow], rng)
            return read_both([quick, slow], rng), [app.stats(name)["random_miss_cost"] for name in volumes]


def main() -> None:
    """Prints the table that was asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("folder", nargs="?", type=traces.folder, help="the folder of traces")
    source.add_argument("--live", action="store_true", help="measure a running target instead")
    arguments = parser.parse_args()
    if not arguments.live:
        sweep(arguments.folder)
        return
    print("| `miss_cost` | Costs | Reads a second | Ratio |\n|---|---|--:|--:|")
    results = {"1 for both": live(1), "`measured`": live("measured")}
    for name, (iops, costs) in results.items():
        ratio = iops / results["1 for both"][0]
        print(f"| {name} | {costs[0]:.2f} and {costs[1]:.2f} | {iops:,.0f} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
