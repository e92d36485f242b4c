#!/usr/bin/env python3
"""Compares the default policies with per-block LRU, ARC, S3-FIFO and Belady's optimum, as Markdown tables.

The folder must hold the traces P2, P6 and OLTP, and for --more also cloudphysics and msr-hm_0.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

import traces

Case = tuple[str, str, list[str]]
"""A name, the cache's size as a share of the footprint, and the simulator's arguments for the input."""

COLUMNS = ("LRU", "zcache", "`frequent`", "ARC", "S3-FIFO", "Belady", "Writes", "Writes, `frequent`")


def nine_cases(folder: Path) -> Iterator[Case]:
    """Three traces at two sizes, and three Zipf loads. All keep the default sequential cutoff."""
    for name in ("P2", "P6", "OLTP"):
        yield from ((name, share, traces.find(folder, name)) for share in ("1/8", "1/3"))
    for pattern in ("zipf", "zipf-scattered", "zipf-shifting"):
        yield pattern, "1/8", ["--generate", pattern]


def public_cases(folder: Path) -> Iterator[Case]:
    """The three traces of the ARC paper, each at three sizes. All keep the default sequential cutoff."""
    for name in ("P2", "P6", "OLTP"):
        yield from ((name, share, traces.find(folder, name)) for share in ("1/20", "1/8", "1/3"))


def more_cases(folder: Path) -> Iterator[Case]:
    """Small caches, traces with writes, a loop and a scan.

    The 1/20 cases keep the default sequential cutoff. The others turn it off, so that zcache caches long
    streams as the baselines do.
    """
    streams = ["--sequential-cutoff-kib", "0"]
    yield from ((name, "1/20", traces.find(folder, name)) for name in ("P2", "P6", "OLTP"))
    yield from (
        ("cloudphysics", share, traces.find(folder, "cloudphysics") + streams) for share in ("1/8", "1/3")
    )
    yield "msr-hm_0", "1/3", traces.find(folder, "msr-hm_0") + streams
    yield "loop", "2/3", ["--generate", "loop", *streams]
    yield "scan", "1/8", ["--generate", "scan", *streams]


def measure(share: str, source: list[str]) -> list[float]:
    """A value for each of COLUMNS."""
    flags = ("--cache-size", share, "--admission", "all,frequent", "--baseline", "lru,arc,s3-fifo,belady")
    default, frequent, lru, *others = traces.simulate(*source, *flags)
    points = [100 * (row["hit_ratio"] - lru["hit_ratio"]) for row in (default, frequent, *others)]
    writes = [row["flash_write_bytes"] / lru["flash_write_bytes"] for row in (default, frequent)]
    return [100 * lru["hit_ratio"], *points, *writes]


def print_row(name: str, share: str, values: list[float]) -> None:
    """Prints a row of the table."""
    shapes = ("{:.1f}%", *["{:+.2f}"] * 4, "{:+.1f}", "{:.2f}", "{:.2f}")
    cells = [shape.format(value) for shape, value in zip(shapes, values, strict=True)]
    print(f"| {' | '.join([name, share, *cells])} |", flush=True)


def main() -> None:
    """Prints the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=traces.folder, help="the folder of traces")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--more", action="store_true", help="run other cases than the usual nine")
    choice.add_argument("--public", action="store_true", help="run P2, P6 and OLTP at three sizes each")
    arguments = parser.parse_args()
    chosen = more_cases if arguments.more else public_cases if arguments.public else nine_cases
    cases = list(chosen(arguments.folder))
    print(f"| Input | Cache | {' | '.join(COLUMNS)} |\n|---|---|{'--:|' * len(COLUMNS)}")
    rows = []
    for name, share, source in cases:
        rows.append(measure(share, source))
        print_row(name, share, rows[-1])
    if not arguments.more:
        print_row("**Mean**", "", [mean(column) for column in zip(*rows, strict=True)])


if __name__ == "__main__":
    main()
