#!/usr/bin/env python3
"""Compares zcache with SPDK's OCF bdev and with the bare disk, in front of an emulated hard disk.

It needs root, and two idle cores: the first for the target, and the second for the host and the disk.
"""

import argparse
import os
import statistics
import sys
from functools import partial

import traces  # isort: skip (it puts the harness on the path)

import replay
from harness.app import usable_cores
from seeking.bench import Subject, set_up
from seeking.cases import CASES, Case, Figures, trace_cases


def measure(case: Case, subject: Subject) -> Figures:
    """Runs a case once, on a subject that is started for it."""
    with set_up(subject, case.mode) as bench:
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
        rows.append([subject, *(f"{value:,.{0 if value >= 20 else 2}f}" for value in medians)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> int:
    """Prints a table for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"{', '.join(CASES)}, trace-start or trace (all)")
    parser.add_argument("--traces", type=traces.folder, help="the folder of traces, for the last two cases")
    parser.add_argument("--subject", choices=list(map(str, Subject)), help="measure only this one")
    parser.add_argument("--rounds", type=int, choices=range(1, 10), default=1, help="how often each runs")
    arguments = parser.parse_intermixed_args()
    if os.geteuid() != 0:
        sys.exit("The emulated disk is a loop device, which needs root.")
    cases = dict(CASES)
    if arguments.traces:
        cases |= trace_cases(partial(replay.commands, source=traces.find(arguments.traces, "cloudphysics")))
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"{', '.join(sorted(unknown))}: no such case, or one that needs --traces")
    for name in arguments.cases or cases:
        subjects = [subject for subject in cases[name].subjects if arguments.subject in (None, subject)]
        if subjects:
            print(f"\n{name}: {cases[name].title}, {cases[name].mode}\n", flush=True)
            print(table(cases[name], subjects, arguments.rounds), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
