#!/usr/bin/env python3
"""Measures what an idle target costs, and how soon it answers, under each value of `polling`.

Four hosts stay connected. After each pause, one of them reads a cached block. Then it compares the
throughput of the two under load.
"""

import argparse
import contextlib
import statistics
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness.app import usable_cores
from harness.host import Host
from harness.served import Served, one_volume
from harness.target import free_port
from harness.tools import Job, nvme_perf
from harness.units import BLOCK

HOSTS = 4
IDLE_S = 10
PAIRS = 16
PAUSE_S = 0.15
"""Longer than a target keeps polling after I/O."""


def processor_seconds(target: Served) -> float:
    """The time that all of its threads have run."""
    threads = Path(f"/proc/{target.process.pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def measure(polling: str, cores: int, reads: int) -> str:
    """A row of the table."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as running:
        target = Served(Path(folder), one_volume(free_port()) | {"polling": polling})
        target.cores = usable_cores(cores)
        running.enter_context(target)
        hosts = [running.enter_context(Host(target.subsystem())) for _ in range(HOSTS)]
        hosts[0].read(0, BLOCK)
        time.sleep(2)
        before = processor_seconds(target)
        time.sleep(IDLE_S)
        share = (processor_seconds(target) - before) / IDLE_S
        times_ms = []
        for turn in range(reads):
            time.sleep(PAUSE_S)
            began = time.perf_counter()
            hosts[turn % HOSTS].read(0, BLOCK)
            times_ms.append(1000 * (time.perf_counter() - began))
    return (
        f"| `{polling}` | {cores} | {share:.1%} | {statistics.median(times_ms):.2f} | {max(times_ms):.2f} |"
    )


def throughput_ratios(pairs: int) -> list[float]:
    """Read hits under `adaptive`, as a share of those under `always`, for pairs of short turns."""
    ratios = []
    with tempfile.TemporaryDirectory() as folder, Served(Path(folder), one_volume(free_port())) as target:

        def iops(polling: str) -> float:
            target.config["polling"] = polling
            target.reload()
            return nvme_perf(target.subsystem(), Job("volume", "randread", usable_cores(2)[1]), 1).iops

        iops("always")
        for pair in range(pairs):
            turns = {
                polling: iops(polling) for polling in sorted(["adaptive", "always"], reverse=pair % 2 == 1)
            }
            ratios.append(turns["adaptive"] / turns["always"])
    return ratios


def main() -> None:
    """Prints the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reads", type=int, default=100, help="how many reads to time")
    reads = parser.parse_args().reads
    print(
        "| `polling` | Cores | Idle, of one core | Next read, median ms | Longest ms |\n|---|--:|--:|--:|--:|"
    )
    for polling, cores in [("always", 1), ("adaptive", 1), ("adaptive", 2)]:
        print(measure(polling, cores, reads), flush=True)
    low, median, high = statistics.quantiles(throughput_ratios(PAIRS))
    print(f"\nUnder load, adaptive gives {median:.2f} of always (quartiles {low:.2f} and {high:.2f}).")


if __name__ == "__main__":
    main()
