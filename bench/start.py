#!/usr/bin/env python3
"""Measures how the time of a start grows with the number of volumes.

One cache serves them all, and one subsystem exports them. The first start makes the files and the records.
The second follows a kill.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness.served import Served, several_volumes, volume_on_file
from harness.target import free_port

FEW, MANY = 25, 250


def seconds_of(action: Callable[[], object]) -> float:
    """How long it takes."""
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def measure(volumes: int) -> tuple[float, float]:
    """The seconds until the target is ready, at its first start and at its second."""
    config = several_volumes(free_port(), *(volume_on_file(f"v{number}") for number in range(volumes)))
    with tempfile.TemporaryDirectory() as folder:
        target = Served(Path(folder), config)
        try:
            first = seconds_of(target.start)
            target.kill()
            second = seconds_of(target.start)
            assert len(target.namespaces()) == volumes
        finally:
            target.kill()
    return first, second


def main() -> None:
    """Prints the medians, of the times and of each round's ratio."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, choices=range(1, 10), default=3, help="how often each runs")
    rounds = [(measure(FEW), measure(MANY)) for _ in range(parser.parse_args().rounds)]
    print(f"| Start | {FEW} volumes, s | {MANY} volumes, s | Ratio |\n|---|--:|--:|--:|")
    for at, title in enumerate(["The first", "After a kill"]):
        rows = [(few[at], many[at], many[at] / few[at]) for few, many in rounds]
        medians = (f"{statistics.median(column):.1f}" for column in zip(*rows, strict=True))
        print(f"| {title} | {' | '.join(medians)} |")


if __name__ == "__main__":
    main()
