#!/usr/bin/env python3
"""Compares zcache with OCF, bcache, dm-cache and the bare disk, in front of an emulated hard disk.

It needs root, and two idle cores: the first for the target, and the second for the host and the disk.
"""

import argparse
import os
import statistics
import subprocess
import sys
from dataclasses import replace

import traces  # isort: skip (it puts the harness on the path)

import replay
from harness.app import usable_cores
from harness.guest import has_routes
from harness.guest_image import provide_kernel
from seeking.bench import Subject, set_up
from seeking.cases import CASES, Case, Figures
from seeking.replays import Trace, trace_cases


def measure(case: Case, subject: Subject) -> Figures:
    """Runs a case once, on a subject that is started for it."""
    with set_up(subject, case.setting) as bench:
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, usable_cores(2)[1:])
        figures = case.measure(bench)
        os.sched_setaffinity(0, allowed)
    return figures


def table(case: Case, subjects: list[Subject], rounds: int) -> str:
    """Runs a case on each subject in turn, and returns the medians over the rounds in Markdown."""
    results = [{subject: measure(case, subject) for subject in subjects} for _ in range(rounds)]
    names = list(results[0][subjects[0]])
    rows = [["Subject", *names], ["---", *["--:"] * len(names)]]
    for subject in subjects:
        medians = (statistics.median(result[subject][name] for result in results) for name in names)
        rows.append(
            [subject, *(f"{value:,.{0 if value >= 500 else 1 if value >= 20 else 2}f}" for value in medians)]
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def enter_own_network() -> None:
    """A guest reaches whatever this process does, so the program starts anew with only a loopback."""
    provide_kernel()
    if has_routes():
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv])
    subprocess.run(["/sbin/ip", "link", "set", "lo", "up"], check=True)


def main() -> int:
    """Prints a table for each case."""

    def named(name: str) -> Trace:
        source = traces.find(arguments.traces, name) if arguments.traces else []
        return lambda host: replay.commands(host, source)

    parser = argparse.ArgumentParser(description=__doc__)
    replayed = ", ".join(trace_cases(lambda _: lambda _: iter(())))
    parser.add_argument("cases", nargs="*", help=f"{', '.join(CASES)}; and with --traces, {replayed} (all)")
    parser.add_argument("--traces", type=traces.folder, help="the folder of traces")
    parser.add_argument("--subject", action="append", choices=list(map(str, Subject)), help="only these")
    parser.add_argument("--rounds", type=int, choices=range(1, 10), default=1, help="how often each runs")
    parser.add_argument("--segments", type=int, choices=(1, 8), default=1, help="of the disk's read-ahead")
    arguments = parser.parse_intermixed_args()
    if os.geteuid() != 0:
        sys.exit("The emulated disk is a loop device, which needs root.")
    cases = CASES | (trace_cases(named) if arguments.traces else {})
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"{', '.join(sorted(unknown))}: no such case, or one that needs --traces")
    enter_own_network()
    for name in arguments.cases or cases:
        case = replace(cases[name], setting=replace(cases[name].setting, disk_segments=arguments.segments))
        if subjects := [it for it in case.subjects if it in (arguments.subject or case.subjects)]:
            print(f"\n{name}: {case.title}, {case.setting.mode}\n", flush=True)
            print(table(case, subjects, arguments.rounds), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
