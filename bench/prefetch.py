#!/usr/bin/env python3
"""Compares the kinds of prefetch on real traces, as Markdown tables.

The folder must hold the traces P2, P6, OLTP, cloudphysics and msr-hm_0. The sequential cutoff and
reading around misses are off.
"""

import argparse

import traces

KINDS = ("off", "sequential", "top-n", "one level", "two levels")
FLAGS = ("--prefetch", "off,sequential,top-n,patterns", "--prefetch-levels", "1,2", "--baseline", "fast")


def main() -> None:
    """Prints a row for each trace and kind, and then a table that compares the FAST baseline with zcache."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=traces.folder, help="the folder of traces")
    folder = parser.parse_args().folder
    print("| Trace | Prefetch | Hit ratio | Host's disk time | All disk time | Used |")
    print("|---|---|--:|--:|--:|--:|")
    hybrids = []
    for name in traces.REAL:
        *rows, hybrid = traces.simulate(
            *traces.find(folder, name), "--sequential-cutoff-kib", "0", *FLAGS, *traces.QUICK_DISK
        )
        for kind, row in zip(KINDS, rows, strict=True):
            times = [f"{row[key] / rows[0]['disk_busy_s']:.2f}" for key in ("disk_demand_s", "disk_busy_s")]
            fetched = row["prefetched_blocks"]
            used = f"{row['prefetch_used_blocks'] / fetched:.0%} of {fetched:,}" if fetched else "-"
            cells = [name if kind == "off" else "", kind, f"{row['hit_ratio']:.1%}", *times, used]
            print(f"| {' | '.join(cells)} |", flush=True)
        hybrids.append((name, hybrid, rows[0]))
    print("\n| Trace | FAST hit ratio | FAST amplification | zcache amplification |\n|---|--:|--:|--:|")
    for name, hybrid, off in hybrids:
        amplifications = " | ".join(f"{row['write_amplification']:.2f}" for row in (hybrid, off))
        print(f"| {name} | {hybrid['hit_ratio']:.1%} | {amplifications} |")


if __name__ == "__main__":
    main()
