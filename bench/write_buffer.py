#!/usr/bin/env python3
"""Compares the write buffer's policies in the simulator, as a Markdown table.

The folder must hold the traces cloudphysics and msr-hm_0.
"""

import argparse
from typing import Any

import traces

ZIPF = ["--generate", "zipf", "--data-size", "64MiB", "--requests", "500000", "--write-percent", "80"]
POLICIES = ["--write-buffer-policy", "bs-clock,spatial-clock,2wpr,cflru,lru"]
EQUATIONS = ["--write-buffer-equation", "12,11,8"]
ENGINE = ["--mode", "write-back", "--sequential-cutoff-kib", "0"]
BUFFER_MIB = {"cloudphysics": 4, "msr-hm_0": 1, "zipf": 4}
"""4 MiB, as in the BS-CLOCK paper. The MSR excerpt writes little more than that in all, so it gets 1 MiB."""
COLUMNS = ("Hit ratio", "Pages written", "Writes", "Mean write, KiB", "I/O time, s")


def cells(row: dict[str, Any]) -> list[str]:
    """The policy, and a value for each of COLUMNS."""
    equation = row["write_buffer_equation"]
    return [
        f"`{row['write_buffer_policy']}`{f' ({equation})' if equation else ''}",
        f"{row['write_buffer_hit_ratio']:.2%}",
        f"{row['write_buffer_written_blocks']:,}",
        f"{row['write_buffer_writes']:,}",
        f"{row['write_buffer_mean_write_kib'] or 0:.1f}",
        f"{row['write_buffer_io_time_ms'] / 1000:.2f}",
    ]


def main() -> None:
    """Prints the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=traces.folder, help="the folder of traces")
    parser.add_argument("--mib", type=int, help="the buffer's size (4, and 1 for msr-hm_0)")
    parser.add_argument(
        "--alone", action="store_true", help="use the papers' set-up: the buffer also loads what is read"
    )
    arguments = parser.parse_args()
    sources = {name: traces.find(arguments.folder, name) for name in ("cloudphysics", "msr-hm_0")}
    flags = ["--cache-size", "1GiB", "--no-baseline", *POLICIES, *EQUATIONS]
    flags += ["--write-buffer-alone"] if arguments.alone else ENGINE
    print(f"| Input | Policy | {' | '.join(COLUMNS)} |\n|---|---|{'--:|' * len(COLUMNS)}")
    for name, source in (sources | {"zipf": ZIPF}).items():
        size = ["--write-buffer-mib", str(arguments.mib or BUFFER_MIB[name])]
        for number, row in enumerate(traces.simulate(*source, *flags, *size)):
            print(f"| {' | '.join(['' if number else name, *cells(row)])} |", flush=True)


if __name__ == "__main__":
    main()
